"""Best paths of short records, searched whole: every state sequence, on one grid a subject."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from ..density.joint import UNBOUNDED, JointDensity
from ..stays import Points, Stays, ragged
from .grid import batches, grid_steps, grids, merged
from .lattice import Lattice, Stretches
from .polish import polish

# A record is searched whole if it has no more stays between grid points than this, and no more
# stays times jump counts than that.
_MOST_STAYS, _MOST_WORK = 6e6, 6e8
_CANDIDATES = 8


def is_short(
    joint: JointDensity, subject: np.ndarray, jumps: np.ndarray
) -> Bool[np.ndarray, " chosen"]:
    """Whether these subjects can be searched whole, for up to so many jumps."""
    timeline = joint.timeline
    points = 2 * (timeline.last - timeline.first)[subject]
    points = points + timeline.end(subject).time / grid_steps(timeline, subject, jumps)
    stays = points**2 * timeline.hazards.states * timeline.hazards.channels
    return (points == 0) | (
        (stays <= _MOST_STAYS) & (stays * jumps <= _MOST_WORK) & (jumps <= 4096)
    )


def search_whole(
    joint: JointDensity, subject: Int[np.ndarray, " request"], jumps: Int[np.ndarray, " request"]
) -> tuple[Stays, Float[np.ndarray, " request"]]:
    """The best path of each subject with so many jumps, and the supremum of the log density.

    A path is empty where there is none. Requests for one subject must be adjacent.
    """
    if not len(subject):
        return Stays.gather(subject, []), np.zeros(0)
    timeline = joint.timeline
    edges = np.flatnonzero(np.diff(subject, prepend=-1))
    owner = np.cumsum(np.diff(subject, prepend=-1) != 0) - 1
    step = grid_steps(timeline, subject[edges], np.maximum.reduceat(jumps, edges))
    points = grids(timeline, subject[edges], step)
    lenient = joint._replace(lenient=True)
    paths, log_density = _search(lenient, subject, jumps, owner, points, step)
    if not timeline.hazards.markov and jumps.max() > 0:
        # With the polished times on the grid, gains in separate parts of a path can combine.
        jumped = paths.entry.take(~paths.opens)
        ends = np.searchsorted(owner[paths.path[~paths.opens]], np.arange(len(edges) + 1))
        finer = [merged(old, jumped.take(slice(*ends[i : i + 2]))) for i, old in enumerate(points)]
        others, other_density = _search(joint, subject, jumps, owner, finer, step)
        better = other_density > log_density
        paths = Stays.stack([paths, others]).take(np.arange(len(paths)) + better * len(paths))
        log_density = np.maximum(log_density, other_density)
    if joint.cap is not None:
        eager = joint._replace(bonus=UNBOUNDED)
        for request, stretch, lattice in _lattices(eager, subject, jumps, owner, points):
            log_density[request[lattice.scores()[stretch, jumps[request]] > UNBOUNDED / 2]] = np.inf
    return paths, log_density


def _lattices(
    joint: JointDensity,
    subject: np.ndarray,
    jumps: np.ndarray,
    owner: np.ndarray,
    points: list[Points],
) -> Iterator[tuple[np.ndarray, np.ndarray, Lattice]]:
    """For each batch its requests, the stretch that each is about, and its lattice."""
    timeline, counts = joint.timeline, np.bincount(owner)
    starts = np.cumsum(counts) - counts
    ends = timeline.start(subject[starts]), timeline.end(subject[starts])
    for chosen, batch in batches(timeline, ends[0], points, ends[1]):
        stretch, rank = ragged(counts[chosen])
        request, free = starts[chosen][stretch] + rank, np.full(len(chosen), -1)
        yield request, stretch, Lattice(joint, Stretches(batch, free, free), jumps[request].max())


def _search(
    joint: JointDensity,
    subject: np.ndarray,
    jumps: np.ndarray,
    owner: np.ndarray,
    points: list[Points],
    step: np.ndarray,
) -> tuple[Stays, np.ndarray]:
    found, requests = [Stays.gather(subject, [])], [np.arange(len(subject))]
    for request, stretch, lattice in _lattices(joint, subject, jumps, owner, points):
        possible = lattice.scores()[stretch, jumps[request]] > -np.inf
        request, stretch = request[possible], stretch[possible]
        if joint.timeline.hazards.markov or not len(request):
            paths, pair = lattice.best(stretch, jumps[request]), np.arange(len(request))
        else:
            paths, pair = lattice.near_best(stretch, jumps[request], _CANDIDATES)
        found.append(paths)
        requests.append(request[pair])
    request = np.concatenate(requests)
    paths = polish(joint, Stays.stack(found), step[owner[request]])
    log_density = joint.log_density(paths)
    order = np.lexsort((-log_density, request))
    best = order[np.diff(request[order], prepend=-1) != 0]
    return paths.take(best), log_density[best]
