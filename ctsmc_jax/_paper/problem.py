"""What the paper's methods share: their scope, each subject's record, and the two directions.

With time reversed and the jump matrix transposed, the backward equations are the forward ones:
mean stay × β is the alive mass, φ_β is the exit current and ψ_β the entry current. So each method
has one sweep, and a `Direction` says which way it runs.
"""

import math
from collections.abc import Callable, Iterator
from numbers import Real
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from .._arrays import AnyArray, is_traced
from .._data.labels import describe_visit
from .._data.table import Data
from .._errors import AccuracyError, DataError, ModelError
from .._model.chains import Chain
from .._model.model import Model
from .._model.moments import stationary
from .._model.waiting import Waiting
from .._paths.arguments import checked_readings
from .laws import StateLaws

_REMEDY = "ct.log_likelihood, ct.filter and ct.smooth have no such limit"

T = TypeVar("T")


class Direction(NamedTuple):
    """One direction through a record.

    Before any reading, the first stay has the alive mass `fresh` × survival + `steady` × the
    integral of the survival from that age on: the paper's boundary terms g and γ.
    """

    readings: Float[AnyArray, "visit state"]
    jump: Float[AnyArray, "state state"]
    fresh: Float[AnyArray, " state"]
    steady: Float[AnyArray, " state"]
    normalise: AnyArray

    def padded(self, visits: int) -> "Direction":
        """With visits that read nothing added, so that records of like length share a program."""
        extra = (0, visits - len(self.readings))
        return self._replace(readings=np.pad(self.readings, (extra, (0, 0)), constant_values=1))


class SubjectRows(NamedTuple):
    """One subject's visits. `times` count from the first, and the largest reading of each is 1."""

    first_visit: int
    clock: Float[np.ndarray, " visit"]
    readings: Float[np.ndarray, "visit state"]
    log_scales: Float[np.ndarray, " visit"]

    @property
    def times(self) -> Float[np.ndarray, " visit"]:
        return self.clock - self.clock[0]


def padded_size(size: int, least: int) -> int:
    """The next power of two, and at least `least`."""
    return max(least, 1 << max(size - 1, 0).bit_length())


def lengthened(array: np.ndarray, size: int) -> np.ndarray:
    """With its last row repeated, up to this many rows."""
    return array if len(array) == size else array[np.minimum(np.arange(size), len(array) - 1)]


def positive(name: str, value: object) -> float:
    """An argument that must be one finite number above 0."""
    number = np.asarray(value)[()] if hasattr(value, "shape") and not is_traced(value) else value
    if isinstance(number, bool) or not isinstance(number, Real) or not 0 < float(number) < math.inf:
        raise ModelError(f"{name} must be a finite number above 0, not {value!r}")
    return float(number)


def require_paper_chain(chain: object, method: str, remedy: str = _REMEDY) -> Chain:
    """Refuse every chain but the paper's, in which a stay does not depend on where it leads."""
    if not isinstance(chain, Chain):
        kind = type(chain).__name__
        raise ModelError(f"{method} needs a Chain with one law a state, not a {kind}; {remedy}")
    for state, law in zip(chain.states, chain.waiting, strict=True):
        if hasattr(law, "keys"):
            raise ModelError(
                f"{method} needs one law a state, but the wait in state {state!r} depends on "
                f"the destination; {remedy}"
            )
    return chain


def paper_laws(chain: Chain) -> list[Waiting | None]:
    """The law of each state of a chain that `require_paper_chain` has passed."""
    return [law if isinstance(law, Waiting) else None for law in chain.waiting]


def _require_scope(model: Model, data: Data, method: str) -> Chain:
    if not isinstance(model, Model):
        raise ModelError(f"{method} takes a Model first, not a {type(model).__name__}")
    if not isinstance(data, Data):
        raise DataError(f"{method} takes Data second, not a {type(data).__name__}")
    if is_traced(model, data):
        raise ModelError(
            f"{method} sizes its grid from the model and the data, so it cannot run under jit, "
            "grad or vmap; call it outside them, or use ct.log_likelihood with a mesh"
        )
    chain = require_paper_chain(model.chain, method)
    if model.effects or model.regression:
        raise ModelError(f"{method} takes no covariate effects, regression or trend; {_REMEDY}")
    for name in ("exact", "watched"):
        marks = getattr(data.visits, name)
        if marks is not None and np.any(marks):
            where = describe_visit(data, int(np.argmax(marks)))
            raise DataError(f"{where}: {method} takes only snapshots, not {name} rows; {_REMEDY}")
    if data.elapsed is not None and not np.isnan(data.elapsed).all():
        raise DataError(f"{method} takes no elapsed times; {_REMEDY}")
    return chain


