"""Paths drawn from the chain alone, for all subjects at once.

A round draws a block of stays in every state, follows the jumps through them, and keeps those
that end before the subject's covariates next change.
"""

from typing import NamedTuple

import numpy as np

from ..._errors import DataError
from ..batches import leading
from ..density.start import FirstStay
from ..density.timeline import Timeline
from ..stays import Points, Stays, choose, last_not_after

MAX_STAYS = 100_000_000
# The number of hazards that one round inverts, and the longest block of stays.
_ROUND, _LONGEST_BLOCK = 1 << 18, 4096
# After so many stays, their pace says whether the rest can fit.
_TRIAL_STAYS = 1 << 16


class _Front(NamedTuple):
    """The unfinished paths, each in `state` with this `age` at the time `now`."""

    path: np.ndarray
    state: np.ndarray
    age: np.ndarray
    visit: np.ndarray
    now: np.ndarray


def draw_prior(rng: np.random.Generator, timeline: Timeline, start: FirstStay) -> Stays:
    """One path a subject, from its first visit to its last."""
    subjects = np.arange(len(timeline.first))
    size = max(_ROUND // (timeline.hazards.channels * timeline.hazards.states + start.nodes), 1)
    parts = []
    for index in range(0, len(subjects), size):
        group = subjects[index : index + size]
        parts.append(
            _draw_group(rng, timeline, start, group, MAX_STAYS * len(group) / len(subjects))
        )
    return Stays.stack(parts)


def _draw_group(
    rng: np.random.Generator,
    timeline: Timeline,
    start: FirstStay,
    group: np.ndarray,
    allowance: float,
) -> Stays:
    state, age = choose(rng, np.exp(start.log_weight[group])), start.age[group]
    mixed = np.flatnonzero(start.mixed[group])
    ages, log_weights = start.ages(timeline, group[mixed], state[mixed])
    age[mixed] = ages[choose(rng, np.exp(log_weights.T)), np.arange(len(mixed))]
    path, visit, now = np.arange(len(group)), timeline.first[group], np.zeros(len(group))
    parts = [(path, state, timeline.start(group))]
    front, block = _Front(path, state, age, visit, now), 2
    spans, drawn, covered = float(timeline.end(group).time.sum()), 0, 0.0
    while len(front.path):
        stays, front, passed, block = _advance(rng, timeline, group, front, block)
        parts.append(stays)
        drawn, covered = drawn + len(stays[0]), covered + passed
        require_room(drawn, covered, spans, allowance)
    return Stays.gather(group, parts)


def _advance(
    rng: np.random.Generator, timeline: Timeline, group: np.ndarray, front: _Front, block: int
) -> tuple[tuple[np.ndarray, np.ndarray, Points], _Front, float, int]:
    """One round: the new stays, the paths that go on, the time covered, and the next block."""
    path, state, age, visit, now = front
    last = timeline.last[group[path]]
    changes = np.append(timeline.changes, len(timeline.time))
    stop = np.minimum(changes[timeline.changes_passed[visit]], last)
    states, lengths = _follow(rng, timeline, state, age, visit, block)
    times = now[:, None] + np.cumsum(lengths, axis=1)
    row, step = np.nonzero(times < timeline.time[stop, None])
    time = times[row, step]
    place = 2 * last_not_after(timeline.time, time, visit[row], stop[row])
    stays = path[row], states[row, step + 1], Points(time, place)

    jumps, rows = np.bincount(row, minlength=len(path)), np.arange(len(path))
    entered = np.where(jumps > 0, times[rows, jumps - 1], now - age)
    later = np.where(jumps < block, timeline.time[stop], entered)
    going = (jumps == block) | (stop < last)
    columns = (
        path,
        states[rows, jumps],
        later - entered,
        np.where(jumps < block, stop, visit),
        later,
    )
    onward = _Front(*(column[going] for column in columns))
    ways = timeline.hazards.channels * timeline.hazards.states**2
    widest = _ROUND // (max(len(onward.path), 1) * ways)
    block = int(np.clip(min(4 * jumps.mean() + 2, widest), 1, _LONGEST_BLOCK))
    return stays, onward, float((later - now).sum()), block


def require_room(drawn: int, covered: float, spans: float, allowance: float) -> None:
    """Refuse early if, at the pace so far, the paths would be far over the limit."""
    if drawn > 2 * allowance or (
        drawn > _TRIAL_STAYS and drawn * spans > 100 * allowance * covered
    ):
        raise DataError(
            f"the paths would have over {MAX_STAYS:,} stays in all; check that the times are in "
            "the model's unit, or simulate fewer subjects at once"
        )


def _follow(
    rng: np.random.Generator,
    timeline: Timeline,
    state: np.ndarray,
    age: np.ndarray,
    visit: np.ndarray,
    block: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The next `block` stays: [path, block + 1] states, and what is left of each stay."""
    rows, count = np.arange(len(state)), timeline.hazards.states
    states, lengths = np.zeros((block + 1, len(state)), int), np.zeros((block, len(state)))
    states[0] = state
    lengths[0], states[1] = _leave(rng, timeline, state, age, visit)
    every = np.broadcast_to(np.arange(count), (block - 1, len(state), count))
    spare, targets = _leave(rng, timeline, every, np.zeros(every.shape), visit[None, :, None])
    for step in range(1, block):
        states[step + 1] = targets[step - 1, rows, states[step]]
    lengths[1:] = np.take_along_axis(spare, states[1:-1, :, None], axis=2)[..., 0]
    return states.T, lengths.T


def _leave(
    rng: np.random.Generator,
    timeline: Timeline,
    state: np.ndarray,
    age: np.ndarray,
    visit: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """How much longer a stay lasts, and where it leads: the first of its channels to fire."""
    hazards, route = timeline.hazards, timeline.route(state, visit, np.zeros(visit.shape))
    extra = np.moveaxis(rng.standard_exponential((*state.shape, len(route))), -1, 0)
    total = hazards.total(state, age, visit) + extra / np.maximum(route.sum(axis=1), 1e-300)
    ages = hazards.age(state, leading(np.arange(len(route)), state), total, visit)
    taken = np.take_along_axis(route, ages.argmin(axis=0)[None, None], axis=0)[0]
    return np.maximum(ages.min(axis=0) - age, 0), choose(rng, np.moveaxis(taken, 0, -1))
