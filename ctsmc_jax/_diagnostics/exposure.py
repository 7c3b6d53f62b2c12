"""The hazards of each way out to which seen stays were exposed, each under its own covariates."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import AnyArray, float_dtype, in_chunks
from .._compile import compiled
from .._data.table import Data
from .._model.centre import from_centre
from .._model.channels import channels
from .._model.model import Model
from .stays import Spells

_CHUNK, _SPELLS_AT_ONCE = 8192, 4096


def exposed(
    model: Model,
    data: Data,
    spells: Spells,
    weights: Float[np.ndarray, " spell"],
    ages: Float[np.ndarray, " age"],
) -> tuple[Float[np.ndarray, " state"], Float[np.ndarray, "age state"]]:
    """For spells of one state: the expected jumps, and the cumulative hazards at these ages.

    Between two ages the hazard is the mean over the spells at risk, by their time there.
    """
    size = len(model.chain.states)
    jumps, rises, time = np.zeros(size), np.zeros((len(ages), size)), np.zeros(len(ages))
    for begin in range(0, len(weights), _SPELLS_AT_ONCE):
        own = spells.some(np.arange(begin, min(begin + _SPELLS_AT_ONCE, len(weights))))
        reached = np.clip(ages, own.start[:, None], own.end[:, None])
        spell, step = np.nonzero(np.diff(reached) > 0)
        if not len(spell):
            continue
        lived = np.stack([reached[spell, step], reached[spell, step + 1]], 1)
        whole = np.stack([ages[step], ages[step + 1]], 1)
        pieces, weight = own.some(spell), weights[begin + spell]
        rise, partly = _rises(model, data, pieces, whole), (lived != whole).any(1)
        exposure = weight * (lived[:, 1] - lived[:, 0])
        np.add.at(rises, step + 1, exposure[:, None] * rise)
        time += np.bincount(step + 1, exposure, len(ages))
        if partly.any():
            rise[partly] = _rises(model, data, pieces.some(partly), lived[partly])
        jumps += weight @ rise
    return jumps, np.cumsum(rises / np.where(time > 0, time, 1)[:, None], 0)


def _rises(
    model: Model, data: Data, spells: Spells, ages: Float[np.ndarray, "spell 2"]
) -> Float[np.ndarray, "spell state"]:
    """How much each cause's cumulative hazard grows between two ages."""

    def chunk(rows: np.ndarray) -> Array:
        return _baseline_rises(model, spells.state[rows], ages[rows].astype(float_dtype()))

    logs = np.zeros((len(ages), len(model.chain.states)))
    for name, effect in (model.effects or {}).items():
        values = from_centre(model.centre, name, data.visits.covariates[name][spells.visit - 1])
        logs += np.asarray(effect)[spells.state] * values[:, None]
    return in_chunks(chunk, np.arange(len(ages)), _CHUNK) * np.exp(logs)


@compiled
def _baseline_rises(model: Model, states: AnyArray, ages: AnyArray) -> Array:
    def one(state: Array, ages: Array) -> Array:
        total = jnp.zeros(len(model.chain.states))
        for x, own in channels(model.chain).by_source().items():
            young = ages <= 0
            logs = jnp.stack([law.log_survival(jnp.where(young, 1.0, ages)) for law in own.laws])
            logs = jnp.where(young, 0.0, logs)
            rises = logs[:, 0] - logs[:, 1]
            if own.weight is not None:
                # The stays that end between the ages, by cause, share out the hazard of all.
                alive = own.weight * jnp.exp(
                    logs[:, 0] - jnp.where(own.weight > 0, logs[:, 0], -np.inf).max()
                )
                ended = -jnp.expm1(-rises) * alive / alive.sum()
                left = (jnp.exp(-rises) * alive).sum() / alive.sum()
                rises = ended * jnp.where(left < 1, -jnp.log(left) / (1 - left), 1.0)
            total += jnp.where(state == x, (rises[:, None] * own.route).sum(0), 0.0)
        return total

    return jax.vmap(one)(states, ages)
