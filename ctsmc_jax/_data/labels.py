"""The user's own names for subjects, times and readings, kept beside the arrays for results."""

import dataclasses
import difflib
import functools
import math
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._arrays import is_traced
from .clock import SECONDS, Clock
from .columns import plain

_LISTED = 12
_LONGEST_QUOTE = 60


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """The static part of `Data`. Equal content gives an equal hash, so `jit` does not retrace."""

    subjects: np.ndarray
    clock: Clock = dataclasses.field(default_factory=Clock)
    # The states that the columns of `allowed` stand for, where the user named them.
    states: tuple[Hashable, ...] | None = None
    # People type files, so there a reading may differ from its level in case and spacing.
    from_file: bool = False
    # Each covariate that holds labels, with its levels.
    factors: tuple[tuple[str, tuple[str, ...]], ...] = ()
    # What only a model can settle: rows that differ at the time of a jump, and values that are
    # exact by `exact_values` and come again.
    has_ties: bool = False
    has_repeats: bool = False
    # For the axes of pictures: the name of the column of times, and a unit that the user gave.
    time_column: str = ""
    time_unit: str = ""

    @property
    def unit(self) -> str:
        """The unit of time in words, such as "months" or "units of Tstop"; empty if unknown."""
        if self.clock.is_calendar:
            tick = np.timedelta64(1, np.datetime_data(self.clock.dtype)[0]) / np.timedelta64(1, "s")
            return min(
                SECONDS, key=lambda name: abs(SECONDS[name] / tick - self.clock.ticks_per_unit)
            )
        word = self.time_column.lower()
        if self.time_unit or word in ("", "t", "time", "times"):
            return self.time_unit
        return word if word in SECONDS or f"{word}s" in SECONDS else f"units of {self.time_column}"

    @functools.cached_property
    def _content(self) -> tuple[object, ...]:
        names = self.subjects
        subjects = names.tobytes() if names.dtype.kind in "biufmM" else tuple(names.tolist())
        others = (getattr(self, field.name) for field in dataclasses.fields(self)[1:])
        return names.dtype.kind, subjects, *others

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._content)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Labels) and self._content == other._content)

    def to_numbers(self, times: Any) -> Float[np.ndarray, "..."]:
        """Times of the user's kind on the scale of `Data.times`."""
        return times if is_traced(times) else self.clock.to_numbers(times)

    def from_numbers(self, numbers: Any) -> np.ndarray:
        """Times on the scale of `Data.times` as the user's kind."""
        return numbers if is_traced(numbers) else self.clock.from_numbers(numbers)

    def describe(self, subject: int, time: float) -> str:
        """A place in the data, such as "subject 17, time 2.0"."""
        moment = self.from_numbers(np.array([time]))[0]
        if isinstance(moment, np.datetime64):
            moment = np.datetime_as_string(moment, unit="auto")
        elif isinstance(moment, np.timedelta64):
            moment = moment.astype("timedelta64[us]").item()
        return f"subject {self.subjects[subject]}, time {moment}"


def describe_row(data: Any, row: int) -> str:
    """The subject and time of a row of a `Data`."""
    if is_traced(data.times, data.subject_index):
        return f"row {row}"
    return data.labels.describe(int(data.subject_index[row]), float(data.times[row]))


def describe_visit(data: Any, visit: int) -> str:
    """The subject and time of a visit of a `Data`."""
    if is_traced(data.visits.time, data.visits.subject):
        return f"visit {visit}"
    return data.labels.describe(int(data.visits.subject[visit]), float(data.visits.time[visit]))


def quote(label: object) -> str:
    """A label for a message: text in quotes and cut short, a whole number without its ".0"."""
    label = plain(label)
    if isinstance(label, float) and label.is_integer() and abs(label) < 1e15:
        label = int(label)
    text = repr(label)
    return text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "..."


def listing(labels: Iterable[object], joint: str = ", ") -> str:
    """The first few labels, for a message."""
    labels = list(labels)
    rest = f" and {len(labels) - _LISTED} more" if len(labels) > _LISTED else ""
    return joint.join(map(quote, labels[:_LISTED])) + rest


def suggestion(word: object, choices: Iterable[object]) -> str:
    """A closing "; did you mean ...?" if one of the choices is spelled nearly the same."""
    spellings = {folded(choice): choice for choice in choices}
    close = difflib.get_close_matches(folded(word)[:100], spellings, n=1, cutoff=0.7)
    return f"; did you mean {quote(spellings[close[0]])}?" if close else ""


def as_number(label: Any) -> float | None:
    """The finite number that a label is or spells, if any."""
    try:
        number = float(label)
    except (TypeError, ValueError, OverflowError):
        return None
    # Python reads "1_2" as twelve, which nobody means by a label.
    return number if math.isfinite(number) and "_" not in str(label) else None


def folded(label: object) -> str:
    """A label without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", str(label)).split()).casefold()


def match(labels: Iterable[Hashable], known: Sequence[Hashable], fold: bool = False) -> list[int]:
    """The place of each label among the known ones, or -1.

    An equal label wins. Failing that, 1, 1.0 and "1" are one label, as are "Well" and "well "
    if `fold` is set; but never where two known labels would both fit.
    """
    keys = (lambda label: label, as_number, folded) if fold else (lambda label: label, as_number)
    tables: list[dict[object, int]] = [{} for _ in keys]
    for key, table in zip(keys, tables, strict=True):
        for place, label in enumerate(known):
            table[key(label)] = -1 if key(label) in table else place
        table.pop(None, None)

    def find(label: Hashable) -> int:
        places = (table.get(key(label), -1) for key, table in zip(keys, tables, strict=True))
        return next((place for place in places if place >= 0), -1)

    return [find(label) for label in labels]


def merge_spellings(labels: Sequence[Hashable], fold: bool) -> list[int]:
    """For each label, the place of the first that `match` would take for the same."""
    firsts: dict[object, int] = {}
    numbers = map(as_number, labels)
    keys = (
        number if number is not None else folded(label) if fold else label
        for label, number in zip(labels, numbers, strict=True)
    )
    return [firsts.setdefault(key, place) for place, key in enumerate(keys)]
