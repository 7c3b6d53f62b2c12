"""A mesh that a user passes, as it serves one model and record.

A uniform mesh is cut when it is used, since it knows no model. So is any mesh for a record with
stops that it has not, such as times that are asked about under a transformation.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from .._arrays import AnyArray, is_traced, namespace
from .._engine.layout.history import Cells
from .._engine.scheme import Scheme
from .._errors import DataError, ModelError
from .._model.channels import is_markov
from .._model.model import Model
from .division import Division, Memory, Paged, divide, even_cells, fitted_shape, halved, paged
from .grading import cells_per_tick, plain
from .mesh import (
    Mesh,
    Plan,
    Settings,
    checked_counts,
    graded,
    known_first,
    marked,
    plan_of,
    require_mesh,
)
from .stops import Record

# A mesh that knows no model keeps about this many blocks.
_EVEN_BLOCKS = 64
# A gap may outgrow the one that the mesh was made for by this factor.
_SLACK = 1.25


class Served(NamedTuple):
    """`pages()` are for a caller's program. `fits` is False if the mesh was made for other data."""

    division: Division
    pages: Callable[[], Paged]
    fits: Bool[AnyArray, ""]

    def require_fit(self) -> None:
        if not is_traced(self.fits) and not self.fits:
            raise DataError(
                "the mesh was made for other times, subjects or exact rows; make it from these "
                "data, or use Mesh.uniform for times that change"
            )


def serve(mesh: Mesh, model: Model, record: Record, subjects: int) -> Served:
    """The mesh's cells, cut anew where the record has stops that the mesh has not."""
    require_mesh(mesh)
    (plan, settings), stops = plan_of(mesh), record.stops
    if settings.visits != len(record.of_visit):
        raise DataError(
            f"the mesh was made for {settings.visits} visits and the data have "
            f"{len(record.of_visit)}; make the mesh from these data"
        )
    cutter = _Cutter(model, record, known_first(stops, subjects))
    if plan is None:
        return cutter.evenly(settings)
    scheme, equilibrium = plan.division.scheme, model.start == "equilibrium"
    stale = scheme is None or scheme.prehistory < equilibrium
    if (settings.end, settings.trend) != (model.end, model.trend) or (stale and not cutter.markov):
        raise ModelError(
            "the mesh was made for a model with another start, end or trend, or with only "
            "exponential laws; make the mesh from this model"
        )
    if record.asked is not None:
        return cutter.between_times(plan, settings)
    closed = (stops.gap == 0) | (False if stops.watched is None else stops.watched)
    same = (plan.first == stops.first) & (plan.marked | ~marked(stops)) & (~plan.watched | closed)
    fits = namespace(plan, record).all(
        same & (stops.gap <= _SLACK * plan.gaps.astype(stops.gap.dtype))
    )
    division = Division(plan.division.cells, None, None) if cutter.markov else plan.division
    return Served(division, lambda: plan.paged, fits)


