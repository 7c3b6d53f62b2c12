"""The search from one start: `explore` gets near an optimum, and `finish` settles and measures it.

The loss is only approximate, and suits the place where it was last looked at. So the search tells
the objective whenever it has gone some way, and has it corrected where it comes to rest.
"""

import contextlib
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from ..._errors import AccuracyError
from .curvature import Curvature, measure, probe, remeasured
from .descent import Descent, Point
from .objective import Objective
from .space import Matrix, Space, Vector

# In units: how far one step may go, and how far the search may go before the objective is told.
_STEP, _UNTOLD = 2.0, 0.5
# In units: how far from the estimate its Hessian may have been measured, and its mesh checked.
_STALE, _UNCHECKED = 3e-4, 0.1
# In units: how far a shape may go on a mesh whose error has not been measured.
_BENT = 1.0
_FINAL_SLOPE = 1e-6
# An entry that has come this many units no longer matters to a mesh once its influence is this
# small, nor to the Hessian once it is that small.
_FADED_FROM, _FADING, _GONE = 2.0, 0.05, 1e-5
# The scores' outer products are a better guide than what BFGS has learnt, after a gain this large.
_LARGE_GAIN = 5.0
# A correction that may change a curvature by more than this share shows the mesh to be too coarse.
_SLIGHT = 0.02
# Under this curvature a direction may be flat, which only one mesh throughout can tell.
_CURVED = 2e-3
# A Hessian costs an evaluation for each parameter. It is due after twice as many steps, and these.
_PATIENCE = 20
_MOST_ROUNDS = 12
# A shape that has come this many units is held once a long step gains this little, if its mesh has
# by then become this many times dearer, and has more than this many steps.
_RUN, _LITTLE, _DEAR, _CHEAP = 4.0, 0.5, 6, 4000
_LOOSE, _FAR_BEHIND = 1e-4, 3.0

Enough = Callable[[Point, float], bool]


class _NotWorthIt(Exception):
    """Ends a search that is far behind, and about to need a very fine mesh."""


