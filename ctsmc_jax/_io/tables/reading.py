"""From a table and its options to the arguments of `Data`.

A frame or a file becomes a `Source`, whose fields are read into `LongRows` by the table's shape.
All that follows is the same for every kind and shape of table.
"""

import os
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from ..._data.clock import Ticks, unit_name
from ..._data.labels import folded, listing, match, quote
from ..._errors import DataError, warn
from .covariates import at_rows, lacking, read_covariate, read_flag, read_weights
from .fields import MISSING_WORDS, FieldReader
from .formats.dataframes import frame_source
from .formats.files import file_source, point_out_unused
from .histories import event_rows, stay_rows
from .jumps import changes, exact_by_value, parted, without_holes
from .options import as_list, make_options
from .rows import LongRows, reading_rows
from .source import Request, Source
from .times import read_spans

_ROWS = {"readings": reading_rows, "stays": stay_rows, "events": event_rows}


class DataParts(NamedTuple):
    """The arguments of `Data`, and the fields of its `Labels` that only a table can give."""

    arguments: dict[str, Any]
    labels: dict[str, Any]


def open_source(table: Any, request: Request) -> Source:
    """The wanted columns of a frame, or of the file at a path."""
    if isinstance(table, (str, os.PathLike)):
        return file_source(os.path.expanduser(table), request)
    point_out_unused(request, (), "a frame")
    return frame_source(table, request.columns)


def read(table: Any, shape: str, given: Mapping[str, Any]) -> DataParts:
    """Read a table that has a row for each of its "readings", "stays", or subjects' "events"."""
    options = make_options(given, shape)
    try:
        source = open_source(table, options.request())
        # Only covariates, flags and weights can be indicators.
        plain = [
            options.subject,
            options.elapsed,
            *options.reading_columns(),
            *options.time_columns(),
        ]
        for name in {*plain} - {None, *source.columns}:
            raise DataError(f"{source.file or 'the frame'} has no column {quote(name)}; correct it")
        reader = FieldReader(source, options)
        all_seen = shape != "readings" or options.all_jumps_seen
        arguments, labels = _assemble(reader, _ROWS[shape](reader), all_seen)
        titles = [name for name in (options.time, options.stop, options.duration) if name]
        unit = unit_name(options.time_unit) if "time_unit" in given else ""
        axis = {"time_column": str(titles[0]) if titles else "", "time_unit": unit}
        return DataParts(arguments, labels | axis)
    except MemoryError:
        pass
    # Raised out here, where what had been read is free again.
    name = table if isinstance(table, (str, os.PathLike)) else "the frame"
    raise DataError(f"{name} does not fit in memory; split the subjects into several tables")


def _assemble(reader: FieldReader, rows: LongRows, all_seen: bool) -> DataParts:
    options, origin = reader.options, rows.origin

    def optional(read: Any, name: Hashable | None) -> Any:
        return None if name is None else read(reader, name)[origin]

    sets = _state_sets(reader)
    values, allowed = _values_and_allowed(reader, rows, sets)
    exact, watched = optional(read_flag, options.exact), optional(read_flag, options.watched)
    by_value = exact_by_value(reader, rows) if as_list(options.exact_values) else None
    if all_seen:
        if exact is not None or watched is not None:
            warn("all_jumps_seen overrules the columns exact and watched; leave out it or them")
        exact, watched, by_value = changes(reader, rows, sets), np.ones(len(origin), bool), None
    elif by_value is not None:
        exact = by_value if exact is None else exact | by_value
    if options.min_stay is not None:
        rows = rows._replace(times=parted(reader, rows, exact))
    titles = options.covariate_columns()
    covariates = {name: read_covariate(reader, name, title) for name, title in titles.items()}
    weights, elapsed = (
        optional(read_weights, options.weights),
        optional(read_spans, options.elapsed),
    )
    _point_out_idle_codes(reader, rows)

    kept, subjects = np.arange(len(origin)), rows.subjects
    lacks = np.any(
        [lacking(each)[origin] for each in covariates.values() if options.drop_missing], 0
    )
    if lacks.any():
        if all_seen:
            kept, subjects, elapsed, count = without_holes(rows, lacks, exact, elapsed)
        else:
            kept, count = np.flatnonzero(~lacks), int(lacks.sum())
            subjects, elapsed = subjects.take(kept), None if elapsed is None else elapsed[kept]
        jumps = 0 if all_seen or exact is None else int((exact & lacks).sum())
        _report_dropped(count, len(reader.source), jumps, len(kept))
    columns = {"values": values, "allowed": allowed, "exact": exact, "watched": watched}
    columns |= {"weights": weights}
    arguments = {name: None if c is None else c[kept] for name, c in columns.items()} | {
        "times": Ticks(rows.times.ticks[kept], rows.times.clock),
        "subjects": subjects,
        "covariates": {
            name: at_rows(each, name, origin[kept]) for name, each in covariates.items()
        },
        "elapsed": elapsed,
        "time_unit": options.time_unit,
    }
    repeats = by_value is not None and (np.bincount(subjects.codes, by_value[kept]) > 1).any()
    states = None if options.states is None else tuple(as_list(options.states))
    return DataParts(
        arguments, {"states": states, "from_file": reader.fold, "has_repeats": bool(repeats)}
    )


