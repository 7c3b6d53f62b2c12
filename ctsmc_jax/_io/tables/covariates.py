"""A source's columns as covariates: numbers, factors, and indicators such as "sex=F"."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._data.columns import Coded
from ..._data.factors import MAX_LEVELS, Factor, holds_labels, make_factor, split_indicator
from ..._data.labels import folded, listing, match, merge_spellings, quote, suggestion
from ..._errors import DataError, warn
from .fields import FieldReader, yes_or_no
from .numerals import is_numeral
from .times import is_dates, is_durations, read_spans

_WITH_UNIT = re.compile(r"[$€£]?\s*-?[\d.,]+\s*[^\d\s]{0,6}")
_SHEET_ERROR = re.compile(r"#(DIV/0|VALUE|REF|NUM|NULL|SPILL)!|#NAME\?")
_MANY_LEVELS = 12


def read_covariate(reader: FieldReader, name: str, title: Hashable) -> Any:
    """Floats, the labels of a factor, or the indicator of one level with that factor's codes."""
    if title not in reader.source.columns:
        return _indicator(reader, name, title)
    shown = reader.source.value_labels.get(title)
    if len(categories := reader.source.orders.get(title, ())) and not all(
        isinstance(yes_or_no(category), bool) for category in categories
    ):
        if reader.fold or not all(map(is_numeral, categories)):
            return _merged(reader, reader.coded(title))
        if len(categories) > 2:
            warn(
                f"the categories of {quote(title)} are numbers, so it gets one effect for each "
                f"unit; for an effect of each, name them, as in {quote(f'{title}={categories[1]}')}"
                ", and otherwise make the column numeric"
            )
    if reader.typed(title, "OUT") is None and not shown:
        return read_spans(reader, title)
    column = reader.coded(title)
    if shown and all(field in shown for field in column.entries if field is not None):
        words = reader.readings(title, ())
        plain = [yes_or_no(field) for field in words.entries]
        if all(field is None or isinstance(field, bool) for field in plain):
            return reader.floats(title, words, plain)
        column = words
    fields = [0 if is_numeral(field) else yes_or_no(field) for field in column.entries]
    if not holds_labels(fields) and not _more_than_yes_or_no(column.entries):
        return read_spans(reader, title)
    if is_durations(column) or is_dates(column):
        return read_spans(reader, title)
    present = [field for field in column.entries if field is not None]
    if all(str(field) in "-\u2013\u2014?" or field == "--" for field in present):
        return read_spans(reader, title)
    if len(present) > _MANY_LEVELS and all(_WITH_UNIT.fullmatch(str(f)) for f in present):
        warn(
            f"the covariate {quote(name)} is read as {len(present):,} labels, such as "
            f"{quote(present[0])}; if those are numbers, write them without their unit"
        )
    for place, field in enumerate(column.entries):
        if _SHEET_ERROR.fullmatch(str(field)):
            problem = "is a spreadsheet's error; correct it or list it under missing"
            raise reader.fault(title, column, place, problem)
    return _merged(reader, column)


def read_flag(reader: FieldReader, title: Hashable) -> Bool[np.ndarray, " row"]:
    """A column of flags, or an indicator such as "status=dead"."""
    if title in reader.source.columns:
        return reader.flags(title)
    return np.asarray(_indicator(reader, "", title)) == 1


def read_weights(reader: FieldReader, title: Hashable) -> Float[np.ndarray, " row"]:
    """A column of numbers, or an indicator such as "arm=treated"."""
    if title in reader.source.columns:
        return reader.numbers(title)
    return np.asarray(_indicator(reader, "", title))


def lacking(covariate: Any) -> Bool[np.ndarray, " row"]:
    """The rows in which a covariate is missing."""
    if isinstance(covariate, Coded):
        return covariate.missing()
    return np.isnan(covariate.codes if isinstance(covariate, Factor) else covariate)


def at_rows(covariate: Any, name: str, rows: Int[np.ndarray, " row"]) -> Any:
    """A covariate as `Data` takes it. A factor's levels are those that these rows have."""
    if isinstance(covariate, Coded):
        return make_factor(covariate.take(rows), name)
    if isinstance(covariate, Factor):
        return covariate._replace(codes=covariate.codes[rows])
    return covariate[rows]


def _more_than_yes_or_no(fields: list[Any]) -> bool:
    """Whether a column holds only words, of which some are neither yes nor no."""
    words = [field for field in fields if field is not None and field not in ("-", "?")]
    others = any(isinstance(yes_or_no(word), str) for word in words)
    return others and not any(map(is_numeral, words))


def _merged(reader: FieldReader, column: Coded) -> Coded:
    """In a file, the spellings of a label become its commonest."""
    if not reader.fold:
        return column
    group = merge_spellings([str(field) for field in column.entries], fold=True)
    uses, usual = np.bincount(column.codes, minlength=len(group)), {}
    for place in np.argsort(-uses, kind="stable"):
        if column.entries[place] is not None:
            usual.setdefault(group[place], column.entries[place])
    pairs = zip(column.entries, group, strict=True)
    return column.reread([None if field is None else usual[key] for field, key in pairs])


def _indicator(
    reader: FieldReader, name: str, title: Hashable
) -> Factor | Float[np.ndarray, " row"]:
    title, level = split_indicator(spelled := title, reader.source.columns.__contains__)
    column = _merged(reader, reader.readings(title, [level]))
    hits = np.array(match(column.entries, [level], reader.fold)) == 0
    present = list(dict.fromkeys(field for field in column.entries if field is not None))
    if not hits.any():
        absent = f"the column {quote(title)} is never {quote(level)}; it has {listing(present)}"
        if folded(level) in map(folded, present):
            raise DataError(absent + suggestion(level, present))
        # A table of one subject may well lack a level that the model knows.
        if len(present) != 1 or name != spelled:
            warn(f"{absent}, so {quote(spelled)} is 0 throughout; check its spelling")
    if name != spelled or len(present) > MAX_LEVELS:
        return np.where(column.missing(), np.nan, hits[column.codes])
    same = column.entries[int(np.argmax(hits))]
    column = column.reread(
        [same if hit else f for f, hit in zip(column.entries, hits, strict=True)]
    )
    factor = make_factor(column, title)
    return factor._replace(only=int(factor.codes[hits[column.codes]][0]) if hits.any() else -1)
