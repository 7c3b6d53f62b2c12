"""The Hessian of the loss, from differences of its gradient, and the directions that are flat.

Differences reuse the one compiled gradient, where a second-order program would take longer to
compile than a whole fit to run. They give each subject's score too. Everything is measured in
`units`, the change of each parameter that matters about as much as a factor e in a rate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .lbfgs import Point
from .reparameterise import Matrix, Vector

_STEP = 1e-6
# Forward differences suffice if the Hessian, scaled to a unit diagonal, has no smaller eigenvalue.
_CLEAR = 3e-3
# A direction is flat if its standard error would be over 100 units, or is lost in rounding.
_FLAT = 1e-4
_FLAT_RELATIVE = 1e-8
# A point is stationary if a Newton step would gain less log-likelihood than this.
_STATIONARY_GAIN = 1e-5


class Curvature(NamedTuple):
    """The Hessian's eigenvalues, and its axes as changes of theta that are one unit long."""

    values: Float[np.ndarray, " direction"]
    axes: Matrix
    slopes: Float[np.ndarray, " direction"]
    scores: Float[np.ndarray, "subject free"]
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

    def whitening(self, least: float = 1e-6) -> Matrix:
        """A basis in which the steepest step is Newton's, damped where the loss is nearly flat."""
        floor = max(least, 1e-2 * float(np.linalg.norm(self.slopes)))
        return self.axes / np.sqrt(np.maximum(np.abs(self.values), floor))

    def inverse(self) -> Float[np.ndarray, "free free"]:
        """The inverse Hessian within the directions that are not flat."""
        axes = self.axes[:, ~self.flat]
        return (axes / self.values[~self.flat]) @ axes.T


def measure(
    evaluate: Callable[[Vector], Point], point: Point, units: Vector, *, careful: bool
) -> Curvature | None:
    """The curvature in the parameters whose unit is not 0. None if the loss nearby is not finite.

    If `careful`, the differences are central wherever forward ones might hide a flat direction.
    """
    moving = np.flatnonzero(units)
    found = _differences(evaluate, point, units, 1)
    if found and careful and not _is_clear(found[0]):
        behind = _differences(evaluate, point, units, -1)
        found = behind and [(one + other) / 2 for one, other in zip(found, behind, strict=True)]
    if not found:
        return None
    values, vectors = np.linalg.eigh(found[0])
    axes = np.diag(units)[:, moving] @ vectors
    return Curvature(values, axes, point.gradient @ axes, found[1])


def _differences(
    evaluate: Callable[[Vector], Point], point: Point, units: Vector, side: int
) -> list[np.ndarray] | None:
    """The Hessian in units, and the subjects' scores."""
    moving = np.flatnonzero(units)
    rows, scores = np.zeros((len(moving),) * 2), np.zeros((point.by_subject.size, len(units)))
    for row, place in enumerate(moving):
        theta = point.theta.copy()
        theta[place] += side * max(_STEP * units[place], 2 * np.spacing(abs(theta[place])))
        other, step = evaluate(theta), theta[place] - point.theta[place]
        if not other.finite:
            return None
        rows[row] = ((other.gradient - point.gradient) * units)[moving] * units[place] / step
        scores[:, place] = (other.by_subject - point.by_subject) / step
    return [(rows + rows.T) / 2, scores]


def _is_clear(hessian: np.ndarray) -> bool:
    sizes = np.sqrt(np.maximum(hessian.diagonal(), 1e-100))
    return bool(np.all(np.linalg.eigvalsh(hessian / np.outer(sizes, sizes)) > _CLEAR))
