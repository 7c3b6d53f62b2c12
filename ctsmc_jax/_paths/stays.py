"""Many paths of unequal length, as one flat table with a row for each stay."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int


class Points(NamedTuple):
    """Instants at which a jump may happen.

    `time` counts from the subject's first visit. `place` tells the two sides of a visit apart:
    it is 2v in the gap after visit v, both ends included, and 2v + 1 for the known jump into an
    exact visit v + 1. A negative place is padding.
    """

    time: Float[np.ndarray, "..."]
    place: Int[np.ndarray, "..."]

    @property
    def visit(self) -> Int[np.ndarray, "..."]:
        """The last visit that has been passed."""
        return self.place >> 1

    def take(self, index: object) -> "Points":
        return Points(self.time[index], self.place[index])  # pyright: ignore


def join(parts: Sequence[Points], axis: int = 0) -> Points:
    return Points(*(np.concatenate(column, axis) for column in zip(*parts, strict=True)))


def ragged(counts: Int[np.ndarray, " group"]) -> tuple[np.ndarray, np.ndarray]:
    """For groups of these sizes laid end to end, each item's group and its rank within it."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def last_not_after(
    times: np.ndarray, time: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Int[np.ndarray, "..."]:
    """For each `time`, the last index in `range(low, high)` of sorted `times` that is not later."""
    for _ in range(int((high - low).max(initial=0)).bit_length()):
        middle = (low + high) // 2
        passed = times[middle] <= time
        low, high = np.where(passed, middle, low), np.where(passed, high, middle)
    return low


def choose(rng: np.random.Generator, weights: Float[np.ndarray, "... option"]) -> np.ndarray:
    """An option for each row, in proportion to its weight. A weight of 0 is never chosen."""
    totals = np.cumsum(weights, axis=-1)
    level = (1 - rng.random(weights.shape[:-1]))[..., None] * totals[..., -1:]
    return np.argmax((totals >= level) & (weights > 0), axis=-1)


@dataclasses.dataclass(frozen=True)
class Stays:
    """Path i holds the rows from `offsets[i]` to `offsets[i + 1]`. An empty one means none."""

    subject: Int[np.ndarray, " path"]
    offsets: Int[np.ndarray, " path_edge"]
    state: Int[np.ndarray, " stay"]
    entry: Points

    @classmethod
    def gather(
        cls, subject: np.ndarray, parts: Sequence[tuple[np.ndarray, np.ndarray, Points]]
    ) -> "Stays":
        """From batches of (path, state, entry), in which each path's stays come in order."""
        nothing = np.zeros(0, int)
        paths, states, entries = zip(
            (nothing, nothing, Points(np.zeros(0), nothing)), *parts, strict=True
        )
        path = np.concatenate(paths)
        order = np.argsort(path, kind="stable")
        offsets = np.searchsorted(path[order], np.arange(len(subject) + 1))
        return cls(subject, offsets, np.concatenate(states)[order], join(entries).take(order))

    @classmethod
    def stack(cls, parts: Sequence["Stays"]) -> "Stays":
        return cls(
            np.concatenate([part.subject for part in parts]),
            np.cumsum(np.concatenate([[0], *(part.lengths for part in parts)])),
            np.concatenate([part.state for part in parts]),
            join([part.entry for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.subject)

    @functools.cached_property
    def lengths(self) -> Int[np.ndarray, " path"]:
        return np.diff(self.offsets)

    @functools.cached_property
    def path(self) -> Int[np.ndarray, " stay"]:
        return np.repeat(np.arange(len(self)), self.lengths)

    @functools.cached_property
    def opens(self) -> Bool[np.ndarray, " stay"]:
        """Whether a stay is the first of its path."""
        return np.diff(self.path, prepend=-1) != 0

    @property
    def closes(self) -> Bool[np.ndarray, " stay"]:
        return np.roll(self.opens, -1)

    def rows(self, paths: np.ndarray) -> Int[np.ndarray, " chosen"]:
        """The rows of these paths, in turn."""
        group, rank = ragged(self.offsets[paths + 1] - self.offsets[paths])
        return self.offsets[paths][group] + rank

    def take(self, paths: np.ndarray) -> "Stays":
        rows = self.rows(paths)
        offsets = np.append(0, np.cumsum(self.offsets[paths + 1] - self.offsets[paths]))
        return Stays(self.subject[paths], offsets, self.state[rows], self.entry.take(rows))
