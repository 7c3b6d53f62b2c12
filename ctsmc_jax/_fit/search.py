"""The search from one start: L-BFGS, then the same preconditioned by the Hessian.

A mesh suits the parameters that it was made for, and an optimiser will exploit its errors further
off. So the mesh is checked whenever the search has gone some way, and strictly at the end.
"""

from collections.abc import Callable

import numpy as np

from .._errors import AccuracyError
from .curvature import Curvature, measure
from .lbfgs import Descent, Matrix, Point, Vector
from .objective import Objective
from .probing import probe
from .space import Space

# In units: how far one step may go, and how far the search may go on an unchecked mesh.
_STEP, _UNCHECKED = 2.0, 2.5
# In units: how far from the estimate its Hessian may have been measured.
_STALE = 1e-4
# On the way a mesh need only keep the search on course, and each new one may cost a compilation.
ROUGH_TOL = 1e-4
_FINAL_SLOPE = 1e-6
# A Hessian costs an evaluation for each parameter. It is due after as many steps, and these.
_PATIENCE = 15
_MOST_ROUNDS = 12

Enough = Callable[[Point, float], bool]


class Search:
    """One start and the best `point` that has been reached from it.

    Attributes:
        pinned: +1 or -1 for an entry of theta that is held where it ran into a limit.
        runaway: The direction, in units, in which the loss falls for ever towards a bound.
        curvature: At the end of `finish`; None if it could not be measured.
        inaccuracy: Why a mesh could not be had, if one could not.
    """

    def __init__(
        self,
        objective: Objective,
        space: Space,
        point: Point,
        tol: float,
        report: Callable[[Point], None],
    ) -> None:
        self._objective, self._space, self._tol, self._report = objective, space, tol, report
        self.point, self.start, self._checked = point, point.theta, point.theta
        self.pinned, self.runaway = np.zeros((2, len(point.theta)))
        self.curvature: Curvature | None = None
        self.inaccuracy, self.accurate = "", True
        self._restart()

    def explore(self, guide: "Search | None") -> None:
        """Get near an optimum. A finished `guide` lends its Hessian, and its loss will do."""
        target = -np.inf if guide is None else guide.point.loss
        if guide and guide.curvature and guide.curvature.stationary and not guide.pinned.any():
            self._restart(guide.curvature.whitening(least=1.0))
        slow = _gains_under(1e-3)

        def enough(point: Point, gain: float) -> bool:
            return slow(point, gain) or (gain < 0.1 and abs(point.loss - target) < 2e-3)

        for _ in range(_MOST_ROUNDS):
            if self._descend(enough):
                return
            self._precondition(careful=False)

    def finish(self) -> None:
        """Reach a stationary point on a mesh that meets the tolerance, and measure it."""
        self.sharpen()
        for _ in range(_MOST_ROUNDS):
            if not self._descend(_gains_under(1e-8)):
                self._precondition(careful=False)
            elif not self.sharpen() and self._settles():
                return
        self.sharpen()
        self.curvature = self._precondition(careful=True)

    def sharpen(self) -> bool:
        """Score the point on a mesh that meets the tolerance. True if the mesh is a new one."""
        try:
            changed = self._objective.remesh(self.point.theta, self._tol)
        except AccuracyError as error:
            self.inaccuracy, self.accurate = str(error), False
            return False
        self._checked, self.accurate = self.point.theta, True
        if changed and (point := self._objective(self.point.theta)).finite:
            self.point = point
        return changed

    def _settles(self) -> bool:
        """Measure the Hessian and take Newton's steps. False if the search has to go on."""
        measured, curvature = self.point.theta, self._precondition(careful=True)
        if curvature is None:
            return True
        self._descend(lambda point, gain: False)
        if np.abs(self._space.distance(self.point.theta, measured)).max(initial=0) > _STALE:
            return False
        curvature = curvature.at(self.point)
        if curvature.stationary:
            runaway, better = probe(self._objective, self._space, self.point, self.start, curvature)
            if better is not None:
                self._move(better)
                self._restart()
                return False
            self.runaway = runaway
        self.curvature = curvature
        return True

    def _units(self) -> Vector:
        """0 for an entry of theta that is not to move."""
        return self._space.units(self.point.theta) * ((self.pinned == 0) & self._objective.felt)

    def _restart(self, basis: Matrix | None = None) -> None:
        """Forget the curvature that was learnt. With no basis the first step is half a unit."""
        if basis is None:
            units = self._units()
            steepness = max(2 * float(np.linalg.norm(self.point.gradient * units)), 1.0)
            basis = np.diag(units)[:, units > 0] / np.sqrt(steepness)
        self._descent = Descent(self._objective, basis, self._room)

    def _precondition(self, careful: bool) -> Curvature | None:
        units = self._units()
        curvature = measure(self._objective, self.point, units, careful=careful)
        if (self._units() != units).any():  # The loss has just been seen to depend on another.
            return self._precondition(careful)
        self._restart(None if curvature is None else curvature.whitening())
        return curvature

    def _room(self, theta: Vector, direction: Vector) -> float:
        # Steps lengthen on a long journey, such as an uncentred covariate asks of the baseline.
        travelled = np.abs(self._space.distance(theta, self.start)).max(initial=0)
        return self._space.room(theta, direction, max(_STEP, travelled / 5))

    def _descend(self, enough: Enough) -> bool:
        """Step until the loss is level, stalls or has fallen enough. False if that takes long."""
        for _ in range(_PATIENCE + len(self.start)):
            if np.abs(self.point.gradient * self._units()).max(initial=0) < _FINAL_SLOPE:
                return True
            if (found := self._descent.step(self.point)) is None:
                return True
            gain = max(found[1], self.point.loss - found[0].loss)
            if self._move(found[0]):
                self._restart()
            elif enough(self.point, gain):
                return True
        return False

    def _move(self, point: Point) -> bool:
        """Accept a point, on another mesh if it needs one. True if the pins have changed."""
        journey = self._space.distance(point.theta, self._checked)
        if np.abs(journey).max() > _UNCHECKED:
            try:
                changed = self._objective.remesh(point.theta, max(self._tol, ROUGH_TOL))
            except AccuracyError as error:
                self._retreat(journey, error)
                return True
            self._checked = point.theta
            if changed and (scored := self._objective(point.theta)).finite:
                point = scored
        self.point = point
        self._report(point)
        low, high = self._space.at_limit(point.theta)
        reached = (low | high) & (self.pinned == 0)
        self.pinned += reached * np.where(high, 1, -1)
        return bool(reached.any())

    def _retreat(self, journey: Vector, error: AccuracyError) -> None:
        """Go back to where the mesh held, and keep the parameter that ran furthest there."""
        runner = np.abs(journey).argmax()
        self.pinned[runner], self.inaccuracy = np.sign(journey[runner]), str(error)
        self.point = self._objective(self._checked)


def _gains_under(limit: float) -> Enough:
    """Two small steps in a row, since one may only mean that the curvature is not yet learnt."""
    gains = []

    def enough(point: Point, gain: float) -> bool:
        gains.append(gain)
        return len(gains) > 1 and max(gains[-2:]) < limit

    return enough
