"""Text tables: the encoding, the delimiter and the header are found, and the rows are read."""

import codecs
import csv
import io
import itertools
import re
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ..._data.labels import folded, quote
from ..._data.table import require_row_limit
from ..._errors import DataError
from .fields import tidy
from .source import Source, indicator, locate

# How far down a header is looked for, below titles and notes.
HEADER_ROWS = 100
_DELIMITERS = (",", ";", "\t", "|", " ")
# A comment, and the fence around text that was copied from a web page.
_NOTE_STARTS = ("#", "```")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
WESTERN = "cp1252"
# Western text has accented letters one or two at a time; other scripts read as it do not.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[\x80-\x9f\ufffd]|\w[¡-¬®¯±³¹-¿ˆ‡†‰‹›ƒ„‚…]\w")

Rows = Iterator[tuple[int, Sequence[Any]]]


def detect_encoding(content: bytes) -> str | None:
    """The Unicode encoding that the bytes are in, or None for some code page."""
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    if 4 * start.count(0) > len(start):
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        if not content.isascii():
            content.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def read_delimited(
    content: bytes, file: str, wanted: list[Hashable], encoding: str | None, delimiter: str | None
) -> Source:
    """The wanted columns of a text table, as text."""
    if delimiter is not None and not (isinstance(delimiter, str) and _is_delimiter(delimiter)):
        raise DataError(f'delimiter is {quote(delimiter)}; give one character, such as ";"')
    require_row_limit(max(content.count(b"\n"), content.count(b"\r")) - HEADER_ROWS)
    marked = content.startswith(tuple(_MARKS))
    encoding = encoding if encoding and not marked else detect_encoding(content)

    def rows(separator: str, strict: bool) -> Rows:
        return _rows(content, file, encoding, separator, strict)

    def merit(separator: str) -> tuple[int, int]:
        top = [cells for _, cells in itertools.islice(rows(separator, False), HEADER_ROWS)]
        found = max((count_wanted(cells, wanted) for cells in top), default=0)
        return found, sum(len(cells) > 1 for cells in top) * (separator != " ")

    delimiter = delimiter or max(_DELIMITERS, key=merit)
    try:
        source = collect(rows(delimiter, True), file, wanted, delimiter)
    except DataError as error:
        if encoding is None and "has no column" in str(error):
            _refuse_stray_bytes(content, file)
            raise DataError(
                f"{error} (it is not UTF-8: name its code page with encoding=)"
            ) from None
        raise
    if encoding is None:
        _check_code_page(source, content)
    return source


def count_wanted(cells: Iterable[object], wanted: list[Hashable]) -> int:
    """How many of the wanted columns a row names."""
    titles = {folded(_title(cell)) for cell in cells}
    return sum(folded(name) in titles or folded(indicator(name)[0]) in titles for name in wanted)


def collect(rows: Rows, file: str, wanted: list[Hashable], delimiter: str | None) -> Source:
    """The wanted columns below the header: the row near the top that names most of them."""
    top = list(itertools.islice(rows, HEADER_ROWS))
    if not top:
        raise DataError(f"{file} is empty; it needs a header, and a row for each observation")
    ranks = [(count_wanted(cells, wanted), sum(cell != "" for cell in cells)) for _, cells in top]
    start = ranks.index(max(ranks))
    header = [_title(cell) for cell in top[start][1]]
    places = locate(wanted, header, file, fold=True)
    width = max((place for place, title in enumerate(header) if title), default=0) + 1
    # A column keeps one copy of each distinct cell, which is most of the saving in memory.
    columns = [(place, [], {}) for place in places.values()]
    lines, key = [], next(iter(places.values()))
    for line, cells in itertools.chain(top[start + 1 :], rows):
        if len(cells) != width:
            is_note = len(cells) < width and cells and _title(cells[0]).startswith(_NOTE_STARTS)
            if is_note or not any(map(_title, cells)):
                continue
            if len(cells) < width or (delimiter and any(map(_title, cells[len(header) :]))):
                raise _ragged(file, line, len(cells), width)
        if cells[key] == top[start][1][key] and count_wanted(cells, wanted) == len(wanted):
            continue
        if _title(cells[key]) or any(_title(cells[place]) for place in places.values()):
            lines.append(line)
            for place, column, seen in columns:
                column.append(seen.setdefault(cells[place], cells[place]))
    if not lines:
        raise DataError(f"{file} has no rows below its header; add a row for each observation")
    arrays = [np.fromiter(column, object, len(column)) for _, column, _ in columns]
    return Source(dict(zip(places, arrays, strict=True)), file, np.array(lines), delimiter)


