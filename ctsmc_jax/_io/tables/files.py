"""`read_table`: data from a CSV, TSV, Parquet or Excel file, told apart by its first bytes."""

import gzip
import io
import os
import zlib
from collections.abc import Hashable, Sequence
from typing import Any, BinaryIO

from ..._data.table import Data, require_row_limit
from ..._errors import DataError
from .dataframes import frame_source
from .delimited import read_delimited
from .options import assemble, make_layout
from .source import Source, locate
from .workbook import read_workbook

MAX_FILE_BYTES = 2**30
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_CHUNK = 2**24


def read_table(
    path: str | os.PathLike[str],
    *,
    time: str,
    value: str | Sequence[str],
    subject: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
    **options: Any,
) -> Data:
    """Data from the named columns of a CSV, TSV, Parquet or Excel file.

    The encoding, the delimiter, the header's row, the decimal mark and the spelling of dates are
    found from the file. Where it could be read in two ways, the `DataError` names the option that
    settles it. Headers and labels match regardless of letter case and stray spaces.

    Args:
        path: The file. A text file may be compressed with gzip.
        time: The column of times.
        value: The column of readings, or a list of columns.
        subject: The column of subjects.
        encoding: The code page of a text file that is not Unicode, such as "cp1250".
        delimiter: The character between a text file's fields.
        sheet: The sheet of a workbook.
        **options: Those of `Data.from_frame`.
    """
    options |= {"time": time, "value": value, "subject": subject}
    layout = make_layout(options, others=("encoding", "delimiter", "sheet"))
    if not isinstance(path, (str, os.PathLike)):
        raise DataError(f"path is a {type(path).__name__}; give a file, or use Data.from_frame")
    file = os.path.expanduser(path)
    try:
        source = _read_source(file, layout.wanted(), encoding, delimiter, sheet)
        return assemble(source, layout)
    except MemoryError:
        pass
    # Raised out here, where what had been read is free again.
    raise DataError(f"{path} does not fit in memory; split the subjects into several files")


def _read_source(
    file: str,
    wanted: list[Hashable],
    encoding: str | None,
    delimiter: str | None,
    sheet: str | None,
) -> Source:
    content = _read_bytes(file)
    if content.startswith(b"PAR1"):
        return _read_parquet(content, file, wanted)
    if content.startswith(_WORKBOOK_MARKS):
        return read_workbook(content, file, wanted, sheet)
    if b"\0\0\0\0" in content[:4096] or content.startswith((b"%PDF", b"\x89PNG")):
        raise DataError(f"{file} is not a CSV, TSV, Parquet or Excel file; save it as one of those")
    return read_delimited(content, file, wanted, encoding, delimiter)


def _read_bytes(file: str) -> bytes:
    try:
        with open(file, "rb") as stream:
            _require_size(file, os.fstat(stream.fileno()).st_size)
            content = _read_limited(stream, file)
        if content.startswith(b"\x1f\x8b"):
            with gzip.open(io.BytesIO(content)) as unpacked:
                return _read_limited(unpacked, file)
    except DataError:
        raise
    except (OSError, EOFError, ValueError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"{file} cannot be read: {reason}") from None
    return content


def _read_limited(stream: BinaryIO | gzip.GzipFile, file: str) -> bytes:
    """A pipe or a compressed file does not say truly how long it is."""
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        _require_size(file, content.tell() + len(chunk))
        content.write(chunk)
    return content.getvalue()


def _require_size(file: str, size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise DataError(
            f"{file} holds more than the limit of {MAX_FILE_BYTES:,} bytes; drop the columns that "
            "are not needed, or split the subjects into several files"
        )


def _read_parquet(content: bytes, file: str, wanted: list[Hashable]) -> Source:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        parquet = pq.ParquetFile(pa.BufferReader(content))
        require_row_limit(parquet.metadata.num_rows)
        header = parquet.schema_arrow.names
        places = locate(wanted, header, file, fold=True)
        table = parquet.read(list({header[place] for place in places.values()}))
        table.validate(full=True)
    except (DataError, MemoryError):
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise DataError(f"{file} cannot be read as Parquet ({error}); write it again") from None
    return frame_source(table, wanted, file)
