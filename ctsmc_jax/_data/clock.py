"""Times as users give them (numbers, dates, durations), and the numbers that the engine uses.

Whole-number times stay integers, "ticks", until they have been subtracted from one another, so a
gap between two nanosecond epochs is as exact as one between small numbers.
"""

import dataclasses
import datetime
import re
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Num

from .._errors import DataError
from .columns import as_array, missing_entries, read_numbers

_DAY = 86_400.0
SECONDS = {
    "nanoseconds": 1e-9,
    "microseconds": 1e-6,
    "milliseconds": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3_600.0,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "months": 365.25 / 12 * _DAY,
    "years": 365.25 * _DAY,
}
_SHORT_UNITS = {"ns": "nanoseconds", "us": "microseconds", "ms": "milliseconds", "s": "seconds"}
_SHORT_UNITS |= {"min": "minutes", "h": "hours", "d": "days", "w": "weeks", "y": "years"}
_LARGEST_EXACT_FLOAT = 2**53
_ZONE = re.compile(r"[T ][\d:.,]+ ?(Z|[-+]\d\d(?::?\d\d)?)$")


@dataclasses.dataclass(frozen=True)
class Clock:
    """How ticks become numbers: `(ticks - origin) / ticks_per_unit`."""

    dtype: str = "float64"
    origin: int = 0
    ticks_per_unit: float = 1.0
    zone: datetime.tzinfo | None = dataclasses.field(default=None, hash=False)

    @property
    def is_calendar(self) -> bool:
        """Whether the times were dates or durations."""
        return np.dtype(self.dtype).kind in "mM"

    def epoch(self) -> float:
        """What time 0 is to a trend: on the time column's own scale, or as a calendar year."""
        if np.dtype(self.dtype).kind != "M":
            return float(self.origin)
        tick = np.timedelta64(1, np.datetime_data(self.dtype)[0]) / np.timedelta64(1, "s")
        if not np.isclose(self.ticks_per_unit * tick, SECONDS["years"]):
            raise DataError(
                "a trend counts dates in calendar years, but the data count them in another unit; "
                'read them with time_unit="years", or give the times as numbers'
            )
        return 1970 + self.origin / self.ticks_per_unit

    def to_numbers(self, times: Any) -> Float[np.ndarray, "..."]:
        """Times of the data's own kind as numbers. Beside dates, numbers pass as they are."""
        array, zone = _typed(times, "the times asked for")
        if array.dtype.kind in "iu" and np.dtype(self.dtype).kind == "M":
            dates = compact_dates(array)
            array = array if np.isnat(dates).any() else dates
        if array.dtype.kind not in "mM":
            return (array if self.is_calendar else array - self.origin).astype(np.float64)
        if array.dtype.kind != np.dtype(self.dtype).kind:
            raise DataError(f"the times asked for are {array.dtype}, unlike the data's; use those")
        if (zone is None) != (self.zone is None):
            raise DataError(
                "only one of the data's times and the times asked for has a time zone; "
                "give both a zone, or neither"
            )
        ticks = array.astype(self.dtype).astype(np.int64) - self.origin
        return np.where(np.isnat(array), np.nan, ticks / self.ticks_per_unit)

    def from_numbers(self, numbers: Any) -> np.ndarray:
        """The inverse of `to_numbers`."""
        numbers = np.asarray(numbers)
        if self.dtype == "float64":
            return numbers
        known = np.isfinite(numbers)
        ticks = np.rint(np.where(known, numbers, 0).astype(np.float64) * self.ticks_per_unit)
        times = np.asarray(ticks.astype(np.int64) + self.origin).astype(self.dtype)
        if self.is_calendar:
            times = np.where(known, times, np.array("NaT", self.dtype))
        if self.zone is None:
            return times
        import pandas as pd

        local = pd.DatetimeIndex(times.ravel(), tz="UTC").tz_convert(self.zone)
        return local.to_numpy(object).reshape(times.shape)


class Ticks(NamedTuple):
    """Times as ticks since the origin of their clock."""

    ticks: Num[np.ndarray, " row"]
    clock: Clock


def compact_dates(numbers: Int[np.ndarray, "..."]) -> np.ndarray:
    """The dates that numbers such as 20240304 spell, and NaT for other numbers."""
    inside = (numbers >= 1900_00_00) & (numbers < 2100_00_00)
    digits = np.where(inside, numbers, 0).astype(np.int64)
    year, month, day = digits // 10_000, digits // 100 % 100, digits % 100
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    dates = months + (day - 1).astype("timedelta64[D]")
    valid = inside & (month >= 1) & (month <= 12) & (dates.astype(months.dtype) == months)
    return np.where(valid, dates, np.datetime64("NaT", "D"))


