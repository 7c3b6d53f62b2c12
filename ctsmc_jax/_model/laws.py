"""The waiting laws that have closed forms, and mixtures of laws."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._errors import ModelError
from .logspace import (
    by_precision,
    floats,
    log_failure,
    log_hazard_of_tail,
    log_softplus,
    log_weighted_sum,
    quotient,
    saturating_exp,
    split_at,
)
from .quadrature import LEVELS
from .values import check_probabilities, parameter
from .waiting import LogHazardLaw, Waiting, require_law

MAX_MIXTURE_LAWS = 256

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


class Mixture(LogHazardLaw):
    """A stay follows `laws[i]` with probability `weights[i]`."""

    weights: Float[Array, " law"]
    laws: tuple[Waiting, ...]

    def __init__(self, *, weights: ArrayLike | Sequence[Any], laws: Sequence[Waiting]) -> None:
        if not isinstance(laws, Sequence) or not 1 <= len(laws) <= MAX_MIXTURE_LAWS:
            raise ModelError(f"Mixture's laws must be a list of 1 to {MAX_MIXTURE_LAWS} laws")
        self.laws = tuple(require_law(law, f"Mixture's laws[{i}]") for i, law in enumerate(laws))
        self.weights = parameter(weights, "Mixture's weights", ndim=(1,))
        if len(self.weights) != len(laws):
            raise ModelError(
                f"Mixture has {len(self.weights)} weights for {len(laws)} laws; give one for each"
            )
        check_probabilities(self.weights, "Mixture's weights", range(len(laws)), "law")

    def log_survival(self, age: ArrayLike) -> Float[Array, "..."]:
        # Only the parts' `log_survival` is used, so a table can stand in for a costly part. One
        # table of the whole would miss a sharp part that lies far from the others.
        age, shares = floats(age), self._shares()
        newborn = age <= 0
        parts = [law.log_survival(jnp.where(newborn, 1.0, age)) for law in self.laws]
        parts = jnp.maximum(jnp.stack(parts, axis=-1), -by_precision(1e300, 1e37))
        ended = -(shares * jnp.expm1(parts)).sum(-1)
        late = ended > 0.5
        early = jnp.log1p(-jnp.where(late, 0.0, ended))
        return jnp.where(newborn, 0.0, jnp.where(late, log_weighted_sum(shares, parts), early))

    def mean(self) -> Float[Array, ""]:
        return weighted_mean(self._shares(), jnp.stack([law.mean() for law in self.laws]))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        choice, *keys = jax.random.split(key, 1 + len(self.laws))
        draws = jnp.stack([law.sample(k, shape) for law, k in zip(self.laws, keys, strict=True)])
        chosen = jax.random.categorical(choice, jnp.log(self.weights), shape=shape)
        return jnp.take_along_axis(draws, chosen[None], axis=0)[0]

    def _shares(self) -> Array:
        # Off the simplex, where derivatives look, the survival must still begin at 1.
        return self.weights / self.weights.sum()

    def _log_cumulative_hazard(self, log_age: Array) -> Array:
        shares = self._shares()
        parts = jnp.stack([law._log_cumulative_hazard(log_age) for law in self.laws], axis=-1)
        parts = jnp.where(jnp.isposinf(parts), by_precision(1e100, 1e15), parts)
        # So far out, the longest-lived part is the whole mixture, to rounding.
        lowest = jnp.where(shares > 0, parts, jnp.inf).min(-1)
        excess = split_at(lowest, by_precision(100.0, 25.0))[1]
        log_survival = log_weighted_sum(shares, -saturating_exp(parts - excess[..., None]))
        late = log_survival < -0.5
        log_tail = jnp.where(late, log_survival, log_weighted_sum(shares, log_failure(parts)))
        return log_hazard_of_tail(log_tail, late) + excess

    def _edges(self, log_ratio: ArrayLike = 0.0) -> Float[Array, " edge"]:
        return jnp.concatenate([law._edges(log_ratio) for law in self.laws])

    def _tail_power(self) -> float:
        weights = np.asarray(self.weights)
        return min(law._tail_power() for law, w in zip(self.laws, weights, strict=True) if w > 0)


def weighted_mean(weights: Float[Array, " law"], means: Float[Array, " law"]) -> Array:
    """The mean of a mixture, in which an infinite mean of weight 0 does not count."""
    endless = jnp.isinf(means)
    total = (weights * jnp.where(endless, 0.0, means)).sum()
    return jnp.where((endless & (weights > 0)).any(), jnp.inf, total)
