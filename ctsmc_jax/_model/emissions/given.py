"""Readings that are log-likelihoods already, such as a network's output."""

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._arrays import module_of
from ..logspace import floats
from .base import ByState, Emission, Refusals


class Given(Emission):
    """The values are already log-likelihoods, `[row, state]`. Gradients flow into them.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
        >>> model, data = ct.Model(chain, ct.Given(), initial=[1, 0]), ct.Data([0], [[-2.0, -5.0]])
        >>> round(float(ct.log_likelihood(model, data)), 6)
        -2.0
    """

    def log_prob(self, value: ArrayLike) -> Float[Array, " state"]:
        return floats(value)

    def _log_probs(self, values: ByState, n_states: int) -> ByState:
        xp = module_of(values)
        return xp.where(xp.isnan(values).all(axis=1, keepdims=True), 0.0, values)

    def _reading_shape(self, n_states: int) -> tuple[tuple[int, ...], str]:
        return (n_states,), "a log-likelihood for each state"

    def _refusals(self, values: np.ndarray) -> Refusals:
        partly = np.isnan(values) & ~np.isnan(values).all(axis=-1, keepdims=True)
        return [
            (np.isposinf(values), "a log-likelihood, which may be -inf but not inf"),
            (partly, "a log-likelihood for every state, or NaN for all of them"),
        ]
