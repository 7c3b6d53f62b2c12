"""`Data`: the long table of readings, checked once and sorted into visits."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import AnyArray, is_traced
from .._errors import DataError
from .clock import Clock, Ticks, read_durations, read_times
from .columns import (
    Coded,
    Levels,
    as_array,
    factorize,
    missing_entries,
    read_flags,
    read_numbers,
    read_values,
    require_row_limit,
)
from .constructors import FromTables
from .factors import Factor, as_factor, indicator
from .labels import Labels, describe_row, listing
from .visits import Visits, gather_visits, own_values


class Data(eqx.Module, FromTables):
    """A row for each observation, for one subject or very many, in any order.

    Args:
        times: Numbers, dates or durations. Tied times are several readings of one state, unless a
            jump is among them.
        values: Numbers or text, `[row]` or `[row, ...]`. NaN or None is a missing reading.
        subjects: The subject of each row.
        allowed: `[row, state]`. False rules a state out at that row.
        exact: A jump happened at exactly this time, into the state that the row describes.
        watched: No jump happened strictly between the previous row and this one.
        covariates: `{name: column}`. A row's value holds until the subject's next row. A column of
            labels becomes an indicator for each level but the first, such as "site=B".
        weights: Each subject's weight in the total, as a column that is constant within it.
        elapsed: How long each subject's first stay had already lasted, likewise.
        time_unit: The unit in which dates and durations are counted, such as "years".

    Example:
        >>> ct.Data([0, 1.5, 0], ["well", "ill", "well"], subjects=["a", "a", "b"])
        Data(3 rows, 2 subjects)
    """

    times: Float[AnyArray, " row"]
    values: Float[AnyArray, "row ..."]
    allowed: Bool[AnyArray, "row state"] | None
    subject_index: Int[AnyArray, " row"]
    visit_index: Int[AnyArray, " row"]
    visits: Visits
    weights: Float[AnyArray, " subject"] | None
    elapsed: Float[AnyArray, " subject"] | None
    # The covariates, and factors' codes, in which rows of one visit differ.
    by_row: dict[str, Float[AnyArray, " row"]]
    n_subjects: int = eqx.field(static=True)
    levels: Levels | None = eqx.field(static=True)
    labels: Labels = eqx.field(static=True)

    def __init__(
        self,
        times: Any,
        values: Any,
        *,
        subjects: Any = None,
        allowed: Any = None,
        exact: Any = None,
        watched: Any = None,
        covariates: Mapping[str, Any] | None = None,
        weights: Any = None,
        elapsed: Any = None,
        time_unit: str = "days",
    ) -> None:
        ticks, clock = _read_times(times, time_unit)
        rows = len(ticks)
        self.times = ticks / clock.ticks_per_unit
        self.values, self.levels = _read_values(values, rows)
        self.allowed = _read_allowed(allowed, rows)
        self.subject_index, names = _read_subjects(subjects, rows)
        self.n_subjects = len(names)
        self.labels = Labels(names, clock)
        numbers, factors = _read_covariates(self, covariates, time_unit)
        visits, self.visit_index, ties = gather_visits(
            ticks,
            clock.ticks_per_unit,
            self.subject_index,
            (self.values, self.allowed),
            _column(exact, "exact", rows, read_flags, bool),
            _column(watched, "watched", rows, read_flags, bool),
            numbers,
            {name: factor.codes for name, factor in factors.items()},
        )
        indicators = {
            f"{name}={level}": indicator(visits.factors[name], place)
            for name, factor in factors.items()
            for place, level in enumerate(factor.levels)
            if place and factor.only is None
        }
        self.visits = dataclasses.replace(visits, covariates=indicators | visits.covariates)
        codes = {name: factor.codes for name, factor in factors.items()}
        merged = ties or len(visits.gap) < rows
        self.by_row = own_values(visits, self.visit_index, codes | numbers) if merged else {}
        levels = tuple((name, factor.levels) for name, factor in factors.items())
        self.labels = Labels(names, clock, factors=levels, has_ties=ties)
        if elapsed is not None and not _holds_tracer(elapsed):
            elapsed = read_durations(elapsed, "elapsed", time_unit)
        self.weights = _by_subject(self, weights, "weights", may_be_missing=False)
        self.elapsed = _by_subject(self, elapsed, "elapsed", may_be_missing=True)

    def _relabelled(self, **labels: Any) -> "Data":
        return replace(self, labels=dataclasses.replace(self.labels, **labels))

    def __repr__(self) -> str:
        rows = np.shape(self.times)[-1:] or ("?",)
        names = getattr(self.visits, "covariates", None)
        covariates = f", covariates {listing(names)}" if names else ""
        return f"Data({rows[0]} rows, {self.n_subjects} subjects{covariates})"


def replace(data: Data, **fields: Any) -> Data:
    """A copy with some fields replaced, static ones too. Nothing is checked."""
    copy = object.__new__(Data)
    for field in dataclasses.fields(Data):
        object.__setattr__(copy, field.name, fields.get(field.name, getattr(data, field.name)))
    return copy


def _holds_tracer(column: Any) -> bool:
    """`is_traced`, without a walk through every entry of a long list of plain values."""
    if isinstance(column, (list, tuple)):
        scalars = {float, int, bool, str, type(None), np.float64, np.int64, np.str_}
        return not set(map(type, column)) <= scalars and is_traced(column)
    return not isinstance(column, Mapping) and is_traced(column)


def _read_times(times: Any, time_unit: str) -> tuple[AnyArray, Clock]:
    if isinstance(times, Ticks):
        return times
    if hasattr(times, "__len__") and getattr(times, "ndim", 1):
        require_row_limit(len(times))
    if _holds_tracer(times):
        ticks, clock = jnp.asarray(times), Clock()
        if ticks.ndim != 1:
            raise DataError(f"times has the shape {ticks.shape}; give one time for each row")
    else:
        ticks, clock = read_times(times, time_unit)
    if len(ticks) == 0:
        raise DataError("the data have no rows; give at least one")
    return ticks, clock


def _require_rows(array: AnyArray, name: str, rows: int) -> None:
    if array.shape[:1] != (rows,):
        raise DataError(
            f"{name} has the shape {array.shape}, but there are {rows} times; "
            "give one entry for each row"
        )


def _read_values(values: Any, rows: int) -> tuple[AnyArray, Levels | None]:
    if _holds_tracer(values):
        array, levels = jnp.asarray(values), None
        if not jnp.issubdtype(array.dtype, jnp.floating):
            array = array.astype(float)
    else:
        array, levels = read_values(values)
    _require_rows(array, "values", rows)
    return array, levels


def _read_allowed(allowed: Any, rows: int) -> AnyArray | None:
    if allowed is None:
        return None
    array = jnp.asarray(allowed, bool) if _holds_tracer(allowed) else read_flags(allowed, "allowed")
    if array.ndim != 2 or len(array) != rows:
        raise DataError(
            f"allowed has the shape {array.shape}; give [row, state], with a row for each of "
            f"the {rows} times"
        )
    return array


def _read_subjects(subjects: Any, rows: int) -> tuple[Int[np.ndarray, " row"], np.ndarray]:
    if subjects is None:
        return np.zeros(rows, np.int32), np.zeros(1, int)
    if isinstance(subjects, Coded):
        # A history with a part left out is several subjects under one name.
        codes, kept = factorize(subjects.codes, "subjects")
        return codes.astype(np.int32), np.asarray(subjects.entries)[kept]
    if _holds_tracer(subjects):
        raise DataError(
            "subjects is traced, but it fixes the shapes of the results; pass it as a NumPy array "
            "from outside jit, grad or vmap, or build the Data outside"
        )
    column = _column(subjects, "subjects", rows, as_array, object)
    codes, names = factorize(column, "subjects")
    if (missing := missing_entries(names)).any():
        row = int(np.argmax(missing[codes]))
        raise DataError(f"the subject at row {row} is missing; name it or drop the row")
    return codes.astype(np.int32), names.astype(np.int64) if names.dtype.kind == "i" else names


def _column(
    column: Any, name: str, rows: int, read: Callable[[Any, str], np.ndarray], dtype: type
) -> AnyArray:
    """One entry a row, or None. A single entry stands for every row."""
    if column is None:
        return None
    xp = jnp if _holds_tracer(column) else np
    array = jnp.asarray(column, dtype) if xp is jnp else read(column, name)
    if array.ndim == 0:
        return xp.broadcast_to(array, (rows,))
    if array.ndim > 1:
        raise DataError(f"{name} has the shape {array.shape}; give one entry for each row")
    _require_rows(array, name, rows)
    return array


def _read_covariates(
    data: Data, covariates: Any, time_unit: str
) -> tuple[dict[str, AnyArray], dict[str, Factor]]:
    if covariates is None:
        return {}, {}
    if not hasattr(covariates, "keys") or not all(isinstance(key, str) for key in covariates):
        raise DataError("covariates must be {name: column}, with text for the names")
    numbers, factors, rows = {}, {}, len(data.times)
    read = functools.partial(read_durations, time_unit=time_unit)
    for name in covariates:
        column = np.nan if covariates[name] is None else covariates[name]
        if not _holds_tracer(column) and (factor := as_factor(column, name, rows)):
            if factor.only is None:
                factors[name] = factor
            else:
                numbers[name] = indicator(factor.codes, factor.only)
                factors.setdefault(factor.name, factor)
            continue
        column = _column(column, f"the covariate {name!r}", rows, read, float)
        if not is_traced(column) and (wrong := np.isinf(column)).any():
            place = describe_row(data, int(np.argmax(wrong)))
            raise DataError(f"{place}: the covariate {name!r} is infinite; give a finite number")
        numbers[name] = column
    return numbers, factors


def _by_subject(data: Data, column: Any, name: str, may_be_missing: bool) -> AnyArray | None:
    """The one value that each subject has in a column. Rows that lack it are passed over."""
    column = _column(column, name, len(data.times), read_numbers, float)
    if column is None:
        return None
    subject = data.subject_index
    if is_traced(column):
        return column[np.unique(subject, return_index=True)[1]]
    known = ~np.isnan(column)
    values = np.full(data.n_subjects, np.nan)
    values[subject[known]] = column[known]
    faults = {
        "give a finite number, 0 or more": (column < 0) | np.isinf(column),
        "another of this subject's rows differs; give one value a subject": known
        & (column != values[subject]),
        "give every subject one": np.isnan(values[subject]) & (not may_be_missing),
    }
    for remedy, wrong in faults.items():
        if wrong.any():
            row = int(np.argmax(wrong))
            raise DataError(f"{describe_row(data, row)}: {name} is {column[row]:g}; {remedy}")
    return values
