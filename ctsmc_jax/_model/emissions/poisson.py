"""Readings that are counts, with a mean for each state."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._arrays import AnyArray
from ..family import declare
from ..logspace import log_gamma
from ..values import Numbers
from .base import Tails
from .clusters import Sample, cluster
from .parametric import Counts, times_log


class Poisson(Counts):
    """A reading is a count whose variance is its mean.

    Args:
        rate: The mean in each state. With 0, every count is 0.

    Example:
        >>> print(ct.Poisson(rate=[1, 4]).log_prob(0).round(2))
        [-1. -4.]
    """

    rate: Float[Array, " state"] = declare("non-negative", ndim=(1,))

    def __init__(self, *, rate: Numbers) -> None:
        self._assign(rate=rate)

    def _draw(self, key: PRNGKeyArray) -> Array:
        return jax.random.poisson(key, self.rate)

    def _log_density(self, value: AnyArray) -> AnyArray:
        return times_log(value, self.rate) - self.rate - log_gamma(value + 1)

    def _split(self, value: np.ndarray) -> Tails:
        from scipy.special import pdtr, pdtrc

        return pdtr(value, self.rate), pdtrc(value, self.rate)

    def _start(self, sample: Sample, reverse: bool) -> dict[str, Any]:
        rate = np.maximum(cluster(sample, self.rate, reverse)[0], 0.05 * sample.readings.mean())
        return {"rate": rate * (self.rate > 0)}
