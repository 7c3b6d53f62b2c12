"""`Path`, and the lazy sequences of paths that `viterbi`, `sample_paths` and `simulate` return."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from jaxtyping import Float

from .._data.table import Data
from .._errors import DataError
from .._model.model import Model
from .density.joint import JointDensity
from .stays import Stays, last_not_after

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = 8
# Densities are worked out for this many neighbouring paths at a time.
_SCORED_TOGETHER = 1024


class PathStore:
    """Flat paths with the user's labels and times.

    `scorer` is their log densities, or the density that gives them when they are first read.
    """

    def __init__(
        self,
        model: Model,
        data: Data,
        stays: Stays,
        scorer: Float[np.ndarray, " path"] | JointDensity | None = None,
        alternatives: Callable[[int], tuple["Path", ...]] | None = None,
    ) -> None:
        self.stays, self.labels, self.alternatives = stays, data.labels, alternatives
        self._model, self._data = model, data
        self._joint = scorer if isinstance(scorer, JointDensity) else None
        self._log_density = (
            scorer if isinstance(scorer, np.ndarray) else np.full(len(stays), np.nan)
        )
        states = model.chain.states
        self.states = np.array(states, object if len(set(map(type, states))) > 1 else None)
        clock = np.asarray(data.visits.time, np.float64)
        first = np.flatnonzero(data.visits.first)
        self.end = clock[np.append(first[1:], len(clock)) - 1][stays.subject]
        self.time = self._entry_times(clock, clock[first][stays.subject][stays.path])

    def _entry_times(self, clock: np.ndarray, origin: np.ndarray) -> Float[np.ndarray, " stay"]:
        """A jump just after a row is put at the next representable time, so `at` keeps its side."""
        entry, ticks = self.stays.entry, self.labels.clock.ticks_per_unit
        before, after = clock[entry.visit], clock[np.minimum(entry.visit + 1, len(clock) - 1)]
        time = np.where(entry.time >= after - origin, after, origin + entry.time)
        time = np.where(entry.time <= before - origin, before, time)
        if self.labels.clock.dtype != "float64":
            time = np.maximum(np.rint(time * ticks), np.rint(before * ticks) + 1) / ticks
        time = np.minimum(np.maximum(time, np.nextafter(before, np.inf)), after)
        return np.where(self.stays.opens, origin, time)

    def log_density(self, path: int) -> float:
        if np.isnan(self._log_density[path]):
            self._joint = self._joint or JointDensity.of(self._model, self._data)
            first = path - path % _SCORED_TOGETHER
            paths = np.arange(first, min(first + _SCORED_TOGETHER, len(self.stays)))
            self._log_density[paths] = self._joint.log_density(self.stays.take(paths))
        return float(self._log_density[path])

    def at(self, paths: np.ndarray, times: Any) -> np.ndarray:
        """[path, *times]"""
        numbers = np.asarray(self.labels.to_numbers(times), np.float64)
        flat, offsets = numbers.ravel(), self.stays.offsets
        low, high = offsets[paths, None] + np.zeros(len(flat), int), offsets[paths + 1, None]
        first = np.where(low < high, np.append(self.time, np.inf)[low], np.inf)
        for path, time in np.argwhere(~((first <= flat) & (flat <= self.end[paths, None])))[:1]:
            subject, asked = int(self.stays.subject[paths[path]]), float(flat[time])
            raise DataError(
                f"{self.labels.describe(subject, asked)}: the path "
                "says nothing of this time; ask from the subject's first row to its last, or add "
                "a row with a missing reading"
            )
        state = self.stays.state[last_not_after(self.time, flat, low, high)]
        return self.states[state].reshape(len(paths), *numbers.shape)

    def frame(self, paths: np.ndarray, draws: np.ndarray | None = None) -> "pd.DataFrame":
        import pandas as pd

        chosen, start = self.stays.take(paths), self.time[self.stays.rows(paths)]
        end = np.where(chosen.closes, self.end[paths][chosen.path], np.roll(start, -1))
        return pd.DataFrame(
            {
                "subject": self.labels.subjects[chosen.subject[chosen.path]],
                **({} if draws is None else {"draw": draws[chosen.path]}),
                "state": self.states[chosen.state],
                "start": self.labels.from_numbers(start),
                "end": self.labels.from_numbers(end),
            }
        )


class Path:
    """One subject's states from its first row to its last, and the times of the jumps between."""

    def __init__(self, store: PathStore, index: int) -> None:
        self._store, self._index = store, index
        self._rows = slice(*store.stays.offsets[index : index + 2])

    @property
    def states(self) -> np.ndarray:
        """The state of each stay in turn, by its label."""
        return self._store.states[self._store.stays.state[self._rows]]

    @property
    def jump_times(self) -> np.ndarray:
        """When each stay after the first begins, in the data's own kind of time."""
        return self._store.labels.from_numbers(self._store.time[self._rows][1:].copy())

    @property
    def log_density(self) -> float:
        """log p(path, the subject's rows). For a best path it is the supremum, and may be inf."""
        return self._store.log_density(self._index)

    @property
    def alternatives(self) -> tuple["Path", ...]:
        """For a best path, the best with other numbers of jumps, ranked by the same rule."""
        search = self._store.alternatives
        return () if search is None else search(self._index)

    def at(self, times: Any) -> np.ndarray:
        """The state at these times. At a jump's own time it is the new state.

        Args:
            times: Times within the subject's record, of the data's own kind.

        Returns:
            A label for each.

        Example:
            >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
            >>> model, data = ct.Model(chain), ct.Data([0, 1, 2], ["well", "well", "ill"])
            >>> ct.viterbi(model, data)[0].at([0.5, 1.5]).tolist()
            ['well', 'ill']
        """
        return self._store.at(np.array([self._index]), times)[0]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each stay: `subject`, `state`, `start` and `end`.

        Returns:
            A pandas frame.

        Example:
            >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
            >>> model, data = ct.Model(chain), ct.Data([0, 1, 2], ["well", "well", "ill"])
            >>> ct.viterbi(model, data)[0].to_frame()["state"].tolist()
            ['well', 'ill']
        """
        return self._store.frame(np.array([self._index]))

    def __repr__(self) -> str:
        states, times = (
            np.array2string(array, precision=6, separator=", ", threshold=_SHOWN)
            for array in (self.states, self.jump_times)
        )
        return f"Path(states={states}, jump_times={times})"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Paths(Sequence[Path]):
    """A path for each subject, or the draws of one subject."""

    _store: PathStore
    _indices: range
    _draws: int | None = None

    def __len__(self) -> int:
        return len(self._indices)

    @overload
    def __getitem__(self, index: int) -> Path: ...
    @overload
    def __getitem__(self, index: slice) -> "Paths": ...
    def __getitem__(self, index: int | slice) -> "Path | Paths":
        if isinstance(index, slice):
            return dataclasses.replace(self, _indices=self._indices[index])
        return Path(self._store, self._indices[_position(index, len(self))])

    def at(self, times: Any) -> np.ndarray:
        """The state of every path at these times, `[path, time]`.

        Args:
            times: Times within every path's record, of the data's own kind.

        Returns:
            An array of labels.

        Example:
            >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
            >>> model, data = ct.Model(chain), ct.Data([0, 1, 2], ["well", "well", "ill"])
            >>> ct.viterbi(model, data).at([0.5, 1.5]).tolist()
            [['well', 'ill']]
        """
        return self._store.at(np.array(self._indices, int), times)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each stay: `subject`, `draw` if these are draws, `state`, `start` and `end`.

        Returns:
            A pandas frame.

        Example:
            >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
            >>> model, data = ct.Model(chain), ct.Data([0, 1, 2], ["well", "well", "ill"])
            >>> ct.viterbi(model, data).to_frame().shape
            (2, 4)
        """
        paths = np.array(self._indices, int)
        return self._store.frame(paths, None if self._draws is None else paths % self._draws)

    def __repr__(self) -> str:
        return f"Paths({len(self)} {'subjects' if self._draws is None else 'draws'})"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Draws(Sequence[Paths]):
    """For each subject, its drawn paths."""

    _store: PathStore
    _subjects: range
    _draws: int

    def __len__(self) -> int:
        return len(self._subjects)

    @overload
    def __getitem__(self, index: int) -> Paths: ...
    @overload
    def __getitem__(self, index: slice) -> "Draws": ...
    def __getitem__(self, index: int | slice) -> "Paths | Draws":
        if isinstance(index, slice):
            return dataclasses.replace(self, _subjects=self._subjects[index])
        first = self._subjects[_position(index, len(self))] * self._draws
        return Paths(self._store, range(first, first + self._draws), self._draws)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each stay: `subject`, `draw`, `state`, `start` and `end`.

        Returns:
            A pandas frame.

        Example:
            >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
            >>> model, data = ct.Model(chain), ct.Data([0, 1, 2], ["well", "well", "ill"])
            >>> ct.sample_paths(jax.random.key(0), model, data, 3).to_frame().shape
            (6, 5)
        """
        paths = np.array(self._subjects, int)[:, None] * self._draws + np.arange(self._draws)
        return self._store.frame(paths.ravel(), paths.ravel() % self._draws)

    def __repr__(self) -> str:
        return f"Draws({len(self)} subjects, {self._draws} paths each)"


def contents(paths: Path | Paths) -> tuple[PathStore, np.ndarray, bool]:
    """Where these paths are kept, their indices there, and whether they are one subject's draws."""
    if isinstance(paths, Path):
        return paths._store, np.array([paths._index]), False
    return paths._store, np.array(paths._indices, int), paths._draws is not None


def _position(index: Any, length: int) -> int:
    if not hasattr(index, "__index__") or not -length <= operator.index(index) < length:
        error = IndexError if hasattr(index, "__index__") else TypeError
        raise error(
            f"{index!r:.60} is not a position from 0 to {length - 1}; subjects are counted in "
            "order of first appearance, and to_frame() has their labels"
        )
    return operator.index(index)
