"""The files of SPSS, Stata and SAS, through pyreadstat, and those of R, through rdata.

A code that the file declares missing is missing. Value labels go beside the codes, since what is
wanted of a column decides which of the two is read.
"""

import contextlib
import datetime
import importlib
import io
import os
import re
import warnings
import zoneinfo
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ...._data.clock import SECONDS
from ...._data.columns import as_array, require_row_limit
from ...._data.labels import quote
from ...._errors import DataError
from ..source import Request, Source, locate
from .header import choose_table

R_MARKS = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\0\0\0", b"A\n2\n1", b"A\n3\n2")
_PACKAGES = {
    "sav": ("SPSS", rb"\$FL[23]@"),
    "por": ("SPSS", rb".{0,200}SPSS PORT FILE"),
    "dta": ("Stata", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"),
    "sas7bdat": ("SAS", rb"\0{12}\xc2\xea\x81\x60"),
    "xport": ("SAS", rb"HEADER RECORD\*{7}LIB"),
}
_R_UNITS = {"secs": "seconds", "mins": "minutes"}


def package_of(content: bytes) -> str | None:
    """The kind of file, as pyreadstat names it, if it is one of those."""
    found = (kind for kind, (_, mark) in _PACKAGES.items() if re.match(mark, content, re.DOTALL))
    return next(found, None)


def read_package(content: bytes, file: str, request: Request, kind: str) -> Source:
    """The wanted columns of an SPSS, Stata or SAS file."""
    package = _PACKAGES[kind][0]
    library = _reader("pyreadstat", file, package)
    options: dict[str, Any] = {"output_format": "dict"}
    if request.encoding and kind != "por":
        options["encoding"] = request.encoding
    if kind == "sas7bdat" and (catalogue := _sas_catalogue(file)):
        with _refusing(catalogue, package):
            formats = library.read_sas7bcat(catalogue, **options)[1].value_labels
    else:
        formats = {}
    read = getattr(library, f"read_{kind}")
    with _refusing(file, package):
        about = read(io.BytesIO(content), metadataonly=True, **options)[1]
        require_row_limit(about.number_rows or 0)
        header = about.column_names
        titles = {name: header[k] for name, k in locate(request.columns, header, file).items()}
        table, about = read(io.BytesIO(content), usecols=list(set(titles.values())), **options)
    labels = {title: formats.get(name, {}) for title, name in about.variable_to_label.items()}
    labels |= about.variable_value_labels
    return Source(
        {name: as_array(table[title], title) for name, title in titles.items()},
        header,
        file,
        value_labels={name: labels[title] for name, title in titles.items() if labels.get(title)},
    )


def _sas_catalogue(file: str) -> str | None:
    """SAS keeps value labels in a file of their own."""
    stems = os.path.splitext(file)[0], os.path.join(os.path.dirname(file), "formats")
    return next(filter(os.path.isfile, (f"{stem}.sas7bcat" for stem in stems)), None)


class _Classed(NamedTuple):
    """An R object that has a class, as it is stored."""

    value: Any
    attributes: dict[str, Any]

    def is_a(self, name: str) -> bool:
        return name in self.attributes["class"]


class _AsStored(dict[str, Any]):
    """rdata's constructors, for every class. Its own would drop dates, units and value labels."""

    def get(self, *_: Any) -> Any:  # pyright: ignore
        return _Classed


def read_r(content: bytes, file: str, request: Request) -> Source:
    """The wanted columns of an .rds file, or of the one data frame in an .RData that has them."""
    rdata = _reader("rdata", file, "R")
    with _refusing(file, "R"), warnings.catch_warnings():
        # It warns of each environment and function that a saved workspace holds.
        warnings.simplefilter("ignore")
        saved = rdata.conversion.convert(
            rdata.parser.parse_data(content),
            constructor_dict=_AsStored(),
            default_encoding=request.encoding or "utf-8",
        )
    objects = saved if isinstance(saved, dict) else {"": saved}
    frames = {
        str(name): {str(title): column for title, column in each.value.items()}
        for name, each in objects.items()
        if isinstance(each, _Classed) and each.is_a("data.frame") and isinstance(each.value, dict)
    }
    if not frames:
        raise DataError(f"{file} holds no data frame; save one, as with saveRDS(as.data.frame(x))")
    frame = frames[choose_table(frames, request, file, "data frame")]
    header = list(frame)
    stored = {name: frame[header[k]] for name, k in locate(request.columns, header, file).items()}
    classed = {name: each.attributes for name, each in stored.items() if isinstance(each, _Classed)}
    with _refusing(file, "R"):
        columns = {name: _r_column(column, name) for name, column in stored.items()}
        labels = {
            name: _r_labels(each["labels"]) for name, each in classed.items() if "labels" in each
        }
    orders = {name: each["levels"].tolist() for name, each in classed.items() if "levels" in each}
    return Source(columns, header, file, orders=orders, value_labels=labels)


def _r_column(column: Any, name: Hashable) -> np.ndarray:
    if not isinstance(column, _Classed):
        return _quiet(as_array(column, f"the column {quote(name)}"))
    attributes, stored = column.attributes, column.value
    if column.is_a("factor"):
        return np.array([None, *attributes["levels"].tolist()], object)[np.ma.filled(stored, 0)]
    if column.is_a("integer64"):
        wholes = np.asarray(stored, np.float64).view(np.int64)
        return as_array(np.ma.masked_equal(wholes, np.iinfo(np.int64).min), str(name))
    if not any(map(column.is_a, ("Date", "POSIXct", "difftime"))):
        values = _quiet(as_array(stored, f"the column {quote(name)}"))
        lost = np.isin(values, attributes.get("na_values", []))
        if "na_range" in attributes:
            low, high = attributes["na_range"]
            lost |= (values.astype(float) >= low) & (values.astype(float) <= high)
        return as_array(np.ma.masked_where(lost, values), str(name))
    unit = "days" if column.is_a("Date") else attributes.get("units", ["secs"])[0]
    counts = _quiet(np.ma.filled(np.ma.asarray(stored, float), np.nan))
    spans = np.rint(counts * SECONDS[_R_UNITS.get(unit, unit)] * 1e6).astype("timedelta64[us]")
    if column.is_a("difftime"):
        return spans
    moments = np.datetime64(0, "us") + spans
    if column.is_a("Date"):
        return moments
    zone = zoneinfo.ZoneInfo(attributes.get("tzone", [""])[0] or "UTC")
    local = (t and t.replace(tzinfo=datetime.UTC).astimezone(zone) for t in moments.tolist())
    return np.fromiter(local, object, len(moments))


def _quiet(column: np.ndarray) -> np.ndarray:
    """R's NA is a NaN of the kind that makes arithmetic warn."""
    return np.where(np.isnan(column), np.nan, column) if column.dtype.kind == "f" else column


def _r_labels(named: Any) -> dict[Any, str]:
    """haven's labels are the names of a vector of codes."""
    words = named.coords[named.dims[0]].values.tolist()
    return dict(zip(named.values.tolist(), words, strict=True))


def _reader(library: str, file: str, package: str) -> Any:
    try:
        return importlib.import_module(library)
    except ImportError:
        raise DataError(
            f"{file} is a file of {package}, which needs {library}; install it with the extra: "
            'pip install "ctsmc-jax[stats]"'
        ) from None


@contextlib.contextmanager
def _refusing(file: str, package: str) -> Iterator[None]:
    """A damaged file can end in nearly any error of the library that reads it."""
    try:
        yield
    except (DataError, MemoryError):
        raise
    except Exception as error:
        raise DataError(
            f"{file} cannot be read as a file of {package} ({error}); save it again, or as CSV, "
            "or if its text is in a code page name that with encoding="
        ) from None
