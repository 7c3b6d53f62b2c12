"""The cells of a source's columns as numbers, times, flags, readings and subjects.

Each distinct cell is read once, and the result is spread back over the rows.
"""

import dataclasses
import datetime
import functools
import re
import unicodedata
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._data.columns import as_array, factorize, is_missing, missing_entries, plain
from ..._data.labels import as_number, folded, listing, match, quote
from ..._errors import DataError
from .dates import DateError, parse_date, parse_dates, parse_duration
from .numerals import evident_mark, first_ambiguous, parse_number
from .source import Source, indicator

MISSING_WORDS = frozenset({"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "."})
# These could be labels, so they are missing only in a column of numbers.
_MISSING_NUMBERS = frozenset({"-", "--", "\u2013", "\u2014", "?"})
_TRUE = ("true", "t", "yes", "y", "x", "1", "1.0", "1,0", "wahr", "vrai", "verdadero")
_FALSE = ("false", "f", "no", "n", "", "0", "0.0", "0,0", "falsch", "faux", "falso")
_FLAGS: dict[str, bool] = {word: word in _TRUE for word in (*_TRUE, *_FALSE)}
_INVISIBLE = "\0\ufeff\u200b\u200e\u200f\u2060"
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})([.,]00?)?", re.ASCII)
_ROUNDED = re.compile(r"\d[.,]\d+E\+\d\d")
_SPREADSHEET_DAYS = (20_000, 60_000)


def tidy(text: str) -> str:
    """Text without the spaces and invisible marks around it, or a spreadsheet's guards for it."""
    text = unicodedata.normalize("NFC", text.strip().strip(_INVISIBLE).strip())
    if text[:2] == '="' and text[-1] == '"':
        return text[2:-1]
    return text[1:] if text[:2] in ("'=", "'+", "'-", "'@") else text


@dataclasses.dataclass(frozen=True)
class Distinct:
    """A column as its distinct cells, None for a missing one, and each row's place among them."""

    cells: list[Any]
    codes: Int[np.ndarray, " row"]

    def spread(self, items: Sequence[Any], dtype: Any = object) -> np.ndarray:
        """One item for each distinct cell, as a column."""
        return np.fromiter(items, dtype, len(items))[self.codes]

    def row(self, place: int) -> int:
        """The first row with this cell."""
        return int(np.argmax(self.codes == place))


