"""Jump times moved off the grid, each within its own gap between rows.

A round offers every jump a few nearby times and finds the best combination by dynamic
programming, so jumps move together along ridges, and stop exactly at rows and at each other.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from ..density.curves import FLOOR
from ..density.joint import Factors, JointDensity
from ..stays import Points, Stays

# The present time comes first, so that it wins a tie.
_OFFSETS = np.array([0, -0.4, 0.4, -1, 1])
_SHRINK, _SHRINK_WHILE_TRAVELLING = 0.4, 0.9
# The search ends at this share of its first radius, or of the narrowest law or gap.
_PRECISION = 2e-4
_MOST_STAYS = 1 << 14


def polish(joint: JointDensity, paths: Stays, step: Float[np.ndarray, " path"]) -> Stays:
    """The same states at better times, found from within about `step` of the present ones."""
    if joint.timeline.hazards.markov:
        return paths
    time = paths.entry.time.copy()
    paths = dataclasses.replace(paths, entry=Points(time, paths.entry.place))
    jumps = np.flatnonzero(~paths.opens)
    narrowest = np.minimum(step, joint.timeline.hazards.spread)
    gaps = np.diff(joint.timeline.time)[paths.entry.visit[jumps]]
    np.minimum.at(narrowest, paths.path[jumps], gaps)
    finest = _PRECISION * narrowest / step
    scale = np.where(paths.lengths > 1, 1.0, 0.0)
    while len(active := np.flatnonzero(scale > finest)):
        active = active[: np.searchsorted(np.cumsum(paths.lengths[active]), _MOST_STAYS) + 1]
        some = paths.take(active)
        options = _options(joint, some, (step * scale)[active])
        choice = _best_combination(some, _scores(joint, some, options))
        moved = options.time[np.arange(len(choice)), choice]
        far = (np.abs(_OFFSETS[choice]) == 1) & (moved != some.entry.time)
        time[paths.rows(active)] = moved
        travelling = np.bincount(some.path, far) > 0
        scale[active] *= np.where(travelling, _SHRINK_WHILE_TRAVELLING, _SHRINK)
    return paths


def _options(joint: JointDensity, paths: Stays, radius: np.ndarray) -> Points:
    """[stay, option]. The start of a path and a known jump have only one."""
    time, place = paths.entry
    low, high = (joint.timeline.time[paths.entry.visit + side] for side in (0, 1))
    times = time[:, None] + radius[paths.path, None] * _OFFSETS
    times = np.clip(times, low[:, None], high[:, None])
    fixed = paths.opens | (place % 2 == 1)
    return Points(times, np.where(fixed[:, None] & (_OFFSETS != 0), -1, place[:, None]))


def _scores(
    joint: JointDensity, paths: Stays, options: Points
) -> Float[np.ndarray, "stay entry exit"]:
    closes, count = paths.closes, len(_OFFSETS)
    end = joint.timeline.end(paths.subject[paths.path[closes]])
    exits = Points(*(np.roll(column, -1, axis=0) for column in options))
    exits.time[closes], exits.place[closes, 0] = end.time[:, None], end.place
    stay = np.repeat(np.arange(len(closes)), count)
    state, target = paths.state[stay], np.where(closes, -1, np.roll(paths.state, -1))[stay]
    entry = Points(options.time.ravel(), options.place.ravel())
    alive, leaving = joint.factors(state, entry, paths.opens[stay], exits.take(stay))
    # Stays that begin with no length and no density are pulled apart one after another.
    factors = Factors(alive, np.maximum(leaving, alive[..., None] + FLOOR))
    return joint.ended(factors, state, exits.visit[stay, 0], target).reshape(-1, count, count)


def _best_combination(paths: Stays, scores: np.ndarray) -> np.ndarray:
    """The option for each stay's entry."""
    order = np.argsort(-paths.lengths)
    starts, lengths = paths.offsets[order], paths.lengths[order]
    longer = np.searchsorted(-lengths, -np.arange(lengths[0]))
    ahead = np.zeros((len(paths), 1, scores.shape[1]))
    onward = np.zeros(scores.shape[:2], int)
    for rank in reversed(range(lengths[0])):
        rows = starts[: longer[rank]] + rank
        totals = scores[rows] + ahead[: len(rows)]
        onward[rows], ahead[: len(rows), 0] = totals.argmax(axis=2), totals.max(axis=2)
    choice = np.zeros(len(scores), int)
    for rank in range(1, lengths[0]):
        rows = starts[: longer[rank]] + rank
        choice[rows] = onward[rows - 1, choice[rows - 1]]
    return choice
