"""Choosing a mesh: run a sweep on it and on a finer one, and refine where the two differ.

The difference at each stop is that of its log normaliser, and of the numbers that the verb
reports there. Gaps that hold the difference get more cells. If that does not help, the error lies
in the history or the quadrature, and the whole scheme goes up a level.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._arrays import float_dtype, is_staging, is_traced
from .._compile import compiled
from .._data.table import Data
from .._engine.grading import BLOCK_SIZES, FINEST_LEVEL, more_blocks
from .._errors import AccuracyError, ModelError
from .._model.model import Model
from .inputs import Totals, geometry
from .kernels import Outcome, filtering
from .mesh import Mesh, own_cells
from .planning import Planner
from .possible import first_impossible
from .problem import Problem, assemble, pad
from .readings import check, visit_log_likelihoods
from .record import Record, make_record

Kernel = Callable[[Model, Problem], Outcome]

_LEAST_TOL = {64: 1e-12, 32: 1e-7}
_MOST_ROUNDS = 24
# Of the tolerance: what the differences may add up to for each row, and reach at one stop.
_MEAN_SHARE, _PEAK_SHARE = 0.6, 4.0


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Compute now and in float64, even where a caller is tracing other values or uses float32."""
    with contextlib.ExitStack() as stack:
        if is_staging():
            stack.enter_context(jax.ensure_compile_time_eval())
        stack.enter_context(jax.enable_x64(True))
        yield


def widened(tree: Any) -> Any:
    """With float64 NumPy copies of all float arrays. JAX may hold the originals as float32."""
    return jax.tree.map(lambda x: np.array(x, np.float64) if eqx.is_inexact_array(x) else x, tree)


def check_tol(tol: float) -> None:
    """Refuse a tolerance that rounding in the present float type would break."""
    if not isinstance(tol, (int, float, np.floating)) or not 0 < tol < np.inf:
        raise ModelError(f"tol is {tol!r}; give a positive number, such as 1e-6")
    bits = 8 * float_dtype().itemsize
    if tol < _LEAST_TOL[bits]:
        remedy = ', or call jax.config.update("jax_enable_x64", True) first' if bits == 32 else ""
        raise AccuracyError(
            f"tol={tol:g} is below the rounding error of float{bits}; "
            f"use {_LEAST_TOL[bits]:g} or more{remedy}"
        )


@compiled
def _pairs(problem: Problem) -> Any:
    return geometry(problem).pair


def scheduled(planner: Planner, mesh: Mesh) -> tuple[Mesh, Problem]:
    """The mesh with the merges of its history worked out, and its padded problem."""
    cells = own_cells(mesh, roomy=True)
    problem = pad(assemble(planner.model, planner.data, planner.record, cells))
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
        level = np.log(np.asarray(totals.total[: len(first)]).real)
        return totals.offset[: len(first)] + level - np.where(first, 0, np.roll(level, 1))


class _Comparison(NamedTuple):
    """By stop: the error's share of the log-likelihood's budget, and of the budget at one stop."""

    mean: np.ndarray
    peak: np.ndarray
    lost: np.ndarray  # possible, but first given no positive probability here

    @property
    def excess(self) -> float:
        return np.inf if self.lost.any() else float(max(self.mean.sum(), self.peak.max()))


class _Search:
    def __init__(self, planner: Planner, kernel: Kernel) -> None:
        self.planner, self.kernel = planner, kernel
        data, stops = planner.data, planner.record.stops
        weights = np.ones(data.n_subjects) if data.weights is None else np.asarray(data.weights)
        # Weights in the thousands stand for copies of subjects, and so for as many more rows.
        self.weights = (weights / max(weights.mean() / 10, 1))[stops.subject]
        self.possible: np.ndarray | None = None

    def run(self, mesh: Mesh) -> tuple[Mesh, Outcome]:
        mesh, problem = scheduled(self.planner, mesh)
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

    def compare(self, coarse: Outcome, fine: Outcome) -> _Comparison:
        first, tol = self.planner.record.stops.first, self.planner.tol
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
        budget = _MEAN_SHARE * tol * len(self.planner.data.times)
        peak = np.maximum(error, local) / (_PEAK_SHARE * tol)
        return _Comparison(error * self.weights / budget, peak, lost)


