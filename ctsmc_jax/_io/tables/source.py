"""Named columns from a frame or a file, with what is needed to point at a faulty cell."""

import dataclasses
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from ..._data.labels import folded, listing, quote, suggestion
from ..._errors import DataError


@dataclasses.dataclass(frozen=True)
class Source:
    """The columns that were asked for, under the names by which they were asked for."""

    columns: dict[Hashable, Any]
    file: str | None = None
    # The line of a text file, or the row of a sheet, that each row came from.
    lines: Int[np.ndarray, " row"] | None = None
    delimiter: str | None = None

    def place(self, row: int) -> str:
        """Where a row is, counted as the user's own tool counts."""
        if self.lines is None:
            return f"row {row}" if self.file is None else f"{self.file}, row {row + 1}"
        return f"{self.file}, {'line' if self.delimiter else 'row'} {self.lines[row]}"

    def fault(self, name: Hashable, row: int, problem: str) -> DataError:
        """The error for one cell."""
        return DataError(f"{self.place(row)}, column {quote(name)}: {problem}")


def indicator(name: Hashable) -> tuple[Hashable, str | None]:
    """The column and the level of a name such as "sex=F"; of any other name, itself and None."""
    if not isinstance(name, str) or "=" not in name[1:]:
        return name, None
    column, _, level = name.rpartition("=")
    return column.strip(), level.strip()


def places_of(name: Hashable, header: Sequence[Hashable], fold: bool) -> list[int]:
    """The columns with this name; if `fold` is set and there is none, regardless of case."""
    places = [place for place, title in enumerate(header) if title == name]
    if places or not fold:
        return places
    return [place for place, title in enumerate(header) if folded(title) == folded(name)]


def locate(
    wanted: Iterable[Hashable], header: Sequence[Hashable], owner: str, fold: bool
) -> dict[Hashable, int]:
    """The place of each wanted column. For "sex=F" that is "sex", unless a column is so named."""
    found = {}
    for name in wanted:
        if not places_of(name, header, fold):
            name = indicator(name)[0]
        places = places_of(name, header, fold)
        if not places:
            titles = [title for title in header if title != ""]
            raise DataError(
                f"{owner} has no column {quote(name)}; its columns are {listing(titles) or 'none'}"
                + suggestion(name, titles)
            )
        if len(places) > 1:
            raise DataError(f"{owner} has {len(places)} columns named {quote(name)}; rename one")
        found[name] = places[0]
    return found
