"""Loops whose length is a value, and their twins of fixed length that JAX can differentiate.

The sweeps run the first kind. A derivative that the backward sweep does not give, such as a second
one, comes from the same code with `fixed` set, which visits every round and skips those not needed.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def recomputed(work: Callable[..., Any]) -> Callable[..., Any]:
    """A gradient evaluates this again, and stores none of its intermediate values."""
    return jax.checkpoint(work, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]


def repeat(
    body: Callable[[Array, Any], Any], carry: Any, count: Array, most: int, fixed: bool
) -> Any:
    """`carry = body(index, carry)` for each index below `count`, which is at most `most`."""
    if most == 1:
        return body(jnp.zeros((), jnp.int32), carry)
    if not fixed:
        return lax.fori_loop(jnp.zeros((), count.dtype), count, body, carry)

    def either(carry: Any, index: Array) -> tuple[Any, None]:
        return lax.cond(index < count, body, lambda _, same: same, index, carry), None

    return lax.scan(recomputed(either), carry, jnp.arange(most, dtype=count.dtype))[0]


def stacked(work: Callable[[Array], Any], first: Any, count: Array, most: int, fixed: bool) -> Any:
    """`first`, and then `work(index)` for each index below `count`. The rest is not to be read."""
    if fixed:

        def either(index: Array) -> Any:
            return lax.cond((index >= 0) & (index < count), work, lambda _: first, index)

        return lax.map(recomputed(either), jnp.arange(-1, most, dtype=count.dtype))

    def store(room: Any, index: Any, found: Any) -> Any:
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_index_in_dim(a, b, index, 0), room, found
        )

    room = jax.tree.map(lambda one: jnp.zeros((1 + most, *one.shape), one.dtype), first)
    return repeat(
        lambda index, room: store(room, index + 1, work(index)),
        store(room, 0, first),
        count,
        1 + most,
        False,
    )


def scan_lanes(
    step: Callable[[Any, Any], tuple[Any, Any]],
    carry: Any,
    items: Any,
    lanes: int,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """A scan over a page's steps. With several lanes, the carry has them on its first axis."""
    if lanes == 1:
        return lax.scan(step, carry, items, reverse=reverse)
    items = jax.tree.map(lambda leaf: leaf.reshape(-1, lanes, *leaf.shape[1:]), items)
    carry, found = lax.scan(jax.vmap(step), carry, items, reverse=reverse)
    return carry, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), found)
