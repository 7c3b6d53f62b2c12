"""Event histories as long rows: from a row for each stay, or from a row for each subject."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Num

from ..._data.clock import Clock, Ticks
from ..._data.columns import Coded
from ..._data.factors import split_indicator
from ..._data.labels import listing, match, merge_spellings, quote, suggestion
from ..._errors import DataError
from .covariates import read_flag
from .fields import FieldReader
from .options import as_list
from .rows import LongRows, ranks_within, read_subjects
from .times import read_moments, read_spans

# Times that should meet may differ by this share of the stay, or by the last digits of a float.
_SLACK, _ROUNDING = 1e-6, 1e-14


class _StayRows(NamedTuple):
    """A stay's row in the source, subject, times, state, and next state (its own if censored)."""

    origin: Int[np.ndarray, " stay"]
    subject: Int[np.ndarray, " stay"]
    start: Num[np.ndarray, " stay"]
    stop: Num[np.ndarray, " stay"]
    state: Int[np.ndarray, " stay"]
    to: Int[np.ndarray, " stay"]

    def take(self, rows: np.ndarray) -> "_StayRows":
        return _StayRows(*(column[rows] for column in self))


def stay_rows(reader: FieldReader) -> LongRows:
    """A row at the start of each stay, and one at the end of each subject's last."""
    options, subjects = reader.options, read_subjects(reader)
    labels, state, to = _states(reader)
    start, stop, clock = _limits(reader)
    stays = _StayRows(np.arange(len(state)), subjects.codes, start, stop, state, to)
    if options.status is not None:
        stays = _one_row_each(reader, stays)
    if options.start is None:
        stays = _end_to_end(stays.take(np.argsort(stays.subject, kind="stable")))
    stays = stays.take(np.lexsort((stays.stop, stays.start, stays.subject)))
    last = np.diff(stays.subject, append=-1) != 0
    _require_unbroken(reader, stays, last, labels)
    stay = np.arange(len(last)).repeat(1 + last)
    ends = np.diff(stay, prepend=-1) == 0
    return LongRows(
        stays.origin[stay],
        subjects.take(stays.origin[stay]),
        Ticks(np.where(ends, stays.stop[stay], stays.start[stay]), clock),
        {options.state: Coded(labels, np.where(ends, stays.to[stay], stays.state[stay]))},
    )


def event_rows(reader: FieldReader) -> LongRows:
    """A row at time 0, one at each event, and one at the end of follow-up if that is later."""
    options, subjects = reader.options, read_subjects(reader)
    events = dict(options.events or {})
    labels = [options.first, *events]
    for label in _strangers(reader, labels):
        raise DataError(f"{_stranger(reader, label)}, in first or events")
    if len(subjects.entries) < len(subjects.codes):
        row = int(np.argmax(ranks_within(subjects.codes) > 0))
        problem = (
            f"{quote(subjects.entries[subjects.codes[row]])} has a second row; give each subject "
            "one, or read a row for each stay with from_stays"
        )
        raise reader.source.fault(options.subject, row, problem)
    flags = np.stack([read_flag(reader, flag) for _, flag in events.values()], 1)
    times = np.stack([_lengths(reader, title) for title, _ in events.values()], 1)
    needed = flags | np.isnan(times).all(1, keepdims=True)
    for place, (title, _) in enumerate(events.values()):
        reader.require(title, needed[:, place] & np.isnan(times[:, place]), "time")
    end = np.nanmax(times, 1, keepdims=True)
    goes_on = end > np.where(flags, times, 0).max(1, keepdims=True)
    origin, place = np.nonzero(np.hstack([np.ones_like(goes_on), flags, goes_on]))
    ticks = np.hstack([np.zeros_like(end), times, end])[origin, place]
    order = np.lexsort((ticks, origin))
    state = place[order]
    state = np.where(state == len(labels), np.roll(state, 1), state)
    readings = {options.subject: Coded(labels, state)}
    return LongRows(origin, subjects.take(origin), Ticks(ticks[order], Clock()), readings)


def _states(reader: FieldReader) -> tuple[list[Hashable], np.ndarray, np.ndarray]:
    """The labels of both columns, and each row's places among them. A missing `to` is `state`."""
    titles = reader.options.state, reader.options.to
    columns = [reader.readings(title) for title in titles]
    reader.require(titles[0], columns[0].missing(), "state")
    for title, column in zip(titles, columns, strict=True):
        for label in _strangers(reader, column.entries):
            row = column.row(column.entries.index(label))
            raise reader.source.fault(title, row, _stranger(reader, label))
    fields = [*columns[0].entries, *columns[1].entries]
    group = np.array(merge_spellings(fields, reader.fold))
    state, to = group[columns[0].codes], group[len(columns[0].entries) + columns[1].codes]
    to = np.where(columns[1].missing(), state, to)
    used, places = np.unique([state, to], return_inverse=True)
    state, to = places.reshape(2, -1)
    return [fields[place] for place in used], state, to


def _strangers(reader: FieldReader, labels: list[Hashable]) -> list[Hashable]:
    if reader.options.states is None:
        return []
    places = match(labels, reader.options.labels(), reader.fold)
    return [label for label, k in zip(labels, places, strict=True) if k < 0 and label is not None]


def _stranger(reader: FieldReader, label: Hashable) -> str:
    states = as_list(reader.options.states)
    censoring = ", or, if it marks censoring, to missing" * (reader.options.to is not None)
    remedy = suggestion(label, states) or f"; correct it, or add it to states{censoring}"
    return f"{quote(label)} is none of the states {listing(states)}{remedy}"