@dataclasses.dataclass
class CellReader:
    """Reads the columns of one source under one set of options."""

    source: Source
    missing: Sequence[Hashable] = ()
    # Labels that are never taken for missing, even if they are spelled "NA".
    labels: Sequence[Hashable] = ()
    decimal: str | None = None
    date_order: str | None = None
    similar_subjects: str | None = None

    def numbers(self, name: Hashable) -> Float[np.ndarray, " row"]:
        """Floats, with NaN for what is missing."""
        if name not in self.source.columns:
            return self._indicator(name)
        if (typed := self._typed(name, "biuf")) is not None:
            return np.where(self._coded_missing(typed), np.nan, typed)
        column = self._distinct(name, self.missing)
        parsed = self._parsed(name, column)
        for place, cell in enumerate(parsed):
            if isinstance(cell, str) and folded(cell) in _FLAGS.keys() - {"f", "x", "t"}:
                parsed[place] = _FLAGS[folded(cell)]
            elif cell is not None and (isinstance(cell, str) or as_number(cell) is None):
                raise self._fault(
                    name,
                    column,
                    place,
                    "is not a finite number; correct it or list it under missing, or, if it is a "
                    f"category, name the covariate {quote(f'{name}={cell}')}",
                )
        return column.spread([np.nan if cell is None else cell for cell in parsed], float)

    def durations(self, name: Hashable) -> Any:
        """Numbers, or a frame's own durations."""
        typed = self._typed(name, "m")
        return self.numbers(name) if typed is None else typed

    def times(self, name: Hashable, time_unit: str) -> Any:
        """Numbers, dates or durations, none of them missing."""
        original = self.source.columns[name]
        if getattr(getattr(original, "dtype", None), "tz", None):
            self._require(name, np.asarray(original.isna()), "time")
            return original
        if (typed := self._typed(name, "iufmM")) is not None:
            self._require(name, missing_entries(typed), "time")
            return typed
        column = self._distinct(name)
        self._require(name, column.spread([cell is None for cell in column.cells], bool), "time")
        parsed = column.cells if self._compact_dates(column) else self._parsed(name, column)
        self._require(name, column.spread([cell is None for cell in parsed], bool), "time")
        numeric = [isinstance(cell, (int, float)) for cell in parsed]
        if all(numeric):
            return self._plain_times(name, np.array(parsed)[column.codes], time_unit)
        if any(numeric):
            odd = numeric.index(2 * sum(numeric) < len(numeric))
            kind = "dates" if numeric[odd] else "numbers"
            raise self._fault(name, column, odd, f"stands among {kind}; write all times alike")
        return self._dates(name, column)

    def flags(self, name: Hashable) -> Bool[np.ndarray, " row"]:
        """True or False; in a file an empty cell is False."""
        if name not in self.source.columns:
            return self._indicator(name) == 1
        codes, cells = factorize(as_array(self.source.columns[name], str(name)), str(name))
        column = Distinct([plain(cell) for cell in cells], codes)
        flags = [_FLAGS.get(folded(tidy(str(cell)))) for cell in column.cells]
        if None in flags:
            raise self._fault(name, column, flags.index(None), "is not a flag; write 1 or 0")
        return column.spread(flags, bool)

    def readings(self, name: Hashable) -> Distinct:
        """Numbers and labels. A file's numerals become numbers; a frame's cells stay as typed."""
        column = self._distinct(name, self.missing)
        if self.source.file is None:
            return column
        parsed = self._parsed(name, column)
        if any(isinstance(cell, str) for cell in parsed):
            # Among labels, "01" and "-" are labels too. Only a decimal comma needs translating.
            pairs = zip(column.cells, parsed, strict=True)
            parsed = [new if "," in str(old) else old for old, new in pairs]
        return Distinct(parsed, column.codes)

    def subjects(self, name: Hashable) -> Any:
        """Subjects' labels. A file's are whole numbers if all are, and otherwise text."""
        if self.source.lines is None:
            original = self.source.columns[name]
            self._require(name, missing_entries(as_array(original, str(name))), "subject")
            return original
        column = self._distinct(name)
        self._require(name, column.spread([cell is None for cell in column.cells], bool), "subject")
        texts = [
            str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
            for cell in column.cells
        ]
        wholes = [int(found[1]) for text in texts if (found := _WHOLE.fullmatch(text))]
        if len(wholes) == len(texts):
            return column.spread(wholes, np.int64)
        return column.spread(self._merge_similar(name, column, texts))

    def _merge_similar(self, name: Hashable, column: Distinct, texts: list[str]) -> list[str]:
        spellings: dict[str, str] = {}
        merged = []
        for place, text in enumerate(texts):
            if _ROUNDED.fullmatch(text):
                problem = "has lost digits in a spreadsheet; save the column as text"
                raise self._fault(name, column, place, problem)
            first = spellings.setdefault(folded(text).lstrip("0"), text)
            if first != text and self.similar_subjects is None:
                problem = (
                    f"may or may not be the subject {quote(first)}; settle it with "
                    'similar_subjects="same" or "different"'
                )
                raise self._fault(name, column, place, problem)
            merged.append(first if self.similar_subjects == "same" else text)
        return merged

    def _indicator(self, name: Hashable) -> Float[np.ndarray, " row"]:
        title, level = indicator(name)
        column = self.readings(title)
        hits = np.array(match(column.cells, [level], fold=self.source.file is not None)) == 0
        if not hits.any():
            present = listing(cell for cell in column.cells if cell is not None)
            raise DataError(f"the column {quote(title)} is never {quote(level)}; it has {present}")
        return np.where([cell is None for cell in column.cells], np.nan, hits)[column.codes]

    def _typed(self, name: Hashable, kinds: str) -> np.ndarray | None:
        array = as_array(self.source.columns.get(name, np.empty(0, object)), str(name))
        return array if array.dtype.kind in kinds else None

    def _coded_missing(self, numbers: np.ndarray) -> Bool[np.ndarray, " row"]:
        return np.isin(numbers, np.array([as_number(code) for code in self.missing], float))

    def _distinct(self, name: Hashable, missing: Sequence[Hashable] = ()) -> Distinct:
        array = as_array(self.source.columns[name], str(name))
        if array.ndim != 1:
            raise DataError(f"the column {quote(name)} holds arrays; give a column for each part")
        codes, distinct = factorize(array, f"the column {quote(name)}")
        cells = [None if is_missing(cell) else plain(cell) for cell in distinct]
        if self.source.file is not None:
            words = (MISSING_WORDS - {folded(label) for label in self.labels}) | {""}
            cells = [tidy(cell) if isinstance(cell, str) else cell for cell in cells]
            cells = [None if isinstance(c, str) and c.lower() in words else c for c in cells]
        for code in missing:
            found = match(cells, [code], fold=self.source.file is not None)
            cells = [None if hit == 0 else cell for cell, hit in zip(cells, found, strict=True)]
        return Distinct(cells, codes)

    @functools.cached_property
    def _mark_elsewhere(self) -> str | None:
        texts = (cells for cells in self.source.columns.values() if cells.dtype.kind in "OU")
        return evident_mark(tidy(cell) for cells in texts for cell in cells if type(cell) is str)

    def _parsed(self, name: Hashable, column: Distinct) -> list[Any]:
        """The cells, with those that spell a number as that number."""
        mark = self.decimal or evident_mark(column.cells)
        if mark is None and first_ambiguous(column.cells, ",.") is not None:
            mark = self._mark_elsewhere
        # Semicolons separate fields where commas are decimal marks, and full stops group digits.
        suspects = ",." if self.source.delimiter == ";" else ","
        if mark is None and (place := first_ambiguous(column.cells, suspects)) is not None:
            readings = (parse_number(column.cells[place], each) for each in ".,")
            problem = 'is {} with decimal="." and {} with decimal=","; give that option'
            raise self._fault(name, column, place, problem.format(*readings))
        parsed = []
        for cell in column.cells:
            number = parse_number(cell, mark or ".") if isinstance(cell, str) else None
            parsed.append(cell if number is None else number)
        if {cell for cell in parsed if isinstance(cell, str)} <= _MISSING_NUMBERS - {*self.labels}:
            return [None if isinstance(cell, str) else cell for cell in parsed]
        return parsed

    def _compact_dates(self, column: Distinct) -> bool:
        """Whether every cell is a date such as 20240304, which would pass for a number."""
        texts = (str(cell).removesuffix(".0") for cell in column.cells)
        if not all(len(text) == 8 and text.isdigit() and parse_date(text, "ymd") for text in texts):
            return False
        column.cells[:] = [str(cell).removesuffix(".0") for cell in column.cells]
        return True

    def _plain_times(self, name: Hashable, times: np.ndarray, time_unit: str) -> np.ndarray:
        self._require(name, ~np.isfinite(times), "time")
        low, high = _SPREADSHEET_DAYS
        if time_unit in ("weeks", "months", "years") and low < times.min() <= times.max() < high:
            raise self.source.fault(
                name,
                0,
                f"{quote(times[0])} looks like a spreadsheet's number for a date, and time_unit "
                "applies only to dates; format the column as dates, or leave time_unit out",
            )
        return times

    def _dates(self, name: Hashable, column: Distinct) -> np.ndarray:
        spans = [_as_duration(cell) for cell in column.cells]
        if None not in spans:
            return column.spread(spans, "timedelta64[us]")
        cells = list(column.cells)
        places = [place for place, cell in enumerate(cells) if not isinstance(cell, datetime.date)]
        try:
            dates = parse_dates([str(cells[place]) for place in places], self.date_order)
        except DateError as error:
            raise self._fault(name, column, places[error.place], str(error)) from None
        for place, date in zip(places, dates, strict=True):
            cells[place] = date
        return column.spread(cells)

    def _require(self, name: Hashable, missing: Bool[np.ndarray, " row"], what: str) -> None:
        if missing.any():
            remedy = "fill it in, or delete the row (also one of units or totals)"
            problem = f"the {what} is missing; {remedy}"
            raise self.source.fault(name, int(np.argmax(missing)), problem)

    def _fault(self, name: Hashable, column: Distinct, place: int, problem: str) -> DataError:
        return self.source.fault(name, column.row(place), f"{quote(column.cells[place])} {problem}")


def _as_duration(cell: object) -> datetime.timedelta | None:
    if isinstance(cell, datetime.time):
        cell = cell.isoformat()
    if isinstance(cell, str):
        return parse_duration(cell)
    return cell if isinstance(cell, datetime.timedelta) else None
