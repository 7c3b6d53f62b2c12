"""Sums over the processes of `jax.distributed`, each of which holds only its own subjects."""

from typing import TypeVar

import jax
import numpy as np

from .._arrays import is_traced
from .._errors import ModelError

Tree = TypeVar("Tree")


def sum_over_processes(tree: Tree) -> Tree:
    """Add up a log-likelihood, a gradient or any tree of arrays over all processes.

    Every process must call it, outside `jit`, and all get the same bits. With one process it gives
    the tree back.

    Args:
        tree: This process's arrays, of the same shapes in every process.

    Returns:
        A tree of the same structure.

    Example:
        >>> float(ct.sum_over_processes(np.array(2.0)))
        2.0
    """
    if jax.process_count() == 1:
        return tree
    if is_traced(tree):
        raise ModelError(
            "sum_over_processes needs concrete values; call it on what jit or grad gives back"
        )
    from jax.experimental import multihost_utils

    with jax.enable_x64(True):
        gathered = multihost_utils.process_allgather(jax.tree.map(np.asarray, tree))
    return jax.tree.map(lambda parts: parts.sum(0), gathered)
