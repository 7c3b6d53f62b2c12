"""Tables in Excel workbooks."""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Hashable, Iterator

from ..._data.labels import listing, match, quote
from ..._errors import DataError
from .delimited import HEADER_ROWS, collect, count_wanted
from .source import Source

MAX_UNPACKED_BYTES = 2**30
# A sheet is held as one rectangle, so a single far-off cell could fill the memory.
MAX_SHEET_CELLS = 30_000_000
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br=["\']([A-Za-z]{1,7})(\d{1,10})["\'][^>]*(?<!/)>')
_NO_RESULT = re.compile(
    rb'<c r="(\w+)"[^>]*>(?:<f[^>]*>[^<]*</f>|<f[^>]*/>)?'
    rb"(?:<v>#(?:DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)</v>|(?<=</f>)(?:<v ?/>|<v></v>)?</c>)"
)
_CHUNK, _OVERLAP = 2**24, 2**12


def read_workbook(content: bytes, file: str, wanted: list[Hashable], sheet: str | None) -> Source:
    """The wanted columns of the named sheet, or of the only one that has them."""
    import python_calamine

    try:
        if content.startswith(b"PK"):
            _inspect(content, file)
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names
        if sheet is not None:
            (place,) = match([sheet], names, fold=True)
            if place < 0:
                raise DataError(f"{file} has no sheet {quote(sheet)}; it has {listing(names)}")
            names = [names[place]]
        found = {}
        for name in names:
            top = book.get_sheet_by_name(name).to_python(skip_empty_area=False, nrows=HEADER_ROWS)
            found[name] = max((count_wanted(cells, wanted) for cells in top), default=0)
        complete = [name for name in names if found[name] == len(wanted)]
        if len(complete) > 1:
            raise DataError(
                f"{file} has these columns on the sheets {listing(complete)}; choose with sheet="
            )
        rows = book.get_sheet_by_name(max(names, key=found.__getitem__)).to_python(False)
    except DataError:
        raise
    except (
        python_calamine.CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        OSError,
        RuntimeError,
        ValueError,
    ) as error:
        raise DataError(
            f"{file} cannot be read as a workbook ({error}); save it again as .xlsx or CSV, "
            "without a password"
        ) from None
    return collect(enumerate(rows, start=1), file, wanted, None)


def _inspect(content: bytes, file: str) -> None:
    """Refuse a workbook that would not fit in memory, and point out formulas without a result."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise DataError(f"{file} is an archive but no .xlsx workbook; save it as .xlsx or CSV")
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise DataError(
                f"{file} unpacks to over {MAX_UNPACKED_BYTES:,} bytes; save the table as Parquet"
            )
        failed = None
        for member in archive.namelist():
            width = height = 0
            for chunk in _chunks(archive, member) if member.endswith(".xml") else ():
                cells = _FILLED_CELL.findall(chunk)
                width = max([width, *map(_column_number, {letters for letters, _ in cells})])
                height = max([height, *(int(row) for _, row in cells)])
                failed = failed or _NO_RESULT.search(chunk)
            if width * height > MAX_SHEET_CELLS:
                raise DataError(
                    f"{file} has a sheet of {height:,} rows by {width:,} columns, over the limit "
                    f"of {MAX_SHEET_CELLS:,} cells; delete stray cells, or save the table as CSV"
                )
    if failed:
        warnings.warn(
            f"{file}: the cell {failed[1].decode()} has an error or a formula with no result, "
            "and such cells are read as missing; correct them and save the workbook again",
            stacklevel=6,
        )


def _chunks(archive: zipfile.ZipFile, member: str) -> Iterator[bytes]:
    with archive.open(member) as stream:
        tail = b""
        while chunk := stream.read(_CHUNK):
            yield tail + chunk
            tail = chunk[-_OVERLAP:]


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(letters.upper()[::-1]))
