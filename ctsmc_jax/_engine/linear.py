"""The small dense linear algebra of a cell, in forms that vectorise across cells."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Inexact

from .._arrays import AnyArray

# From this size on XLA hands a sum to a library that is slower than its own matrix product.
_LEAST_MULTIPLIED = 4096
_MOST_EXTRA_TERMS = 60


def matmul(left: AnyArray, right: Array) -> Array:
    """A product at full precision, which is not a GPU's default in float32."""
    return jnp.matmul(left, right, precision="highest")


def combine(weights: np.ndarray, values: Array) -> Array:
    """`weights[i, j]` times `values[batch, j, ...]`, summed over j, with no transposed copy."""
    flat = values.reshape(*values.shape[:2], int(np.prod(values.shape[2:])))
    stacked = jnp.broadcast_to(weights.astype(values.dtype), (len(values), *weights.shape))
    return matmul(stacked, flat).reshape(len(values), len(weights), *values.shape[2:])


def dot(left: Array, right: Array, *axes: int) -> Array:
    """`(left * right).sum(axes)`"""
    if math.prod(jnp.broadcast_shapes(left.shape, right.shape)) < _LEAST_MULTIPLIED:
        return (left * right).sum(axes)
    every = list(range(left.ndim))
    kept = [axis for axis in every if axis not in axes]
    return jnp.einsum(left, every, right, every, kept, precision="highest")


def invert(matrix: Inexact[Array, "n n cell"]) -> Inexact[Array, "n n cell"]:
    """Inverses, with no gradient, of `I - K`. K takes entries to later ones and needs no pivots."""
    matrix = lax.stop_gradient(matrix)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)[..., None]

    # Gauss-Jordan elimination in place, as one outer product for each pivot.
    def factors(work: Array, pivot: Array | int) -> tuple[Array, Array]:
        unit = identity[pivot]
        return work[:, pivot] - unit, (work[pivot] + unit) / work[pivot, pivot]

    def eliminate(pivot: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        work = carry[0] - carry[1][:, None] * carry[2]
        return work, *factors(work, jnp.minimum(pivot + 1, len(matrix) - 1))

    return lax.fori_loop(0, len(matrix), eliminate, (matrix, *factors(matrix, 0)))[0]


def solve_by_series(
    excess: Callable[[Array], Array], inflow: Inexact[Array, "state order cell"]
) -> Inexact[Array, "state order cell"]:
    """Solve `excess(x) = inflow`, where `excess` is `I - K`, by summing the powers of K.

    Each state is summed to its own last digit. Where that takes long, as in a cycle of stays much
    shorter than the cell, the matrix is written out and factorised.
    """
    states, order, cells = inflow.shape

    def settled(total: Array, term: Array) -> Array:
        size = jnp.abs(total).max(1)
        return ((jnp.abs(term).max(1) <= jnp.finfo(size.dtype).eps * size) & (size < jnp.inf)).all()

    def add(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        term = carry[2] - excess(carry[2])
        return carry[0] + 1, carry[1] + term, term

    def factorise() -> Array:
        units = jnp.eye(states * order, dtype=inflow.dtype).reshape(-1, states, order, 1)
        columns = jax.vmap(excess)(jnp.broadcast_to(units, (len(units), *inflow.shape)))
        matrix = columns.reshape(len(units), len(units), cells).T
        return jnp.linalg.solve(matrix, inflow.reshape(-1, cells).T[..., None]).T.reshape(
            inflow.shape
        )

    _, total, term = lax.while_loop(
        lambda carry: (carry[0] < states + _MOST_EXTRA_TERMS) & ~settled(*carry[1:]),
        add,
        (jnp.zeros((), jnp.int32), inflow, inflow),
    )
    return lax.cond(settled(total, term), lambda: total, factorise)


def reachable(jump: Float[Array, "state state"]) -> Bool[Array, "state state"]:
    """Whether one or more jumps lead from each state to each."""
    reach = jump > 0
    for _ in range((len(jump) - 1).bit_length()):
        reach = reach | (reach[:, :, None] & reach[None]).any(1)
    return reach
