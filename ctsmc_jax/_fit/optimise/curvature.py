"""The Hessian of the loss, from differences of its gradient, and the directions that are flat.

Differences reuse the one compiled gradient, where a second-order program would take longer to
compile than a whole fit to run. Everything is measured in `units`, the
change of each parameter that matters about as much as a factor e in a rate.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .descent import Point
from .space import Matrix, Space, Vector

_STEP = 1e-6
# Forward differences suffice if the Hessian, scaled to a unit diagonal, has no smaller eigenvalue.
_CLEAR = 3e-3
# A direction is flat if its standard error would be over 100 units, or is lost in rounding.
_FLAT = 1e-4
_FLAT_RELATIVE = 1e-8
# The share of a curvature by which a better loss may amend it.
_AMENDED = 0.2
# A point is stationary if a Newton step would gain less log-likelihood than this.
_STATIONARY_GAIN = 1e-5
# In units: how far to look along a flat direction, and the change of the loss that counts.
_DISTANCES, _NOTICEABLE = (1.0, 3.0, 9.0, 27.0), 1e-4
# Where probes cannot tell, a parameter that has come this many units is taken to be running off.
FAR = 6.0

Loss = Callable[[Vector], Point]


class Curvature(NamedTuple):
    """The Hessian's eigenvalues, and its axes as changes of theta that are one unit long."""

    values: Float[np.ndarray, " direction"]
    axes: Matrix
    slopes: Float[np.ndarray, " direction"]
    floor: float = _FLAT

    @property
    def stationary(self) -> bool:
        gain = np.sum(self.slopes**2 / np.maximum(np.abs(self.values), _FLAT)) / 2
        return bool(gain < _STATIONARY_GAIN)

    @property
    def flat(self) -> Bool[np.ndarray, " direction"]:
        # Along a curved ridge the eigenvalue is as large as the gradient that remains.
        remaining = 10 * np.linalg.norm(self.slopes)
        return self.values < max(self.floor, _FLAT_RELATIVE * self.values.max(initial=0), remaining)

    @property
    def gain(self) -> float:
        """What Newton's step would gain in the directions that are clearly curved."""
        curved = self.values > 1
        return float(np.sum(self.slopes[curved] ** 2 / self.values[curved]) / 2)

    def at(self, point: Point) -> "Curvature":
        """The same Hessian, with the slopes of another point."""
        return self._replace(slopes=point.gradient @ self.axes)

    def positive(self, units: Vector) -> Matrix:
        """A Hessian in theta for Newton's steps, damped where the loss is nearly flat."""
        floor = max(1e-6, 1e-2 * float(np.linalg.norm(self.slopes)))
        duals = self.axes / np.where(units > 0, units, 1)[:, None] ** 2
        return (duals * np.maximum(np.abs(self.values), floor)) @ duals.T

    def inverse(self) -> Float[np.ndarray, "free free"]:
        """The inverse Hessian within the directions that are not flat."""
        axes = self.axes[:, ~self.flat]
        return (axes / self.values[~self.flat]) @ axes.T


def measure(evaluate: Loss, point: Point, units: Vector, *, careful: bool) -> Curvature | None:
    """The curvature in the parameters whose unit is not 0. None if the loss nearby is not finite.

    If `careful`, the differences are central wherever forward ones might hide a flat direction.
    """
    found = _differences(evaluate, point, units, 1)
    if found is not None and careful and not _is_clear(found):
        behind = _differences(evaluate, point, units, -1)
        found = None if behind is None else (found + behind) / 2
    if found is None:
        return None
    values, vectors = np.linalg.eigh(found)
    axes = np.diag(units)[:, np.flatnonzero(units)] @ vectors
    return Curvature(values, axes, point.gradient @ axes)


