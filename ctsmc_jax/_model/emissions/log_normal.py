"""Positive readings whose logarithms are normal."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._arrays import AnyArray, module_of
from ..family import declare
from ..values import Numbers
from .base import Tails
from .clusters import Sample, locate
from .normal import normal_log_density, normal_tails
from .parametric import Parametric, inside_floats


class LogNormalEmission(Parametric):
    """A positive reading whose log is normal. A scalar is shared by the states.

    The density is that of the reading itself, so an AIC can be compared with other families'.

    Args:
        mu: The mean of the log in each state.
        sigma: The standard deviation of the log.

    Example:
        >>> print(ct.emissions.LogNormal(mu=[0, 1], sigma=0.5).log_prob(1.0).round(2))
        [-0.23 -2.23]
    """

    mu: Float[Array, "*state"] = declare("real", ndim=(0, 1), gauges=("sigma",))
    sigma: Float[Array, "*state"] = declare("positive", ndim=(0, 1))
    _public_name, _format_version, _takes = "emissions.LogNormal", 2, "a positive number"

    def __init__(self, mu: Numbers, sigma: Numbers) -> None:
        self._assign(mu=mu, sigma=sigma)

    def _in_support(self, value: AnyArray) -> AnyArray:
        return value > 0

    def _draw(self, key: PRNGKeyArray) -> Array:
        return inside_floats(jnp.exp(self.mu + self.sigma * jax.random.normal(key)))

    def _log_density(self, value: AnyArray) -> AnyArray:
        log = module_of(value).log(value)
        return normal_log_density(log - self.mu, self.sigma) - log

    def _split(self, value: np.ndarray) -> Tails:
        return normal_tails((np.log(value) - self.mu) / self.sigma)

    def _start(self, sample: Sample, reverse: bool) -> dict[str, Any]:
        mu, sigma = locate(sample.through(np.log), self.mu, self.sigma, reverse)
        return {"mu": mu, "sigma": sigma}
