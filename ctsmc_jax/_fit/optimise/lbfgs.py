"""L-BFGS one step at a time, so that the caller can refine a mesh, or be interrupted, in between.

optax supplies the direction. The line search runs in Python and backs off from NaN and infinity.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float

from .reparameterise import Chart, Matrix, Vector

_MEMORY = 40
_PADDING = 32  # Vectors are padded to a multiple of this, so that most fits share one compilation.
_TRIALS = 16
_SUFFICIENT_DECREASE = 1e-4
_CURVATURE = 0.9

_LBFGS = optax.scale_by_lbfgs(memory_size=_MEMORY)
_begin = jax.jit(_LBFGS.init)
_update = jax.jit(_LBFGS.update)


class Point(NamedTuple):
    """Free parameters, with the loss that the search lowers and what was computed beside it."""

    theta: Vector
    loss: float
    gradient: Vector
    log_likelihood: float
    by_subject: Float[np.ndarray, " subject"]

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.loss) and np.isfinite(self.gradient).all())


class Descent:
    """Steps that are straight in a chart, along the columns of `basis`.

    In that basis the Hessian is taken to start as the identity. `room(theta, direction)` is the
    largest multiple of a change of theta that may be taken.
    """

    def __init__(
        self,
        evaluate: Callable[[Vector], Point],
        chart: Chart,
        basis: Matrix,
        room: Callable[[Vector, Vector], float],
    ) -> None:
        self._evaluate, self._chart, self._room = evaluate, chart, room
        self._basis = np.pad(basis, [(0, 0), (0, -basis.shape[1] % _PADDING)])
        self._moved, self._slope = np.zeros((2, self._basis.shape[1]))
        self._state: Any = None

    def step(self, point: Point) -> tuple[Point, float] | None:
        """A lower point and the fall that was expected, or None if no direction leads down.

        `point` is the last step's, perhaps scored anew on another mesh.
        """
        slope, fresh = self._slopes(point), self._state is None
        if fresh:
            state = _begin(self._moved)
        else:
            # What a new mesh does to the gradient must not be learnt as curvature.
            state = self._state._replace(updates=np.add(self._state.updates, slope - self._slope))
        update, self._state = _update(slope, state, self._moved)
        move = -slope if fresh else -np.asarray(update)
        origin, direction = self._chart.position(point.theta), self._basis @ move

        def along(length: float) -> tuple[Point, float]:
            trial = self._evaluate(self._chart.theta(origin + length * direction))
            return trial, float(self._slopes(trial) @ move) if trial.finite else np.inf

        longest = self._room(point.theta, self._chart.pull(point.theta, direction))
        found = _line_search(along, point.loss, float(slope @ move), longest)
        if found is None:
            self._state = None
            return None if fresh else self.step(point)
        length, lower = found
        self._moved, self._slope = self._moved + length * move, self._slopes(lower)
        if (self._slope - slope) @ move <= 0:
            self._state = None  # A step through negative curvature would spoil the memory.
        return lower, float(-slope @ move / 2)

    def _slopes(self, point: Point) -> Vector:
        return self._chart.gradient(point.theta, point.gradient) @ self._basis


def _line_search(
    along: Callable[[float], tuple[Point, float]], loss: float, slope: float, longest: float
) -> tuple[float, Point] | None:
    """`along(length)` gives a point and the slope there; `loss` and `slope` are those at 0."""
    if not (slope < 0 and longest > 0):
        return None
    rounding = 1e-13 * (1 + abs(loss))
    length, best = min(1.0, longest), None
    for _ in range(_TRIALS):
        trial, end_slope = along(length)
        rise = trial.loss - loss if trial.finite else np.inf
        # Near the optimum the loss changes by less than its rounding, and only the slope can tell.
        flatter = rise <= rounding and abs(end_slope) <= -_CURVATURE * slope
        lower = rise <= min(_SUFFICIENT_DECREASE * length * slope, -rounding)
        if best is not None and not (lower and trial.loss < best[1].loss):
            break
        if flatter or lower:
            best = length, trial
            if end_slope >= _CURVATURE * slope or length >= longest:
                break
            length = min(4 * length, longest)
        elif -length * slope < 1e-3 * rounding:
            break
        else:
            excess = max(rise - slope * length, rounding)
            longest = length / 2
            length *= float(np.clip(-slope * length / (2 * excess), 0.1, 0.5))
    return best
