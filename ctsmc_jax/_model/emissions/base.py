"""The base of the emissions: what a reading says about the state follows from `log_prob`.

An emission with levels works on the position of a level, as a float. NaN is a missing reading,
whose log probability is 0 in every state.
"""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ..._arrays import AnyArray, module_of
from ..._errors import ModelError
from ..display import public_name
from ..family import Family, built_in_base, declarations, require
from ..labels import Label
from ..logspace import floats
from .clusters import Samples

ByState = Float[AnyArray, "row state"]
Tails = tuple[ByState, ByState]
# Values that an emission cannot read, each with a description of those that it can.
Refusals = list[tuple[Bool[np.ndarray, "row ..."], str]]

_FEWEST_PADDED_ROWS = 256


class Emission(Family):
    """The law of a reading in each state. A subclass declares parameters and defines `log_prob`.

    For `simulate` it also defines `sample(key, state)`: one reading, given the state's position.

    Example:
        >>> class Laplace(ct.Emission):
        ...     centre: jax.Array
        ...
        ...     def log_prob(self, value):
        ...         return -abs(value - self.centre) - np.log(2)
        >>> print(np.exp(Laplace(centre=[0, 1]).log_prob(0)).round(2))
        [0.5  0.18]
    """

    _defining = ("log_prob", "cdf")
    _shortcuts = ("_log_probs", "_tails", "_margins", "_from_data", "_alike")
    # The option by which a user names its levels.
    _levels_option: ClassVar[str] = "levels"

    @abc.abstractmethod
    def log_prob(self, value: ArrayLike) -> Float[Array, " state"]:
        """The log probability or density of one reading, in each state.

        Args:
            value: One row's reading. A level is given by its position.

        Returns:
            `[state]`.

        Example:
            >>> print(ct.Poisson(rate=[1, 4]).log_prob(0))
            [-1. -4.]
        """

    def _log_probs(self, values: Float[AnyArray, "row ..."], n_states: int) -> ByState:
        """`log_prob` of every row. NumPy values, with NumPy parameters, give a NumPy table."""
        if module_of(values) is jnp:
            return _mapped_log_prob(self, values, n_states)
        # A few sizes serve all tables, so that this is seldom compiled again.
        padding = max(_FEWEST_PADDED_ROWS, 1 << (len(values) - 1).bit_length()) - len(values)
        padded = np.concatenate([values, np.full((padding, *values.shape[1:]), np.nan)])
        with jax.ensure_compile_time_eval():
            table = _compiled_log_prob(self, padded, n_states)
        return np.asarray(table, np.float64)[: len(values)]

    def _tails(self, values: np.ndarray, n_states: int, spread: np.ndarray) -> Tails | None:
        """On the host: the probability below each reading and above it, if it has a closed form.

        The share `spread[row, 0]` of a discrete reading's own probability counts as below it. A
        parameter may have an axis of rows before that of the states.
        """

    def _reading_shape(self, n_states: int) -> tuple[tuple[int, ...], str] | None:
        """The shape of one reading and its description, or None if any will do."""

    def _columns(self) -> tuple["Emission", ...]:
        """The emission of each column of values, if they are read one by one."""
        return ()

    def _margins(self) -> Sequence["Emission"]:
        """On the host: the law of each column by itself, whether or not they are independent."""
        return self._columns()

    def _levels(self, states: tuple[Label, ...]) -> tuple[Any, ...] | None:
        """The values that its positions stand for, or None if it takes plain numbers."""

    def _refusals(self, values: np.ndarray) -> Refusals:
        return []

    def _from_data(self, sample: Samples, reverse: bool) -> Self:
        """A start for a fit, from `sample(column)`, with the states in their order or reversed."""
        return self

    def _alike(self) -> Bool[np.ndarray, "state state"] | None:
        """Which states give the same readings by design, as the phases of one stay do."""

    def _axis_labels(self, states: tuple[Label, ...]) -> tuple[Sequence[Any], ...]:
        return (states,)

    def _check_states(self, states: tuple[Label, ...]) -> None:
        """Refuse parameters that are not one for each of these states."""
        for field in declarations(type(self)):
            array = getattr(self, field)
            if np.ndim(array) and len(array) != len(states):
                raise ModelError(
                    f"{public_name(built_in_base(type(self)))}'s {field} has {len(array)} "
                    f"{'rows' if np.ndim(array) > 1 else 'entries'}, but the chain has "
                    f"{len(states)} states; give one for each state, absorbing ones too"
                )


class ScalarEmission(Emission):
    """A built-in emission of one number a row."""

    def log_prob(self, value: ArrayLike) -> Float[Array, " state"]:
        return self._log_prob(floats(value))

    @abc.abstractmethod
    def _log_prob(self, value: AnyArray) -> AnyArray:
        """Of one JAX value, or of a NumPy column `[row, 1]`."""

    def _log_probs(self, values: Float[AnyArray, " row"], n_states: int) -> ByState:
        if module_of(values) is jnp:
            return jax.vmap(self._log_prob)(values)
        return self._log_prob(values[:, None])

    def _reading_shape(self, n_states: int) -> tuple[tuple[int, ...], str]:
        return (), "one value a row; for several columns, use Independent"

    def _columns(self) -> tuple[Emission, ...]:
        return (self,)


def where_possible(possible: AnyArray, log_prob: AnyArray, value: AnyArray) -> AnyArray:
    """`log_prob`, but 0 for a missing value and -inf for one that is not possible."""
    xp = module_of(value)
    return xp.where(xp.isnan(value), 0.0, xp.where(possible, log_prob, -np.inf))


def draw(emission: Emission, key: PRNGKeyArray, state: ArrayLike) -> Array:
    """One reading in the state at this position; a level's index, if the emission has levels."""
    sample = getattr(emission, "sample", None)
    if sample is None:
        raise ModelError(
            f"{type(emission).__name__} cannot draw readings; simulate with an emission "
            "that has the method sample(key, state)"
        )
    return floats(sample(key, state))


def require_emission(emission: object, name: str) -> Emission:
    wanted = "an emission such as Observed() or Normal(mean=..., sd=...)"
    return require(emission, Emission, name, wanted)


def _mapped_log_prob(emission: Emission, values: AnyArray, n_states: int) -> ByState:
    missing = jnp.isnan(values).all(axis=tuple(range(1, values.ndim)), keepdims=True)

    def guarded(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.where(missing.all(), jax.lax.stop_gradient(leaf), leaf)

    # A missing row borrows a real reading, whose gradient is finite and is then dropped. If there
    # is none to borrow, selecting the parameters keeps a NaN at the stand-in from their gradient.
    stand_in = jnp.where(missing.all(), 1.0, values[jnp.argmin(missing.ravel())])
    values = jnp.where(missing, jax.lax.stop_gradient(stand_in)[None], values)
    table = jax.vmap(jax.tree.map(guarded, emission).log_prob)(values)
    if table.shape != (len(values), n_states):
        raise ModelError(
            f"{type(emission).__name__}.log_prob gives the shape {table.shape[1:]} for one "
            f"reading; it must give one number for each of the {n_states} states"
        )
    return jnp.where(missing.reshape(-1, 1), 0.0, table)


_compiled_log_prob = eqx.filter_jit(_mapped_log_prob)
