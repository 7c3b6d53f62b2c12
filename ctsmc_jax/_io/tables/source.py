"""Named columns from a frame or a file, with what is needed to point at a faulty field."""

import dataclasses
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from ..._data.factors import split_indicator
from ..._data.labels import folded, listing, quote, suggestion
from ..._errors import DataError

_INVISIBLE = "\0\ufeff\u200b\u200e\u200f\u2060"


class NoSuchColumn(DataError):
    """A column that was asked for is not among the `titles`."""

    titles: Sequence[Hashable] = ()


@dataclasses.dataclass(frozen=True)
class Request:
    """What is asked of a table.

    Attributes:
        spaced: Whether a row's place is its time, so that an empty row counts.
    """

    columns: list[Hashable]
    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    spaced: bool = False


@dataclasses.dataclass(frozen=True)
class Source:
    """The columns that were asked for, under the names by which they were asked for.

    Attributes:
        titles: All the table's columns.
        lines: The line of a text file, or the row of a sheet, that each row came from.
        orders: The order of a column's levels, where the table declares one.
        value_labels: The words that a statistical package shows for a column's codes.
    """

    columns: dict[Hashable, Any]
    titles: Sequence[Hashable]
    file: str | None = None
    lines: Int[np.ndarray, " row"] | None = None
    delimiter: str | None = None
    orders: Mapping[Hashable, Sequence[Any]] = dataclasses.field(default_factory=dict)
    value_labels: dict[Hashable, dict[Any, str]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        lengths = {column.shape[:1] for column in self.columns.values()}
        if len(lengths) > 1 or lengths & {(), (0,)}:
            owner = self.file or "the frame"
            raise DataError(f"{owner} needs columns of one length, with at least one row")

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def place(self, row: Any) -> str:
        """Where a row is, counted as the user's own tool counts."""
        if self.lines is None:
            return f"row {row}" if self.file is None else f"{self.file}, row {row + 1}"
        return f"{self.file}, {'line' if self.delimiter else 'row'} {self.lines[row]}"

    def fault(self, name: Hashable, row: Any, problem: str) -> DataError:
        """The error for one field."""
        return DataError(f"{self.place(row)}, column {quote(name)}: {problem}")


def tidy(text: str) -> str:
    """Text without the spaces and invisible marks around it, or a spreadsheet's guards for it."""
    text = unicodedata.normalize("NFC", text.strip().strip(_INVISIBLE).strip())
    if text[:2] == '="' and text[-1] == '"':
        return text[2:-1]
    return text[1:] if text[:2] in ("'=", "'+", "'-", "'@") else text


def locate(
    wanted: Iterable[Hashable], header: Sequence[Hashable], file: str | None
) -> dict[Hashable, int]:
    """The place of each wanted column. For "sex=F" that is "sex", unless a column is so named.

    In a file, a name that no column has exactly may differ from one in case and spacing.
    """

    def places_of(name: Hashable) -> list[int]:
        places = [place for place, title in enumerate(header) if title == name]
        if places or file is None:
            return places
        return [place for place, title in enumerate(header) if folded(title) == folded(name)]

    found, owner = {}, file or "the frame"
    for name in wanted:
        name = name if places_of(name) else split_indicator(name, places_of)[0]
        places = places_of(name)
        if not places:
            titles = [title for title in header if title != ""]
            error = NoSuchColumn(
                f"{owner} has no column {quote(name)}; its columns are {listing(titles) or 'none'}"
                + suggestion(name, titles)
            )
            error.titles = titles
            raise error
        if len(places) > 1:
            raise DataError(f"{owner} has {len(places)} columns named {quote(name)}; rename one")
        found[name] = places[0]
    return found
