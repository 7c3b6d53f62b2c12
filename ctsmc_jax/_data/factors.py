"""Covariates that hold labels, and the indicators that stand for them.

The indicator "site=B" is 1 where the factor "site" is B. Data keep each factor's codes, so that a
model can be given any indicator that it needs, also of a level that these data lack.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._arrays import AnyArray, namespace
from .._errors import DataError
from .columns import Coded, as_array, declared_order, is_missing
from .labels import as_number, listing, quote

MAX_LEVELS = 1024


class Factor(NamedTuple):
    """Each row's place among the levels, or NaN.

    Attributes:
        only: The one level that is wanted as a covariate, or -1 if the data lack it. Without it,
            every level but the first is.
    """

    name: str
    codes: Float[np.ndarray, " row"]
    levels: tuple[str, ...]
    only: int | None = None


def split_indicator(name: Hashable, is_column: Callable[[str], object]) -> tuple[Any, str | None]:
    """The column and the level of a name such as "sex=F"; of any other name, itself and None.

    Either part may hold the sign too, as in "age=>=65", so each is tried.
    """
    if not isinstance(name, str) or "=" not in name[1:]:
        return name, None
    signs = [place for place in range(len(name) - 1, 0, -1) if name[place] == "="]
    splits = [(name[:place].strip(), name[place + 1 :].strip()) for place in signs]
    return next((split for split in splits if is_column(split[0])), splits[0])


def indicator(codes: Float[AnyArray, " row"], level: float) -> Float[AnyArray, " row"]:
    """1 where the code is this level, 0 where it is another, and NaN where it is missing."""
    xp = namespace(codes)
    return xp.where(xp.isnan(codes), np.nan, (codes == level).astype(codes.dtype))


def holds_labels(entries: list[Any]) -> bool:
    """Whether distinct entries are mostly words. A word among numbers is more likely a slip."""
    present = [entry for entry in entries if entry is not None]
    words = sum(isinstance(entry, str) and as_number(entry) is None for entry in present)
    return 2 * words > len(present)


def make_factor(column: Coded, name: Hashable) -> Factor:
    """The levels that occur, in the column's own order if it declares one, and otherwise sorted."""
    texts = [None if is_missing(entry) else level_text(entry) for entry in column.entries]
    present = {texts[code] for code in np.unique(column.codes)} - {None}
    ranks = {level_text(entry): rank for rank, entry in enumerate(column.order)}
    levels = sorted(map(str, present), key=lambda text: (ranks.get(text, len(ranks)), text))
    if len(levels) > MAX_LEVELS:
        raise DataError(
            f"the covariate {quote(name)} has the labels {listing(levels)}, over the limit of "
            f"{MAX_LEVELS:,}; merge some, or write them as plain numbers"
        )
    places = {level: place for place, level in enumerate(levels)}
    codes = column.spread([places.get(text or "", np.nan) for text in texts], float)
    return Factor(str(name), codes, tuple(levels))


def as_factor(column: Any, name: str, rows: int) -> Factor | None:
    """A column of `Data` as a factor, or None if it does not hold labels."""
    if isinstance(column, Factor):
        return column
    array = as_array(column, f"the covariate {name!r}")
    if array.dtype.kind not in "OUT" or array.shape not in ((), (rows,)):
        return None
    coded = Coded.of(np.broadcast_to(array, (rows,)), name, declared_order(column))
    declared = None in map(as_number, coded.order)
    return make_factor(coded, name) if declared or holds_labels(coded.entries) else None


def level_text(entry: object) -> str:
    """A level as it stands in an indicator's name."""
    return str(entry).removesuffix(".0") if isinstance(entry, float) else str(entry)
