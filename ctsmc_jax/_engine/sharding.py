"""Lanes shared among this process's devices. No subject crosses lanes, so they never talk."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec


def _devices(lanes: int) -> list[Any]:
    """None where the caller has placed the work: by a default device, a mesh or `pmap`."""
    devices = jax.local_devices()
    placed = jax.default_device.value is not None or not jax.sharding.get_abstract_mesh().empty
    return [] if placed or len(devices) == 1 or lanes % len(devices) else devices


def over_devices(sweep: Callable[[Any], tuple[Any, Any]], cells: Any) -> tuple[Any, Any]:
    """`sweep(cells)` gives `[step, lane, ...]` arrays like its input, and sums over its lanes."""
    devices = _devices(jax.tree.leaves(cells)[0].shape[1])
    if not devices:
        return sweep(cells)

    def share(cells: Any) -> tuple[Any, Any]:
        by_cell, sums = sweep(cells)
        return by_cell, jax.lax.psum(sums, "lane")

    by_lane = PartitionSpec(None, "lane")
    return jax.shard_map(
        share,
        mesh=Mesh(np.array(devices), ("lane",)),
        in_specs=by_lane,
        out_specs=(by_lane, PartitionSpec()),
        check_vma=False,
    )(cells)
