"""A first guess at a mesh from the model's laws, and the division that a resolution gives."""

import copy
import functools

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._data.labels import describe_visit
from .._data.table import Data
from .._engine.hazards import Hazards
from .._errors import AccuracyError
from .._model.channels import channels, is_markov, knots_of, transitions
from .._model.graph import reachable
from .._model.laws import Exponential
from .._model.model import Model
from .._model.waiting import Waiting, is_built_in
from .division import Division, Memory, Paged, divide, even_cells, fitted_shape, halved, paged
from .grading import LOG_AGES, Grading, Sizes, cells_per_tick, grade, order_for
from .knots import cut_at_knots
from .mesh import MAX_CELLS, Mesh, Plan, Resolution, Settings, graded, marked
from .ratios import check_ratios
from .stops import Record
from .survey import cumulative_hazards, trend_error

MAX_CELLS_IN_GAP = 100_000
MAX_CELLS_BY_STATES = 1_000_000_000
# Larger data have rows unlikely enough to call for very long stays, and are refined in places.
LARGE = 1024
# A history's fineness is rounded up to a power of this.
_STEP = 1.5**0.5
# The laws are looked at where each of so many covariates is least and greatest.
_MOST_EXTREMES = 4


def _is_own_law(part: object) -> bool:
    return isinstance(part, Waiting) and not is_built_in(type(part))