class _Cutter:
    """Cuts a record whose times and flags may be traced. `first` is None if it is not known."""

    def __init__(self, model: Model, record: Record, first: np.ndarray | None) -> None:
        self.record, self.stops, self.first = record, record.stops, first
        self.markov, self.states = is_markov(model.chain), len(model.chain.states)
        self.prehistory = model.start == "equilibrium" or record.stops.peek is not None
        self.every = np.ones(len(record.stops.gap), bool)

    def _wherever(self, flags: AnyArray) -> AnyArray:
        return self.every if is_traced(flags) else flags

    def _cut(self, counts: AnyArray) -> tuple[Cells, np.ndarray]:
        counts = checked_counts(self.first, counts * self.every)
        return even_cells(counts, self._wherever(marked(self.stops)))

    def _paired(self, cells: Cells, even: Cells | None = None) -> Cells:
        """Traced cells need their `even` twins."""
        return cells if self.stops.slopes is None else halved(cells, (even or cells).share > 0)

    def _pages(self, division: Division) -> Paged:
        subjects = division.subjects(self.first)
        return paged(division, subjects, fitted_shape(division, subjects, self.states))

    def _served(self, division: Division, fits: AnyArray, **traced: AnyArray) -> Served:
        """`traced` are columns of the cells that the host could only stand in for."""
        actual = dataclasses.replace(division, cells=division.cells._replace(**traced))
        return Served(actual, functools.partial(self._pages, division), fits)

    def _unplanned(self, cells: Cells, scheme: Scheme, blocks: int) -> tuple[Division, AnyArray]:
        """With about so many blocks, in proportion to their age. Traced gaps count as equal.

        Also gives the true widths of the cells before a first row.
        """
        gaps, first = self.stops.gap, self.first
        known = not is_traced(gaps) and np.any(gaps)
        gap, wide = (
            np.asarray(gaps, np.float64) if known else 1.0 * self.every,
            np.cumsum(cells.share > 0),
        )
        begins = [0] if first is None else wide[np.searchsorted(cells.stop, np.flatnonzero(first))]
        longest = max(int(np.diff(begins, append=wide[-1]).max()), 1)
        width = float(gap.sum()) / max(wide[-1], 1)
        grading = plain(width, width * longest)
        size = 1.4 * np.log1p(4 * longest * (1e3 if self.prehistory else 1)) / blocks
        ruler = grading.ruler(size)
        if longest <= blocks and not self.prehistory:
            ruler = ruler._replace(width=0 * ruler.width - 1)
        before = grading.before(size) if self.prehistory else np.zeros(0)
        peek = self._wherever(self.stops.peek)
        memory = Memory(scheme, ruler, gap, self.every, peek, 0 * self.every, before)
        division, unit = divide(cells, first, memory), 1.0
        if self.prehistory and is_traced(gaps):
            unit = jax.lax.stop_gradient(namespace(gaps).where(gaps.any(), gaps.mean(), 1))
        return division, division.cells.before * unit

    def evenly(self, settings: Settings) -> Served:
        fits, order = np.array(True), settings.order
        if settings.subjects is not None and len(self.every) == settings.visits:
            packed = np.frombuffer(settings.subjects, np.uint8)
            self.first = np.unpackbits(packed, count=settings.visits) > 0
            fits = namespace(self.stops.first).all(self.first == self.stops.first)
        cells = self._paired(self._cut(settings.most)[0])
        if self.markov:
            return self._served(divide(cells, self.first, None), fits)
        scheme = Scheme(order, 3 * order + 3, 3, 2.5, 0, self.prehistory)
        division, before = self._unplanned(cells, scheme, _EVEN_BLOCKS)
        return self._served(division, fits, before=before)

    def between_times(self, plan: Plan, settings: Settings) -> Served:
        """No error can be estimated under a transformation, so this errs on the side of fine."""
        record, stops, sizes, grading = self.record, self.stops, settings.sizes, plan.grading
        assert sizes is not None and settings.tol is not None
        if self.markov:
            cells = self._paired(self._cut(settings.most)[0])
            return self._served(divide(cells, self.first, None), np.array(True))
        density = cells_per_tick(settings.tol, sizes.order, record.after_peek)
        needed = density * grading.length(stops.gap, record.fresh)
        counts, known = max(2 * settings.most, 12) * self.every, not is_traced(plan, record)
        if known:
            planned = plan.counts[plan.of_visit[record.visit]]
            counts = np.maximum(planned, np.ceil(2 * needed).astype(int)) + 2
        (even, index), fits = self._cut(counts), namespace(needed).all(needed <= counts)
        cells = self._paired(graded(even, index, grading, record, counts), even)
        even = self._paired(even)
        scheme = sizes._replace(prehistory=self.prehistory).scheme(max(settings.level + 1, 2))
        if known:
            size = (
                sizes.block
                / plan.fineness.max()
                / (2 if self.prehistory == sizes.prehistory else 4)
            )
            before = grading.before(size) if self.prehistory else np.zeros(0)
            memory = Memory(
                scheme,
                grading.ruler(size),
                stops.gap,
                self.every,
                stops.peek,
                0 * self.every,
                before,
            )
            return self._served(divide(cells, self.first, memory), fits)
        division, before = self._unplanned(even, scheme, 2 * _EVEN_BLOCKS)
        wide = division.cells.share > 0
        source = np.append(np.flatnonzero(even.share > 0), 0)[np.cumsum(wide) - 1]
        share = namespace(cells.share).where(wide, cells.share[source], 0)
        return self._served(division, fits, share=share, before=before)
