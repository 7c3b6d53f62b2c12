"""Readings from a finite set of levels, such as states that may be misclassified."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ..._arrays import AnyArray, is_traced, module_of
from ..._errors import ModelError
from ..family import declare, replace
from ..labels import Label, distinct_labels
from ..logspace import floats, masked_log
from ..values import as_floats, check_probabilities
from .base import ScalarEmission, Tails, where_possible
from .clusters import Samples

MAX_LEVELS = 100_000
# The chance of a correct reading at which a fit from the data begins.
_CORRECT = 0.8


class Categorical(ScalarEmission):
    """A reading is one of `levels`, with the probability `probs[state, level]`.

    The levels default to the states' labels if there are as many, and otherwise to 0, 1, ...
    `log_prob` and `sample` work with the position of a level.

    Args:
        probs: A row for each state, which sums to 1. Zeros stay 0 in a fit.
        levels: The readings' labels, one for each column.

    Example:
        >>> test = ct.Categorical(probs=[[0.9, 0.1], [0.2, 0.8]], levels=["negative", "positive"])
        >>> print(np.exp(test.log_prob(1)).round(2))
        [0.1 0.8]
    """

    probs: Float[Array, "state level"] = declare("simplex", ndim=(2,))
    levels: tuple[Label | float, ...] | None = eqx.field(static=True, default=None)

    def __init__(
        self, *, probs: ArrayLike | Sequence[Any], levels: Iterable[Label | float] | None = None
    ) -> None:
        self.probs = as_floats(probs, "Categorical's probs")
        if self.probs.ndim != 2 or not 1 <= self.probs.shape[1] <= MAX_LEVELS:
            raise ModelError(
                f"Categorical's probs has the shape {self.probs.shape}; it needs a row for each "
                f"state and a column for each of 1 to {MAX_LEVELS} levels"
            )
        count = self.probs.shape[1]
        if levels is not None:
            levels = distinct_labels(levels, "Categorical's levels", (str, int, float))
            if len(levels) != count:
                raise ModelError(
                    f"Categorical has {len(levels)} levels, but probs has {count} columns; "
                    "give a column for each level"
                )
        self.levels = levels
        for x, row in enumerate(() if is_traced(self.probs) else np.asarray(self.probs)):
            name = f"Categorical's row for state {x} (counting from 0)"
            check_probabilities(row, name, levels or range(count), "level")

    def sample(self, key: PRNGKeyArray, state: ArrayLike) -> Float[Array, ""]:
        return floats(jax.random.categorical(key, jnp.log(jnp.asarray(self.probs)[state])))

    def _log_prob(self, value: AnyArray) -> AnyArray:
        xp = module_of(value)
        known = (value >= 0) & (value < self.probs.shape[1]) & (value == xp.floor(value))
        column = xp.take(self.probs, xp.where(known, value, 0).astype(int), axis=1)
        return where_possible(known, masked_log(column if xp is jnp else column[..., 0].T), value)

    def _tails(self, values: np.ndarray, n_states: int, spread: np.ndarray) -> Tails:
        return level_tails(np.asarray(self.probs, float), values, spread)

    def _levels(self, states: tuple[Label, ...]) -> tuple[Any, ...]:
        count = self.probs.shape[-1]
        return self.levels or (states if count == len(states) else tuple(range(count)))

    def _axis_labels(self, states: tuple[Label, ...]) -> tuple[Sequence[Any], ...]:
        return states, self._levels(states)

    def _from_data(self, sample: Samples, reverse: bool) -> Self:
        """Mostly correct readings where levels are states; else the given rows, told apart."""
        states = sample(0).states
        probs, levels = np.asarray(self.probs), self._levels(states)
        correct = np.array([[state == level for level in levels] for state in states]) & (probs > 0)
        misread = (probs > 0) & ~correct
        if self.levels in (None, states) and correct.any(1).all():
            errors = (1 - _CORRECT) * misread / np.maximum(misread.sum(1, keepdims=True), 1)
            probs = _CORRECT * correct + errors
        elif len(np.unique(probs, axis=0)) < len(probs):
            places = np.linspace(0, 1, len(states))[:: -1 if reverse else 1]
            probs = probs * np.exp(-2 * np.abs(places[:, None] - np.linspace(0, 1, len(levels))))
        return replace(self, probs=probs / probs.sum(1, keepdims=True))

    def _alike(self) -> Bool[np.ndarray, "state state"]:
        return (np.asarray(self.probs)[:, None] == np.asarray(self.probs)).all(-1)


def level_tails(
    probs: Float[np.ndarray, "*row state level"], values: np.ndarray, spread: np.ndarray
) -> Tails:
    """`Emission._tails`, for the positions of levels with these probabilities."""
    level, shape = values.astype(int)[:, None, None], (-1, *probs.shape[-2:])
    own, so_far = (
        np.take_along_axis(p.reshape(shape), level, 2) for p in (probs, probs.cumsum(-1))
    )
    below = so_far[..., 0] - (1 - spread) * own[..., 0]
    return below, 1 - below
