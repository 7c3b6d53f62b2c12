"""One table in every form that users bring."""

import warnings

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat

import ctsmc_jax as ct


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


def _rows(columns):
    return [list(columns), *zip(*columns.values(), strict=True)]


FILES = {
    "csv": lambda columns, path: pl.DataFrame(columns).write_csv(path),
    "parquet": lambda columns, path: pq.write_table(pa.table(columns), path),
    "xlsx": lambda columns, path: workbook(visits=_rows(columns)).save(path),
    "sav": lambda columns, path: pyreadstat.write_sav(pd.DataFrame(columns), str(path)),
    "dta": lambda columns, path: pyreadstat.write_dta(pd.DataFrame(columns), str(path)),
}
FRAMES = {
    "dict": dict,
    "pandas": pd.DataFrame,
    "pandas, nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "polars": pl.DataFrame,
    "polars, lazy": pl.LazyFrame,
    "arrow": pa.table,
}


def in_form(form, columns, folder):
    """A frame, or the path of a file."""
    if form in FRAMES:
        return FRAMES[form](columns)
    FILES[form](columns, folder / f"table.{form}")
    return folder / f"table.{form}"


def read_any(table, **options):
    read = ct.read_table if hasattr(table, "suffix") else ct.Data.from_frame
    return read(table, **options)


def readings(data):
    """The values as the labels or numbers that they stand for."""
    levels = data.levels[0] if data.levels else None
    return [None if np.isnan(v) else levels[int(v)] if levels else v for v in data.values]


def content(data):
    """All that a likelihood can depend on, as plain values."""
    visits = data.visits

    def flags(column):
        return [False] * len(visits.gap) if column is None else column.tolist()

    return {
        "subjects": data.labels.subjects[data.subject_index].tolist(),
        "readings": readings(data),
        "visits": data.visit_index.tolist(),
        "gaps": visits.gap.round(9).tolist(),
        "exact": flags(visits.exact),
        "watched": flags(visits.watched),
        "covariates": {
            k: np.nan_to_num(v, nan=-1e9).tolist() for k, v in visits.covariates.items()
        },
    }


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="error"):
        return function(*arguments, **options)
