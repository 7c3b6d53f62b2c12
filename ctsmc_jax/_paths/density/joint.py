"""The joint density of a path and the data, as a product of one factor for each stay."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._arrays import AnyArray
from ..._data.table import Data
from ..._infer.readings import visit_log_likelihoods
from ..._model.model import Model
from ..batches import LARGE, in_batches, leading, log, log_sum, module_for, only
from ..stays import Points, Stays
from .curves import FLOOR
from .hazards import ByChannel, Index
from .readings import Readings
from .start import FirstStay
from .timeline import Timeline

# The number of hazards that one batch looks up.
_BATCH = 1 << 17
# A path with this bonus in its score has a stay of no length and of unbounded density.
UNBOUNDED = 1e30
# The share of a grid's spacing by which a stay of no length, or near a narrow peak, is eased.
_ROOM, _ROOM_AT_A_PEAK = 0.25, 0.5


class Factors(NamedTuple):
    """Logs of a stay's factor, with the readings that it covers, up to an exit."""

    # If it is still going on there.
    alive: Float[AnyArray, "..."]
    # If it ends there through each channel; `Timeline.route` then picks the target.
    leaving: ByChannel


class Spans(NamedTuple):
    """Stays from `entry` to `exits`; one that `opens` begins with its record. All broadcast."""

    state: Index
    opens: Bool[AnyArray, "..."]
    entry: Points
    exits: Points


