"""Paths drawn from the posterior, forwards, one jump of every unfinished path at a time."""

import numpy as np
from jaxtyping import Int

from ..density.joint import JointDensity
from ..stays import Points, Stays, choose, log_sum
from .slots import Slots
from .stay_ends import EndSampler, OpenStays, StayEnd

# How far a bound stands above the backward sweep's own value, as a log.
_HEADROOM = 0.1
# The times that a path is begun anew after the sweep's error led it where the rows forbid.
_ATTEMPTS = 20
_MOST_PROPOSALS, _FIRST_STAYS = 50, 1 << 16


def draw_posterior(
    rng: np.random.Generator, joint: JointDensity, slots: Slots, subject: Int[np.ndarray, " path"]
) -> Stays:
    """A path for each entry of `subject`, which is sorted. It is empty if every attempt failed."""
    sampler = EndSampler(rng, joint, slots)
    _weigh_known_jumps(sampler)
    parts, waiting = [], np.arange(len(subject))
    for _ in range(_ATTEMPTS):
        if not len(waiting):
            break
        steps, stuck = _walk(sampler, waiting, _first_stays(sampler, subject[waiting]))
        for path, state, entry in steps:
            good = ~np.isin(path, stuck) if len(stuck) else slice(None)
            parts.append((path[good], state[good], entry.take(good)))
        waiting = stuck
    return Stays.gather(subject, parts)


def _weigh_known_jumps(sampler: EndSampler) -> None:
    """Fill in φ_β at each exact visit, from a subject's last one to its first."""
    slots, timeline, states = sampler.slots, sampler.timeline, sampler.hazards.states
    known = np.flatnonzero(slots.place & 1)
    subject = timeline.subject[slots.place[known] >> 1]
    later = np.searchsorted(subject, subject, side="right") - np.arange(len(known))
    order = np.argsort(later, kind="stable")
    for these in np.split(known[order], np.flatnonzero(np.diff(later[order])) + 1):
        slot, state = np.repeat(these, states), np.tile(np.arange(states), len(these))
        entry = Points(slots.start[slot], slots.place[slot])
        stays = OpenStays(state, entry, np.zeros(len(slot)), slot + 1, np.full(len(slot), np.inf))
        logs = sampler(stays).log_mass.reshape(-1, states)
        top = logs.max(axis=1)
        slots.log_scale[these] = np.where(top > -np.inf, top, 0)
        slots.mean[these] = slots.ceiling[these] = np.exp(logs - slots.log_scale[these, None])


def _first_stays(sampler: EndSampler, subject: np.ndarray) -> OpenStays:
    """Draw each path's first state, and the age of its stay."""
    start, rng = sampler.joint.start, sampler.rng
    states, nodes = start.nodes.shape
    distinct, owner = np.unique(subject, return_inverse=True)
    state, age, bound = np.zeros(len(subject), int), np.zeros(len(subject)), np.zeros(len(subject))
    size = max(_FIRST_STAYS // start.nodes.size, 1)
    for first in range(0, len(distinct), size):
        group = distinct[first : first + size]
        who, x = np.repeat(group, states), np.tile(np.arange(states), len(group))
        ages, prior = start.ages(who, x)
        mixed = start.mixed[who, None]
        ages = np.where(mixed, ages, start.age[who, None])
        prior = np.where(mixed, prior, np.where(np.arange(nodes) == 0, 0, -np.inf))
        prior = np.where(prior > -60, prior, -np.inf) + start.log_weight[who, x, None]
        row, node = np.nonzero(prior > -np.inf)
        later = np.full(prior.shape, -np.inf)
        later[row, node] = sampler(
            _opening(sampler, who[row], x[row], ages[row, node], np.full(len(row), np.inf))
        ).log_mass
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
    return _opening(sampler, subject, state, age, bound)


def _opening(
    sampler: EndSampler, subject: np.ndarray, state: np.ndarray, age: np.ndarray, bound: np.ndarray
) -> OpenStays:
    entry = sampler.timeline.start(subject)
    return OpenStays(state, entry, age, np.searchsorted(sampler.slots.place, entry.place), bound)


def _walk(
    sampler: EndSampler, path: np.ndarray, stays: OpenStays
) -> tuple[list[tuple[np.ndarray, np.ndarray, Points]], np.ndarray]:
    """The stays of these paths, and the paths that came to a dead end."""
    steps, stuck = [], [path[:0]]
    while len(path):
        steps.append((path, stays.state, stays.entry))
        end = sampler(stays)
        possible = end.log_mass > -np.inf
        stuck.append(path[~possible])
        going = np.flatnonzero(possible & (end.slot < sampler.final(stays.entry)))
        end = StayEnd(*(column[going] for column in end))
        path, stays = path[going], _jump(sampler, stays.take(going), end)
    return steps, np.sort(np.concatenate(stuck))


def _jump(sampler: EndSampler, stays: OpenStays, end: StayEnd) -> OpenStays:
    """Draw the channel, target and time of a jump within its piece; the stays that it begins."""
    slots, hazards, slot = sampler.slots, sampler.hazards, end.slot
    place, rows = slots.place[slot], np.arange(len(slot))
    known = (place & 1).astype(bool)
    early, late = (hazards.total(stays.state, stays.age + edge) for edge in end[1:3])
    steps = np.maximum(late - early, 0)
    instant = hazards.log_hazard(stays.state[known], (stays.age + end.early)[known])
    steps[known] = np.exp(instant - instant.max(axis=1, keepdims=True))
    rates = steps[..., None] * sampler.timeline.route(stays.state, place >> 1)
    middle = sampler.weight(slot, stays.entry.time + (end.early + end.late) / 2)
    weights = (rates * middle[:, None]).reshape(len(slot), hazards.route[0].size)
    channel, target = np.divmod(choose(sampler.rng, weights), hazards.states)

    time, hazard = slots.start[slot], np.maximum(rates.sum(axis=(1, 2)), 1e-200)
    curve, highest = (
        hazards.curve(stays.state)[rows, channel],
        slots.mean[slot, target] + np.abs(slots.rise[slot, target]),
    )
    waiting = np.flatnonzero(~known)
    for _ in range(_MOST_PROPOSALS):
        if not len(waiting):
            break
        # The time comes from the law itself within the piece, and is kept in proportion to φ_β.
        some, own = stays.take(waiting), (waiting, channel[waiting])
        share = (
            -np.log1p(sampler.rng.random(len(waiting)) * np.expm1(-hazard[waiting]))
            / hazard[waiting]
        )
        age = hazards.curves.age(curve[waiting], early[own] + share * steps[own])
        stay = np.clip(age - some.age, end.early[waiting], end.late[waiting])
        time[waiting] = np.clip(
            some.entry.time + stay, slots.start[slot[waiting]], slots.start[slot[waiting] + 1]
        )
        weight = sampler.weight(slot[waiting], time[waiting])[
            np.arange(len(waiting)), target[waiting]
        ]
        waiting = waiting[sampler.rng.random(len(waiting)) * highest[waiting] > weight]
    bound = np.log(slots.ceiling[slot, target]) + slots.log_scale[slot] + _HEADROOM
    return OpenStays(target, Points(time, place), np.zeros(len(slot)), slot + known, bound)
