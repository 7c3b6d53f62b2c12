"""Turn what users call a column (a list, an array, a Series) into plain NumPy arrays.

pandas is never imported here: a column that came from it is read through NumPy's protocols.
"""

import dataclasses
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from .._errors import DataError

# For each column of values, the labels that its codes stand for, or None where it holds numbers.
Levels = tuple[tuple[Hashable, ...] | None, ...]

MAX_ROWS = 50_000_000


@dataclasses.dataclass(frozen=True)
class Coded:
    """A column as its distinct entries, None for a missing one, and each row's place among them.

    Attributes:
        order: The order of the levels, where the column declares one.
    """

    entries: Any
    codes: Int[np.ndarray, " row"]
    order: Sequence[Any] = ()

    @staticmethod
    def of(column: np.ndarray, name: str, order: Sequence[Any] = ()) -> "Coded":
        """From an array with one entry for each row."""
        codes, distinct = factorize(column, name)
        return Coded([None if is_missing(item) else plain(item) for item in distinct], codes, order)

    def spread(self, items: Sequence[Any], dtype: Any = object) -> np.ndarray:
        """One item for each distinct entry, as a column."""
        return np.fromiter(items, dtype, len(items))[self.codes]

    def missing(self) -> Bool[np.ndarray, " row"]:
        """The rows that have no entry."""
        return self.spread([entry is None for entry in self.entries], bool)

    def row(self, place: int) -> int:
        """The first row with this entry."""
        return int(np.argmax(self.codes == place))

    def reread(self, entries: list[Any]) -> "Coded":
        """The same rows, with each entry replaced."""
        return dataclasses.replace(self, entries=entries)

    def take(self, rows: np.ndarray) -> "Coded":
        """Some of the rows. Entries that none of them has are kept."""
        return dataclasses.replace(self, codes=self.codes[rows])


def require_row_limit(rows: int) -> None:
    """Refuse a table that is too long, before it is copied."""
    if rows > MAX_ROWS:
        raise DataError(
            f"the number of rows is over the limit of {MAX_ROWS:,}; "
            "split the subjects into several tables"
        )


def declared_order(column: Any) -> list[Any]:
    """The categories of a pandas column that has any."""
    categories = getattr(getattr(column, "dtype", None), "categories", None)
    return categories.tolist() if hasattr(categories, "tolist") else []  # pyright: ignore


def as_array(column: Any, name: str) -> np.ndarray:
    """The column as an array in which text, numbers and missing entries keep their own types."""
    if isinstance(column, (Mapping, set, frozenset)):
        raise DataError(f"{name} is a {type(column).__name__}; give a list or an array")
    if isinstance(column, np.ma.MaskedArray):
        if column.dtype.kind in "fmM":
            return column.filled(column.dtype.type("nan" if column.dtype.kind == "f" else "NaT"))
        return np.where(np.ma.getmaskarray(column), np.array(None), column.data.astype(object))
    try:
        array = np.asarray(column)
        if array.dtype.kind in "US" and not isinstance(column, np.ndarray):
            # NumPy would spell the NaN of ["a", nan] as text.
            array = np.asarray(column, dtype=object)
    except ValueError:
        raise DataError(
            f"the rows of {name} differ in length; fill a missing part with None or NaN"
        ) from None
    if array.dtype.kind == "S":
        return np.char.decode(array, errors="replace")
    # bfloat16 and its kin are numbers that NumPy files under "void".
    return array.astype(float) if array.dtype.kind == "V" and not array.dtype.names else array


def is_missing(item: object) -> bool:
    """Whether one entry is None, NaN, NaT, pandas' NA or empty text."""
    try:
        return item is None or bool(item != item) or (isinstance(item, str) and not item)
    except TypeError:
        return True


