"""The emission of a chain that is not hidden: a reading names the state."""

from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._arrays import AnyArray
from ..._errors import ModelError
from ..labels import Label
from ..logspace import floats
from .base import ByState, ScalarEmission, Tails, where_possible
from .categorical import level_tails


class Observed(ScalarEmission):
    """The value is the state's label. This is a model's default emission.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
        >>> ct.Model(chain).emission
        Observed()
    """

    _levels_option = "states"

    def _log_prob(self, value: AnyArray) -> AnyArray:
        raise ModelError(
            "Observed has no log_prob apart from a Model, which knows the states; "
            "Categorical with the identity matrix is the same emission"
        )

    def sample(self, key: PRNGKeyArray, state: ArrayLike) -> Float[Array, ""]:
        """The state's position."""
        return floats(state)

    def _log_probs(self, values: Float[AnyArray, " row"], n_states: int) -> ByState:
        column = values[:, None]
        named = column == np.arange(n_states, dtype=values.dtype)[None]
        return where_possible(named, np.zeros((), values.dtype), column)

    def _tails(self, values: np.ndarray, n_states: int, spread: np.ndarray) -> Tails:
        return level_tails(np.eye(n_states), values, spread)

    def _levels(self, states: tuple[Label, ...]) -> tuple[Any, ...]:
        return states
