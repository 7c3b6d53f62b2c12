"""The points at which the search lets a path jump: both sides of each row, and some between."""

import numpy as np
from jaxtyping import Float, Int

from ..density.timeline import Timeline
from ..stays import Points, join, ragged

POINTS_A_SPREAD, _FEWEST_A_STAY, _MOST_A_STAY, _ALWAYS_AFFORDED = 5, 4, 16, 96


def grid_steps(
    timeline: Timeline, subject: Int[np.ndarray, " chosen"], jumps: Int[np.ndarray, " chosen"]
) -> Float[np.ndarray, " chosen"]:
    """A spacing that resolves the sharpest law, within a budget of points for each stay."""
    if timeline.markov:
        # The log density is then linear in each jump's time, and is highest at a row.
        return np.full(len(subject), np.inf)
    span = timeline.end(subject).time
    finest = span / np.maximum(_MOST_A_STAY * (jumps + 1), _ALWAYS_AFFORDED)
    wanted = timeline.hazards.spread / POINTS_A_SPREAD
    return np.maximum(np.clip(wanted, finest, span / (_FEWEST_A_STAY * (jumps + 2))), 1e-300)


def hides_peaks(timeline: Timeline, step: Float[np.ndarray, " chosen"]) -> bool:
    """Whether a peak of some density may fall between the points of a grid."""
    hazards = timeline.hazards
    return not timeline.markov and bool(
        hazards.regressed or hazards.narrowest_peak < 2 * step.max()
    )


def grids(timeline: Timeline, subject: np.ndarray, step: np.ndarray) -> list[Points]:
    """The points of each of these subjects, in order."""
    owner, rank = ragged(timeline.last[subject] - timeline.first[subject])
    visit = timeline.first[subject][owner] + rank
    start, end = timeline.time[visit], timeline.time[visit + 1]
    cells = np.maximum(np.ceil((end - start) / step[owner]), 1).astype(int)
    free = np.where(timeline.watched[visit + 1], 0, cells + 1)
    gap, rank = ragged(free + timeline.exact[visit + 1])
    time = np.where(
        rank < cells[gap], start[gap] + (end - start)[gap] * rank / cells[gap], end[gap]
    )
    known = rank == free[gap]
    points = Points(np.where(known, end[gap], time), 2 * visit[gap] + known)
    edges = np.searchsorted(owner[gap], np.arange(len(subject) + 1))
    return [points.take(slice(*edges[index : index + 2])) for index in range(len(subject))]


def merged(*parts: Points) -> Points:
    """All these points in order, each once."""
    points = join(parts)
    points = points.take(np.lexsort(points))
    return points.take(
        (np.diff(points.time, prepend=-1) != 0) | (np.diff(points.place, prepend=-1) != 0)
    )
