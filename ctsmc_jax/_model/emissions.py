"""What a reading says about the state.

The discrete emissions work on the index of a level, as a float; `levels_of` gives the levels.
NaN is a missing reading, whose log probability is 0 in every state.
"""

import abc
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._arrays import is_traced
from .._errors import ModelError
from .display import call_text
from .labels import Label, distinct_labels
from .logspace import floats, masked_log
from .values import as_floats, check_probabilities, convert_number_fields, parameter

MAX_LEVELS = 100_000


class Emission(eqx.Module):
    """The law of a reading in each state. A subclass declares parameters and defines `log_prob`.

    For `simulate` it also defines `sample(key, state)`: one reading, given the state's position.
    """

    def __check_init__(self) -> None:
        convert_number_fields(self)

    def __repr__(self) -> str:
        return call_text(self)

    @abc.abstractmethod
    def log_prob(self, value: ArrayLike) -> Float[Array, " state"]:
        """The log probability or density of one reading, in each state."""

    def _log_prob(self, value: ArrayLike, n_states: int) -> Float[Array, " state"]:
        """`log_prob`, for emissions too that do not know the number of states."""
        return self.log_prob(value)

    def _check_states(self, states: tuple[Label, ...]) -> None:
        """Refuse parameters that are not one for each of these states."""


class Observed(Emission):
    """The value is the state."""

    def log_prob(self, value: ArrayLike) -> Float[Array, " state"]:
        raise ModelError(
            "Observed has no log_prob apart from a Model, which knows the states; "
            "Categorical with the identity matrix is the same emission"
        )

    def sample(self, key: PRNGKeyArray, state: ArrayLike) -> Float[Array, ""]:
        """The state's position."""
        return floats(state)

    def _log_prob(self, value: ArrayLike, n_states: int) -> Float[Array, " state"]:
        value = floats(value)
        return floats(jnp.where(jnp.isnan(value) | (value == np.arange(n_states)), 0.0, -jnp.inf))


class Categorical(Emission):
    """A reading is one of `levels`, with the probability `probs[state, level]`.

    The levels default to the states' labels if there are as many, and otherwise to 0, 1, ...
    """

    probs: Float[Array, "state level"]
    levels: tuple[Label | float, ...] | None = eqx.field(static=True)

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

    def log_prob(self, value: ArrayLike) -> Float[Array, " state"]:
        """`value` is the position of a level."""
        value = floats(value)
        known = (value >= 0) & (value < self.probs.shape[1]) & (value == jnp.floor(value))
        column = jnp.take(self.probs, jnp.where(known, value, 0).astype(int), axis=1)
        return jnp.where(known, masked_log(column), jnp.where(jnp.isnan(value), 0.0, -jnp.inf))

    def sample(self, key: PRNGKeyArray, state: ArrayLike) -> Float[Array, ""]:
        """The position of a level."""
        return floats(jax.random.categorical(key, jnp.log(jnp.asarray(self.probs)[state])))

    def _check_states(self, states: tuple[Label, ...]) -> None:
        _check_count(self.probs, "Categorical's probs", states, "rows")


class Normal(Emission):
    """A reading is normal with the state's `mean` and `sd`. A scalar is shared by the states."""

    mean: Float[Array, "*state"]
    sd: Float[Array, "*state"]

    def __init__(self, *, mean: ArrayLike | Sequence[Any], sd: ArrayLike | Sequence[Any]) -> None:
        self.mean = parameter(mean, "Normal's mean", ndim=(0, 1))
        self.sd = parameter(sd, "Normal's sd", "positive", ndim=(0, 1))
        if self.mean.ndim == self.sd.ndim == 0:
            raise ModelError("Normal's mean must be a list, with a number for each state")
        if self.mean.ndim == self.sd.ndim and self.mean.shape != self.sd.shape:
            raise ModelError(
                f"Normal has {len(self.mean)} means and {len(self.sd)} values of sd; "
                "give an sd for each state, or one number for all"
            )

    def log_prob(self, value: ArrayLike) -> Float[Array, " state"]:
        value = floats(value)
        finite = jnp.isfinite(value)
        score = jnp.where(finite, value - self.mean, 0.0) / self.sd
        log_density = -0.5 * score**2 - jnp.log(self.sd) - float(np.log(2 * np.pi)) / 2
        return jnp.where(finite, log_density, jnp.where(jnp.isnan(value), 0.0, -jnp.inf))

    def sample(self, key: PRNGKeyArray, state: ArrayLike) -> Float[Array, ""]:
        return (self.mean + self.sd * jax.random.normal(key))[state]

    def _check_states(self, states: tuple[Label, ...]) -> None:
        _check_count(self.mean, "Normal's mean", states)
        _check_count(self.sd, "Normal's sd", states)


