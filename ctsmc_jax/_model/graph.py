"""Which nodes of a directed graph lead to which, for NumPy or JAX arrays alike."""

import numpy as np

from .._arrays import AnyArray


def reachable(edges: AnyArray) -> AnyArray:
    """[x, y]: whether y can be reached from x along any number of edges, none included."""
    reach = edges | np.eye(len(edges), dtype=bool)
    for _ in range((len(edges) - 1).bit_length()):
        paths = reach.astype(np.float32)
        reach = paths @ paths > 0
    return reach
