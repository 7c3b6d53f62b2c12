"""Where a stay ends, given all the rows: a scan of the slots that follow its entry.

A stay in x ends in a jump to y at t with density f_xy(stay) υ φ_β(y, t). The scan adds up this
mass a window of slots at a time. It may stop in a window with that window's share of a bound on
the whole; if it never does, it falls back on a piece drawn from all that it saw. Either way the
choice is in proportion to the mass, and the whole need not be known beforehand.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._arrays import AnyArray
from ..batches import exp, in_batches, log, log_sum, module_for, only
from ..density.joint import JointDensity
from ..stays import Points
from .slots import Slots

# Pieces are also cut where the cumulative hazard reaches these, for laws faster than the mesh.
_LEVELS = np.array([1e-3, 4e-3, 0.015, 0.05, 0.12, 0.25, 0.45, 0.7, 1, 1.4, 2, 3, 4.5, 7])
# Slots in a window: at least, in the compiled kernel, and at most. Then the pieces in a batch.
_NARROWEST, _COMPILED, _WIDEST, _PIECES = 24, 34, 4096, 3 << 14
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


class Guide(NamedTuple):
    """What the ends of stays are drawn from. `breaks` are ages at which pieces are cut."""

    joint: JointDensity
    slots: Slots
    breaks: Float[AnyArray, "level state"]

    @classmethod
    def of(cls, joint: JointDensity, slots: Slots) -> "Guide":
        return cls(joint, slots, joint.timeline.hazards.milestones(_LEVELS).T.copy())

    def final(self, entry: Points) -> Int[AnyArray, " stay"]:
        """The slot at the end of each one's record."""
        return self.slots.final[self.joint.timeline.subject[entry.visit]]


