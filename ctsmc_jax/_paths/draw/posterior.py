"""Paths drawn from the posterior, forwards, one jump of every unfinished path at a time."""

import numpy as np
from jaxtyping import Int

from ..batches import LARGE, log_sum
from ..density.joint import JointDensity
from ..stays import Points, Stays, choose
from .slots import Slots
from .stay_ends import Guide, OpenStays, StayEnd, draw_ends

# How far a bound stands above the backward sweep's own value, as a log.
_HEADROOM = 0.1
# The times that a path is begun anew after the sweep's error led it where the rows forbid.
_ATTEMPTS = 20
_MOST_PROPOSALS, _FIRST_STAYS = 50, 1 << 16


def draw_posterior(
    rng: np.random.Generator, joint: JointDensity, slots: Slots, subject: Int[np.ndarray, " path"]
) -> Stays:
    """A path for each entry of `subject`, which is sorted. It is empty if every attempt failed."""
    visits = (joint.timeline.last - joint.timeline.first + 1)[subject].sum()
    crossed = np.diff(slots.final, prepend=-1)[subject].sum()
    guide = Guide.of(joint._replace(large=bool(max(visits / 20, crossed / 1000) >= LARGE)), slots)
    _weigh_known_jumps(rng, guide)
    parts, waiting = [], np.arange(len(subject))
    for _ in range(_ATTEMPTS):
        if not len(waiting):
            break
        steps, stuck = _walk(rng, guide, waiting, _first_stays(rng, guide, subject[waiting]))
        for path, state, entry in steps:
            good = ~np.isin(path, stuck) if len(stuck) else slice(None)
            parts.append((path[good], state[good], entry.take(good)))
        waiting = stuck
    return Stays.gather(subject, parts)


def _weigh_known_jumps(rng: np.random.Generator, guide: Guide) -> None:
    """Fill in φ_β at each exact visit, from a subject's last one to its first."""
    slots, timeline = guide.slots, guide.joint.timeline
    states = timeline.hazards.states
    known = np.flatnonzero(slots.place & 1)
    subject = timeline.subject[slots.place[known] >> 1]
    later = np.searchsorted(subject, subject, side="right") - np.arange(len(known))
    order = np.argsort(later, kind="stable")
    for these in np.split(known[order], np.flatnonzero(np.diff(later[order])) + 1):
        slot, state = np.repeat(these, states), np.tile(np.arange(states), len(these))
        entry = Points(slots.start[slot], slots.place[slot])
        stays = OpenStays(state, entry, np.zeros(len(slot)), slot + 1, np.full(len(slot), np.inf))
        # A compiled kernel would read a copy of the slots, which these rounds change.
        logs = draw_ends(rng, guide, stays, False).log_mass.reshape(-1, states).T
        top = logs.max(axis=0)
        slots.log_scale[these] = np.where(top > -np.inf, top, 0)
        slots.mean[:, these] = slots.ceiling[:, these] = np.exp(logs - slots.log_scale[these])


