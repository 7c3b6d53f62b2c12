"""What the results that run over times share: the user's own subjects, times and states."""

from collections.abc import Hashable
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ..._arrays import AnyArray, namespace
from ..._data.labels import Labels
from ..._data.table import Data
from ..._mesh.stops import Record
from ..._model.model import Model
from ..solve import delivered


class Places(eqx.Module):
    """The subject and time of each row of a result."""

    time: Float[AnyArray, " row"]
    subject: Int[AnyArray, " row"]
    labels: Labels = eqx.field(static=True)
    states: tuple[Hashable, ...] = eqx.field(static=True)


class OverTime(eqx.Module):
    """A result with a row for each of the data's rows, or for each subject and time asked for."""

    _places: Places

    @property
    def times(self) -> Any:
        """The time of each row, of the kind that the data were given in."""
        return self._places.labels.from_numbers(self._places.time)

    @property
    def subjects(self) -> np.ndarray:
        """The subject of each row."""
        return self._places.labels.subjects[np.asarray(self._places.subject)]

    @property
    def states(self) -> tuple[Hashable, ...]:
        """The label of each column."""
        return self._places.states


def places(model: Model, data: Data, at: AnyArray) -> Places:
    """The data's rows, or all of `at` for one subject after another."""
    if at is None:
        return Places(data.times, data.subject_index, data.labels, model.chain.states)
    subjects = np.arange(data.n_subjects).repeat(len(at))
    return Places(
        namespace(at).tile(at, data.n_subjects), subjects, data.labels, model.chain.states
    )


def at_places(by_stop: AnyArray, valid: AnyArray, data: Data, record: Record) -> Array:
    """[stop, state] -> [row, state]; NaN before a subject's first row, or if it is not valid."""
    xp = namespace(by_stop, record, data.visit_index)
    stop = xp.asarray(record.of_visit)[data.visit_index] if record.asked is None else record.asked
    stop = stop.ravel()
    known = (stop >= 0) & xp.asarray(valid)[xp.asarray(record.stops.subject)[stop]]
    return delivered(xp.where(known[:, None], xp.asarray(by_stop)[stop], np.nan))
