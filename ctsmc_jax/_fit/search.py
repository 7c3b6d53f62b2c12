"""The search from one start: L-BFGS, then the same preconditioned by the Hessian.

A mesh suits the parameters that it was made for, and an optimiser will exploit its errors further
off. So the mesh is checked whenever the search has gone some way, and strictly at the end.
"""

import itertools
from collections.abc import Callable

import numpy as np

from .._errors import AccuracyError
from . import lbfgs
from .curvature import Curvature, measure
from .lbfgs import Matrix, Point, Vector
from .objective import Objective
from .probing import probe
from .space import Space

# In units: how far one step may go, and how far the search may go on an unchecked mesh.
_STEP, _UNCHECKED = 2.0, 2.5
# On the way a mesh need only keep the search on course, and each new one may cost a compilation.
ROUGH_TOL = 1e-4
_FINAL_SLOPE = 1e-6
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

    def explore(self) -> None:
        """Get near an optimum by gradients alone."""
        for _ in range(_MOST_ROUNDS):
            if self._descend(self._plain_basis(), _gains_under(1e-3)) != "changed":
                return

    def settle(self) -> None:
        """Get the loss right to several decimals, even along a flat valley."""
        self.sharpen()
        for _ in range(_MOST_ROUNDS):
            before = self.point.loss
            outcome = self._descend(self._newton_basis(), _gains_under(1e-5))
            if outcome in ("done", "stalled") and before - self.point.loss < 1e-2:
                break
        self.sharpen()

    def finish(self) -> None:
        """Reach a stationary point on a mesh that meets the tolerance, and measure it."""
        self.sharpen()
        basis = self._newton_basis()
        for _ in range(_MOST_ROUNDS):
            outcome = self._descend(basis, self._level)
            if outcome == "long" or self.pinned[basis.any(1)].any():
                basis = self._newton_basis()
            if outcome in ("long", "changed") or self.sharpen():
                continue
            self.curvature = self._measure(central=True)
            if self.curvature is None or not self._goes_on(self.curvature, outcome):
                return
            basis, self.curvature = self.curvature.whitening(), None
        self.sharpen()
        self.curvature = self._measure(central=True)

    def sharpen(self) -> bool:
        """Score the point on a mesh that meets the tolerance. True if that changes its loss."""
        try:
            self._objective.remesh(self.point.theta, self._tol)
            self._checked, self.accurate = self.point.theta, True
        except AccuracyError as error:
            self.inaccuracy, self.accurate = str(error), False
        before, point = self.point, self._objective(self.point.theta)
        self.point = point if point.finite else before
        return self.point.loss != before.loss

    def _goes_on(self, curvature: Curvature, outcome: str) -> bool:
        if not curvature.stationary:
            return outcome == "done" or self._step_down(curvature)
        self.runaway, lower = probe(self._objective, self._space, self.point, self.start, curvature)
        if lower is not None:
            self._move(lower)
        return lower is not None

    def _step_down(self, curvature: Curvature) -> bool:
        before = self.point.loss
        self._descend(curvature.whitening(), self._level)
        return self.point.loss < before - 1e-6

    def _level(self, point: Point, gain: float) -> bool:
        slope = point.gradient * self._space.units(point.theta)
        return bool(np.abs(slope[self.pinned == 0]).max(initial=0) < _FINAL_SLOPE)

    def _unit_basis(self) -> Matrix:
        moving = (self.pinned == 0) & self._objective.felt
        return np.diag(self._space.units(self.point.theta))[:, moving]

    def _plain_basis(self) -> Matrix:
        """Scaled so that the first step is at most half a unit long."""
        basis = self._unit_basis()
        return basis / np.sqrt(max(2 * np.linalg.norm(self.point.gradient @ basis), 1.0))

    def _measure(self, central: bool) -> Curvature | None:
        return measure(self._objective, self.point, self._unit_basis(), central=central)

    def _newton_basis(self) -> Matrix:
        curvature = self._measure(central=False)
        return self._plain_basis() if curvature is None else curvature.whitening()

    def _room(self, theta: Vector, direction: Vector) -> float:
        # Steps lengthen on a long journey, such as an uncentred covariate asks of the baseline.
        travelled = np.abs(self._space.distance(theta, self.start)).max(initial=0)
        return self._space.room(theta, direction, max(_STEP, travelled / 5))

    def _descend(self, basis: Matrix, enough: Enough) -> str:
        """Ends "done", "stalled", "long", or "changed" if the mesh or the pins have."""
        if self._level(self.point, 0.0):
            return "done"
        most, taken = 30 + 3 * basis.shape[1], 0
        steps = lbfgs.steps(self._objective, self.point, basis, self._room)
        for point, gain in itertools.islice(steps, most):
            taken, gain = taken + 1, max(gain, self.point.loss - point.loss)
            if self._move(point):
                return "changed"
            if enough(point, gain) or self._level(point, gain):
                return "done"
        return "long" if taken == most else "stalled"

    def _move(self, point: Point) -> bool:
        """Accept a lower point. True if the mesh or the pins have changed with it."""
        journey = self._space.distance(point.theta, self._checked)
        changed = False
        if np.abs(journey).max() > _UNCHECKED:
            try:
                changed = self._objective.remesh(point.theta, max(self._tol, ROUGH_TOL))
            except AccuracyError as error:
                return self._retreat(journey, error)
            self._checked = point.theta
        self.point = self._objective(point.theta) if changed else point
        self._report(self.point)
        low, high = self._space.at_limit(point.theta)
        reached = (low | high) & (self.pinned == 0)
        self.pinned += reached * np.where(high, 1, -1)
        return changed or bool(reached.any())

    def _retreat(self, journey: Vector, error: AccuracyError) -> bool:
        """Go back to where the mesh held, and keep the parameter that ran furthest there."""
        runner = np.abs(journey).argmax()
        self.pinned[runner], self.inaccuracy = np.sign(journey[runner]), str(error)
        self.point = self._objective(self._checked)
        return True


def _gains_under(limit: float) -> Enough:
    """Two small steps in a row, since one may only mean that the curvature is not yet learnt."""
    gains = []

    def enough(point: Point, gain: float) -> bool:
        gains.append(gain)
        return len(gains) > 1 and max(gains[-2:]) < limit

    return enough
