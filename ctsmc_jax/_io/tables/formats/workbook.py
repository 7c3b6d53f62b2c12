"""Tables in Excel and OpenDocument workbooks."""

import functools
import io
import zipfile
from collections.abc import Callable

import numpy as np
import python_calamine

from ...._data.labels import quote
from ...._errors import DataError, warn
from ..source import Request, Source, locate
from .header import HEADER_ROWS, choose_table, collect, count_wanted, named_table
from .sheets import Place, Survey, place_name, survey_ods, survey_xls, survey_xlsx

MAX_UNPACKED_BYTES = 2**30
# A sheet is held as one rectangle, so a single far-off field could fill the memory.
MAX_SHEET_FIELDS = 30_000_000
# A rectangle of more than this size is refused if less than this share of it is filled.
_LARGE, _SPARSE = 3_000_000, 0.01


def read_workbook(content: bytes, file: str, request: Request) -> Source:
    """The wanted columns of the named sheet, or of the only one that has them."""
    try:
        survey = _surveyor(content, file)
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        name = _choose(book, survey, file, request)
        _require_compact(survey(name), name, file)
        sheet = book.get_sheet_by_name(name)
        rows, merged = sheet.to_python(False), sheet.merged_cell_ranges or survey(name).merged
    except (DataError, MemoryError):
        raise
    except Exception as error:
        # The archive, its XML and each reader have errors of their own.
        raise DataError(
            f"{file} cannot be read as a workbook ({error}); save it again as .xlsx or CSV, "
            "without a password"
        ) from None
    source = collect(enumerate(rows, start=1), file, request, None)
    places = locate(request.columns, source.titles, file)
    _fill_merged(source, places, rows, merged)
    _point_out_errors(source, set(places.values()), survey(name).errors)
    return source


def _surveyor(content: bytes, file: str) -> Callable[[str], Survey]:
    if not content.startswith(b"PK"):
        return functools.cache(functools.partial(survey_xls, content))
    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
        raise DataError(
            f"{file} unpacks to over {MAX_UNPACKED_BYTES:,} bytes; save the table as Parquet"
        )
    if "xl/workbook.xml" in archive.namelist():
        return functools.cache(functools.partial(survey_xlsx, archive))
    if "content.xml" not in archive.namelist():
        raise DataError(
            f"{file} is an archive but no .xlsx or .ods workbook; unpack it, or save it as .xlsx"
        )
    surveys = survey_ods(archive)
    # All the sheets of this format are built as the file is opened.
    for name, survey in surveys.items():
        _require_compact(survey, name, file)
    return surveys.__getitem__


def _choose(
    book: python_calamine.CalamineWorkbook,
    survey: Callable[[str], Survey],
    file: str,
    request: Request,
) -> str:
    kind = python_calamine.SheetTypeEnum.WorkSheet
    names = [each.name for each in book.sheets_metadata if each.typ == kind]
    if request.sheet is not None:
        return names[named_table(names, request.sheet, file, "sheet")]
    vast = [name for name in names if _is_vast(survey(name))]
    if len(names) == 1 or len(vast) == len(names):
        return names[0]
    headers = {}
    for name in (name for name in names if name not in vast):
        top = book.get_sheet_by_name(name).to_python(skip_empty_area=False, nrows=HEADER_ROWS)
        headers[name] = max(top, key=lambda row: count_wanted(row, request.columns), default=[])
    chosen = choose_table(headers, request, file, "sheet")
    for name in (name for name in vast if survey(name).top < HEADER_ROWS):
        if count_wanted(headers[chosen], request.columns) < len(request.columns):
            return name
        warn(
            f"{file}: the sheet {quote(chosen)} is read, and {quote(name)} is too large to look "
            "through for the same columns; name the one that is meant with sheet="
        )
    return chosen


def _is_vast(survey: Survey) -> bool:
    size = survey.width * survey.height
    return size > MAX_SHEET_FIELDS or (size > _LARGE and survey.filled < _SPARSE * size)


def _require_compact(survey: Survey, name: str, file: str) -> None:
    if _is_vast(survey):
        raise DataError(
            f"{file}: the sheet {quote(name)} reaches to "
            f"{place_name(survey.height - 1, survey.width - 1)}, which is {survey.height:,} rows "
            f"by {survey.width:,} columns: nearly empty, or over the limit of "
            f"{MAX_SHEET_FIELDS:,} cells; delete stray entries, or save the table as CSV"
        )


def _fill_merged(
    source: Source, places: dict, rows: list[list], merged: list[tuple[Place, Place]]
) -> None:
    """Only the first field of a merged range is stored, but all of it shows that value."""
    lines = np.asarray(source.lines)
    for (top, left), (bottom, right) in merged:
        if top < len(rows) and left < len(rows[top]):
            inside = slice(*np.searchsorted(lines, [top + 1, bottom + 2]))
            for name in (name for name, place in places.items() if left <= place <= right):
                source.columns[name][inside] = rows[top][left]


def _point_out_errors(source: Source, columns: set[int], errors: list[Place]) -> None:
    # A row whose used fields are all errors looks empty, and is not among the lines.
    first = np.asarray(source.lines)[0] - 1
    if used := sorted(
        {(row, column) for row, column in errors if column in columns and row >= first}
    ):
        warn(
            f"{source.file}: the cell {place_name(*used[0])} has an error or a formula with no "
            f"result, and such cells ({len(used):,} in all) are read as missing; correct them and "
            "save the workbook again"
        )
