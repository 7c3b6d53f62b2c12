"""Several readings a row, each with an emission of its own."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._arrays import AnyArray
from ..._errors import ModelError
from ..display import public_name
from ..family import declare, replace
from ..labels import Label
from ..logspace import floats
from .base import ByState, Emission, draw, require_emission
from .clusters import Samples
from .observed import Observed


class Independent(Emission):
    """A column of values for each part, independent given the state. Each may be missing alone.

    Args:
        *emissions: One for each column, in the columns' order.

    Example:
        >>> both = ct.Independent(ct.Normal(mean=[0, 2], sd=1), ct.Poisson(rate=[1, 4]))
        >>> print(both.log_prob(np.array([np.nan, 0])))
        [-1. -4.]
    """

    parts: tuple[Emission, ...] = declare("parts")

    def __init__(self, *emissions: Emission) -> None:
        if not emissions:
            raise ModelError("Independent needs an emission for each column of values")
        for position, part in enumerate(emissions):
            require_emission(part, f"Independent's argument {position}")
            if (known := part._reading_shape(1)) and known[0]:
                raise ModelError(
                    f"Independent's argument {position} is {public_name(type(part))}, which takes "
                    "several columns; each part must take one"
                )
        self.parts = emissions

    def __repr__(self) -> str:
        return f"Independent({', '.join(map(repr, self.parts))})"

    def log_prob(self, value: ArrayLike) -> Float[Array, " state"]:
        sized = next((p for p in self.parts if not isinstance(p, Observed)), self.parts[0])
        n_states = len(jax.eval_shape(lambda: sized.log_prob(floats(1.0))))
        # A user's subclass may reach here through super(), and its own table would lead back.
        return Independent._log_probs(self, floats(value)[None], n_states)[0]

    def sample(self, key: PRNGKeyArray, state: ArrayLike) -> Float[Array, " part"]:
        keys = jax.random.split(key, len(self.parts))
        return jnp.stack([draw(part, k, state) for part, k in zip(self.parts, keys, strict=True)])

    @classmethod
    def _from_fields(cls, **fields: Any) -> Self:
        return cls(*fields["parts"])

    def _log_probs(self, values: Float[AnyArray, "row part"], n_states: int) -> ByState:
        pairs = zip(self.parts, values.T, strict=True)
        return sum(part._log_probs(column, n_states) for part, column in pairs)

    def _reading_shape(self, n_states: int) -> tuple[tuple[int, ...], str]:
        return (len(self.parts),), "a column for each of its parts"

    def _columns(self) -> tuple[Emission, ...]:
        return self.parts

    def _from_data(self, sample: Samples, reverse: bool) -> Self:
        parts = (p._from_data(lambda _, k=k: sample(k), reverse) for k, p in enumerate(self.parts))
        return replace(self, parts=tuple(parts))

    def _check_states(self, states: tuple[Label, ...]) -> None:
        for part in self.parts:
            part._check_states(states)
