"""The fields of a source's columns as numbers, flags, readings and subjects.

Text, typed columns and frames all come this way. Each distinct field is read once, and the result
is spread back over the rows. People type files, so only there are spaces, letter case and words
such as NA passed over; a frame's text stays as it is.
"""

import dataclasses
import decimal
import functools
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..._data.columns import Coded, as_array, factorize, missing_entries
from ..._data.labels import as_number, folded, match, quote
from ..._errors import DataError, warn
from .numerals import evident_mark, first_ambiguous, is_numeral, parse_number
from .options import TableOptions, as_list
from .source import Source, tidy

MISSING_WORDS = frozenset({"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "."})
# These could be labels, so they are missing only in a column of numbers.
_MISSING_NUMBERS = frozenset({"-", "--", "\u2013", "\u2014", "?"})
_TRUE = ("true", "t", "yes", "y", "x", "1", "1.0", "1,0", "wahr", "vrai", "verdadero")
_FALSE = ("false", "f", "no", "n", "", "0", "0.0", "0,0", "falsch", "faux", "falso")
FLAGS: dict[str, bool] = {word: word in _TRUE for word in (*_TRUE, *_FALSE)}
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})([.,]00?)?", re.ASCII)
_ROUNDED = re.compile(r"\d(?:[.,]\d+e\+?\d+|e\+(?:1[1-9]|[2-9]\d))", re.IGNORECASE)
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
_CODES = re.compile(r"\d\d?(,\d\d?)*")
# With more distinct values than this, a column of readings holds measurements.
_MOST_CODES = 12


