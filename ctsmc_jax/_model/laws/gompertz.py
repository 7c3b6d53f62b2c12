"""The Gompertz law: a hazard that grows or decays exponentially with age."""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._arrays import AnyArray, module_of
from ..family import declare, replace
from ..logspace import (
    floats,
    saturating_exp,
)
from ..waiting import LogHazardLaw

# The series of expm1(x) / x, from its highest power down, and the x up to which it is exact.
_EXPREL_SERIES, _SLOW_GROWTH = [1 / math.factorial(n) for n in range(11, 0, -1)], 0.2


class Gompertz(LogHazardLaw):
    """The hazard `rate * exp(shape * age)`. With a negative `shape`, some stays never end.

    Args:
        shape: The growth of the log hazard in a unit of time, of either sign.
        rate: The positive hazard at age 0.

    Example:
        >>> round(float(ct.Gompertz(shape=np.log(2), rate=0.1).hazard(3)), 6)
        0.8
    """

    shape: Float[Array, ""] = declare("real", start=0.0, time_power=-1, gauges=("shape", "rate"))
    rate: Float[Array, ""] = declare("positive", time_power=-1)

    def __init__(self, *, shape: ArrayLike, rate: ArrayLike) -> None:
        self._assign(shape=shape, rate=rate)

    def log_survival(self, age: ArrayLike) -> Float[Array, "..."]:
        # The engine's inner loop, so each age costs one exp, and no log or division.
        age = floats(age)
        age = jnp.where(age < 0, 0.0, age)
        growth = self.shape * age
        slow = jnp.abs(growth) < _SLOW_GROWTH
        small, series = jnp.where(slow, growth, 0.0), 0.0
        for coefficient in _EXPREL_SERIES:
            series = series * small + coefficient
        # rate / shape goes inside the exponential, so that only a huge product saturates.
        log_size = jnp.log(self.rate) - jnp.log(jnp.abs(jnp.where(self.shape == 0, 1, self.shape)))
        closed = saturating_exp(growth + log_size) - saturating_exp(log_size)
        return -jnp.where(slow, self.rate * age * series, jnp.sign(self.shape) * closed)

    def hazard(self, age: ArrayLike) -> Float[Array, "..."]:
        age = floats(age)
        return jnp.where(age < 0, 0.0, self.rate * saturating_exp(self.shape * age))

    def log_density(self, age: ArrayLike) -> Float[Array, "..."]:
        age = floats(age)
        log_hazard = jnp.log(self.rate) + self.shape * age
        return jnp.where(age < 0, -jnp.inf, log_hazard + self.log_survival(age))

    def _log_cumulative_hazard(self, log_age: Array) -> Array:
        growth = self.shape * saturating_exp(log_age, headroom=6.0)
        slow = jnp.abs(growth) < 0.1
        small, large = jnp.where(slow, growth, 0.0), jnp.where(slow, 1.0, growth)
        # The series of log(expm1(growth) / growth), which passes smoothly through shape 0.
        square = small**2
        series = small / 2 + square / 24 * (1 - square / 120 * (1 - square / 63 + square**2 / 3360))
        closed = jnp.maximum(large, 0) + jnp.log(-jnp.expm1(-jnp.abs(large)))
        closed -= jnp.log(jnp.abs(jnp.where(self.shape == 0, 1.0, self.shape)))
        return jnp.log(self.rate) + jnp.where(slow, log_age + series, closed)

    def _log_age_window(self) -> tuple[Array, Array]:
        xp = module_of(self)
        return -xp.log(self.rate + xp.abs(self.shape)), xp.ones_like(self.rate)

    def _tail_power(self) -> float:
        return 0.0 if float(self.shape) < 0 else np.inf

    def _with_hazard_times(self, log_factor: AnyArray) -> Self:
        xp = module_of(self, log_factor)
        return replace(self, rate=xp.asarray(self.rate * xp.exp(log_factor)))
