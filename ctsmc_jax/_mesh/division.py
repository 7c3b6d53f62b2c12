"""From counts of cells to the engine's cells, blocks and pages, on the host."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import AnyArray
from .._engine.layout.history import Blocks, Cells, Ruler, plan_history
from .._engine.layout.pages import Pages, Shape, paginate, ranges, steps_in_cells
from .._engine.scheme import Scheme

# Pages that the host feeds to a program have this shape whatever the data, so all share it.
_STEPS, _STEPS_WITHOUT_HISTORY, MAX_BLOCKS = 256, 1024, 480
# Slots in a group. Most of a fit's sweeps are on a coarse mesh, whose history is short.
SLOTS, SLOTS_IN_A_FIT = 24, 12
# A page holds about this many numbers in each of its larger arrays, on a CPU.
_ROOM = 1 << 20
_ACCELERATOR_LANES = 2048
# Inside a caller's program: the lanes on a CPU, with history and without.
_LANES, _LANES_WITHOUT_HISTORY = 8, 64
# A step costs as much as this many more slots in it would.
_STEP_COST = 10


class Division(eqx.Module):
    """The cells of a record, and their history unless every law is exponential."""

    cells: Cells
    blocks: Blocks | None
    scheme: Scheme | None = eqx.field(static=True)

    @property
    def slots(self) -> int:
        """On the host: how many the history takes."""
        return 1 if self.blocks is None else int(np.max(self.blocks.slot)) + 1

    @property
    def merges(self) -> bool:
        """On the host: whether any blocks are merged."""
        return self.blocks is not None and bool((self.blocks.parts >= 0).any())

    def subjects(self, first: np.ndarray | None) -> Int[np.ndarray, "subject two"]:
        """On the host: each subject's range of cells; one range if the subjects are not known."""
        stop = np.asarray(self.cells.stop)
        end = int(np.flatnonzero(self.cells.closes)[-1]) + 1
        begins = (
            np.zeros(1, int) if first is None else np.searchsorted(stop[:end], first.nonzero()[0])
        )
        return np.stack([begins, np.append(begins[1:], end)], 1)


class Paged(eqx.Module):
    """A division's pages. It is `chained` if a subject runs over several."""

    pages: Pages
    shape: Shape = eqx.field(static=True)
    chained: bool = eqx.field(static=True)


class Memory(NamedTuple):
    """How to keep history: `adds` marks the gaps in which a stay can begin.

    `fineness` is each gap's row of the ruler. `before` holds the widths of the blocks before each
    subject's first row, if there are any.
    """

    scheme: Scheme
    ruler: Ruler
    gap: Float[np.ndarray, " stop"]
    adds: Bool[np.ndarray, " stop"]
    peek: Bool[np.ndarray, " stop"] | None
    fineness: Int[np.ndarray, " stop"]
    before: Float[np.ndarray, " block"]


def even_cells(counts: np.ndarray, marked: np.ndarray) -> tuple[Cells, Int[np.ndarray, " cell"]]:
    """`counts` in each gap, then one of no width where `marked` or there is no other.

    Also gives each cell's index in its gap.
    """
    sizes = counts + (marked | (counts == 0))
    stop = np.append(
        np.repeat(np.arange(len(sizes), dtype=np.int32), sizes), np.int32(len(sizes) - 1)
    )
    index = np.append(ranges(0 * sizes, sizes), sizes[-1])
    share = (index < counts[stop]) / np.maximum(counts, 1)[stop]
    return Cells(stop, share, index == sizes[stop] - 1, np.zeros(len(stop))), index


def halved(cells: Cells, wide: Bool[np.ndarray, " cell"]) -> Cells:
    """Each `wide` cell as a pair, as a smooth trend needs them."""
    source = np.repeat(np.arange(len(wide)), 1 + wide)
    stop, share, closes, before = (column[source] for column in cells)
    return Cells(
        stop, share / (1.0 + wide[source]), closes & (np.diff(source, append=-1) != 0), before
    )


def divide(
    cells: Cells, first: np.ndarray | None, memory: Memory | None, seams: np.ndarray | None = None
) -> Division:
    """With no `first` flags any stop may begin a subject, and all share one history.

    The blocks of the cells that `seams` marks never merge with later ones.
    """
    if memory is None:
        return Division(cells, None, None)
    fresh = np.zeros(len(cells.stop), bool)
    seams = fresh.copy() if seams is None else seams
    fresh[[0, -1]] = True
    if first is not None:
        fresh[np.searchsorted(cells.stop, np.flatnonzero(first))] = True
    if len(memory.before):
        begins, count = np.flatnonzero(fresh[:-1]), len(memory.before)
        at = np.repeat(begins, count)
        early = Cells(cells.stop[at], 0, False, np.tile(memory.before, len(begins)))
        cells = Cells(*(np.insert(old, at, new) for old, new in zip(cells, early, strict=True)))
        fresh[begins] = False
        fresh = np.insert(fresh, at, np.arange(len(at)) % count == 0)
        seams = np.insert(seams, at, False)
    stop, wide = cells.stop, cells.share > 0
    adds = wide & (memory.adds[stop] | memory.scheme.prehistory)
    if memory.peek is not None:
        adds |= memory.peek[stop] & cells.closes
    width = memory.gap[stop] * cells.share
    found = plan_history(cells, width, adds, fresh, seams, memory.fineness[stop], memory.ruler)
    return Division(*found, memory.scheme)


