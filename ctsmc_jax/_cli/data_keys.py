"""The keys of a model file's [data], the flags that overrule them, and the table that they name."""

import argparse
from collections.abc import Hashable, Sequence
from typing import Any

from .._data.labels import quote
from .._data.table import Data
from .._errors import ModelError
from .._io.tables.options import SHAPES
from .console import UsageError
from .flags import DATA_FLAGS
from .sections import CODE, LABEL, Section, several

_TEXT_KEYS = ("file", "subject", "time", "exact", "watched", "known", "weights", "elapsed")
_TEXT_KEYS += ("time_unit", "date_order", "decimal", "delimiter", "encoding", "sheet")
_TEXT_KEYS += ("similar_subjects", *SHAPES["stays"])
_LIST_KEYS = {"value": (str,), "allowed": (str,), "exact_values": CODE, "missing": CODE}
_LIST_KEYS |= {"no_reading": LABEL}
_SINGLE_KEYS = {"all_jumps_seen": (bool,), "drop_missing": (bool,), "first": LABEL}
_NUMBER_KEYS = ("every", "min_stay")
_NEEDED = {
    "readings": ("value",),
    "stays": ("state", "to"),
    "events": ("subject", "first", "events"),
}
_IN_PLACE_OF = {
    "time": ("every",),
    "every": ("time",),
    "stop": ("duration",),
    "duration": ("start", "stop"),
}

Reading = dict[str, Any]


def section_reading(table: Any) -> Reading:
    """The keys that a [data] table gives, checked."""
    if isinstance(table, dict) and "covariates" in table:
        raise ModelError('covariates have a table of their own: [covariates], then age = "all"')
    keys = (*_TEXT_KEYS, *_LIST_KEYS, *_SINGLE_KEYS, *_NUMBER_KEYS, "censored", "events")
    section = Section(table, "[data]", keys)
    reading = {key: section.get(key, str) for key in _TEXT_KEYS}
    reading |= {key: section.several(key, *kinds) or None for key, kinds in _LIST_KEYS.items()}
    reading |= {key: section.get(key, *kinds) for key, kinds in _SINGLE_KEYS.items()}
    reading |= {key: section.numbers(key, None) for key in _NUMBER_KEYS}
    for key, kinds in (("censored", LABEL), ("events", (str,))):
        entries = section.get(key, dict, default={}).items()
        reading[key] = {k: several(v, f"{key} in [data]", *kinds) for k, v in entries} or None
    if not reading["file"] or reading["file"].isprintable():
        return {key: value for key, value in reading.items() if value is not None}
    raise ModelError(f"file in [data] is {quote(reading['file'])}; write a path with / for \\")


def flagged_reading(arguments: argparse.Namespace) -> Reading:
    """The keys of [data] that the command line gives."""
    given = {key: getattr(arguments, key, None) for key in DATA_FLAGS}
    given["file"] = getattr(arguments, "data", None)
    if given["delimiter"] in ("\\t", "tab"):
        given["delimiter"] = "\t"
    if given["events"]:
        given["events"] = {state: [time, flag] for state, time, flag in given["events"]}
    return {key: value for key, value in given.items() if value is not None}


def overruled(reading: Reading, flags: Reading) -> Reading:
    """Flags that describe a table in another way put aside the keys of the old way."""
    shape, aside = shape_of(reading), set()
    if any(key in flags for key in _NEEDED[shape_of(flags)][-1:]) and shape_of(flags) != shape:
        aside = set(SHAPES[shape])
        flags = {"all_jumps_seen": True} | flags if shape_of(flags) == "readings" else flags
    for key, others in _IN_PLACE_OF.items():
        aside |= set(others) if key in flags else set()
    return {key: value for key, value in reading.items() if key not in aside} | flags


def shape_of(reading: Reading) -> str:
    """What the table has a row for: "readings", "stays", or each subject's "events"."""
    shapes = (shape for shape in ("events", "stays") if reading.keys() & set(SHAPES[shape]))
    return next(shapes, "readings")


def read_data(
    reading: Reading, states: Sequence[Hashable] | None, covariates: Sequence[str]
) -> Data:
    """The table, in whichever shape the keys describe."""
    options, shape = reading | {"states": states, "covariates": covariates}, shape_of(reading)
    timed = ("time",) if shape == "readings" and "every" not in reading else ()
    for key in ("file", *timed, *_NEEDED[shape]):
        if key not in options:
            remedy = "DATA" if key == "file" else "--event" if key == "events" else f"--{key}"
            raise UsageError(f"no {key} is named; give {remedy}, or {key} under [data]")
    file = options.pop("file")
    if shape == "readings":
        values = options.pop("value")
        return Data.from_frame(file, value=values[0] if len(values) == 1 else values, **options)
    # That is true of every event history.
    options.pop("all_jumps_seen", None)
    read: Any = Data.from_stays if shape == "stays" else Data.from_events
    return read(file, **{"subject": None} | options)
