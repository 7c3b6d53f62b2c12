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
from .linear import combine
from .quadrature import gauss, own_spread, spread
from .scaled import capped_exp
from .scheme import Scheme


def old_cohorts(
    hazards: Hazards, scheme: Scheme, factor: Array | None, ages: Array, width: Array
) -> tuple[list[Float[Array, "channel order cohort cell"]], Float[Array, "state cohort cell"]]:
    """Exits at the cell's nodes, in parts that run through the cohorts; and log P(staying)."""
    entered, split = hazards.entered, 1 + scheme.young * scheme.order
    parts = [(hazards, ages[:split], scheme.young_rule)]
    if entered is not hazards:
        parts = [
            (hazards, ages[:1], scheme.young_rule),
            (entered, ages[1:split], scheme.young_rule),
        ]
    if split < len(ages):
        parts.append((entered, ages[split:], scheme.old_rule))
    exits, log_stay = [], []
    for channels, part, rule in parts:
        leaving = leave(channels, factor, part, width, rule)
        exits.append(share_out(leaving, spread(scheme.order, rule, 1, 0)))
        log_stay.append(leaving.log_stay[:, -1])
    return exits, jnp.concatenate(log_stay, 1)


def own_cohorts(
    hazards: Hazards, scheme: Scheme, factor: Array | None, width: Array
) -> tuple[Float[Array, "channel order born cell"], Float[Array, "state born cell"]]:
    """The same for cohorts born in the cell, with the probability of staying itself."""
    lengths = width * gauss(scheme.order).nodes[:, None]
    leaving = leave(hazards.entered, factor, jnp.zeros(()), lengths, scheme.young_rule)
    exits = share_out(leaving, own_spread(scheme.order, scheme.nodes, scheme.bunch))
    return hazards.filled(exits), jnp.exp(leaving.log_stay[:, -1])


def rates(
    hazards: Hazards, scheme: Scheme, factor: Array | None, ages: Array, widths: Array
) -> Float[Array, "channel cohort cell"]:
    """Each cohort's rate of leaving now.

    A hazard may be unbounded at age 0, so a young block counts as a polynomial density times the
    survival function. Where merging may have bent that shape, the hazard is tempered until survival
    falls by a factor e at most, or dividing by it would magnify the error.
    """
    entered, count = hazards.entered, min(2 * scheme.young, scheme.blocks)
    block, rule = gauss(scheme.order), scheme.young_rule
    real, edges = widths[:count] > 0, young_edges(widths[:count])
    widths = jnp.where(real, widths[:count], 1)
    log_stay = entered.of_source(leave(entered, factor, edges, widths, block).log_stay)
    temper = 1 / (1 - log_stay[:, -1] * (np.arange(count) > 0)[:, None])
    tempered = temper if factor is None else temper * factor[: len(temper), None]
    leaving = leave(entered, tempered, edges, widths, rule)
    young = share_out(leaving, spread(scheme.order, rule, 0, 1))
    young *= capped_exp(-temper[:, None] * log_stay[:, :-1])
    young /= temper[:, None] * widths * block.weights[:, None, None]

    # Products with 0 and 1 put these among the cohorts, in a loop that vectorises.
    places = np.eye(scheme.cohorts, count * scheme.order, k=-1).reshape(-1, count, scheme.order)
    young = hazards.filled(jnp.where(real, young, 0)).reshape(len(hazards.source), -1, len(real.T))
    young = combine(places.swapaxes(1, 2).reshape(scheme.cohorts, -1), young)
    plain = combine(places.sum(2), real[None].astype(ages.dtype)) == 0
    return jnp.where(plain, hazard(hazards, factor, ages), young)
