"""Counts that vary more than Poisson ones do."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._arrays import AnyArray, module_of
from ..family import declare
from ..logspace import log_gamma, log_rising
from ..values import Numbers
from .base import Tails
from .clusters import Sample, fanned, locate
from .parametric import Counts, times_log

# The sizes between which a fit begins.
_SIZES = (0.5, 10.0)


class NegativeBinomial(Counts):
    """A count with the variance `mean + mean ** 2 / size`. A scalar is shared by the states.

    Args:
        mean: The mean in each state. With 0, every count is 0.
        size: The dispersion parameter. As it grows, the counts become Poisson.

    Example:
        >>> print(ct.emissions.NegativeBinomial(mean=[1, 3], size=1).log_prob(0).round(2))
        [-0.69 -1.39]
    """

    mean: Float[Array, "*state"] = declare("non-negative", ndim=(0, 1))
    size: Float[Array, "*state"] = declare("positive", ndim=(0, 1))
    _public_name, _format_version = "emissions.NegativeBinomial", 2

    def __init__(self, mean: Numbers, size: Numbers) -> None:
        self._assign(mean=mean, size=size)

    def _draw(self, key: PRNGKeyArray) -> Array:
        frailty, count = jax.random.split(key)
        rate = self.mean * jax.random.gamma(frailty, self.size) / self.size
        return jax.random.poisson(count, rate)

    def _log_density(self, value: AnyArray) -> AnyArray:
        # Each term tends to the Poisson one as the size grows.
        fall = (self.size + value) * module_of(value).log1p(self.mean / self.size)
        ways = log_rising(self.size, value) - log_gamma(value + 1)
        return ways + times_log(value, self.mean) - fall

    def _split(self, value: np.ndarray) -> Tails:
        from scipy.special import betainc, betaincc

        own = value + 1, self.size, self.mean / (self.mean + self.size)
        return betaincc(*own), betainc(*own)

    def _start(self, sample: Sample, reverse: bool) -> dict[str, Any]:
        # The square root of a count has about the variance (1 + mean / size) / 4.
        root, noise = locate(sample.through(np.sqrt), np.sqrt(self.mean), 1, reverse)
        mean = root**2 + np.minimum(noise**2, root**2 + 0.05 * sample.readings.mean())
        size = np.clip(mean / np.maximum(4 * noise**2 - 1, 1e-3), *_SIZES)
        if not self.mean.ndim:
            return {"mean": sample.readings.mean(), "size": size * fanned(self.size) ** 2}
        return {"mean": mean * (self.mean > 0), "size": size}
