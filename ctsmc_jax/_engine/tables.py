"""Costly laws as tables: log cumulative hazard against log age, in polynomial pieces.

A table is made once for each value of the parameters. Its pieces are narrow where the curve bends
and widen towards both tails, where it is nearly straight.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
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
    parameters: tuple[Array, ...], coefficients: Array, slopes: Array, piece: Array, offset: Array
) -> Array:
    return _horner(coefficients, piece, offset)


def _look_up_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    # The transpose of a gather is a slow scatter, so each parameter has a table of its own.
    _, coefficients, slopes, piece, offset = primals
    value = _look_up(*primals)
    change = jnp.zeros_like(value)
    for table, step in zip(slopes, tangents[0], strict=True):
        if isinstance(step, Array):
            change += step * _horner(table, piece, offset)
    if isinstance(tangents[4], Array):
        powers = np.arange(len(coefficients) - 1, 0, -1)[:, None]
        derived = coefficients[:-1] * powers, slopes[:, :-1] * powers
        change += tangents[4] * _look_up(primals[0], *derived, piece, offset)
    return value, change


_look_up.defjvp(_look_up_jvp, symbolic_zeros=True)


class Table(NamedTuple):
    """The log cumulative hazards of several laws. `slopes` are the coefficients' derivatives."""

    coefficients: Float[Array, "power law*piece"]
    slopes: Float[Array, "parameter power law*piece"]
    centre: Float[Array, " law"]
    spread: Float[Array, " law"]

    def reaches(self, log_age: float) -> bool:
        """On the host: whether each law's table goes down to this age, or to next to no hazard."""
        youngest = np.asarray(self.coefficients)[-1, :: 2 * _PIECES]
        lowest = np.asarray(self.centre) - _reach(self.centre)
        return bool(((lowest < log_age) | (youngest < -headroom(self.centre))).all())

    def look_up(self, law: Array, parameters: tuple[Array, ...], log_age: Array) -> Array:
        """`parameters` are those of each `law`, and only carry the derivative."""
        reach, spread = _reach(log_age), self.spread[law]
        distance = jnp.clip(log_age - self.centre[law], -reach, reach)
        side = jnp.where(distance < 0, -1.0, 1.0)
        place = _warp(side * distance * (1 / spread)) * (_PIECES / _warp(reach / spread))
        place = _PIECES + side * place
        start = jnp.clip(jnp.floor(stop_gradient(place)), 0, 2 * _PIECES - 1)
        piece = jnp.clip(start.astype(jnp.int32), 0, 2 * _PIECES - 1) + 2 * _PIECES * law
        return _look_up(parameters, self.coefficients, self.slopes, piece, place - start - 0.5)


def _reach(like: Array) -> float:
    """How far in log age a table extends on each side of its centre."""
    return 150.0 if headroom(like) > 150 else 40.0


def tabulate(
    build: Callable[[Array], Any], parameters: Float[Array, "law parameter"], degree: int
) -> Table:
    """Interpolate laws that have `_log_age_window` and `_log_cumulative_hazard`."""
    points, to_coefficients = _interpolation(degree)
    place = (np.arange(-_PIECES, _PIECES) + 0.5 + points[:, None]) / _PIECES

    def one(parameters: Array) -> Table:
        window = build(stop_gradient(parameters))._log_age_window()
        centre, spread = (jnp.asarray(each) for each in window)
        distance = (1 + np.abs(place) * _warp(_reach(centre) / spread)) ** 4 - 1
        log_age = centre + np.sign(place) * spread * distance

        def coefficients(parameters: Array) -> tuple[Array, Array]:
            values = build(parameters)._log_cumulative_hazard(log_age)
            # Fitting differences keeps the rounding of a large constant out of the high powers.
            middle = values[degree // 2]
            fitted = matmul(to_coefficients.astype(values.dtype), values - middle)
            return (fitted + middle * (np.arange(degree + 1) == degree)[:, None],) * 2

        slopes, values = jax.jacfwd(coefficients, has_aux=True)(parameters)
        return Table(values, jnp.moveaxis(slopes, -1, 0), centre, spread)

    found = jax.vmap(one, out_axes=Table(1, 2, 0, 0))(parameters)  # pyright: ignore
    coefficients, slopes = (each.reshape(*each.shape[:-2], -1) for each in found[:2])
    return found._replace(coefficients=coefficients, slopes=slopes)
