"""`Mesh`: the cells that a sweep crosses, fixed so that every verb is a pure JAX function."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import AnyArray, is_traced, namespace
from .._data.table import Data
from .._engine.layout.history import Cells
from .._errors import DataError, ModelError
from .._model.covariates.trend import Trend
from .division import Division, Paged
from .grading import Grading, Sizes
from .stops import Record, Stops, visit_stops

MAX_CELLS = 100_000_000
MAX_ORDER = 12
_STRETCH = 1.2


class Resolution(NamedTuple):
    """Each gap's cells, how many times finer than the first guess its history is, and the level."""

    counts: Int[AnyArray, " stop"]
    fineness: Float[AnyArray, " stop"]
    level: int


class Plan(NamedTuple):
    """How a mesh was chosen for a model, the stops that it was chosen for, and what came of it.

    Under a smooth trend it also has a division with `twice` the cells, by which to tell its error.
    """

    grading: Grading
    counts: Int[AnyArray, " stop"]
    fineness: Float[AnyArray, " stop"]
    gaps: Float[AnyArray, " stop"]
    first: Bool[AnyArray, " stop"]
    marked: Bool[AnyArray, " stop"]
    watched: Bool[AnyArray, " stop"]
    of_visit: Int[AnyArray, " visit"]
    division: Division
    paged: Paged
    twice: tuple[Division, Paged] | None = None


class Settings(NamedTuple):
    """The static part of a mesh. One that knows no model has no `sizes`, but may know its
    `subjects`: the bytes of the packed flags of their first visits."""

    most: int  # cells in one gap
    order: int
    visits: int
    subjects: bytes | None = None
    sizes: Sizes | None = None
    level: int = 0
    tol: float | None = None
    end: str = "open"
    trend: Trend | None = None


class Mesh(eqx.Module):
    """The cells between a data set's rows. Get one from `make_mesh` or `Mesh.uniform`.

    Attributes:
        error: The estimated error of the log-likelihood divided by the number of rows, for the
            model that the mesh was made for. NaN for a uniform mesh, which is not checked.
    """

    error: Float[AnyArray, ""]
    _plan: Plan | None
    _settings: Settings = eqx.field(static=True)

    @classmethod
    def uniform(cls, data: Data, cells_per_gap: int, order: int = 3) -> "Mesh":
        """Cut every gap into equal cells. The shape is static, so the times may be traced.

        Args:
            data: The rows, whose times may be traced.
            cells_per_gap: The number of cells between two rows. Nothing checks the error; double it
                to see.
            order: Half the order of convergence.

        Returns:
            A mesh for any data with the same numbers of rows in each subject.

        Example:
            >>> ct.Mesh.uniform(ct.Data([0, 1, 2], [0, 0, 1]), 4)
            Mesh(4 even cells in each gap)
        """
        for name, value, most in (
            ("cells_per_gap", cells_per_gap, MAX_CELLS),
            ("order", order, MAX_ORDER),
        ):
            if not isinstance(value, (int, np.integer)) or not 1 <= value <= most:
                raise ModelError(f"{name} is {value!r}; give a whole number from 1 to {most:,}")
        stops = visit_stops(data)
        first = known_first(stops, data.n_subjects)
        checked_counts(first, np.full(len(stops.gap), int(cells_per_gap)))
        subjects = None if first is None else np.packbits(first).tobytes()
        return cls(
            np.array(np.nan),
            None,
            Settings(int(cells_per_gap), int(order), len(stops.gap), subjects),
        )

    def __repr__(self) -> str:
        if self._plan is None:
            return f"Mesh({self._settings.most} even cells in each gap)"
        cells = np.shape(self._plan.division.cells.stop)[-1] - 1
        error = f", error {float(self.error):.1e}" if isinstance(self.error, np.ndarray) else ""
        return f"Mesh({cells} cells{error})"


def plan_of(mesh: Mesh) -> tuple[Plan | None, Settings]:
    return mesh._plan, mesh._settings


def of_higher_order(mesh: Mesh, smooth_trend: bool) -> Mesh:
    """The same cells and blocks with more cohorts in each. It needs no plan, so it can be traced.

    The blocks before a first row are stretched too, or both would miss the same very old stays. A
    smooth trend's error does not fall with the order, so there the cells are halved as well.
    """
    plan, settings = plan_of(mesh)
    if plan is not None and plan.twice is not None:
        plan = plan._replace(division=plan.twice[0], paged=plan.twice[1])
    settings = settings._replace(most=settings.most * (1 + smooth_trend))
    if plan is None or (scheme := plan.division.scheme) is None:
        return Mesh(mesh.error, plan, settings._replace(order=settings.order + 1))
    scheme = dataclasses.replace(
        scheme, order=scheme.order + 1, nodes=scheme.nodes + scheme.order + 2
    )
    cells = plan.division.cells._replace(before=_STRETCH * plan.division.cells.before)
    division = dataclasses.replace(plan.division, cells=cells, scheme=scheme)
    return Mesh(mesh.error, plan._replace(division=division), settings)


def tol_of(mesh: Mesh | None, tol: float) -> float:
    """The smaller of `tol` and the tolerance that a mesh was made for, if any."""
    require_mesh(mesh, optional=True)
    return min(tol, (None if mesh is None else mesh._settings.tol) or tol)


def require_mesh(mesh: object, optional: bool = False) -> None:
    if not isinstance(mesh, Mesh) and not (optional and mesh is None):
        raise TypeError(
            f"mesh is {type(mesh).__name__}; pass a Mesh, or give other options by name"
        )


def marked(stops: Stops) -> AnyArray:
    """The stops that end in a cell of no width, for a jump or a peek."""
    found = np.zeros(len(stops.gap), bool)
    for flag in (stops.jump, stops.peek):
        found = found if flag is None else found | flag
    return found


def known_first(stops: Stops, subjects: int) -> np.ndarray | None:
    if not is_traced(stops.first):
        return np.asarray(stops.first)
    return np.arange(len(stops.gap)) == 0 if subjects == 1 else None


def checked_counts(first: np.ndarray | None, counts: np.ndarray) -> np.ndarray:
    counts = counts if first is None else np.where(first, 0, counts)
    if counts.sum() > MAX_CELLS:
        raise DataError(
            f"the mesh would have {counts.sum():,} cells, over the limit of {MAX_CELLS:,}; "
            "use fewer cells for each gap, or fewer rows"
        )
    return counts


def graded(
    cells: Cells, index: np.ndarray, grading: Grading, record: Record, counts: np.ndarray
) -> Cells:
    """Cells that are equal on the grading's clock. `index` is each one's in its gap."""
    xp, stop = namespace(grading, record.stops), cells.stop
    if xp is np:  # Most gaps of a long record have one cell.
        cut = np.flatnonzero((counts[stop] > 1) & (cells.share > 0))
        share, stop = cells.share.copy(), stop[cut]
        share[cut] = grading.shares(
            record.stops.gap[stop], record.fresh[stop], index[cut], counts[stop]
        )
        return cells._replace(share=share)
    gap, fresh = xp.asarray(record.stops.gap)[stop], xp.asarray(record.fresh)[stop]
    shares = grading.shares(gap, fresh, index, np.maximum(counts, 1)[stop])
    return cells._replace(share=xp.where(cells.share > 0, shares, 0))
