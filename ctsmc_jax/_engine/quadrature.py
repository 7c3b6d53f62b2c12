"""Quadrature on [0, 1], worked out on the host.

Exits are integrals of a polynomial against a distribution function. They are taken by parts, so
that they need only the function's values, which are finite even where the density is not.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .._arrays import AnyArray


class Rule(NamedTuple):
    """Nodes and weights on [0, 1].

    `partial[point, node]` integrates from 0 to a point. `slope[node, point]` differentiates a
    function that is 0 at 0.
    """

    nodes: np.ndarray
    weights: np.ndarray
    partial: np.ndarray
    slope: np.ndarray

    @property
    def points(self) -> np.ndarray:
        """The nodes, then the right edge."""
        return np.append(self.nodes, 1.0)


class Spread(NamedTuple):
    """Shares what happens at a rule's points among the cohorts of a block.

    `by_parts[q, point]` takes a distribution function to the integral of basis q against it;
    `direct[q, node]` does the same for a density.
    """

    by_parts: np.ndarray
    direct: np.ndarray


def _legendre(order: int, at: np.ndarray, derivative: int = 0) -> np.ndarray:
    """[basis, at]: the Lagrange basis on the Gauss nodes, its slope (1) or its integral (-1)."""
    series = np.linalg.inv(legendre.legvander(legendre.leggauss(order)[0], order - 1))
    if derivative == 1:
        series = legendre.legder(series, scl=2)
    elif derivative == -1:
        series = legendre.legint(series, lbnd=-1, scl=0.5)
    return legendre.legval(2 * at - 1, series)


@cache
def gauss(size: int, bunch: int = 1) -> Rule:
    """The Gauss-Legendre rule in v, for the variable v ** bunch."""
    roots, weights = legendre.leggauss(size)
    even = (roots + 1) / 2
    stretch = bunch * even ** (bunch - 1)
    partial = _legendre(size, np.append(even, 1.0), -1).T * stretch
    series = np.linalg.inv(legendre.legvander(np.hstack([-1, roots, 1]), size + 1))[:, 1:]
    slope = legendre.legval(roots, legendre.legder(series, scl=2)) / stretch
    return Rule(even**bunch, weights / 2 * stretch, partial, slope.T)


def spread(order: int, rule: Rule, start: float, end: float) -> Spread:
    """For a stretch of time that runs from `start` to `end` in a block's own coordinate."""
    at = start + (end - start) * rule.nodes
    slopes = (end - start) * _legendre(order, at, 1)
    by_parts = np.hstack([-slopes * rule.weights, _legendre(order, np.array([end]))])
    return Spread(by_parts, _legendre(order, at) * rule.weights)


@cache
def own_spread(order: int, rule_size: int, bunch: int) -> Spread:
    """For a block's own cohorts, each from its birth on: `[(order born), (point born)]`."""
    spreads = [spread(order, gauss(rule_size, bunch), node, 0) for node in gauss(order).nodes]
    joined = (np.einsum("bqi,bc->qbic", each, np.eye(order)) for each in zip(*spreads, strict=True))
    return Spread(*(each.reshape(order * order, -1) for each in joined))


def basis(order: int, at: AnyArray) -> AnyArray:
    """[..., basis, last axis]: the Lagrange basis on the Gauss nodes, exactly 0 or 1 at a node."""
    nodes, at = gauss(order).nodes[:, None], at[..., None, :]
    value = 1 + 0 * at
    for step in range(1, order):
        other = np.roll(nodes, step)
        value = value * ((at - other) * (1 / (nodes - other)))
    return value
