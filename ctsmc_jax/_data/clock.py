"""Times as users give them (numbers, dates, durations), and the numbers that the engine uses.

Whole-number times stay integers, "ticks", until they have been subtracted from one another, so a
gap between two nanosecond epochs is as exact as one between small numbers.
"""

import dataclasses
import datetime
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float, Num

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

    def to_numbers(self, times: Any) -> Float[np.ndarray, "..."]:
        """Times of the data's own kind as numbers. Beside dates, numbers pass as they are."""
        array, zone = _typed(times, "the times asked for")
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


def unit_name(time_unit: object) -> str:
    """A unit's key in `SECONDS`, from its plural, singular or abbreviation."""
    word = str(time_unit).strip().lower()
    for name in (word, word + "s", _SHORT_UNITS.get(word)):
        if name in SECONDS:
            return name
    raise DataError(f"time_unit is {time_unit!r}; choose one of {', '.join(SECONDS)}")


def read_times(times: Any, time_unit: str) -> tuple[Num[np.ndarray, " row"], Clock]:
    """Ticks since the clock's origin, and the clock."""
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
        return ticks - origin, Clock(str(array.dtype), origin, seconds * per_second, zone)
    if array.dtype.kind in "iu" and (np.abs(array.astype(float)) >= _LARGEST_EXACT_FLOAT).any():
        origin = int(array.min())
        return (array - array.min()).astype(np.uint64), Clock("int64", origin)
    return array.astype(np.float64), Clock()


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
    array = as_array(times, name)
    if array.dtype.kind in "iumM":
        return array, None
    if array.dtype.kind not in "OUT":
        return read_numbers(array, name), None
    flat = array.ravel().astype(object)
    missing = missing_entries(flat)
    sample = next(iter(flat[~missing]), None)
    flat[missing] = None
    if isinstance(sample, (datetime.timedelta, np.timedelta64)):
        return _converted(flat, "timedelta64[us]", name).reshape(array.shape), None
    is_iso = isinstance(sample, str) and sample[4:5] == "-" and sample[:4].isdigit()
    if is_iso or isinstance(sample, (datetime.date, np.datetime64)):
        zones = [getattr(item, "tzinfo", None) for item in flat[~missing]]
        if any(zones) and not all(zones):
            raise DataError(f"only some of {name} have a time zone; give all a zone, or none")
        return _converted(flat, "datetime64[us]", name).reshape(array.shape), zones[0]
    return read_numbers(array, name), None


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
