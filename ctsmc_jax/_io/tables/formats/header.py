"""Rows of text or of a sheet, as columns: the header is found, and notes are passed over."""

import itertools
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ...._data.factors import split_indicator
from ...._data.labels import folded, listing, match, quote
from ...._errors import DataError, warn
from ..source import Request, Source, locate, tidy

# How far down a header is looked for, below titles and notes.
HEADER_ROWS = 100
# A comment, and the fence around text that was copied from a web page.
_NOTE_STARTS = ("#", "```")

# Each row with its line. A blank line of text has no fields.
NumberedRows = Iterator[tuple[int, Sequence[Any]]]


def count_wanted(fields: Iterable[object], wanted: list[Hashable]) -> int:
    """How many of the wanted columns a row names."""
    titles = {folded(_title(field)) for field in fields}

    def has(name: Hashable) -> bool:
        return folded(name) in titles

    return sum(has(name) or has(split_indicator(name, has)[0]) for name in wanted)


def choose_table(headers: dict[str, Any], request: Request, file: str, kind: str) -> str:
    """The name that `sheet` gives, or else that of the only table with the wanted columns."""
    names = list(headers)
    if request.sheet is not None:
        return names[named_table(names, request.sheet, file, kind)]
    found = {name: count_wanted(header, request.columns) for name, header in headers.items()}
    complete = [name for name in names if found[name] == len(request.columns)]
    if len(complete) > 1:
        raise DataError(
            f"{file} has these columns in the {kind}s {listing(complete)}; choose with sheet="
        )
    return max(names, key=found.__getitem__)


def named_table(names: list[str], sheet: str, file: str, kind: str) -> int:
    """The place of the table that `sheet` names."""
    if (place := match([sheet], names, fold=True)[0]) < 0:
        raise DataError(f"{file} has no {kind} {quote(sheet)}; it has {listing(names)}")
    return place


def collect(
    rows: NumberedRows, file: str, request: Request, delimiter: str | None, quoted: bool = False
) -> Source:
    """The wanted columns below the header: the row near the top that names most of them.

    Args:
        quoted: Whether lines begin with a quotation mark, as R's names of rows do.
    """
    wanted = request.columns
    rows = rows if request.spaced else (row for row in rows if row[1])
    top = list(itertools.islice(rows, HEADER_ROWS))
    if not any(fields for _, fields in top):
        raise DataError(f"{file} is empty; it needs a header, and a row for each observation")
    ranks = [(count_wanted(fields, wanted), sum(f != "" for f in fields)) for _, fields in top]
    start = ranks.index(max(ranks))
    if not ranks[start][0] and start and ranks[start][1] == ranks[start - 1][1] + 1 and quoted:
        start -= 1
    titles, below = list(top[start][1]), top[start + 1 :]
    if delimiter and _has_row_names(titles, [fields for _, fields in below if fields], quoted):
        titles.insert(0, "")
    header = [_title(field) for field in titles]
    places = locate(wanted, header, file)
    width = max((place for place, title in enumerate(header) if title), default=0) + 1
    # A column keeps one copy of each distinct field, which is most of the saving in memory.
    columns = [(place, [], {}) for place in places.values()]
    lines, key, filled, empty = [], next(iter(places.values())), 0, []
    for line, fields in itertools.chain(below, rows):
        if not fields and width == 1:
            fields = [""]
        if len(fields) != width or fields[0] == "```":
            is_note = len(fields) <= width and fields and _title(fields[0]).startswith(_NOTE_STARTS)
            if is_note or (not any(map(_title, fields)) and len(fields) < width):
                continue
            if len(fields) < width or (delimiter and any(map(_title, fields[len(header) :]))):
                raise _ragged(file, line, len(fields), width)
        if fields[key] == titles[key] and count_wanted(fields, wanted) == len(wanted):
            continue
        used = _title(fields[key]) or any(_title(fields[place]) for place in places.values())
        if used or request.spaced:
            lines.append(line)
            for place, column, seen in columns:
                column.append(seen.setdefault(fields[place], fields[place]))
            if used or any(map(_title, fields)):
                filled = len(lines)
            else:
                empty.append(line)
    if not filled:
        raise DataError(f"{file} has no rows below its header; add a row for each observation")
    arrays = [np.fromiter(column, object, filled) for _, column, _ in columns]
    source = Source(
        dict(zip(places, arrays, strict=True)), header, file, np.array(lines[:filled]), delimiter
    )
    if inner := [line for line in empty if line < lines[filled - 1]]:
        warn(
            f"{source.place(lines.index(inner[0]))}: with every, an empty row ({len(inner):,} in "
            "all) counts as a missing reading; write NA there, or delete it if no time passed"
        )
    return source


def _has_row_names(titles: Sequence[str], rows: list[Sequence[str]], quoted: bool) -> bool:
    """R's `write.table` puts a name before each row, and no title above those."""
    if not rows or any(len(fields) != len(titles) + 1 for fields in rows):
        return False
    names = [fields[0] for fields in rows]
    counted = len(names) > 2 and names == [str(k + 1) for k in range(len(names))]
    filled = any(_title(fields[-1]) for fields in rows)
    return filled and len(set(names)) == len(names) and (quoted or counted)


def _title(field: object) -> str:
    return tidy(field) if isinstance(field, str) else str(field).removesuffix(".0")


def _ragged(file: str, line: int, fields: int, width: int) -> DataError:
    remedy = (
        "put quotes around a field that holds the delimiter, such as a number with a decimal comma"
        if fields > width
        else "give every row all its fields, empty if need be, and delete notes below the table"
    )
    return DataError(
        f"{file}, line {line}: the header has {width} fields, but this line {fields}; {remedy}"
    )
