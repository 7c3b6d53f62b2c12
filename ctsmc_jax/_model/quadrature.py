"""Integrals over all ages, for laws of any scale, sharpness and tail.

The axis of log age is cut into panels where a law's cumulative hazard crosses fixed levels, and at
even steps too, with a Gauss-Legendre rule in each. The panels carry no derivative, so a derivative
of an integral is the integral of the derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from .logspace import along_last, by_precision, floats

_NODES, _WEIGHTS = legendre.leggauss(12)
_EVEN_EDGES = 96
# Logs of cumulative hazards, from a survival that rounds to 1 to one that underflows.
LEVELS = np.concatenate(
    [np.arange(-36.0, -12, 3), np.arange(-12.0, -2, 1), np.arange(-2.0, 6.6, 0.5)]
)


def log_age_range() -> float:
    """No age beyond exp(± this) is looked at."""
    return by_precision(690.0, 80.0)


def crossing(rising: Callable[[Array], Array], levels: Array, reach: float) -> Array:
    """The last log age within ±reach at which an elementwise function is still below `levels`."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        below = rising(middle) < levels
        return jnp.where(below, middle, low), jnp.where(below, high, middle)

    ends = jnp.full_like(levels, -reach), jnp.full_like(levels, reach)
    return jax.lax.fori_loop(0, int(by_precision(64, 34)), halve, ends)[0]


def with_slope(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    """The values and derivatives of an elementwise function."""
    return jax.jvp(function, (at,), (jnp.ones_like(at),))


class Panels(NamedTuple):
    """`log_ages` holds the first edge, then every panel's nodes, then the last edge."""

    log_ages: Float[Array, " point"]
    half_widths: Float[Array, "panel 1"]

    def integral(self, values: Float[Array, "... point"]) -> Float[Array, "..."]:
        """The integral over log age, from the first edge to the last."""
        return (self._by_panel(values) * along_last(_WEIGHTS, values)).sum((-2, -1))

    def running_integral(self, values: Float[Array, " point"]) -> Float[Array, " point"]:
        """The integral from the first edge to each point."""
        scaled = self._by_panel(values)
        ends = jnp.cumsum((scaled * floats(_WEIGHTS)[None]).sum(-1))
        starts = jnp.pad(ends[:-1], (1, 0))
        within = jnp.matmul(scaled, floats(_partial_weights()), precision="highest")
        return jnp.concatenate([starts[:1], (starts[:, None] + within).ravel(), ends[-1:]])

    def mean(self, hazard: Float[Array, " point"], last_slope: Float[Array, ""]) -> Array:
        """The mean stay, from the cumulative hazard and its last derivative in log age.

        Past the last edge the survival is taken to be a power of age.
        """
        area = jnp.exp(self.log_ages - hazard)
        finite = (last_slope > 1 + by_precision(1e-12, 1e-5)) | (area[-1] == 0)
        tail = area[-1] / jnp.where(finite & (area[-1] > 0), last_slope - 1, 1.0)
        return jnp.where(finite, area[0] + self.integral(area) + tail, jnp.inf)

    def _by_panel(self, values: Array) -> Array:
        inner = values[..., 1:-1]
        by_panel = inner.reshape(*inner.shape[:-1], -1, len(_NODES))
        return by_panel * jnp.broadcast_to(self.half_widths, by_panel.shape)


def panels(edges: Float[Array, " edge"], last: Float[Array, ""]) -> Panels:
    """Panels that end at `last`, with these edges in any order."""
    edges, last = jax.lax.stop_gradient((jnp.minimum(edges, last), last))
    edges = jnp.sort(jnp.concatenate([edges, jnp.linspace(edges.min(), last, _EVEN_EDGES)]))
    half_widths = jnp.diff(edges)[:, None] / 2
    nodes = edges[:-1, None] + half_widths * floats(1 + _NODES)[None]
    return Panels(jnp.concatenate([edges[:1], nodes.ravel(), edges[-1:]]), half_widths)


def _partial_weights() -> np.ndarray:
    """[i, j]: the integral from -1 to node j of the Lagrange polynomial of node i."""
    basis = np.linalg.inv(legendre.legvander(_NODES, len(_NODES) - 1))
    return legendre.legval(_NODES, legendre.legint(basis, lbnd=-1))
