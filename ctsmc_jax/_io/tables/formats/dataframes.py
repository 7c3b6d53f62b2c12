"""Columns from pandas, Polars, Arrow and Parquet tables, and from a dict of columns."""

import sys
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

from ...._data.columns import as_array, declared_order, require_row_limit
from ...._errors import DataError
from ..source import Source, locate

if TYPE_CHECKING:
    import narwhals as nw


def frame_source(frame: Any, wanted: list[Hashable], file: str | None = None) -> Source:
    """The wanted columns, with their own types."""
    if isinstance(frame, getattr(sys.modules.get("pandas"), "DataFrame", ())):
        # Only pandas has an index, and allows names that are repeated or are not text.
        index = [name for name in frame.index.names if name is not None and name not in frame]
        frame = frame.reset_index(index) if index else frame
        require_row_limit(len(frame))
        header = list(frame.columns)
        columns = {name: frame.iloc[:, k] for name, k in locate(wanted, header, file).items()}
    elif isinstance(frame, Mapping):
        header = list(frame)
        columns = {name: frame[header[k]] for name, k in locate(wanted, header, file).items()}
    else:
        return _narwhals_source(frame, wanted, file)
    orders = {name: declared_order(column) for name, column in columns.items()}
    return Source(_on_host(columns), header, file, orders=orders)


def parquet_source(content: bytes, wanted: list[Hashable], file: str) -> Source:
    """The wanted columns of a Parquet file. The others are not read."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        parquet = pq.ParquetFile(pa.BufferReader(content))
        require_row_limit(parquet.metadata.num_rows)
        header = parquet.schema_arrow.names
        table = parquet.read(list({header[k] for k in locate(wanted, header, file).values()}))
        table.validate(full=True)
    except (DataError, MemoryError):
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise DataError(f"{file} cannot be read as Parquet ({error}); write it again") from None
    source = _narwhals_source(table, wanted, file)
    titles = {name: header[k] for name, k in locate(wanted, header, file).items()}
    orders = {
        name: table[title].combine_chunks().dictionary.to_pylist()
        for name, title in titles.items()
        if getattr(table[title].type, "ordered", False)
    }
    return Source(source.columns, header, file, orders=orders)


def _narwhals_source(frame: Any, wanted: list[Hashable], file: str | None) -> Source:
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
    header = table.collect_schema().names()
    titles = {name: header[place] for name, place in locate(wanted, header, file).items()}
    if isinstance(table, nw.LazyFrame):
        table = table.select(list(dict.fromkeys(titles.values()))).collect()
    require_row_limit(len(table))
    series = {name: table[title] for name, title in titles.items()}
    orders = {name: getattr(each.dtype, "categories", ()) for name, each in series.items()}
    columns = {name: _from_series(each) for name, each in series.items()}
    return Source(_on_host(columns), header, file, orders=orders)


def _from_series(series: "nw.Series[Any]") -> Any:
    import narwhals as nw

    dtype = series.dtype
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        import pandas as pd

        universal = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(universal).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    # NumPy would round long whole numbers, to make room for NaN or for lack of a type.
    whole = dtype.is_integer() and (dtype in (nw.Int128, nw.UInt128) or series.null_count())
    if (dtype.is_numeric() or dtype.is_temporal()) and not whole and dtype != nw.Decimal:
        return series.to_numpy()
    return series.to_list()


def _on_host(columns: dict[Hashable, Any]) -> dict[Hashable, Any]:
    """NumPy arrays, except for times with a zone, which NumPy cannot hold."""
    return {
        name: column
        if getattr(getattr(column, "dtype", None), "tz", None)
        else as_array(column, f"the column {name!r}")
        for name, column in columns.items()
    }