def _report_dropped(count: int, rows: int, jumps: int, kept: int) -> None:
    if not kept:
        raise DataError("drop_missing leaves no rows, since all lack a covariate; fill some in")
    if count:
        lost = f"; {jumps:,} of those record a jump, so fill them in to keep it" if jumps else ""
        warn(f"drop_missing left out {count:,} of the {rows:,} rows, for lack of a covariate{lost}")


def _point_out_idle_codes(reader: FieldReader, rows: LongRows) -> None:
    """A table may well lack some of an option's codes, but hardly all of them."""
    missing = [code for code in as_list(reader.options.missing) if code is not None]
    if not reader.met and {folded(code) for code in missing} - MISSING_WORDS:
        warn(f"missing has {listing(missing)}, which no field has; check it, or leave it out")
    codes = list(reader.options.censored or ())
    fields = (field for column in rows.readings.values() for field in column.entries)
    if codes and max(match(fields, codes, reader.fold)) < 0:
        warn(f"censored has {listing(codes)}, which no row has; check it, or leave it out")


def _values_and_allowed(
    reader: FieldReader, rows: LongRows, sets: Bool[np.ndarray, "code state"]
) -> tuple[np.ndarray, Bool[np.ndarray, "row state"] | None]:
    """A field that stands for a set of states, or for the true state, is no reading."""
    options, fold = reader.options, reader.fold
    states, masks, columns = as_list(options.states), [], []
    if titles := as_list(options.allowed):
        if states and len(titles) != len(states):
            raise DataError(f"allowed names {len(titles)} columns; name one for each state")
        masks.append(np.stack([read_flag(reader, title) for title in titles], axis=1))
    for name, column in rows.readings.items():
        values = column.spread(column.entries)
        if options.censored:
            code = np.array(match(column.entries, list(options.censored), fold))[column.codes]
            masks.append(sets[code])
            values[code >= 0] = None
        if options.known is not None and not columns:
            known = read_flag(reader, options.known) & np.not_equal(values, np.array(None))
            state = np.array(match(column.entries, states, fold))[column.codes]
            if (wrong := known & (state < 0)).any():
                row = int(np.argmax(wrong))
                problem = f"is marked as known, but is none of the states {listing(states)}"
                raise reader.source.fault(name, row, f"{quote(values[row])} {problem}")
            masks.append(~known[:, None] | (state[:, None] == np.arange(len(states))))
            values[known] = None
        columns.append(values)
    if silent := as_list(options.no_reading):
        read = np.asarray(np.not_equal(np.stack(columns), np.array(None)).any(axis=0))
        masks.append(~(read[:, None] & _members(reader, silent, "no_reading is")))
    several = isinstance(options.value, (list, tuple)) or len(columns) > 1
    values = np.stack(columns, axis=1) if several else columns[0]
    return values, np.logical_and.reduce(masks) if masks else None


def _state_sets(reader: FieldReader) -> Bool[np.ndarray, "code state"]:
    """The states of each code, and a last row of all states for the fields that are no code."""
    censored = reader.options.censored or {}
    sets = np.ones((len(censored) + 1, len(as_list(reader.options.states))), bool)
    for row, (code, members) in zip(sets, censored.items(), strict=False):
        row[:] = _members(reader, as_list(members), f"censored says that {quote(code)} stands for")
    return sets


def _members(reader: FieldReader, labels: list[Hashable], claim: str) -> Bool[np.ndarray, " state"]:
    states = as_list(reader.options.states)
    places = match(labels, states, reader.fold)
    if not places or -1 in places:
        raise DataError(f"{claim} [{listing(labels)}]; give some of the states {listing(states)}")
    return np.isin(np.arange(len(states)), places)
