"""Bounded history: where the blocks lie, and how two neighbours become one.

Blocks are kept youngest first, by their widths. Each cell pushes a new block and merges one pair.
Which pair is the schedule; it depends on the mesh alone. No absolute time is ever carried.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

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
    active: Int[Array, ""]

    def measure(self, age: Array) -> Array:
        last = len(self.marks) - 1
        place = jnp.clip((jnp.log(age) - self.low) * (last / (self.high - self.low)), 0, last)
        index = jnp.minimum(place.astype(jnp.int32), last - 1)
        return self.marks[index] + (place - index) * (self.marks[index + 1] - self.marks[index])


def restart(scheme: Scheme, widths: Array, before: Array, first: Array, jump: Array) -> Array:
    """The widths after a subject's first row or a known jump, either of which empties them."""
    if not scheme.prehistory:
        return jnp.where(first | jump, 0, widths)
    return jnp.where(first, before, widths)


def push(widths: Array, width: Array, pair: Array) -> Array:
    """The widths after a new block, with blocks `pair` and `pair + 1` made one."""
    index = jnp.arange(len(widths))
    younger = jnp.concatenate([width[None], widths[:-1]])
    return jnp.where(index <= pair, younger, 0) + jnp.where(index >= pair, widths, 0)


def young_edges(widths: Array) -> Array:
    """The age of each block's youngest edge."""
    index = jnp.arange(len(widths))
    return jnp.where(index[:, None] < index, widths[:, None], 0).sum(0)


def choose(ruler: Ruler, widths: Array, width: Array, kept: Array) -> Int[Array, ""]:
    """The pair to merge: an empty block if there is one, else the smallest on the ruler."""
    edges = young_edges(jnp.concatenate([width[None], widths, width[None]]))
    marks = ruler.measure(edges[1:])
    cost = jnp.where(widths[1:] > 0, marks[2:] - marks[:-2], -1)
    cost = jnp.where(jnp.arange(1, len(widths)) < ruler.active, cost, jnp.inf)
    return jnp.where((width > 0) | kept, 1 + jnp.argmin(cost), 0)


def cohort_ages(order: int, origin: Array, widths: Array) -> Float[Array, " cohort"]:
    """The age of the stay that began at a known time, then those of the blocks' cohorts."""
    ages = young_edges(widths)[:, None] + widths[:, None] * gauss(order).nodes
    return jnp.concatenate([origin[None], ages.ravel()])


def merging(order: int, widths: Array, width: Array, pair: Array) -> Float[Array, "two order"]:
    """The Lagrange weights that move the cohorts of a pair onto the nodes of their union."""
    both = lax.dynamic_slice_in_dim(jnp.concatenate([width[None], widths]), pair, 2)
    cut = both[0] / jnp.where(both.sum() > 0, both.sum(), 1)
    nodes = gauss(order).nodes
    return basis(order, jnp.concatenate([cut * nodes, cut + (1 - cut) * nodes]))


def merge(blocks: Array, pair: Array, weights: Array) -> Array:
    """[state, (B + 1) p] -> [state, B p]"""
    order = weights.shape[1]
    both = lax.dynamic_slice_in_dim(blocks, pair * order, 2 * order, axis=1)
    merged = (both[:, :, None] * weights).sum(1)
    block = jnp.arange(blocks.shape[1] - order) // order
    others = jnp.where(block < pair, blocks[:, :-order], blocks[:, order:])
    return jnp.where(block == pair, jnp.tile(merged, len(block) // order), others)


@jax.jit(static_argnums=0)
def schedule(
    scheme: Scheme, ruler: Ruler, width: Array, flags: tuple[Array, Array, Array], used: Array
) -> Int[Array, "step lane"]:
    """The pair to merge in each of the first `used` steps. Flags mark first rows, jumps, peeks."""
    ruler, width = lax.stop_gradient((ruler, width))

    def lane(widths: Array, width: Array, first: Array, jump: Array, peek: Array) -> tuple:
        pair = choose(ruler, widths, width, peek).astype(jnp.int32)
        return restart(scheme, push(widths, width, pair), ruler.before, first, jump), pair

    def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        widths, pair = jax.vmap(lane)(carry[0], *(each[index] for each in (width, *flags)))
        return widths, carry[1].at[index].set(pair)

    widths = jnp.tile(ruler.before, (width.shape[1], 1))
    return lax.fori_loop(0, used, step, (widths, jnp.zeros(width.shape, jnp.int32)))[1]
