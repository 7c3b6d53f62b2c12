"""Bounded history, planned on the host: which blocks of cohorts merge, when, and where they lie.

Each cell in which a stay can begin adds a block. Neighbours become one block once they are old
enough for their union to be interpolated over. Blocks live in numbered slots, of which slot 0 is
kept for the stay that began at a known time. The plan depends on the cells alone.
"""

import bisect
import heapq
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._arrays import AnyArray

# A cell does one merge. When this many more are due, cells of no width are added to do them.
_BACKLOG = 3
# So few blocks are not worth pairing.
_FEW = 64


class Cells(NamedTuple):
    """By subject and then time, and ending in at least one that belongs to nobody.

    A cell is `share` of the gap before its stop wide, and `closes` it if the stop's rows lie at
    its right edge. One with a `before` lies before a subject's first row and only holds a block.
    """

    stop: Int[AnyArray, " cell"]
    share: Float[AnyArray, " cell"]
    closes: Bool[AnyArray, " cell"]
    before: Float[AnyArray, " cell"]


class Blocks(NamedTuple):
    """Stays that began in the cells from `begin` up to `end`.

    A block is in its `slot` from the cell `placed` up to `dropped`. A union has two `parts`, the
    first of which had its slot; other blocks have -1.
    """

    begin: Int[AnyArray, " block"]
    end: Int[AnyArray, " block"]
    parts: Int[AnyArray, "block two"]
    slot: Int[AnyArray, " block"]
    placed: Int[AnyArray, " block"]
    dropped: Int[AnyArray, " block"]


class Ruler(NamedTuple):
    """From `age` on, a block may be as wide as `width`. Both rise. Later rows are finer."""

    age: Float[np.ndarray, " mark"]
    width: Float[np.ndarray, "fineness mark"]


class _Row(NamedTuple):
    """Blocks in order of time. `hole` is the time to the next, and inf if they cannot merge.

    `end` is the time of a block's young edge.
    """

    block: Int[np.ndarray, " block"]
    width: Float[np.ndarray, " block"]
    hole: Float[np.ndarray, " block"]
    end: Float[np.ndarray, " block"]
    fineness: Int[np.ndarray, " block"]


def _in_pairs(
    row: _Row, count: int, ruler: Ruler, widest: float
) -> Iterator[tuple[_Row, np.ndarray, np.ndarray]]:
    """Pair the narrowest neighbours, and then their unions, up to the `widest`.

    Each round gives what is left, and its unions' parts and the ages at which they are due.
    """
    while len(row.block) > _FEW:
        span = row.width[:-1] + row.hole[:-1] + row.width[1:]
        finer = np.maximum(row.fineness[:-1], row.fineness[1:])
        if not (least := max(span.min(), ruler.width[-1, 0] / 2)) <= widest:
            return
        # The odd factor keeps round widths, such as regular sampling has, off the limits.
        due = span <= 1.17 * 2 ** np.ceil(np.log2(least / 1.17) + 1e-9)
        index = np.arange(len(due))
        older = np.flatnonzero(due & ((index - np.maximum.accumulate(~due * (index + 1))) & 1 == 0))
        parts, kept = (
            np.stack([row.block[older], row.block[older + 1]], 1),
            np.ones(len(row.block), bool),
        )
        kept[older], places = False, older - np.arange(len(older))
        row = _Row(*(column[kept] for column in row))
        row.width[places], row.fineness[places] = span[older], finer[older]
        row.block[places], count = count + np.arange(len(older)), count + len(older)
        ages = np.zeros(len(older))
        for level in np.unique(finer[older]):
            these = finer[older] == level
            ages[these] = np.interp(span[older][these], ruler.width[level], ruler.age, 0, np.inf)
        yield row, parts, ages