class Search:
    """One start and the best `point` that has been reached from it.

    Attributes:
        pinned: +1 or -1 for an entry of theta that is held where it ran into a limit.
        runaway: The direction, in units, in which the loss falls for ever towards a bound.
        held: Whether a shape is pinned short of its limit, as going on would gain little.
        level: Whether the other entries have come to rest beside those that are held.
        audited: Whether its loss is known to be no artefact of a mesh.
        curvature: At the end of `finish`; None if it could not be measured.
        inaccuracy: Why a mesh could not be had, if one could not.
    """

    def __init__(self, objective: Objective, space: Space, point: Point) -> None:
        self._objective, self._space = objective, space
        self.point, self.start, self._told = point, point.theta, point.theta
        self.pinned, self.runaway = np.zeros((2, len(point.theta)))
        self.curvature: Curvature | None = None
        self.held, self._to_beat, self._dearest = False, np.inf, np.inf
        self.inaccuracy, self.accurate, self.level = "", True, False
        self._checked: Vector | None = None
        self._met_nan, self.audited, self._first_cost = False, False, objective.cost
        objective.progress.can_stop, self._mesh = True, objective.mesh
        self._restart(None)

    def explore(self, give_up: Callable[[Point], bool], to_beat: float, dearest: float) -> None:
        """Until the gains are small, or until `give_up` says so. While the loss is far above the
        one `to_beat`, its mesh's error is not measured, and its cost may not pass the `dearest`."""
        slow, self._to_beat, self._dearest = _gains_under(1e-3), to_beat, dearest

        def enough(point: Point, gain: float) -> bool:
            return give_up(point) or slow(point, gain)

        self._restart(self._objective.information(self.point))
        with contextlib.suppress(_NotWorthIt):
            for _ in range(_MOST_ROUNDS):
                if self._descend(enough):
                    break
                self._audit()
                self._precondition(careful=False)
        self._mesh, self._to_beat = self._objective.mesh, np.inf

    def is_near(self, point: Point) -> bool:
        """Whether a point is well within the confidence region of this search's."""
        return (
            not self.pinned.any()
            and self._descent.errors_between(point.theta, self.point.theta)
            < 1 + len(self.start) / 4
        )

    def confirm(self) -> None:
        """Take up the search again, on a mesh whose error has been measured."""
        self._objective.resume(self._mesh)
        if not self._objective.measured and self._audit():
            self._descend(_gains_under(1e-3))
        self._mesh = self._objective.mesh
        self.audited = True

    def finish(self) -> None:
        """Reach a stationary point of a loss that meets the tolerance, and measure it."""
        self.confirm()
        for _ in range(_MOST_ROUNDS):
            if self.pinned.any():  # There will be no standard errors, so the end need not be sharp.
                self._descend(_gains_under(_LOOSE))
                self._correct()
                self.level = True
                return
            self._correct()
            # Newton's steps follow, and on a corrected loss the last digits would be spent in vain.
            rough = self._objective.correction.any() and not self._fading().any()
            if not self._descend(_gains_under(_LOOSE if rough else 1e-7)):
                self._precondition(careful=False)
            elif self._settles():
                return
        self._correct()
        self.curvature = self._precondition(careful=True)

    def _correct(self) -> None:
        theta, objective = self.point.theta, self._objective
        recheck = self._checked is None or self._distance(self._checked) > _UNCHECKED
        try:
            point = objective.correct(self.point, recheck, bool(self.pinned.any()), self._fading())
        except AccuracyError as error:
            self.inaccuracy, self.accurate, self._checked = str(error), False, theta
            return
        if recheck:
            self._checked, self._told, self.accurate = theta, theta, True
        self.point = point if point.finite else self.point

    def _settles(self) -> bool:
        """Measure the Hessian and take Newton's steps. False if the search has to go on."""
        objective, measured = self._objective, self.point.theta
        if self._distance(self._checked) > _UNCHECKED:
            return False
        if objective.correction.any():  # Differences must all be of the one loss.
            self._rescore()
        if (curvature := self._precondition(careful=True)) is None:
            return True
        if (curvature := self._amended(curvature)) is None:
            objective.sharpen()
            self._rescore()
            return False
        for _ in range(2):
            if objective.correction.any():
                self._correct()
            if curvature.at(self.point).gain < 1e-7 and objective.correction.any():
                break
            self._descend(lambda point, gain: False)
        if self._distance(measured, _GONE) > _STALE * (1 + 30 * objective.correction.any()):
            return False
        curvature = curvature.at(self.point)
        if curvature.stationary:
            here = self.point, self.start, curvature, self._fading(_GONE)
            self.runaway, better = probe(objective, self._space, *here)
            if better is not None:
                self._move(better)
                self._restart(None)
                return False
        self.curvature = curvature
        return True

    def _amended(self, curvature: Curvature) -> Curvature | None:
        """With what the working mesh may have got wrong measured anew; None if that is too much."""
        objective, sizes = self._objective, np.maximum(np.abs(curvature.values), 1e-3)
        doubtful = np.abs(objective.correction @ curvature.axes) > _SLIGHT * sizes
        if not doubtful.any():
            return curvature
        if doubtful.mean() > 0.5 or (curvature.values < _CURVED).any():
            return None
        return remeasured(curvature, objective.accurately, self.point.theta, doubtful)

    def _fading(self, influence: float = _FADING) -> Bool[np.ndarray, " free"]:
        """Entries such as a rate on its way to 0, which have come far and now hardly matter."""
        theta, space = self.point.theta, self._space
        far = (np.abs(space.distance(theta, self.start)) > _FADED_FROM) & ~space.shapes
        return far & (self._objective.influence(self.point) * space.units(theta) < influence)

    def _distance(self, theta: Vector | None, influence: float = _FADING) -> float:
        """In the entries that are not fading."""
        assert theta is not None
        moved = self._space.distance(self.point.theta, theta)[~self._fading(influence)]
        return float(np.abs(moved).max(initial=0))

    def _evaluate(self, theta: Vector) -> Point:
        point = self._objective(theta)
        self._met_nan |= bool(np.isnan(point.loss))
        return point

    def _rescore(self) -> bool:
        if (point := self._objective(self.point.theta)).finite:
            self.point = point
        return point.finite

    def _audit(self) -> bool:
        """A NaN nearby, or a long descent, may be the mesh's doing. True if it has been changed."""
        self._met_nan = False
        if self.point.loss > self._to_beat + _FAR_BEHIND:
            return False
        try:
            changed = self._objective.audit(self.point.theta)
        except AccuracyError:
            return False
        self._told = self.point.theta
        if changed:
            self._rescore()
        return changed

    def _units(self) -> Vector:
        """0 for an entry of theta that is not to move."""
        return self._space.units(self.point.theta) * ((self.pinned == 0) & self._objective.felt)

    def _restart(self, hessian: Matrix | None) -> None:
        self._valleys = self._space.valleys(self.point.theta)
        self._descent = Descent(self._evaluate, self._space, self.point, self._units(), hessian)

    def _precondition(self, careful: bool) -> Curvature | None:
        units = self._units()
        curvature = measure(self._objective, self.point, units, careful=careful)
        if (self._units() != units).any():  # The loss has just been seen to depend on another.
            return self._precondition(careful)
        self._restart(None if curvature is None else curvature.positive(units))
        return curvature

    def _descend(self, enough: Enough) -> bool:
        """Step until the loss is level, stalls or has fallen enough. False if that takes long."""
        stalled = False
        for _ in range(_PATIENCE + 2 * len(self.start)):
            if np.abs(self.point.gradient * self._units()).max(initial=0) < _FINAL_SLOPE:
                return True
            # Steps lengthen on a long journey, such as an uncentred covariate asks of the baseline.
            come = np.abs(self._descent.between(self.point.theta, self.start)).max()
            found = self._descent.step(self.point, max(_STEP, come / 5))
            if found is None:
                if stalled:
                    return True
                stalled = True
                self._restart(None)
                continue
            gain, stalled = max(found[1], self.point.loss - found[0].loss), False
            bends = (self._space.valleys(found[0].theta) & ~self._valleys).any()
            if self._move(found[0]) or bends:
                self._restart(self._descent.hessian(self.point.theta))
            elif not (self._met_nan and self._audit()) and enough(self.point, gain):
                return True
            elif gain > _LARGE_GAIN and self.point.scores is not None:
                information = self._objective.information(self.point)
                if information is not None:
                    self._restart(information)
        return False

    def _runs_off(self, point: Point) -> Vector:
        """The direction of each shape that has come far, and goes on at great cost for little."""
        come, step = point.theta - self.start, point.theta - self.point.theta
        running = self._space.shapes & (np.abs(come) > _RUN) & (step * np.sign(come) > 0.4)
        if not running.any() or self.point.loss - point.loss > _LITTLE:
            return 0 * come
        return (
            running * np.sign(come) * (self._objective.cost > max(_DEAR * self._first_cost, _CHEAP))
        )

    def _move(self, point: Point) -> bool:
        """Accept a point, if the objective can follow it there. True if the pins have changed."""
        objective, journey = self._objective, self._descent.between(point.theta, self._told)
        if (running := self._runs_off(point)).any():
            self.pinned, self.held = self.pinned + running, True
            return True
        changed, journey = False, journey * ~self._fading()
        # A guess at a mesh is least to be trusted for laws that are sharp or singular.
        bent = np.abs(point.theta - self.start)[self._space.shapes].max(initial=0) > _BENT
        behind = point.loss >= self._to_beat + _FAR_BEHIND
        bent &= not behind
        follow = objective.audit if bent else objective.follow
        if np.abs(journey).max() > _UNTOLD or (bent and not objective.measured):
            try:
                if behind and objective.cost_at(point.theta) > self._dearest:
                    raise _NotWorthIt
                changed, self._told = follow(point.theta), point.theta
            except AccuracyError as error:  # Go back, and keep the furthest runner there.
                journey = self._space.distance(point.theta, self._told)
                runner = np.abs(journey).argmax()
                self.pinned[runner], self.inaccuracy = np.sign(journey[runner]), str(error)
                self.point = objective(self._told)
                return True
        self.point = point
        if changed and not self._rescore():
            self._audit()
        low, high = self._space.at_limit(point.theta)
        reached = (low | high) & (self.pinned == 0)
        self.pinned += reached * np.where(high, 1, -1)
        return bool(reached.any())


def _gains_under(limit: float) -> Enough:
    """Two small steps in a row, since one may only mean that the curvature is not yet learnt."""
    gains = []

    def enough(point: Point, gain: float) -> bool:
        gains.append(gain)
        return len(gains) > 1 and max(gains[-2:]) < limit

    return enough
