"""Which columns of a table play which part, and the `Data` that they make."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from ..._data.clock import unit_name
from ..._data.labels import listing, match, merge_spellings, quote, suggestion
from ..._data.table import Data, replace
from ..._errors import DataError
from .dates import ORDERS
from .fields import CellReader, Distinct
from .source import Source

_CHOICES = {"decimal": (".", ","), "date_order": ORDERS, "similar_subjects": ("same", "different")}


@dataclasses.dataclass(frozen=True)
class Layout:
    """The options of `Data.from_frame`, which documents them."""

    time: Hashable
    value: Hashable | Sequence[Hashable]
    subject: Hashable | None = None
    allowed: Sequence[Hashable] = ()
    exact: Hashable | None = None
    watched: Hashable | None = None
    covariates: Sequence[str] | Mapping[str, Hashable] = ()
    weights: Hashable | None = None
    elapsed: Hashable | None = None
    time_unit: str = "days"
    states: Sequence[Hashable] | None = None
    censored: Mapping[Hashable, Any] | None = None
    no_reading: Sequence[Hashable] = ()
    known: Hashable | None = None
    exact_values: Sequence[Hashable] = ()
    all_jumps_seen: bool = False
    missing: Sequence[Hashable] = ()
    decimal: str | None = None
    date_order: str | None = None
    similar_subjects: str | None = None

    def covariate_columns(self) -> dict[str, Hashable]:
        """The column of each covariate."""
        if isinstance(self.covariates, Mapping):
            return dict(self.covariates)
        return {str(name): name for name in as_list(self.covariates)}

    def wanted(self) -> list[Hashable]:
        """Every column that is named."""
        names = [self.time, *as_list(self.value), self.subject, *as_list(self.allowed), self.exact]
        names += [self.watched, self.known, self.weights, self.elapsed]
        names += self.covariate_columns().values()
        if not all(isinstance(name, Hashable) for name in names):
            raise DataError("name each column here; to pass the columns themselves, use Data(...)")
        return list(dict.fromkeys(name for name in names if name is not None))


def as_list(items: Any) -> list[Any]:
    """Several items, one item, or None, as a list."""
    if isinstance(items, str) or not hasattr(items, "__iter__"):
        return [] if items is None else [items]
    return items.tolist() if hasattr(items, "tolist") else list(items)


def make_layout(options: Mapping[str, Any], others: Sequence[str] = ()) -> Layout:
    """The layout of these options, checked. `others` are the caller's own, for a suggestion."""
    names = [field.name for field in dataclasses.fields(Layout)]
    for name in options.keys() - set(names):
        raise DataError(f"there is no option {quote(name)}{suggestion(name, [*names, *others])}")
    for name, choices in _CHOICES.items():
        if options.get(name) not in (None, *choices):
            raise DataError(f"{name} is {quote(options[name])}; give {listing(choices, ' or ')}")
    layout = Layout(**options)
    if layout.time is None or not as_list(layout.value):
        raise DataError("name the column of times with time=, and that of readings with value=")
    if not isinstance(layout.censored or {}, Mapping):
        raise DataError("censored must be {code: [states]}")
    names_states = layout.censored or as_list(layout.no_reading) or layout.known is not None
    if layout.states is None and names_states:
        raise DataError(
            "censored, no_reading and known name states; list the model's states with states="
        )
    return layout


def assemble(source: Source, layout: Layout) -> Data:
    """The data that a source holds under a layout."""
    states = None if layout.states is None else tuple(as_list(layout.states))
    exact_values, codes = as_list(layout.exact_values), list(layout.censored or ())
    reader = CellReader(
        source,
        as_list(layout.missing),
        [*(states or ()), *exact_values, *codes],
        layout.decimal,
        layout.date_order,
        layout.similar_subjects,
    )

    def optional(read: Any, name: Hashable | None) -> Any:
        return None if name is None else read(name)

    subjects = optional(reader.subjects, layout.subject)
    times = reader.times(layout.time, unit_name(layout.time_unit))
    readings = {name: reader.readings(name) for name in as_list(layout.value)}
    values, allowed = _values_and_allowed(reader, layout, states or (), readings)
    exact, watched = optional(reader.flags, layout.exact), optional(reader.flags, layout.watched)
    for column in readings.values() if exact_values else ():
        hits = np.array(match(column.cells, exact_values, source.file is not None)) >= 0
        exact = hits[column.codes] if exact is None else exact | hits[column.codes]
    if layout.all_jumps_seen:
        timing = Data(times, np.zeros(len(values)), subjects=subjects)
        exact, watched = _changes(reader, timing, readings), True
    data = Data(
        times,
        values,
        subjects=subjects,
        allowed=allowed,
        exact=exact,
        watched=watched,
        covariates={
            name: reader.numbers(title) for name, title in layout.covariate_columns().items()
        },
        weights=optional(reader.numbers, layout.weights),
        elapsed=optional(reader.durations, layout.elapsed),
        time_unit=layout.time_unit,
    )
    named = None if allowed is None else states
    labels = dataclasses.replace(data.labels, states=named, from_file=source.file is not None)
    return replace(data, labels=labels)


