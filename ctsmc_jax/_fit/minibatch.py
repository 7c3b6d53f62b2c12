"""Batches of subjects that all have one shape, so that a compiled step serves them all.

Subjects are sorted by their number of visits into as many strata as a batch has places, and each
batch draws one from each. A place is as long as its stratum's longest subject, so little is idle.
"""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Bool, Int, PRNGKeyArray

from .._data.table import Data, replace
from .._engine.layout import lay_out
from .._errors import ModelError
from .._infer.matching.pair import matched
from .._infer.refine import make_mesh
from .._mesh.mesh import Mesh, cells_for, graded, marked
from .._mesh.stops import make_record
from .._model.channels import is_markov
from .._model.model import Model
from .copies import copy_rows, copy_visits

Indices = Int[np.ndarray, " place"]


def minibatches(
    key: PRNGKeyArray,
    model: Model,
    data: Data,
    size: int,
    mesh: Mesh | None = None,
    *,
    tol: float = 1e-6,
    epochs: int = 1,
) -> Iterator[tuple[Data, Mesh]]:
    """Pairs `(batch, mesh)` of one shape, for `log_likelihood(model, batch, mesh)` under `jit`.

    Each epoch holds each subject once, in batches of at most `size` subjects. The weights are
    scaled so that a batch's log-likelihood is an unbiased estimate of the whole data's.

    Args:
        mesh: From `make_mesh` on the whole data; otherwise one is made for `model` and `tol`.
    """
    for name, value in (("size", size), ("epochs", epochs)):
        if not isinstance(value, int | np.integer) or value < 1:
            raise ModelError(f"{name} is {value!r:.80}; give a whole number, 1 or more")
    model, data = matched(model, data)
    mesh = make_mesh(model, data, tol) if mesh is None else mesh
    cells_for(mesh, model, make_record(model, data))
    if mesh._plan is None:
        raise ModelError("minibatches cannot cut up a uniform mesh; pass one from make_mesh")
    dealer = _Dealer(model, data, mesh, size)
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())
    return (
        dealer.batch(subjects)
        for _ in range(epochs)
        for subjects in random.permuted(dealer.strata, axis=1).T
    )


class _Dealer:
    """`strata[place, batch]` holds subjects, and -1 where a batch has none."""

    def __init__(self, model: Model, data: Data, mesh: Mesh, size: int) -> None:
        assert mesh._plan is not None
        self._model, self._data, self._mesh, self._plan = model, data, mesh, mesh._plan
        self._counts = self._plan.counts[self._plan.of_visit]
        self._visits, self._rows = np.bincount(data.visits.subject), np.bincount(data.subject_index)
        self._first_visit = np.cumsum(self._visits) - self._visits
        self._first_row = np.cumsum(self._rows) - self._rows
        self._sorted_rows = np.argsort(data.subject_index, kind="stable")
        order, batches = np.argsort(-self._visits, kind="stable"), -(-data.n_subjects // size)
        self.strata = np.append(order, np.full(-len(order) % batches, -1)).reshape(-1, batches)
        self._visit_room, self._row_room = self._most(self._visits), self._most(self._rows)
        exact = False if data.visits.exact is None else data.visits.exact
        extra = np.bincount(data.visits.subject, self._counts + (exact | (self._counts == 0)) - 1)
        self._cell_room = self._visit_room + self._most(extra) + (model.end == "exit")

    def _most(self, by_subject: np.ndarray) -> Indices:
        return np.where(self.strata < 0, 0, by_subject[self.strata]).max(1).astype(int)

    def batch(self, drawn: Indices) -> tuple[Data, Mesh]:
        """An empty place holds some subject of its stratum, with the weight 0."""
        data, subjects = self._data, np.where(drawn < 0, self.strata[:, 0], drawn)
        visit, own_visit, visit_place = _fill(
            self._first_visit, self._visits, subjects, self._visit_room
        )
        row, own_row, row_place = _fill(self._first_row, self._rows, subjects, self._row_room)
        row = self._sorted_rows[row]
        shift = np.cumsum(self._visit_room) - self._visit_room - self._first_visit[subjects]
        weights = 1.0 if data.weights is None else data.weights[subjects]
        batch = replace(
            copy_rows(data, row, own_row),
            subject_index=row_place,
            visit_index=(data.visit_index[row] + shift[row_place]).astype(np.int32),
            visits=dataclasses.replace(copy_visits(data, visit, own_visit), subject=visit_place),
            weights=(drawn >= 0) * weights * float(self.strata.shape[1]),
            elapsed=None if data.elapsed is None else data.elapsed[subjects],
            n_subjects=len(subjects),
            labels=dataclasses.replace(data.labels, subjects=np.arange(len(subjects))),
        )
        return batch, self._cut(batch, self._counts[visit] * own_visit)

    def _cut(self, batch: Data, by_visit: Indices) -> Mesh:
        """The whole data's cells for these visits, in lanes of a length that any batch fits."""
        record = make_record(self._model, batch)
        stops, counts = record.stops, np.zeros(len(record.visit), int)
        counts[record.of_visit] = by_visit
        layout, index = lay_out(counts, marked(stops), stops.first)
        if not is_markov(self._model.chain):
            layout = graded(layout, index, self._plan.grading, record, counts)
        steps, lanes = layout.visit.shape
        # A subject goes into the shortest lane, which is then no longer than the others' mean.
        longest = self._cell_room.max()
        room = [(0, (self._cell_room.sum() - longest) // lanes + longest - steps), (0, 0)]
        layout = layout._replace(
            visit=np.pad(layout.visit, room, constant_values=np.iinfo(np.int32).max),
            share=np.pad(layout.share, room),
            closes=np.pad(layout.closes, room),
        )
        plan = self._plan._replace(counts=counts, gaps=stops.gap, of_visit=record.of_visit)
        fields = {"_layout": layout, "_first": stops.first, "_marked": marked(stops), "_plan": plan}
        return dataclasses.replace(self._mesh, **fields)


def _fill(
    first: Indices, lengths: Indices, subjects: Indices, room: Indices
) -> tuple[Indices, Bool[np.ndarray, " item"], Indices]:
    """Each subject's items, its last repeated to fill its room; which are its own; their places."""
    place = np.repeat(np.arange(len(subjects), dtype=np.int32), room)
    within, length = (
        np.arange(len(place)) - (np.cumsum(room) - room)[place],
        lengths[subjects][place],
    )
    return first[subjects][place] + np.minimum(within, length - 1), within < length, place
