"""Cutting cells where a hazard's knots make the solution rough.

A knot at some age shows that long after a stay's known beginning, and that long before a jump that
was seen or a record's end. Quadrature across such a time converges slowly and erratically, so a
cell ends there. Before a jump or an end, the blocks on either side must not merge either.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from .._engine.layout.history import Cells
from .._engine.layout.pages import ranges
from .stops import Record

# Each seam costs a subject one more block for good, so only its last few are kept.
_MOST_SEAMS = 24
# Of a cell: an edge this near is as good as one at the knot.
_NEAR = 1e-6


def cut_at_knots(
    cells: Cells, record: Record, counts: np.ndarray, knots: tuple[float, ...]
) -> tuple[Cells, Bool[np.ndarray, " cell"]]:
    """Also gives the *seams*: the cells whose blocks are never to merge with the next.

    `counts` are the cells of each gap, and 0 for one that is not to be cut.
    """
    stops, time = record.stops, np.cumsum(record.stops.gap)
    at, stop, seam = _rough_times(record, time, np.array(knots))
    at, stop, seam = (each[counts[stop] > 0] for each in (at, stop, seam))
    between = _between(at, stop, time, counts)
    at, seam = np.append(at, between), np.pad(seam, (0, len(between)))
    width = stops.gap[cells.stop] * cells.share
    wide = np.flatnonzero(width > 0)
    ends = np.cumsum(width[wide])
    place = np.searchsorted(ends, at).clip(0, len(ends) - 1)
    cells, seams = _split(cells, wide[place], 1 - (ends[place] - at) / width[wide[place]], seam)
    subject = stops.subject[cells.stop[seams]]
    later = np.searchsorted(subject, subject, side="right") - np.arange(len(subject))
    seams[np.flatnonzero(seams)[later > _MOST_SEAMS]] = False
    return cells, seams


def _rough_times(
    record: Record, time: Float[np.ndarray, " stop"], knots: np.ndarray
) -> tuple[Float[np.ndarray, " cut"], Int[np.ndarray, " cut"], Bool[np.ndarray, " cut"]]:
    """On a clock that runs through all subjects; with the stop of each, and which are seams."""
    first = record.stops.first
    begins = np.flatnonzero(np.roll(record.fresh, -1))
    ends = np.append(begins[1:] - first[begins[1:]], len(time) - 1)
    at = np.concatenate([time[begins, None] + knots, time[ends, None] - knots], 1)
    inside = (at > time[begins, None]) & (at < time[ends, None])
    return at[inside], np.searchsorted(time, at[inside]), np.nonzero(inside)[1] >= len(knots)


def _between(at: np.ndarray, stop: np.ndarray, time: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Further cuts, so that no piece of a gap is the same in a mesh and in the finer one."""
    gaps = np.unique(stop)
    edges, owner = np.concatenate([time[gaps - 1], at, time[gaps]]), np.r_[gaps, stop, gaps]
    order = np.lexsort((edges, owner))
    edges, owner = edges[order], owner[order]
    parts = np.where(np.diff(owner), 1, 1 + np.log(counts[owner[1:]]) // np.log(1.499)).astype(int)
    piece = np.repeat(np.arange(len(parts)), parts - 1)
    return edges[piece] + np.diff(edges)[piece] * ranges(0 * parts + 1, parts - 1) / parts[piece]


def _split(
    cells: Cells, cell: np.ndarray, part: Float[np.ndarray, " cut"], seam: np.ndarray
) -> tuple[Cells, Bool[np.ndarray, " cell"]]:
    """Cut each `cell` after this `part` of it. Also marks the pieces that end at a `seam`."""
    every, early = np.arange(len(cells.stop)), part < _NEAR
    source = np.append(np.maximum(cell - early, 0), every)
    until = np.append(np.where(early | (part > 1 - _NEAR), 1, part), np.ones(len(every)))
    order = np.lexsort((until, source))
    source, until, seam = source[order], until[order], np.pad(seam, (0, len(every)))[order]
    # Of cuts that coincide the last is kept, which may be the cell's own end.
    kept = (np.diff(source, append=-1) != 0) | (np.diff(until, append=0) > _NEAR)
    seams = np.bincount(np.cumsum(kept) - kept, seam) > 0
    source, until = source[kept], until[kept]
    piece = np.where(np.diff(source, prepend=-1) > 0, until, np.diff(until, prepend=0))
    stop, share, closes, before = (column[source] for column in cells)
    return Cells(stop, share * piece, closes & (until == 1), before), seams
