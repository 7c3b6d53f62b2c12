"""The waiting laws that have closed forms."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .logspace import (
    by_precision,
    floats,
    log_failure,
    log_hazard_of_tail,
    log_softplus,
    quotient,
    saturating_exp,
    split_at,
)
from .quadrature import LEVELS
from .values import parameter
from .waiting import LogHazardLaw

_LAGUERRE_NODES, _LAGUERRE_WEIGHTS = np.polynomial.laguerre.laggauss(12)
# The series of expm1(x) / x, from its highest power down, and the x up to which it is exact.
_EXPREL_SERIES, _SLOW_GROWTH = [1 / math.factorial(n) for n in range(11, 0, -1)], 0.2


class _Invertible(LogHazardLaw):
    """A law whose `_log_age_at` is a closed form."""

    def _edges(self, log_ratio: ArrayLike = 0.0) -> Float[Array, " edge"]:
        reach = by_precision(230.0, 60.0)
        law, levels = jax.lax.stop_gradient((self, floats(LEVELS) - log_ratio))
        return jnp.clip(law._log_age_at(levels), -reach, reach)


class Exponential(_Invertible):
    """The constant hazard `rate`: the stay of a Markov chain."""

    rate: Float[Array, ""]

    def __init__(self, *, rate: ArrayLike) -> None:
        self.rate = parameter(rate, "Exponential's rate", "positive")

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

    def _log_age_at(self, log_hazard: Array) -> Array:
        return log_hazard - jnp.log(self.rate)


class Weibull(_Invertible):
    """Survival `exp(-(age / scale) ** shape)`. The hazard rises with age if `shape` > 1."""

    shape: Float[Array, ""]
    scale: Float[Array, ""]

    def __init__(self, *, shape: ArrayLike, scale: ArrayLike) -> None:
        self.shape = parameter(shape, "Weibull's shape", "positive")
        self.scale = parameter(scale, "Weibull's scale", "positive")

    def mean(self) -> Float[Array, ""]:
        return self.scale * jnp.exp(special.gammaln(1 + 1 / self.shape))

    def _log_cumulative_hazard(self, log_age: Array) -> Array:
        return self.shape * (log_age - jnp.log(self.scale))

    def _log_age_at(self, log_hazard: Array) -> Array:
        return jnp.log(self.scale) + log_hazard / self.shape


class LogLogistic(_Invertible):
    """Survival `1 / (1 + (age / scale) ** shape)`. The mean is finite if `shape` > 1."""

    shape: Float[Array, ""]
    scale: Float[Array, ""]

    def __init__(self, *, shape: ArrayLike, scale: ArrayLike) -> None:
        self.shape = parameter(shape, "LogLogistic's shape", "positive")
        self.scale = parameter(scale, "LogLogistic's scale", "positive")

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

    def _log_age_at(self, log_hazard: Array) -> Array:
        return jnp.log(self.scale) + _inverse_log_softplus(log_hazard) / self.shape

    def _tail_power(self) -> float:
        return float(self.shape)


class Lomax(_Invertible):
    """The power law: survival `(1 + age / scale) ** -shape`. The mean is finite if `shape` > 1."""

    shape: Float[Array, ""]
    scale: Float[Array, ""]

    def __init__(self, *, shape: ArrayLike, scale: ArrayLike) -> None:
        self.shape = parameter(shape, "Lomax's shape", "positive")
        self.scale = parameter(scale, "Lomax's scale", "positive")

    def log_survival(self, age: ArrayLike) -> Float[Array, "..."]:
        age = floats(age)
        return -self.shape * jnp.log1p(jnp.where(age < 0, 0.0, age) * (1 / self.scale))

    def mean(self) -> Float[Array, ""]:
        excess = jnp.where(self.shape > 1, self.shape - 1, 1.0)
        return jnp.where(self.shape > 1, self.scale / excess, jnp.inf)

    def _log_cumulative_hazard(self, log_age: Array) -> Array:
        return jnp.log(self.shape) + log_softplus(log_age - jnp.log(self.scale))

    def _log_age_at(self, log_hazard: Array) -> Array:
        return jnp.log(self.scale) + _inverse_log_softplus(log_hazard - jnp.log(self.shape))

    def _tail_power(self) -> float:
        return float(self.shape)


def _inverse_log_softplus(value: Array) -> Array:
    return jnp.exp(value) + log_failure(value)


class Gompertz(LogHazardLaw):
    """The hazard `rate * exp(shape * age)`. With a negative `shape`, some stays never end."""

    shape: Float[Array, ""]
    rate: Float[Array, ""]

    def __init__(self, *, shape: ArrayLike, rate: ArrayLike) -> None:
        self.shape = parameter(shape, "Gompertz's shape")
        self.rate = parameter(rate, "Gompertz's rate", "positive")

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
        return -jnp.log(self.rate + jnp.abs(self.shape)), jnp.ones_like(self.rate)

    def _tail_power(self) -> float:
        return 0.0 if float(self.shape) < 0 else np.inf


class LogNormal(LogHazardLaw):
    """The log of the stay is normal, with mean `mu` and standard deviation `sigma`."""

    mu: Float[Array, ""]
    sigma: Float[Array, ""]
    _tabulate: ClassVar[bool] = True

    def __init__(self, *, mu: ArrayLike, sigma: ArrayLike) -> None:
        self.mu = parameter(mu, "LogNormal's mu")
        self.sigma = parameter(sigma, "LogNormal's sigma", "positive")

    def mean(self) -> Float[Array, ""]:
        return jnp.exp(self.mu + self.sigma**2 / 2)

    def quantile(self, p: ArrayLike) -> Float[Array, "..."]:
        return jnp.exp(self.mu + self.sigma * special.ndtri(floats(p)))

    def _log_cumulative_hazard(self, log_age: Array) -> Array:
        score = (log_age - self.mu) / self.sigma
        return log_hazard_of_tail(_log_normal_tail(jnp.where(score > 0, score, -score)), score > 0)

    def _log_age_window(self) -> tuple[Array, Array]:
        return self.mu, self.sigma


def _log_normal_tail(score: Array) -> Array:
    """log P(Z > score) for score >= 0. The derivatives of `log_ndtr` cancel far in the tail."""
    far = score > 6
    near, distant = jnp.where(far, 0.0, score), jnp.where(far, score, 6.0)
    # Mills's ratio times the score is the mean of exp(-(t / score)² / 2) for exponential t.
    damping = jnp.exp(-0.5 * (floats(_LAGUERRE_NODES) / distant[..., None]) ** 2)
    log_mills = jnp.log((floats(_LAGUERRE_WEIGHTS) * damping).sum(-1)) - jnp.log(distant)
    log_density = -0.5 * distant**2 - float(np.log(2 * np.pi)) / 2
    return jnp.where(far, log_density + log_mills, jnp.log(special.erfc(near * 0.5**0.5) / 2))
