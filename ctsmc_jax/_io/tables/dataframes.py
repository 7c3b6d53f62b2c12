"""Columns from pandas, Polars and Arrow tables."""

import sys
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

from ..._data.columns import as_array
from ..._data.table import require_row_limit
from ..._errors import DataError
from .source import Source, locate

if TYPE_CHECKING:
    import narwhals as nw


def frame_source(frame: Any, wanted: list[Hashable], file: str | None = None) -> Source:
    """The wanted columns, with their own types."""
    if isinstance(frame, getattr(sys.modules.get("pandas"), "DataFrame", ())):
        # Only pandas has an index, and allows names that are repeated or are not text.
        index = [name for name in frame.index.names if name is not None and name not in frame]
        frame = frame.reset_index(index) if index else frame
        header, rows = list(frame.columns), len(frame)
        read = lambda place: frame.iloc[:, place]  # noqa: E731
    elif isinstance(frame, Mapping):
        header, rows = list(frame), 0
        read = lambda place: frame[header[place]]  # noqa: E731
    else:
        table = _eager(frame)
        header, rows = table.columns, len(table)
        read = lambda place: _from_series(table[header[place]])  # noqa: E731
    require_row_limit(rows)
    places = locate(wanted, header, file or "the frame", fold=file is not None)
    columns = {name: _host_column(read(place), name) for name, place in places.items()}
    lengths = {column.shape[:1] for column in columns.values()}
    if len(lengths) > 1 or lengths & {(), (0,)}:
        raise DataError(f"{file or 'the frame'} needs columns of one length, with at least one row")
    return Source(columns, file)


def _eager(frame: Any) -> "nw.DataFrame[Any]":
    import narwhals as nw

    try:
        table = nw.from_native(frame)
    except TypeError:
        raise DataError(
            f"the frame is a {type(frame).__name__}; give a pandas, Polars or Arrow table, or "
            "read a file with read_table"
        ) from None
    except nw.exceptions.DuplicateError as error:
        raise DataError(f"the table's columns need names of their own: {error}") from None
    return table.collect() if isinstance(table, nw.LazyFrame) else table


def _from_series(series: "nw.Series[Any]") -> Any:
    import narwhals as nw

    dtype = series.dtype
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        import pandas as pd

        universal = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(universal).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype.is_numeric() or dtype.is_temporal():
        return series.to_numpy()
    return series.to_list()


def _host_column(column: Any, name: Hashable) -> Any:
    """A NumPy array, except for times with a zone, which NumPy cannot hold."""
    has_zone = getattr(getattr(column, "dtype", None), "tz", None)
    return column if has_zone else as_array(column, f"the column {name!r}")