def _first_stays(rng: np.random.Generator, guide: Guide, subject: np.ndarray) -> OpenStays:
    """Draw each path's first state, and the age of its stay."""
    start, timeline = guide.joint.start, guide.joint.timeline
    states, nodes = timeline.hazards.states, start.nodes
    distinct, owner = np.unique(subject, return_inverse=True)
    state, age, bound = np.zeros(len(subject), int), np.zeros(len(subject)), np.zeros(len(subject))
    size = max(_FIRST_STAYS // (states * nodes), 1)
    for first in range(0, len(distinct), size):
        group = distinct[first : first + size]
        who, x = np.repeat(group, states), np.tile(np.arange(states), len(group))
        ages, prior = (part.T for part in start.ages(timeline, who, x))
        mixed = start.mixed[who, None]
        ages = np.where(mixed, ages, start.age[who, None])
        prior = np.where(mixed, prior, np.where(np.arange(nodes) == 0, 0, -np.inf))
        prior = np.where(prior > -60, prior, -np.inf) + start.log_weight[who, x, None]
        row, node = np.nonzero(prior > -np.inf)
        later = np.full(prior.shape, -np.inf)
        stays = _opening(guide, who[row], x[row], ages[row, node], np.full(len(row), np.inf))
        later[row, node] = draw_ends(rng, guide, stays, guide.joint.large).log_mass
        logs = (prior + later).reshape(len(group), -1)
        totals = np.cumsum(
            np.exp(logs - np.maximum(log_sum(logs, axis=1), -1e300)[:, None]), axis=1
        )
        # With each subject's running sum lifted by its rank, one search serves them all.
        totals = np.minimum(totals, 1) + 2 * np.arange(len(group))[:, None]
        paths = slice(*np.searchsorted(owner, [first, first + size]))
        rank = owner[paths] - first
        level = 2 * rank + (1 - rng.random(len(rank))) * (totals[rank, -1] - 2 * rank)
        pick = np.searchsorted(totals.ravel(), level)
        state[paths], age[paths] = x[pick // nodes], ages.ravel()[pick]
        bound[paths] = later.ravel()[pick] + 1e-3
    return _opening(guide, subject, state, age, bound)


def _opening(
    guide: Guide, subject: np.ndarray, state: np.ndarray, age: np.ndarray, bound: np.ndarray
) -> OpenStays:
    entry = guide.joint.timeline.start(subject)
    return OpenStays(state, entry, age, np.searchsorted(guide.slots.place, entry.place), bound)


def _walk(
    rng: np.random.Generator, guide: Guide, path: np.ndarray, stays: OpenStays
) -> tuple[list[tuple[np.ndarray, np.ndarray, Points]], np.ndarray]:
    """The stays of these paths, and the paths that came to a dead end."""
    steps, stuck = [], [path[:0]]
    while len(path):
        steps.append((path, stays.state, stays.entry))
        end = draw_ends(rng, guide, stays, guide.joint.large)
        possible = end.log_mass > -np.inf
        stuck.append(path[~possible])
        going = np.flatnonzero(possible & (end.slot < guide.final(stays.entry)))
        end = StayEnd(*(column[going] for column in end))
        path, stays = path[going], _jump(rng, guide, stays.take(going), end)
    return steps, np.sort(np.concatenate(stuck))


def _jump(rng: np.random.Generator, guide: Guide, stays: OpenStays, end: StayEnd) -> OpenStays:
    """Draw the channel, target and time of a jump within its piece; the stays that it begins."""
    slots, timeline, slot = guide.slots, guide.joint.timeline, end.slot
    hazards, place = timeline.hazards, slots.place[slot]
    visit, known, ages = place >> 1, (place & 1).astype(bool), stays.age + np.stack(end[1:3])
    early, late = hazards.total(stays.state[None], ages, visit[None]).swapaxes(0, 1)
    steps = np.maximum(late - early, 0)
    if known.any():
        instant = hazards.log_hazard(stays.state[known], ages[0, known], visit[known])
        steps[:, known] = np.exp(instant - instant.max(axis=0))
    middle = stays.entry.time + (end.early + end.late) / 2
    rates = steps[:, None] * timeline.route(stays.state, visit, middle)
    weights = (rates * slots.weight(slot, middle)).reshape(len(rates) * hazards.states, -1)
    channel, target = np.divmod(choose(rng, weights.T), hazards.states)

    time, hazard = slots.start[slot], np.maximum(rates.sum(axis=(0, 1)), 1e-200)
    highest = slots.mean[target, slot] + np.abs(slots.rise[target, slot])
    waiting = np.flatnonzero(~known)
    for _ in range(_MOST_PROPOSALS):
        if not len(waiting):
            break
        # The time comes from the law itself within the piece, and is kept in proportion to φ_β.
        some, own, where = stays.take(waiting), (channel[waiting], waiting), slot[waiting]
        share = -np.log1p(rng.random(len(waiting)) * np.expm1(-hazard[waiting])) / hazard[waiting]
        total = early[own] + share * steps[own]
        age = hazards.age(some.state, own[0], total, visit[waiting], *ages[:, waiting])
        stay = np.clip(age - some.age, end.early[waiting], end.late[waiting])
        time[waiting] = np.clip(some.entry.time + stay, slots.start[where], slots.start[where + 1])
        weight = slots.weight(where, time[waiting])[target[waiting], np.arange(len(waiting))]
        waiting = waiting[rng.random(len(waiting)) * highest[waiting] > weight]
    bound = np.log(slots.ceiling[target, slot]) + slots.log_scale[slot] + _HEADROOM
    return OpenStays(target, Points(time, place), np.zeros(len(slot)), slot + known, bound)
