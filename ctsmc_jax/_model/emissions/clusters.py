"""Sort readings into states by k-means, from which an emission makes its starting values."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..labels import Label

_ROUNDS = 10


class Sample(NamedTuple):
    """Readings of one column, none of them missing, and the states that each may have come from."""

    readings: Float[np.ndarray, " row"]
    allowed: Bool[np.ndarray, "row state"]
    states: tuple[Label, ...]

    @property
    def varies(self) -> bool:
        return bool(self.readings.size and np.ptp(self.readings))


def cluster(sample: Sample, given: Any, reverse: bool) -> tuple[Float[np.ndarray, " state"], float]:
    """A centre for each state with readings, in the order of `given`, and the spread about it."""
    readings, allowed = sample.readings, sample.allowed
    centres, seen = np.array(given, float), np.flatnonzero(allowed.any(0))
    order = seen[centres[seen].argsort(kind="stable")][:: -1 if reverse else 1]
    shares = (np.arange(len(seen)) + 0.5) / len(seen)
    # Leaning towards even spacing keeps centres apart where many readings are equal.
    even = np.interp(shares, [0, 1], [readings.min(), readings.max()])
    centres[order] = 0.9 * np.quantile(readings, shares) + 0.1 * even
    nearest = np.zeros(len(readings), int)
    for _ in range(_ROUNDS):
        nearest = np.where(allowed, np.abs(readings[:, None] - centres), np.inf).argmin(1)
        counts, sums = (np.bincount(nearest, w, len(centres)) for w in (None, readings))
        centres = np.where(counts > 0, sums / np.maximum(counts, 1), centres)
    return centres, float(np.std(readings - centres[nearest]))
