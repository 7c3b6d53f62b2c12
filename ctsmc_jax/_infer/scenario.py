"""A prediction as data: a subject for each person and first state, whose rows hold no reading."""

import contextlib
import contextvars
import datetime
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._arrays import AnyArray, float_dtype, is_traced, namespace, to_numpy
from .._data.columns import is_missing
from .._data.factors import level_text, split_indicator
from .._data.labels import as_number, listing, match, quote, suggestion
from .._data.table import Data
from .._errors import DataError, ModelError
from .._mesh.stops import MAX_STOPS
from .._model.chains import AnyChain
from .._model.covariates.centre import as_centre, from_centre
from .._model.covariates.regression import covariates_of, moved_part, regressors
from .._model.covariates.trend import Trend, trend_names
from .._model.family import replace
from .._model.model import Model

# One person's values, as a dict or a Series; or many people's, as a frame or a dict of columns.
Covariates = Any


class People(NamedTuple):
    """Those for whom a prediction is made. Covariates count from the model's centre.

    Attributes:
        elapsed: The age of the first stay, or None if it is 0 for all.
        listed: Whether they came as a table, so that results have an axis for them.
    """

    covariates: dict[str, Float[AnyArray, " person"]]
    elapsed: Float[AnyArray, " person"] | None
    start_time: Float[AnyArray, " person"]
    listed: bool

    @property
    def size(self) -> int:
        return len(self.start_time)

    def take(self, places: np.ndarray) -> "People":
        covariates = {name: column[places] for name, column in self.covariates.items()}
        elapsed = None if self.elapsed is None else self.elapsed[places]
        return People(covariates, elapsed, self.start_time[places], self.listed)


class Rehearsal(NamedTuple):
    """For a function that is to be run on many nearby models: the default `tol` of its
    predictions, and the sweeps of one run, in order, whose meshes will serve it under `jit`."""

    tol: float | None
    sweeps: list[tuple[Model, Data]]


REHEARSAL: contextvars.ContextVar[Rehearsal | None] = contextvars.ContextVar("run", default=None)


@contextlib.contextmanager
def rehearsing(tol: float | None, sweeps: list[tuple[Model, Data]]) -> Iterator[None]:
    token = REHEARSAL.set(Rehearsal(tol, sweeps))
    try:
        yield
    finally:
        REHEARSAL.reset(token)


def _columns(covariates: Covariates) -> tuple[dict[Any, Any], int | None]:
    """By name, and the number of rows if they are a frame's."""
    if covariates is None:
        return {}, None
    if hasattr(covariates, "items") and not hasattr(covariates, "columns"):
        return dict(covariates.items()), None
    import narwhals

    frame = narwhals.from_native(covariates, eager_only=True, pass_through=True)
    if not isinstance(frame, narwhals.DataFrame):
        raise DataError(
            f"covariates is a {type(covariates).__name__}; give {{name: value}} for one person, "
            "or a frame with a row for each"
        )
    return frame.to_dict(as_series=False), len(frame)


def _numbers(value: Any, name: str, least: float = -np.inf) -> AnyArray:
    """One number, or a column of them."""
    if is_traced(value):
        numbers = namespace(value).asarray(value).astype(float_dtype())
    else:
        entries = np.asarray(value, object)
        found = [None if isinstance(each, str) else as_number(each) for each in entries.flat]
        for row, number in enumerate(found):
            if number is None or number < least:
                place = f" in row {row}" if entries.ndim == 1 else ""
                raise DataError(
                    f"{name} is {quote(entries.flat[row])}{place}; give one finite number"
                    + f", {least:g} or more" * (least > -np.inf)
                )
        numbers = np.reshape(np.array(found, float), entries.shape)
    if numbers.ndim > 1:
        raise DataError(f"{name} has the shape {numbers.shape}; give one number for each person")
    return numbers


def _indicator(value: Any, column: str, level: str, known: tuple[str, ...]) -> AnyArray:
    """1 where a factor's label is this level."""
    if is_traced(value):
        if (number := as_number(level)) is None:
            raise DataError(f"a label cannot be traced; give {f'{column}={level}'!r} as 0 or 1")
        return namespace(value).asarray(value) == number
    entries = np.asarray(value, object)
    if any(map(is_missing, entries.flat)):
        raise DataError(f"the covariate {column!r} is missing; give its label")
    levels, labels = list(dict.fromkeys([level, *known])), list(map(level_text, entries.flat))
    places = np.array(match(labels, levels, fold=True), int)
    if known and (places < 0).any():
        label = labels[int(places.argmin())]
        raise DataError(
            f"the covariate {column!r} is {quote(label)}, a level that the fit never saw; give "
            f"one of {listing(known)}{suggestion(label, known)}"
        )
    return (places == 0).reshape(entries.shape)


def covariate_values(
    model: Model, given: dict[Any, Any], needed: Sequence[str], strict: bool
) -> dict[str, AnyArray]:
    """A factor's label becomes its indicators. Unless `strict`, other columns are passed over."""
    values, used, of_time = {}, set(), trend_names(model.trend)
    for name in (name for name in covariates_of(model) if name not in of_time):
        column, level = (name, None) if name in given else split_indicator(name, given.__contains__)
        used.add(column)
        if column in given and name in needed:
            value, known = given[column], model.known_levels.by_factor.get(column, ())
            value = value if level is None else _indicator(value, column, level, known)
            numbers = _numbers(value, f"the covariate {name!r}")
            values[name] = from_centre(model.centre, name, numbers)
    if len(values) < len(needed) or (strict and given.keys() - used):
        raise ModelError(
            f"the chain depends on {listing(needed) or 'no covariate'} and covariates= gives "
            f"{listing(given) or 'none'}; give one value for each"
            + (", and the trend's time as start_time=" if of_time else "")
            + ", or pass the model's chain for the baseline"
        )
    return values


