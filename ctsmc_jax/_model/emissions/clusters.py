"""Sort readings into states by k-means, from which an emission makes its starting values."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..labels import Label

_ROUNDS = 10
# Clusters have their tails cut off, so their spread understates the noise by about this factor.
TAILS = 1.3


class Sample(NamedTuple):
    """Readings, none of them wholly missing, and the states that each may have come from."""

    readings: Float[np.ndarray, "row *column"]
    allowed: Bool[np.ndarray, "row state"]
    states: tuple[Label, ...]

    @property
    def varies(self) -> bool:
        return bool(self.readings.size and np.ptp(self.readings))

    def through(self, function: Callable[[np.ndarray], np.ndarray]) -> "Sample":
        """On another scale."""
        return self._replace(readings=function(self.readings))


# The sample of one column of values, or of several together.
Samples = Callable[[int | tuple[int, ...]], Sample]


def settle(
    points: Float[np.ndarray, "row axis"],
    allowed: Bool[np.ndarray, "row state"],
    centres: Float[np.ndarray, "state axis"],
) -> tuple[Float[np.ndarray, "state axis"], Int[np.ndarray, " row"]]:
    """Lloyd's rounds: the centres, and the one that each point is nearest to."""
    nearest = np.zeros(len(points), int)
    for _ in range(_ROUNDS):
        distances = np.stack([((points - centre) ** 2).sum(1) for centre in centres], 1)
        nearest = np.where(allowed, distances, np.inf).argmin(1)
        counts = np.bincount(nearest, minlength=len(centres))[:, None]
        sums = np.stack([np.bincount(nearest, axis, len(centres)) for axis in points.T], 1)
        centres = np.where(counts > 0, sums / np.maximum(counts, 1), centres)
    return centres, nearest


def cluster(sample: Sample, given: Any, reverse: bool) -> tuple[Float[np.ndarray, " state"], float]:
    """A centre for each state with readings, in the order of `given`, and the spread about it."""
    readings, allowed = sample.readings, sample.allowed
    centres, seen = np.array(given, float), np.flatnonzero(allowed.any(0))
    order = seen[centres[seen].argsort(kind="stable")][:: -1 if reverse else 1]
    shares = (np.arange(len(seen)) + 0.5) / len(seen)
    # Leaning towards even spacing keeps centres apart where many readings are equal.
    even = np.interp(shares, [0, 1], [readings.min(), readings.max()])
    centres[order] = 0.9 * np.quantile(readings, shares) + 0.1 * even
    centres, nearest = settle(readings[:, None], allowed, centres[:, None])
    return centres[:, 0], float(np.std(readings - centres[nearest, 0]))


def fanned(noise: Any) -> Float[np.ndarray, " state"]:
    """Factors on a spread, in the order of the given ones, for states that share their centre."""
    noise = np.atleast_1d(noise)
    return np.geomspace(0.5, 1.5, len(noise))[noise.argsort(kind="stable").argsort()]


def locate(sample: Sample, centre: Any, noise: Any, reverse: bool) -> tuple[Any, Any]:
    """Means and standard deviations. Only the order of the given `centre` and `noise` counts.

    The states are told apart by their centres, or by their noise if they share one centre.
    """
    spread = sample.readings.std()
    if np.ndim(centre) == 0:
        return sample.readings.mean(), spread * fanned(noise)
    centres, within = cluster(sample, centre, reverse)
    return centres, max(TAILS * within, 0.05 * spread)
