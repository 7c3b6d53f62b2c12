"""Bounded history: where the blocks lie, and how two neighbours become one.

Blocks are kept youngest first, by their widths. Each cell pushes a new block and merges one pair.
Which pair is the schedule; it depends on the mesh alone. No absolute time is ever carried.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int
from scipy.linalg import block_diag

from .._arrays import AnyArray
from .linear import matmul
from .quadrature import basis, gauss
from .scheme import Scheme


class Ruler(NamedTuple):
    """A measure of age in which blocks of equal size are equally hard to interpolate over.

    `marks` are its values at even steps of log age from `low` to `high`, and `before` are the
    widths of the blocks at a subject's first row. Only the youngest `active` blocks are used, so
    that one compiled scheme serves histories of several lengths.
    """

    low: Float[Array, ""]
    high: Float[Array, ""]
    marks: Float[Array, " mark"]
    before: Float[Array, " block"]
    active: Int[AnyArray, ""]

    def measure(self, age: Array) -> Array:
        last = len(self.marks) - 1
        place = jnp.clip((jnp.log(age) - self.low) * (last / (self.high - self.low)), 0, last)
        index = jnp.minimum(place.astype(jnp.int32), last - 1)
        return self.marks[index] + (place - index) * (self.marks[index + 1] - self.marks[index])


def restart(scheme: Scheme, widths: Array, before: Array, first: Array, jump: Array) -> Array:
    """The widths after a subject's first row or a known jump, either of which empties them."""
    if not scheme.prehistory:
        return jnp.where(first | jump, 0, widths)
    return jnp.where(first, before[:, None], widths)


def push(widths: Array, width: Array, pair: Array) -> Float[Array, "block cell"]:
    """The widths after a new block, with blocks `pair` and `pair + 1` made one."""
    index = jnp.arange(len(widths))[:, None]
    younger = jnp.concatenate([width[None], widths[:-1]])
    return jnp.where(index <= pair, younger, 0) + jnp.where(index >= pair, widths, 0)


def young_edges(widths: Array) -> Float[Array, "block cell"]:
    """The age of each block's youngest edge."""
    return matmul(jnp.tri(len(widths), k=-1, dtype=widths.dtype), widths)


def choose(ruler: Ruler, widths: Array, width: Array, kept: Array) -> Int[Array, " cell"]:
    """The pair to merge: an empty block if there is one, else the smallest on the ruler."""
    marks = ruler.measure(young_edges(jnp.concatenate([width[None], widths, width[None]]))[1:])
    cost = jnp.where(widths[1:] > 0, marks[2:] - marks[:-2], -1)
    cost = jnp.where(jnp.arange(1, len(widths))[:, None] < ruler.active, cost, jnp.inf)
    return jnp.where((width > 0) | kept, 1 + jnp.argmin(cost, 0), 0).astype(jnp.int32)


def cohort_ages(order: int, origin: Array, widths: Array) -> Float[Array, "cohort cell"]:
    """The age of the stay that began at a known time, then those of the blocks' cohorts."""
    blocks = (
        np.tri(len(widths), k=-1)[:, None]
        + np.eye(len(widths))[:, None] * gauss(order).nodes[:, None]
    )
    # As a product the ages are stored once, and not worked out again in every loop over them.
    weights = np.asarray(block_diag(1.0, blocks.reshape(-1, len(widths))), widths.dtype)
    return matmul(weights, jnp.concatenate([origin[None], widths]))


def merging(order: int, widths: Array, width: Array, pair: Array) -> Array:
    """[2 p, p, cell]: the Lagrange weights that move a pair's cohorts onto those of its union."""
    chosen = jnp.arange(len(widths))[:, None] == pair
    younger = jnp.where(chosen, jnp.concatenate([width[None], widths[:-1]]), 0).sum(0)
    both = younger + jnp.where(chosen, widths, 0).sum(0)
    cut, nodes = younger / jnp.where(both > 0, both, 1), gauss(order).nodes[:, None]
    return basis(order, jnp.concatenate([cut * nodes, cut + (1 - cut) * nodes]))


def merge(born: Array, old: Array, pair: Array, weights: Array) -> Array:
    """The new block `[state, p, cell]` and the old `[state, B p, cell]`, with one pair made one."""
    states, order, cells = born.shape
    older = old.reshape(states, -1, order, cells)
    younger = jnp.concatenate([born[:, None], older[:, :-1]], 1)
    block = jnp.arange(older.shape[1])[:, None, None]
    both = [jnp.where(block == pair, each, 0).sum(1) for each in (younger, older)]
    merged = (jnp.concatenate(both, 1)[:, :, None] * weights).sum(1)
    others = jnp.where(block < pair, younger, older)
    return jnp.where(block == pair, merged[:, None], others).reshape(old.shape)


@jax.jit(static_argnums=0)
def schedule(
    scheme: Scheme, ruler: Ruler, width: Array, flags: tuple[Array, Array, Array], used: Array
) -> Int[Array, "step lane"]:
    """The pair to merge in each of the first `used` steps. Flags mark first rows, jumps, peeks."""
    ruler, width = lax.stop_gradient((ruler, width))

    def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (widths, pairs), (first, jump, peek) = carry, (flag[index] for flag in flags)
        pair = choose(ruler, widths, width[index], peek)
        widths = restart(scheme, push(widths, width[index], pair), ruler.before, first, jump)
        return widths, pairs.at[index].set(pair)

    widths = jnp.tile(ruler.before[:, None], (1, width.shape[1]))
    return lax.fori_loop(0, used, step, (widths, jnp.zeros(width.shape, jnp.int32)))[1]
