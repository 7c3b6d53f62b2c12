"""The Hessian of the loss, from differences of its gradient, and the directions that are flat.

Differences reuse the one compiled gradient, where a second-order program would take longer to
compile than a whole fit to run. They give each subject's score too. Everything is measured in
`units`, the change of each parameter that matters about as much as a factor e in a rate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .lbfgs import Matrix, Point, Vector

_CENTRAL_STEP = 1e-4
_FORWARD_STEP = 1e-6
# A direction is flat if its standard error would be over 100 units, or is lost in rounding.
_FLAT = 1e-4
_FLAT_RELATIVE = 1e-8
# A point is stationary if a Newton step would gain less log-likelihood than this.
_STATIONARY_GAIN = 1e-5


class Curvature(NamedTuple):
    """The Hessian's eigenvalues and axes; an axis is one unit long, and given as a change of theta."""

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

    def whitening(self) -> Matrix:
        """A basis in which the steepest step is Newton's, damped where the loss is nearly flat."""
        floor = max(1e-6, 1e-2 * np.linalg.norm(self.slopes))
        return self.axes / np.sqrt(np.maximum(np.abs(self.values), floor))

    def inverse(self) -> Float[np.ndarray, "free free"]:
        """The inverse Hessian within the directions that are not flat."""
        axes = self.axes[:, ~self.flat]
        return (axes / self.values[~self.flat]) @ axes.T


def measure(
    evaluate: Callable[[Vector], Point], point: Point, basis: Matrix, *, central: bool
) -> Curvature | None:
    """The curvature within `basis`, a column a parameter. None if the loss nearby is not finite."""
    step = _CENTRAL_STEP if central else _FORWARD_STEP
    span = 2 * step if central else step
    size = basis.shape[1]
    hessian, scores = np.zeros((size, size)), np.zeros((point.by_subject.size, size))
    for column, direction in enumerate(basis.T):
        ahead = evaluate(point.theta + step * direction)
        behind = evaluate(point.theta - step * direction) if central else point
        if not (ahead.finite and behind.finite):
            return None
        hessian[column] = (ahead.gradient - behind.gradient) @ basis / span
        scores[:, column] = (ahead.by_subject - behind.by_subject) / span
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    axes = basis @ vectors
    return Curvature(values, axes, point.gradient @ axes, scores @ (basis / (basis**2).sum(0)).T)
