"""Readings that count the successes in a known number of trials."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._arrays import AnyArray, module_of
from ..._errors import ModelError
from ..family import declare
from ..logspace import log_gamma
from ..values import Numbers
from .base import Refusals, Tails
from .clusters import Sample, cluster
from .parametric import Counts, times_log


class Binomial(Counts):
    """A reading is the number of successes. A scalar is shared by the states.

    Args:
        trials: The number of trials in each state, which is never fitted. 1 gives a yes or no.
        prob: The chance of a success. One that is 0 or 1 stays so in a fit.

    Example:
        >>> print(ct.emissions.Binomial(trials=2, prob=[0.5, 0.9]).log_prob(2).round(2))
        [-1.39 -0.21]
    """

    trials: int | tuple[int, ...] = declare("fixed", ndim=(0, 1))
    prob: Float[Array, "*state"] = declare("probability", ndim=(0, 1), start=0.5)
    _public_name, _format_version = "emissions.Binomial", 2

    def __init__(self, trials: Numbers, prob: Numbers) -> None:
        self._assign(trials=trials, prob=prob)
        counts = np.ravel(self.trials)
        if ((counts < 0) | (counts % 1 != 0) | (counts > 2**53)).any():
            raise ModelError(
                f"emissions.Binomial's trials is {self.trials}; give whole numbers, 0 or more"
            )
        self.trials = tuple(map(int, counts)) if np.ndim(self.trials) else int(counts[0])

    def _in_support(self, value: AnyArray) -> AnyArray:
        return super()._in_support(value) & (value <= int(np.max(self.trials)))

    def _refusals(self, values: np.ndarray) -> Refusals:
        takes = f"a whole number from 0 to {np.max(self.trials)}"
        return [(wrong, takes) for wrong, _ in super()._refusals(values)]

    def _draw(self, key: PRNGKeyArray) -> Array:
        return jax.random.binomial(key, jnp.asarray(self.trials), jax.lax.stop_gradient(self.prob))

    def _log_density(self, value: AnyArray) -> AnyArray:
        xp = module_of(value)
        trials = xp.asarray(self.trials, value.dtype)
        failures = xp.maximum(trials - value, 0)
        ways = log_gamma(trials + 1) - log_gamma(value + 1) - log_gamma(failures + 1)
        chance = times_log(value, self.prob) + times_log(failures, 1 - self.prob)
        return xp.where(value <= trials, ways + chance, -np.inf)

    def _split(self, value: np.ndarray) -> Tails:
        from scipy.special import betainc, betaincc

        failures = np.asarray(self.trials) - value
        own = value + 1, np.maximum(failures, 1), self.prob
        return np.where(failures > 0, betaincc(*own), 1), np.where(failures > 0, betainc(*own), 0)

    def _start(self, sample: Sample, reverse: bool) -> dict[str, Any]:
        trials = np.maximum(self.trials, 1)
        share = cluster(sample, trials * self.prob, reverse)[0] / trials
        # Drawn towards the mean, since with few trials the clusters lie at 0 and 1.
        overall, pull = min(sample.readings.mean() / trials.max(), 1), 0.4 / np.sqrt(trials)
        return {"prob": (1 - pull) * share.clip(0, 1) + pull * overall}
