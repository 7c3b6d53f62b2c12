"""The small dense linear algebra of a cell, in forms that vectorise across cells."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Inexact

from .._arrays import AnyArray

# Above this size LAPACK's blocking beats elimination that is vectorised across cells.
_LARGEST_ELIMINATED = 40


def matmul(left: AnyArray, right: Array) -> Array:
    """A product at full precision, which is not a GPU's default in float32."""
    return jnp.matmul(left, right, precision="highest")


def combine(weights: np.ndarray, values: Array) -> Array:
    """`weights[i, j]` times `values[batch, j, ...]`, summed over j, with no transposed copy."""
    flat = values.reshape(*values.shape[:2], int(np.prod(values.shape[2:])))
    stacked = jnp.broadcast_to(weights.astype(values.dtype), (len(values), *weights.shape))
    return matmul(stacked, flat).reshape(len(values), len(weights), *values.shape[2:])


def invert(matrix: Inexact[Array, "n n cell"]) -> Inexact[Array, "n n cell"]:
    """Inverses, with no gradient, of `I - K`. K takes entries to later ones and needs no pivots."""
    matrix = lax.stop_gradient(matrix)
    if len(matrix) > _LARGEST_ELIMINATED:
        return jnp.moveaxis(jnp.linalg.inv(jnp.moveaxis(matrix, -1, 0)), 0, -1)
    index = jnp.arange(len(matrix))

    def eliminate(work: Array, pivot: Array) -> tuple[Array, None]:
        chosen = (index == pivot)[:, None]
        row = jnp.where(chosen, 1, work[pivot]) / work[pivot, pivot]
        rest = jnp.where(chosen, 0, work) - work[:, pivot][:, None] * row
        return jnp.where(chosen[:, None], row, rest), None

    return lax.scan(eliminate, matrix, index)[0]


def reachable(jump: Float[Array, "state state"]) -> Bool[Array, "state state"]:
    """Whether one or more jumps lead from each state to each."""
    reach = jump > 0
    for _ in range((len(jump) - 1).bit_length()):
        reach = reach | (reach[:, :, None] & reach[None]).any(1)
    return reach
