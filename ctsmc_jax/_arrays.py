"""The border between NumPy on the host and JAX, whose values a transformation may be tracing."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from ._errors import ModelError

# A NumPy or a JAX array. Host code keeps NumPy arrays, since they cost no compilation.
AnyArray = Any


def is_traced(*trees: object) -> bool:
    """Whether any leaf is being traced by `jit`, `grad` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_staging() -> bool:
    """Whether `jit` or a loop is recording operations, even those on concrete values."""
    return is_traced(jax.device_put(np.float32(0)))


def namespace(*trees: object) -> ModuleType:
    """`jax.numpy` if any leaf is traced, and otherwise `numpy`."""
    return jnp if is_traced(*trees) else np


def module_of(*trees: object) -> ModuleType:
    """`jax.numpy` if any leaf is a JAX array, traced or not, and otherwise `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def to_numpy(tree: Any) -> Any:
    """With float64 NumPy arrays for all float arrays, so that arithmetic compiles nothing."""
    return jax.tree.map(lambda x: np.asarray(x, np.float64) if eqx.is_inexact_array(x) else x, tree)


def float_dtype() -> np.dtype:
    """The float type in which JAX now computes."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def in_chunks(
    function: Callable[[np.ndarray], AnyArray], rows: np.ndarray, size: int
) -> np.ndarray:
    """A compiled function of each row, in float64. Calls of one size compile it only once."""
    chunks = np.pad(rows, (0, -len(rows) % size), "edge").reshape(-1, size)
    return np.concatenate([function(chunk) for chunk in chunks], dtype=np.float64)[: len(rows)]


def random_generator(key: Any) -> np.random.Generator:
    """A NumPy generator that a JAX key determines. It draws the same in float32 and float64."""
    try:
        bits = np.asarray(jax.random.key_data(key))
    except (TypeError, ValueError):
        bits = None
    if bits is None or bits.ndim != 1:
        raise ModelError(
            f"the key must be one key, such as jax.random.key(0), given first and outside jit; "
            f"but it is {key!r:.60}"
        )
    return np.random.default_rng(bits.tolist())
