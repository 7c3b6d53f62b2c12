"""A first guess at a mesh from the model's laws, and meshes built from counts of cells."""

import jax
import numpy as np
from jax import Array

from .._arrays import AnyArray
from .._compile import compiled
from .._data.labels import describe_visit
from .._data.table import Data
from .._engine.hazards import gather, modify
from .._engine.layout import lay_out
from .._errors import AccuracyError
from .._model.channels import channels, is_markov, transitions
from .._model.laws import Exponential
from .._model.model import Model
from .._model.waiting import Waiting, is_built_in
from .grading import LOG_AGES, Grading, Sizes, cells_per_tick, grade, more_blocks
from .mesh import MAX_CELLS, Mesh, Plan, Recipe, graded, marked
from .ratios import check_ratios
from .stops import Record

MAX_CELLS_IN_GAP = 100_000
MAX_CELLS_BY_STATES = 1_000_000_000
# Smaller data share a scheme that depends on the model alone, and so its compiled programs.
LARGE = 1024
_ROOMS = (24, 48, 96, 192, 384)


@compiled
def _cumulative_hazards(model: Model, ages: AnyArray, log_ratios: AnyArray) -> Array:
    """[stay, age]: of each state that can be left, or of each channel where one is drawn."""
    hazards = gather(channels(model.chain), None)
    factor = modify(hazards, log_ratios[..., None]).factor
    assert factor is not None
    hazard = -hazards.log_survival(ages) * factor
    return hazard if hazards.kind == "drawn" else hazards.by_state(hazard)


def _is_own_law(part: object) -> bool:
    return isinstance(part, Waiting) and not is_built_in(type(part))


def _has_cycle(jumps: np.ndarray) -> bool:
    reach = jumps.astype(float)
    for _ in range(len(jumps).bit_length()):
        reach = np.minimum(reach + reach @ reach, 1)
    return bool(reach.diagonal().any())