def _lengths(reader: FieldReader, title: Hashable) -> Float[np.ndarray, " row"]:
    lengths = read_spans(reader, title)
    if (wrong := (lengths < 0) | np.isinf(lengths)).any():
        row = int(np.argmax(wrong))
        problem = f"{quote(lengths[row])} is no length of time; give a finite number, 0 or more"
        raise reader.source.fault(title, row, problem)
    return lengths


def _limits(reader: FieldReader) -> tuple[np.ndarray, np.ndarray, Clock]:
    """Each row's start and stop in ticks. With durations alone, every row starts at 0."""
    options = reader.options
    if options.duration is None:
        ticks, clock = read_moments(reader, options.start, options.stop)
        start, stop = ticks.reshape(2, -1)
        if (wrong := stop < start).any():
            problem = f"the stay ends before its {quote(options.start)}; correct one of them"
            raise reader.source.fault(options.stop, int(np.argmax(wrong)), problem)
        return start, stop, clock
    lengths = _lengths(reader, options.duration)
    reader.require(options.duration, np.isnan(lengths), "duration")
    if options.start is None:
        return np.zeros(len(lengths)), lengths, Clock()
    start, clock = read_moments(reader, options.start)
    if start.dtype.kind != "f":
        lengths = np.rint(lengths * clock.ticks_per_unit).astype(start.dtype)
    return start, start + lengths, clock


def _one_row_each(reader: FieldReader, rows: _StayRows) -> _StayRows:
    """From a row for each transition at risk. A destination that comes again is another stay."""
    options = reader.options
    happened = read_flag(reader, options.status)
    keys = [rows.subject, rows.state, rows.start, rows.stop]
    again = ranks_within(_groups([*keys, rows.to]))
    stay = _groups([*keys, again])
    if (wrong := np.bincount(stay, happened)[stay] * happened > 1).any():
        problem = "this stay ends in more than one transition; leave the status 1 in only one row"
        raise reader.source.fault(options.status, int(np.flatnonzero(wrong)[1]), problem)
    firsts = np.unique(stay, return_index=True)[1]
    chosen = firsts.copy()
    chosen[stay[happened]] = np.flatnonzero(happened)
    for title in options.covariate_columns().values():
        if title not in reader.source.columns:
            title = split_indicator(title, reader.source.columns.__contains__)[0]
        column = reader.readings(title)
        value = np.array(merge_spellings(column.entries, reader.fold))[column.codes]
        if (wrong := value != value[firsts][stay]).any():
            problem = (
                "this differs between the rows of one stay; give them one value, since each "
                "transition gets an effect of its own anyway"
            )
            raise reader.source.fault(title, int(np.argmax(wrong)), problem)
    rows = rows._replace(to=np.where(happened, rows.to, rows.state))
    return rows.take(chosen[np.argsort(firsts)])


def _groups(keys: list[np.ndarray]) -> Int[np.ndarray, " row"]:
    """A number that rows share if all these columns agree."""
    order, group = np.lexsort(keys), np.empty(len(keys[0]), int)
    differs = np.any([key[order][1:] != key[order][:-1] for key in keys], 0)
    group[order] = np.append(0, np.cumsum(differs))
    return group


def _end_to_end(stays: _StayRows) -> _StayRows:
    """Each subject's own sums, so that no subject's size costs another its digits."""
    first = np.diff(stays.subject, prepend=-1) != 0
    stop = np.concatenate([own.cumsum() for own in np.split(stays.stop, np.flatnonzero(first)[1:])])
    return stays._replace(start=np.where(first, 0, np.roll(stop, 1)), stop=stop)


def _require_unbroken(
    reader: FieldReader, stays: _StayRows, last: Bool[np.ndarray, " stay"], labels: list[Hashable]
) -> None:
    """Each stay begins when the one before it ends, and in the state to which that leads."""
    options, later = reader.options, np.flatnonzero(~last) + 1
    start, stop = stays.start[later], stays.stop[later - 1]
    apart = start != stop
    if start.dtype.kind == "f":
        length = stop - stays.start[later - 1]
        apart = np.abs(start - stop) > _SLACK * length + _ROUNDING * np.abs(stop)
    # A code for censoring says that the state has not changed.
    coded = np.array(match(labels, list(options.censored or ()), reader.fold)) >= 0
    led = np.where(coded[stays.to], stays.state, stays.to)[later - 1]
    for place in np.flatnonzero(apart | (led != stays.state[later]))[:1]:
        stay = later[place]
        other = reader.source.place(stays.origin[stay - 1]).rpartition(", ")[2]
        if not apart[place]:
            problem = (
                f"this stay is in {quote(labels[stays.state[stay]])}, but the one before ({other}) "
                f"leaves the subject in {quote(labels[led[place]])}; correct one of them, or add "
                "the stay between"
            )
        elif start[place] > stop[place]:
            problem = (
                f"this stay begins after the one before ({other}) has ended; add a row for the "
                "time between, or give the later stays a subject of their own"
            )
        else:
            problem = f"this stay begins before the one before ({other}) has ended; correct it"
        if options.status is None and stays.state[stay] == stays.state[stay - 1]:
            problem += ". If a stay has a row for each transition at risk, name the column status="
        title = options.start if apart[place] else options.state
        raise reader.source.fault(title, stays.origin[stay], problem)
