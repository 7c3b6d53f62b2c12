"""Checks of a fit: residuals, prevalence, and the hazard of each transition."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import AnyArray
from .._model.channels import channels
from .._model.model import Model
from .prevalence import prevalence
from .residuals import residuals

__all__ = ["prevalence", "residuals", "transition_hazards"]


@eqx.filter_jit
def transition_hazards(
    model: Model, ages: Float[AnyArray, " age"], covariates: dict[str, Array]
) -> Float[Array, "age state state"]:
    """The rate of jumping from x to y at each age of a stay in x. Unnamed covariates are 0."""
    ways, count = channels(model.chain), len(model.chain.states)
    hazard = jnp.stack([law.hazard(ages) for law in ways.laws], -1)
    leaves = jnp.arange(count)[:, None] == jnp.array(ways.source)
    share = leaves[None].astype(hazard.dtype)
    if ways.weight is not None:
        # The longer a stay has lasted, the likelier it is that a slow channel was drawn.
        alive = jnp.stack([law.log_survival(ages) for law in ways.laws], -1) + jnp.log(ways.weight)
        share = jax.nn.softmax(alive[:, None] + 0 * share, where=leaves[None])
    rates = jnp.matmul(share * hazard[:, None], ways.route, precision="highest")
    for name, value in covariates.items():
        rates *= jnp.exp((model.effects or {})[name] * value)
    return rates
