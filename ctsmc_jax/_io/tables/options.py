"""Which columns of a table play which part, and how their fields are read."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._data.clock import read_durations, unit_name
from ..._data.labels import listing, quote, suggestion
from ..._errors import DataError
from .dates import ORDERS
from .source import Request

_CHOICES = {"decimal": (".", ","), "date_order": ORDERS, "similar_subjects": ("same", "different")}
# The options that belong to one shape of table. All others are shared.
SHAPES = {
    "readings": (
        *("time", "every", "value", "allowed", "exact", "watched", "no_reading", "known"),
        *("exact_values", "all_jumps_seen"),
    ),
    "stays": ("state", "to", "start", "stop", "duration", "status"),
    "events": ("first", "events"),
}
_ROWS = {"readings": "reading", "stays": "stay (from_stays)", "events": "subject (from_events)"}


@dataclasses.dataclass(frozen=True)
class TableOptions:
    """The options of `Data.from_frame`, `from_stays` and `from_events`, which document them."""

    subject: Hashable | None = None
    time: Hashable | None = None
    every: Any = None
    value: Hashable | Sequence[Hashable] = None
    allowed: Sequence[Hashable] = ()
    exact: Hashable | None = None
    watched: Hashable | None = None
    no_reading: Sequence[Hashable] = ()
    known: Hashable | None = None
    exact_values: Sequence[Hashable] = ()
    all_jumps_seen: bool = False
    state: Hashable | None = None
    to: Hashable | None = None
    start: Hashable | None = None
    stop: Hashable | None = None
    duration: Hashable | None = None
    status: Hashable | None = None
    first: Hashable | None = None
    events: Mapping[Hashable, Any] | None = None
    covariates: Sequence[str] | Mapping[str, Hashable] = ()
    drop_missing: bool = False
    weights: Hashable | None = None
    elapsed: Hashable | None = None
    min_stay: Any = None
    time_unit: str = "days"
    states: Sequence[Hashable] | None = None
    censored: Mapping[Hashable, Any] | None = None
    missing: Sequence[Hashable] = ()
    decimal: str | None = None
    date_order: str | None = None
    similar_subjects: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None

    def covariate_columns(self) -> dict[str, Hashable]:
        """The column of each covariate."""
        if isinstance(self.covariates, Mapping):
            return dict(self.covariates)
        return {str(name): name for name in as_list(self.covariates)}

    def reading_columns(self) -> list[Hashable]:
        """The columns that hold readings or states."""
        return [name for name in (*as_list(self.value), self.state, self.to) if name is not None]

    def time_columns(self) -> list[Hashable]:
        """The columns that hold times or lengths of stay."""
        events = (time for time, _ in (self.events or {}).values())
        return [self.time, self.start, self.stop, self.duration, *events]

    def measured(self) -> list[Hashable]:
        """The columns that may hold numbers with a fraction."""
        names = [*self.time_columns(), self.weights, self.elapsed]
        return [*names, *self.covariate_columns().values(), *as_list(self.value)]

    def labels(self) -> list[Hashable]:
        """The readings that the options name. They are never missing, even if spelled NA."""
        return [*as_list(self.states), *as_list(self.exact_values), *(self.censored or ())]

    def request(self) -> Request:
        """Every column that is named, and how the file is opened."""
        names = [self.time, *self.reading_columns(), self.subject, *as_list(self.allowed)]
        names += [self.exact, self.watched, self.known, self.status, *self.measured()]
        names += [flag for _, flag in (self.events or {}).values()]
        if not all(isinstance(name, Hashable) for name in names):
            raise DataError("name each column here; to pass the columns themselves, use Data(...)")
        columns = list(dict.fromkeys(name for name in names if name is not None))
        spaced = self.every is not None and self.subject is None
        return Request(columns, self.encoding, self.delimiter, self.sheet, spaced)

    def length(self, option: str) -> float:
        """`every` or `min_stay`, in the unit of time."""
        given = getattr(self, option)
        try:
            length = (
                np.nan if isinstance(given, bool) else read_durations(given, "", self.time_unit)
            )
        except DataError:
            length = np.nan
        if np.ndim(length) or not 0 < length < np.inf:
            raise DataError(f"{option} is {quote(given)}; give a positive number or a duration")
        return float(length)


def as_list(items: Any) -> list[Any]:
    """Several items, one item, or None, as a list."""
    if isinstance(items, str) or not hasattr(items, "__iter__"):
        return [] if items is None else [items]
    return items.tolist() if hasattr(items, "tolist") else list(items)


def make_options(given: Mapping[str, Any], shape: str) -> TableOptions:
    """The options for a table of this shape, checked."""
    names = [field.name for field in dataclasses.fields(TableOptions)]
    for name in given.keys() - set(names):
        raise DataError(f"there is no option {quote(name)}{suggestion(name, names)}")
    for other in SHAPES.keys() - {shape}:
        for name in given.keys() & set(SHAPES[other]):
            raise DataError(
                f"{name} is for a table with a row for each {_ROWS[other]}, and this one has a "
                f"row for each {_ROWS[shape]}; leave it out"
            )
    for name, choices in _CHOICES.items():
        if given.get(name) not in (None, *choices):
            raise DataError(f"{name} is {quote(given[name])}; give {listing(choices, ' or ')}")
    for name in ("all_jumps_seen", "drop_missing"):
        if isinstance(given.get(name), str):
            raise DataError(f"{name} is {quote(given[name])}; give True or False")
    options = TableOptions(**given)
    unit_name(options.time_unit)
    _require_columns(options, shape)
    if not isinstance(options.censored or {}, Mapping):
        raise DataError("censored must be {code: [states]}")
    names_states = options.censored or as_list(options.no_reading) or options.known is not None
    if options.states is None and names_states:
        raise DataError(
            "censored, no_reading and known name states; list the model's states with states="
        )
    return options


def _require_columns(options: TableOptions, shape: str) -> None:
    def given(*names: str) -> list[bool]:
        return [getattr(options, name) is not None for name in names]

    if shape == "readings":
        if all(given("time", "every")):
            raise DataError("every stands in place of time; give only one of them")
        if not any(given("time", "every")) or not as_list(options.value):
            raise DataError(
                "name the column of times with time= (or space the rows with every=), and that "
                "of readings with value="
            )
    elif shape == "stays":
        if not all(given("state", "to")):
            raise DataError("name the column of the state with state=, and of the next with to=")
        if given("start", "stop", "duration") not in ([1, 1, 0], [1, 0, 1], [0, 0, 1]):
            raise DataError("name the stays' times with start= and stop=, or else with duration=")
    else:
        events = options.events if isinstance(options.events, Mapping) else {}
        pairs = [isinstance(pair, (list, tuple)) and len(pair) == 2 for pair in events.values()]
        if not pairs or not all(pairs):
            raise DataError("events must be {state: (column of times, column of flags)}")
        if not all(given("first", "subject")) or not isinstance(options.first, Hashable):
            raise DataError("name the first state with first=, and the subjects with subject=")
