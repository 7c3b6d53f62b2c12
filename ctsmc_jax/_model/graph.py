"""Which nodes of a directed graph lead to which, for NumPy or JAX arrays alike."""

import numpy as np

from .._arrays import AnyArray, module_of


def reachable(edges: AnyArray) -> AnyArray:
    """[x, y]: whether y can be reached from x along any number of edges, none included."""
    xp, reach = (
        module_of(edges),
        edges | np.broadcast_to(np.eye(edges.shape[-1], dtype=bool), edges.shape),
    )
    for _ in range((edges.shape[-1] - 1).bit_length()):
        paths = reach.astype(np.float32)
        reach = (paths @ paths if xp is np else xp.matmul(paths, paths, precision="highest")) > 0
    return reach


def shortest_ways(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[x, y]: the fewest edges from x to y, or inf; and the node before y on such a way, or -1."""
    lengths, before = np.full(edges.shape, np.inf), np.full(edges.shape, -1)
    np.fill_diagonal(lengths, 0)
    for start, (length, previous) in enumerate(zip(lengths, before, strict=True)):
        front = np.array([start])
        while (new := np.flatnonzero(edges[front].any(0) & np.isinf(length))).size:
            length[new] = length[front[0]] + 1
            previous[new], front = front[edges[np.ix_(front, new)].argmax(0)], new
    return lengths, before
