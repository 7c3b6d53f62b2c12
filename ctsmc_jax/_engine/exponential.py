"""Matrix exponentials of generators, for many cells at once.

Each is a sum of non-negative terms, so that a very small probability is as accurate, relative to
its size, as a large one. A cell with too many jumps for the sum is halved, and the result squared.
"""

import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.lax import stop_gradient
from jaxtyping import Float, Inexact
from scipy.special import gammaln

from .elementary import exp
from .linear import matmul

# Terms of a series, and the expected jumps at which it errs by 1e-16.
_TERMS, _RADIUS = 11, 0.25
_SHARED_TERMS, _SHARED_RADIUS = 44, 8.0
# The squarings between two of these counts are skipped if no cell needs them.
_STAGES = 0, 5, 70


def _product(left: Array, right: Array) -> Array:
    """Matrix products with the cells on the last axis, which vectorises when states are few."""
    if len(left) > 8:
        return matmul(left.transpose(2, 0, 1), right.transpose(2, 0, 1)).transpose(1, 2, 0)
    return reduce(jnp.add, (left[:, via, None] * right[via] for via in range(len(left))))


def _halvings(excess: Array, fewest: int) -> Array:
    return jnp.clip(jnp.ceil(jnp.log2(stop_gradient(excess))), fewest, _STAGES[-1])


def _squared(power: Array, squarings: Array, stochastic: bool, stages: tuple[int, ...]) -> Array:
    def square(power: Array, done: Array) -> tuple[Array, None]:
        squared = _product(power, power)
        if stochastic:
            squared = squared / stop_gradient(squared.sum(1, keepdims=True))
        return jnp.where(done < squarings, squared, power), None

    def rest(power: Array) -> Array:
        power = lax.scan(square, power, jnp.arange(stages[0], stages[1]))[0]
        return _squared(power, squarings, stochastic, stages[1:])

    if len(stages) == 1:
        return power
    recomputed = jax.checkpoint(rest)  # pyright: ignore[reportPrivateImportUsage]
    return lax.cond(squarings.max() > stages[0], recomputed, lambda same: same, power)


def exponential(generator: Inexact[Array, "state state cell"], stochastic: bool) -> Array:
    """exp(generator). Rows of a `stochastic` one are held to a sum of 1 against rounding."""
    identity = jnp.eye(len(generator))[..., None]
    fastest = stop_gradient(-(generator.real * identity).sum(1).min(0))
    squarings = _halvings(fastest / _RADIUS, 1)
    shrink = jnp.exp2(-squarings)
    work = (generator + fastest * identity) * shrink

    def add_term(series: Array, term: Array) -> tuple[Array, None]:
        return identity + _product(work, series) / term, None

    series = lax.scan(add_term, identity + work / _TERMS, jnp.arange(_TERMS - 1.0, 0, -1))[0]
    return _squared(series * jnp.exp(-fastest * shrink), squarings, stochastic, _STAGES)


class Series(NamedTuple):
    """The terms of one generator's series, which cells of any width share in one matrix product."""

    terms: Float[Array, "term state state"]
    fastest: Float[Array, ""]

    @classmethod
    def of(cls, rates: Float[Array, "state state"]) -> "Series":
        states, leaving = len(rates), rates.sum(1)
        fastest = stop_gradient(jnp.where(leaving.max() > 0, leaving.max(), 1))
        step = rates / fastest + jnp.diag(1 - leaving / fastest)
        # More terms for more states keep the digits of entries that take many jumps.
        count = math.ceil(math.sqrt(_SHARED_TERMS + min(states, 36))) ** 2

        def multiply(power: Array, _: None) -> tuple[Array, Array]:
            return matmul(power, step), power

        powers = lax.scan(multiply, jnp.eye(states, dtype=rates.dtype), length=count)[1]
        index = np.arange(count)[:, None, None]
        weights = np.exp(index * np.log(_SHARED_RADIUS) - gammaln(index + 1))
        return cls(powers * weights.astype(rates.dtype), fastest)

    def over(self, width: Float[Array, " cell"]) -> Float[Array, "state state cell"]:
        """exp(generator * width)"""
        count, states, _ = self.terms.shape
        part = self.fastest * width / _SHARED_RADIUS
        squarings = _halvings(part, 0)
        part, side = part * jnp.exp2(-squarings), math.isqrt(count)
        low = jnp.stack([part**power for power in range(side)]) * exp(-_SHARED_RADIUS * part)
        high = jnp.stack([part ** (side * power) for power in range(side)])
        weights = (high[:, None] * low).reshape(count, -1)
        matrix = matmul(self.terms.reshape(count, -1).T, weights).reshape(states, states, -1)
        return _squared(matrix, squarings, True, _STAGES)
