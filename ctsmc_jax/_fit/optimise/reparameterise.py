"""Coordinates in which the loss is nearer to a quadratic, and so takes fewer steps.

Data tell the hazard of a rare transition at the ages that stays reach. In the logs of a Weibull
law's shape and scale, that leaves a long curved valley. It is straight in the log shape and the log
cumulative hazard at such an age, which is minus shape * log(scale / age).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Vector = Float[np.ndarray, " free"]
Matrix = Float[np.ndarray, "free direction"]


class Chart(NamedTuple):
    """The places in theta of each such law's shape and scale, and the log of its age."""

    shapes: Int[np.ndarray, " law"]
    scales: Int[np.ndarray, " law"]
    log_ages: Float[np.ndarray, " law"]

    def position(self, theta: Vector) -> Vector:
        position = theta.copy()
        position[self.scales] = np.exp(theta[self.shapes]) * (theta[self.scales] - self.log_ages)
        return position

    def theta(self, position: Vector) -> Vector:
        theta = position.copy()
        theta[self.scales] = self.log_ages + position[self.scales] / np.exp(position[self.shapes])
        return theta

    def push(self, theta: Vector, moves: Matrix) -> Matrix:
        """Small changes of theta, as changes of the position."""
        pushed, (shape, lever) = moves.copy(), self._terms(theta)
        pushed[self.scales] = shape[:, None] * (
            moves[self.scales] + lever[:, None] * moves[self.shapes]
        )
        return pushed

    def pull(self, theta: Vector, move: Vector) -> Vector:
        """A small change of the position, as a change of theta."""
        pulled, (shape, lever) = move.copy(), self._terms(theta)
        pulled[self.scales] = move[self.scales] / shape - lever * move[self.shapes]
        return pulled

    def gradient(self, theta: Vector, by_theta: Vector) -> Vector:
        gradient, (shape, lever) = by_theta.copy(), self._terms(theta)
        gradient[self.scales] /= shape
        np.subtract.at(gradient, self.shapes, lever * by_theta[self.scales])
        return gradient

    def _terms(self, theta: Vector) -> tuple[Vector, Vector]:
        return np.exp(theta[self.shapes]), theta[self.scales] - self.log_ages