class PaperProblem:
    """A model and data that the paper's methods cover, on the host in float64."""

    def __init__(self, model: Model, data: Data, method: str) -> None:
        chain = _require_scope(model, data, method)
        logs, self.possible = checked_readings(model, data)
        self.model, self.data, self.method = model, data, method
        self.laws = StateLaws(paper_laws(chain))
        self.jump = _rows_summing_to_one(np.asarray(chain.jump, float))
        self.initial = _initial(model)
        self.weights = (
            np.ones(data.n_subjects) if data.weights is None else np.asarray(data.weights)
        )

        scales = np.nan_to_num(logs.max(axis=1), neginf=0)
        columns = np.asarray(data.visits.time, float), np.exp(logs - scales[:, None]), scales
        starts = np.flatnonzero(data.visits.first)
        pieces = zip(*(np.split(column, starts[1:]) for column in columns), strict=True)
        self.records = [
            SubjectRows(int(at), *piece) for at, piece in zip(starts, pieces, strict=True)
        ]
        self.span = max(record.times[-1] for record in self.records)

    def forward(self, record: SubjectRows, means: np.ndarray | None = None) -> Direction:
        """From the first row on. `means` replaces the mean stays, for a chain on a grid."""
        means = self.laws.means if means is None else means
        under_way = (self.model.start == "equilibrium") & ~self.laws.absorbing
        fresh = np.where(under_way, 0.0, self.initial)
        steady = np.where(under_way, self.initial / means, 0.0)
        return Direction(record.readings, self.jump, fresh, steady, np.True_)

    def backward(self, record: SubjectRows, normalisers: np.ndarray, closing: float) -> Direction:
        """From the last row back, with each reading divided by its forward normaliser."""
        ones, leaves = np.ones(len(self.jump)), self.model.end == "exit"
        scaled = (record.readings / normalisers[:, None])[::-1]
        return Direction(
            scaled, self.jump.T, ones * leaves / closing, ones * (not leaves), np.False_
        )

    def closing(self, exit_current: np.ndarray) -> float:
        """The likelihood of what follows the last row, given the exit current there."""
        return float(exit_current.sum()) if self.model.end == "exit" else 1.0

    def log_likelihood(self, record: SubjectRows, normalisers: np.ndarray, closing: float) -> float:
        terms = np.log(normalisers) + record.log_scales
        return float(terms[self.model.initial is None :].sum() + np.log(closing))

    def beta(self, alive: np.ndarray, staying: np.ndarray, means: np.ndarray) -> np.ndarray:
        """β from the reversed alive mass, and the readings' product `staying` from there on.

        A stay of infinite mean that is found under way never ends.
        """
        return np.where(np.isinf(means), staying * (self.model.end == "open"), alive / means)

    def refuse(self, record: SubjectRows, visit: int, cause: str) -> AccuracyError:
        where = describe_visit(self.data, record.first_visit + visit)
        return AccuracyError(f"{where}: {self.method} {cause}")

    def require_positive(
        self, record: SubjectRows, normalisers: np.ndarray, closing: float, remedy: str
    ) -> None:
        """Refuse a sweep that lost all of the probability of a row that is possible."""
        factors = np.append(normalisers, closing)
        lost = ~((factors > 0) & np.isfinite(factors))
        if lost.any():
            visit = min(int(lost.argmax()), len(normalisers) - 1)
            cause = f"finds no finite, positive likelihood for this row; {remedy}, or use ct.smooth"
            raise self.refuse(record, visit, cause)

    def solve_each(self, solve: Callable[[SubjectRows], T]) -> Iterator[tuple[int, T]]:
        """Each subject's index and answer. Impossible subjects have weight 0, and are left out."""
        for subject in np.flatnonzero(self.possible):
            yield int(subject), solve(self.records[subject])

    def at_rows(self, by_subject: dict[int, np.ndarray]) -> Float[np.ndarray, "row state"]:
        """Values at each subject's visits, in the caller's row order; NaN for those left out."""
        values = np.full((len(self.data.visits.time), len(self.jump)), np.nan)
        for subject, part in by_subject.items():
            first = self.records[subject].first_visit
            values[first : first + len(part)] = part
        return values[np.asarray(self.data.visit_index)]

    def total(self, by_subject: dict[int, float]) -> float:
        return math.fsum(self.weights[subject] * value for subject, value in by_subject.items())


def _rows_summing_to_one(jump: np.ndarray) -> np.ndarray:
    # A float32 row sums to 1 only within 1e-7, which would leak that much mass at every jump.
    totals = jump.sum(axis=1, keepdims=True)
    return jump / np.where(totals > 0, totals, 1)


def _initial(model: Model) -> np.ndarray:
    if model.initial is None:
        return np.ones(len(model.chain.states))
    given = stationary(model.chain) if isinstance(model.initial, str) else model.initial
    return np.asarray(given, float)


def probabilities(masses: Float[np.ndarray, "time state"]) -> Float[np.ndarray, "time state"]:
    """Without the slightly negative values that discretisation and rounding leave."""
    masses = np.maximum(masses, 0)
    return masses / masses.sum(axis=1, keepdims=True)
