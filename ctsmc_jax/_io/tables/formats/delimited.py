"""Text tables: the encoding, the delimiter and the header are found, and the rows are read."""

import codecs
import csv
import io
import itertools
import re

import numpy as np

from ...._data.columns import require_row_limit
from ...._data.labels import quote
from ...._errors import DataError, warn
from ..source import NoSuchColumn, Request, Source
from .header import HEADER_ROWS, NumberedRows, collect, count_wanted

_DELIMITERS = (",", ";", "\t", "|", " ")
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


def read_delimited(content: bytes, file: str, request: Request) -> Source:
    """The wanted columns of a text table, as text."""
    wanted, encoding, delimiter = request.columns, request.encoding, request.delimiter
    if delimiter is not None and not (isinstance(delimiter, str) and _is_delimiter(delimiter)):
        raise DataError(f'delimiter is {quote(delimiter)}; give one character, such as ";"')
    require_row_limit(max(content.count(b"\n"), content.count(b"\r")) - HEADER_ROWS)
    marked = content.startswith(tuple(_MARKS))
    encoding = encoding if encoding and not marked else detect_encoding(content)

    def rows(separator: str, strict: bool) -> NumberedRows:
        return _rows(content, file, encoding, separator, strict)

    def merit(separator: str) -> tuple[int, int]:
        filled = (fields for _, fields in rows(separator, False) if fields)
        top = list(itertools.islice(filled, HEADER_ROWS))
        found = max((count_wanted(fields, wanted) for fields in top), default=0)
        return found, sum(len(fields) > 1 for fields in top) * (separator != " ")

    delimiter = delimiter or max(_DELIMITERS, key=merit)
    quoted = re.match(rb'(\xef\xbb\xbf)?"[^\r\n]*[\r\n]+"', content) is not None
    try:
        source = collect(rows(delimiter, True), file, request, delimiter, quoted)
    except NoSuchColumn as error:
        if encoding is None:
            _refuse_stray_bytes(content, file)
            error.args = (f"{error} (it is not UTF-8: name its code page with encoding=)",)
        raise
    if encoding is None:
        _check_code_page(source, content)
    return source


def _is_delimiter(text: str) -> bool:
    return len(text) == 1 and text not in '"\r\n'


def _rows(
    content: bytes, file: str, encoding: str | None, delimiter: str, strict: bool
) -> NumberedRows:
    """Each row, with the line on which it starts."""
    line, spanned = 0, []

    def noted(text: str) -> str:
        spanned.append(text)
        return _loosen(text, delimiter)

    try:
        errors = "strict" if encoding else "replace"
        text = io.TextIOWrapper(io.BytesIO(content), encoding or WESTERN, errors, newline="")
        lines = map(noted, text)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
        for fields in reader:
            if strict and len(spanned) > 1 and _are_rows(spanned, delimiter, len(fields)):
                raise DataError(
                    f"{file}, line {line + 1}: a quotation mark opens a field that swallows the "
                    f"rows down to line {reader.line_num}; delete the marks, or write a ditto out"
                )
            yield line + 1, fields
            line = reader.line_num
            spanned.clear()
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


def _are_rows(lines: list[str], delimiter: str, width: int) -> bool:
    """Whether the lines of one quoted field look like whole rows, and not like a long note."""
    whole = [line.count(delimiter) >= width - 1 and re.search(r"\d", line) for line in lines]
    return width > 1 and bool(whole[0]) and any(whole[1:])


def _loosen(line: str, delimiter: str) -> str:
    """Spaces may follow a closing quote, and old programs end a file with Ctrl-Z."""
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
    """Bytes do not say which code page they are in. That matters only where a used field is odd."""
    odd = [
        (name, field)
        for name, column in source.columns.items()
        for field in dict.fromkeys(column.tolist())
        if not field.replace("\u00a0", " ").isascii()
    ]
    if not odd:
        return
    _refuse_stray_bytes(content, str(source.file))
    foreign = [(name, field) for name, field in odd if _NOT_WESTERN.search(field)]
    name, field = (foreign or odd)[0]
    fault = source.fault(
        name,
        int(np.argmax(source.columns[name] == field)),
        f"the file is not UTF-8, and in the Western code page this reads {quote(field)}; name the "
        'code page with encoding="cp1252", "cp1250", "cp1251" and so on, or save it as CSV UTF-8',
    )
    if foreign:
        raise fault
    warn(str(fault))
