"""The Lomax law: a falling hazard, and a tail that is a power of age."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._arrays import AnyArray, module_of
from ..family import declare, replace
from ..logspace import floats, inverse_log_softplus, log_softplus
from ..waiting import InvertibleLaw


class Lomax(InvertibleLaw):
    """The power law: survival `(1 + age / scale) ** -shape`. The mean is finite if `shape` > 1.

    Args:
        shape: The positive power at which the survival falls in the end.
        scale: The positive unit of age.

    Example:
        >>> float(ct.Lomax(shape=3, scale=4).mean())
        2.0
    """

    shape: Float[Array, ""] = declare("positive", start=3.0, role="shape")
    scale: Float[Array, ""] = declare("positive", time_power=1)

    def __init__(self, *, shape: ArrayLike, scale: ArrayLike) -> None:
        self._assign(shape=shape, scale=scale)

    def log_survival(self, age: ArrayLike) -> Float[Array, "..."]:
        age = floats(age)
        return -self.shape * jnp.log1p(jnp.where(age < 0, 0.0, age) * (1 / self.scale))

    def mean(self) -> Float[Array, ""]:
        excess = jnp.where(self.shape > 1, self.shape - 1, 1.0)
        return jnp.where(self.shape > 1, self.scale / excess, jnp.inf)

    def _log_cumulative_hazard(self, log_age: Array) -> Array:
        return jnp.log(self.shape) + log_softplus(log_age - jnp.log(self.scale))

    def _log_age_at(self, log_hazard: AnyArray) -> Array:
        xp = module_of(self, log_hazard)
        return xp.log(self.scale) + inverse_log_softplus(log_hazard - xp.log(self.shape))

    def _tail_power(self) -> float:
        return float(self.shape)

    def _with_hazard_times(self, log_factor: AnyArray) -> Self:
        xp = module_of(self, log_factor)
        return replace(self, shape=xp.asarray(self.shape * xp.exp(log_factor)))
