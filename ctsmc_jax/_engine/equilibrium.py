"""A stay that is already under way: its age has the density survival / mean."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._model.logspace import quotient
from .exits import leave
from .hazards import Hazards
from .history import young_edges
from .linear import combine
from .quadrature import basis, gauss

# Below this log survival nothing is left beyond the blocks but the error of the quadrature.
_SPENT = -70.0


def equilibrium(
    hazards: Hazards, factor: Array | None, means: Array, widths: Array, order: int
) -> Float[Array, "state cohort cell"]:
    """The law of that age as masses on the blocks. What lies beyond joins the oldest."""
    rule = gauss(2 * order + 2)
    log_stay = leave(hazards, factor, young_edges(widths), widths, rule).log_stay
    reached = jnp.cumsum(log_stay[:, -1], axis=1)
    at_edge = jnp.pad(reached[:, :-1], ((0, 0), (1, 0), (0, 0)))
    density = jnp.exp(at_edge[:, None] + log_stay[:, :-1]) * widths
    finite = jnp.isfinite(means) & (means > 0)  # cells that fill up a chunk have means of 0
    rate = quotient(finite.astype(means.dtype), jnp.where(finite, means, 1))
    mass = combine(rule.weights * basis(order, rule.nodes), density) * rate[:, None, None]
    beyond = jnp.where(reached[:, -1] > _SPENT, 1 - mass.sum((1, 2)), 0)
    beyond = jnp.where(finite, beyond, 1)
    index = jnp.arange(len(widths))[:, None]
    oldest = index == jnp.where(widths > 0, index, 0).max(0)
    mass = mass + beyond[:, None, None] * oldest * basis(order, np.ones(1))[..., None]
    mass = mass.swapaxes(1, 2).reshape(len(mass), -1, mass.shape[-1])
    return jnp.pad(mass / mass.sum(1, keepdims=True), ((0, 0), (1, 0), (0, 0)))
