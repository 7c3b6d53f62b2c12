"""Readings with normal noise about a mean for each state."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._arrays import AnyArray, module_of
from ..._errors import ModelError
from ..family import declare, replace
from .base import (
    Refusals,
    ScalarEmission,
    Tails,
    where_possible,
)
from .clusters import Sample, cluster


class Normal(ScalarEmission):
    """A reading is normal with the state's `mean` and `sd`. A scalar is shared by the states."""

    mean: Float[Array, "*state"] = declare("real", ndim=(0, 1), gauges=("sd",))
    sd: Float[Array, "*state"] = declare("positive", ndim=(0, 1), role="sd")

    def __init__(self, *, mean: ArrayLike | Sequence[Any], sd: ArrayLike | Sequence[Any]) -> None:
        self._assign(mean=mean, sd=sd)
        if self.mean.ndim == self.sd.ndim == 0:
            raise ModelError("Normal's mean must be a list, with a number for each state")
        if self.mean.ndim == self.sd.ndim and self.mean.shape != self.sd.shape:
            raise ModelError(
                f"Normal has {len(self.mean)} means and {len(self.sd)} values of sd; "
                "give an sd for each state, or one number for all"
            )

    def sample(self, key: PRNGKeyArray, state: ArrayLike) -> Float[Array, ""]:
        return (self.mean + self.sd * jax.random.normal(key))[state]

    def _log_prob(self, value: AnyArray) -> AnyArray:
        xp = module_of(value)
        finite = xp.isfinite(value)
        score = xp.where(finite, value - self.mean, 0.0) / self.sd
        log_density = -0.5 * score**2 - xp.log(self.sd) - math.log(2 * math.pi) / 2
        return where_possible(finite, log_density, value)

    def _tails(self, values: np.ndarray, n_states: int, spread: np.ndarray) -> Tails:
        from scipy.special import ndtr

        score = (values[:, None] - np.asarray(self.mean)) / np.asarray(self.sd)
        return ndtr(score), ndtr(-score)

    def _refusals(self, values: np.ndarray) -> Refusals:
        return [(np.isinf(values), "a finite number")]

    def _from_data(self, sample: Callable[[int], Sample], reverse: bool) -> Self:
        if not (found := sample(0)).varies:
            return self
        seen, sd, spread = found.allowed.any(0), np.asarray(self.sd), found.readings.std()
        if self.mean.ndim == 0:
            mean = np.asarray(found.readings.mean())
            noise = spread * np.geomspace(0.5, 1.5, len(sd))[sd.argsort(kind="stable").argsort()]
        else:
            mean, within = cluster(found, self.mean, reverse)
            # Clusters have their tails cut off, so their spread understates the noise.
            noise = np.maximum(1.3 * within, 0.05 * spread)
        return replace(self, mean=mean, sd=np.where(seen if sd.ndim else True, noise, sd))