def _wanted_gain(found: _Comparison) -> np.ndarray:
    """By how much each stop's error should fall: all are cut down to one height."""
    gain = 2 * found.peak
    if found.mean.sum() > 0.6:
        ordered = np.sort(found.mean)
        kept = np.cumsum(ordered) + ordered * np.arange(len(ordered) - 1, -1, -1)
        index = int(np.searchsorted(kept, 0.5))
        height = (0.5 - ordered[:index].sum()) / (len(ordered) - index)
        gain = np.maximum(gain, found.mean / height)
    return np.where(found.lost, 1e9, gain)


def _spread(gain: np.ndarray, repeats: np.ndarray, subject: np.ndarray) -> np.ndarray:
    """An error that refining its own gap did not cure comes from the gaps around it."""
    spread = gain.copy()
    for distance in range(1, min(4 ** int(repeats.max(initial=0)), 32, len(gain))):
        source = np.where(4.0**repeats > distance, gain, 0)
        same = subject[distance:] == subject[:-distance]
        spread[:-distance] = np.maximum(spread[:-distance], source[distance:] * same)
        later = source[:-distance] * same * (repeats[:-distance] > 1)
        spread[distance:] = np.maximum(spread[distance:], later)
    return spread


def _owed_to_peeks(gain: np.ndarray, record: Record) -> np.ndarray:
    """The backward currents at a peek take their error from the gap after it."""
    owed, later = np.zeros_like(gain), np.flatnonzero(record.after_peek)
    if record.stops.peek is not None and len(later):
        peeks = np.flatnonzero(record.stops.peek[: later[-1]])
        np.maximum.at(owed, later[np.searchsorted(later, peeks, side="right")], gain[peeks])
    return owed


def _finer(planner: Planner, counts: np.ndarray) -> np.ndarray:
    return np.where(planner.cuttable, np.ceil(1.5 * counts).astype(int), counts)


def _estimated(mesh: Mesh, found: _Comparison, tol: float) -> Mesh:
    error = np.array(min(1.25 * _MEAN_SHARE * found.mean.sum(), 1) * tol)
    return eqx.tree_at(lambda mesh: mesh.error, mesh, error)


def refine(planner: Planner, kernel: Kernel) -> tuple[Mesh, Mesh, Outcome]:
    """A mesh that meets the tolerance, the finer one that checked it, and the latter's outcome."""
    search, stops = _Search(planner, kernel), planner.record.stops
    counts, level, blocks = planner.first_counts(), 0, planner.sizes.blocks
    repeats, before = np.zeros(len(counts), int), np.inf
    for _ in range(_MOST_ROUNDS):
        room = planner.room(blocks)
        finer, fine = search.run(planner.build(_finer(planner, counts), level, room, room))
        mesh, coarse = search.run(planner.build(counts, level, blocks, room))
        found = search.compare(coarse, fine)
        if found.excess <= 1:
            return _estimated(mesh, found, planner.tol), finer, fine

        merges = planner.sizes.prehistory or planner.longest(counts) > blocks
        if merges and not planner.markov and not found.lost.any():
            # The same cells with the longer history tell the two sources of error apart.
            coarse_cells = search.run(planner.build(counts, level, room, room))[1]
            history = search.compare(coarse, coarse_cells).excess
            found = search.compare(coarse_cells, fine)
            if history > 0.4 and history > found.excess / 30 and blocks < BLOCK_SIZES[-2]:
                growth = min(2 * history, 1e4) ** (1 / (2 * mesh._recipe.order + 3))
                blocks = min(more_blocks(blocks * max(growth, 1.2)), BLOCK_SIZES[-2])
                if history > found.excess * 3 or found.excess < 0.6:
                    continue

        gain = _wanted_gain(found)
        gain = np.maximum(gain, _owed_to_peeks(gain, planner.record))
        worst = int(gain.argmax())
        vanished = found.lost & (repeats > 2) & (fine.totals.total[: len(counts)] == 0)
        if vanished.any():
            if not planner.has_dead_ages:
                raise planner.refusal(int(vanished.argmax()), "its probability underflows")
            search.rule_out(vanished)
            counts = np.where(vanished, planner.first_counts(), counts)
            continue
        stalled = found.excess > before / 2 and repeats[worst] > 2 and not found.lost.any()
        if stalled or (found.lost.any() and repeats[worst] > 3 and not planner.markov):
            if level >= FINEST_LEVEL:
                break
            level, repeats, before = level + 1, np.zeros_like(repeats), np.inf
            continue
        repeats = np.where(gain > 1, np.maximum(repeats, ~planner.cuttable), 0)
        growth = _spread(gain, repeats, stops.subject) ** (1 / (mesh._recipe.order + 2))
        grown = np.ceil(counts * np.minimum(growth, 3)).astype(int)
        counts = np.where(planner.cuttable & (growth > 1), grown, counts)
        repeats, before = repeats + (gain > 1), found.excess
    cause = "its probability is lost" if found.lost.any() else "finer meshes still disagree"
    raise planner.refusal(int(_wanted_gain(found).argmax()), cause)


