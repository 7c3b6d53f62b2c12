"""The joint density of a path and the data, as a product of one factor for each stay."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._data.table import Data
from ..._infer.readings import visit_log_likelihoods
from ..._model.model import Model
from ..stays import Points, Stays, log_sum
from .readings import Readings
from .start import FirstStay
from .timeline import Timeline

# The largest number of exits that are scored at once.
_CHUNK = 1 << 18
# A path with this bonus in its score has a stay of no length and of unbounded density.
UNBOUNDED = 1e30
# The share of a grid's spacing by which a stay of no length, or near a narrow peak, is eased.
_ROOM, _ROOM_AT_A_PEAK = 0.25, 0.5


class Factors(NamedTuple):
    """Logs of a stay's factor, with the readings that it covers, up to each exit."""

    # If it is still going on there.
    alive: Float[np.ndarray, "stay exit"]
    # If it ends there through each channel; `Timeline.route` then picks the target.
    leaving: Float[np.ndarray, "stay exit channel"]


class JointDensity(NamedTuple):
    """A model and its data, ready to score stays.

    With `cap`, one age a subject, an unbounded hazard is held constant below that age. `bonus`
    is added for each stay of no length that ends through an unbounded hazard. If `lenient`, a
    grid does not hide a peak of the density that is narrower than its spacing.
    """

    timeline: Timeline
    start: FirstStay
    readings: Readings
    exits_at_end: bool
    cap: Float[np.ndarray, " subject"] | None = None
    bonus: float = 0.0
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
        start = FirstStay(model, timeline, log_likelihoods[timeline.first])
        return cls(timeline, start, Readings(timeline, log_likelihoods), model.end == "exit")

    def factors(
        self,
        state: Int[np.ndarray, " stay"],
        entry: Points,
        opens: Bool[np.ndarray, " stay"],
        exits: Points,
        spacing: Float[np.ndarray, " stay"] | None = None,
    ) -> Factors:
        """Stays that begin at `entry`, or with the record if `opens`; `exits` is [stay, exit].

        Given the `spacing` of a grid, a stay that the grid cannot show counts at a better length.
        """
        seen = self.readings.between(state[:, None], entry.place[:, None], exits.place)
        valid = (seen > -np.inf) & (exits.time >= entry.time[:, None])
        subject = self.timeline.subject[entry.visit]
        mixed = opens & self.start.mixed[subject]
        age = np.where(opens, self.start.age[subject], 0)
        seen = seen + np.where(opens, self.start.log_weight[subject, state], 0)[:, None]
        valid &= seen > -np.inf
        alive = np.full(valid.shape, -np.inf)
        leaving = np.full((*valid.shape, self.timeline.hazards.channels), -np.inf)

        where = np.nonzero(valid & ~mixed[:, None])
        owner, chosen = where[0], exits.take(where)
        alive[where], leaving[where] = self._lasting(state, entry, age, owner, chosen)
        if spacing is not None:
            near, moved = self._eased(state, entry, age, owner, chosen, spacing)
            where = owner[near], where[1][near]
            eased = self._lasting(state, entry, age, where[0], moved)[1]
            leaving[where] = np.maximum(leaving[where], eased)
        pairs = np.array(np.nonzero(valid & mixed[:, None]))
        step = _CHUNK // self.start.nodes.shape[1]
        for index in range(0, pairs.shape[1], step):
            where = tuple(pairs[:, index : index + step])
            alive[where], leaving[where] = self._under_way(
                state, subject, where[0], exits.take(where)
            )
        return Factors(alive + seen, leaving + seen[..., None])

    def _eased(
        self,
        state: np.ndarray,
        entry: Points,
        age: np.ndarray,
        owner: np.ndarray,
        exits: Points,
        spacing: np.ndarray,
    ) -> tuple[np.ndarray, Points]:
        """Which stays have no length or just miss a narrow peak, and their exits moved nearer."""
        ages = age[owner] + (exits.time - entry.time[owner])
        near = np.arange(len(ages)) if self.lenient else np.flatnonzero(ages == 0)
        distance, width = self.timeline.hazards.nearest_peak(state[owner[near]], ages[near])
        step, pinned = spacing[owner[near]], entry.place[owner[near]] & exits.place[near] & 1
        narrow = self.lenient & (width < 2 * step) & (np.abs(distance) < step) & (pinned == 0)
        room = step * np.where(narrow, _ROOM_AT_A_PEAK, _ROOM)
        kept = narrow | (ages[near] == 0)
        near, shift = near[kept], np.clip(distance, -room, room)[kept]
        return near, Points(exits.time[near] + shift, exits.place[near])

    def _lasting(
        self,
        state: np.ndarray,
        entry: Points,
        age: np.ndarray,
        owner: np.ndarray,
        exits: Points,
    ) -> tuple[np.ndarray, np.ndarray]:
        hazards = self.timeline.hazards
        alive = self.timeline.log_survival(state, entry, age, owner, exits)
        ages = age[owner] + (exits.time - entry.time[owner])
        log_hazard = hazards.log_hazard(state[owner], ages)
        if self.cap is not None:
            cap = self.cap[self.timeline.subject[exits.visit]]
            young = np.flatnonzero((ages < cap) & (age[owner] == 0))
            held = hazards.log_hazard(state[owner[young]], cap[young])
            held += self.bonus * (ages[young, None] == 0)
            singular = hazards.singular[state[owner[young]]]
            log_hazard[young] = np.where(singular, held, log_hazard[young])
        return alive, alive[:, None] + log_hazard

    def _under_way(
        self, state: np.ndarray, subject: np.ndarray, owner: np.ndarray, exits: Points
    ) -> tuple[np.ndarray, np.ndarray]:
        """`_lasting` for first stays, averaged over the age that they had at the first visit."""
        stay, owner = np.unique(owner, return_inverse=True)
        ages, log_weights = self.start.ages(subject[stay], state[stay])
        nodes = ages.shape[1]
        logs = self._lasting(
            np.repeat(state[stay], nodes),
            self.timeline.start(np.repeat(subject[stay], nodes)),
            ages.ravel(),
            (owner[:, None] * nodes + np.arange(nodes)).ravel(),
            exits.take(np.repeat(np.arange(len(owner)), nodes)),
        )
        both = np.column_stack(logs).reshape(len(owner), nodes, -1) + log_weights[owner, :, None]
        both = log_sum(both, axis=1)
        return both[:, 0], both[:, 1:]

    def ended(
        self, factors: Factors, state: np.ndarray, visit: np.ndarray, target: np.ndarray
    ) -> np.ndarray:
        """The whole factor, [stay, exit], for a jump to `target`, or the record's end if it is -1.

        `visit` is the last one that each stay has passed when it ends.
        """
        route = self.timeline.route(state, visit)
        taken = route[np.arange(len(state)), :, target]
        with np.errstate(divide="ignore"):
            log_route = np.log(np.where(target[:, None] < 0, route.sum(axis=-1), taken))
        jumped = log_sum(factors.leaving + log_route[:, None], axis=-1)
        return np.where((target[:, None] < 0) & (not self.exits_at_end), factors.alive, jumped)

    def log_density(self, paths: Stays) -> Float[np.ndarray, " path"]:
        """The joint log density of each path and its subject's rows."""
        path, opens, closes = paths.path, paths.opens, paths.closes
        end = self.timeline.end(paths.subject[path])
        exits = Points(
            *(
                np.where(closes, last, np.roll(entry, -1))
                for last, entry in zip(end, paths.entry, strict=True)
            )
        )
        target = np.where(closes, -1, np.roll(paths.state, -1))
        terms = np.zeros(len(path))
        for index in range(0, len(path), _CHUNK):
            rows = slice(index, index + _CHUNK)
            state = paths.state[rows]
            factors = self.factors(
                state, paths.entry.take(rows), opens[rows], exits.take((rows, None))
            )
            terms[rows] = self.ended(factors, state, exits.visit[rows], target[rows])[:, 0]
        return np.where(paths.lengths > 0, np.bincount(path, terms, len(paths)), -np.inf)
