"""Costly laws as tables: log cumulative hazard against log age, in polynomial pieces.

A table is made once for each value of the parameters. Its pieces are narrow where the curve bends
and widen towards both tails, where it is nearly straight.
"""

from functools import cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.lax import stop_gradient
from jaxtyping import Float

from .linear import matmul
from .scaled import headroom

_PIECES = 96  # on each side of the centre


def _warp(distance: Array) -> Array:
    return jnp.sqrt(jnp.sqrt(1 + distance)) - 1


@cache
def _interpolation(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev-Lobatto points on [-1/2, 1/2], and the map from values there to coefficients."""
    points = -np.cos(np.pi * np.arange(degree + 1) / degree) / 2
    return points, np.linalg.inv(np.vander(points))


def _horner(coefficients: Array, piece: Array, offset: Array) -> Array:
    value = jnp.zeros_like(offset)
    for row in coefficients:
        entry = row.at[piece].get(mode="promise_in_bounds", wrap_negative_indices=False)
        value = value * offset + entry
    return value


@jax.custom_jvp
def _look_up(
    parameters: Array, coefficients: Array, slopes: Array, piece: Array, offset: Array
) -> Array:
    return _horner(coefficients, piece, offset)


def _look_up_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    # The transpose of a gather is a slow scatter, so each parameter has a table of its own.
    _, coefficients, slopes, piece, offset = primals
    value = _look_up(*primals)
    change = jnp.zeros_like(value)
    if isinstance(tangents[0], Array):
        for table, step in zip(slopes, tangents[0], strict=True):
            change += step * _horner(table, piece, offset)
    if isinstance(tangents[4], Array):
        powers = np.arange(len(coefficients) - 1, 0, -1)[:, None]
        change += tangents[4] * _horner(coefficients[:-1] * powers, piece, offset)
    return value, change


_look_up.defjvp(_look_up_jvp, symbolic_zeros=True)


class Table(eqx.Module):
    """A law's log cumulative hazard. `slopes` are the coefficients' derivatives."""

    parameters: Float[Array, " parameter"]
    coefficients: Float[Array, "power piece"]
    slopes: Float[Array, "parameter power piece"]
    centre: Float[Array, ""]
    spread: Float[Array, ""]

    def _log_cumulative_hazard(self, log_age: Array) -> Array:
        reach = _reach(log_age)
        distance = jnp.clip(log_age - self.centre, -reach, reach)
        side = jnp.where(distance < 0, -1.0, 1.0)
        place = _warp(side * distance * (1 / self.spread)) * (_PIECES / _warp(reach / self.spread))
        place = _PIECES + side * place
        start = jnp.clip(jnp.floor(stop_gradient(place)), 0, 2 * _PIECES - 1)
        piece = jnp.clip(start.astype(jnp.int32), 0, 2 * _PIECES - 1)
        tables = self.parameters, self.coefficients, self.slopes
        return _look_up(*tables, piece, place - start - 0.5)


def _reach(like: Array) -> float:
    """How far in log age a table extends on each side of its centre."""
    return 150.0 if headroom(like) > 150 else 40.0


def tabulate(law: Any, degree: int) -> Table:
    """Interpolate a law that has `_log_age_window` and `_log_cumulative_hazard`."""
    parameters, rebuild = ravel_pytree(law)
    centre, spread = (stop_gradient(jnp.asarray(x)) for x in law._log_age_window())
    points, to_coefficients = _interpolation(degree)
    place = (np.arange(-_PIECES, _PIECES) + 0.5 + points[:, None]) / _PIECES
    distance = (1 + np.abs(place) * _warp(_reach(centre) / spread)) ** 4 - 1
    log_age = centre + np.sign(place) * spread * distance

    def coefficients(parameters: Array) -> Array:
        values = rebuild(parameters)._log_cumulative_hazard(log_age)
        # Fitting the differences keeps the rounding of a large constant out of the high powers.
        middle = values[degree // 2]
        return matmul(to_coefficients.astype(values.dtype), values - middle).at[-1].add(middle)

    slopes = jnp.moveaxis(jax.jacfwd(coefficients)(parameters), -1, 0)
    return Table(parameters, coefficients(parameters), slopes, centre, spread)
