"""Hazards whose factor changes smoothly with time, as a constant factor in each cell.

Such a record's cells come in pairs of equal width. The two constants are chosen so that the factor
keeps its mean and its first moment over the pair. That is the commutator-free Magnus method of
order 4 (Blanes and Moan, 2006), and it leaves each method's own step as it is.
"""

import jax.numpy as jnp
from jax.lax import stop_gradient

from .layout.page import Page
from .linear import added
from .method import Inputs
from .quadrature import gauss

_NODES = 4
# A pair over which the factor changes greatly is far too wide, but its hazards stay positive.
_LEAST_SHARE = 0.05


def in_cells(inputs: Inputs, page: Page) -> Inputs:
    """With each step's own `log_ratios`, from those at the end of its gap and their `slopes`."""
    cell, slopes = page.cell, inputs.slopes
    if slopes is None or inputs.log_ratios is None or cell.lead is None or cell.half is None:
        return inputs
    places, weights = 2 * gauss(_NODES).nodes - 1, gauss(_NODES).weights
    before = (cell.width * places[:, None].astype(slopes.dtype) - cell.lead)[..., None, None]
    logs = added(slopes[:, power] * before ** (power + 1) for power in range(slopes.shape[1]))
    top = stop_gradient(jnp.maximum(logs[0], logs[-1]))
    factors = jnp.exp(logs - top)
    mean, moment = (
        added(each * factor for each, factor in zip(rule.tolist(), factors, strict=True))
        for rule in (weights, weights * places)
    )
    own = jnp.maximum(mean + 2 * cell.half[:, None, None] * moment, _LEAST_SHARE * mean)
    return inputs._replace(log_ratios=inputs.log_ratios + top + jnp.log(own), slopes=None)
