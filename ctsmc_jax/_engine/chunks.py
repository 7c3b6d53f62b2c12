"""Steps in chunks. The laws are evaluated for a chunk at once, and gradients are cut there."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# Numbers in the work of one chunk: what stays in a CPU's cache, or what fills an accelerator.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 1 << 18, 1 << 25
_LONGEST_CHUNK = 256
# A chunk has a multiple of this many cells. Loops over any other number are several times slower.
_VECTOR = 16
# Work of up to this many chunks stays whole, so that its gradient recomputes nothing.
_MOST_UNCUT = 3


def fold(cells: Any, footprint: int, padded: bool) -> Any:
    """[step, lane, ...] -> [chunk, step, ..., lane], filled up with cells of no width."""
    steps, lanes = jax.tree.leaves(cells)[0].shape[:2]
    budget = _CPU_CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK
    length = min(max(budget // (footprint * lanes), 1), _LONGEST_CHUNK)
    if padded:  # Padding is skipped a whole chunk at a time.
        length = min(length, _LONGEST_CHUNK // 8)
    elif steps <= _MOST_UNCUT * length:
        length = steps
    unit = _VECTOR // math.gcd(_VECTOR, lanes) if footprint < budget else 1
    chunks = -(-steps // length)
    length = -(-steps // (chunks * unit)) * unit
    chunks = -(-steps // length)

    def cut(leaf: Array) -> Array:
        room = [(0, chunks * length - steps)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.moveaxis(jnp.pad(leaf, room).reshape(chunks, length, *leaf.shape[1:]), 2, -1)

    return jax.tree.map(cut, cells)


def unfold(tree: Any, steps: int) -> Any:
    """The inverse of `fold`."""

    def join(leaf: Array) -> Array:
        return jnp.moveaxis(leaf.reshape(-1, *leaf.shape[2:])[:steps], -1, 1)

    return jax.tree.map(join, tree)


def _recomputed(work: Callable[..., Any]) -> Callable[..., Any]:
    return jax.checkpoint(work, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


def over_chunks(
    work: Callable[[Any, Any], tuple[Any, Any]],
    carry: Any,
    chunks: Any,
    used: Array | None,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """A scan that skips the chunks beyond the first `used` steps, which are padding."""
    count, length = jax.tree.leaves(chunks)[0].shape[:2]
    if used is None:
        return lax.scan(_recomputed(work) if count > 1 else work, carry, chunks, reverse=reverse)
    work = jax.jit(work)  # traced once for the shapes and the branch
    shapes = jax.eval_shape(work, carry, jax.tree.map(lambda leaf: leaf[0], chunks))[1]

    def skip(carry: Any, _: Any) -> tuple[Any, Any]:
        return carry, jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)

    def either(carry: Any, item: tuple[Array, Any]) -> tuple[Any, Any]:
        return lax.cond(item[0] < used, work, skip, carry, item[1])

    # A gradient would otherwise store a copy of the laws' tables for each chunk.
    return lax.scan(
        _recomputed(either), carry, (jnp.arange(count) * length, chunks), reverse=reverse
    )
