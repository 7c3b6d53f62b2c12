"""What the rows say about a stay: the readings that it covers, and where it must have ended."""

import numpy as np
from jaxtyping import Float

from ..._arrays import AnyArray
from ..batches import Tables, module_for
from .timeline import Timeline


class Readings(Tables):
    """The log-likelihood of the visits between any two places, in constant time."""

    def __init__(
        self, timeline: Timeline, log_likelihoods: Float[np.ndarray, "visit state"]
    ) -> None:
        self.log_likelihoods = log_likelihoods
        ruled_out = np.isneginf(log_likelihoods)
        logs = np.maximum(np.where(ruled_out, 0, log_likelihoods), -1e15)
        # Whole parts are summed exactly, so that a wild reading costs the others no digits.
        self._whole = np.cumsum(np.rint(logs).astype(np.int64), axis=0)
        self._rest = np.cumsum(logs - np.rint(logs), axis=0)
        # The last place that a stay which covers the gap after each visit can reach.
        visit = np.arange(len(logs))[:, None]
        stops = np.where(ruled_out | timeline.exact[:, None], 2 * visit - 1, 2 * len(logs))
        stops = np.vstack([stops[1:], np.full_like(stops[:1], 2 * len(logs))])
        self._reach = np.minimum.accumulate(stops[::-1])[::-1]
        self._ruled_out = ruled_out

    def between(self, state: AnyArray, entry: AnyArray, place: AnyArray) -> AnyArray:
        """For a stay from the place `entry` to `place`; -inf if the rows do not allow it."""
        xp, begun = module_for(entry), (entry + 1) >> 1
        known = (entry & 1).astype(bool)
        reach = xp.where(
            (entry < 0) | (known & self._ruled_out[begun, state]), -2, self._reach[begun, state]
        )
        early, late = (entry >> 1, state), (place >> 1, state)
        logs = (self._whole[late] - self._whole[early]) + (self._rest[late] - self._rest[early])
        return xp.where((place >= entry + known) & (place <= reach), logs, -np.inf)
