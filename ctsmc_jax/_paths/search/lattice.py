"""The max-current recursion on a grid of points, for a batch of stretches of record at once.

`reached[n]` is the paper's φ_max(x, t; n): the best log density with which a path enters a state
at a point by its n-th jump. `ahead[n]` is the best that n more jumps can then add. One kernel
scores every stay and runs both recursions, and the host then traces the paths that it wants.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..._arrays import AnyArray
from ..._engine.workers import each
from ..batches import filled, iterates, log, module_for, run
from ..density.joint import Factors, JointDensity, Spans
from ..stays import Points, Stays, join, ragged

# Grid paths this far below the best, in log density, may still overtake it off the grid.
MARGIN = 2.0
# The hazards that one batch looks up, and the fewest that repay a program for one size of grid.
_BATCH, _WORTH_COMPILING = 1 << 19, 1 << 21


class Stretches(NamedTuple):
    """Parts of records, each from `start` to `end`, with at `most` so many jumps at `inner`."""

    start: Points
    inner: Sequence[Points]
    end: Points
    # The states that are entered at the start and at the end; -1 at an end of the record.
    first_state: Int[np.ndarray, " stretch"]
    next_state: Int[np.ndarray, " stretch"]
    most: Int[np.ndarray, " stretch"]

    def points(self, chosen: np.ndarray, size: int) -> Points:
        """[stretch, point]: the start, the inner points, any padding, and the end."""
        time = np.repeat(self.end.time[chosen, None], size, axis=1)
        place = np.full(time.shape, -1)
        time[:, 0], place[:, 0], place[:, -1] = *self.start.take(chosen), self.end.place[chosen]
        inner = [self.inner[index] for index in chosen]
        row, rank = ragged(np.array([len(points.time) for points in inner]))
        time[row, rank + 1], place[row, rank + 1] = join(inner)
        return Points(time, place)


class Seeds(NamedTuple):
    """Requests for the best path of `count` jumps whose jump `rank` enters `state` at `point`."""

    stretch: np.ndarray
    count: np.ndarray
    rank: np.ndarray
    state: np.ndarray
    point: np.ndarray


class _Plan(NamedTuple):
    """What shapes the kernel: the room for jumps and changes, and the parts that it needs."""

    jumps: int
    changes: int
    mixed: bool
    looks_ahead: bool


def over_lattices(
    joint: JointDensity,
    stretches: Stretches,
    read: Callable[[np.ndarray, "Lattice"], Any],
    looks_ahead: bool = False,
) -> list[Any]:
    """`read(indices, lattice)` for each batch of stretches of like size."""
    timeline, states = joint.timeline, joint.timeline.hazards.states
    sizes = np.array([len(points.time) + 2 for points in stretches.inner], int)
    unit = 2 ** np.maximum(np.ceil(np.log2(sizes)) - 3, 3).astype(int) * np.where(sizes < 64, 2, 1)
    padded = -(-sizes // unit) * unit
    changes = timeline.room_for_changes(stretches.start.visit, stretches.end.visit)
    mixed = (stretches.first_state < 0) & joint.start.mixed[timeline.subject[stretches.end.visit]]
    found = []
    for size in np.unique(padded).tolist():
        group = np.flatnonzero(padded == size)
        group = group[np.argsort(-stretches.most[group], kind="stable")]
        room = 1 << max(int(stretches.most.max()) - 1, 7).bit_length()
        plan = _Plan(room, int(changes[group].max()), bool(mixed[group].any()), looks_ahead)
        cost = max(size + plan.changes, states) * (size + joint.start.nodes * plan.mixed)
        cost *= states * timeline.cost
        large, count = joint.large and cost * len(group) >= _WORTH_COMPILING, max(_BATCH // cost, 1)

        def batch(chosen: np.ndarray, shape: Any = (large, count, size, plan)) -> Any:
            large, count, size, plan = shape
            rows = filled(chosen, count) if large else chosen
            points = stretches.points(rows, size if large else sizes[rows].max())
            ends = stretches.first_state[rows], stretches.next_state[rows]
            most = np.array(stretches.most[rows].max())
            tables = run(_recursions, large, joint, points, *ends, most, plan)
            return read(chosen, Lattice(timeline.subject, points, *tables))

        found += each(batch, np.split(group, range(count, len(group), count)))
    return found


def _recursions(
    joint: JointDensity,
    points: Points,
    first_state: Int[AnyArray, " stretch"],
    next_state: Int[AnyArray, " stretch"],
    most: Int[AnyArray, ""],
    plan: _Plan,
) -> tuple[AnyArray, ...]:
    """The tables of a `Lattice`."""
    xp, size = module_for(points.time), points.time.shape[1]
    states, index = xp.arange(joint.timeline.hazards.states), xp.arange(size)
    stay, closing = _score_stays(joint, points, first_state, next_state, plan)
    route = joint.timeline.route(states[None, :, None], points.visit[:, None], points.time[:, None])
    route = xp.where((index > 0) & (index < size - 1), log(route), -np.inf)
    route = xp.broadcast_to(route, (*route.shape[:2], *closing.shape))

    def forward(reached: AnyArray) -> AnyArray:
        return (
            ((reached[..., None] + stay).max(axis=3)[:, None] + route)
            .max(axis=(0, 3))
            .swapaxes(0, 1)
        )

    def backward(ahead: AnyArray) -> AnyArray:
        left = (route + ahead.swapaxes(0, 1)[:, :, None]).max(axis=1)
        return (stay + left[:, :, :, None]).max(axis=4).max(axis=0)

    begins = (first_state[:, None] < 0) | (first_state[:, None] == states)
    entered = xp.where(begins[..., None] & (index == 0), 0.0, -np.inf)
    ahead = iterates(backward, closing, most, plan.jumps) if plan.looks_ahead else closing[None]
    return stay, route, iterates(forward, entered, most, plan.jumps), ahead


def _score_stays(
    joint: JointDensity, points: Points, first_state: AnyArray, next_state: AnyArray, plan: _Plan
) -> tuple[Float[AnyArray, "channel stretch state entry exit"], AnyArray]:
    """Stays that end in a jump, and [stretch, state, entry] for the last stay."""
    xp, size = module_for(points.time), points.time.shape[1]
    state, index = xp.arange(joint.timeline.hazards.states)[None, :, None, None], xp.arange(size)
    entry, exits = points.take(np.s_[:, None, :, None]), points.take(np.s_[:, None, None])
    opens, target = (first_state < 0)[:, None, None, None], next_state[:, None, None, None]
    spacing = None
    if not joint.timeline.markov:
        movable = (
            (index < size - 1) | (target >= 0) | joint.exits_at_end | (joint.brief is not None)
        )
        spacing = _spacing(points.time)[:, None, :, None] * movable
    spans = Spans(state, opens & (index == 0)[:, None], entry, exits)
    factors = joint.factors(spans, plan.changes, spacing=spacing)
    if plan.mixed:
        start = entry.take(np.s_[:, :, :1])
        aged = joint.factors(Spans(state, opens, start, exits), plan.changes, mixed=True)
        mixed = spans.opens & joint.start.mixed[joint.timeline.subject[start.visit]]
        factors = Factors(*(xp.where(mixed, *pair) for pair in zip(aged, factors, strict=True)))
    last, end = jax.tree.map(lambda table: table[..., -1:], (factors, exits))
    return factors.leaving, joint.ended(last, state, end, target)[..., 0]


def _spacing(time: Float[AnyArray, "stretch point"]) -> Float[AnyArray, "stretch point"]:
    """The larger of the distances to the nearest earlier time and the nearest later one."""
    xp = module_for(time)
    steps = xp.diff(time)
    earlier = xp.maximum.accumulate(xp.where(steps > 0, time[:, :-1], time[:, :1]), axis=1)
    later = xp.minimum.accumulate(xp.where(steps > 0, time[:, 1:], time[:, -1:])[:, ::-1], axis=1)
    before = time - xp.hstack([time[:, :1], earlier])
    return xp.maximum(before, xp.hstack([later[:, ::-1], time[:, -1:]]) - time)


class Lattice(NamedTuple):
    """Every stay from one point to another, and the best paths of each number of jumps."""

    subject: Int[np.ndarray, " visit"]
    points: Points
    stay: Float[np.ndarray, "channel stretch state entry exit"]
    route: Float[np.ndarray, "channel target stretch state point"]
    reached: Float[np.ndarray, "count stretch state point"]
    ahead: Float[np.ndarray, "count stretch state point"]

    def scores(self) -> Float[np.ndarray, "stretch count"]:
        """The best log density on the grid for each number of jumps."""
        return (self.reached + self.ahead[0]).max(axis=(2, 3)).T

    def best(self, stretch: np.ndarray, count: np.ndarray) -> Stays:
        """The best path for each pair of a stretch and a count, which must be possible."""
        totals = self.reached[count, stretch] + self.ahead[0, stretch]
        flat = totals.reshape(len(count), totals.shape[1] * totals.shape[2]).argmax(axis=1)
        return self._trace(Seeds(stretch, count, count, *np.divmod(flat, totals.shape[2])))

    def near_best(
        self, stretch: np.ndarray, count: np.ndarray, most: int
    ) -> tuple[Stays, np.ndarray]:
        """For each pair, up to `most` paths that differ in their states or in their jumps' gaps.

        Each is the best of all that make one of its jumps, and the best of all comes first. Also
        gives the pair of each path.
        """
        pair, rank = ragged(count + 1)
        through = self.reached[rank, stretch[pair]] + self.ahead[count[pair] - rank, stretch[pair]]
        same_gap = (np.diff(self.points.place) == 0)[stretch[pair], None]
        peak = through > (through[rank == 0].max(axis=(1, 2)) - MARGIN)[pair, None, None]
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
        seeds = Seeds(stretch[pair], count[pair], rank[row], state[order], point[order])
        return self._trace(seeds), pair

    def _trace(self, seeds: Seeds) -> Stays:
        offsets = np.append(0, np.cumsum(seeds.count + 1))
        state, point = np.zeros((2, offsets[-1]), int)
        state[offsets[:-1] + seeds.rank] = seeds.state
        point[offsets[:-1] + seeds.rank] = seeds.point
        size = self.points.time.shape[1]
        for rank in range(seeds.rank.max(initial=0), 0, -1):
            path = np.flatnonzero(seeds.rank >= rank)
            stretch, row = seeds.stretch[path], offsets[path] + rank
            route = self.route[:, state[row], stretch, :, point[row]]
            stay = (self.stay[:, stretch, :, :, point[row]] + route[..., None]).max(axis=1)
            totals = (self.reached[rank - 1, stretch] + stay).reshape(len(path), -1)
            state[row - 1], point[row - 1] = np.divmod(totals.argmax(axis=1), size)
        for left in range((seeds.count - seeds.rank).max(initial=0), 0, -1):
            path = np.flatnonzero(seeds.count - seeds.rank >= left)
            stretch, row = seeds.stretch[path], offsets[path + 1] - 1 - left
            stay = self.stay[:, None, stretch, state[row], point[row]]
            stay = (stay + self.route[:, :, stretch, state[row]]).max(axis=0).swapaxes(0, 1)
            totals = (stay + self.ahead[left - 1, stretch]).reshape(len(path), -1)
            state[row + 1], point[row + 1] = np.divmod(totals.argmax(axis=1), size)
        entry = self.points.take((np.repeat(seeds.stretch, seeds.count + 1), point))
        return Stays(self.subject[self.points.visit[seeds.stretch, 0]], offsets, state, entry)
