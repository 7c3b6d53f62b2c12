"""A law that draws one of several laws for each stay."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._errors import ModelError
from ..family import declare, replace
from ..logspace import (
    along_last,
    by_precision,
    floats,
    log_failure,
    log_hazard_of_tail,
    log_weighted_sum,
    saturating_exp,
    split_at,
)
from ..values import check_probabilities
from ..waiting import LogHazardLaw, Waiting, require_law

MAX_MIXTURE_LAWS = 256


class Mixture(LogHazardLaw):
    """A stay follows `laws[i]` with probability `weights[i]`.

    Args:
        weights: Probabilities that sum to 1.
        laws: A law for each weight.

    Example:
        >>> laws = [ct.Exponential(rate=1), ct.Exponential(rate=0.1)]
        >>> float(ct.Mixture(weights=[0.5, 0.5], laws=laws).mean())
        5.5
    """

    weights: Float[Array, " law"] = declare("simplex", ndim=(1,))
    laws: tuple[Waiting, ...] = declare("parts")

    def __init__(self, *, weights: ArrayLike | Sequence[Any], laws: Sequence[Waiting]) -> None:
        if not isinstance(laws, Sequence) or not 1 <= len(laws) <= MAX_MIXTURE_LAWS:
            raise ModelError(f"Mixture's laws must be a list of 1 to {MAX_MIXTURE_LAWS} laws")
        self.laws = tuple(require_law(law, f"Mixture's laws[{i}]") for i, law in enumerate(laws))
        self._assign(weights=weights)
        if len(self.weights) != len(laws):
            raise ModelError(
                f"Mixture has {len(self.weights)} weights for {len(laws)} laws; give one for each"
            )
        check_probabilities(self.weights, "Mixture's weights", range(len(laws)), "law")

    def log_survival(self, age: ArrayLike) -> Float[Array, "..."]:
        # Only the parts' `log_survival` is used, so a table can stand in for a costly part. One
        # table of the whole would miss a sharp part that lies far from the others.
        age = floats(age)
        shares = along_last(self._shares(), age)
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
        shares = along_last(self._shares(), log_age)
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

    def _knots(self) -> tuple[float, ...]:
        return tuple(age for law in self.laws for age in law._knots())

    def _tail_power(self) -> float:
        weights = np.asarray(self.weights)
        return min(law._tail_power() for law, w in zip(self.laws, weights, strict=True) if w > 0)

    def _log_typical_age(self) -> float:
        ages = [law._log_typical_age() for law in self.laws]
        return float(np.average(ages, weights=np.asarray(self.weights)))

    def _neutral(self) -> Self:
        # Equal parts would stay equal for ever.
        gap = 1.5 * (np.ptp([law._log_typical_age() for law in self.laws]) < 0.1)
        laws = (law._neutral()._stretched(gap * place) for place, law in enumerate(self.laws))
        return replace(self, laws=tuple(laws))

    def _stretched(self, log_factor: float) -> Self:
        return replace(self, laws=tuple(law._stretched(log_factor) for law in self.laws))


def weighted_mean(weights: Float[Array, " law"], means: Float[Array, " law"]) -> Array:
    """The mean of a mixture, in which an infinite mean of weight 0 does not count."""
    endless = jnp.isinf(means)
    total = (weights * jnp.where(endless, 0.0, means)).sum()
    return jnp.where((endless & (weights > 0)).any(), jnp.inf, total)
