"""The small dense linear algebra of a cell, in forms that suit a compiler."""

import math
import operator
from collections.abc import Callable, Iterable
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Inexact

from .._arrays import AnyArray

# Up to this many states, products are quickest written out, with the cells on the last axis.
FEW_STATES = 8
_MOST_EXTRA_TERMS = 60


def matmul(left: AnyArray, right: Array) -> Array:
    """A product at full precision, which is not a GPU's default in float32."""
    return jnp.matmul(left, right, precision="highest")


def added(terms: Iterable[Array]) -> Array:
    """A short sum, written out. Unlike a reduction it joins the loop that makes its terms."""
    return reduce(operator.add, terms)


def stored(values: Array) -> Array:
    """The same finite values, and likewise their derivatives, worked out only once.

    XLA copies cheap arithmetic into every loop that reads its result, but not a division.
    """
    return values / (1 + 0 * lax.stop_gradient(values.real))


@partial(jax.custom_vjp, nondiff_argnums=(1,))
def spread(values: Array, shape: tuple[int, ...]) -> Array:
    """A broadcast along neighbouring axes, whose transpose is a matrix product.

    XLA would put all that leads up to a plain sum inside it, in a loop that it cannot vectorise.
    """
    return jnp.broadcast_to(values, shape)


def _gathered(shape: tuple[int, ...], like: Array, slopes: Array) -> tuple[Array]:
    axes = [axis for axis, size in enumerate(like.shape) if size != shape[axis]] or [len(shape)]
    split = slopes.reshape(
        math.prod(shape[: axes[0]]), math.prod(shape[axes[0] : axes[-1] + 1]), -1
    )
    return (
        matmul(jnp.ones((len(split), 1, split.shape[1]), split.dtype), split).reshape(like.shape),
    )


spread.defvjp(lambda values, shape: (spread(values, shape), values), _gathered)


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
    excess: Callable[[Array], Array], inflow: Inexact[Array, "state order"]
) -> Inexact[Array, "state order"]:
    """Solve `excess(x) = inflow`, where `excess` is `I - K`, by summing the powers of K.

    Each state is summed to its own last digit. Where that takes long, as in a cycle of stays much
    shorter than the cell, the matrix is written out and factorised.
    """

    def settled(total: Array, term: Array) -> Array:
        size = jnp.abs(total).max(1)
        return ((jnp.abs(term).max(1) <= jnp.finfo(size.dtype).eps * size) & (size < jnp.inf)).all()

    def add(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        term = carry[2] - excess(carry[2])
        return carry[0] + 1, carry[1] + term, term

    def factorise() -> Array:
        units = jnp.eye(inflow.size, dtype=inflow.dtype).reshape(-1, *inflow.shape)
        matrix = jax.vmap(excess)(units).reshape(inflow.size, -1).T
        return jnp.linalg.solve(matrix, inflow.ravel()).reshape(inflow.shape)

    _, total, term = lax.while_loop(
        lambda carry: (carry[0] < len(inflow) + _MOST_EXTRA_TERMS) & ~settled(*carry[1:]),
        add,
        (jnp.zeros((), jnp.int32), inflow, inflow),
    )
    # A NaN, as from a subject whose mesh is too coarse, is not worth a factorisation.
    return lax.cond(settled(total, term) | jnp.isnan(inflow).any(), lambda: total, factorise)
