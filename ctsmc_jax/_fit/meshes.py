"""The meshes of one fit. Each new one may cost a compilation, so they are few and are used again.

On the way a mesh need only keep the search on course, and the planner's first guess does that. A
mesh is checked against a finer one where a search has come to rest, and loosely where it struggles.
"""

from .._data.table import Data
from .._errors import AccuracyError
from .._infer.comparison import scheduled
from .._infer.refine import improve
from .._mesh.mesh import Mesh
from .._mesh.planning import Planner
from .._mesh.stops import make_record
from .._model.model import Model

# How many times finer than a mesh the first guess may be: on the way, and for a check to pay.
_ON_THE_WAY, _PROMISING = 3.0, 2.0
# A mesh with this many times the cells that are wanted is not worth keeping.
_WASTEFUL = 10.0
_HARMLESS = 0.25  # in the log-likelihood
# A thrifty search gets no mesh with this many times the cells of any before, unless they are few.
_DEAR, _CHEAP = 30, 50_000


class Meshes:
    """Chooses the `current` mesh for one model after another."""

    def __init__(self, model: Model, data: Data, given: Mesh | None, tol: float) -> None:
        self._data, self._record, self._tol = data, make_record(model, data), tol
        self.current, self._checked = given, given
        self._known = [] if given is None else [given]

    def rough(self, model: Model, keep: bool, thrifty: bool) -> Mesh:
        """The smallest known mesh that should do, or the current one if that is to be kept."""
        planner = self._planner(model)
        wanted = planner.first_counts().sum()
        if thrifty and wanted > max([_CHEAP, *(_DEAR * _cells(mesh) for mesh in self._known)]):
            raise AccuracyError(f"a start that is far behind would need {wanted:,} cells")
        # A stricter test for the others keeps a search from going to and fro between two meshes.
        serving = [
            mesh
            for mesh in self._known
            if _shortfall(mesh, planner) <= (_ON_THE_WAY if mesh is self.current else _PROMISING)
        ]
        if keep and any(mesh is self.current for mesh in serving):
            return self._use(self.current)
        lean = [mesh for mesh in serving if _cells(mesh) <= _WASTEFUL * wanted]
        return self._use(min(lean, key=_cells) if lean else _first_guess(planner))

    def sound(self, model: Model) -> Mesh:
        """The current mesh if its error is too small to lead a search astray, or one whose is."""
        slack = max(_HARMLESS / (self._tol * len(self._data.times)), 1)
        return self._use(improve(self._planner(model), self.current, slack))

    def accurate(self, model: Model) -> Mesh:
        """A mesh that meets the tolerance: the last that did, if it still does."""
        planner = self._planner(model)
        known = (mesh for mesh in (self._checked, self.current) if mesh is not None)
        promising = (mesh for mesh in known if _shortfall(mesh, planner) <= _PROMISING)
        self._checked = improve(planner, next(promising, None))
        return self._use(self._checked)

    def _planner(self, model: Model) -> Planner:
        return Planner(model, self._data, self._record, self._tol, total_only=True)

    def _use(self, mesh: Mesh | None) -> Mesh:
        assert mesh is not None
        if not any(mesh is known for known in self._known):
            self._known.append(mesh)
        self.current = mesh
        return mesh


def _cells(mesh: Mesh) -> int:
    return 0 if mesh._plan is None else int(mesh._plan.counts.sum())


def _first_guess(planner: Planner) -> Mesh:
    blocks = planner.sizes.blocks
    mesh = planner.build(planner.first_counts(), 0, blocks, planner.room(blocks))
    return scheduled(planner, mesh)[0]


def _shortfall(mesh: Mesh, planner: Planner) -> float:
    """How many times more cells, history or quadrature nodes the planner would give."""
    recipe, cells = mesh._recipe, max(planner.first_counts().sum(), 1) / max(_cells(mesh), 1)
    if planner.markov or recipe.sizes is None:
        return cells
    nodes = planner.sizes.scheme(0, 1).nodes / recipe.sizes.scheme(recipe.level, 1).nodes
    return max(cells, nodes, planner.sizes.blocks / max(recipe.blocks, 1))