class Poisson(Emission):
    """A reading is a count with the mean `rate[state]`."""

    rate: Float[Array, " state"]

    def __init__(self, *, rate: ArrayLike | Sequence[Any]) -> None:
        self.rate = parameter(rate, "Poisson's rate", "non-negative", ndim=(1,))

    def log_prob(self, value: ArrayLike) -> Float[Array, " state"]:
        value = floats(value)
        whole = jnp.isfinite(value) & (value >= 0) & (value == jnp.floor(value))
        count = jnp.where(whole, value, 0.0)
        log_mass = count * masked_log(self.rate, 0.0) - self.rate - gammaln(count + 1)
        possible = whole & ((self.rate != 0) | (count == 0))
        return jnp.where(possible, log_mass, jnp.where(jnp.isnan(value), 0.0, -jnp.inf))

    def sample(self, key: PRNGKeyArray, state: ArrayLike) -> Float[Array, ""]:
        return floats(jax.random.poisson(key, jnp.asarray(self.rate)[state]))

    def _check_states(self, states: tuple[Label, ...]) -> None:
        _check_count(self.rate, "Poisson's rate", states)


class Given(Emission):
    """The values are already log-likelihoods, `[row, state]`. Gradients flow into them."""

    def log_prob(self, value: ArrayLike) -> Float[Array, " state"]:
        return floats(value)


class Independent(Emission):
    """A column of values for each part, independent given the state. Each may be missing alone."""

    parts: tuple[Emission, ...]

    def __init__(self, *emissions: Emission) -> None:
        if not emissions:
            raise ModelError("Independent needs an emission for each column of values")
        for position, part in enumerate(emissions):
            require_emission(part, f"Independent's argument {position}")
            if isinstance(part, Independent | Given):
                raise ModelError(
                    f"Independent's argument {position} is {type(part).__name__}, which takes "
                    "several columns; each part must take one"
                )
        self.parts = emissions

    def __repr__(self) -> str:
        return f"Independent({', '.join(map(repr, self.parts))})"

    def log_prob(self, value: ArrayLike) -> Float[Array, " state"]:
        sized = next((p for p in self.parts if not isinstance(p, Observed)), self.parts[0])
        return self._log_prob(value, len(jax.eval_shape(lambda: sized.log_prob(floats(1.0)))))

    def sample(self, key: PRNGKeyArray, state: ArrayLike) -> Float[Array, " part"]:
        keys = jax.random.split(key, len(self.parts))
        return jnp.stack([draw(part, k, state) for part, k in zip(self.parts, keys, strict=True)])

    def _log_prob(self, value: ArrayLike, n_states: int) -> Float[Array, " state"]:
        total = floats(np.zeros(n_states))
        for part, reading in zip(self.parts, floats(value), strict=True):
            missing = jnp.isnan(reading)
            # Selecting the parameters too keeps a NaN at the stand-in reading from the gradient.
            guarded = jax.tree.map(lambda leaf, cut=missing: _cut_gradient(leaf, cut), part)
            log_prob = guarded._log_prob(jnp.where(missing, 1.0, reading), n_states)
            total += jnp.where(missing, 0.0, log_prob)
        return total

    def _check_states(self, states: tuple[Label, ...]) -> None:
        for part in self.parts:
            part._check_states(states)


def levels_of(emission: Emission, states: tuple[Label, ...]) -> tuple[Any, ...] | None:
    """The values that a discrete emission's indices stand for; None if it takes plain numbers."""
    if isinstance(emission, Observed):
        return states
    if not isinstance(emission, Categorical):
        return None
    count = emission.probs.shape[-1]
    return emission.levels or (states if count == len(states) else tuple(range(count)))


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
    if isinstance(emission, Emission):
        return emission
    found = f"the class {emission.__name__}" if isinstance(emission, type) else f"{emission!r:.80}"
    raise ModelError(
        f"{name} must be an emission such as Observed() or Normal(mean=..., sd=...), but is {found}"
    )


def _cut_gradient(leaf: Any, cut: Array) -> Any:
    return jnp.where(cut, jax.lax.stop_gradient(leaf), leaf) if eqx.is_inexact_array(leaf) else leaf


def _check_count(array: Array, name: str, states: tuple[Label, ...], noun: str = "entries") -> None:
    if array.ndim and len(array) != len(states):
        raise ModelError(
            f"{name} has {len(array)} {noun}, but the chain has {len(states)} states; "
            "give one for each state, absorbing ones too"
        )