def _lanes(lengths: np.ndarray, most: int) -> int:
    """As many as the subjects can fill, in a few sizes, shared evenly among the devices."""
    devices = jax.local_device_count()
    devices = devices if len(lengths) >= devices else 1
    room = lengths.sum() / max(lengths.max() / 1.2, 32)
    most = most if jax.default_backend() == "cpu" else _ACCELERATOR_LANES
    return devices * 2 ** int(np.log2(max(min(room / devices, len(lengths) // devices, most), 1)))


def _steps(size: int, most: int, least: int) -> int:
    """For steps that hold this many numbers each."""
    return max(min(most, 2 ** int(np.log2(max(_ROOM / size, 1)))), least)


def paged(division: Division, subjects: np.ndarray, shape: Shape, least: int = 1) -> Paged:
    pages = paginate(division.cells, division.blocks, subjects, shape, least)
    return Paged(pages, shape, bool(pages.continues.any()))


def for_the_host(
    division: Division, subjects: np.ndarray, states: int, ways: int, slots: int
) -> Paged:
    """In the one shape that a model's program has. An accelerator also gets lanes."""
    lanes = 1 if jax.default_backend() == "cpu" else _lanes(np.diff(subjects).ravel(), 1)
    if division.scheme is None:
        shape = Shape(_steps(8 * ways * states**2, _STEPS_WITHOUT_HISTORY, 16), lanes, 1, 1)
    else:
        size = states * ways * (slots * division.scheme.order**2 + states)
        groups = -(-max(MAX_BLOCKS, division.slots) // slots)
        shape = Shape(_steps(size, _STEPS, groups + 8), lanes, slots, groups)
    if lanes > 1:
        shape = shape._replace(steps=max(shape.steps // 4, shape.groups))
    return paged(division, subjects, shape)


def fitted_shape(division: Division, subjects: np.ndarray, states: int) -> Shape:
    """For a caller's own program, which is compiled for these data anyway."""
    slots, history = division.slots, division.blocks is not None

    def needed(size: int) -> np.ndarray:
        return steps_in_cells(division.cells, division.blocks, size)

    sizes = {slots, *(size for size in (8, 12, 16, 24) if size < slots)}
    # One group needs no index, which counts for more where lanes run side by side.
    cost = {size: needed(size).sum() * (size + _STEP_COST * (1 + (size < slots))) for size in sizes}
    size = min(cost, key=cost.__getitem__)
    before, groups = np.append(0, np.cumsum(needed(size))), -(-slots // size)
    lengths = np.diff(before[subjects]).ravel()
    lanes = _lanes(lengths, (_LANES if groups == 1 else 1) if history else _LANES_WITHOUT_HISTORY)
    total, longest = -(-int(before[-1]) // lanes), int(lengths.max())
    most = _steps(states * (32 * size * history + 8 * states), _STEPS * (1 if history else 8), 16)
    if lanes == 1 and total <= 2 * most:
        return Shape(total, 1, size, groups)
    # Small pages stay in the cache, but a subject that fits in one is spared a sweep.
    steps = max(most // min(2 * lanes, 4), 16, longest * (longest <= 4 * most // lanes))
    # Pages are made equally full, with room for a subject or a cell that does not quite fit.
    even = -(-total // -(-total // steps))
    spare = 0 if len(lengths) == 1 else int(min(np.median(lengths) / 2, even / 8)) + 1
    steps = max(even + spare + groups - 1, groups, longest if longest <= steps else 0)
    return Shape(steps, lanes, size, groups)


def padded(division: Division, cells: int) -> Division:
    """With this many cells and twice as many blocks, so that several divisions have one shape."""

    def grown(columns: AnyArray, size: int) -> AnyArray:
        rooms = ([(0, size - len(each))] + [(0, 0)] * (each.ndim - 1) for each in columns)
        return type(columns)(*map(lambda each, room: np.pad(each, room, "edge"), columns, rooms))

    blocks = None if division.blocks is None else grown(division.blocks, 2 * cells)
    return Division(grown(division.cells, cells), blocks, division.scheme)
