"""A stay that is already under way: its age has the density survival / mean."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._model.logspace import quotient
from ..exits import cause_specific, mixed, pooled, with_slope
from ..hazards import Hazards, Local
from ..layout.page import Page
from ..quadrature import basis, gauss

# Below this log survival nothing is left beyond the blocks but the error of the quadrature.
_SPENT = -70.0


def _log_survival(
    hazards: Hazards, local: Local, page: Page, edge: Array, width: Array, size: int
) -> Float[Array, "state point slot step"]:
    """At each block's nodes, and then at its old edge."""
    points = np.append(gauss(size).nodes, 1.0)
    ages = edge + width * np.append(0.0, points)[:, None, None].astype(edge.dtype)
    restated = local.log_weight is not None and local.log_factor is not None
    logs, slope = with_slope(hazards, local, None, ages, width if restated else None)
    if local.log_weight is None:
        return pooled(logs)[:, 0, 1:]
    if not restated:
        return mixed(logs + local.log_weight[:, :, None, None])[1][:, 0, 1:]
    partial = np.pad(gauss(size).integrals(points), ((0, 0), (0, 1)))[..., None]
    partial = np.broadcast_to(partial, (*partial.shape[:2], len(edge))).astype(edge.dtype)
    drop = pooled(cause_specific(local, logs, slope, partial)[0])[:, 0]  # pyright: ignore
    # Survival to a block is the product over the younger blocks of its cell.
    cell = jnp.broadcast_to(page.closer, edge.shape).ravel()
    order = jnp.lexsort((jax.lax.stop_gradient(edge).ravel(), cell))
    falls = jnp.maximum(drop[:, -1], 2 * _SPENT).reshape(len(drop), -1)[:, order]

    def add(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return later[0] + jnp.where(earlier[1] == later[1], earlier[0], 0), later[1]

    reached = jax.lax.associative_scan(add, (falls, cell[None, order]), axis=1)[0] - falls
    return drop + reached[:, jnp.argsort(order)].reshape(len(drop), 1, *edge.shape)


def equilibrium(
    hazards: Hazards, local: Local, means: Float[Array, "step state"], page: Page, order: int
) -> Float[Array, "step slot state cohort"]:
    """The law of that age as masses on each cell's blocks. What lies beyond joins the oldest."""
    assert page.slots is not None
    rule, steps = gauss(2 * order + 2), len(means)
    live = page.slots.items.index[:, :-1, 0] > 0
    edge, width = page.slots.edge[:, :-1], jnp.where(live, page.slots.width[:, :-1], 0)
    local = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), local)
    logs = _log_survival(hazards, local, page, edge.T, width.T, len(rule.nodes)).transpose(
        3, 2, 0, 1
    )

    def in_cell(reduce: object, values: Array) -> Array:
        return reduce(values, page.closer, steps)[page.closer][:, None]  # pyright: ignore

    finite = jnp.isfinite(means) & (means > 0)
    rate = quotient(finite.astype(means.dtype), jnp.where(finite, means, 1))
    weights = (rule.weights[:, None] * basis(order, rule.nodes)).astype(edge.dtype)
    mass = jnp.matmul(jnp.exp(logs[..., :-1]), weights, precision="highest")
    mass = mass * (width[:, :, None] * rate[:, None])[..., None]
    far = jax.lax.stop_gradient(jnp.where(width > 0, edge + width, -1))
    oldest = (width > 0) & (far == in_cell(jax.ops.segment_max, far.max(1)))
    held = in_cell(jax.ops.segment_sum, mass.sum((1, 3)))
    beyond = jnp.where(finite[:, None], jnp.where(logs[..., -1] > _SPENT, 1 - held, 0), 1)
    beyond = jnp.where(oldest[..., None], beyond, 0)
    mass = mass + beyond[..., None] * basis(order, np.ones(())).astype(edge.dtype)
    return quotient(mass, in_cell(jax.ops.segment_sum, mass.sum((1, 3)))[..., None])
