"""Cells laid out as a [step, lane] array, on the host.

Subjects lie end to end in a few lanes of nearly equal length, so that one long subject pads no
other. A visit owns the cells of the gap before it, and ends in one of no width where it needs one.
"""

import heapq
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import AnyArray

_CPU_LANES, _ACCELERATOR_LANES = 16, 2048
# A cell with no history is so little work that a step needs more lanes to pay for itself.
_CPU_LANES_WITHOUT_HISTORY = 64
_SHORTEST_LANE = 32  # visits


class Layout(NamedTuple):
    """Each cell's visit (beyond the last, for padding), its share of that visit's gap, and the
    blocks of history that it merges; and for each visit, the flat position of its last cell."""

    visit: Int[AnyArray, "step lane"]
    share: Float[AnyArray, "step lane"]
    closes: Bool[AnyArray, "step lane"]
    pair: Int[AnyArray, "step lane"] | None
    closing: Int[AnyArray, " visit"]


def count_lanes(first: np.ndarray, history: bool) -> int:
    """As many lanes as the subjects can fill, in a few sizes, shared evenly among the devices."""
    lengths = np.diff(np.flatnonzero(first), append=len(first))
    devices = jax.local_device_count()
    devices = devices if len(lengths) >= devices else 1
    room = len(first) / max(lengths.max() / 1.2, _SHORTEST_LANE)
    most = _CPU_LANES if history else _CPU_LANES_WITHOUT_HISTORY
    most = most if jax.default_backend() == "cpu" else _ACCELERATOR_LANES
    wanted = min(room / devices, len(lengths) // devices, most)
    return devices * 2 ** int(np.log2(max(wanted, 1)))


def _pack(lengths: np.ndarray, lanes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's lane and first step: the longest first, each into the shortest lane."""
    lane, start = np.zeros_like(lengths), np.cumsum(lengths) - lengths
    if lanes > 1:
        order = np.argsort(-lengths, kind="stable")
        heap = [(0, each) for each in range(lanes)]
        places = [
            heapq.heapreplace(heap, (heap[0][0] + n, heap[0][1])) for n in lengths[order].tolist()
        ]
        start[order], lane[order] = np.transpose(places)
    return lane, start


def lay_out(
    counts: np.ndarray, marked: np.ndarray, first: np.ndarray | None, history: bool = True
) -> tuple[Layout, np.ndarray]:
    """Even cells: `counts` in each gap, then one of no width where `marked` or there is no other.

    Also gives each cell's index in its gap. With no `first` flags all visits share one lane.
    """
    sizes = counts + (marked | (counts == 0))
    ends = np.cumsum(sizes)
    visit = np.repeat(np.arange(len(sizes)), sizes)
    position = np.arange(len(visit))
    index = position - (ends - sizes)[visit]
    lanes = 1 if first is None else count_lanes(first, history)
    if first is not None and lanes > 1:
        begins = (ends - sizes)[first]
        lane, start = _pack(np.diff(begins, append=len(visit)), lanes)
        subject = (np.cumsum(first) - 1)[visit]
        position = (position + (start - begins)[subject]) * lanes + lane[subject]

    def place(values: np.ndarray, fill: float, dtype: type) -> np.ndarray:
        placed = np.full((position.max() // lanes + 1) * lanes, fill, dtype)
        placed[position] = values
        return placed.reshape(-1, lanes)

    layout = Layout(
        place(visit, np.iinfo(np.int32).max, np.int32),
        place((index < counts[visit]) / np.maximum(counts, 1)[visit], 0, np.float64),
        place(index == sizes[visit] - 1, False, np.bool_),
        None,
        position[ends - 1].astype(np.int32),
    )
    return layout, place(index, 0, np.int32)


def round_up(size: int, least: int) -> int:
    """One of a few sizes, so that data of many lengths share a compiled program."""
    while least < size:
        least = least * 4 if least < 1 << 14 else least * 2 if least < 1 << 18 else least * 5 // 4
    return least
