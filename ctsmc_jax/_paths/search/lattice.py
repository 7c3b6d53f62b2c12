"""The max-current recursion on a grid of points, for a batch of stretches of record at once.

`reached[n]` is the paper's φ_max(x, t; n): the best log density with which a path enters a state
at a point by its n-th jump. `ahead[n]` is the best that n more jumps can then add.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..density.joint import Factors, JointDensity
from ..stays import Points, Stays, ragged

# Grid paths this far below the best, in log density, may still overtake it off the grid.
_MARGIN = 2.0


class Stretches(NamedTuple):
    """Parts of records. `points` is [stretch, point]: the start, any jumps, and the end."""

    points: Points
    # The states that are entered at the start and at the end; -1 at an end of the record.
    first_state: Int[np.ndarray, " stretch"]
    next_state: Int[np.ndarray, " stretch"]


class Seeds(NamedTuple):
    """Requests for the best path of `count` jumps whose jump `rank` enters `state` at `point`."""

    stretch: np.ndarray
    count: np.ndarray
    rank: np.ndarray
    state: np.ndarray
    point: np.ndarray


class Lattice:
    """Every stay from one point to another, and the best paths of up to `most` jumps."""

    def __init__(self, joint: JointDensity, stretches: Stretches, most: int) -> None:
        self._timeline, self._points = joint.timeline, stretches.points
        states = np.arange(joint.timeline.hazards.states)
        self._stay, self._closing = _score_stays(joint, stretches)
        with np.errstate(divide="ignore"):
            route = joint.timeline.route(states[:, None], stretches.points.visit[:, None])
            self._route = np.log(route).transpose(0, 1, 3, 4, 2)  # [stretch, x, channel, y, point]
        entered = np.full(self._closing.shape, -np.inf)
        first = stretches.first_state[:, None]
        entered[:, :, 0] = np.where((first < 0) | (first == states), 0, -np.inf)
        reached = [entered]
        for _ in range(most):
            left = (reached[-1][:, :, None, :, None] + self._stay).max(axis=3)
            reached.append((left[:, :, :, None] + self._route).max(axis=(1, 2)))
        self._reached = np.stack(reached)
        self._ahead = self._closing[None]

    def scores(self) -> Float[np.ndarray, "stretch count"]:
        """The best log density on the grid for each number of jumps."""
        return (self._reached + self._closing).max(axis=(2, 3)).T

    def best(self, stretch: np.ndarray, count: np.ndarray) -> Stays:
        """The best path for each pair of a stretch and a count, which must be possible."""
        totals = self._reached[count, stretch] + self._closing[stretch]
        flat = totals.reshape(len(count), totals.shape[1] * totals.shape[2]).argmax(axis=1)
        return self._trace(Seeds(stretch, count, count, *np.divmod(flat, totals.shape[2])))

    def near_best(
        self, stretch: np.ndarray, count: np.ndarray, most: int
    ) -> tuple[Stays, np.ndarray]:
        """For each pair, up to `most` paths that differ in their states or in their jumps' gaps.

        Each is the best of all that make one of its jumps. Also gives the pair of each path.
        """
        self._look_ahead(count.max())
        pair, rank = ragged(count + 1)
        through = (
            self._reached[rank, stretch[pair]] + self._ahead[count[pair] - rank, stretch[pair]]
        )
        same_gap = (np.diff(self._points.place) == 0)[stretch[pair], None]
        peak = through > (self.scores()[stretch, count] - _MARGIN)[pair, None, None]
        peak[..., 1:] &= ~(same_gap & (through[..., :-1] > through[..., 1:]))
        peak[..., :-1] &= ~(same_gap & (through[..., 1:] > through[..., :-1]))
        row, state, point = np.nonzero(peak)
        score = through[row, state, point]
        order = np.lexsort((-score, pair[row]))
        # One path passes through many peaks, with the same score at each.
        fresh = np.abs(np.diff(score[order], prepend=np.inf)) > 1e-9
        order = order[fresh | (np.diff(pair[row[order]], prepend=-1) != 0)]
        order = order[ragged(np.bincount(pair[row[order]]))[1] < most]
        row, pair = row[order], pair[row[order]]
        return self._trace(
            Seeds(stretch[pair], count[pair], rank[row], state[order], point[order])
        ), pair

    def _look_ahead(self, most: int) -> None:
        ahead = [self._closing]
        for _ in range(most):
            left = (self._route + ahead[-1][:, None, None]).max(axis=3)
            ahead.append((self._stay + left[:, :, :, None]).max(axis=(2, 4)))
        self._ahead = np.stack(ahead)

    def _trace(self, seeds: Seeds) -> Stays:
        offsets = np.append(0, np.cumsum(seeds.count + 1))
        state, point = np.zeros((2, offsets[-1]), int)
        state[offsets[:-1] + seeds.rank], point[offsets[:-1] + seeds.rank] = (
            seeds.state,
            seeds.point,
        )
        size = self._closing.shape[2]
        for rank in range(seeds.rank.max(initial=0), 0, -1):
            path = np.flatnonzero(seeds.rank >= rank)
            stretch, row = seeds.stretch[path], offsets[path] + rank
            route = self._route[stretch, :, :, state[row], point[row]]
            stay = (self._stay[stretch, :, :, :, point[row]] + route[..., None]).max(axis=2)
            totals = (self._reached[rank - 1, stretch] + stay).reshape(len(path), -1)
            state[row - 1], point[row - 1] = np.divmod(totals.argmax(axis=1), size)
        for left in range((seeds.count - seeds.rank).max(initial=0), 0, -1):
            path = np.flatnonzero(seeds.count - seeds.rank >= left)
            stretch, row = seeds.stretch[path], offsets[path + 1] - 1 - left
            stay = self._stay[stretch, state[row], :, point[row]]
            stay = (stay[:, :, None] + self._route[stretch, state[row]]).max(axis=1)
            totals = (stay + self._ahead[left - 1, stretch]).reshape(len(path), -1)
            state[row + 1], point[row + 1] = np.divmod(totals.argmax(axis=1), size)
        entry = self._points.take((np.repeat(seeds.stretch, seeds.count + 1), point))
        subject = self._timeline.subject[self._points.visit[seeds.stretch, 0]]
        return Stays(subject, offsets, state, entry)


def _score_stays(joint: JointDensity, stretches: Stretches) -> tuple[np.ndarray, np.ndarray]:
    """[stretch, state, channel, entry, exit], and [stretch, state, entry] for the last stay."""
    points = stretches.points
    count, size = points.time.shape
    shape = count, joint.timeline.hazards.states, size
    stretch, state, point = np.indices(shape).reshape(3, -1)
    opens = (point == 0) & (stretches.first_state[stretch] < 0)
    spacing = None if joint.timeline.hazards.markov else _spacing(points.time)[stretch, point]
    factors = joint.factors(
        state, points.take((stretch, point)), opens, points.take(stretch), spacing
    )
    last = Factors(factors.alive[:, -1:], factors.leaving[:, -1:])
    closing = joint.ended(last, state, points.visit[stretch, -1], stretches.next_state[stretch])
    stay = np.ascontiguousarray(np.moveaxis(factors.leaving.reshape(*shape, size, -1), -1, 2))
    stay[..., [0, -1]] = -np.inf
    return stay, closing.reshape(shape)


def _spacing(time: Float[np.ndarray, "stretch point"]) -> Float[np.ndarray, "stretch point"]:
    """The larger of the distances to the nearest earlier time and the nearest later one."""
    steps = np.diff(time)
    earlier = np.maximum.accumulate(np.where(steps > 0, time[:, :-1], time[:, :1]), axis=1)
    later = np.minimum.accumulate(np.where(steps > 0, time[:, 1:], time[:, -1:])[:, ::-1], axis=1)
    before = time - np.hstack([time[:, :1], earlier])
    return np.maximum(before, np.hstack([later[:, ::-1], time[:, -1:]]) - time)