class JointDensity(NamedTuple):
    """A model and its data, ready to score stays.

    Attributes:
        large: Whether there is enough work to repay compiled kernels.
        brief: A time for each subject. With it, each stay's factor is multiplied by its length, or
            by this time if that is less.
        marking: Whether `UNBOUNDED` is added for a stay of no length under an unbounded hazard.
        lenient: Whether a grid is kept from hiding a peak that is narrower than its spacing.
    """

    timeline: Timeline
    start: FirstStay
    readings: Readings
    exits_at_end: bool
    large: bool
    brief: Float[AnyArray, " subject"] | None = None
    marking: bool = False
    lenient: bool = False

    @classmethod
    def of(
        cls,
        model: Model,
        data: Data,
        log_likelihoods: Float[np.ndarray, "visit state"] | None = None,
    ) -> "JointDensity":
        if log_likelihoods is None:
            log_likelihoods = visit_log_likelihoods(model, data)
        timeline = Timeline(model, data)
        start = FirstStay(model, data, timeline, log_likelihoods[timeline.first])
        readings, large = Readings(timeline, log_likelihoods), len(timeline.time) >= LARGE
        return cls(timeline, start, readings, model.end == "exit", large)

    def factors(
        self, spans: Spans, changes: int, mixed: bool = False, spacing: AnyArray = None
    ) -> Factors:
        """Of stays that pass at most so many `changes`, and are all in equilibrium if `mixed`.

        Given the `spacing` of a grid, a stay that the grid cannot show counts at a better length.
        """
        (state, opens, entry, exits), xp = spans, module_for(spans.entry.time)
        subject = self.timeline.subject[entry.visit]
        seen = self.readings.between(state, entry.place, exits.place)
        seen = seen + xp.where(opens, self.start.log_weight[subject, state], 0)
        valid = (seen > -np.inf) & (exits.time >= entry.time)
        age = xp.where(opens, self.start.age[subject], 0)
        instant = exits.time == entry.time
        if spacing is not None:
            exits = exits._replace(time=exits.time + self._easing(spans, age, spacing))
        if self.brief is not None:
            seen = seen + log(xp.clip(exits.time - entry.time, 1e-300, self.brief[subject]))
        if mixed:
            ages, log_weights = self.start.ages(self.timeline, subject, state)
            nodes = state[None], entry.take(None), exits.take(None), valid[None]
            alive, leaving = self._lasting(*nodes, ages, changes)
            alive, leaving = log_sum(alive + log_weights), log_sum(leaving + log_weights, 1)
        else:
            alive, leaving = self._lasting(state, entry, exits, valid, age, changes)
        if self.marking and not mixed:
            singular = self.timeline.hazards.singular(state, exits.visit)
            leaving = leaving + xp.where(singular & instant & (age == 0), UNBOUNDED, 0)
        return Factors(*(xp.where(valid, part + seen, -np.inf) for part in (alive, leaving)))

    def _easing(self, spans: Spans, age: AnyArray, spacing: AnyArray) -> AnyArray:
        """How far to move the exits of stays that have no length, or just miss a narrow peak."""
        (state, _, entry, exits), xp = spans, module_for(age)
        hazards, length = self.timeline.hazards, exits.time - entry.time
        room = spacing * _ROOM_AT_A_PEAK
        if self.brief is None:
            peak = hazards.nearest_peak(state, 0 * age, entry.visit)[0]
            shift = xp.where(age + length == 0, xp.minimum(peak, spacing * _ROOM), 0)
        else:
            brief = self.brief[self.timeline.subject[entry.visit]]
            shift = xp.where(length == 0, xp.minimum(brief, room), 0)
        if not self.lenient:
            return shift
        distance, width = hazards.nearest_peak(state, age + length, exits.visit)
        free = entry.place & exits.place & 1 == 0
        narrow = (width < 2 * spacing) & (abs(distance) < spacing) & free
        return xp.where(narrow, xp.clip(distance, -room, room), shift)

    def _lasting(
        self,
        state: Index,
        entry: Points,
        exits: Points,
        valid: AnyArray,
        age: AnyArray,
        changes: int,
    ) -> tuple[AnyArray, ByChannel]:
        timeline, ages = self.timeline, age + (exits.time - entry.time)
        alive = timeline.log_survival(state, entry, age, exits, valid, changes)
        return alive, alive + only(valid, timeline.hazards.log_hazard, state, ages, exits.visit)

    def ended(self, factors: Factors, state: Index, exits: Points, target: Index) -> AnyArray:
        """The whole factor for a jump to `target`, or for the record's end if that is -1."""
        xp, route = module_for(exits.time), self.timeline.route(state, exits.visit, exits.time)
        taken = (leading(np.arange(route.shape[1]), target) == target) | (target < 0)
        jumped = log_sum(factors.leaving + log((route * taken).sum(axis=1)))
        return xp.where((target < 0) & (not self.exits_at_end), factors.alive, jumped)

    def scores(
        self, paths: Stays, entries: Points, floored: bool = False
    ) -> Float[np.ndarray, "entry exit stay"]:
        """Each stay's whole factor, for each option `[option, stay]` of its entry and the next.

        If `floored`, a stay whose hazard is 0 at its end is still better than an impossible one.
        """
        opens, closes, subject = paths.opens, paths.closes, paths.subject[paths.path]
        exits = Points(*(np.roll(column, -1, axis=1) for column in entries))
        exits.time[:, closes], exits.place[0, closes] = self.timeline.end(subject[closes])
        target = np.where(closes, -1, np.roll(paths.state, -1))
        rows = Spans(paths.state, opens, entries, exits), target
        changes = self.timeline.room_for_changes(entries.visit[0], exits.visit[0])
        kinds, options = 2 * changes + (opens & self.start.mixed[subject]), len(entries.time)
        found, plain = (
            np.full((options, options, len(target)), -np.inf),
            self._replace(lenient=False),
        )
        for kind in np.flatnonzero(np.bincount(kinds)).tolist():
            changes, mixed = kind >> 1, bool(kind & 1)
            own = np.flatnonzero(kinds == kind) if kinds.any() else slice(None)
            starts = 1 if mixed else options  # A first stay has one entry, and this kind many ages.
            cost = (
                self.timeline.cost * (options + changes) * (self.start.nodes if mixed else starts)
            )
            some = jax.tree.map(lambda column, own=own: column[..., own], rows)
            size, large = max(_BATCH // cost, 1), self.large and options > 1
            found[:starts, :, own] = in_batches(
                _scores, large, size, plain, some, changes, mixed, floored
            )
        return found

    def log_density(self, paths: Stays) -> Float[np.ndarray, " path"]:
        """The joint log density of each path and its subject's rows."""
        terms = self.scores(paths, paths.entry.take(None))[0, 0]
        return np.where(paths.lengths > 0, np.bincount(paths.path, terms, len(paths)), -np.inf)


def _scores(
    joint: JointDensity,
    rows: tuple[Spans, Int[AnyArray, " stay"]],
    changes: int,
    mixed: bool,
    floored: bool,
) -> Float[AnyArray, "entry exit stay"]:
    (state, opens, entry, exits), target = rows
    state, opens, target = (column[None, None] for column in (state, opens, target))
    entry, exits = entry.take((slice(1 if mixed else None), None)), exits.take(None)
    alive, leaving = joint.factors(Spans(state, opens, entry, exits), changes, mixed)
    if floored:
        leaving = module_for(alive).maximum(leaving, alive + FLOOR)
    return joint.ended(
        Factors(alive, leaving), state, Points(exits.time, exits.place[:, :1]), target
    )
