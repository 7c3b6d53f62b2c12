"""A sweep on two meshes, and how far they differ at each stop.

The difference is that of the stop's log normaliser, and of the numbers that the verb reports there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._compile import compiled
from .._mesh.mesh import Mesh, own_cells
from .._mesh.planning import Planner
from .._model.model import Model
from .inputs import Totals, geometry
from .kernels import Outcome
from .possible import first_impossible
from .problem import Problem, assemble, pad
from .readings import visit_log_likelihoods

Kernel = Callable[[Model, Problem], Outcome]

# Of the tolerance: what the differences may add up to for each row, and reach at one stop.
MEAN_SHARE, _PEAK_SHARE = 0.6, 4.0
# Where only the total matters: a larger difference at one stop is no estimate of its error.
_LARGEST_TRUSTED = 1e-3


@compiled
def _pairs(problem: Problem) -> Any:
    return geometry(problem).pair


def scheduled(planner: Planner, mesh: Mesh, least: int = 0) -> tuple[Mesh, Problem]:
    """The mesh with its history's merges worked out, and its problem padded to `least` cells."""
    cells = own_cells(mesh, roomy=True)
    problem = pad(assemble(planner.model, planner.data, planner.record, cells), least)
    if cells.scheme is None or mesh._layout.pair is not None:
        return mesh, problem
    pairs = np.asarray(_pairs(problem))

    def with_pairs(tree: Any, where: Callable[[Any], Any], pairs: np.ndarray) -> Any:
        return eqx.tree_at(where, tree, where(tree)._replace(pair=pairs))

    used = len(mesh._layout.visit)
    return (
        with_pairs(mesh, lambda mesh: mesh._layout, pairs[:used].copy()),
        with_pairs(problem, lambda problem: problem.layout, pairs),
    )


def log_normalisers(totals: Totals, first: np.ndarray) -> np.ndarray:
    """log P(a stop's rows | the subject's earlier rows), or not finite."""
    with np.errstate(all="ignore"):
        level = np.log(np.real(totals.total[: len(first)]))
        return np.asarray(totals.offset[: len(first)]) + np.where(
            first, level, np.diff(level, prepend=0)
        )


class Comparison(NamedTuple):
    """By stop: the error's share of the log-likelihood's budget, and of the budget at one stop."""

    mean: np.ndarray
    peak: np.ndarray
    lost: np.ndarray  # possible, but first given no positive probability here

    @property
    def excess(self) -> float:
        return np.inf if self.lost.any() else float(max(self.mean.sum(), self.peak.max()))


class Trial:
    """Runs one kernel on the meshes of one planner, whose tolerance is widened by `slack`."""

    def __init__(self, planner: Planner, kernel: Kernel, slack: float = 1) -> None:
        self.planner, self.kernel = planner, kernel
        self._budget = slack * MEAN_SHARE * planner.tol * len(planner.data.times)
        self._peak = slack * max(_PEAK_SHARE * planner.tol, _LARGEST_TRUSTED * planner.total_only)
        data, stops = planner.data, planner.record.stops
        weights = np.ones(data.n_subjects) if data.weights is None else np.asarray(data.weights)
        # Weights in the thousands stand for copies of subjects, and so for as many more rows.
        self.weights = (weights / max(weights.mean() / 10, 1))[stops.subject]
        self._cells = 0
        self.possible: np.ndarray | None = None

    def run(self, mesh: Mesh) -> tuple[Mesh, Outcome]:
        # A coarse mesh shares the program that was compiled for the finer one.
        self._cells = max(self._cells, mesh._layout.visit.size)
        mesh, problem = scheduled(self.planner, mesh, self._cells)
        return mesh, jax.tree.map(np.asarray, self.kernel(self.planner.model, problem))

    def _possible(self) -> np.ndarray:
        """The stops before each subject's first impossible visit."""
        if self.possible is None:
            model, data, record = self.planner.model, self.planner.data, self.planner.record
            visit = first_impossible(model, data, visit_log_likelihoods(model, data))
            stop = np.where(visit < 0, len(record.visit), record.of_visit[visit])
            self.possible = np.arange(len(record.visit)) < stop[record.stops.subject]
        return self.possible

    def rule_out(self, lost: np.ndarray) -> None:
        """Count these stops as impossible, and the rest of their subjects."""
        so_far = np.cumsum(lost)
        before = (so_far - lost)[self.planner.record.stops.first]
        self.possible = self._possible() & (so_far == before[self.planner.record.stops.subject])

    def compare(self, coarse: Outcome, fine: Outcome) -> Comparison:
        first = self.planner.record.stops.first
        with np.errstate(all="ignore"):
            error = np.abs(
                log_normalisers(coarse.totals, first) - log_normalisers(fine.totals, first)
            )
            local = np.abs(coarse.checked - fine.checked)[: len(first)].max(1, initial=0)
        known = np.isfinite(error)
        lost = np.zeros_like(known)
        if not known.all():
            lost = ~known & self._possible() & (first | np.roll(known, 1))
        error, local = np.where(known, error, 0), np.where(known, np.nan_to_num(local, nan=1), 0)
        peak = np.maximum(error, local) / self._peak
        return Comparison(error * self.weights / self._budget, peak, lost)
