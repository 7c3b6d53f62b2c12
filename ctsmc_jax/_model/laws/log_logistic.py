"""The log-logistic law: a hazard that may rise and then fall, with a heavy tail."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._arrays import AnyArray, module_of
from ..family import declare
from ..logspace import by_precision, floats, inverse_log_softplus, log_softplus, split_at
from ..waiting import InvertibleLaw


class LogLogistic(InvertibleLaw):
    """Survival `1 / (1 + (age / scale) ** shape)`. The mean is finite if `shape` > 1.

    Args:
        shape: Positive. Above 1 the hazard rises and then falls.
        scale: The median stay.

    Example:
        >>> round(float(ct.LogLogistic(shape=2, scale=5).quantile(0.5)), 6)
        5.0
    """

    shape: Float[Array, ""] = declare("positive", start=1.5, role="shape")
    scale: Float[Array, ""] = declare("positive", time_power=1, role="scale", source="shape")

    def __init__(self, *, shape: ArrayLike, scale: ArrayLike) -> None:
        self._assign(shape=shape, scale=scale)

    def log_survival(self, age: ArrayLike) -> Float[Array, "..."]:
        age = floats(age)
        newborn = age <= 0
        log_odds = self.shape * (jnp.log(jnp.where(newborn, 1.0, age)) - jnp.log(self.scale))
        capped, excess = split_at(log_odds, by_precision(40.0, 17.0))
        return jnp.where(newborn, 0.0, -jnp.log1p(jnp.exp(capped)) - excess)

    def mean(self) -> Float[Array, ""]:
        angle = jnp.pi / jnp.where(self.shape > 1, self.shape, 2.0)
        return jnp.where(self.shape > 1, self.scale * angle / jnp.sin(angle), jnp.inf)

    def _log_cumulative_hazard(self, log_age: Array) -> Array:
        return log_softplus(self.shape * (log_age - jnp.log(self.scale)))

    def _log_age_at(self, log_hazard: AnyArray) -> Array:
        xp = module_of(self, log_hazard)
        return xp.log(self.scale) + inverse_log_softplus(log_hazard) / self.shape

    def _tail_power(self) -> float:
        return float(self.shape)
