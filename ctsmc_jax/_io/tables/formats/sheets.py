"""What python-calamine does not tell of a sheet: its size before it is built, and its errors.

It reads an error, or a formula that was never computed, as an empty field. Places are
(row, column), from 0.
"""

import dataclasses
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

Place = tuple[int, int]

_FILLED = re.compile(rb'<(?:\w+:)?c [^>]*?\br=["\']([A-Za-z]{1,7})(\d{1,10})["\'][^>]*(?<!/)>')
_FORMULA = rb"<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>([^<]*)</(?:\w+:)?f>)"
# A formula with an empty result or none, or an error other than #N/A, which stands for missing.
_NO_RESULT = re.compile(
    rb"<(?:\w+:)?c( [^>]*)(?<!/)>(?:" + _FORMULA + rb"(<v ?/>|<v></v>)?</(?:\w+:)?c>"
    rb"|(?:" + _FORMULA + rb")?<(?:\w+:)?v>(#(?!N/A<)))"
)
_CHUNK, _OVERLAP = 2**24, 2**12
_NOT_AVAILABLE = 0x2A


@dataclasses.dataclass
class Survey:
    """One sheet's extent, how many of its fields are filled, and those that hold an error."""

    top: int = 2**31
    height: int = 0
    width: int = 0
    filled: int = 0
    errors: list[Place] = dataclasses.field(default_factory=list)
    merged: list[tuple[Place, Place]] = dataclasses.field(default_factory=list)


def place_name(row: int, column: int) -> str:
    """A place as a spreadsheet names it, such as C2."""
    letters = ""
    while column >= 0:
        column, letter = column // 26 - 1, column % 26
        letters = chr(65 + letter) + letters
    return f"{letters}{row + 1}"


def survey_xlsx(archive: zipfile.ZipFile, sheet: str) -> Survey:
    """From the sheet's XML, a piece at a time."""
    survey = Survey()
    for chunk in _chunks(archive, _member(archive, sheet)):
        if places := _FILLED.findall(chunk):
            rows = [int(row) for _, row in places]
            columns = map(_column_number, {letters for letters, _ in places})
            survey.top, survey.height = min(survey.top, min(rows) - 1), max(survey.height, *rows)
            survey.width, survey.filled = max(survey.width, *columns), survey.filled + len(rows)
        for found in _NO_RESULT.finditer(chunk) if re.search(rb"[<:]f\b|v>#", chunk) else ():
            tag, formula, empty, _, error = found.groups()
            is_text = re.search(rb"\bt=.(str|s|inlineStr)\b", tag)
            # Some writers do not mark as text the empty result of a formula such as IF(x, "", y).
            blank = empty == b"<v></v>" and re.search(rb'""|&quot;&quot;', formula or b"")
            if not (blank or (is_text and (empty or error))) and (at := _FILLED.match(found[0])):
                survey.errors.append((int(at[2]) - 1, _column_number(at[1]) - 1))
    return survey


def survey_ods(archive: zipfile.ZipFile) -> dict[str, Survey]:
    """Every sheet of an OpenDocument file, in which a row or a field may stand for many."""
    surveys, survey, row = {}, Survey(), 0
    with archive.open("content.xml") as stream:
        for _, element in ElementTree.iterparse(stream):
            kind = _local(element.tag)
            if kind == "table-row":
                rows = int(_attributes(element).get("number-rows-repeated", 1))
                _survey_row(survey, element, row, rows)
                row += rows
                element.clear()
            elif kind == "table":
                surveys[_attributes(element).get("name", "")], survey, row = survey, Survey(), 0
    return surveys


def _survey_row(survey: Survey, element: ElementTree.Element, row: int, rows: int) -> None:
    column = 0
    for field in element:
        about = _attributes(field)
        columns, text = int(about.get("number-columns-repeated", 1)), "".join(field.itertext())
        if text or "value-type" in about:
            survey.top, survey.height = min(survey.top, row), row + rows
            survey.width = max(survey.width, column + columns)
            survey.filled += 1
        failed = "error" in (v for k, v in field.attrib.items() if _local(k) == "value-type")
        if (failed and text != "#N/A") or (
            "formula" in about and not len(field) and "value-type" not in about
        ):
            survey.errors.append((row, column))
        down, across = (int(about.get(f"number-{x}-spanned", 1)) - 1 for x in ("rows", "columns"))
        if down or across:
            survey.merged.append(((row, column), (row + down, column + across)))
        column += columns


def survey_xls(content: bytes, sheet: str) -> Survey:
    """The errors of a sheet in Excel's old format, which cannot be very large."""
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, logfile=io.StringIO(), on_demand=True, ragged_rows=True
    )
    rows = enumerate(book.sheet_by_name(sheet).get_rows())
    errors = [
        (row, column)
        for row, fields in rows
        for column, field in enumerate(fields)
        if field.ctype == xlrd.XL_CELL_ERROR and field.value != _NOT_AVAILABLE
    ]
    return Survey(errors=errors)


def _member(archive: zipfile.ZipFile, sheet: str) -> str:
    def listed(member: str) -> list[dict[str, str]]:
        return [_attributes(each) for each in ElementTree.fromstring(archive.read(member)).iter()]

    keys = {each.get("name"): each["id"] for each in listed("xl/workbook.xml") if "id" in each}
    targets = {each.get("Id"): each.get("Target") for each in listed("xl/_rels/workbook.xml.rels")}
    path = posixpath.normpath(posixpath.join("/xl", targets[keys[sheet]] or "")).lstrip("/")
    members = {name.lower().replace("\\", "/"): name for name in archive.namelist()}
    return members.get(path.lower()) or members[path.lower().removeprefix("xl/")]


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.attrib.items()}


def _chunks(archive: zipfile.ZipFile, member: str) -> Iterator[bytes]:
    with archive.open(member) as stream:
        tail = b""
        while chunk := stream.read(_CHUNK):
            yield tail + chunk
            tail = chunk[-_OVERLAP:]


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(letters.upper()[::-1]))