def unit_name(time_unit: object) -> str:
    """A unit's key in `SECONDS`, from its plural, singular or abbreviation."""
    word = str(time_unit).strip().lower()
    for name in (word, word + "s", _SHORT_UNITS.get(word)):
        if name in SECONDS:
            return name
    raise DataError(f"time_unit is {time_unit!r}; choose one of {', '.join(SECONDS)}")


def read_times(times: Any, time_unit: str) -> Ticks:
    """A column of numbers, dates or durations, none of them missing."""
    seconds = SECONDS[unit_name(time_unit)]
    array, zone = _typed(times, "times")
    if array.ndim != 1:
        raise DataError(
            f"times has the shape {array.shape}; give one time for each row, and tell "
            "subjects apart with subjects="
        )
    if (wrong := ~np.isfinite(array)).any():
        row = int(np.argmax(wrong))
        raise DataError(f"the time at row {row} is {array[row]}; give it a time or drop the row")
    if array.dtype.kind in "mM" and len(array):
        coarse = array.astype(f"{array.dtype.kind}8[us]")
        array = coarse if (coarse == array).all() else array.astype(f"{array.dtype.kind}8[ns]")
        ticks = array.astype(np.int64)
        origin = int(ticks.min()) if array.dtype.kind == "M" else 0
        per_second = 1e6 if array is coarse else 1e9
        return Ticks(ticks - origin, Clock(str(array.dtype), origin, seconds * per_second, zone))
    if array.dtype.kind in "iu" and (np.abs(array.astype(float)) >= _LARGEST_EXACT_FLOAT).any():
        origin = int(array.min())
        return Ticks((array - array.min()).astype(np.uint64), Clock("int64", origin))
    return Ticks(array.astype(np.float64), Clock())


def read_durations(column: Any, name: str, time_unit: str) -> Float[np.ndarray, "..."]:
    """Numbers as they are, and timedeltas in the unit of time."""
    array, _ = _typed(column, name)
    if array.dtype.kind == "m":
        return array / np.timedelta64(1, "s") / SECONDS[unit_name(time_unit)]
    return read_numbers(array, name)


def _typed(times: Any, name: str) -> tuple[np.ndarray, datetime.tzinfo | None]:
    """An array of numbers, datetime64 (in UTC if there is a zone) or timedelta64."""
    if zone := getattr(getattr(times, "dtype", None), "tz", None):
        return np.asarray(times, dtype=f"datetime64[{times.dtype.unit}]"), zone
    array = _of_fixed_length(as_array(times, name))
    if array.dtype.kind in "iumM":
        return array, None
    if array.dtype.kind not in "OUT":
        return read_numbers(array, name), None
    flat = array.ravel().astype(object)
    missing = missing_entries(flat)
    sample = next(iter(flat[~missing]), None)
    flat[missing] = None
    if isinstance(sample, (datetime.timedelta, np.timedelta64)):
        spans = (_of_fixed_length(np.asarray(item))[()] for item in flat)
        flat = np.fromiter(spans, object, len(flat))
        return _converted(flat, "timedelta64[us]", name).reshape(array.shape), None
    is_iso = isinstance(sample, str) and sample[4:5] == "-" and sample[:4].isdigit()
    if is_iso or isinstance(sample, (datetime.date, np.datetime64)):
        zones = [_zone(item) for item in flat[~missing]]
        if any(zones) and not all(zones):
            raise DataError(f"only some of {name} have a time zone; give all a zone, or none")
        return _converted(flat, "datetime64[us]", name).reshape(array.shape), zones[0]
    return read_numbers(array, name), None


def _of_fixed_length(array: np.ndarray) -> np.ndarray:
    """NumPy will not say how long a year or a month is."""
    unit = np.datetime_data(array.dtype) if array.dtype.kind == "m" else ("", 0)
    if unit[0] not in ("Y", "M"):
        return array
    seconds = int(SECONDS["years" if unit[0] == "Y" else "months"]) * unit[1]
    spans = (array.astype(np.int64) * seconds).astype("timedelta64[s]")
    return np.where(np.isnat(array), np.timedelta64("NaT", "s"), spans)


def _zone(moment: object) -> datetime.tzinfo | None:
    if not isinstance(moment, str):
        return getattr(moment, "tzinfo", None)
    try:
        found = _ZONE.search(moment.strip())
        return found and datetime.time.fromisoformat(f"00:00{found[1]}").tzinfo
    except ValueError:
        return None


def _converted(items: np.ndarray, dtype: str, name: str) -> np.ndarray:
    if any(isinstance(item, (int, float)) for item in items):
        raise DataError(f"{name} mix plain numbers with dates or durations; use one kind")
    try:
        with warnings.catch_warnings():
            # NumPy warns that it moves times with a zone to UTC, which is what is wanted.
            warnings.simplefilter("ignore", UserWarning)
            return items.astype(dtype)
    except (ValueError, TypeError) as error:
        raise DataError(f"{name} are not all dates, or all durations: {error}") from None