def _one_by_one(row: _Row, count: int, ruler: Ruler) -> tuple[np.ndarray, np.ndarray]:
    """Always make the union that is due first. It is slower than pairing, but keeps less."""
    block, width, hole, end, fineness = (column.tolist() for column in row)
    ages, widths, last = (
        [0.0, *ruler.age[1:].tolist(), math.inf],
        ruler.width.tolist(),
        len(block) - 1,
    )
    older, younger = list(range(-1, last)), list(range(1, last + 2))
    waiting: list[tuple[float, float, int, int, int]] = []
    parts, needed = [], []

    def offer(left: int, right: int) -> None:
        if left >= 0 and right <= last and hole[left] < math.inf:
            span = width[left] + hole[left] + width[right]
            age = ages[bisect.bisect_left(widths[max(fineness[left], fineness[right])], span)]
            heapq.heappush(waiting, (end[right] + age, age, right, block[left], block[right]))

    for place in range(last):
        offer(place, place + 1)
    while waiting:
        _, age, right, *pair = heapq.heappop(waiting)
        left = older[right]
        if block[right] == pair[1] and left >= 0 and block[left] == pair[0]:
            width[right] += width[left] + hole[left]
            fineness[right] = max(fineness[left], fineness[right])
            block[left], block[right], older[right] = -1, count + len(parts), older[left]
            if older[right] >= 0:
                younger[older[right]] = right
            parts.append(pair)
            needed.append(age)
            offer(older[right], right)
            offer(right, younger[right])
    return np.array(parts, int).reshape(-1, 2), np.array(needed)


def _unions(
    row: _Row, ruler: Ruler, longest: float
) -> tuple[Int[np.ndarray, "union two"], Float[np.ndarray, " union"]]:
    """The parts of each, and the age at which it is due. Their numbers follow the blocks'.

    Where a block may be much wider than it is old, pairs would keep the old waiting for the young.
    No union is wanted that is not due by the `longest` age.
    """
    narrow = np.flatnonzero((ruler.width[0] < 2 * ruler.age) & (ruler.age <= longest))
    widest = ruler.width[0, narrow[-1]] if len(narrow) else 0.0
    count, found = len(row.block), []
    for left, *made in _in_pairs(row, count, ruler, widest):
        row, count = left, count + len(made[0])
        found.append(made)
    if widest < np.interp(longest, ruler.age, ruler.width[0]) or len(row.block) <= _FEW:
        found.append(_one_by_one(row, count, ruler))
    parts, ages = zip((np.zeros((0, 2), int), np.zeros(0)), *found, strict=True)
    return np.concatenate(parts), np.concatenate(ages)


def _extreme(parts: np.ndarray, leaves: int, side: int) -> Int[np.ndarray, " block"]:
    """Each block's oldest (0) or youngest (1) original block."""
    found = np.append(np.arange(leaves), parts[:, side])
    while (found >= leaves).any():
        found = found[found]
    return found


def _allot(
    fresh: list[bool], arriving: list[int], due: list[int], parts: list[list[int]], blocks: int
) -> tuple[list[int], list[int], list[int]]:
    """Walk through the cells: each block's slot, each union's turn, and where turns were added.

    By each cell, `arriving` original blocks have come and `due` unions may be made. A turn is a
    cell, or one that is added before it. `parts` ends with the union itself.
    """
    slot, turns, added = [0] * blocks, [-1] * len(parts), []
    free: list[int] = []
    unused, arrived, done, was_due, turn = 1, 0, 0, 0, 0
    for cell, (begins, come, wanted) in enumerate(zip(fresh, arriving, due, strict=True)):
        if begins:
            free, unused, done = [], 1, was_due
        while True:
            if done < wanted:
                older, younger, union = parts[done]
                low, high = slot[older], slot[younger]
                slot[union], turns[done], done = min(low, high), turn, done + 1
                heapq.heappush(free, max(low, high))
            while arrived < come:
                if free:
                    slot[arrived] = heapq.heappop(free)
                else:
                    slot[arrived], unused = unused, unused + 1
                arrived += 1
            turn += 1
            if wanted - done < _BACKLOG + (unused >> 4):
                break
            added.append(cell)
        was_due = wanted
    return slot, turns, added