def chain_covariates(model: Model) -> list[str]:
    """Those of a person on which the chain depends."""
    names = dict.fromkeys([*(model.effects or ()), *regressors(model, "chain")])
    return [name for name in names if name not in trend_names(model.trend)]


def people_of(
    subject: Model | AnyChain, covariates: Covariates, elapsed: Any = 0, start_time: Any = 0
) -> tuple[Model, People]:
    """The model, and the arguments that say for whom it predicts."""
    if not isinstance(subject, Model | AnyChain):
        raise ModelError(f"a prediction needs a chain or a model, not a {type(subject).__name__}")
    model = subject if isinstance(subject, Model) else Model(subject)
    given, rows = _columns(covariates)
    values = covariate_values(
        model, given, chain_covariates(model), isinstance(covariates, Mapping)
    )
    elapsed = _numbers(0 if elapsed is None else elapsed, "elapsed", least=0)
    if isinstance(start_time, str | datetime.date | np.datetime64):
        (start_time,) = Trend([start_time]).knots
    start_time = _numbers(0 if start_time is None else start_time, "start_time")
    lengths = {len(each) for each in (*values.values(), elapsed, start_time) if np.ndim(each)}
    lengths |= set() if rows is None else {rows}
    if len(lengths) > 1 or 0 in lengths:
        raise DataError(
            f"the columns of covariates, elapsed and start_time have {listing(sorted(lengths))} "
            "rows; give one value for all, or one for each of one or more people"
        )

    def spread(column: AnyArray) -> AnyArray:
        return namespace(column).broadcast_to(column, (max(lengths, default=1),))

    people = People(
        {name: spread(column) for name, column in values.items()},
        spread(elapsed) if is_traced(elapsed) or elapsed.any() else None,
        spread(start_time if model.trend else np.zeros(())),
        bool(lengths),
    )
    return model, people


def by_chain(model: Model, people: People, singly: bool) -> list[tuple[Model, People, np.ndarray]]:
    """For each chain that a regression gives: a model of just that chain, its effects and its
    trend; the people whom it serves, or `singly` one of them; and their places."""
    names, groups = regressors(model, "chain"), [np.arange(people.size)]
    columns = [people.covariates[name] for name in names]
    if names and (singly or is_traced(columns)):
        groups = list(groups[0][:, None])
    elif names:
        kind = np.unique(np.stack(columns, 1), axis=0, return_inverse=True)[1].ravel()
        groups = np.split(np.argsort(kind, kind="stable"), np.cumsum(np.bincount(kind))[:-1])
    of_time, effects = trend_names(model.trend), model.effects or {}
    centre = as_centre({k: at for k, at in (model.centre or {}).items() if k in of_time}, of_time)
    plain = replace(Model(model.chain), effects=model.effects, trend=model.trend, centre=centre)
    source, found = model if is_traced(model, columns) else to_numpy(model), []
    people = people._replace(
        covariates={k: v for k, v in people.covariates.items() if k in effects}
    )
    for places in groups:
        own = {name: column[places[0]] for name, column in zip(names, columns, strict=True)}
        chain = moved_part(source, "chain", own) if names else model.chain
        found.append((replace(plain, chain=chain), people.take(places), places))
    return found


def horizons(at: Any) -> Float[np.ndarray, " time"]:
    """The times that a prediction is asked for, which may be inf."""
    if is_traced(at):
        raise DataError(
            "at is traced, but it fixes the mesh; pass it as a NumPy array from outside"
        )
    at = np.atleast_1d(np.asarray(at))
    if at.ndim != 1 or at.dtype.kind not in "iuf" or not (at >= 0).all():
        raise DataError("at must be a list of numbers, 0 or more: the times from now")
    return at.astype(float)


def row_times(at: Float[np.ndarray, " time"]) -> Float[np.ndarray, " row"]:
    """0, and each finite time once, in order."""
    return np.unique(np.append(0.0, at[np.isfinite(at)]))


def as_data(people: People, times: np.ndarray, origins: int, states: int) -> Data:
    """Rows by person, by the first few states as the origin, and then by time."""
    each = origins * len(times)
    if people.size * each > MAX_STOPS:
        raise DataError(
            f"{people.size:,} people, {origins} states and {len(times):,} times are over the "
            f"limit of {MAX_STOPS:,} in all; ask for fewer people or times at once"
        )
    subject, row = np.divmod(np.arange(people.size * each), len(times))
    person = subject // origins
    return Data(
        people.start_time[person] + times[row],
        np.full(len(row), np.nan),
        subjects=subject,
        allowed=(row > 0)[:, None] | ((subject % origins)[:, None] == np.arange(states)),
        covariates={name: column[person] for name, column in people.covariates.items()},
        elapsed=None if people.elapsed is None else people.elapsed[person],
    )


def scenarios(subject: Model | AnyChain, at: Any, *who: Any) -> list[tuple[Model, Data]]:
    """What a mesh for predictions must serve. `who` are the other arguments of `people_of`."""
    model, people = people_of(subject, *who)
    states, times = len(model.chain.states), row_times(horizons(at))
    groups = by_chain(model, people, singly=True)
    return [(own, as_data(some, times, states, states)) for own, some, _ in groups]