def _values_and_allowed(
    reader: CellReader,
    layout: Layout,
    states: tuple[Hashable, ...],
    readings: dict[Hashable, Distinct],
) -> tuple[np.ndarray, Bool[np.ndarray, "row state"] | None]:
    """A cell that stands for a set of states, or for the true state, is no reading."""
    fold = reader.source.file is not None
    masks, columns = [], []
    if titles := as_list(layout.allowed):
        if states and len(titles) != len(states):
            raise DataError(f"allowed names {len(titles)} columns; name one for each state")
        masks.append(np.stack([reader.flags(title) for title in titles], axis=1))
    sets = _state_sets(layout.censored or {}, states, fold)
    for name, column in readings.items():
        values = column.spread(column.cells)
        if layout.censored:
            code = np.array(match(column.cells, list(layout.censored), fold))[column.codes]
            masks.append(sets[code])
            values[code >= 0] = None
        if layout.known is not None and not columns:
            known = reader.flags(layout.known) & np.not_equal(values, np.array(None))
            state = np.array(match(column.cells, states, fold))[column.codes]
            if (wrong := known & (state < 0)).any():
                row = int(np.argmax(wrong))
                problem = f"is marked as known, but is none of the states {listing(states)}"
                raise reader.source.fault(name, row, f"{quote(values[row])} {problem}")
            masks.append(~known[:, None] | (state[:, None] == np.arange(len(states))))
            values[known] = None
        columns.append(values)
    if silent := as_list(layout.no_reading):
        read = np.asarray(np.not_equal(np.stack(columns), np.array(None)).any(axis=0))
        masks.append(~(read[:, None] & _members(silent, states, fold, "no_reading is")))
    several = isinstance(layout.value, (list, tuple)) or len(columns) > 1
    values = np.stack(columns, axis=1) if several else columns[0]
    return values, np.logical_and.reduce(masks) if masks else None


def _state_sets(
    censored: Mapping[Hashable, Any], states: tuple[Hashable, ...], fold: bool
) -> Bool[np.ndarray, "code state"]:
    """The states of each code, and a last row of all states for the cells that are no code."""
    sets = np.ones((len(censored) + 1, len(states)), bool)
    for row, (code, members) in zip(sets, censored.items(), strict=False):
        claim = f"censored says that {quote(code)} stands for"
        row[:] = _members(as_list(members), states, fold, claim)
    return sets


def _members(
    labels: list[Hashable], states: tuple[Hashable, ...], fold: bool, claim: str
) -> Bool[np.ndarray, " state"]:
    places = match(labels, states, fold)
    if not places or -1 in places:
        raise DataError(f"{claim} [{listing(labels)}]; give some of the states {listing(states)}")
    return np.isin(np.arange(len(states)), places)


def _changes(
    reader: CellReader, timing: Data, readings: dict[Hashable, Distinct]
) -> Bool[np.ndarray, " row"]:
    """The rows whose state differs from that of the subject's previous row."""
    (name, column), *others = readings.items()
    if others:
        raise DataError("all_jumps_seen needs one column of values, which holds the state")
    if None in column.cells:
        problem = "the state is missing, but all_jumps_seen says that it is always known"
        raise reader.source.fault(name, column.row(column.cells.index(None)), problem)
    state = np.array(merge_spellings(column.cells, reader.source.file is not None))[column.codes]
    order = np.argsort(timing.visit_index, kind="stable")
    changed = np.empty(len(order), bool)
    changed[order] = state[order] != np.roll(state[order], 1)
    return changed & ~timing.visits.first[timing.visit_index]