def draw_ends(rng: np.random.Generator, guide: Guide, stays: OpenStays, large: bool) -> StayEnd:
    """A piece of time for the end of each stay. If `large`, many stays go to a compiled kernel."""
    timeline, count, final = guide.joint.timeline, len(stays.state), guide.final(stays.entry)
    end = StayEnd(final.copy(), np.zeros(count), np.zeros(count), np.full(count, -np.inf))
    # Nothing can happen to an absorbed stay before the end.
    cursor = np.where(timeline.hazards.living[stays.state], stays.slot, final)
    spent, bound = np.zeros(count), stays.bound.copy()
    pieces = _PIECES // max(timeline.hazards.channels * timeline.hazards.states // 16, 1)
    active, width = np.arange(count), 0
    while len(active):
        compiles = large and 4 * len(active) * (_COMPILED + len(_LEVELS)) >= pieces
        fewest = max(_NARROWEST, min(2048 // len(active), 192))
        width = max(fewest, min(2 * width, pieces // len(active), _WIDEST))
        width = _COMPILED if compiles else int(min(width, (final - cursor)[active].max() + 1))
        chance = rng.random((3, len(active)))
        rows = stays.take(active)._replace(slot=cursor[active]), spent[active], chance[0]
        size = max(pieces // (width + len(_LEVELS)), 1)
        picked, spent[active], rest = in_batches(_window, compiles, size, guide, rows, width)
        seen, here = end.log_mass[active], picked.log_mass
        with np.errstate(all="ignore"):
            total = np.logaddexp(seen, here)
            # A bound that the very first mass breaks is wrong, and can still be dropped.
            bound[active[np.isneginf(seen) & (here > bound[active])]] = np.inf
            stops = chance[1] * -np.expm1(seen - bound[active]) < np.exp(here - bound[active])
            kept = stops | (chance[2] < np.exp(here - total))
        for column, pick in zip(end[:3], picked[:3], strict=True):
            column[active[kept]] = pick[kept]
        end.log_mass[active] = total
        cursor[active] += width
        # While much of the bound is unaccounted for, the promise is trusted less.
        margin = np.where(total > stays.bound[active] - 1, _NEGLIGIBLE, 2 * _NEGLIGIBLE)
        active = active[~stops & (cursor <= final)[active] & (rest > total - margin)]
    return end


def _window(
    guide: Guide, rows: tuple[OpenStays, AnyArray, AnyArray], width: int
) -> tuple[StayEnd, AnyArray, AnyArray]:
    """A piece of the next slots, drawn by its mass, with the mass of them all.

    A stay comes with minus its log survival so far, and a uniform number. Also gives the former
    after the window, and about the most mass that can follow, as a log.
    """
    (joint, slots, _), (stays, spent, chance) = guide, rows
    xp, hazards, final = module_for(spent), joint.timeline.hazards, guide.final(stays.entry)
    slot, edges, whole = _pieces(guide, stays, final, width)
    ends, beyond, slot = slot == final, slot > final, xp.minimum(slot, final)
    state, place, ages = stays.state[None], slots.place[slot], stays.age + edges
    visit, middle = place >> 1, stays.entry.time + (edges[:-1] + edges[1:]) / 2
    steps = xp.maximum(hazards.steps(state, ages, visit), 0)
    route = joint.timeline.route(state, visit, middle)
    factor, gain = route.sum(axis=1), (route * slots.weight(slot, middle)).sum(axis=1)
    step = (steps * factor).sum(axis=0)
    share = xp.where(step < 1e-5, 1 - step / 2, (1 - exp(-step)) / step)
    log_mass = log(share * (steps * gain).sum(axis=0))
    instant = whole & (ends | (place & 1 == 1))
    if joint.exits_at_end or slots.has_known_jumps:
        log_hazard = only(instant, hazards.log_hazard, state, ages[:-1], visit)
        rate = log_sum(log_hazard + log(xp.where(ends, factor, gain)))
        log_mass = xp.where(instant, rate, log_mass)
    if not joint.exits_at_end:
        log_mass = xp.where(ends & whole, 0, log_mass)
    spent = xp.cumsum(xp.concatenate([spent[None], step]), axis=0)
    log_mass += joint.readings.between(state, stays.entry.place[None], place)
    log_mass = xp.where(beyond, -np.inf, log_mass + slots.log_scale[slot] - spent[:-1])

    top = xp.maximum(log_mass.max(axis=0), -1e300)
    masses = exp(log_mass - top)
    totals, own = xp.cumsum(masses, axis=0), xp.arange(len(top))
    passed = (totals >= (1 - chance) * totals[-1] * (1 - 1e-12)) & (masses > 0)
    piece = xp.where(passed, xp.arange(len(slot))[:, None], len(slot) - 1).min(axis=0)
    picked = slot[piece, own], edges[piece, own], edges[piece + 1, own]
    after = xp.minimum(stays.slot + width, final)
    rest = joint.readings.between(stays.state, stays.entry.place, slots.place[after])
    rest = rest - spent[-1] + slots.promise[after]
    return StayEnd(*picked, log(totals[-1]) + top), spent[-1], rest


def _pieces(
    guide: Guide, stays: OpenStays, final: AnyArray, width: int
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """[piece, stay]: its slot, the edges as times since entry, and whether it opens its slot."""
    xp, breaks = module_for(final), guide.breaks[:, stays.state]

    def edge(rank: AnyArray) -> AnyArray:
        start = guide.slots.start[xp.minimum(stays.slot + rank, final)]
        return xp.maximum(start - stays.entry.time, 0)

    edges = edge(xp.arange(width + 1)[:, None])
    breaks = breaks * guide.joint.timeline.hazards.stretch(stays.state, stays.entry.visit)
    breaks = xp.clip(breaks - stays.age, edges[0], edges[-1])
    # Both are in order, so counting merges them.
    position = xp.arange(width + 1 + len(breaks))[:, None]
    places = position[: len(breaks)] + (edges[:-1, None] <= breaks).sum(axis=0)
    passed = (places[:, None] <= position).sum(axis=0)
    latest = xp.where(passed > 0, xp.take_along_axis(breaks, xp.maximum(passed - 1, 0), axis=0), 0)
    rank = position - passed
    whole = xp.diff(rank[:-1], axis=0, prepend=-1) > 0
    return stays.slot + rank[:-1], xp.maximum(edge(rank), latest), whole
