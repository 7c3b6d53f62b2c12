"""Best paths of long records, by ascent from a possible path in time linear in its length.

A sweep holds every few jumps fixed, finds the best path of each length for each stretch between
them, and shares the jumps out among the stretches. The next sweep holds other jumps fixed.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from ..density.joint import UNBOUNDED, JointDensity
from ..stays import Points, Stays, join
from .grid import batches, grid_steps, grids, merged
from .lattice import Lattice, Stretches
from .polish import polish

_SPARE_JUMPS = 6
# Before each polish: the number of sweeps, and of stays in a stretch.
_ROUNDS = ((2, 8), (2, 16), (1, 8))
# Where the first cut falls in successive sweeps, as a share of a stretch.
_PHASES = (0, 0.5, 0.25, 0.75)
# How far a sweep may shift the running count of jumps.
_BAND = 256
# A stretch with more points than this is thinned, except near its jumps.
_MOST_POINTS, _NEAR = 384, 8

# Picks one of several jump counts, given the best log density of each.
Preference = Callable[[Int[np.ndarray, " count"], Float[np.ndarray, " count"]], int]


def search_segments(
    joint: JointDensity, path: Stays, prefer: Preference
) -> tuple[Stays, np.ndarray]:
    """A better path than this one of one subject, and its log density."""
    timeline, found, turn = joint.timeline, [], 0
    for sweeps, length in _ROUNDS:
        while sweeps:
            step = grid_steps(timeline, path.subject, path.lengths - 1)
            grid, before = grids(timeline, path.subject, step)[0], len(path.state)
            path, _ = _sweep(joint._replace(lenient=not found), path, grid, turn, length, prefer)
            turn += 1
            # A sweep that is spent on reaching the count does not use up the allowance.
            sweeps -= abs(len(path.state) - before) < _SPARE_JUMPS - 1 or turn > 1000
        path = polish(joint, path, grid_steps(timeline, path.subject, path.lengths - 1))
        found.append(path)
    paths = Stays.stack(found)
    log_density = joint.log_density(paths)
    best = prefer(paths.lengths - 1, log_density)
    if log_density[best] > -np.inf and joint.cap is not None:
        grid = grids(timeline, path.subject, np.full(1, np.inf))[0]
        same = exactly(len(found[best].state) - 1)
        eager = joint._replace(bonus=UNBOUNDED)
        if _sweep(eager, found[best], grid, 0, _ROUNDS[0][1], same)[1] > UNBOUNDED / 2:
            log_density[best] = np.inf
    return found[best], log_density[[best]]


def exactly(jumps: int) -> Preference:
    """Prefer this number of jumps, or failing that the nearest that is possible."""

    def prefer(counts: np.ndarray, scores: np.ndarray) -> int:
        return int(np.lexsort((-scores, np.abs(counts - jumps), np.isneginf(scores)))[0])

    return prefer


def _sweep(
    joint: JointDensity, path: Stays, grid: Points, turn: int, length: int, prefer: Preference
) -> tuple[Stays, float]:
    timeline, stays = joint.timeline, len(path.state)
    phase = int(length * _PHASES[turn % len(_PHASES)]) if stays > length + 1 else stays
    cuts = np.union1d(0, np.arange(phase, stays, length))
    inside = np.diff(cuts, append=stays) - 1
    first_state = np.append(-1, path.state[cuts[1:]])
    start = path.entry.take(cuts)
    end = join([start.take(slice(1, None)), timeline.end(path.subject)])
    inner = _inner_points(joint, path, grid, cuts, turn)
    most = inside.max() + max(_SPARE_JUMPS, timeline.hazards.states)
    scores, index = np.zeros((len(cuts), most + 1)), np.zeros((len(cuts), most + 1), int)
    options, total = [], 0
    for chosen, points in batches(timeline, start, inner, end):
        stretches = Stretches(points, first_state[chosen], np.roll(first_state, -1)[chosen])
        lattice = Lattice(joint, stretches, most)
        scores[chosen] = lattice.scores()
        stretch, count = np.nonzero(scores[chosen] > -np.inf)
        options.append(lattice.best(stretch, count))
        index[chosen[stretch], count] = total + np.arange(len(count))
        total += len(count)
    counts, score = _share_out(scores, inside, stays - 1, prefer)
    parts = Stays.stack(options).take(index[np.arange(len(cuts)), counts])
    return Stays(path.subject, parts.offsets[[0, -1]], parts.state, parts.entry), score


def _inner_points(
    joint: JointDensity, path: Stays, grid: Points, cuts: np.ndarray, turn: int
) -> list[Points]:
    """The points of each stretch, among them the path's own."""
    jumps = path.entry.take(slice(1, None))
    grid = merged(grid, jumps)
    # Complex numbers sort by their real part and then by their imaginary part.
    own = np.searchsorted(grid.place + 1j * grid.time, jumps.place + 1j * jumps.time)
    own = np.concatenate([[0], own, [len(grid.time) - 1]])
    inner = []
    for first, last in zip(cuts, np.append(cuts[1:], len(path.state)), strict=True):
        kept = np.arange(int(own[first]), int(own[last]) + 1)
        if (stride := -(-len(kept) // _MOST_POINTS)) > 1:
            near = [
                _promising(joint, grid, own[stay], 2 * stride, *path.state[stay - 1 : stay + 1])
                for stay in range(first + 1, last)
            ]
            chosen = np.concatenate([kept[turn * 7 % stride :: stride], kept[[0, -1]], *near])
            kept = np.intersect1d(kept, chosen)
        inner.append(grid.take(kept))
    return inner


def _promising(
    joint: JointDensity, grid: Points, point: int, reach: int, old: int, new: int
) -> np.ndarray:
    """The points next to a jump, and those within `reach` where the readings favour it most."""
    window = np.arange(max(point - reach, 0), min(point + reach + 1, len(grid.time)))
    visit = grid.visit[window]
    logs = np.maximum(joint.readings.log_likelihoods[visit[0] : visit[-1] + 1], -1e6)
    gain = np.cumsum(logs[:, old] - logs[:, new])[visit - visit[0]]
    return np.append(window[np.argsort(-gain)[: 2 * _NEAR]], point + np.arange(-_NEAR, _NEAR + 1))


def _share_out(
    scores: Float[np.ndarray, "stretch count"], present: np.ndarray, jumps: int, prefer: Preference
) -> tuple[Int[np.ndarray, " stretch"], float]:
    """A count for each stretch, and their total score: a knapsack over the change in the sum."""
    options = np.arange(scores.shape[1])
    shifts = np.arange(2 * _BAND + 1)
    best = np.where(shifts == _BAND, 0, -np.inf)
    picks = np.zeros((len(scores), len(shifts)), np.int16)
    for stretch, (score, count) in enumerate(zip(scores, present, strict=True)):
        padded = np.pad(best, len(options), constant_values=-np.inf)
        totals = padded[shifts[:, None] + (len(options) + count - options)] + score
        picks[stretch], best = totals.argmax(axis=1), totals.max(axis=1)
    shift = prefer(jumps + shifts - _BAND, best)
    total, counts = best[shift], np.zeros(len(scores), int)
    for stretch in reversed(range(len(scores))):
        counts[stretch] = picks[stretch, shift]
        shift -= counts[stretch] - present[stretch]
    return counts, total
