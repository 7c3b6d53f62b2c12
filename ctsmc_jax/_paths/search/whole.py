"""Best paths of short records, searched whole: every state sequence, on one grid a subject."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..density.joint import UNBOUNDED, JointDensity
from ..stays import Points, Stays, ragged
from .grid import grid_steps, grids, hides_peaks, merged
from .lattice import Lattice, Stretches, over_lattices
from .polish import polish

# A record is searched whole if it has no more stays between grid points than this, and no more
# stays times jump counts than that.
_MOST_STAYS, _MOST_WORK = 6e6, 6e8
_CANDIDATES = 8


class _Requests(NamedTuple):
    """For the best path of a subject with so many jumps. Those of one subject are adjacent."""

    subject: Int[np.ndarray, " request"]
    jumps: Int[np.ndarray, " request"]

    @property
    def owner(self) -> Int[np.ndarray, " request"]:
        """The subject's rank among those asked about."""
        return np.cumsum(np.diff(self.subject, prepend=-1) != 0) - 1

    @property
    def starts(self) -> Int[np.ndarray, " owner"]:
        return np.flatnonzero(np.diff(self.subject, prepend=-1))

    @property
    def most(self) -> Int[np.ndarray, " owner"]:
        return np.maximum.reduceat(self.jumps, self.starts)

    def take(self, index: np.ndarray) -> "_Requests":
        return _Requests(self.subject[index], self.jumps[index])

    def of(self, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The requests of these owners, and the rank of each one's owner among them."""
        stretch, rank = ragged(np.bincount(self.owner)[owners])
        return self.starts[owners][stretch] + rank, stretch

    def stretches(self, joint: JointDensity, points: list[Points]) -> Stretches:
        subject, free = self.subject[self.starts], np.full(len(points), -1)
        start, end = joint.timeline.start(subject), joint.timeline.end(subject)
        return Stretches(start, points, end, free, free, self.most)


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


def is_unbounded(
    joint: JointDensity, subject: Int[np.ndarray, " request"], jumps: Int[np.ndarray, " request"]
) -> Bool[np.ndarray, " request"]:
    """Whether a path with so many jumps can have a stay of no length and of unbounded density."""
    found, timeline = np.zeros(len(subject), bool), joint.timeline
    # The rows alone show most cases, at a fraction of the price.
    for coarseness in (np.inf, 1) if timeline.hazards.may_be_singular else ():
        if not len(left := np.flatnonzero(~found)):
            break
        requests = _Requests(subject[left], jumps[left])
        owners = requests.subject[requests.starts]
        points = grids(timeline, owners, coarseness * grid_steps(timeline, owners, requests.most))
        marking = joint._replace(marking=True, lenient=True)
        for chosen, scores in over_lattices(marking, requests.stretches(joint, points), _scores):
            request, stretch = requests.of(chosen)
            found[left[request]] = scores[stretch, requests.jumps[request]] > UNBOUNDED / 2
    return found


def _scores(chosen: np.ndarray, lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
    return chosen, lattice.scores()


def search_whole(
    joint: JointDensity,
    subject: Int[np.ndarray, " request"],
    jumps: Int[np.ndarray, " request"],
    or_fewer: bool = False,
) -> tuple[Stays, Float[np.ndarray, " request"]]:
    """The best path of each subject with so many jumps, and its log density.

    A path is empty where there is none. Requests for one subject must be adjacent.
    """
    if not len(subject):
        return Stays.gather(subject, []), np.zeros(0)
    timeline, requests = joint.timeline, _Requests(subject, jumps)
    step = grid_steps(timeline, subject[requests.starts], requests.most)
    points, owner = grids(timeline, subject[requests.starts], step), requests.owner
    lenient = joint._replace(lenient=hides_peaks(timeline, step))
    paths, log_density, upset = _search(lenient, requests, points, step[owner], or_fewer)
    if not timeline.markov and len(again := np.flatnonzero(upset | lenient.lenient)):
        # With the polished times on the grid, gains in separate parts of a path can combine.
        some, own = requests.take(again), paths.take(again)
        jumped = own.entry.take(~own.opens)
        ends = np.searchsorted(some.owner[own.path[~own.opens]], np.arange(len(some.starts) + 1))
        finer = [
            merged(points[old], jumped.take(slice(*ends[new : new + 2])))
            for new, old in enumerate(owner[again[some.starts]])
        ]
        others, density, _ = _search(joint, some, finer, step[owner[again]], or_fewer)
        index, better = np.arange(len(paths)), np.flatnonzero(density > log_density[again])
        index[again[better]], log_density[again[better]] = len(paths) + better, density[better]
        paths = Stays.stack([paths, others]).take(index)
    return paths, log_density


def _search(
    joint: JointDensity, requests: _Requests, points: list[Points], step: np.ndarray, or_fewer: bool
) -> tuple[Stays, Float[np.ndarray, " request"], Bool[np.ndarray, " request"]]:
    """The best paths, their log densities, and whether the grid's own best was overtaken."""

    def candidates(chosen: np.ndarray, lattice: Lattice) -> tuple[Stays, np.ndarray]:
        request, stretch = requests.of(chosen)
        scores, count = lattice.scores()[stretch], requests.jumps[request]
        if or_fewer:
            count = np.where(np.arange(scores.shape[1]) <= count[:, None], scores, -np.inf).argmax(
                1
            )
        possible = scores[np.arange(len(count)), count] > -np.inf
        request, stretch, count = request[possible], stretch[possible], count[possible]
        if joint.timeline.markov or not len(request):
            return lattice.best(stretch, count), request
        paths, pair = lattice.near_best(stretch, count, _CANDIDATES)
        return paths, request[pair]

    stretches = requests.stretches(joint, points)
    found = over_lattices(joint, stretches, candidates, not joint.timeline.markov)
    found.append((Stays.gather(requests.subject, []), np.arange(len(step))))
    request = np.concatenate([own for _, own in found])
    paths = polish(joint, Stays.stack([paths for paths, _ in found]), step[request], request)
    log_density = joint.log_density(paths)
    order = np.lexsort((-log_density, request))
    best = order[np.diff(request[order], prepend=-1) != 0]
    return paths.take(best), log_density[best], best != np.unique(request, return_index=True)[1]
