"""The log-normal law, with a normal tail whose derivatives stay accurate far out."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..family import declare, replace
from ..logspace import along_last, floats, log_hazard_of_tail
from ..waiting import LogHazardLaw

_LAGUERRE_NODES, _LAGUERRE_WEIGHTS = np.polynomial.laguerre.laggauss(12)


class LogNormal(LogHazardLaw):
    """The log of the stay is normal, with mean `mu` and standard deviation `sigma`.

    Args:
        mu: The log of the median stay.
        sigma: Positive.

    Example:
        >>> round(float(ct.LogNormal(mu=0, sigma=2).quantile(0.5)), 6)
        1.0
    """

    mu: Float[Array, ""] = declare("real", role="log scale", source="sigma")
    sigma: Float[Array, ""] = declare("positive", start=1.0, role="shape")
    _tabulate: ClassVar[bool] = True

    def __init__(self, *, mu: ArrayLike, sigma: ArrayLike) -> None:
        self._assign(mu=mu, sigma=sigma)

    def mean(self) -> Float[Array, ""]:
        return jnp.exp(self.mu + self.sigma**2 / 2)

    def quantile(self, p: ArrayLike) -> Float[Array, "..."]:
        from jax.scipy.special import ndtri

        return jnp.exp(self.mu + self.sigma * ndtri(floats(p)))

    def _log_cumulative_hazard(self, log_age: Array) -> Array:
        score = (log_age - self.mu) / self.sigma
        return log_hazard_of_tail(_log_normal_tail(jnp.where(score > 0, score, -score)), score > 0)

    def _log_age_window(self) -> tuple[Array, Array]:
        return self.mu, self.sigma

    def _stretched(self, log_factor: float) -> Self:
        return replace(self, mu=np.asarray(np.asarray(self.mu) + log_factor))


def _log_normal_tail(score: Array) -> Array:
    """log P(Z > score) for score >= 0. The derivatives of `log_ndtr` cancel far in the tail."""
    far = score > 6
    near, distant = jnp.where(far, 0.0, score), jnp.where(far, score, 6.0)
    # Mills's ratio times the score is the mean of exp(-(t / score)² / 2) for exponential t.
    damping = jnp.exp(-0.5 * (along_last(_LAGUERRE_NODES, score) / distant[..., None]) ** 2)
    log_mills = jnp.log((along_last(_LAGUERRE_WEIGHTS, score) * damping).sum(-1)) - jnp.log(distant)
    log_density = -0.5 * distant**2 - float(np.log(2 * np.pi)) / 2
    return jnp.where(far, log_density + log_mills, jnp.log(jax.lax.erfc(near * 0.5**0.5) / 2))