def factorize(column: np.ndarray, name: str) -> tuple[Int[np.ndarray, " row"], np.ndarray]:
    """Codes, and the distinct entries that they index, in order of first appearance."""
    if column.dtype.kind != "O":
        _, first, codes = np.unique(column, return_index=True, return_inverse=True)
        order = np.argsort(first)
        return np.argsort(order)[codes], column[first[order]]
    items = column.tolist()
    try:
        index = {item: code for code, item in enumerate(dict.fromkeys(items))}
    except TypeError:
        raise DataError(
            f"{name} holds lists or arrays as entries; give numbers or text, as many in each row"
        ) from None
    codes = np.fromiter(map(index.__getitem__, items), np.intp, len(items))
    return codes, np.fromiter(index, object, len(index))


def missing_entries(column: np.ndarray) -> Bool[np.ndarray, " row"]:
    """`is_missing` for a whole column."""
    if column.dtype.kind == "O":
        return np.fromiter(map(is_missing, column.tolist()), bool, len(column))
    return column == "" if column.dtype.kind in "UT" else column != column


def plain(item: Any) -> Any:
    """A NumPy scalar as the Python value that prints without its type."""
    return item.item() if isinstance(item, np.generic) and item.dtype.kind not in "mM" else item


def _is_number(item: object) -> bool:
    return isinstance(item, (numbers.Number, np.bool_)) and not isinstance(item, complex)


def _numbers_or_codes(
    column: np.ndarray, name: str
) -> tuple[Float[np.ndarray, " row"], tuple[Hashable, ...] | None]:
    if column.dtype.kind in "biuf":
        return column.astype(np.float64), None
    if column.dtype.kind not in "OUT":
        raise DataError(f"{name} has the type {column.dtype}; give real numbers or text")
    if column.dtype.kind == "O" and set(map(type, column)) <= {float, int, bool, type(None)}:
        return column.astype(np.float64), None
    codes, distinct = factorize(column, name)
    present = np.flatnonzero(~missing_entries(distinct))
    labels = [plain(item) for item in distinct[present]]
    table = np.full(len(distinct), np.nan)
    if all(map(_is_number, labels)):
        table[present] = labels
        return table[codes], None
    # Sorted, so that the coding does not depend on the order of the rows.
    order = sorted(range(len(labels)), key=lambda code: str(labels[code]))
    table[present[order]] = np.arange(len(order))
    return table[codes], tuple(labels[code] for code in order)


def read_values(values: Any) -> tuple[Float[np.ndarray, "row ..."], Levels | None]:
    """Floats with NaN for what is missing, and the levels of the columns that hold text."""
    array = as_array(values, "values")
    if array.ndim == 0:
        raise DataError("values is a single item; give a list with an entry for each row")
    if array.dtype.kind in "biuf" or array.size == 0:
        return array.astype(np.float64), None
    if array.ndim > 2:
        return read_numbers(array, "values"), None
    parts = [_numbers_or_codes(column, "values") for column in array.reshape(len(array), -1).T]
    levels = tuple(labels for _, labels in parts)
    coded = np.stack([column for column, _ in parts], axis=1).reshape(array.shape)
    return coded, levels if any(levels) else None


def read_numbers(column: Any, name: str) -> Float[np.ndarray, "..."]:
    """Floats with NaN for what is missing. Text is refused."""
    array = as_array(column, name)
    floats, labels = _numbers_or_codes(array.ravel(), name)
    if labels:
        text = next(label for label in labels if not _is_number(label))
        row = np.unravel_index(np.argmax(floats == labels.index(text)), array.shape or (1,))[0]
        raise DataError(f"{name} holds {text!r} at row {row}, which is not a number; give numbers")
    return floats.reshape(array.shape)


def read_flags(column: Any, name: str) -> Bool[np.ndarray, "..."]:
    """Booleans, from True and False or from 1 and 0."""
    array = as_array(column, name)
    if array.dtype.kind == "b":
        return array.copy()
    floats = read_numbers(array, name)
    if (wrong := (floats != 0) & (floats != 1)).any():
        place = tuple(np.argwhere(np.atleast_1d(wrong))[0])
        raise DataError(
            f"{name} holds {np.atleast_1d(floats)[place]:g} at row {place[0]}; "
            "give True or False for every row"
        )
    return floats == 1
