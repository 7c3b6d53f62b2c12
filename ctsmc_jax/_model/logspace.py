"""Logarithms, exponentials and quotients whose first two derivatives stay finite.

A branch that is not taken gets a harmless input, because `where` turns its infinite derivative
into NaN.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._arrays import AnyArray, float_dtype, module_of


def by_precision(double: float, single: float) -> float:
    """The constant for the float type in which JAX now computes."""
    return double if float_dtype() == np.float64 else single


def largest_exponent() -> float:
    """An exponent whose exponential can still be squared."""
    return by_precision(300.0, 35.0)


def floats(value: ArrayLike) -> Array:
    return jnp.asarray(value, dtype=float_dtype())


def along_last(vector: ArrayLike, beside: Array) -> Array:
    """A vector with as many axes as `beside[..., None]`, so that no rank is promoted."""
    return floats(vector).reshape((1,) * jnp.ndim(beside) + (-1,))


@jax.custom_jvp
def quotient(part: Array, whole: Array) -> Array:
    """`part / whole`, or `part` where `whole` is 0.

    JAX's own derivative squares the divisor. Past the square root of the float range that gives
    NaN or, for a large divisor, a gradient that silently lacks a term.
    """
    return part / jnp.where(whole == 0, 1, whole)


@quotient.defjvp
def _quotient_slope(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (part, whole), (part_change, whole_change) = primals, tangents
    value, inverse = quotient(part, whole), quotient(jnp.ones_like(whole), whole)
    return value, (part_change - jnp.where(whole == 0, 0, value) * whole_change) * inverse


def split_at(value: AnyArray, limit: float) -> tuple[Array, Array]:
    """The value cut off at `limit`, and the excess."""
    xp, over = module_of(value), value > limit
    return xp.where(over, limit, value), xp.where(over, value - limit, 0.0)


def saturating_exp(exponent: Array, headroom: float = 0.0) -> Array:
    """exp, continued along its tangent where it would soon overflow."""
    capped, excess = split_at(exponent, largest_exponent() + headroom)
    return jnp.exp(capped) * (1 + excess)


def masked_log(value: AnyArray, fill: float = -np.inf, floor: float = 0.0) -> Array:
    """log, and the constant `fill` at or below `floor`."""
    xp, empty = module_of(value), value <= floor
    return xp.where(empty, fill, xp.log(xp.where(empty, 1.0, value)))


def finite_log(value: Array) -> Array:
    """log, and a constant whose exponential is 0 for values too small to be squared."""
    return masked_log(value, -10 * largest_exponent(), math.exp(-largest_exponent()))


def log_gamma(value: AnyArray) -> AnyArray:
    if module_of(value) is jnp:
        return jax.lax.lgamma(value)
    distinct, places = np.unique(value, return_inverse=True)
    # Python raises an error where the result would overflow.
    return np.array([math.lgamma(x) if x < 2e305 else np.inf for x in distinct.tolist()])[places]


def stirling_error(shape: AnyArray) -> AnyArray:
    """log Γ(shape) less Stirling's formula: the series at a raised shape, and the steps back."""
    xp, count = module_of(shape), 12
    steps = xp.arange(count, dtype=shape.dtype).reshape((1,) * shape.ndim + (-1,))
    raised, inverse, series = shape[..., None] + steps, 1 / (shape + count), 0.0
    for coefficient in (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = series * inverse**2 + coefficient
    return ((raised + 0.5) * xp.log1p(1 / raised) - 1).sum(-1) + series * inverse


def log_rising(start: AnyArray, steps: AnyArray) -> AnyArray:
    """log(Γ(start + steps) / Γ(start) / start ** steps), which is 0 for an infinite start."""
    end = start + steps
    leading = (end - 0.5) * module_of(end).log1p(steps / start) - steps
    return leading + stirling_error(end) - stirling_error(start)


def log_softplus(exponent: Array) -> Array:
    """log(log(1 + exp(exponent)))."""
    capped, excess = split_at(-exponent, by_precision(40.0, 17.0))
    return jnp.log(jnp.logaddexp(-capped, 0.0)) - excess


def inverse_log_softplus(value: AnyArray) -> Array:
    return module_of(value).exp(value) + log_failure(value)


def log_hazard_of_tail(log_tail: Array, is_survival: Bool[Array, "..."]) -> Array:
    """The log cumulative hazard, from the log of the survival or else of its complement."""
    from_survival = jnp.log(-jnp.where(is_survival, log_tail, -1.0))
    capped, excess = split_at(-jnp.where(is_survival, -1.0, log_tail), by_precision(40.0, 17.0))
    return jnp.where(is_survival, from_survival, jnp.log(-jnp.log1p(-jnp.exp(-capped))) - excess)


def log_failure(log_hazard: AnyArray) -> Array:
    """log(1 - survival), from the log cumulative hazard."""
    xp = module_of(log_hazard)
    capped, excess = split_at(-xp.minimum(log_hazard, 6.0), by_precision(40.0, 17.0))
    return xp.log(-xp.expm1(-xp.exp(-capped))) - excess


def scaled_terms(
    weights: Float[Array, "... term"], exponents: Float[Array, "... term"]
) -> tuple[Float[Array, "... term"], Float[Array, "..."]]:
    """`weights * exp(exponents - shift)` and the shift that makes the largest term 1 in size.

    A weight of 0 keeps its derivative, unless that would be enormous.
    """
    sizes = masked_log(jnp.abs(weights), floor=by_precision(1e-250, 1e-25))
    shift = jax.lax.stop_gradient(jnp.max(sizes + exponents, axis=-1))
    shift = jnp.where(jnp.isneginf(shift), 0.0, shift)
    # Rounding in enormous exponents must not overflow the terms.
    relative = jnp.minimum(exponents - shift[..., None], by_precision(600.0, 60.0))
    idle = jnp.isneginf(sizes) & (relative > by_precision(30.0, 8.0))
    return jnp.where(idle, 0.0, weights * jnp.exp(jnp.where(idle, 0.0, relative))), shift


def log_weighted_sum(
    weights: Float[Array, "... term"], exponents: Float[Array, "... term"]
) -> Float[Array, "..."]:
    """log(sum(weights * exp(exponents))) over the last axis."""
    terms, shift = scaled_terms(weights, exponents)
    return finite_log(terms.sum(-1)) + shift