class Planner:
    """Divides one record for one model, more finely as a `Resolution` grows.

    Args:
        hazards: The chain's, with any tables.
        closed: The gaps in which nothing can jump, which one cell crosses exactly.
        history: Whether exponential laws get one too.
        total_only: The log-likelihood must meet the tolerance, but not the numbers at each stop.
        order: In place of the one that suits `tol`, so that several tolerances share a program.
        known_path: Every jump is seen, so that cells need no history.

    Attributes:
        exact: Whether one cell crosses any gap without error.
        paired: Whether a resolution counts pairs of cells, as under a smooth trend.
    """

    def __init__(
        self,
        model: Model,
        hazards: Hazards,
        data: Data,
        record: Record,
        tol: float,
        closed: Bool[np.ndarray, " stop"],
        *,
        history: bool = False,
        total_only: bool = False,
        order: int | None = None,
        known_path: bool = False,
    ) -> None:
        self.model, self.data, self.record, self.tol = model, data, record, tol
        check_ratios(model, record.stops)
        self.total_only, self.closed = total_only, closed
        self.markov = is_markov(model.chain) and not history
        self.large = len(record.stops.gap) > LARGE
        self.paired, self.known_path = record.stops.slopes is not None, known_path
        self.knotted = bool(knots_of(model.chain))
        self.exact = self.markov and not self.paired
        self.cuttable = (record.stops.gap > 0) & (~closed | self.paired)
        self.grading, self.sizes = self._grade(hazards, order or order_for(tol))
        self.lengths = self.grading.length(record.stops.gap, record.fresh)
        self._trend_error = trend_error(model, hazards, record.stops, self.lengths, self.markov)

    def _stays(
        self, hazards: Hazards, log_age: np.ndarray, covariates: np.ndarray
    ) -> tuple[Float[np.ndarray, "stay age"], np.ndarray]:
        """The cumulative hazards at these covariates, and which of them depend on the age."""
        model = self.model
        stand_in = np.exp(LOG_AGES)[None], np.array([False])
        if self.markov or not transitions(model.chain).any():
            return stand_in
        hazard = cumulative_hazards(model, hazards, log_age, covariates)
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

    def _grade(self, hazards: Hazards, order: int) -> tuple[Grading, Sizes]:
        model, stops, edges = self.model, self.record.stops, transitions(self.model.chain)
        gap = float(np.median(stops.gap[stops.gap > 0])) if stops.gap.any() else 1.0
        log_age = np.log(gap) + LOG_AGES
        if not all(f.table is None or f.table.reaches(np.log(gap) - 25) for f in hazards.families):
            raise AccuracyError(
                "a waiting law has so small a shape and so vast a scale that it cannot be computed "
                "at the data's ages; check its parameters, or centre the covariates"
            )
        at = functools.partial(
            grade,
            log_age,
            tol=self.tol,
            order=order,
            cyclic=bool((edges & reachable(edges).T).any()),
            prehistory=model.start == "equilibrium" or stops.peek is not None,
            outliers=self.large,
            total_only=self.total_only,
            gap=gap if self.large else None,
            span=max(stops.longest_span(), gap) if self.large else None,
        )
        values = np.zeros((1, 0)) if stops.covariates is None else np.asarray(stops.covariates)
        grading, sizes = at(*self._stays(hazards, log_age, values.mean(0)))
        # A comparison hardly sees the error of the rules, so they must suit every subject's laws.
        regressed = values[:, len(model.effects or ()) :][:, : _MOST_EXTREMES * (not self.markov)]
        for row in {*regressed.argmin(0), *regressed.argmax(0)}:
            bunch = at(*self._stays(hazards, log_age, values[row]))[1].bunch
            sizes = sizes._replace(bunch=max(sizes.bunch, bunch))
        return grading.with_knots(knots_of(model.chain)), sizes

    @property
    def has_dead_ages(self) -> bool:
        """Whether a user's own law may rule out lengths of stay, which no built-in law does."""
        parts = jax.tree.leaves(self.model.chain, is_leaf=_is_own_law)
        return any(map(_is_own_law, parts))

    def first_guess(self, factor: float = 1.0) -> Resolution:
        density = factor * cells_per_tick(self.tol, self.sizes.order, self.record.after_peek)
        wanted = 1 if self.markov else np.clip(np.ceil(density * self.lengths), 1, MAX_CELLS)
        if self.paired:
            # Where nothing can jump, only a stay that has just begun has a hazard that bends much.
            calm = self.closed & ~self.record.fresh
            pairs = factor * (self._trend_error / self.tol) ** 0.25 * np.where(calm, 0.15, 0.7)
            wanted = np.clip(np.ceil(np.maximum(0.5 * wanted * ~calm, pairs)), 1, MAX_CELLS)
        counts = np.where(self.cuttable, wanted, self.record.stops.gap > 0).astype(int)
        return Resolution(counts, np.ones(len(counts)), 0)

    def head(self, count: int) -> "Planner":
        """For the record's first stops alone."""
        head, record = copy.copy(self), self.record
        stops = jax.tree.map(lambda column: column[:count], record.stops)
        head.record = Record(stops, record.of_visit[record.of_visit < count], record.visit[:count])
        for name in ("closed", "cuttable", "lengths", "_trend_error"):
            setattr(head, name, getattr(self, name)[:count])
        return head

    def divide(self, resolution: Resolution) -> Division:
        counts, record = resolution.counts, self.record
        most = min(MAX_CELLS, MAX_CELLS_BY_STATES // len(self.model.chain.states))
        if counts.max() > MAX_CELLS_IN_GAP or np.maximum(counts, 1).sum() > most:
            limit = f"{MAX_CELLS_IN_GAP:,} cells in a gap and {most:,} in all"
            raise self.refusal(int(counts.argmax()), f"it would pass the limit of {limit}")
        sizes = None if self.markov or self.known_path else self.sizes
        grading = None if self.markov else self.grading
        return divide_record(self.model, record, grading, sizes, resolution, self.closed)

    def mesh(self, resolution: Resolution, division: Division, error: float) -> Mesh:
        record, stops, (counts, fineness, level) = self.record, self.record.stops, resolution

        def with_pages(division: Division) -> tuple[Division, Paged]:
            subjects = division.subjects(stops.first)
            shape = fitted_shape(division, subjects, len(self.model.chain.states))
            return division, paged(division, subjects, shape)

        flags = stops.first, marked(stops), self.closed & (stops.gap > 0)
        plan = Plan(
            self.grading,
            counts,
            fineness,
            stops.gap,
            *flags,
            record.of_visit,
            *with_pages(division),
        )
        if self.paired:
            doubled = self.divide(resolution._replace(counts=2 * counts))
            plan = plan._replace(twice=with_pages(doubled))
        most, order = max(int(counts.max()), 1), self.sizes.scheme(level).order
        made_for = self.tol, self.model.end, self.model.trend
        settings = Settings(most, order, len(record.of_visit), None, self.sizes, level, *made_for)
        return Mesh(np.array(error), plan, settings)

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


def divide_record(
    model: Model,
    record: Record,
    grading: Grading | None,
    sizes: Sizes | None,
    resolution: Resolution,
    closed: np.ndarray,
) -> Division:
    """With no `grading` the cells are even, and with no `sizes` they have no history."""
    (counts, fineness, level), stops = resolution, record.stops
    cells, index = even_cells(counts, marked(stops))
    cells = cells if grading is None else graded(cells, index, grading, record, counts)
    seams = np.zeros(len(cells.stop), bool)
    if sizes is not None and (knots := knots_of(model.chain)):
        cells, seams = cut_at_knots(cells, record, counts * ~closed, knots)
    if stops.slopes is not None:
        wide = cells.share > 0
        cells, seams = halved(cells, wide), np.insert(seams, np.flatnonzero(wide), False)
    if grading is None or sizes is None:
        return divide(cells, stops.first, None)
    before = grading.before(sizes.block / fineness.max()) if sizes.prehistory else np.zeros(0)
    rows = np.ceil(np.log(fineness / fineness.min()) / np.log(_STEP) - 1e-6).astype(int)
    ruler = grading.ruler(*sizes.block / fineness.min() / _STEP ** np.arange(rows.max() + 1))
    memory = Memory(sizes.scheme(level), ruler, stops.gap, ~closed, stops.peek, rows, before)
    return divide(cells, stops.first, memory, seams)
