"""Tell why the loss is flat in some direction, by looking far along it both ways.

Where a parameter runs off, the loss stays level ahead and rises behind. Along a ridge it does the
same on both sides. At a saddle, or on a plateau that the search strayed onto, one side is lower.
A ridge may also hold a maximum only in places, and slope away elsewhere.
"""

from collections.abc import Iterator

import numpy as np

from ..objective import Objective
from .curvature import Curvature
from .lbfgs import Point
from .reparameterise import Vector
from .space import Space

_DISTANCES = (1.0, 3.0, 9.0, 27.0)
_NOTICEABLE = 1e-4
# Where probes cannot tell, a parameter that has come this many units is taken to be running off.
FAR = 6.0


def probe(
    objective: Objective, space: Space, point: Point, start: Vector, curvature: Curvature
) -> tuple[Vector, Point | None]:
    """The direction, in units, in which parameters run off; or a better point to go on from."""
    units, travelled = space.units(point.theta), space.distance(point.theta, start)
    runaway = np.zeros(len(units))
    for direction in _directions(curvature.axes[:, curvature.flat] / units[:, None]):
        side, lower = _look(objective, space, point, direction * units, curvature)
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
    objective: Objective, space: Space, point: Point, direction: Vector, curvature: Curvature
) -> tuple[int, Point | None]:
    """+1 or -1 for the side on which alone the loss stays level, or 0; and any better point."""
    for distance in _DISTANCES:
        ends = [objective(space.clip(point.theta + s * distance * direction)) for s in (1, -1)]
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
