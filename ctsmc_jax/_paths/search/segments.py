"""Best paths of long records, by ascent from a possible path in time linear in its length.

A sweep holds every few jumps fixed, finds the best path of each length for each stretch between
them, and shares the jumps out among the stretches. The next sweep holds other jumps fixed.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from ..density.joint import UNBOUNDED, JointDensity
from ..stays import Points, Stays, join
from .grid import grid_steps, grids, hides_peaks, merged
from .lattice import Lattice, Stretches, over_lattices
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
            lenient = joint._replace(lenient=not found and hides_peaks(timeline, step))
            path, _ = _sweep(lenient, path, grid, turn, length, prefer)
            turn += 1
            # A sweep that is spent on reaching the count does not use up the allowance.
            sweeps -= abs(len(path.state) - before) < _SPARE_JUMPS - 1 or turn > 1000
        path = polish(joint, path, grid_steps(timeline, path.subject, path.lengths - 1))
        found.append(path)
    paths = Stays.stack(found)
    log_density = joint.log_density(paths)
    best = prefer(paths.lengths - 1, log_density)
    return found[best], log_density[[best]]


def is_unbounded_near(joint: JointDensity, path: Stays, jumps: int) -> bool:
    """Whether one sweep from this path finds so many jumps with an unbounded density."""
    if not joint.timeline.hazards.may_be_singular:
        return False
    grid = grids(joint.timeline, path.subject, np.full(1, np.inf))[0]
    marking = joint._replace(marking=True, lenient=True)
    return _sweep(marking, path, grid, 0, _ROUNDS[0][1], exactly(jumps))[1] > UNBOUNDED / 2


def at_most(jumps: int) -> Preference:
    """Prefer the best with no more jumps than this, or failing that the fewest."""

    def prefer(counts: np.ndarray, scores: np.ndarray) -> int:
        return int(np.lexsort((-scores, np.maximum(counts, jumps), np.isneginf(scores)))[0])

    return prefer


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

    def best_of(chosen: np.ndarray, lattice: Lattice) -> tuple[Stays, np.ndarray, np.ndarray]:
        scores[chosen] = lattice.scores()[: len(chosen), : most + 1]
        stretch, count = np.nonzero(scores[chosen] > -np.inf)
        return lattice.best(stretch, count), chosen[stretch], count

    states = first_state, np.roll(first_state, -1)
    stretches = Stretches(start, inner, end, *states, np.full(len(cuts), most))
    options, *which = zip(*over_lattices(joint, stretches, best_of), strict=True)
    index[*map(np.concatenate, which)] = np.arange(sum(map(len, options)))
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
