"""Where a stay ends, given all the rows: a scan of the slots that follow its entry.

A stay in x ends in a jump to y at t with density f_xy(stay) υ φ_β(y, t). The scan adds up this
mass a window of slots at a time. It may stop in a window with that window's share of a bound on
the whole; if it never does, it falls back on a piece drawn from all that it saw. Either way the
choice is in proportion to the mass, and the whole need not be known beforehand.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..density.joint import JointDensity
from ..stays import Points, choose, log_sum
from .slots import Slots

# Pieces are also cut where the cumulative hazard reaches these, for laws faster than the mesh.
_LEVELS = np.array([1e-3, 4e-3, 0.015, 0.05, 0.12, 0.25, 0.45, 0.7, 1, 1.4, 2, 3, 4.5, 7])
_NARROWEST, _WIDEST, _PIECES = 24, 4096, 1 << 17
# A scan is over when what may remain is this far below what it has seen, as a log.
_NEGLIGIBLE = 20.0


class OpenStays(NamedTuple):
    """Stays that are known to be in `state` at `entry`, in `slot`, and to have this `age` there."""

    state: Int[np.ndarray, " stay"]
    entry: Points
    age: Float[np.ndarray, " stay"]
    slot: Int[np.ndarray, " stay"]
    # The log of a bound on the likelihood of the later rows; inf if none is known.
    bound: Float[np.ndarray, " stay"]

    def take(self, index: np.ndarray | slice) -> "OpenStays":
        state, entry, *rest = self
        return OpenStays(state[index], entry.take(index), *(column[index] for column in rest))


class StayEnd(NamedTuple):
    """A stay ends in `slot`, between the times `early` and `late` after its entry."""

    slot: Int[np.ndarray, " stay"]
    early: Float[np.ndarray, " stay"]
    late: Float[np.ndarray, " stay"]
    # The log of the mass seen: the likelihood of the later rows, if the bound was inf.
    log_mass: Float[np.ndarray, " stay"]


class _Window(NamedTuple):
    slot: Int[np.ndarray, "stay piece"]
    edges: Float[np.ndarray, "stay edge"]
    log_mass: Float[np.ndarray, "stay piece"]
    spent: Float[np.ndarray, " stay"]


class EndSampler:
    """Draws the ends of stays."""

    def __init__(self, rng: np.random.Generator, joint: JointDensity, slots: Slots) -> None:
        self.rng, self.joint, self.slots, self.timeline = rng, joint, slots, joint.timeline
        self.hazards = joint.timeline.hazards
        self._breaks = self.hazards.milestones(_LEVELS)
        self._widths = np.maximum(np.diff(slots.start, append=0), 0)

    def __call__(self, stays: OpenStays) -> StayEnd:
        size = max(_PIECES // (_NARROWEST * max(self.hazards.states // 4, 1)), 1)
        starts = range(0, max(len(stays.state), 1), size)
        parts = [self._scan(stays.take(slice(start, start + size))) for start in starts]
        return StayEnd(*map(np.concatenate, zip(*parts, strict=True)))

    def final(self, entry: Points) -> Int[np.ndarray, " stay"]:
        """The slot at the end of each one's record."""
        return self.slots.final[self.timeline.subject[entry.visit]]

    def _scan(self, stays: OpenStays) -> StayEnd:
        count, final = len(stays.state), self.final(stays.entry)
        end = StayEnd(final.copy(), np.zeros(count), np.zeros(count), np.full(count, -np.inf))
        # Nothing can happen to an absorbed stay before the end.
        cursor = np.where(self.hazards.living[stays.state], stays.slot, final)
        spent, bound = np.zeros(count), stays.bound.copy()
        active, width = np.arange(count), 0
        while len(active):
            fewest = max(_NARROWEST, min(2048 // len(active), 192))
            width = max(fewest, min(2 * width, _PIECES // len(active), _WIDEST))
            width = min(width, (final - cursor)[active].max() + 1)
            some, rows = stays.take(active), np.arange(len(active))
            window = self._window(some, cursor[active], spent[active], width)
            top = np.maximum(window.log_mass.max(axis=1), -1e300)
            masses = np.exp(window.log_mass - top[:, None])
            piece, seen = choose(self.rng, masses), end.log_mass[active]
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                here = np.log(masses.sum(axis=1)) + top
                total = np.logaddexp(seen, here)
                # A bound that the very first mass breaks is wrong, and can still be dropped.
                bound[active[np.isneginf(seen) & (here > bound[active])]] = np.inf
                left = -np.expm1(seen - bound[active])
                stops = self.rng.random(len(active)) * left < np.exp(here - bound[active])
                kept = stops | (self.rng.random(len(active)) < np.exp(here - total))
            picks = (
                window.slot[rows, piece],
                window.edges[rows, piece],
                window.edges[rows, piece + 1],
            )
            for column, pick in zip(end[:3], picks, strict=True):
                column[active[kept]] = pick[kept]
            end.log_mass[active], spent[active] = total, window.spent
            cursor[active] += width
            over = self._is_over(some, cursor[active], window.spent, total)
            active = active[~stops & ~over]
        return end

    def _is_over(
        self, stays: OpenStays, cursor: np.ndarray, spent: np.ndarray, seen: np.ndarray
    ) -> Bool[np.ndarray, " stay"]:
        final = self.final(stays.entry)
        slot = np.minimum(cursor, final)
        alive = (
            self.joint.readings.between(stays.state, stays.entry.place, self.slots.place[slot])
            - spent
        )
        # While much of the bound is unaccounted for, the promise is trusted less.
        margin = np.where(seen > stays.bound - 1, _NEGLIGIBLE, 2 * _NEGLIGIBLE)
        return (cursor > final) | (alive + self.slots.promise[slot] <= seen - margin)

    def _window(
        self, stays: OpenStays, cursor: np.ndarray, spent: np.ndarray, width: int
    ) -> _Window:
        """The pieces of the next slots. `spent` is minus the log survival up to them."""
        slots, state, final = self.slots, stays.state[:, None], self.final(stays.entry)[:, None]
        slot, edges, whole = self._pieces(stays, cursor, width)
        ends, place = slot == final, slots.place[np.minimum(slot, final)]
        known, beyond = (place & 1).astype(bool) & whole, slot > final
        slot = np.minimum(slot, final)
        ages = stays.age[:, None] + edges
        steps = np.maximum(np.diff(self.hazards.total(state, ages), axis=1), 0)
        route = self.hazards.route[stays.state].transpose(0, 2, 1)
        weight = self.weight(slot, stays.entry.time[:, None] + (edges[:, :-1] + edges[:, 1:]) / 2)
        factor = np.ones((*slot.shape, 1))
        if self.timeline.has_effects:
            ratios = np.exp(self.timeline.log_ratios(state, place >> 1))
            weight, factor = weight * ratios, ratios @ route
        gain = weight @ route
        step = (steps * factor).sum(axis=2)
        mass = -np.expm1(-step) * (steps * gain).sum(axis=2) / np.maximum(step, 1e-300)
        with np.errstate(divide="ignore"):
            log_mass = np.log(mass)
            row, piece = np.nonzero(known | (ends & whole))
            log_hazard = self.hazards.log_hazard(stays.state[row], ages[row, piece])
            gain = np.where(ends[row, piece, None], factor[row, piece], gain[row, piece])
            log_mass[row, piece] = log_sum(log_hazard + np.log(gain), axis=1)
        if not self.joint.exits_at_end:
            log_mass[ends & whole] = 0
        spent_by = np.cumsum(np.column_stack([spent, step]), axis=1)
        readings = self.joint.readings.between(state, stays.entry.place[:, None], place)
        log_mass += readings + slots.log_scale[slot] - spent_by[:, :-1]
        return _Window(slot, edges, np.where(beyond, -np.inf, log_mass), spent_by[:, -1])

    def _pieces(
        self, stays: OpenStays, cursor: np.ndarray, width: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each piece's slot, the edges as times since entry, and whether a piece opens its slot."""
        slot = cursor[:, None] + np.arange(width + 1)
        edges = self.slots.start[np.minimum(slot, self.final(stays.entry)[:, None])]
        edges = np.maximum(edges - stays.entry.time[:, None], 0)
        breaks = self._breaks[stays.state] - stays.age[:, None]
        inside = (breaks > edges[:, :1]) & (breaks < edges[:, -1:])
        breaks = np.where(inside, breaks, edges[:, -1:])[:, inside.any(axis=0)]
        edges = np.hstack([edges[:, :-1], breaks, edges[:, -1:]])
        order = np.argsort(edges, axis=1, kind="stable")
        whole = order[:, :-1] < width
        slot = cursor[:, None] + np.cumsum(whole, axis=1) - 1
        return slot, np.take_along_axis(edges, order, axis=1), whole

    def weight(self, slot: np.ndarray, time: np.ndarray) -> Float[np.ndarray, "... state"]:
        """φ_β at times within these slots, without the slot's scale."""
        along = (time - self.slots.start[slot]) / np.maximum(self._widths[slot], 1e-300)
        along = 2 * np.clip(along, 0, 1) - 1
        return self.slots.mean[slot] + self.slots.rise[slot] * along[..., None]
