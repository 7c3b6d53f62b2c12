"""The exponential law: a stay without memory."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._arrays import AnyArray, module_of
from ..family import declare, replace
from ..logspace import floats, quotient
from ..waiting import InvertibleLaw


class Exponential(InvertibleLaw):
    """The constant hazard `rate`: the stay of a Markov chain.

    Args:
        rate: The positive hazard.

    Example:
        >>> float(ct.Exponential(rate=4).mean())
        0.25
    """

    rate: Float[Array, ""] = declare("positive", time_power=-1)

    def __init__(self, *, rate: ArrayLike) -> None:
        self._assign(rate=rate)

    def log_survival(self, age: ArrayLike) -> Float[Array, "..."]:
        age = floats(age)
        return jnp.where(age < 0, 0.0, -self.rate * age)

    def hazard(self, age: ArrayLike) -> Float[Array, "..."]:
        return jnp.where(floats(age) < 0, 0.0, self.rate)

    def log_density(self, age: ArrayLike) -> Float[Array, "..."]:
        return jnp.where(floats(age) < 0, -jnp.inf, jnp.log(self.rate) + self.log_survival(age))

    def mean(self) -> Float[Array, ""]:
        # A traced generator gives its absorbing states the rate 0.
        return jnp.where(self.rate == 0, jnp.inf, quotient(floats(1), self.rate))

    def _log_cumulative_hazard(self, log_age: Array) -> Array:
        return log_age + jnp.log(self.rate)

    def _log_age_at(self, log_hazard: AnyArray) -> Array:
        xp = module_of(self, log_hazard)
        return log_hazard - xp.log(self.rate)

    def _with_hazard_times(self, log_factor: AnyArray) -> Self:
        xp = module_of(self, log_factor)
        return replace(self, rate=xp.asarray(self.rate * xp.exp(log_factor)))
