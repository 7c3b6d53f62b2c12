"""Dates as people write them: 2024-03-04, 04/03/2024, 4.3.24, 4 March 2024, with or without a time.

The order of day and month is the one under which every date in the column is valid. If two orders
are, and they give different dates, the choice is left to the user.
"""

import datetime
import re
from collections.abc import Sequence

ORDERS = ("dmy", "mdy", "ymd")
_MONTH_NAMES = "january february march april may june july august september october november"
_MONTHS = {
    name[:length]: number
    for number, name in enumerate([*_MONTH_NAMES.split(), "december"], start=1)
    for length in (3, 4, len(name))
}
_TIME = re.compile(
    r"(?:T|,? +(?:at )?|(?<=[a-z]{3}\d{4}):|(?<=[a-z]{3}\d\d):)"
    r"(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)? ?([ap]\.?m\.?)?"
    r" ?(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE | re.ASCII,
)
_DURATION = re.compile(
    r"(?:(\d{1,6}) days?,? )?(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?", re.ASCII
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_PARTS = re.compile(r"(\d{1,4})(?:st|nd|rd|th)?|([a-z]+)", re.ASCII)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)", re.ASCII)
_DATE = re.compile(r"[a-z\d]+(?:[-/., ]+[a-z\d]+){2}\.?|\d\d?[a-z]{3}\d{2,4}", re.ASCII)
_CENTURY_PIVOT = 69
_LONGEST_DATE = 64


class DateError(ValueError):
    """The field at `place` cannot be read; the caller knows where in the file that is."""

    def __init__(self, place: int, problem: str) -> None:
        super().__init__(problem)
        self.place = place


def parse_duration(text: str) -> datetime.timedelta | None:
    """The span that "h:mm", "h:mm:ss" or "3 days h:mm:ss" spells, if any."""
    if not (found := _DURATION.fullmatch(text)):
        return None
    days, hours, minutes, seconds = (float(part or 0) for part in found.groups())
    return datetime.timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)


def parse_date(text: str, order: str) -> datetime.datetime | None:
    """The date that the text spells, if any. A year of four digits or a month's name overrule."""
    if len(text) > _LONGEST_DATE:
        return None
    text = " ".join(text.split())
    clock = _TIME.search(text)
    day = _WEEKDAY.sub("", text[: clock.start() if clock else None].lower())
    try:
        fields = _day_fields(day, order)
        return fields and _with_time(datetime.datetime(*fields), clock)
    except ValueError:
        return None


def parse_dates(texts: Sequence[str], order: str | None) -> list[datetime.datetime]:
    """All the dates of a column, in one order of day, month and year."""
    if not any(re.match(r"\D*\d\d?[-/. ]+\d\d?[-/. ]", text[:_LONGEST_DATE]) for text in texts):
        order = order or "dmy"
    readings = {
        candidate: [parse_date(text, candidate) for text in texts]
        for candidate in ([order] if order else _candidates(texts))
    }
    best = min(readings.values(), key=lambda dates: dates.count(None))
    if None in best:
        place = best.index(None)
        raise DateError(
            place, "is not a number, nor a date spelled like the others; write it as 2024-03-04"
        )
    for other in readings.values():
        if None not in other and other != best:
            place = next(place for place in range(len(texts)) if other[place] != best[place])
            orders = [name for name, dates in readings.items() if None not in dates]
            raise DateError(
                place,
                f"could be {best[place]:%d %B %Y} or {other[place]:%d %B %Y}; settle the order of "
                f"day and month with date_order={' or '.join(map(repr, orders))}".replace("'", '"'),
            )
    dates = [date for date in best if date]
    _check_century(texts, dates)
    return dates


def _candidates(texts: Sequence[str]) -> tuple[str, ...]:
    if all(re.match(r"\d\d?\. ?\d\d?\.", text) and parse_date(text, "dmy") for text in texts):
        # Where dates are written with full stops, the day comes first.
        return ("dmy",)
    return (
        ORDERS
        if all(re.match(r"\d\d[-/ ]\d\d?[-/ ]\d\d?\b", text) for text in texts)
        else ORDERS[:2]
    )


def _day_fields(day: str, order: str) -> tuple[int, int, int] | None:
    if compact := _COMPACT.fullmatch(day):
        return int(compact[1]), int(compact[2]), int(compact[3])
    parts = [number or name for number, name in _PARTS.findall(day)] if _DATE.fullmatch(day) else []
    if len(parts) != 3:
        return None
    if parts[0] in _MONTHS:
        order = "mdy"
    elif len(parts[0]) == 4:
        order = "ymd"
    elif len(parts[2]) == 4 and order == "ymd":
        return None
    elif parts[1] in _MONTHS and order == "mdy":
        order = "dmy"
    year, month, date = (parts[order.index(field)] for field in "ymd")
    if len(year) not in (2, 4):
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= _CENTURY_PIVOT else 2000
    return century + int(year), _MONTHS.get(month) or int(month), int(date)


def _with_time(day: datetime.datetime, clock: re.Match[str] | None) -> datetime.datetime | None:
    if clock is None:
        return day
    hour, minute, second, fraction, half, offset = clock.groups()
    hour = int(hour)
    if half:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (half[0] in "pP")
    zone = None
    if offset:
        zone = datetime.time.fromisoformat("00:00" + ("Z" if offset.isalpha() else offset)).tzinfo
    microsecond = int((fraction or "0").ljust(6, "0")[:6])
    return datetime.datetime.combine(
        day, datetime.time(hour, int(minute), int(second or 0), microsecond), zone
    )


def _check_century(texts: Sequence[str], dates: Sequence[datetime.datetime]) -> None:
    """Years such as 67 and 70 would land a century apart."""
    years = [date.year for date in dates]
    if years and max(years) - min(years) > 80:
        for place in (years.index(max(years)), years.index(min(years))):
            if f"{years[place]:04}" not in texts[place]:
                raise DateError(place, "could be in either century; write years with four digits")
