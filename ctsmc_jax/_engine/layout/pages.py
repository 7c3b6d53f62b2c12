"""Cells laid out on the host as pages of steps, all of one shape.

A step carries one group of slots across one cell, so a longer history takes more steps and no
other program. Short subjects are packed whole into a page's lanes. A long one runs over several
pages, and only then does a sweep carry anything from a page to the next.
"""

import heapq
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..._arrays import AnyArray
from .history import Blocks, Cells


class Shape(NamedTuple):
    """A page has `steps` in each of its `lanes`. The history is `groups` of `slots` at most."""

    steps: int
    lanes: int
    slots: int
    groups: int


class Steps(NamedTuple):
    """What each step does. `to_go` more steps follow in its cell; it is -1 for padding.

    `block` is in each of the group's slots, or -1. The block born in the last cell goes to the slot
    `take`. The block `union` is made in the slot `target`, with the one in `other`, which is
    counted over all groups. Each is -1 where nothing happens, and None without a history.
    """

    cell: Int[AnyArray, "*page step"]
    to_go: Int[AnyArray, "*page step"]
    group: Int[AnyArray, "*page step"] | None = None
    block: Int[AnyArray, "*page step slot"] | None = None
    take: Int[AnyArray, "*page step"] | None = None
    union: Int[AnyArray, "*page step"] | None = None
    target: Int[AnyArray, "*page step"] | None = None
    other: Int[AnyArray, "*page step"] | None = None


class Pages(NamedTuple):
    """A page's steps run through its lanes first. It `continues` if a subject goes on beyond it."""

    steps: Steps
    continues: Bool[AnyArray, " page"]


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """`arange(start, start + length)` for each, end to end."""
    ends = np.cumsum(lengths)
    return np.repeat(starts - ends + lengths, lengths) + np.arange(ends[-1] if len(ends) else 0)


def steps_in_cells(cells: Cells, blocks: Blocks | None, slots: int) -> Int[np.ndarray, " cell"]:
    """As many as reach the highest slot in use. The last cell, which is nobody's, has none."""
    count = len(cells.stop)
    needed = np.ones(count, int)
    if blocks is not None:
        high = np.flatnonzero(blocks.slot >= slots)
        lives = (blocks.dropped - blocks.placed)[high]
        groups = np.repeat(blocks.slot[high] // slots + 1, lives).astype(int)
        np.maximum.at(needed, ranges(blocks.placed[high], lives), groups)
    needed[-1] = 0
    return np.where(cells.before > 0, 0, needed)


def _pack(
    needed: np.ndarray, subjects: Int[np.ndarray, "subject two"], steps: int
) -> tuple[np.ndarray, list[int]]:
    """Each cell's first step, counted through rows of `steps`; and how many rows hang together.

    The longest subject that is left opens a row, and the shortest fill it up.
    """
    before = np.append(0, np.cumsum(needed))
    sizes = before[subjects[:, 1]] - before[subjects[:, 0]]
    order = np.argsort(-sizes, kind="stable")
    waiting, sizes = subjects[order].tolist(), sizes[order].tolist()
    pieces, runs, row, front, back = [], [], 0, 0, len(sizes)
    while front < back:
        (begin, end), used, opened = waiting[front], sizes[front], row
        while used > steps:  # a cell's steps stay in one page
            cut = int(np.searchsorted(before, before[begin] + steps, side="right")) - 1
            pieces.append((begin, cut, row * steps))
            begin, used, row = cut, int(before[end] - before[cut]), row + 1
        pieces.append((begin, end, row * steps))
        front += 1
        while front < back and used + sizes[back - 1] <= steps:
            if used + sizes[front] <= steps:
                chosen, front = front, front + 1
            else:
                chosen = back = back - 1
            pieces.append((*waiting[chosen], row * steps + used))
            used += sizes[chosen]
        row += 1
        runs.append(row - opened)
    begins, ends, places = np.array(pieces, int).reshape(-1, 3).T
    chosen, start = ranges(begins, ends - begins), np.full(len(needed), -1)
    start[chosen] = before[chosen] + np.repeat(places - before[begins], ends - begins)
    return start, runs


def _deal(runs: list[int], lanes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's page and lane: the runs go in turn into the lane that is shortest."""
    heap = [(0, lane) for lane in range(lanes)]
    places = [heapq.heapreplace(heap, (heap[0][0] + rows, heap[0][1])) for rows in runs]
    (page, lane), lengths = np.array(places, int).reshape(-1, 2).T, np.array(runs, int)
    return ranges(page, lengths), np.repeat(lane, lengths)


def paginate(
    cells: Cells,
    blocks: Blocks | None,
    subjects: Int[np.ndarray, "subject two"],
    shape: Shape,
    least: int = 1,
) -> Pages:
    """At `least` so many pages, for the subjects whose ranges of cells are given."""
    needed = steps_in_cells(cells, blocks, shape.slots)
    start, runs = _pack(needed, subjects, shape.steps)
    needed[start < 0] = 0
    page, lane = _deal(runs, shape.lanes)
    pages = max(int(page.max(initial=0)) + 1, least)
    continues = np.zeros(pages, bool)
    continues[np.delete(page, np.cumsum(runs, dtype=int) - 1)] = True
    row, within = np.divmod(start, shape.steps)
    first = ((page[row] * shape.steps + within) * shape.lanes + lane[row]).astype(np.int32)

    def table(cell: np.ndarray, group: np.ndarray, values: np.ndarray, fill: int) -> np.ndarray:
        filled = np.full(pages * shape.steps * shape.lanes, fill, np.int32)
        filled[first[cell] + group * shape.lanes] = values
        return filled.reshape(pages, -1)

    cell, group = np.repeat(np.arange(len(needed)), needed), ranges(0 * needed, needed)
    steps = Steps(
        table(cell, group, cell, len(needed) - 1), table(cell, group, needed[cell] - 1 - group, -1)
    )
    if blocks is None:
        return Pages(steps, continues)

    def of_blocks(chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
        return table(blocks.placed[chosen], blocks.slot[chosen] // shape.slots, values, -1)

    used = np.flatnonzero((needed[blocks.placed] > 0) & (blocks.dropped > blocks.placed))
    lives, slot = (blocks.dropped - blocks.placed)[used], blocks.slot[used]
    place = slot // shape.slots * shape.lanes * shape.slots + slot % shape.slots
    held = np.full(steps.cell.size * shape.slots, -1, np.int32)
    entry = first.astype(np.int64)[ranges(blocks.placed[used], lives)] * shape.slots
    held[entry + np.repeat(place, lives)] = np.repeat(used, lives)
    unions = used[blocks.parts[used, 0] >= 0]
    born = used[(blocks.parts[used, 0] < 0) & (cells.before[blocks.begin[used]] == 0)]
    steps = steps._replace(
        group=table(cell, group, group, shape.groups),
        block=held.reshape(pages, -1, shape.slots),
        take=of_blocks(born, blocks.slot[born] % shape.slots),
        union=of_blocks(unions, unions),
        target=of_blocks(unions, blocks.slot[unions] % shape.slots),
        other=of_blocks(unions, blocks.slot[blocks.parts[unions, 1]]),
    )
    return Pages(steps, continues)
