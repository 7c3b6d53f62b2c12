"""Positive readings with a Gamma law in each state."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._arrays import AnyArray, module_of
from ..family import declare
from ..logspace import stirling_error
from ..values import Numbers
from .base import Tails
from .clusters import Sample, locate
from .parametric import Parametric, inside_floats


class GammaEmission(Parametric):
    """A positive reading with the mean `shape * scale`. A scalar is shared by the states.

    Args:
        shape: The shape in each state, which is 1 over the squared coefficient of variation.
        scale: The scale, which is 1 over R's `rate`.

    Example:
        >>> print(ct.emissions.Gamma(shape=2, scale=[1, 3]).log_prob(1.0).round(2))
        [-1.   -2.53]
    """

    shape: Float[Array, "*state"] = declare("positive", ndim=(0, 1))
    scale: Float[Array, "*state"] = declare("positive", ndim=(0, 1))
    _public_name, _format_version, _takes = "emissions.Gamma", 2, "a positive number"

    def __init__(self, shape: Numbers, scale: Numbers) -> None:
        self._assign(shape=shape, scale=scale)

    def _in_support(self, value: AnyArray) -> AnyArray:
        return value > 0

    def _draw(self, key: PRNGKeyArray) -> Array:
        return inside_floats(self.scale * jax.random.gamma(key, self.shape))

    def _log_density(self, value: AnyArray) -> AnyArray:
        # About the mean, where nothing large cancels if the shape is large.
        xp, shape = module_of(value), self.shape
        log_ratio = xp.log(value) - xp.log(shape * self.scale)
        peak = xp.log(shape / (2 * math.pi)) / 2 - stirling_error(shape)
        return peak + shape * (log_ratio - xp.expm1(log_ratio)) - xp.log(value)

    def _split(self, value: np.ndarray) -> Tails:
        from scipy.special import gammainc, gammaincc

        return gammainc(self.shape, value / self.scale), gammaincc(self.shape, value / self.scale)

    def _start(self, sample: Sample, reverse: bool) -> dict[str, Any]:
        # The cube root of a reading is nearly normal (Wilson and Hilferty).
        root, noise = locate(sample.through(np.cbrt), np.cbrt(self.shape * self.scale), 1, reverse)
        mean, shape = root**3 + 3 * root * noise**2, np.maximum((root / (3 * noise)) ** 2, 0.3)
        seen = sample.allowed.any(0)
        if not self.shape.ndim:
            shape = np.median(shape[seen])
        elif not self.scale.ndim:
            shape = mean / np.median((mean / shape)[seen])
        return {"shape": shape, "scale": mean / shape}
