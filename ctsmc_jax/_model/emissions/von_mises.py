"""Readings that are angles, such as an animal's turns."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._arrays import AnyArray, module_of
from ..._errors import warn
from ..family import declare
from ..values import Numbers
from .base import Tails
from .clusters import Sample, locate
from .parametric import Parametric

# Each proposal is accepted with a chance of at least 0.65, so that all fail once in 1e14 draws.
_PROPOSALS = 32
# From this concentration on, four terms of the asymptotic series give the Bessel function.
_SHARP = 600.0
_ARCS = 12


class VonMises(Parametric):
    """A reading is an angle in radians, taken modulo 2π. A scalar is shared by the states.

    Args:
        mean: The mean direction in each state.
        concentration: Near 0 all directions are alike; a large one is 1 over the variance.

    Example:
        >>> turns = ct.emissions.VonMises(mean=[0, np.pi], concentration=1)
        >>> print(turns.log_prob(0.0).round(2))
        [-1.07 -3.07]
    """

    mean: Float[Array, "*state"] = declare("real", ndim=(0, 1))
    concentration: Float[Array, "*state"] = declare("positive", ndim=(0, 1))
    _public_name, _format_version, _takes = "emissions.VonMises", 2, "a finite angle, in radians"

    def __init__(self, mean: Numbers, concentration: Numbers) -> None:
        self._assign(mean=mean, concentration=concentration)

    def _draw(self, key: PRNGKeyArray) -> Array:
        """Best and Fisher's rejection of wrapped Cauchy angles, from between -π and π."""
        kappa, (turn, test) = self.concentration, jax.random.uniform(key, (2, _PROPOSALS))
        least = (1 + 1 / (jnp.hypot(1.0, 2 * kappa) + 2 * kappa)) / 2
        half = jnp.arctan(jnp.sqrt(least / (least + 2 * kappa)) * jnp.tan(np.pi * (turn - 0.5)))
        height = least + 2 * kappa * jnp.sin(half) ** 2
        return _wrapped(self.mean + 2 * half[jnp.argmax(test <= height * jnp.exp(1 - height))])

    def _log_density(self, value: AnyArray) -> AnyArray:
        fall = 2 * self.concentration * module_of(value).sin((value - self.mean) / 2) ** 2
        return -fall - _log_scaled_bessel(self.concentration) - math.log(2 * math.pi)

    def _split(self, value: np.ndarray) -> Tails:
        from scipy.stats import vonmises

        # Every state's circle is cut at the same place, or their mixture would have no order.
        law = vonmises(self.concentration, self.mean)
        below = law.cdf(_wrapped(value)) - law.cdf(-np.pi)
        return below, 1 - below

    def _start(self, sample: Sample, reverse: bool) -> dict[str, Any]:
        if np.abs(sample.readings).max() > 10 * np.pi:
            warn("emissions.VonMises takes radians, but these look like degrees; use np.radians")
        counts, edges = np.histogram(_wrapped(sample.readings), _ARCS, (-np.pi, np.pi))
        # The circle is opened where the readings are fewest.
        middle = edges[(counts + np.roll(counts, 1)).argmin()] + np.pi
        opened = sample.through(lambda angles: _wrapped(angles - middle))
        mean, noise = locate(opened, _wrapped(self.mean - middle), 1 / self.concentration, reverse)
        return {"mean": _wrapped(mean + middle), "concentration": 1 / np.maximum(noise, 1e-6) ** 2}


def _wrapped(angle: AnyArray) -> AnyArray:
    return angle - 2 * np.pi * module_of(angle).round(angle / (2 * np.pi))


def _log_scaled_bessel(kappa: AnyArray) -> AnyArray:
    """log(I0(kappa)) - kappa."""
    xp, sharp = module_of(kappa), kappa > _SHARP
    small, large = xp.where(sharp, 1.0, kappa), xp.where(sharp, kappa, _SHARP)
    near = jnp.log(jax.lax.bessel_i0e(small)) if xp is jnp else np.log(np.i0(small)) - small
    series = (1 / 8 + (1 / 16 + 25 / 384 / large) / large) / large
    return xp.where(sharp, series - xp.log(2 * np.pi * large) / 2, near)
