"""The long table that every shape of table becomes: a row for each time that is recorded."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..._data.clock import Clock, Ticks
from ..._data.columns import Coded
from .fields import FieldReader
from .options import as_list
from .times import read_moments


class LongRows(NamedTuple):
    """The subject, time and readings of each row.

    Attributes:
        origin: The row of the source from which each row takes its other columns.
    """

    origin: Int[np.ndarray, " row"]
    subjects: Coded
    times: Ticks
    readings: dict[Hashable, Coded]

    def in_order(self) -> tuple[Int[np.ndarray, " row"], Bool[np.ndarray, " row"]]:
        """The rows by subject and time, with ties as they came, and each subject's first."""
        order = np.lexsort((self.times.ticks, self.subjects.codes))
        return order, np.diff(self.subjects.codes[order], prepend=-1) != 0


def read_subjects(reader: FieldReader) -> Coded:
    """Without a column of subjects, all rows are of the subject 0."""
    if reader.options.subject is None:
        return Coded(np.zeros(1, int), np.zeros(len(reader.source), int))
    return reader.subjects(reader.options.subject)


def reading_rows(reader: FieldReader) -> LongRows:
    """From a table that has a row for each reading already."""
    options, subjects = reader.options, read_subjects(reader)
    if options.every is None:
        times = read_moments(reader, options.time)
    else:
        times = Ticks(ranks_within(subjects.codes) * options.length("every"), Clock())
    readings = {name: reader.readings(name) for name in as_list(options.value)}
    return LongRows(np.arange(len(reader.source)), subjects, times, readings)


def ranks_within(group: Int[np.ndarray, " row"]) -> Int[np.ndarray, " row"]:
    """How many earlier rows are of each row's group."""
    order, ranks = np.argsort(group, kind="stable"), np.empty(len(group), int)
    ranks[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return ranks
