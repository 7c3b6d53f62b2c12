"""The search from one start: L-BFGS, then the same preconditioned by the Hessian.

A mesh suits the parameters that it was made for, and an optimiser will exploit its errors further
off. So the mesh is looked at whenever the search has gone some way, and is checked at the end.
"""

from collections.abc import Callable

import numpy as np

from ..._errors import AccuracyError
from ..objective import Objective
from .curvature import Curvature, measure
from .lbfgs import Descent, Point
from .probing import probe
from .reparameterise import Matrix, Vector
from .space import Space

# In units: how far one step may go, and how far the search may go without a look at its mesh.
_STEP, _UNCHECKED = 2.0, 1.0
# In units: how far from the estimate its Hessian may have been measured.
_STALE = 3e-4
_MESH_NOISE = 0.1  # in the loss, on an unchecked mesh
# A search earns meshes of its own within this of the best loss, or when it comes to rest.
_RIVAL = 5.0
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
        report: Callable[[Point], None],
    ) -> None:
        self._objective, self._space, self._report = objective, space, report
        self.point, self.start, self._checked = point, point.theta, point.theta
        self.pinned, self.runaway = np.zeros((2, len(point.theta)))
        self.curvature: Curvature | None = None
        self.inaccuracy, self.accurate = "", True
        self._sharp_at: Vector | None = None
        self._to_beat, self._met_nan, self._audited = np.inf, False, False
        self._restart()

    def explore(self, guide: "Search | None") -> bool:
        """Get near an optimum, with the Hessian of a finished `guide` if there is one.

        Within one standard error of the guide's end, the search takes that end for its own.
        False if it ends far behind the guide, where no mesh is worth its cost.
        """
        slow, arrived = _gains_under(1e-3), None
        if guide and guide.curvature and guide.curvature.stationary and not guide.pinned.any():
            arrived = self._borrow(guide.point, guide.curvature)

        def enough(point: Point, gain: float) -> bool:
            if guide and arrived and arrived(point):
                self.point = guide.point
                return True
            return slow(point, gain)

        self._to_beat = np.inf if guide is None else guide.point.loss
        for _ in range(_MOST_ROUNDS):
            if self._descend(enough):
                break
            self._audit()
            self._precondition(careful=False)
        behind, self._to_beat = self.point.loss > self._to_beat + _RIVAL, np.inf
        return not (behind and self._follow(self.point, thrifty=True))

    def finish(self) -> None:
        """Reach a stationary point on a mesh that meets the tolerance, and measure it."""
        self.sharpen()
        for _ in range(_MOST_ROUNDS):
            if not self._descend(_gains_under(1e-7)):
                self._precondition(careful=False)
            elif not self.sharpen() and self._settles():
                return
        self.sharpen()
        self.curvature = self._precondition(careful=True)

    def sharpen(self) -> bool:
        """Score the point on a mesh that meets the tolerance. True if the mesh is a new one."""
        if self._sharp_at is self.point.theta:
            return False
        self._sharp_at = self.point.theta
        try:
            changed = self._objective.sharpen(self.point.theta)
        except AccuracyError as error:
            self.inaccuracy, self.accurate = str(error), False
            return False
        self._checked, self.accurate = self.point.theta, True
        if changed and (point := self._objective(self.point.theta)).finite:
            self.point = point
        return changed

    def _borrow(self, end: Point, curvature: Curvature) -> Callable[[Point], bool]:
        """Step by the Hessian at an end. Gives the test of being within one error of that end."""
        chart = self._space.chart(end.theta, self._objective.felt)
        basis = chart.push(end.theta, curvature.whitening(least=1.0))
        self._descent = Descent(self._evaluate, chart, basis, self._room)
        units = self._space.units(end.theta)
        to_errors = np.linalg.pinv(basis / units[:, None]) / units

        def arrived(point: Point) -> bool:
            away = to_errors @ (chart.position(point.theta) - chart.position(end.theta))
            return bool(point.loss > end.loss - _MESH_NOISE and away @ away < 1)

        return arrived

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

    def _evaluate(self, theta: Vector) -> Point:
        point = self._objective(theta)
        self._met_nan |= bool(np.isnan(point.loss))
        return point

    def _audit(self) -> bool:
        """A NaN nearby, or a long descent, may be the mesh's doing. True if it has been changed."""
        self._met_nan = False
        if self.point.loss > self._to_beat:
            return False
        try:
            changed = self._objective.audit(self.point.theta)
        except AccuracyError:
            return False
        self._checked, self._audited = self.point.theta, self._audited or changed
        if changed and (point := self._objective(self.point.theta)).finite:
            self.point = point
        return changed

    def _units(self) -> Vector:
        """0 for an entry of theta that is not to move."""
        return self._space.units(self.point.theta) * ((self.pinned == 0) & self._objective.felt)

    def _restart(self, basis: Matrix | None = None) -> None:
        """Forget the curvature that was learnt. With no basis the first step is half a unit."""
        theta, units = self.point.theta, self._units()
        chart = self._space.chart(theta, units > 0)
        if basis is None:
            slopes = chart.gradient(theta, self.point.gradient) * units
            moves = np.diag(units)[:, units > 0] / np.sqrt(max(2 * np.linalg.norm(slopes), 1.0))
        else:
            moves = chart.push(theta, basis)
        self._descent = Descent(self._evaluate, chart, moves, self._room)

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
            elif not (self._met_nan and self._audit()) and enough(self.point, gain):
                return True
        return False

    def _move(self, point: Point) -> bool:
        """Accept a point, on another mesh if it needs one. True if the pins have changed."""
        journey = self._space.distance(point.theta, self._checked)
        if np.abs(journey).max() <= _UNCHECKED or point.loss > self._to_beat + _RIVAL:
            self.point = point
        elif error := self._follow(point):
            self._retreat(journey, error)
            return True
        self._report(self.point)
        low, high = self._space.at_limit(point.theta)
        reached = (low | high) & (self.pinned == 0)
        self.pinned += reached * np.where(high, 1, -1)
        return bool(reached.any())

    def _follow(self, point: Point, thrifty: bool = False) -> AccuracyError | None:
        """Take a point, scored on a mesh that suits it; or give the reason that none does."""
        keep = self._audited or self._sharp_at is not None
        try:
            changed = self._objective.follow(point.theta, keep, thrifty)
        except AccuracyError as error:
            return error
        scored = self._objective(point.theta) if changed else point
        self.point, self._checked = scored if scored.finite else point, point.theta
        return None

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
