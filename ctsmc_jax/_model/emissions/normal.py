"""Readings with normal noise about a mean for each state."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._arrays import AnyArray, module_of
from ..family import declare
from ..values import Numbers
from .base import Tails
from .clusters import Sample, locate
from .parametric import Parametric


class Normal(Parametric):
    """A reading is normal. A scalar parameter is shared by the states.

    Args:
        mean: The mean in each state.
        sd: The standard deviation.

    Example:
        >>> print(ct.Normal(mean=[0, 2], sd=0.5).log_prob(0.5).round(2))
        [-0.73 -4.73]
    """

    mean: Float[Array, "*state"] = declare("real", ndim=(0, 1), gauges=("sd",))
    sd: Float[Array, "*state"] = declare("positive", ndim=(0, 1), role="sd")

    def __init__(self, *, mean: Numbers, sd: Numbers) -> None:
        self._assign(mean=mean, sd=sd)

    def _draw(self, key: PRNGKeyArray) -> Array:
        return self.mean + self.sd * jax.random.normal(key)

    def _log_density(self, value: AnyArray) -> AnyArray:
        return normal_log_density(value - self.mean, self.sd)

    def _split(self, value: np.ndarray) -> Tails:
        return normal_tails((value - self.mean) / self.sd)

    def _start(self, sample: Sample, reverse: bool) -> dict[str, Any]:
        mean, sd = locate(sample, self.mean, self.sd, reverse)
        return {"mean": mean, "sd": sd}


def normal_log_density(excess: AnyArray, sd: AnyArray) -> AnyArray:
    return -0.5 * (excess / sd) ** 2 - module_of(excess).log(sd) - math.log(2 * math.pi) / 2


def normal_tails(score: AnyArray) -> Tails:
    from scipy.special import ndtr

    return ndtr(score), ndtr(-score)