def require_concrete(verb: str, *trees: object) -> None:
    """A mesh is chosen from values, which a transformation hides."""
    if is_traced(*trees):
        raise ModelError(
            f"{verb} cannot choose a mesh under jit, grad or vmap. Add this line outside,\n\n"
            "    mesh = ct.make_mesh(model, data)\n\n"
            f"and pass the mesh third. For traced times use ct.Mesh.uniform(data, cells_per_gap)."
        )


def make_mesh(model: Any, data: Any, tol: float = 1e-6) -> Mesh:
    """A mesh on which the log-likelihood errs by less than `tol` for each row.

    State probabilities on it are good to ten times `tol`. It also serves nearby parameters, and
    other readings at the same times. `make_mesh(chain, at)` gives the mesh for predictions.

    Raises:
        AccuracyError: No mesh within the limits meets `tol`.
    """
    require_concrete("make_mesh", model, data)
    check_tol(tol)
    if not isinstance(data, Data):
        from .predict import scenario

        model, data = scenario(model, data, None)
    check(model, data)
    with on_host():
        wide = widened((model, data))
        planner = Planner(*wide, make_record(*wide), tol, False)
        mesh, _, fine = refine(planner, filtering)
    return mesh if float_dtype() == np.float64 else _with_rounding(planner, mesh, fine.totals)


def _with_rounding(planner: Planner, mesh: Mesh, exact: Totals) -> Mesh:
    """The mesh was chosen in float64. Add what float32 loses, beyond the last digits of a sum."""
    with jax.ensure_compile_time_eval() if is_staging() else contextlib.nullcontext():
        rounded = np.asarray(
            filtering(planner.model, scheduled(planner, mesh)[1]).totals.log_likelihood
        )
    possible = np.isfinite(exact.log_likelihood)
    lost = np.abs(rounded[possible] - exact.log_likelihood[possible]).sum()
    error = (lost - 3e-7 * np.abs(exact.offset).sum()) / len(planner.data.times)
    if not error <= planner.tol:
        warnings.warn(
            f"in float32 the log-likelihood errs by {error:.1g} a row, more than tol="
            f'{planner.tol:g}; call jax.config.update("jax_enable_x64", True) first',
            RuntimeWarning,
            stacklevel=3,
        )
    return eqx.tree_at(lambda mesh: mesh.error, mesh, np.array(np.maximum(mesh.error, error)))


def improve(model: Model, data: Data, mesh: Mesh, tol: float) -> Mesh:
    """The mesh itself if it meets the tolerance for this model too, and otherwise a new one."""
    with on_host():
        model, data = widened((model, data))
        planner = Planner(model, data, make_record(model, data), tol, False)
        if mesh._plan is not None:
            search = _Search(planner, filtering)
            counts = np.maximum(mesh._plan.counts, planner.first_counts())
            level = max(mesh._recipe.order - planner.sizes.order, 0)
            room = max(mesh._recipe.room, planner.room(planner.sizes.blocks))
            fine = search.run(planner.build(_finer(planner, counts), level, room, room))[1]
            if search.compare(search.run(mesh)[1], fine).excess <= 1.3:
                return mesh
        return refine(planner, filtering)[0]
