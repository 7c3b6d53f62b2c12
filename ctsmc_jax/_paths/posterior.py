"""Paths drawn from the posterior, forwards, one jump of every unfinished path at a time."""

import numpy as np
from jaxtyping import Int

from .march import Ending, March, Walkers
from .record import Record
from .slots import Slots
from .stays import Points, Stays, choose, log_sum

# How far a bound stands above the backward sweep's own value, as a log.
_HEADROOM = 0.1
# The times that a path is begun anew after the sweep's error led it where the rows forbid.
_ATTEMPTS = 20
_MOST_PROPOSALS, _FIRST_STAYS = 50, 1 << 16


def draw_posterior(
    rng: np.random.Generator, record: Record, slots: Slots, subject: Int[np.ndarray, " path"]
) -> Stays:
    """A path for each entry of `subject`, which is sorted. It is empty if every attempt failed."""
    march = March(rng, record, slots)
    _weigh_known_jumps(march)
    parts, waiting = [], np.arange(len(subject))
    for _ in range(_ATTEMPTS):
        if not len(waiting):
            break
        steps, stuck = _walk(march, waiting, _first_stays(march, subject[waiting]))
        for path, state, entry in steps:
            good = ~np.isin(path, stuck) if len(stuck) else slice(None)
            parts.append((path[good], state[good], entry.take(good)))
        waiting = stuck
    return Stays.gather(subject, parts)


def _weigh_known_jumps(march: March) -> None:
    """Fill in φ_β at each exact visit, from a subject's last one to its first."""
    slots, timeline, states = march.slots, march.timeline, march.hazards.states
    known = np.flatnonzero(slots.place & 1)
    subject = timeline.subject[slots.place[known] >> 1]
    later = np.searchsorted(subject, subject, side="right") - np.arange(len(known))
    order = np.argsort(later, kind="stable")
    for these in np.split(known[order], np.flatnonzero(np.diff(later[order])) + 1):
        slot, state = np.repeat(these, states), np.tile(np.arange(states), len(these))
        entry = Points(slots.start[slot], slots.place[slot])
        walkers = Walkers(state, entry, np.zeros(len(slot)), slot + 1, np.full(len(slot), np.inf))
        logs = march(walkers).log_mass.reshape(-1, states)
        top = logs.max(axis=1)
        slots.log_scale[these] = np.where(top > -np.inf, top, 0)
        slots.mean[these] = slots.ceiling[these] = np.exp(logs - slots.log_scale[these, None])


def _first_stays(march: March, subject: np.ndarray) -> Walkers:
    """Draw each path's first state, and the age of its stay."""
    start, rng = march.record.start, march.rng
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
        later[row, node] = march(
            _opening(march, who[row], x[row], ages[row, node], np.full(len(row), np.inf))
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
    return _opening(march, subject, state, age, bound)


def _opening(
    march: March, subject: np.ndarray, state: np.ndarray, age: np.ndarray, bound: np.ndarray
) -> Walkers:
    entry = march.timeline.start(subject)
    return Walkers(state, entry, age, np.searchsorted(march.slots.place, entry.place), bound)


def _walk(
    march: March, path: np.ndarray, walkers: Walkers
) -> tuple[list[tuple[np.ndarray, np.ndarray, Points]], np.ndarray]:
    """The stays of these paths, and the paths that came to a dead end."""
    steps, stuck = [], [path[:0]]
    while len(path):
        steps.append((path, walkers.state, walkers.entry))
        ending = march(walkers)
        possible = ending.log_mass > -np.inf
        stuck.append(path[~possible])
        going = np.flatnonzero(possible & (ending.slot < march.final(walkers.entry)))
        ending = Ending(*(column[going] for column in ending))
        path, walkers = path[going], _jump(march, walkers.take(going), ending)
    return steps, np.sort(np.concatenate(stuck))


def _jump(march: March, walkers: Walkers, ending: Ending) -> Walkers:
    """Draw the channel, target and time of a jump within its piece; the stays that it begins."""
    slots, hazards, slot = march.slots, march.hazards, ending.slot
    place, rows = slots.place[slot], np.arange(len(slot))
    known = (place & 1).astype(bool)
    early, late = (hazards.total(walkers.state, walkers.age + edge) for edge in ending[1:3])
    steps = np.maximum(late - early, 0)
    instant = hazards.log_hazard(walkers.state[known], (walkers.age + ending.early)[known])
    steps[known] = np.exp(instant - instant.max(axis=1, keepdims=True))
    rates = steps[..., None] * march.timeline.route(walkers.state, place >> 1)
    middle = march.weight(slot, walkers.entry.time + (ending.early + ending.late) / 2)
    weights = (rates * middle[:, None]).reshape(len(slot), hazards.route[0].size)
    channel, target = np.divmod(choose(march.rng, weights), hazards.states)

    time, hazard = slots.start[slot], np.maximum(rates.sum(axis=(1, 2)), 1e-200)
    curve, highest = (
        hazards.curve(walkers.state)[rows, channel],
        slots.mean[slot, target] + np.abs(slots.rise[slot, target]),
    )
    waiting = np.flatnonzero(~known)
    for _ in range(_MOST_PROPOSALS):
        if not len(waiting):
            break
        # The time comes from the law itself within the piece, and is kept in proportion to φ_β.
        some, own = walkers.take(waiting), (waiting, channel[waiting])
        share = (
            -np.log1p(march.rng.random(len(waiting)) * np.expm1(-hazard[waiting])) / hazard[waiting]
        )
        age = hazards.curves.age(curve[waiting], early[own] + share * steps[own])
        stay = np.clip(age - some.age, ending.early[waiting], ending.late[waiting])
        time[waiting] = np.clip(
            some.entry.time + stay, slots.start[slot[waiting]], slots.start[slot[waiting] + 1]
        )
        weight = march.weight(slot[waiting], time[waiting])[
            np.arange(len(waiting)), target[waiting]
        ]
        waiting = waiting[march.rng.random(len(waiting)) * highest[waiting] > weight]
    bound = np.log(slots.ceiling[slot, target]) + slots.log_scale[slot] + _HEADROOM
    return Walkers(target, Points(time, place), np.zeros(len(slot)), slot + known, bound)
