"""A chain's cumulative hazards at all ages, from which a mesh is first guessed."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._arrays import AnyArray
from .._compile import compiled
from .._engine.hazards import Hazards
from .._model.laws import Exponential, Weibull


@compiled
def _of_any_law(hazards: Hazards, ages: AnyArray) -> Array:
    parameters = jnp.asarray(hazards.ways.parameters)[..., None]
    return -hazards.log_survival(parameters, None, None, ages[None, :, None])[:, :, 0, :, 0]


def _of_each_way(hazards: Hazards, log_age: np.ndarray) -> Float[np.ndarray, "state way age"]:
    """The commonest laws are straight lines in logs, and need no program."""
    if not all(family.kind in (Weibull, Exponential) for family in hazards.families):
        return np.asarray(_of_any_law(hazards, np.exp(log_age)))
    parameters = hazards.ways.parameters
    logs = np.full((parameters[..., 0].size, len(log_age)), -np.inf)
    for family in hazards.families:
        ways = list(family.ways)
        law = family.build(parameters.reshape(len(logs), -1)[ways].T[..., None])
        with np.errstate(all="ignore"):
            origin, unit = (law._log_age_at(np.array(level)) for level in (0.0, 1.0))
            logs[ways] = np.nan_to_num((log_age - origin) / (unit - origin), nan=-np.inf)
    return np.exp(np.minimum(logs, 700)).reshape(*parameters.shape[:2], -1)


def cumulative_hazards(
    hazards: Hazards, log_age: np.ndarray, log_ratios: Float[np.ndarray, "state state"]
) -> Float[np.ndarray, "stay age"]:
    """Of each state, or of each way where one is drawn. It is 0 for one that does not exist."""
    route = hazards.ways.route
    with np.errstate(all="ignore"):
        factor = (route * np.exp(log_ratios)[:, None]).sum(2) / route.sum(2)
        hazard = _of_each_way(hazards, log_age)
        hazard = np.minimum(hazard * np.where(route.sum(2) > 0, factor, 1)[..., None], 1e300)
    return hazard.reshape(-1, len(log_age)) if hazards.kind == "drawn" else hazard.sum(1)
