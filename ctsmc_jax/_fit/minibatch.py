"""Batches of subjects that all have one shape, so that a compiled step serves them all.

Subjects are sorted by their number of visits into as many strata as a batch has places, and each
batch draws one from each. A place is as long as its stratum's longest subject, so little is idle.
"""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Bool, Int, PRNGKeyArray

from .._arrays import random_generator
from .._data.table import Data, replace
from .._errors import ModelError
from .._infer.matching.pair import matched
from .._infer.verbs.meshing import make_mesh
from .._mesh.division import Division, Paged, padded, paged
from .._mesh.mesh import Mesh, Plan, Resolution, marked, plan_of
from .._mesh.planning import divide_record
from .._mesh.serving import serve
from .._mesh.stops import make_record
from .._model.covariates.trend import is_smooth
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
        key: A JAX random key, such as `jax.random.key(0)`.
        model: The model.
        data: All the subjects.
        size: The most subjects in a batch.
        mesh: From `make_mesh` on the whole data; otherwise one is made for `model` and `tol`.
        tol: The tolerance of the mesh that is made, if none is passed.
        epochs: How many times to go through the subjects.

    Returns:
        An iterator of pairs.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
        >>> data = ct.Data([0, 1] * 4, ["well", "ill"] * 4, subjects=[1, 1, 2, 2, 3, 3, 4, 4])
        >>> len(list(ct.minibatches(jax.random.key(0), ct.Model(chain), data, 2)))
        2
    """
    for name, value in (("size", size), ("epochs", epochs)):
        if not isinstance(value, int | np.integer) or value < 1:
            raise ModelError(f"{name} is {value!r:.80}; give a whole number, 1 or more")
    model, data = matched(model, data)
    mesh = make_mesh(model, data, tol) if mesh is None else mesh
    serve(mesh, model, make_record(model, data), data.n_subjects).require_fit()
    if plan_of(mesh)[0] is None:
        raise ModelError("minibatches cannot cut up a uniform mesh; pass one from make_mesh")
    dealer = _Dealer(model, data, mesh, size)
    random = random_generator(key)
    return (
        dealer.batch(subjects)
        for _ in range(epochs)
        for subjects in random.permuted(dealer.strata, axis=1).T
    )


class _Dealer:
    """`strata[place, batch]` holds subjects, and -1 where a batch has none."""

    def __init__(self, model: Model, data: Data, mesh: Mesh, size: int) -> None:
        plan, self._settings = plan_of(mesh)
        assert plan is not None
        self._model, self._data, self._mesh, self._plan = (
            model,
            data,
            mesh,
            jax.tree.map(np.asarray, plan),
        )
        # Each subject has equally many stops that are not visits: knots, and an exit.
        others = _other_stops(self._plan.of_visit, len(plan.counts))
        self._others = others.reshape(data.n_subjects, -1)
        self._visits, self._rows = np.bincount(data.visits.subject), np.bincount(data.subject_index)
        self._first_visit = np.cumsum(self._visits) - self._visits
        self._first_row = np.cumsum(self._rows) - self._rows
        self._sorted_rows = np.argsort(data.subject_index, kind="stable")
        order, batches = np.argsort(-self._visits, kind="stable"), -(-data.n_subjects // size)
        self.strata = np.append(order, np.full(-len(order) % batches, -1)).reshape(-1, batches)
        self._visit_room, self._row_room = self._most(self._visits), self._most(self._rows)
        counts = self._plan.counts * (1 + is_smooth(model.trend))
        cells = counts + (self._plan.marked | (counts == 0))
        extra = np.add.reduceat(cells, np.flatnonzero(self._plan.first)) - self._visits
        self._cell_room = self._visit_room + self._most(extra)
        self._cell_room += np.count_nonzero(self._plan.division.cells.before) // data.n_subjects
        self._shape = self._plan.paged.shape
        if self._plan.division.blocks is not None:  # Blank visits may change where blocks lie.
            groups = -(-(self._plan.division.slots * 5 // 4 + 4) // self._shape.slots)
            self._shape = self._shape._replace(
                groups=groups, steps=max(self._shape.steps, 2 * groups)
            )
        lanes = (
            1 if jax.default_backend() == "cpu" and self._shape.groups > 1 else self._shape.lanes
        )
        self._shape = self._shape._replace(lanes=lanes if lanes <= len(self.strata) else 1)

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
        return batch, self._cut(batch, subjects, visit, own_visit)

    def _cut(self, batch: Data, chosen: Indices, visits: Indices, own: np.ndarray) -> Mesh:
        """The whole data's cells for these visits, in arrays that any batch fits."""
        plan, settings, record = self._plan, self._settings, make_record(self._model, batch)
        stops, size = record.stops, len(record.stops.gap)
        source, real = np.zeros(size, int), np.ones(size, bool)
        source[record.of_visit], real[record.of_visit] = plan.of_visit[visits], own
        source[_other_stops(record.of_visit, size)] = self._others[chosen].ravel()
        counts, fineness = plan.counts[source] * real, plan.fineness[source]
        closed = plan.watched[source] | ~real
        if plan.division.scheme is not None and plan.division.scheme.prehistory:
            fineness[:] = plan.fineness.max()
        sizes = None if plan.division.scheme is None else settings.sizes

        def laid_out(factor: int) -> tuple[Division, Paged]:
            resolution = Resolution(factor * counts, fineness, settings.level)
            grading = sizes and plan.grading
            division = divide_record(self._model, record, grading, sizes, resolution, closed)
            return self._in_room(division, division.subjects(stops.first), factor)

        flags = stops.first, marked(stops), closed
        cells = *laid_out(1), None if plan.twice is None else laid_out(2)
        plan = Plan(plan.grading, counts, fineness, stops.gap, *flags, record.of_visit, *cells)
        return Mesh(self._mesh.error, plan, settings._replace(visits=len(visits)))

    def _in_room(
        self, division: Division, subjects: Indices, factor: int
    ) -> tuple[Division, Paged]:
        # Merging may add a cell for each, and a row of a page may be left half empty.
        room, shape = 2 * factor * self._cell_room, self._shape
        shape = shape._replace(groups=shape.groups * factor, steps=shape.steps * factor)
        cells, usable = int(room.sum()) + 1, shape.steps - shape.groups + 1
        rows = 2 * cells * shape.groups // usable + 1
        longest = int(room.max()) * shape.groups // usable + 1
        division = padded(division, cells)
        pages = paged(division, subjects, shape, rows // shape.lanes + longest)
        return division, dataclasses.replace(pages, chained=longest > 1)


def _other_stops(of_visit: Indices, stops: int) -> Indices:
    return np.delete(np.arange(stops), of_visit)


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
