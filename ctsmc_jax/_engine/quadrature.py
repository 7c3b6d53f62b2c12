"""Gauss rules on [0, 1], and the polynomials that interpolate at their nodes."""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from .._arrays import AnyArray


class Rule(NamedTuple):
    """The Gauss-Legendre rule in v, for the variable `v ** bunch`."""

    nodes: Float[np.ndarray, " node"]
    weights: Float[np.ndarray, " node"]
    bunch: int

    def integrals(self, ends: Float[np.ndarray, " end"]) -> Float[np.ndarray, "end node"]:
        """The weights that integrate from 0 to each of these ends."""
        size = len(self.nodes)
        stretch = self.weights / gauss(size).weights
        return lagrange(size, ends ** (1 / self.bunch), -1).T * stretch


@cache
def gauss(size: int, bunch: int = 1) -> Rule:
    """A `bunch` above 1 crowds the nodes towards 0, where a hazard may be singular."""
    if bunch > 1:
        even, weights, _ = gauss(size)
        return Rule(even**bunch, weights * bunch * even ** (bunch - 1), bunch)
    roots, weights = legendre.leggauss(size)
    return Rule((roots + 1) / 2, weights / 2, 1)


def lagrange(order: int, at: np.ndarray, derivative: int = 0) -> Float[np.ndarray, "basis *at"]:
    """On the host: the Lagrange basis on the Gauss nodes, its slope (1) or its integral (-1)."""
    series = np.linalg.inv(legendre.legvander(2 * gauss(order).nodes - 1, order - 1))
    if derivative == 1:
        series = legendre.legder(series, scl=2)
    elif derivative == -1:
        series = legendre.legint(series, lbnd=-1, scl=0.5)
    return legendre.legval(2 * at - 1, series)


def basis(order: int, at: AnyArray) -> Float[AnyArray, "*at basis"]:
    """The same basis as a product, which JAX can trace and which is exactly 0 or 1 at a node."""
    nodes, at = gauss(order).nodes, at[..., None]
    value = 1 + 0 * at
    for step in range(1, order):
        other = np.roll(nodes, step)
        value = value * ((at - other.astype(at.dtype)) * (1 / (nodes - other)).astype(at.dtype))
    return value
