"""Readings that are counts, with a mean for each state."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._arrays import AnyArray, module_of, to_numpy
from ..family import declare, replace
from ..logspace import floats, log_gamma, masked_log
from .base import Refusals, ScalarEmission, Tails, where_possible
from .clusters import Sample, cluster


class Poisson(ScalarEmission):
    """A reading is a count with the mean `rate[state]`."""

    rate: Float[Array, " state"] = declare("non-negative", ndim=(1,))

    def __init__(self, *, rate: ArrayLike | Sequence[Any]) -> None:
        self._assign(rate=rate)

    def sample(self, key: PRNGKeyArray, state: ArrayLike) -> Float[Array, ""]:
        return floats(jax.random.poisson(key, jnp.asarray(self.rate)[state]))

    def _log_prob(self, value: AnyArray) -> AnyArray:
        xp = module_of(value)
        whole = xp.isfinite(value) & (value >= 0) & (value == xp.floor(value))
        count = xp.where(whole, value, 0.0)
        log_mass = count * masked_log(self.rate, 0.0) - self.rate - log_gamma(count + 1)
        return where_possible(whole & ((self.rate != 0) | (count == 0)), log_mass, value)

    def _tails(self, values: np.ndarray, n_states: int, spread: np.ndarray) -> Tails:
        from scipy.special import pdtr, pdtrc

        count, rate = values[:, None], np.asarray(self.rate, float)
        own = np.exp(to_numpy(self)._log_prob(count))
        under = np.where(count > 0, pdtr(np.maximum(count - 1, 0), rate), 0)
        return under + spread * own, pdtrc(count, rate) + (1 - spread) * own

    def _refusals(self, values: np.ndarray) -> Refusals:
        wrong = (values < 0) | (values > np.floor(values)) | np.isinf(values)
        return [(wrong, "a count: a whole number, 0 or more")]

    def _from_data(self, sample: Callable[[int], Sample], reverse: bool) -> Self:
        if not (found := sample(0)).varies:
            return self
        rate = np.maximum(cluster(found, self.rate, reverse)[0], 0.05 * found.readings.mean())
        return replace(self, rate=rate * (np.asarray(self.rate) > 0))
