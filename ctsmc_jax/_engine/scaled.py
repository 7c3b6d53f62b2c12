"""Numbers kept as a mantissa and a log scale, so that no state's mass underflows.

Scales carry no gradient. The sweep is therefore linear in the mantissas, and its transpose is the
backward sweep.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float, Inexact

from .elementary import exp, positive_log

# The log scale of nothing. It is finite, so that differences of scales are never NaN.
EMPTY = -1e30


def headroom(like: Array) -> float:
    """A log size whose square still fits the array's type."""
    return 300.0 if jnp.finfo(like.dtype).bits == 64 else 35.0


def capped_exp(x: Array) -> Array:
    """`exp`, kept finite for the factors of cohorts that hold no mass."""
    return exp(jnp.where(x < headroom(x), x, headroom(x)))


def log_size(x: Array) -> Array:
    """log |x| with no gradient, and `EMPTY` for 0."""
    size = jnp.abs(stop_gradient(x))
    return jnp.where(size > 0, positive_log(size), EMPTY)


def from_log(log_value: Array) -> tuple[Array, Array]:
    """A mantissa of 1 (or 0, for -inf) that carries the gradient, and the scale."""
    nothing = log_value == -jnp.inf
    safe = jnp.where(nothing, 0, log_value)
    scale = stop_gradient(safe)
    return jnp.where(nothing, 0, jnp.exp(safe - scale)), jnp.where(nothing, EMPTY, scale)


class Seen(NamedTuple):
    """What a step leaves behind: each state's mass, and the log factor taken out of them all."""

    mass: Inexact[Array, "step state"]
    offset: Float[Array, " step"]


def normalised(level: Float[Array, " state"], held: Array, complete: bool) -> tuple[Array, Array]:
    """Log scales whose largest is 0 among the states that `held` mass, and what was taken out.

    With `complete`, all stay within range, so that the backward sweep finds their weights too.
    """
    offset = jnp.where(held, level, EMPTY).max()
    offset = jnp.where(offset > EMPTY / 2, offset, 0)
    if complete:
        return jnp.clip(level - offset, -headroom(level), 0), offset
    return jnp.maximum(level - offset, EMPTY), offset
