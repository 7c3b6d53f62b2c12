"""What becomes of a scheme's cohorts in a cell, each by the rule that suits its age.

A block's coordinate runs back in time, so that its cohorts are in order of age.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .exits import hazard, leave, share_out
from .hazards import Hazards
from .history import young_edges
from .quadrature import gauss, own_spread, spread
from .scaled import capped_exp
from .scheme import Scheme


def old_cohorts(
    hazards: Hazards, scheme: Scheme, factor: Array | None, ages: Array, width: Array
) -> tuple[list[Float[Array, "channel order cohort cell"]], Float[Array, "state cohort cell"]]:
    """Exits at the cell's nodes, of the young cohorts and of any others; and log P(staying)."""
    split = 1 + scheme.young * scheme.order
    parts = [(ages[:split], gauss(scheme.nodes, scheme.bunch))]
    if split < len(ages):
        parts.append((ages[split:], gauss(scheme.order)))
    exits, log_stay = [], []
    for part, rule in parts:
        leaving = leave(hazards, factor, part, width, rule)
        exits.append(share_out(leaving, spread(scheme.order, rule, 1, 0)))
        log_stay.append(leaving.log_stay[:, -1])
    return exits, jnp.concatenate(log_stay, 1)


def own_cohorts(
    hazards: Hazards, scheme: Scheme, factor: Array | None, width: Array
) -> tuple[Float[Array, "channel order born cell"], Float[Array, "state born cell"]]:
    """The same for cohorts born in the cell, with the probability of staying itself."""
    lengths = width * gauss(scheme.order).nodes[:, None]
    leaving = leave(hazards, factor, jnp.zeros(()), lengths, gauss(scheme.nodes, scheme.bunch))
    exits = share_out(leaving, own_spread(scheme.order, scheme.nodes, scheme.bunch))
    return exits, jnp.exp(leaving.log_stay[:, -1])


def rates(
    hazards: Hazards, scheme: Scheme, factor: Array | None, ages: Array, widths: Array
) -> Float[Array, "channel cohort cell"]:
    """Each cohort's rate of leaving now.

    A hazard may be unbounded at age 0, so a young block counts as a polynomial density times the
    survival function. Where merging may have bent that shape, the hazard is tempered until survival
    falls by a factor e at most, or dividing by it would magnify the error.
    """
    block, rule = gauss(scheme.order), gauss(scheme.nodes, scheme.bunch)
    plain, split = hazard(hazards, factor, ages), 1 + scheme.young * scheme.order
    real, edges = widths[: scheme.young] > 0, young_edges(widths[: scheme.young])
    widths = jnp.where(real, widths[: scheme.young], 1)
    log_stay = hazards.of_source(leave(hazards, factor, edges, widths, block).log_stay)
    temper = 1 / (1 - log_stay[:, -1] * (np.arange(scheme.young) > 0)[:, None])
    tempered = temper if factor is None else temper * factor[:, None]
    leaving = leave(hazards, tempered, edges, widths, rule)
    young = share_out(leaving, spread(scheme.order, rule, 0, 1))
    young *= capped_exp(-temper[:, None] * log_stay[:, :-1])
    young /= temper[:, None] * widths * block.weights[:, None, None]
    young = young.swapaxes(1, 2).reshape(plain[:, 1:split].shape)
    young = jnp.where(real.repeat(scheme.order, 0), young, plain[:, 1:split])
    return jnp.concatenate([plain[:, :1], young, plain[:, split:]], 1)
