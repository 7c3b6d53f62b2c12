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


class Alive(NamedTuple):
    """The sweep's state. The mass still alive is `mass * exp(scale)`; the largest scale is 0."""

    mass: Inexact[Array, "state cohort cell"]
    scale: Float[Array, "state cell"]

    @property
    def total(self) -> Inexact[Array, " cell"]:
        return (self.mass.sum(1) * jnp.exp(self.scale)).sum(0)


class Seen(NamedTuple):
    """What a cell leaves behind: each state's mass, and the log factor taken out of them all."""

    mass: Inexact[Array, "state cell"]
    offset: Float[Array, " cell"]


def settle(
    mass: Array, total: Array, scale: Array, reading: tuple[Array, Array], complete: bool
) -> tuple[Alive, Seen]:
    """Multiply by a row's likelihood, given by `from_log`, and normalise.

    `total` is the sum of `mass` over cohorts. With `complete`, empty states keep a scale within
    range, so that the backward sweep finds their weights too.
    """
    total, scale = total * reading[0], scale + reading[1]
    level = scale + log_size(total)
    offset = level.max(0)
    offset = jnp.where(offset > EMPTY / 2, offset, 0)
    settled = jnp.maximum(level - offset, -headroom(level) if complete else EMPTY)
    size = jnp.abs(stop_gradient(total))
    factor = 1 / jnp.where(size > 0, size, 1)
    if complete:
        factor = capped_exp(scale - offset - settled)
    alive = Alive(mass * (factor * reading[0])[:, None], settled)
    return alive, Seen(total * factor * exp(settled), offset)
