"""A file's bytes, unpacked and handed to the reader that its first bytes call for."""

import importlib
import io
import os
import re
from typing import BinaryIO

from ...._data.labels import quote
from ...._errors import DataError, warn
from ..source import Request, Source
from .dataframes import parquet_source
from .delimited import detect_encoding, read_delimited
from .statistical import R_MARKS, package_of, read_package, read_r

MAX_FILE_BYTES = 2**30
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PACKED = {rb"\x1f\x8b": "gzip", rb"BZh[1-9]1AY&SY": "bz2", rb"\xfd7zXZ\0": "lzma"}
_MARKUP = re.compile(
    r"\s*<(?:[!?]|(?:html|table|head|body|meta|div|style)[\s>])|MIME-Version:", re.I
)
_KINDS = "CSV, TSV, Parquet, Excel, OpenDocument, SPSS, Stata, SAS or R"
_CHUNK = 2**24


def file_source(file: str, request: Request) -> Source:
    """The wanted columns of a file of any kind."""
    content, used = _read_bytes(file), ()
    if content.startswith(b"PAR1"):
        source = parquet_source(content, request.columns, file)
    elif content.startswith(_WORKBOOK_MARKS):
        # Its archive and XML libraries take a while to import.
        from .workbook import read_workbook

        source, used = read_workbook(content, file, request), ("sheet",)
    elif package := package_of(content):
        source, used = read_package(content, file, request, package), ("encoding",)
    elif content.startswith(R_MARKS):
        source, used = read_r(content, file, request), ("encoding", "sheet")
    else:
        _require_text(content[:4096], file)
        source, used = read_delimited(content, file, request), ("encoding", "delimiter")
    point_out_unused(request, used, file)
    return source


def point_out_unused(request: Request, used: tuple[str, ...], owner: str) -> None:
    """Warn of the options that this kind of table has no use for."""
    for option in ("encoding", "delimiter", "sheet"):
        if option not in used and (value := getattr(request, option)) is not None:
            warn(f"{option} is {quote(value)}, which means nothing for {owner}; leave it out")


def _require_text(start: bytes, file: str) -> None:
    if b"\0\0\0\0" in start or start.startswith((b"%PDF", b"\x89PNG")):
        raise DataError(f"{file} is not a {_KINDS} file; save it as one of those")
    if _MARKUP.match(start.decode(detect_encoding(start) or "latin-1", "ignore")):
        raise DataError(
            f"{file} is a web page (HTML) or XML, whatever its name says; open it in a spreadsheet "
            "program, and save it as .xlsx or CSV"
        )


def _read_bytes(file: str) -> bytes:
    try:
        with open(file, "rb") as stream:
            _require_size(file, os.fstat(stream.fileno()).st_size)
            content = _read_limited(stream, file)
        for mark, library in _PACKED.items():
            if re.match(mark, content):
                with importlib.import_module(library).open(io.BytesIO(content)) as unpacked:
                    return _read_limited(unpacked, file)
    except (DataError, MemoryError):
        raise
    except Exception as error:
        # Each library for unpacking has errors of its own.
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"{file} cannot be read: {reason}") from None
    return content


def _read_limited(stream: BinaryIO, file: str) -> bytes:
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
