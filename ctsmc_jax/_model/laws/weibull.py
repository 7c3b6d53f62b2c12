"""The Weibull law: a hazard that is a power of age."""

from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._arrays import AnyArray, module_of
from ..family import declare, replace
from ..waiting import InvertibleLaw


class Weibull(InvertibleLaw):
    """Survival `exp(-(age / scale) ** shape)`. The hazard rises with age if `shape` > 1.

    Args:
        shape: Positive. With 1 the law is exponential.
        scale: The age by which 63% of the stays have ended.

    Example:
        >>> round(float(ct.Weibull(shape=2, scale=1).hazard(3)), 6)
        6.0
    """

    shape: Float[Array, ""] = declare("positive", start=1.0, role="shape")
    scale: Float[Array, ""] = declare("positive", time_power=1, role="scale", source="shape")

    def __init__(self, *, shape: ArrayLike, scale: ArrayLike) -> None:
        self._assign(shape=shape, scale=scale)

    def mean(self) -> Float[Array, ""]:
        return self.scale * jnp.exp(jax.lax.lgamma(1 + 1 / self.shape))

    def _log_cumulative_hazard(self, log_age: Array) -> Array:
        return self.shape * (log_age - jnp.log(self.scale))

    def _log_age_at(self, log_hazard: AnyArray) -> Array:
        xp = module_of(self, log_hazard)
        return xp.log(self.scale) + log_hazard / self.shape

    def _with_hazard_times(self, log_factor: AnyArray) -> Self:
        xp = module_of(self, log_factor)
        return replace(self, scale=xp.asarray(self.scale * xp.exp(-log_factor / self.shape)))
