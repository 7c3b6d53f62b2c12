"""Matrix exponentials of generators, for many cells at once.

Each is a sum of non-negative terms, so that a very small probability is as accurate, relative to
its size, as a large one. A cell with too many jumps for the sum is halved, and the result squared.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.lax import stop_gradient
from jaxtyping import Float, Inexact

from .elementary import exp
from .linear import FEW_STATES, added, matmul
from .loops import repeat

# Terms of a series, and the expected jumps at which it errs by 1e-16.
_TERMS, _RADIUS = 11, 0.25
_SHARED_TERMS, _SHARED_RADIUS = 44, 8.0
# A loop of fixed length squares in this many rounds, this many times in each.
_ROUNDS, _IN_A_ROUND = 16, 8


def _product(left: Array, right: Array) -> Array:
    if len(left) > FEW_STATES:
        return matmul(left.transpose(2, 0, 1), right.transpose(2, 0, 1)).transpose(1, 2, 0)
    return added(left[:, via, None] * right[via] for via in range(len(left)))


def _halved(size: Array, fewest: int) -> tuple[Array, Array]:
    """How often to halve each size to bring it to 1 or less, and the factor that this makes."""
    size = stop_gradient(size)
    halvings = jnp.maximum(jnp.ceil(jnp.log2(jnp.where(size < jnp.inf, size, 1))), fewest)
    return halvings, jnp.exp2(-halvings)


def _squared(power: Array, squarings: Array, stochastic: bool, fixed: bool) -> Array:
    def square(done: Array, power: Array) -> Array:
        squared = _product(power, power)
        if stochastic:
            squared = squared / stop_gradient(added(squared.swapaxes(0, 1)))[:, None]
        return jnp.where(done < squarings, squared, power)

    most, limit = squarings.max().astype(jnp.int32), _ROUNDS * _IN_A_ROUND
    if not fixed:
        return repeat(square, power, most, limit, False)

    def one_round(number: Array, power: Array) -> Array:
        done = number * _IN_A_ROUND
        return repeat(lambda n, p: square(done + n, p), power, most - done, _IN_A_ROUND, True)

    power = repeat(one_round, power, -(-most // _IN_A_ROUND), _ROUNDS, True)
    return power * jnp.where(squarings > limit, jnp.nan, 1)


def exponential(
    generator: Inexact[Array, "state state cell"], stochastic: bool, fixed: bool
) -> Array:
    """exp(generator). Rows of a `stochastic` one are held to a sum of 1 against rounding."""
    diagonal = np.eye(len(generator), dtype=bool)[..., None]
    fastest = stop_gradient(jnp.where(diagonal, -generator.real, 0).max((0, 1)))
    squarings, shrink = _halved(fastest / _RADIUS, 1)
    work = jnp.where(diagonal, generator + fastest, generator) * shrink

    def add_term(series: Array, inverse: Array) -> tuple[Array, None]:
        return _product(work, series) * inverse + diagonal, None

    inverses = jnp.asarray(1 / np.arange(_TERMS - 1.0, 0, -1), fastest.dtype)
    series = lax.scan(add_term, work / _TERMS + diagonal, inverses)[0]
    return _squared(series * jnp.exp(-fastest * shrink), squarings, stochastic, fixed)


def shared_exponential(
    rates: Float[Array, "state state"], width: Float[Array, " cell"], fixed: bool
) -> Float[Array, "state state cell"]:
    """For cells of one generator, which share the terms of its series in one matrix product."""
    states, leaving = len(rates), rates.sum(1)
    fastest = stop_gradient(jnp.where(leaving.max() > 0, leaving.max(), 1))
    step = rates / fastest + jnp.diag(1 - leaving / fastest)
    # More terms for more states keep the digits of entries that take many jumps.
    side = math.ceil(math.sqrt(_SHARED_TERMS + min(states, 36)))

    def multiply(term: Array, ratio: Array) -> tuple[Array, Array]:
        return matmul(term, step) * ratio, term

    ratios = jnp.asarray(_SHARED_RADIUS / np.arange(1, side**2 + 1), rates.dtype)
    terms = lax.scan(multiply, jnp.eye(states, dtype=rates.dtype), ratios)[1]
    part = fastest * width / _SHARED_RADIUS
    squarings, shrink = _halved(part, 0)
    part = part * shrink
    low = jnp.stack([part**power for power in range(side)]) * exp(-_SHARED_RADIUS * part)
    high = jnp.stack([part ** (side * power) for power in range(side)])
    weights = (high[:, None] * low).reshape(side**2, -1)
    matrix = matmul(terms.reshape(side**2, -1).T, weights).reshape(states, states, -1)
    return _squared(matrix, squarings, True, fixed)
