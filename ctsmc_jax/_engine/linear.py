"""The small dense linear algebra of a cell, in forms that vectorise across cells."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Inexact

# Above this size LAPACK's blocking beats elimination that is vectorised across cells.
_LARGEST_ELIMINATED = 40


def matmul(left: Array, right: Array) -> Array:
    """A product at full precision, which is not a GPU's default in float32."""
    return jnp.matmul(left, right, precision="highest")


@jax.custom_jvp
def invert(matrix: Inexact[Array, "*batch n n"]) -> Inexact[Array, "*batch n n"]:
    """Inverses of matrices `I - K`, where K takes entries to later entries and needs no pivots."""
    size = matrix.shape[-1]
    if size > _LARGEST_ELIMINATED:
        return jnp.linalg.inv(matrix)
    index = jnp.arange(size)

    def eliminate(work: Array, pivot: Array) -> tuple[Array, None]:
        chosen = (index == pivot)[:, None]
        row = jnp.where(chosen, 1, work[pivot]) / work[pivot, pivot]
        rest = jnp.where(chosen, 0, work) - work[:, pivot][:, None] * row
        return jnp.where(chosen[:, None], row, rest), None

    work = jnp.moveaxis(matrix.reshape(-1, size, size), 0, -1)
    return jnp.moveaxis(lax.scan(eliminate, work, index)[0], -1, 0).reshape(matrix.shape)


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert(*primals)
    return inverse, -matmul(matmul(inverse, tangents[0]), inverse)


def reachable(jump: Float[Array, "state state"]) -> Bool[Array, "state state"]:
    """Whether one or more jumps lead from each state to each."""
    reach = jump > 0
    for _ in range((len(jump) - 1).bit_length()):
        reach = reach | (reach[:, :, None] & reach[None]).any(1)
    return reach
