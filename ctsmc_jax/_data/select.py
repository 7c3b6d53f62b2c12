"""Some of the subjects, as data of their own."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Int

from .._errors import DataError
from .table import Data, replace


def take_subjects(data: Data, indices: Int[np.ndarray, " chosen"]) -> Data:
    """The subjects at these places, in this order, each with its rows in the caller's order.

    A place that is repeated gives separate subjects. Times keep their origin and text its coding.
    """
    indices = np.asarray(indices).reshape(-1)
    if len(indices) == 0:
        raise DataError("no subject is chosen; choose at least one")
    rows, row_subject = _members(np.asarray(data.subject_index), indices)
    visits, visit_subject = _members(np.asarray(data.visits.subject), indices)
    old_start = np.flatnonzero(data.visits.first)[indices]
    new_start = np.searchsorted(visit_subject, np.arange(len(indices)))
    visit_index = data.visit_index[rows] + (new_start - old_start)[row_subject]
    chosen = jax.tree.map(lambda column: column[visits], data.visits)
    return replace(
        data,
        times=data.times[rows],
        values=data.values[rows],
        allowed=None if data.allowed is None else data.allowed[rows],
        by_row={name: column[rows] for name, column in data.by_row.items()},
        subject_index=row_subject,
        visit_index=visit_index.astype(np.int32),
        visits=dataclasses.replace(chosen, subject=visit_subject),
        weights=None if data.weights is None else data.weights[indices],
        elapsed=None if data.elapsed is None else data.elapsed[indices],
        n_subjects=len(indices),
        labels=dataclasses.replace(data.labels, subjects=data.labels.subjects[indices]),
    )


def _members(
    owner: Int[np.ndarray, " item"], indices: Int[np.ndarray, " chosen"]
) -> tuple[Int[np.ndarray, " member"], Int[np.ndarray, " member"]]:
    """The items of each chosen subject in turn, and their subjects' new places."""
    counts = np.bincount(owner)
    starts, lengths = (np.cumsum(counts) - counts)[indices], counts[indices]
    places = np.repeat(np.arange(len(indices), dtype=np.int32), lengths)
    within = np.arange(len(places)) - (np.cumsum(lengths) - lengths)[places]
    return np.argsort(owner, kind="stable")[starts[places] + within], places
