"""`read_table`: data from a file with a row for each reading."""

import os
from collections.abc import Sequence
from typing import Any

from ..._data.table import Data
from ..._errors import DataError


def read_table(
    path: str | os.PathLike[str],
    *,
    time: str | None = None,
    value: str | Sequence[str],
    subject: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
    **options: Any,
) -> Data:
    """Data from the named columns of a CSV, TSV or Parquet file, a workbook, or a statistical file.

    The kind of file, its encoding, the delimiter, the header's row, the decimal mark and the
    spelling of dates are found from the file. Where it could be read in two ways, the `DataError`
    names the option that settles it. Headers and labels match regardless of letter case and stray
    spaces. SPSS, Stata, SAS and R files need the extra `[stats]`.

    Args:
        path: The file, which may be compressed with gzip, bzip2 or xz.
        time: The column of times, unless `every` spaces the rows.
        value: The column of readings, or a list of columns.
        subject: The column of subjects.
        encoding: The code page of a file that is not Unicode, such as "cp1250".
        delimiter: The character between a text file's fields.
        sheet: The sheet of a workbook, or the data frame of an .RData file.
        **options: Those of `Data.from_frame`.

    Returns:
        The data, with a row for each row of the table.

    Example:
        >>> with open("visits.csv", "w") as file:
        ...     for line in "id;years;stage", "1;0;well", "1;1,5;ill":
        ...         print(line, file=file)
        >>> ct.read_table("visits.csv", subject="id", time="years", value="stage").times.tolist()
        [0.0, 1.5]
    """
    if not isinstance(path, (str, os.PathLike)):
        raise DataError(f"path is a {type(path).__name__}; give a file, or use Data.from_frame")
    options |= {"encoding": encoding, "delimiter": delimiter, "sheet": sheet}
    return Data.from_frame(path, time=time, value=value, subject=subject, **options)
