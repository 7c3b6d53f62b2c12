"""How often each reading is followed by each other one."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Int

from .._arrays import is_traced
from .._errors import DataError
from .labels import as_number, listing, match, merge_spellings
from .table import Data

if TYPE_CHECKING:
    import pandas as pd

MAX_COUNTED_LEVELS = 1000


class ReadingSequence(NamedTuple):
    """The rows that have a reading, by subject and then time, and the level that each has."""

    levels: list[Hashable]
    rows: Int[np.ndarray, " reading"]
    level: Int[np.ndarray, " reading"]
    subject: Int[np.ndarray, " reading"]

    def pairs(self) -> Int[np.ndarray, " pair"]:
        """The places of the readings that another of the same subject follows."""
        return np.flatnonzero(self.subject[1:] == self.subject[:-1])

    def counts(self) -> Int[np.ndarray, "level level"]:
        """How often each level is followed by each."""
        pairs, size = self.pairs(), len(self.levels)
        flat = np.bincount(self.level[pairs] * size + self.level[pairs + 1], minlength=size**2)
        return flat.reshape(size, size)


def transition_counts(data: Data) -> "pd.DataFrame":
    """The table of consecutive readings of a subject, from by to (msm's `statetable`).

    Missing and censored readings are passed over, and weights are not applied.

    Args:
        data: Data with one column of states or labels.

    Returns:
        A frame with a row and a column for each level: the data's `states` in their order, if it
        was read with any, and then the other readings, sorted.

    Example:
        >>> counts = ct.transition_counts(ct.Data([0, 1, 2], ["well", "well", "ill"]))
        >>> int(counts.loc["well", "ill"])
        1
    """
    import pandas as pd

    sequence = reading_sequence(data)
    if len(sequence.levels) > MAX_COUNTED_LEVELS:
        raise DataError(
            f"the values ({listing(sequence.levels)}) look like measurements rather than states; "
            f"group them into at most {MAX_COUNTED_LEVELS:,} levels to count their changes"
        )
    index, columns = (pd.Index(sequence.levels, name=name) for name in ("from", "to"))
    return pd.DataFrame(sequence.counts(), index, columns)


def reading_sequence(data: Data) -> ReadingSequence:
    """The readings in order. Spellings of one label are one level, under the commonest."""
    if not isinstance(data, Data) or is_traced(data):
        raise DataError(f"the data are a {type(data).__name__} or traced; give a Data, outside jit")
    if np.size(data.values) != len(data.times):
        raise DataError("the data have several values a row; read the column of states alone")
    values, states = np.ravel(data.values), list(data.labels.states or ())
    distinct, codes = np.unique(values, return_inverse=True)
    distinct = distinct[~np.isnan(distinct)].tolist()
    text = data.levels[0] if data.levels else None
    found = [text[int(code)] for code in distinct] if text else list(map(_whole, distinct))
    uses = np.bincount(codes, minlength=len(found))
    group, stated = merge_spellings(found, data.labels.from_file), {}
    for place in np.argsort(-uses[: len(found)], kind="stable"):
        stated.setdefault(group[place], found[place])
    known = dict(zip(stated, match(stated.values(), states, data.labels.from_file), strict=True))
    others = sorted((key for key in stated if known[key] < 0), key=lambda key: _rank(stated[key]))
    known |= {key: len(states) + place for place, key in enumerate(others)}
    level = np.array([*(known[key] for key in group), -1])[codes]
    if states and data.allowed is not None:
        certain = (level < 0) & (np.sum(data.allowed, 1) == 1)
        level[certain] = np.argmax(data.allowed, 1)[certain]
    rows = np.argsort(data.visit_index, kind="stable")
    rows = rows[level[rows] >= 0]
    levels = [*states, *(stated[key] for key in others)]
    return ReadingSequence(levels, rows, level[rows], np.asarray(data.subject_index)[rows])


def _whole(number: float) -> int | float:
    return int(number) if abs(number) < 1e15 and number.is_integer() else number


def _rank(label: Hashable) -> tuple[bool, float, str]:
    number = as_number(label)
    return number is None, number or 0.0, str(label)