@dataclasses.dataclass
class FieldReader:
    """Reads the columns of one source under one set of options."""

    source: Source
    options: TableOptions
    # Those of the codes under `missing` that a field has had.
    met: set[Hashable] = dataclasses.field(default_factory=set)

    @property
    def fold(self) -> bool:
        """Whether labels match regardless of letter case and stray spaces."""
        return self.source.file is not None

    def typed(self, name: Hashable, kinds: str) -> np.ndarray | None:
        """The column as it is, if its NumPy type is of one of these kinds."""
        array = as_array(self.source.columns[name], str(name))
        if array.ndim != 1:
            raise DataError(f"the column {quote(name)} holds arrays; give a column for each part")
        return array if array.dtype.kind in kinds else None

    def coded(self, name: Hashable, codes: bool = True) -> Coded:
        """The distinct fields, with None for a missing one, and for `missing` if `codes` is set."""
        self.typed(name, "")
        array = self._snapped(as_array(self.source.columns[name], str(name)))
        column = Coded.of(array, f"the column {quote(name)}", self.source.orders.get(name, ()))
        fields = [_from_decimal(field) for field in column.entries]
        if self.fold:
            words = MISSING_WORDS - {folded(label) for label in self.options.labels()} | {""}
            fields = [tidy(field) if isinstance(field, str) else field for field in fields]
            fields = [None if isinstance(f, str) and f.lower() in words else f for f in fields]
        return column.reread(self._unless_missing(name, fields) if codes else fields)

    def numbers(self, name: Hashable) -> Float[np.ndarray, " row"]:
        """Floats, with NaN for what is missing. Yes and no are 1 and 0."""
        typed = self.typed(name, "biuf")
        if typed is not None and not as_list(self.options.missing):
            return typed.astype(float)
        column = self.coded(name)
        return self.floats(name, column, self.parsed(name, column))

    def floats(self, name: Hashable, column: Coded, parsed: list[Any]) -> Float[np.ndarray, " row"]:
        """A parsed column as floats."""
        numbers = [np.nan if field is None else yes_or_no(field) for field in parsed]
        for place, number in enumerate(numbers):
            if parsed[place] is not None and (isinstance(number, str) or as_number(number) is None):
                problem = "is not a finite number; correct it or list it under missing"
                if name in self.options.covariate_columns().values():
                    indicator = quote(f"{name}={number}")
                    problem += f", or, if it is a category, name the covariate {indicator}"
                raise self.fault(name, column, place, problem)
        return column.spread(numbers, float)

    def flags(self, name: Hashable) -> Bool[np.ndarray, " row"]:
        """True or False; an empty field is False."""
        column = Coded.of(as_array(self.source.columns[name], str(name)), str(name))
        shown = self.source.value_labels.get(name, {})
        fields = ["" if field is None else _from_decimal(field) for field in column.entries]
        if shown and all(folded(word) in FLAGS for word in shown.values()):
            fields = [shown.get(field, field) for field in fields]
        flags = [FLAGS.get(folded(tidy(str(field)))) for field in fields]
        if None in flags:
            raise self.fault(name, column, flags.index(None), "is not a flag; write 1 or 0")
        return column.spread(flags, bool)

    def readings(self, name: Hashable, known: Sequence[Hashable] | None = None) -> Coded:
        """Numbers and labels. A file's numerals become numbers; a frame's stay as typed.

        Args:
            known: The labels that the user has named, if not those of the options.
        """
        column, known = self.coded(name), self.options.labels() if known is None else known
        if shown := self.source.value_labels.get(name):
            words = column.reread([shown.get(field, field) for field in column.entries])
            codes_named, words_named = (
                sum(place >= 0 for place in match(known, list(each), True))
                for each in (shown, shown.values())
            )
            order = [shown[code] for code in sorted(shown, key=lambda code: as_number(code) or 0)]
            return column if codes_named > words_named else dataclasses.replace(words, order=order)
        if not self.fold and self.options.decimal is None:
            return column
        parsed = self.parsed(name, column)
        labels = [isinstance(f, str) and "," in f and f in known for f in column.entries]
        if any(labels) or any(isinstance(field, str) for field in parsed):
            # Among labels, "01" and "-" are labels too. Only a decimal comma needs translating.
            fields = zip(column.entries, parsed, labels, strict=True)
            parsed = [new if "," in str(old) and not label else old for old, new, label in fields]
        return column.reread(parsed)

    def subjects(self, name: Hashable) -> Coded:
        """Each subject once. A file's are whole numbers if all are, and otherwise text."""
        array = as_array(self.source.columns[name], str(name))
        if self.fold and self.typed(name, "iumM") is None:
            column = self.coded(name, codes=False)
            self.require(name, column.missing(), "subject")
            array = self._subject_names(name, column)[column.codes]
        self.require(name, missing_entries(array), "subject")
        codes, names = factorize(array, f"the column {quote(name)}")
        return Coded(names.astype(np.int64) if names.dtype.kind == "i" else names, codes)

    def parsed(self, name: Hashable, column: Coded, codes: bool = True) -> list[Any]:
        """The fields, with those that spell a number as that number."""
        fields = column.entries
        if not any(isinstance(field, str) for field in fields):
            return list(fields)
        mark = self.options.decimal or self._decimal_mark(name, column)
        numbers = (parse_number(f, mark) if isinstance(f, str) else None for f in fields)
        parsed = [
            f if number is None else number for f, number in zip(fields, numbers, strict=True)
        ]
        if {f for f in parsed if isinstance(f, str)} <= _MISSING_NUMBERS - {*self.options.labels()}:
            parsed = [None if isinstance(field, str) else field for field in parsed]
        return self._unless_missing(name, parsed) if codes else parsed

    def require(self, name: Hashable, missing: Bool[np.ndarray, " row"], what: str) -> None:
        """Refuse the first row that lacks something that every row needs."""
        if missing.any():
            remedy = "fill it in, or delete the row (also one of units or totals)"
            problem = f"the {what} is missing; {remedy}"
            raise self.source.fault(name, int(np.argmax(missing)), problem)

    def fault(self, name: Hashable, column: Coded, place: int, problem: str) -> DataError:
        """The error for one of a column's distinct fields."""
        field = quote(column.entries[place])
        return self.source.fault(name, column.row(place), f"{field} {problem}")

    def _snapped(self, array: np.ndarray) -> np.ndarray:
        """With a code such as 99.9 restored, where it has been through a narrower float."""
        codes = map(as_number, [*as_list(self.options.missing), *self.options.labels()])
        if array.dtype.kind not in "fO":
            return array
        narrow = np.float16 if array.dtype == np.float16 else np.float32
        with np.errstate(over="ignore"):
            near = {float(narrow(code)): code for code in codes if code and code % 1}
        if not near:
            return array
        return np.fromiter(
            (near.get(f, f) if type(f) is float else f for f in array.tolist()), object
        )

    def _unless_missing(self, name: Hashable, fields: list[Any]) -> list[Any]:
        shown = self.source.value_labels.get(name, {})
        spellings = [fields, [shown.get(field) for field in fields]] if shown else [fields]
        lost = np.zeros(len(fields), bool)
        for code in as_list(self.options.missing):
            hits = (np.array([match(each, [code], self.fold) for each in spellings]) == 0).any(0)
            lost |= hits
            if hits.any():
                self.met.add(code)
        return [None if gone else field for field, gone in zip(fields, lost, strict=True)]

    def _decimal_mark(self, name: Hashable, column: Coded) -> str:
        fields = column.entries
        if self._may_be_codes(name, fields):
            # "1,2" is a label wherever the other numbers have, or may have, a decimal point.
            pointed = any(first_ambiguous(each, ".") is not None for each in self._numerals)
            return self._evidence[0] if self._evidence else "." if pointed else ","
        evidence = evident_mark(fields)
        if first_ambiguous(fields, ",.") is None:
            return evidence[0] if evidence else "."
        if evidence := evidence or self._evidence:
            mark, witness = evidence
            grouping = "." if mark == "," else ","
            proven = any(grouping in f and evident_mark([f]) for f in fields if isinstance(f, str))
            place = first_ambiguous(fields, grouping)
            if place is not None and not proven and grouping not in witness:
                problem = (
                    f"is read as {quote(parse_number(fields[place], mark))}, since "
                    f'{quote(witness)} has the decimal mark "{mark}"; write all numbers alike, or '
                    f'confirm it with decimal="{mark}"'
                )
                warn(str(self.fault(name, column, place, problem)))
            return mark
        # Semicolons separate fields where commas are decimal marks, and full stops group digits.
        place = first_ambiguous(fields, ",." if self.source.delimiter == ";" else ",")
        if place is not None:
            readings = (parse_number(fields[place], each) for each in ".,")
            problem = 'is {} with decimal="." and {} with decimal=","; give that option'
            raise self.fault(name, column, place, problem.format(*readings))
        return "."

    def _may_be_codes(self, name: Hashable, fields: list[Any]) -> bool:
        """Whether readings such as 1, "1,2" and 3 may be states and lists of them."""
        texts = [str(field) for field in fields if field is not None]
        if name not in self.options.reading_columns() or not any("," in text for text in texts):
            return False
        named = any("," in text and text in self.options.labels() for text in texts)
        plain = all(map(_CODES.fullmatch, filter(is_numeral, texts))) and any(
            map(str.isdigit, texts)
        )
        return named or (plain and len(texts) <= _MOST_CODES)

    @functools.cached_property
    def _numerals(self) -> list[list[Any]]:
        """The distinct fields of each text column that holds numbers. Labels show no mark."""
        columns = []
        for name in self.options.measured():
            if name in self.source.columns and self.typed(name, "OUT") is not None:
                fields = self.coded(name).entries
                words = {f for f in fields if f is not None and not is_numeral(f)}
                words -= {*_MISSING_NUMBERS, *self.options.labels()}
                if not words and not self._may_be_codes(name, fields):
                    columns.append(fields)
        return columns

    @functools.cached_property
    def _evidence(self) -> tuple[str, str] | None:
        return next(filter(None, map(evident_mark, self._numerals)), None)

    def _subject_names(self, name: Hashable, column: Coded) -> np.ndarray:
        texts = [
            str(f).removesuffix(".0") if isinstance(f, float) else str(f) for f in column.entries
        ]
        wholes = [int(found[1]) for text in texts if (found := _WHOLE.fullmatch(text))]
        if len(wholes) == len(texts):
            return np.array(wholes, np.int64)
        if (
            folded(texts[-1]).rstrip(":") in _TOTALS
            and column.row(len(texts) - 1) == len(column.codes) - 1
        ):
            problem = "is read as a subject; if this is a row of totals, delete it"
            warn(str(self.fault(name, column, len(texts) - 1, problem)))
        spellings, merged, choice = {}, [], self.options.similar_subjects
        for place, text in enumerate(texts):
            if _ROUNDED.fullmatch(text):
                problem = "has lost digits in a spreadsheet; save the column as text"
                raise self.fault(name, column, place, problem)
            first = spellings.setdefault(folded(text).lstrip("0"), text)
            if first != text and choice is None:
                problem = (
                    f"may or may not be the subject {quote(first)}; settle it with "
                    'similar_subjects="same" or "different"'
                )
                raise self.fault(name, column, place, problem)
            merged.append(first if choice == "same" else text)
        return np.array(merged, object)


def yes_or_no(field: Any) -> Any:
    """True or False for a word that can mean nothing else, and any other field as it is."""
    word = folded(field) if isinstance(field, str) else None
    return FLAGS[word] if word in FLAGS and word not in ("f", "x", "t") else field


def _from_decimal(field: Any) -> Any:
    if not isinstance(field, decimal.Decimal):
        return field
    return int(field) if field.is_finite() and field == int(field) else float(field)
