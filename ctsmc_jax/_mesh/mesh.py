"""`Mesh`: the cells that a sweep crosses, fixed so that every verb is a pure JAX function."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import AnyArray, is_traced, namespace
from .._data.table import Data
from .._engine.history import Ruler
from .._engine.layout import Layout, lay_out
from .._engine.scheme import Scheme
from .._errors import DataError, ModelError
from .._model.channels import is_markov
from .._model.model import Model
from .grading import Grading, Sizes, cells_per_tick, more_blocks, plain
from .stops import Record, Stops, visit_stops

MAX_CELLS = 100_000_000
MAX_ORDER = 12
_EVEN_BLOCKS = (8, 16, 32, 64)
# A gap may outgrow the one that the mesh was made for by this factor.
_SLACK = 1.25


class Plan(NamedTuple):
    """How a mesh was chosen for a model, and the gaps that it was chosen for."""

    grading: Grading
    counts: Int[AnyArray, " stop"]
    gaps: Float[AnyArray, " stop"]
    of_visit: Int[AnyArray, " visit"]


class Recipe(NamedTuple):
    """The static part of a mesh. `sizes` is None for one that knows no model."""

    most: int  # cells in one gap
    order: int
    longest: int  # cells of one subject
    sizes: Sizes | None = None
    level: int = 0
    blocks: int = 0  # none for an exponential chain
    room: int = 0  # blocks of the compiled scheme that checked it
    tol: float | None = None
    end: str = "open"


class Cells(NamedTuple):
    """A mesh as it serves one model and record. `fits` is False if it was made for other data."""

    layout: Layout
    ruler: Ruler | None
    scheme: Scheme | None
    fits: Bool[AnyArray, ""]


class Mesh(eqx.Module):
    """The cells between a data set's rows. Get one from `make_mesh` or `Mesh.uniform`.

    Attributes:
        error: The estimated error of the log-likelihood divided by the number of rows, for the
            model that the mesh was made for. NaN for a uniform mesh, which is not checked.
    """

    error: Float[AnyArray, ""]
    _layout: Layout
    _first: Bool[AnyArray, " stop"] | None
    _marked: Bool[AnyArray, " stop"]
    _plan: Plan | None
    _recipe: Recipe = eqx.field(static=True)

    @classmethod
    def uniform(cls, data: Data, cells_per_gap: int, order: int = 3) -> "Mesh":
        """Cut every gap into equal cells. The shape is static, so the times may be traced."""
        for name, value, most in (
            ("cells_per_gap", cells_per_gap, MAX_CELLS),
            ("order", order, MAX_ORDER),
        ):
            if not isinstance(value, (int, np.integer)) or not 1 <= value <= most:
                raise ModelError(f"{name} is {value!r}; give a whole number from 1 to {most:,}")
        stops = visit_stops(data)
        layout, _, longest = _cut(stops, int(cells_per_gap))
        first = None if is_traced(stops.first) else stops.first
        recipe = Recipe(int(cells_per_gap), int(order), longest)
        return cls(np.array(np.nan), layout, first, _any_marked(stops), None, recipe)

    def __repr__(self) -> str:
        steps, lanes = np.shape(self._layout.visit)[-2:] or (0, 0)
        error = f", error {float(self.error):.1e}" if isinstance(self.error, np.ndarray) else ""
        return f"Mesh({steps * lanes} cells in {lanes} lanes{error})"


def _any_marked(stops: Stops) -> np.ndarray:
    return np.full(len(stops.gap), stops.jump is not None or stops.peek is not None)


def marked(stops: Stops) -> AnyArray:
    """The stops that end in a cell of no width, for a jump or a peek."""
    flags = [flag for flag in (stops.jump, stops.peek) if flag is not None]
    return sum(flags, np.zeros(len(stops.gap), int)) > 0


def _cut(stops: Stops, counts: AnyArray) -> tuple[Layout, np.ndarray, int]:
    """Even cells for any times, their indices in the gaps, and the longest subject's count."""
    first = None if is_traced(stops.first) else np.asarray(stops.first)
    counts = np.broadcast_to(counts, len(stops.gap)) * (True if first is None else ~first)
    if counts.sum() > MAX_CELLS:
        raise DataError(
            f"the mesh would have {counts.sum():,} cells, over the limit of {MAX_CELLS:,}; "
            "use fewer cells for each gap, or fewer rows"
        )
    longest = counts.sum() if first is None else np.add.reduceat(counts, first.nonzero()[0]).max()
    return *lay_out(counts, _any_marked(stops), first), int(longest)


def graded(
    layout: Layout, index: np.ndarray, grading: Grading, record: Record, counts: np.ndarray
) -> Layout:
    """The layout with cells that are equal on the grading's clock."""
    stop = np.minimum(layout.visit, len(counts) - 1)
    xp = namespace(grading, record.stops)
    gap, fresh = xp.asarray(record.stops.gap)[stop], xp.asarray(record.fresh)[stop]
    shares = grading.shares(gap, fresh, index, np.maximum(counts, 1)[stop])
    return layout._replace(share=xp.where(layout.share > 0, shares, 0))


