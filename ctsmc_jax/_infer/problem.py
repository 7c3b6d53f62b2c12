"""Data and mesh as plain arrays for a compiled sweep, with no labels.

Concrete arrays are padded to a few sizes on the host, so that most data sets, and all the rounds
of choosing a mesh, share one compiled program.
"""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import AnyArray, is_traced, namespace
from .._data.table import Data
from .._engine.history import Ruler
from .._engine.layout import Layout, round_up
from .._engine.scheme import Scheme
from .._errors import DataError
from .._mesh.mesh import Cells, Mesh, cells_for
from .._mesh.stops import Record, Stops, make_record
from .._model.model import Model
from .matching.pair import matched
from .readings import encode

_FEWEST_ROWS, _FEWEST_SUBJECTS, _FEWEST_CELLS = 256, 4, 4096
# An index that gathers clip and scatters drop.
_NOWHERE = np.iinfo(np.int32).max


class Problem(eqx.Module):
    """Everything that a sweep needs but the model. Only the first `used` steps are not padding."""

    stops: Stops
    values: Float[AnyArray, "row ..."]
    allowed: Bool[AnyArray, "row state"] | None
    row_stop: Int[AnyArray, " row"]
    first_stop: Int[AnyArray, " subject"]
    last_stop: Int[AnyArray, " subject"]
    weights: Float[AnyArray, " subject"]
    elapsed: Float[AnyArray, " subject"] | None
    layout: Layout
    ruler: Ruler | None
    fits: Bool[AnyArray, ""]
    used: Int[AnyArray, ""] | None
    scheme: Scheme | None = eqx.field(static=True)


def _elapsed(model: Model, data: Data) -> AnyArray:
    """The age of each first stay, NaN where it has the equilibrium law, or None if all are 0."""
    visits = data.visits
    if model.start == "entry" and data.elapsed is None:
        return None
    xp = namespace(data.elapsed, visits.exact, visits.subject)
    elapsed = np.full(data.n_subjects, np.nan) if data.elapsed is None else data.elapsed
    if visits.exact is not None:
        first = xp.searchsorted(visits.subject, np.arange(data.n_subjects))
        elapsed = xp.where(xp.asarray(visits.exact)[first] & xp.isnan(elapsed), 0, elapsed)
    return xp.where(xp.isnan(elapsed), 0, elapsed) if model.start == "entry" else elapsed


def assemble(model: Model, data: Data, record: Record, cells: Cells) -> Problem:
    """The problem at its exact size, which serves traced arrays too."""
    if not is_traced(cells.fits) and not cells.fits:
        raise DataError(
            "the mesh was made for other times, subjects or exact rows; make it from these data, "
            "or use Mesh.uniform for times that change"
        )
    stops, subjects = record.stops, np.arange(data.n_subjects)
    xp = namespace(stops.subject, record.of_visit, data.visit_index)
    return Problem(
        stops,
        encode(model, data),
        data.allowed,
        xp.asarray(record.of_visit)[data.visit_index],
        xp.searchsorted(stops.subject, subjects),
        xp.searchsorted(stops.subject, subjects, side="right") - 1,
        np.ones(data.n_subjects) if data.weights is None else data.weights,
        _elapsed(model, data),
        cells.layout,
        cells.ruler,
        cells.fits,
        None,
        cells.scheme,
    )


def _grow(array: Any, size: int, fill: Any = 0) -> Any:
    if array is None:
        return None
    array = np.asarray(array)
    dtype = np.int32 if array.dtype.kind == "i" else array.dtype
    grown = np.full((size, *array.shape[1:]), fill, dtype)
    grown[: len(array)] = array
    return grown


def pad(problem: Problem, cells: int = 0) -> Problem:
    """Round a concrete problem up to one of a few sizes, with room for this many `cells` too.

    Padding belongs to no subject.
    """
    layout, (used, lanes) = problem.layout, problem.layout.visit.shape
    steps = -(-round_up(max(used * lanes, cells), _FEWEST_CELLS) // lanes)
    rows = round_up(max(len(problem.stops.gap), len(problem.row_stop)), _FEWEST_ROWS)
    subjects = round_up(len(problem.weights), _FEWEST_SUBJECTS)
    stops = jax.tree.map(lambda leaf: _grow(leaf, rows), problem.stops)
    layout = Layout(
        _grow(layout.visit, steps, _NOWHERE),
        _grow(layout.share, steps),
        _grow(layout.closes, steps),
        _grow(layout.pair, steps),
        _grow(layout.closing, rows),
    )
    return Problem(
        stops._replace(subject=_grow(problem.stops.subject, rows, _NOWHERE)),
        _grow(problem.values, rows, np.nan),
        _grow(problem.allowed, rows, True),
        _grow(problem.row_stop, rows, _NOWHERE),
        _grow(problem.first_stop, subjects, _NOWHERE),
        _grow(problem.last_stop, subjects, _NOWHERE),
        _grow(problem.weights, subjects),
        _grow(problem.elapsed, subjects),
        layout,
        jax.tree.map(np.asarray, problem.ruler),
        np.array(True),
        np.array(used, np.int32),
        problem.scheme,
    )


def prepare(model: Model, data: Data, mesh: Mesh) -> Problem:
    """A padded problem, for compiled functions of (model, problem) that are called many times."""
    model, data = matched(model, data)
    record = make_record(model, data)
    return pad(assemble(model, data, record, cells_for(mesh, model, record)))
