"""A source's columns as times and as lengths of time."""

import datetime
from collections.abc import Hashable
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._data.clock import Ticks, compact_dates, read_durations, read_times, unit_name
from ..._data.columns import Coded, missing_entries
from ..._data.labels import quote
from ..._errors import DataError
from .dates import ORDERS, DateError, parse_date, parse_dates, parse_duration
from .fields import FieldReader

_SPREADSHEET_DAYS = (20_000, 60_000)


def read_moments(reader: FieldReader, *names: Hashable) -> Ticks:
    """Numbers, dates or durations, none of them missing: these columns in turn, on one clock."""
    columns = [_numbers_or_fields(reader, name) for name in names]
    texts = {n: column for n, column in zip(names, columns, strict=True) if type(column) is Coded}
    dates = _dates(reader, texts)
    columns = [dates.get(name, column) for name, column in zip(names, columns, strict=True)]
    if len(columns) == 1:
        return read_times(columns[0], reader.options.time_unit)
    arrays = list(map(np.asarray, columns))
    kinds = {np.dtype(read_times(array[:1], "days").clock.dtype).kind for array in arrays}
    if len(kinds) > 1 and not kinds <= {"i", "f"}:
        raise DataError(
            f"the columns {quote(names[0])} and {quote(names[1])} differ in kind; write both as "
            "numbers, as dates or as durations"
        )
    if any(array.dtype.kind == "O" for array in arrays):
        arrays = [a.astype(f"{a.dtype.kind}8[us]") if a.dtype.kind in "mM" else a for a in arrays]
    return read_times(np.concatenate(arrays), reader.options.time_unit)


def read_spans(reader: FieldReader, name: Hashable) -> Float[np.ndarray, " row"]:
    """Numbers, and durations counted in the unit of time, with NaN for what is missing."""
    unit = reader.options.time_unit
    if (typed := reader.typed(name, "m")) is not None:
        return read_durations(typed, str(name), unit)
    if reader.typed(name, "OUTM") is None:
        return reader.numbers(name)
    column = reader.coded(name)
    if is_durations(column):
        return read_durations(
            column.spread(list(map(_as_duration, column.entries))), str(name), unit
        )
    for place, field in enumerate(column.entries):
        if _is_date(field):
            problem = "is a date, where a number or a duration belongs; count it from some day"
            raise reader.fault(name, column, place, problem)
    return reader.floats(name, column, reader.parsed(name, column))


def is_durations(column: Coded) -> bool:
    """Whether all that a column holds is durations."""
    present = [field for field in column.entries if field is not None]
    return bool(present) and all(_as_duration(field) is not None for field in present)


def is_dates(column: Coded) -> bool:
    """Whether all that a column holds is dates."""
    return all(_is_date(field) for field in column.entries if field is not None)


def _is_date(field: object) -> bool:
    if isinstance(field, str):
        return not field.isdigit() and any(parse_date(field, order) for order in ORDERS)
    return isinstance(field, (datetime.date, np.datetime64))


def _numbers_or_fields(reader: FieldReader, name: Hashable) -> Any:
    """A column that needs no more reading, or else the fields of one that holds dates."""
    original = reader.source.columns[name]
    if getattr(getattr(original, "dtype", None), "tz", None):
        reader.require(name, np.asarray(original.isna()), "time")
        return original
    if (typed := reader.typed(name, "iufmM")) is not None:
        reader.require(name, missing_entries(typed), "time")
        return typed if typed.dtype.kind in "mM" else _plain_times(reader, name, typed)
    column = reader.coded(name, codes=False)
    reader.require(name, column.missing(), "time")
    parsed = reader.parsed(name, column, codes=False)
    reader.require(name, column.reread(parsed).missing(), "time")
    numeric = [isinstance(field, (int, float)) for field in parsed]
    if all(numeric):
        numbers = np.array(parsed)
        numbers = numbers.astype(float) if numbers.dtype.kind in "Ob" else numbers
        return _plain_times(reader, name, numbers[column.codes])
    if any(numeric):
        odd = numeric.index(2 * sum(numeric) < len(numeric))
        kind = "dates" if numeric[odd] else "numbers"
        raise reader.fault(name, column, odd, f"stands among {kind}; write all times alike")
    if is_durations(column):
        return column.spread(list(map(_as_duration, column.entries)))
    return column


def _plain_times(reader: FieldReader, name: Hashable, times: np.ndarray) -> np.ndarray:
    """Numbers, unless they are dates such as 20240304."""
    reader.require(name, ~np.isfinite(times), "time")
    if times.max() >= 1900_00_00 and (times % 1 == 0).all():
        dates = compact_dates(times)
        wrong = np.isnat(dates)
        if not wrong.any():
            return dates
        valid, invalid = (len(np.unique(times[each])) for each in (~wrong, wrong))
        if valid > invalid or (valid == invalid and 1e7 <= times.min() <= times.max() < 1e8):
            row = int(np.argmax(wrong))
            raise reader.source.fault(
                name,
                row,
                f"{quote(times[row])} is no date, but stands among dates such as "
                f"{quote(times[~wrong][0])}; correct it, or, if all are plain numbers, subtract "
                "the least of them",
            )
    low, high = _SPREADSHEET_DAYS
    long_unit = unit_name(reader.options.time_unit) in ("weeks", "months", "years")
    if long_unit and low < times.min() <= times.max() < high:
        raise reader.source.fault(
            name,
            0,
            f"{quote(times[0])} looks like a spreadsheet's number for a date, and time_unit "
            "applies only to dates; format the column as dates, or leave time_unit out",
        )
    return times


def _dates(reader: FieldReader, columns: dict[Hashable, Coded]) -> dict[Hashable, np.ndarray]:
    """The columns' dates, all in one order of day and month."""
    fields = {name: list(column.entries) for name, column in columns.items()}
    texts = [
        (name, place)
        for name, own in fields.items()
        for place, field in enumerate(own)
        if not isinstance(field, datetime.date)
    ]
    try:
        dates = parse_dates([str(fields[n][k]) for n, k in texts], reader.options.date_order)
    except DateError as error:
        name, place = texts[error.place]
        raise reader.fault(name, columns[name], place, str(error)) from None
    for (name, place), date in zip(texts, dates, strict=True):
        fields[name][place] = date
    return {name: column.spread(fields[name]) for name, column in columns.items()}


def _as_duration(field: object) -> Any:
    if isinstance(field, datetime.time):
        field = field.isoformat()
    if isinstance(field, str):
        return parse_duration(field)
    return field if isinstance(field, (datetime.timedelta, np.timedelta64)) else None