def _title(cell: object) -> str:
    return tidy(cell) if isinstance(cell, str) else str(cell).removesuffix(".0")


def _is_delimiter(text: str) -> bool:
    return len(text) == 1 and text not in '"\r\n'


def _ragged(file: str, line: int, fields: int, width: int) -> DataError:
    remedy = (
        "put quotes around a cell that holds the delimiter, such as a number with a decimal comma"
        if fields > width
        else "give every row all its fields, empty if need be, and delete notes below the table"
    )
    return DataError(
        f"{file}, line {line}: the header has {width} fields, but this line {fields}; {remedy}"
    )


def _rows(content: bytes, file: str, encoding: str | None, delimiter: str, strict: bool) -> Rows:
    """Each row that is not blank, with the line on which it starts."""
    line = 0
    try:
        errors = "strict" if encoding else "replace"
        text = io.TextIOWrapper(io.BytesIO(content), encoding or WESTERN, errors, newline="")
        # Spaces may follow a closing quote, and old programs end a file with Ctrl-Z.
        lines = (_loosen(each, delimiter) for each in text)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
        for cells in reader:
            if cells:
                yield line + 1, cells
            line = reader.line_num
    except LookupError:
        raise DataError(f'encoding is {quote(encoding)}; give a name such as "cp1250"') from None
    except UnicodeError:
        raise DataError(
            f"{file} is not valid {encoding} text; name its encoding with encoding=, or save it "
            "again as CSV UTF-8"
        ) from None
    except csv.Error as error:
        if strict:
            raise DataError(
                f"{file}, line {line + 1}: a quotation mark is out of place or never closed "
                f"({error}); correct it, or save the table again as CSV"
            ) from None


def _loosen(line: str, delimiter: str) -> str:
    if '" ' in line and delimiter != " ":
        line = re.sub(rf'(?<!")" +(?={re.escape(delimiter)}|\r?$)', '"', line)
    return line.removesuffix("\x1a")


def _refuse_stray_bytes(content: bytes, file: str) -> None:
    """A file that is UTF-8 but for a few bytes is in no code page either."""
    kept = content.decode("utf-8", "ignore")
    accented = len(kept) - len(kept.encode("ascii", "ignore"))
    if accented <= len(content) - len(kept.encode()):
        return
    try:
        content.decode("utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"{file}, line {line}: a character is not UTF-8, though most of the file is; type it "
            "again, or name the file's code page with encoding="
        ) from None


def _check_code_page(source: Source, content: bytes) -> None:
    """Bytes do not say which code page they are in. That matters only where a used cell is odd."""
    odd = [
        (name, cell)
        for name, column in source.columns.items()
        for cell in dict.fromkeys(column.tolist())
        if not cell.replace("\u00a0", " ").isascii()
    ]
    if not odd:
        return
    _refuse_stray_bytes(content, str(source.file))
    foreign = [(name, cell) for name, cell in odd if _NOT_WESTERN.search(cell)]
    name, cell = (foreign or odd)[0]
    fault = source.fault(
        name,
        int(np.argmax(source.columns[name] == cell)),
        f"the file is not UTF-8, and in the Western code page this reads {quote(cell)}; name the "
        'code page with encoding="cp1252", "cp1250", "cp1251" and so on, or save it as CSV UTF-8',
    )
    if foreign:
        raise fault
    warnings.warn(str(fault), stacklevel=5)
