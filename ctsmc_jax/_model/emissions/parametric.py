"""What the emissions of one number share, where each state has a member of a textbook family.

A family states its support, its log density inside that support, its two tails and how to draw.
Missing and impossible readings, and parameters that the states share, are dealt with here.
"""

import abc
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._arrays import AnyArray, module_of, to_numpy
from ..._errors import ModelError
from ..display import public_name
from ..family import built_in_base, declarations, replace
from ..logspace import floats
from .base import Refusals, ScalarEmission, Tails, where_possible
from .clusters import Sample, Samples


class Parametric(ScalarEmission):
    """Each parameter is a number for each state, or one for all."""

    # The readings that it takes, in words; and one of them, which stands in for any other.
    _takes: ClassVar[str] = "a finite number"
    _stand_in: ClassVar[float] = 1.0

    def sample(self, key: PRNGKeyArray, state: ArrayLike) -> Float[Array, ""]:
        own = {name: floats(getattr(self, name)) for name in declarations(type(self))}
        own = {name: value[state] if value.ndim else value for name, value in own.items()}
        return floats(replace(self, **own)._draw(key))

    @abc.abstractmethod
    def _draw(self, key: PRNGKeyArray) -> Array:
        """One reading, where every parameter is one number."""

    @abc.abstractmethod
    def _log_density(self, value: AnyArray) -> AnyArray:
        """Of values in the support, for NumPy and JAX alike."""

    @abc.abstractmethod
    def _split(self, value: np.ndarray) -> Tails:
        """On the host: the probability of at most this value, and of more."""

    @abc.abstractmethod
    def _start(self, sample: Sample, reverse: bool) -> dict[str, Any]:
        """On the host: parameters that suit readings which vary."""

    def _in_support(self, value: AnyArray) -> AnyArray:
        """Whether a finite value is one that some member of the family can give."""
        return True

    def _accepts(self, value: AnyArray) -> AnyArray:
        return module_of(value).isfinite(value) & self._in_support(value)

    def _log_prob(self, value: AnyArray) -> AnyArray:
        inside = self._accepts(value)
        safe = module_of(value).where(inside, value, self._stand_in)
        return where_possible(inside, self._log_density(safe), value)

    def _tails(self, values: np.ndarray, n_states: int, spread: np.ndarray) -> Tails:
        safe = np.where(self._accepts(values), values, self._stand_in)
        return to_numpy(self)._split(safe[:, None])

    def _refusals(self, values: np.ndarray) -> Refusals:
        return [(~(self._accepts(values) | np.isnan(values)), self._takes)]

    def _from_data(self, sample: Samples, reverse: bool) -> Self:
        if not (found := sample(0)).varies:
            return self
        seen, fields = found.allowed.any(0), {}
        for name, start in self._start(found, reverse).items():
            given = np.asarray(getattr(self, name))
            # A state that gives no readings keeps what it was given.
            shared = np.median(np.broadcast_to(start, seen.shape)[seen])
            fields[name] = np.where(seen, start, given) if given.ndim else np.asarray(shared)
        return replace(self, **fields)

    def _assign(self, **values: Any) -> None:
        super()._assign(**values)
        name = public_name(built_in_base(type(self)))
        counts = {key: len(own) for key in values if np.ndim(own := getattr(self, key))}
        if not counts:
            raise ModelError(
                f"{name}'s {' or '.join(values)} must be a list, with a number for each state"
            )
        if len(set(counts.values())) > 1:
            found = " and ".join(f"{count} values of {key}" for key, count in counts.items())
            raise ModelError(f"{name} has {found}; give one for each state, or one number for all")


class Counts(Parametric):
    """A family of whole numbers from 0."""

    _takes = "a count: a whole number, 0 or more"
    _stand_in = 0.0

    def _in_support(self, value: AnyArray) -> AnyArray:
        return (value >= 0) & (value == module_of(value).floor(value))

    def _tails(self, values: np.ndarray, n_states: int, spread: np.ndarray) -> Tails:
        host, count = to_numpy(self), np.where(self._accepts(values), values, 0)[:, None]
        own = np.exp(host._log_density(count))
        under = np.where(count > 0, host._split(np.maximum(count - 1, 0))[0], 0)
        return under + spread * own, host._split(count)[1] + (1 - spread) * own


def times_log(count: AnyArray, chance: AnyArray) -> AnyArray:
    """`count * log(chance)`, which is 0 for a count of 0, with finite derivatives."""
    xp, never = module_of(count, chance), chance == 0
    return xp.where(never & (count > 0), -np.inf, count * xp.log(xp.where(never, 1.0, chance)))


def inside_floats(draw: Array, below_one: bool = False) -> Array:
    """A draw that rounding has put on the edge of an open support, moved just inside."""
    limits = jnp.finfo(draw.dtype)
    return jnp.clip(draw, limits.tiny, 1 - limits.epsneg if below_one else limits.max)