def plan_history(
    cells: Cells,
    width: Float[np.ndarray, " cell"],
    adds: Bool[np.ndarray, " cell"],
    fresh: Bool[np.ndarray, " cell"],
    seams: Bool[np.ndarray, " cell"],
    fineness: Int[np.ndarray, " cell"],
    ruler: Ruler,
) -> tuple[Cells, Blocks]:
    """The blocks of the cells that `adds` marks, and the cells with any more that merging needs.

    No block lasts into a `fresh` cell, or reaches past the end of one of the `seams`. `fineness` is
    each cell's row of the ruler.
    """
    count, early = len(width), cells.before > 0
    index, record = np.arange(count), np.cumsum(fresh)
    ends = np.append(np.flatnonzero(fresh), count)[record]
    following = np.minimum.accumulate(np.where(early, count, index)[::-1])[::-1]
    arrival = np.append(following[1:], count)
    leaf = np.flatnonzero((adds | early) & (arrival < ends))
    time = np.append(0, np.cumsum(width))
    apart = np.diff((record + np.cumsum(seams) - seams)[leaf])
    hole = np.where(apart, np.inf, time[leaf[1:]] - time[leaf[:-1] + 1])
    hole = np.append(hole, np.inf)
    lead = np.append(np.cumsum(cells.before[::-1])[::-1], 0)
    end = time[leaf + 1] - (lead[leaf + 1] - lead[arrival[leaf]])
    row = _Row(
        np.arange(len(leaf)), (width + cells.before)[leaf], hole[: len(leaf)], end, fineness[leaf]
    )
    parts, needed = _unions(row, ruler, float((time[ends[leaf]] - end).max(initial=0)))
    oldest, youngest = (_extreme(parts, len(leaf), side) for side in (0, 1))
    oldest, youngest, begun = leaf[oldest], leaf[youngest], end[youngest[len(leaf) :]]

    # A union is due once its young edge is old enough, and both parts have crossed a cell.
    young = youngest[len(leaf) :]
    due = np.maximum(np.searchsorted(time, begun + needed), arrival[young] + 1)
    while True:  # rounding must not bring a union before its parts
        after = np.maximum(due, np.append(0 * leaf, due)[parts].max(1, initial=0))
        if (after == due).all():
            break
        due = after
    made = np.flatnonzero(due < ends[young])
    made = made[np.argsort(due[made], kind="stable")]
    slot, turns, added = _allot(
        fresh.tolist(),
        np.bincount(arrival[leaf], minlength=count).cumsum().tolist(),
        np.bincount(due[made], minlength=count).cumsum().tolist(),
        np.column_stack([parts[made], len(leaf) + made]).tolist(),
        len(oldest),
    )
    slot, turns = np.array(slot, int), np.array(turns, int)

    repeats = 1 + np.bincount(np.array(added, int), minlength=count)
    own = np.cumsum(repeats) - 1
    first_turn = np.append(own - repeats + 1, own[-1] + 1)
    real = np.zeros(own[-1] + 1, bool)
    real[own] = True
    stop, share, closes, before = (np.repeat(column, repeats) for column in cells)
    cells = Cells(stop, share * real, closes & real, before)

    made, turns = made[turns >= 0], turns[turns >= 0]
    kept = np.append(np.arange(len(leaf)), len(leaf) + made)
    dropped, renamed = first_turn[ends[youngest]], np.zeros(len(oldest), int)
    dropped[parts[made]], renamed[kept] = turns[:, None], np.arange(len(kept))
    ordered = np.take_along_axis(parts[made], np.argsort(slot[parts[made]], 1), 1)
    blocks = Blocks(
        own[oldest[kept]],
        own[youngest[kept]] + 1,
        np.vstack([np.full((len(leaf), 2), -1), renamed[ordered]]),
        slot[kept],
        np.append(first_turn[arrival[leaf]], turns),
        dropped[kept],
    )
    # One more, which is never live, gives an index into the blocks something to point at.
    spare = Blocks(0, 0, [-1, -1], 0, 0, 0)
    return cells, Blocks(
        *(np.concatenate([a, [b]]).astype(np.int32) for a, b in zip(blocks, spare, strict=True))
    )
