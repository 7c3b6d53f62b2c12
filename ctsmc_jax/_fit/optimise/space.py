"""The space of free parameters: how far is far for each, where it ends, and how it is curved."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._data.table import Data
from ..._infer.readings import encode
from ..design import distances
from ..parameters.free import Layout
from ..processes import mean_over_processes

# Logs and log odds stay where their exponentials, and products of two, are ordinary floats.
LOG_LIMIT = 200.0
# Beyond these a law is a spike for every purpose, and the likelihood may be unbounded.
SHAPE_LIMITS = (1e-3, 1e4)
# An sd has collapsed at this share of the readings' own spread.
COLLAPSED = 1e-8
# By a scale's role: the power of the shape in its `Chart`.
_POWERS = {"scale": 1, "tail scale": 1, "log scale": -1}
# For a "tail scale", in logs: the shape below which it acts as a scale, and how many records long
# it may be. Further out, the ages that matter would near the end of the law's table.
_SMALL_SHAPE, _TAIL_LIMIT = -0.3, 60.0


Vector = Float[np.ndarray, " free"]
Matrix = Float[np.ndarray, "free direction"]


class Chart(NamedTuple):
    """Coordinates in which the loss is nearer to a quadratic, and so takes fewer steps.

    Data tell the hazard of a rare transition at the ages that stays reach. In the logs of a Weibull
    law's shape and scale, that leaves a long curved valley. It is straight in the log shape and the
    log cumulative hazard at such an age, which is minus shape * log(scale / age). Other laws are
    alike, with the shape to another power. `shapes` and `scales` are places in theta.
    """

    shapes: Int[np.ndarray, " law"]
    scales: Int[np.ndarray, " law"]
    powers: Int[np.ndarray, " law"]
    log_ages: Float[np.ndarray, " law"]

    def position(self, theta: Vector) -> Vector:
        position = theta.copy()
        position[self.scales] = self._terms(theta)[0] * (theta[self.scales] - self.log_ages)
        return position

    def theta(self, position: Vector) -> Vector:
        theta = position.copy()
        theta[self.scales] = self.log_ages + position[self.scales] / self._terms(position)[0]
        return theta

    def push(self, theta: Vector, moves: Matrix) -> Matrix:
        """Small changes of theta, as changes of the position."""
        pushed, (shape, lever) = moves.copy(), self._terms(theta)
        pushed[self.scales] = shape[:, None] * (
            moves[self.scales] + lever[:, None] * moves[self.shapes]
        )
        return pushed

    def pull(self, theta: Vector, moves: Matrix) -> Matrix:
        """Small changes of the position, as changes of theta."""
        pulled, (shape, lever) = moves.copy(), self._terms(theta)
        pulled[self.scales] = (
            moves[self.scales] / shape[:, None] - lever[:, None] * moves[self.shapes]
        )
        return pulled

    def gradient(self, theta: Vector, by_theta: Vector) -> Vector:
        gradient, (shape, lever) = by_theta.copy(), self._terms(theta)
        gradient[self.scales] /= shape
        np.subtract.at(gradient, self.shapes, lever * by_theta[self.scales])
        return gradient

    def _terms(self, theta: Vector) -> tuple[Vector, Vector]:
        lever = theta[self.scales] - self.log_ages
        return np.exp(self.powers * theta[self.shapes]), self.powers * lever


class Space:
    """The `lower` and `upper` limits of theta, its `units`, and which entries are `shapes`."""

    def __init__(self, layout: Layout, data: Data) -> None:
        self._recipe, self._parameters = layout.recipe, [group[0] for group in layout.free]
        self.upper = np.array(
            [np.inf if p.support == "real" else LOG_LIMIT for p in self._parameters]
        )
        spans = np.bincount(data.visits.subject, data.visits.gap)
        self._log_span = np.log(_size(spans))
        places = {p.slot: place for place, group in enumerate(layout.free) for p in group}
        laws = [
            (places[int(p.source or 0)], place, _POWERS[p.role], p.role == "tail scale")
            for place, (p, *tied) in enumerate(layout.free)
            if p.role in _POWERS and p.source in places and not tied
        ]
        self._laws = np.array(laws, int).reshape(-1, 4)
        self.shapes = np.array([p.role == "shape" for p in self._parameters], bool)
        self.lower, self._units = -self.upper, np.ones(len(self.upper))
        for place, p in enumerate(self._parameters):
            if p.role == "shape":
                self.lower[place], self.upper[place] = np.log(SHAPE_LIMITS)
            elif p.role == "tail scale":
                self.upper[place] = min(self._log_span + _TAIL_LIMIT, LOG_LIMIT)
            elif p.role == "sd":
                readings = encode(layout.model, data).reshape(len(data.times), -1)[:, p.source]
                self.lower[place] = np.log(COLLAPSED * _spread(readings))
            elif p.is_slope:
                self._units[place] = 1 / _size(distances(layout.model, data, str(p.source)))

    def units(self, theta: Vector) -> Vector:
        """The change of each entry that matters about as much as a factor e in a rate."""
        units, natural = self._units.copy(), self._recipe.natural(theta)
        for place, p in enumerate(self._parameters):
            if p.gauges:
                units[place] *= np.abs(natural[list(p.gauges)]).max() ** p.power
            elif p.role == "own" and p.support == "real":
                units[place] = max(abs(theta[place]), 1.0)
        return units

    def valleys(self, theta: Vector) -> Bool[np.ndarray, " law"]:
        """The laws whose shape and scale a chart at theta would straighten."""
        return (self._laws[:, 3] == 0) | (theta[self._laws[:, 0]] < _SMALL_SHAPE)

    def chart(self, theta: Vector, moving: Bool[np.ndarray, " free"]) -> Chart:
        """Anchored at the state's shortest scale, or at half a record's length if that is less."""
        shapes, scales, powers, _ = self._laws[
            moving[self._laws[:, :2]].all(1) & self.valleys(theta)
        ].T
        rivals: dict[Hashable, float] = {}
        states = [self._parameters[place].state for place in scales]
        for state, scale in zip(states, theta[scales], strict=True):
            rivals[state] = np.inf if state is None else min(rivals.get(state, np.inf), scale)
        shortest = np.minimum(theta[scales], [rivals[state] for state in states])
        return Chart(shapes, scales, powers, np.minimum(shortest, self._log_span - np.log(2)))

    def distance(self, theta: Vector, other: Vector) -> Vector:
        """From `other` to `theta`, in the larger of their units."""
        return (theta - other) / np.maximum(self.units(theta), self.units(other))

    def clip(self, theta: Vector, margin: float = 0.1) -> Vector:
        return np.clip(theta, self.lower + margin, self.upper - margin)

    def at_limit(
        self, theta: Vector
    ) -> tuple[Bool[np.ndarray, " free"], Bool[np.ndarray, " free"]]:
        return theta < self.lower + 1e-3, theta > self.upper - 1e-3


def _size(column: np.ndarray) -> float:
    square = mean_over_processes(column[~np.isnan(column)] ** 2)
    return float(np.sqrt(square)) if square > 0 else 1.0


def _spread(column: np.ndarray) -> float:
    known = column[~np.isnan(column)]
    variance, size = mean_over_processes((known - mean_over_processes(known)) ** 2), _size(known)
    return float(np.sqrt(variance)) if variance > (1e-14 * size) ** 2 else size
