"""The Gamma law, with an incomplete gamma function that is accurate in both tails.

With x = age / scale and t = x exp(±u), the smaller tail is x^shape exp(-x) / Γ(shape) times the
integral over u > 0 of exp(±shape u - x expm1(±u)). That integrand falls from 1 like something
between an exponential and half a Gaussian, so one Gauss-Legendre rule, stretched to where it has
died away, serves every shape. It is all elementary functions, so it has every derivative.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._arrays import module_of
from ..family import declare
from ..logspace import along_last, largest_exponent, log_hazard_of_tail, split_at, stirling_error
from ..waiting import LogHazardLaw

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(28)
# The integrand is cut off at exp(-_DEPTH).
_DEPTH = 38.0
# A small shape makes the lower integrand slow to die, so recurrence first raises it by this much.
_RAISE = 12


class Gamma(LogHazardLaw):
    """The density is proportional to `age ** (shape - 1) * exp(-age / scale)`.

    Args:
        shape: Positive. The hazard rises with age if it is above 1, and falls if it is below.
        scale: The positive unit of age. R's `rate` is its inverse.

    Example:
        >>> float(ct.Gamma(shape=2, scale=3).mean())
        6.0
    """

    shape: Float[Array, ""] = declare("positive", start=1.0, role="shape")
    scale: Float[Array, ""] = declare("positive", time_power=1, role="tail scale", source="shape")
    _tabulate: ClassVar[bool] = True

    def __init__(self, *, shape: ArrayLike, scale: ArrayLike) -> None:
        self._assign(shape=shape, scale=scale)

    def mean(self) -> Float[Array, ""]:
        return self.shape * self.scale

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        return self.scale * jax.random.gamma(key, self.shape, shape)

    def _log_cumulative_hazard(self, log_age: Array) -> Array:
        return _log_cumulative_hazard(self.shape, log_age - jnp.log(self.shape * self.scale))

    def _log_age_window(self) -> tuple[Array, Array]:
        return module_of(self).log(self.scale * (self.shape + 0.5)), (self.shape + 0.5) ** -0.5

    def _log_typical_age(self) -> float:
        # About the median; below shape 1, where that says little of the unit of time, the mean.
        shape = float(self.shape)
        return float(np.log(shape) + np.log(float(self.scale))) - 1 / (3 * max(shape, 1))


@jax.jit
def _log_cumulative_hazard(shape: Array, log_ratio: Array) -> Array:
    """`log_ratio` is the log of the age over the mean."""
    log_ratio, excess = split_at(log_ratio, largest_exponent() - 5)
    x = shape * jnp.exp(log_ratio)
    upper = x > shape + 1
    # log(x^shape exp(-x) / Γ(shape)), arranged so that nothing large cancels.
    log_front = shape * (log_ratio - jnp.expm1(log_ratio))
    log_front += jnp.log(shape / (2 * np.pi)) / 2 - stirling_error(shape)

    # terms[n] = x^(n + 1) / (shape (shape + 1) ... (shape + n)), over x.
    steps = along_last(np.arange(_RAISE), x)
    log_x = jnp.where(upper, 0.0, log_ratio + jnp.log(shape))
    terms = jnp.exp(steps * log_x[..., None] - jnp.cumsum(jnp.log(shape + steps), -1))

    sign = jnp.where(upper, 1.0, -1.0)
    reach, area = _integral(jnp.where(upper, shape, shape + _RAISE), x, sign)
    lower_sum = terms.sum(-1) + terms[..., -1] * jnp.exp(log_x) * reach * area
    log_sum = jnp.log(jnp.where(upper, area, lower_sum)) + jnp.where(upper, jnp.log(reach), 0.0)
    return log_hazard_of_tail(log_front + log_sum, upper) + excess


def _integral(shape: Array, x: Array, sign: Array) -> tuple[Array, Array]:
    """The length of the range of u, and the integrand's mean over it."""
    reach = _reach(*jax.lax.stop_gradient((shape, x)), sign)
    u = (sign * reach)[..., None] * along_last((1 + _NODES) / 2, x)
    integrand = jnp.exp(shape[..., None] * u - x[..., None] * jnp.expm1(u))
    return reach, (along_last(_WEIGHTS / 2, x) * integrand).sum(-1)


def _reach(shape: Array, x: Array, sign: Array) -> Array:
    """A little past the u at which the integrand is exp(-_DEPTH)."""
    slope = sign * (x - shape)
    parabola = 2 * _DEPTH / (slope + jnp.hypot(slope, jnp.sqrt(2 * _DEPTH * x)))
    above = jnp.log1p((_DEPTH + shape * parabola) / x)
    fall = x * jnp.expm1(-parabola)
    below = parabola - (fall + shape * parabola - _DEPTH) / (shape - x - fall)
    return jnp.where(sign > 0, above, below)
