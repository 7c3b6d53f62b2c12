"""Jump times moved off the grid, each within its own gap between rows.

A round offers every jump a few nearby times and finds the best combination by dynamic
programming, so jumps move together along ridges, and stop exactly at rows and at each other.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from ..density.joint import JointDensity
from ..stays import Points, Stays
from .grid import POINTS_A_SPREAD
from .lattice import MARGIN

# The present time comes first, so that it wins a tie.
_OFFSETS = np.array([0, -0.4, 0.4, -1, 1])
_SHRINK, _SHRINK_WHILE_TRAVELLING = 0.4, 0.9
# The search ends at this share of its first radius, or of the narrowest law or gap.
_PRECISION = 2e-4
_MOST_STAYS = 1 << 17


def polish(
    joint: JointDensity,
    paths: Stays,
    step: Float[np.ndarray, " path"],
    contest: Int[np.ndarray, " path"] | None = None,
) -> Stays:
    """The same states at better times, found from within about `step` of the present ones.

    A path is left as it is once it cannot catch up with the best of its `contest`.
    """
    if joint.timeline.markov:
        return paths
    time, spread = paths.entry.time.copy(), joint.timeline.hazards.spread
    paths = dataclasses.replace(paths, entry=Points(time, paths.entry.place))
    jumps = np.flatnonzero(~paths.opens)
    narrowest = np.minimum(step, spread)
    gaps = np.diff(joint.timeline.time)[paths.entry.visit[jumps]]
    np.minimum.at(narrowest, paths.path[jumps], np.where(gaps > 0, gaps, np.inf))
    finest = _PRECISION * narrowest / step
    scale = np.where(paths.lengths > 1, 1.0, 0.0)
    contest = np.arange(len(paths)) if contest is None else contest
    leader = np.full(contest.max(initial=0) + 1, -np.inf)
    # What a path may yet gain for each unit of scale, which is more where the grid is too coarse.
    promise = MARGIN * np.maximum(POINTS_A_SPREAD * step / spread, 1) ** 2
    while len(active := np.flatnonzero(scale > finest)):
        active = active[: np.searchsorted(np.cumsum(paths.lengths[active]), _MOST_STAYS) + 1]
        some = paths.take(active)
        options = _options(joint, some, (step * scale)[active])
        choice, score = _best_combination(some, joint.scores(some, options, floored=True))
        moved = options.time[choice, np.arange(len(choice))]
        far = (np.abs(_OFFSETS[choice]) == 1) & (moved != some.entry.time)
        time[paths.rows(active)] = moved
        travelling = np.bincount(some.path, far) > 0
        scale[active] *= np.where(travelling, _SHRINK_WHILE_TRAVELLING, _SHRINK)
        np.maximum.at(leader, contest[active], score)
        # Stays that begin with no length and no density are pulled apart one after another.
        tangled = np.bincount(some.path, ~some.opens & (moved == np.roll(moved, 1))) > 0
        beaten = score + (promise * scale)[active] < leader[contest[active]]
        scale[active[beaten & ~(tangled & travelling)]] = 0
    return paths


def _options(joint: JointDensity, paths: Stays, radius: np.ndarray) -> Points:
    """[option, stay]. The start of a path and a known jump have only one."""
    time, place = paths.entry
    low, high = (joint.timeline.time[paths.entry.visit + side] for side in (0, 1))
    times = np.clip(time + radius[paths.path] * _OFFSETS[:, None], low, high)
    fixed = paths.opens | (place % 2 == 1)
    return Points(times, np.where(fixed & (_OFFSETS != 0)[:, None], -1, place))


def _best_combination(
    paths: Stays, scores: Float[np.ndarray, "entry exit stay"]
) -> tuple[Int[np.ndarray, " stay"], Float[np.ndarray, " path"]]:
    """The option for each stay's entry, and each path's score with those."""
    order = np.argsort(-paths.lengths)
    starts, lengths = paths.offsets[order], paths.lengths[order]
    longer = np.searchsorted(-lengths, -np.arange(lengths[0]))
    ahead, onward = np.zeros((len(scores), len(paths))), []
    for rank in reversed(range(lengths[0])):
        count = longer[rank]
        onward.append(scores.take(starts[:count] + rank, axis=2) + ahead[:, :count])
        ahead[:, :count] = onward[-1].max(axis=1)
    choice = np.zeros(scores.shape[2], int)
    for rank in range(1, lengths[0]):
        rows = starts[: longer[rank]] + rank
        choice[rows] = onward[-rank][choice[rows - 1], :, np.arange(len(rows))].argmax(axis=1)
    return choice, ahead[0, np.argsort(order)]