class Planner:
    """Builds the meshes of one model and record, finer as `counts` and `level` grow.

    With `history`, exponential laws get one too. With `total_only`, the log-likelihood must meet
    the tolerance, but not the numbers at each stop.
    """

    def __init__(
        self,
        model: Model,
        data: Data,
        record: Record,
        tol: float,
        history: bool = False,
        total_only: bool = False,
    ) -> None:
        self.model, self.data, self.record, self.tol = model, data, record, tol
        check_ratios(model, record.stops)
        self.total_only = total_only
        self.markov = is_markov(model.chain) and not history
        self.large = len(record.stops.gap) > LARGE
        self.grading, self.sizes = self._grade()
        self.lengths = self.grading.length(record.stops.gap, record.fresh)
        if self.large and not self.sizes.prehistory:
            enough = more_blocks(self.longest(self.first_counts()))
            self.sizes = self.sizes._replace(blocks=min(self.sizes.blocks, enough))

    def _stays(self, log_age: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cumulative hazards at the mean covariates, and which of them depend on the age."""
        model, states = self.model, len(self.model.chain.states)
        stand_in = np.exp(LOG_AGES)[None], np.array([False])
        if self.markov or not transitions(model.chain).any():
            return stand_in
        ratios = np.zeros((states, states))
        for index, (_, effect) in enumerate(sorted((model.effects or {}).items())):
            ratios += np.asarray(effect) * np.asarray(self.record.stops.covariates)[:, index].mean()
        hazard = np.asarray(_cumulative_hazards(model, np.exp(log_age), ratios))
        if np.isnan(hazard).any():
            raise AccuracyError(
                "a waiting law's log_survival is NaN at the age "
                f"{np.exp(log_age[np.isnan(hazard).any(0)][0]):.3g}; check its parameters, or "
                "a law of your own with ctsmc_jax.testing.check_law"
            )
        hazard = hazard[hazard[:, -1] > 0]
        # An exponential law's cumulative hazard is a straight line. A law that is only exponential
        # for now still needs history for its gradient.
        straight = np.isclose(hazard[:, -1], hazard[:, 0] * np.exp(np.ptp(LOG_AGES)), rtol=1e-9)
        laws = channels(model.chain).laws if straight.any() else ()
        for_good = sum(type(law) is Exponential for law in laws) >= straight.sum()
        return (hazard, ~(straight & for_good)) if len(hazard) else stand_in

    def _grade(self) -> tuple[Grading, Sizes]:
        model, stops = self.model, self.record.stops
        gap = float(np.median(stops.gap[stops.gap > 0])) if stops.gap.any() else 1.0
        log_age = np.log(gap) + LOG_AGES
        return grade(
            log_age,
            *self._stays(log_age),
            tol=self.tol,
            cyclic=_has_cycle(transitions(model.chain)),
            prehistory=model.start == "equilibrium" or stops.peek is not None,
            outliers=self.large and not self.total_only,
            gap=gap if self.large else None,
            span=max(stops.longest_span(), gap) if self.large else None,
        )

    @property
    def has_dead_ages(self) -> bool:
        """Whether a user's own law may rule out lengths of stay, which no built-in law does."""
        parts = jax.tree.leaves(self.model.chain, is_leaf=_is_own_law)
        return any(map(_is_own_law, parts))

    @property
    def cuttable(self) -> np.ndarray:
        """The gaps where more cells can help. One cell crosses a watched gap exactly."""
        stops = self.record.stops
        return (stops.gap > 0) & (True if stops.watched is None else ~stops.watched)

    def keep_up_with(self, mesh: Mesh) -> None:
        """Use no lighter quadrature than this mesh has, so that a check of it is the finer one."""
        if (theirs := mesh._recipe.sizes) is not None:
            bunch, stiff = max(self.sizes.bunch, theirs.bunch), self.sizes.stiff or theirs.stiff
            self.sizes = self.sizes._replace(bunch=bunch, stiff=stiff)

    def first_counts(self) -> np.ndarray:
        density = cells_per_tick(self.tol, self.sizes.order, self.record.after_peek)
        wanted = 1 if self.markov else np.clip(np.ceil(density * self.lengths), 1, MAX_CELLS)
        return np.where(self.cuttable, wanted, self.record.stops.gap > 0).astype(int)

    def longest(self, counts: np.ndarray) -> int:
        """The cells of the longest subject."""
        return int(np.add.reduceat(counts, np.flatnonzero(self.record.stops.first)).max())

    def room(self, blocks: int) -> int:
        """The blocks that check a history of this many. Small data round them up further."""
        room = more_blocks(1.5 * blocks)
        return room if self.large else next(size for size in _ROOMS if size >= room)

    def build(self, counts: np.ndarray, level: int, blocks: int, room: int) -> Mesh:
        """A mesh whose history is not yet scheduled, and whose error is not yet known."""
        record, stops = self.record, self.record.stops
        most = min(MAX_CELLS, MAX_CELLS_BY_STATES // len(self.model.chain.states))
        if counts.max() > MAX_CELLS_IN_GAP or np.maximum(counts, 1).sum() > most:
            limit = f"{MAX_CELLS_IN_GAP:,} cells in a gap and {most:,} in all"
            raise self.refusal(int(counts.argmax()), f"it would pass the limit of {limit}")
        layout, index = lay_out(counts, marked(stops), stops.first, not self.markov)
        if self.markov:
            blocks = room = 0
        else:
            layout = graded(layout, index, self.grading, record, counts)
        plan = Plan(self.grading, counts, stops.gap, record.of_visit)
        most, order = max(int(counts.max()), 1), self.sizes.order + level
        scheme = self.sizes, level, blocks, room
        recipe = Recipe(most, order, self.longest(counts), *scheme, self.tol, self.model.end)
        return Mesh(np.array(np.nan), layout, stops.first, marked(stops), plan, recipe)

    def refusal(self, stop: int, cause: str) -> AccuracyError:
        """The error that names the worst gap, and the model's time scale beside it."""
        gap, row = float(self.record.stops.gap[stop]), int(self.record.visit[stop])
        where = f"the one of {gap:.6g} by {describe_visit(self.data, row)}"
        if gap and not self.markov:
            where += f", where the model's time scale is about {gap / self.lengths[stop]:.3g}"
        return AccuracyError(
            f"no mesh meets tol={self.tol:g}: {cause}. The worst gap is {where}. Check that the "
            "model and the data use one unit of time, split the record there into two subjects, "
            "or pass a larger tol"
        )
