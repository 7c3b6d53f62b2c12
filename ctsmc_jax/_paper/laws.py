"""A chain's waiting laws as NumPy functions, from which each method builds its tables.

The sweeps then see only arrays, so one compiled sweep serves every family of law.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Array, Float

from .._arrays import AnyArray, in_chunks, to_numpy
from .._compile import compiled
from .._model.waiting import Waiting

# Laws are evaluated this many ages at a time, so that each family compiles once.
CHUNK = 16384

_LADDER = np.exp(np.linspace(-60, 60, CHUNK))


@compiled
def _log_survival(law: Waiting, ages: Float[AnyArray, " age"]) -> Float[Array, " age"]:
    return law.log_survival(ages)


@compiled
def _log_density(law: Waiting, age: Float[AnyArray, ""]) -> Float[Array, ""]:
    return law.log_density(age)


@compiled
def _mean(law: Waiting) -> Float[Array, ""]:
    return law.mean()


def log_survival(law: Waiting | None, ages: Float[np.ndarray, " age"]) -> Float[np.ndarray, " age"]:
    """log P(stay > age). `None` is the law of an absorbing state."""
    if law is None:
        return np.zeros(len(ages))
    return np.where(ages > 0, in_chunks(lambda some: _log_survival(law, some), ages, CHUNK), 0.0)


def _age_reaching(log_levels: np.ndarray, level: float) -> float:
    """The first age of the ladder at which the log survival is down to `level`."""
    reached = ~(log_levels > level)
    return _LADDER[reached.argmax()] if reached.any() else np.inf


def typical_stay(law: Waiting | None) -> float:
    """About the median of the stays that end, and inf if none does."""
    log_levels = log_survival(law, _LADDER)
    never = np.exp(np.nanmin(log_levels))
    return _age_reaching(log_levels, np.log((1 + never) / 2)) if never < 1 else np.inf


def density(law: Waiting | None, age: float) -> float:
    """The density at one age. At 0 it is the limit, which can be inf."""
    return 0.0 if law is None else float(np.exp(_log_density(law, np.array(age, float))))


class StateLaws:
    """The laws of a chain's states, side by side."""

    def __init__(self, laws: Sequence[Waiting | None]) -> None:
        self.by_state = [None if law is None else to_numpy(law) for law in laws]
        self.absorbing = np.array([law is None for law in laws])

    def log_survival(self, ages: Float[np.ndarray, " age"]) -> Float[np.ndarray, "age state"]:
        return np.stack([log_survival(law, ages) for law in self.by_state], axis=1)

    def density(self, age: float) -> Float[np.ndarray, " state"]:
        return np.array([density(law, age) for law in self.by_state])

    @cached_property
    def means(self) -> Float[np.ndarray, " state"]:
        return np.array([np.inf if law is None else float(_mean(law)) for law in self.by_state])

    @cached_property
    def typical(self) -> Float[np.ndarray, " state"]:
        """Each state's median stay. An absorbing state takes the shortest of the others."""
        typical = np.array([typical_stay(law) for law in self.by_state])
        shortest = typical.min() if np.isfinite(typical).any() else 1.0
        return np.where(np.isfinite(typical), typical, shortest)

    def longest(self, survival: float) -> float:
        """The age at which every state that is ever left has at most this survival."""
        level = np.log(survival)
        living = [law for law in self.by_state if law is not None]
        return max((_age_reaching(log_survival(law, _LADDER), level) for law in living), default=0)

    def beyond(self, age: float) -> Float[np.ndarray, " state"]:
        """The integral of the survival from `age` to infinity, or 0 where that diverges."""
        offsets, spacing = np.linspace(np.log(1e-12), np.log(60), CHUNK, retstep=True)

        def integral(direction: int) -> np.ndarray:
            ages = age * np.exp(direction * np.exp(offsets))
            survival = np.nan_to_num(np.exp(self.log_survival(ages)))
            return spacing * (ages * np.exp(offsets)) @ survival

        # A heavy tail outruns the quadrature, and a light one is lost in the subtraction.
        rest = self.means - integral(-1)
        rest = np.where(rest > 1e-4 * self.means, rest, integral(+1))
        return np.where(np.isfinite(self.means), rest, 0.0)