def own_cells(mesh: Mesh, roomy: bool) -> Cells:
    """The cells of a planned mesh, for the record that it was planned for."""
    plan, recipe = mesh._plan, mesh._recipe
    assert plan is not None and recipe.sizes is not None
    if not recipe.blocks:
        return Cells(mesh._layout, None, None, np.array(True))
    scheme = recipe.sizes.scheme(recipe.level, recipe.room if roomy else recipe.blocks)
    return Cells(mesh._layout, plan.grading.ruler(scheme, recipe.blocks), scheme, np.array(True))


def cells_for(mesh: Mesh, model: Model, record: Record, roomy: bool = False) -> Cells:
    """The mesh's cells, cut anew where the record has stops that the mesh has not.

    With `roomy` the scheme is the one already compiled to check the mesh.
    """
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh is {type(mesh).__name__}; pass a Mesh, or give other options by name"
        )
    plan, recipe = mesh._plan, mesh._recipe
    visits = len(mesh._marked if plan is None else plan.of_visit)
    if visits != len(record.of_visit):
        raise DataError(
            f"the mesh was made for {visits} visits and the data have {len(record.of_visit)}; "
            "make the mesh from these data"
        )
    markov = is_markov(model.chain)
    prehistory = model.start == "equilibrium" or record.stops.peek is not None
    if plan is None:
        return _even_cells(mesh, record, markov, prehistory)
    assert recipe.sizes is not None
    stale = not recipe.blocks or recipe.sizes.prehistory < (model.start == "equilibrium")
    if recipe.end != model.end or (stale and not is_markov(model.chain)):
        raise ModelError(
            "the mesh was made for a model with another start, another end or only exponential "
            "laws; make the mesh from this model"
        )
    if record.asked is not None:
        return _cells_between_times(mesh, record, markov, prehistory)
    within = namespace(plan, record).all(record.stops.gap <= _SLACK * plan.gaps)
    cells = Cells(mesh._layout, None, None, True) if markov else own_cells(mesh, roomy)
    return cells._replace(fits=_same_structure(mesh, record.stops) & within)


def _cells_between_times(mesh: Mesh, record: Record, markov: bool, prehistory: bool) -> Cells:
    """No error can be estimated under a transformation, so this errs on the side of fine."""
    plan, recipe, stops = mesh._plan, mesh._recipe, record.stops
    assert plan is not None and recipe.sizes is not None and recipe.tol is not None
    if markov:
        return Cells(_cut(stops, recipe.most)[0], None, None, np.array(True))
    density = cells_per_tick(recipe.tol, recipe.sizes.order, record.after_peek)
    needed = density * plan.grading.length(stops.gap, record.fresh)
    counts = np.full(len(needed), max(2 * recipe.most, 12))
    if not is_traced(needed, plan, record.visit):
        planned = plan.counts[plan.of_visit[record.visit]]
        counts = np.maximum(planned, np.ceil(2 * needed).astype(int)) + 2
    layout, index, _ = _cut(stops, counts)
    blocks = more_blocks(recipe.blocks * (2 if prehistory == recipe.sizes.prehistory else 4))
    scheme = recipe.sizes._replace(prehistory=prehistory).scheme(recipe.level + 1, blocks)
    layout = graded(layout, index, plan.grading, record, counts)
    return Cells(
        layout, plan.grading.ruler(scheme), scheme, namespace(needed).all(needed <= counts)
    )


def _same_structure(mesh: Mesh, stops: Stops) -> AnyArray:
    xp = namespace(mesh, stops)
    same = True if mesh._first is None else xp.all(mesh._first == stops.first)
    return same & xp.all(mesh._marked | ~marked(stops))


def _even_cells(mesh: Mesh, record: Record, markov: bool, prehistory: bool) -> Cells:
    recipe, stops = mesh._recipe, record.stops
    layout, longest, fits = mesh._layout, recipe.longest, np.array(True)
    if len(stops.gap) == len(mesh._marked):
        fits = _same_structure(mesh, stops)
    else:
        layout, _, longest = _cut(stops, recipe.most)
    if markov:
        return Cells(layout, None, None, fits)
    enough = [size for size in _EVEN_BLOCKS if size >= longest and not prehistory]
    blocks, order = min(enough, default=_EVEN_BLOCKS[-1]), recipe.order
    scheme = Scheme(order, blocks, 3, 3 * order + 3, 3, False, prehistory)
    xp = namespace(stops.gap)
    span = xp.where(stops.gap.sum() > 0, stops.gap.sum(), 1.0)
    width = span / xp.maximum((stops.gap > 0).sum(), 1) / recipe.most
    return Cells(layout, plain(width, width * max(longest, 1)).ruler(scheme), scheme, fits)
