"""Quasi-Newton steps, one at a time, so that the caller can stop or change the loss in between.

The Hessian is kept whole and updated by BFGS. A step that would go too far is damped, which holds
back the flat directions and not the others. It is a few lines of NumPy, where an optimiser from a
library would take longer to import and compile than most fits take to run.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .space import Matrix, Space, Vector

_TRIALS = 16
_SUFFICIENT_DECREASE = 1e-4
_CURVATURE = 0.9


class Point(NamedTuple):
    """Free parameters, with the loss that the search lowers and what was computed beside it."""

    theta: Vector
    loss: float
    gradient: Vector
    log_likelihood: float
    scores: Float[np.ndarray, "subject free"] | None = None

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.loss) and np.isfinite(self.gradient).all())


class Descent:
    """Steps that are straight in the space's chart at `point`, in the entries with `units`.

    `hessian` is a first guess in theta. With none, the first step is half a unit long.
    """

    def __init__(
        self,
        evaluate: Callable[[Vector], Point],
        space: Space,
        point: Point,
        units: Vector,
        hessian: Matrix | None,
    ) -> None:
        self._evaluate, self._space = evaluate, space
        self._chart = space.chart(point.theta, units > 0)
        self._basis, self._moving = np.diag(units)[:, units > 0], units > 0
        # Sharp laws are dear, so a shape goes half as far.
        self._lengths = 1.0 + space.shapes[units > 0]
        self._units, self._guessed = units[units > 0], hessian is None
        if hessian is None:
            self._hessian = np.eye(len(self._units)) * max(
                2 * np.linalg.norm(self._slopes(point)), 1
            )
        else:
            moves = self._chart.pull(point.theta, self._basis)
            self._hessian = moves.T @ hessian @ moves

    def _slopes(self, point: Point) -> Vector:
        return self._chart.gradient(point.theta, point.gradient) @ self._basis

    def between(self, theta: Vector, other: Vector) -> Vector:
        """From `other` to `theta` in the chart, in units; 0 for an entry that does not move."""
        away, moved = (
            np.zeros(len(theta)),
            self._chart.position(theta) - self._chart.position(other),
        )
        away[self._moving] = moved[self._moving] / self._units
        return away

    def errors_between(self, theta: Vector, other: Vector) -> float:
        """The squared distance in standard errors, none of which counts as over a unit."""
        away = self.between(theta, other)[self._moving]
        return float(away @ self._hessian @ away + away @ away)

    def hessian(self, theta: Vector) -> Matrix:
        """What has been learnt of it, in theta."""
        moves = self._chart.push(theta, np.eye(len(theta)))[self._moving] / self._units[:, None]
        return moves.T @ self._hessian @ moves

    def _move(self, slope: Vector, reach: float) -> Vector:
        """Newton's step, damped until no entry goes beyond the reach."""
        size = np.abs(slope).max(initial=0)
        damping = 1e-13 * np.abs(self._hessian).max(initial=0) + 1e-300
        while True:
            move = -np.linalg.solve(self._hessian + damping * np.eye(len(slope)), slope)
            longest = np.abs(move * self._lengths).max(initial=0)
            if longest <= reach and slope @ move <= 0:
                return move
            along = abs(slope @ move) / (move @ move) if 0 < longest < 1e150 else size
            damping = max(1.5 * damping, damping + along * min(max(longest / reach - 1, 0.3), 1e6))

    def step(self, point: Point, reach: float) -> tuple[Point, float] | None:
        """A lower point and the fall that was expected, or None if the step leads nowhere."""
        slope, chart = self._slopes(point), self._chart
        move = self._move(slope, reach)
        origin, direction = chart.position(point.theta), self._basis @ move

        def along(length: float) -> tuple[Point, float]:
            with np.errstate(all="ignore"):
                theta = chart.theta(origin + length * direction)
            trial = self._evaluate(self._space.clip(theta, 0))
            return trial, float(self._slopes(trial) @ move) if trial.finite else np.inf

        longest = reach / max(np.abs(move * self._lengths).max(initial=0), 1e-300)
        found = _line_search(along, point.loss, float(slope @ move), longest)
        if found is None:
            return None
        moved = (chart.position(found.theta) - origin)[self._moving] / self._units
        self._learn(moved, self._slopes(found) - slope)
        return found, float(-slope @ move / 2)

    def _learn(self, moved: Vector, change: Vector) -> None:
        """BFGS with Powell's damping, which keeps the Hessian positive on any loss."""
        bend = moved @ change
        if self._guessed and bend > 0:
            self._hessian, self._guessed = np.eye(len(moved)) * bend / (moved @ moved), False
        expected = self._hessian @ moved
        if not (believed := moved @ expected) > 0:
            return
        if bend < 0.2 * believed:
            trust = 0.8 * believed / (believed - bend)
            change, bend = trust * change + (1 - trust) * expected, 0.2 * believed
        self._hessian += np.outer(change, change) / bend - np.outer(expected, expected) / believed


def _line_search(
    along: Callable[[float], tuple[Point, float]], loss: float, slope: float, longest: float
) -> Point | None:
    """`along(length)` gives a point and the slope there; `loss` and `slope` are those at 0."""
    if not slope < 0:
        return None
    rounding = 1e-13 * (1 + abs(loss))
    length, best = 1.0, None
    for _ in range(_TRIALS):
        trial, end_slope = along(length)
        rise = trial.loss - loss if trial.finite else np.inf
        # Near the optimum the loss changes by less than its rounding, and only the slope can tell.
        flatter = rise <= rounding and abs(end_slope) <= -_CURVATURE * slope
        lower = rise <= min(_SUFFICIENT_DECREASE * length * slope, -rounding)
        if best is not None and not (lower and trial.loss < best.loss):
            break
        if flatter or lower:
            best = trial
            if end_slope >= _CURVATURE * slope or 1.5 * length >= longest:
                break
            length = min(4 * length, longest)
        elif -length * slope < 1e-3 * rounding:
            break
        else:
            excess = max(rise - slope * length, rounding)
            longest = length / 2
            length *= float(np.clip(-slope * length / (2 * excess), 0.1, 0.5))
    return best
