"""Cause-specific hazards: the rate of each way out of a state, by the age of the stay.

Channels that compete each have their law's own hazard. Where one channel is drawn on entry, its
hazard counts by its share of the stays that have lasted so long.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import AnyArray, module_of
from .chains import AnyChain
from .channels import channels
from .family import is_built_in
from .logspace import by_precision, floats, saturating_exp
from .quadrature import with_slope
from .waiting import Waiting


def log_survivor_ratios(
    weights: Float[AnyArray, "... law"], cumulative: Float[AnyArray, "... law"]
) -> Float[AnyArray, "... law"]:
    """log(a drawn law's share of the stays that last / its weight), from the cumulative hazards.

    A weight of 0 keeps its derivative, unless that would be enormous.
    """
    xp = module_of(weights, cumulative)
    logs = xp.where(weights > 0, cumulative, np.inf).min(-1, keepdims=True) - cumulative
    logs = xp.where(logs > by_precision(30.0, 8.0), -np.inf, logs)
    return logs - xp.log((weights * xp.exp(logs)).sum(-1, keepdims=True))


def log_hazards(law: Waiting, log_ages: Float[AnyArray, " age"]) -> Float[Array, "age 2"]:
    """The log cumulative hazard and the log hazard, of a law on its own."""
    if law._tabulate or is_built_in(type(law)):
        log_total, power = with_slope(law._log_cumulative_hazard, log_ages)
        return jnp.stack([log_total, log_total + jnp.log(power) - log_ages], axis=1)
    both = with_slope(law.log_survival, jnp.exp(log_ages))
    return jnp.log(jnp.maximum(-jnp.stack(both, axis=1), 0))


def cumulative_hazards(
    laws: Sequence[Waiting], log_ages: Float[Array, " age"], log_factors: Array | None
) -> tuple[Float[Array, "law age"], Float[Array, "law age"]]:
    """Each law's cumulative hazard times its factor, and the derivative of that in log age."""

    def scaled(index: int, law: Waiting, log_age: Array) -> Array:
        if log_factors is not None and is_built_in(type(law)):
            # The factor may undo what would saturate the law alone.
            return saturating_exp(law._log_cumulative_hazard(log_age) + log_factors[index])
        alone = -law.log_survival(jnp.exp(log_age))
        return alone if log_factors is None else alone * jnp.exp(log_factors[index])

    return with_slope(lambda at: jnp.stack([scaled(*law, at) for law in enumerate(laws)]), log_ages)


@eqx.filter_jit
def transition_hazards(
    chain: AnyChain, ages: Float[AnyArray, " age"]
) -> Float[Array, "age state state"]:
    """The rate of jumping from x to y at each age of a stay in x, without covariates."""
    exits, count = channels(chain), len(chain.states)
    rows = [floats(np.zeros((len(ages), count)))] * count
    for x, own in exits.by_source().items():
        rates = jnp.stack([law.hazard(ages) for law in own.laws], -1)
        if own.weight is not None:
            cumulative = -jnp.stack([law.log_survival(ages) for law in own.laws], -1)
            rates *= own.weight[None] * jnp.exp(log_survivor_ratios(own.weight[None], cumulative))
        rows[x] = jnp.matmul(rates, own.route, precision="highest")
    return jnp.stack(rows, axis=1)
