"""L-BFGS one step at a time, so that the caller can refine a mesh, or be interrupted, in between.

optax supplies the direction. The line search runs in Python and backs off from NaN and infinity.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float

Vector = Float[np.ndarray, " free"]
Matrix = Float[np.ndarray, "free direction"]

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


def steps(
    evaluate: Callable[[Vector], Point],
    point: Point,
    basis: Matrix,
    room: Callable[[Vector, Vector], float],
) -> Iterator[tuple[Point, float]]:
    """Yield ever lower points, each with the fall in the loss that was expected on the way to it.

    The search moves along the columns of `basis`, in which the Hessian is taken to start as the
    identity. `room(theta, direction)` is the largest multiple of a direction that may be taken.
    The steps end when not even the steepest direction leads down.
    """
    size = basis.shape[1]
    basis = np.pad(basis, [(0, 0), (0, -size % _PADDING)])
    position, state = np.zeros(basis.shape[1]), None
    while True:
        slope = basis.T @ point.gradient
        fresh = state is None
        update, state = _update(slope, _begin(position) if fresh else state, position)
        move = -slope if fresh else -np.asarray(update)
        direction = basis @ move
        found = _line_search(evaluate, point, direction, room(point.theta, direction))
        if found is None:
            if fresh:
                return
            state = None
            continue
        length, lower = found
        if (lower.gradient - point.gradient) @ direction <= 0:
            state = None  # A step through negative curvature would spoil the memory.
        point, position = lower, position + length * move
        yield point, float(-slope @ move / 2)


def _line_search(
    evaluate: Callable[[Vector], Point], start: Point, direction: Vector, longest: float
) -> tuple[float, Point] | None:
    slope = start.gradient @ direction
    if not (slope < 0 and longest > 0):
        return None
    rounding = 1e-13 * (1 + abs(start.loss))
    length, best = min(1.0, longest), None
    for _ in range(_TRIALS):
        trial = evaluate(start.theta + length * direction)
        rise = trial.loss - start.loss if trial.finite else np.inf
        end_slope = trial.gradient @ direction if trial.finite else np.inf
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