def remeasured(
    curvature: Curvature, evaluate: Loss, theta: Vector, doubtful: Bool[np.ndarray, " direction"]
) -> Curvature | None:
    """With the `doubtful` axes measured on a better loss. None if that changes them greatly, since
    the others are then in doubt too."""
    (values, axes, slopes, floor), here = curvature, evaluate(theta).gradient
    moved = [evaluate(theta + _STEP * axis).gradient for axis in axes.T[doubtful]]
    change = np.zeros((len(values),) * 2)
    change[doubtful] = (np.array(moved) - here) @ axes / _STEP - np.diag(values)[doubtful]
    change = (change + change.T) / np.where(np.outer(doubtful, doubtful), 2, 1)
    if not (np.abs(change) <= _AMENDED * np.sqrt(np.outer(values, values))).all():
        return None
    values, turn = np.linalg.eigh(np.diag(values) + change)
    return Curvature(values, axes @ turn, slopes @ turn, floor)


def _differences(evaluate: Loss, point: Point, units: Vector, side: int) -> np.ndarray | None:
    """The Hessian in units."""
    moving = np.flatnonzero(units)
    rows = np.zeros((len(moving),) * 2)
    for row, place in enumerate(moving):
        theta = point.theta.copy()
        theta[place] += side * max(_STEP * units[place], 2 * np.spacing(abs(theta[place])))
        other, step = evaluate(theta), theta[place] - point.theta[place]
        if not other.finite:
            return None
        rows[row] = ((other.gradient - point.gradient) * units)[moving] * units[place] / step
    return (rows + rows.T) / 2


def _is_clear(hessian: np.ndarray) -> bool:
    sizes = np.sqrt(np.maximum(hessian.diagonal(), 1e-100))
    return bool(np.all(np.linalg.eigvalsh(hessian / np.outer(sizes, sizes)) > _CLEAR))


def probe(
    evaluate: Loss,
    space: Space,
    point: Point,
    start: Vector,
    curvature: Curvature,
    gone: Bool[np.ndarray, " free"],
) -> tuple[Vector, Point | None]:
    """The direction, in units, in which parameters run off; or a better point to go on from.

    Each flat direction is looked along both ways. Where a parameter runs off, the loss stays level
    ahead and rises behind. Along a ridge it does the same on both sides. At a saddle, or on a
    plateau that the search strayed onto, one side is lower. An entry that has `gone` so far that
    it hardly matters needs no look, if the loss still falls ahead of it.
    """
    units, travelled = space.units(point.theta), space.distance(point.theta, start)
    runaway = np.zeros(len(units))
    for direction in _directions(curvature.axes[:, curvature.flat] / units[:, None]):
        main = np.abs(direction) > 0.1
        if (gone & (travelled * point.gradient < 0))[main].all():
            runaway += main * np.sign(travelled)
            continue
        side, lower = _look(evaluate, space, point, direction * units, curvature)
        if lower is not None:
            return runaway, lower
        along = travelled @ direction / (direction @ direction)
        runaway += direction * (side or np.sign(along) * (abs(along) > FAR))
    return runaway, None


def _directions(flat: np.ndarray) -> Iterator[Vector]:
    """For each parameter, the flat direction that moves it most; alike ones only once."""
    seen = np.zeros((0, len(flat)))
    for direction in flat @ flat.T:
        length = np.linalg.norm(direction)
        if length > 0.1 and np.all(np.abs(seen @ direction) < 0.99 * length):
            seen = np.vstack([seen, direction / length])
            yield direction / np.abs(direction).max()


def _look(
    evaluate: Loss, space: Space, point: Point, direction: Vector, curvature: Curvature
) -> tuple[int, Point | None]:
    """+1 or -1 for the side on which alone the loss stays level, or 0; and any better point."""
    for distance in _DISTANCES:
        ends = [evaluate(space.clip(point.theta + s * distance * direction)) for s in (1, -1)]
        rises = np.array([end.loss - point.loss for end in ends])
        if np.isnan(rises).any():
            break
        best = int(rises.argmin())
        if rises[best] < -_NOTICEABLE and ends[best].finite:
            return 0, ends[best]
        for end, rise in zip(ends, rises, strict=True):
            if rise < _NOTICEABLE and end.finite and curvature.at(end).gain > 100 * _NOTICEABLE:
                return 0, end
        if rises.max() > _NOTICEABLE:
            level = rises[best] < min(_NOTICEABLE, 1e-2 * rises.max())
            return (1, -1)[best] * bool(level), None
    return 0, None
