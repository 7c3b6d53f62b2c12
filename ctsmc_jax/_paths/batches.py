"""Kernels: functions of a batch of stays that are written once, for NumPy and for JAX.

A little work is done in NumPy, where nothing waits for a compiler. Much is cut into batches of one
size, for one compiled program, and shared among the cores.
"""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import AnyArray
from .._compile import compiled
from .._engine import elementary
from .._engine.workers import each
from .._infer.precision import on_host

# Data of this many visits repay the compilation of a kernel.
LARGE = 4000
# NumPy picks out the entries that count, where they are fewer than this share.
_SPARSE = 0.4


class Tables:
    """A pytree of its attributes, which a kernel reads whole."""

    def __init_subclass__(cls) -> None:
        def flatten(tables: Any) -> tuple[list[Any], tuple[str, ...]]:
            names = tuple(name for name in vars(tables) if name != "placed")
            return [getattr(tables, name) for name in names], names

        def unflatten(names: tuple[str, ...], leaves: Any) -> Any:
            tables = object.__new__(cls)
            vars(tables).update(zip(names, leaves, strict=True))
            return tables

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    @functools.cached_property
    def placed(self) -> Self:
        """A copy on the device. Later changes do not reach it."""
        return jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x, self)


def module_for(*arrays: object) -> Any:
    """`module_of`, for plain arrays and in a fraction of its time."""
    return np if all(isinstance(x, np.ndarray | np.generic) for x in arrays) else jnp


def exp(values: AnyArray) -> AnyArray:
    return np.exp(values) if module_for(values) is np else elementary.exp(values)


def log(values: AnyArray) -> AnyArray:
    """Of finite numbers that are not negative."""
    if module_for(values) is np:
        with np.errstate(divide="ignore"):
            return np.log(values)
    return jnp.where(values > 0, elementary.positive_log(values), -np.inf)


def log_sum(logs: AnyArray, axis: int = 0) -> AnyArray:
    """`logsumexp`, without the overhead that SciPy's has on small arrays."""
    if logs.shape[axis] == 1:
        return logs.squeeze(axis)
    top = module_for(logs).maximum(logs.max(axis=axis, keepdims=True), -1e300)
    return log(exp(logs - top).sum(axis=axis)) + top.squeeze(axis)


def leading(vector: AnyArray, *others: AnyArray) -> AnyArray:
    """The vector on a new first axis, before those of the other arrays."""
    return vector.reshape(-1, *[1] * max(map(np.ndim, others)))


def only(wanted: AnyArray, function: Callable[..., AnyArray], *arrays: AnyArray) -> AnyArray:
    """An elementwise function, which may add first axes, and may be 0 where it is not `wanted`."""
    if module_for(wanted) is jnp or np.count_nonzero(wanted) > _SPARSE * wanted.size:
        return function(*arrays)
    wanted, *spread = np.broadcast_arrays(wanted, *arrays)
    where = np.nonzero(wanted)
    found = function(*(array[where] for array in spread))
    result = np.zeros((*found.shape[:-1], *wanted.shape))
    result[..., *where] = found
    return result


def iterates(step: Callable[[Any], Any], first: AnyArray, count: AnyArray, room: int) -> AnyArray:
    """`first`, and `count` steps from it. A compiled result has `room` for that many steps."""
    if module_for(first) is np:
        found = [first]
        for _ in range(count):
            found.append(step(found[-1]))
        return np.stack(found)
    blank = jnp.full((room + 1, *first.shape), -np.inf).at[0].set(first)
    return jax.lax.fori_loop(0, count, lambda n, all_: all_.at[n + 1].set(step(all_[n])), blank)


_program = functools.cache(compiled)


def run(kernel: Callable[..., Any], large: bool, *arguments: Any) -> Any:
    """The kernel's result, as NumPy arrays. Python's numbers are compiled in."""
    if not large:
        with np.errstate(all="ignore"):
            return kernel(*arguments)

    def is_tables(node: object) -> bool:
        return isinstance(node, Tables)

    with on_host():
        placed = jax.tree.map(lambda x: getattr(x, "placed", x), arguments, is_leaf=is_tables)
        return jax.tree.map(np.asarray, _program(kernel)(*placed))


def filled(rows: np.ndarray, size: int) -> np.ndarray:
    """These rows, with the last repeated to make up a batch."""
    return rows[np.minimum(np.arange(size), len(rows) - 1)]


def in_batches(
    kernel: Callable[..., Any], large: bool, size: int, tables: Any, rows: Any, *options: Any
) -> Any:
    """`kernel(tables, rows, *options)`, where the last axis of `rows` and the result is cut up."""
    count = jax.tree.leaves(rows)[0].shape[-1]
    large = large and 4 * count >= size
    if count <= size and not large:
        return run(kernel, False, tables, rows, *options)

    def batch(start: int) -> Any:
        part = slice(start, start + size)
        if large and start + size > count:
            part = filled(np.arange(start, count), size)
        return run(kernel, large, tables, jax.tree.map(lambda x: x[..., part], rows), *options)

    parts = each(batch, range(0, count, size))
    return jax.tree.map(lambda *part: np.concatenate(part, -1)[..., :count], *parts)
