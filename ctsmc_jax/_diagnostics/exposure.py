"""The hazards of each way out to which seen stays were exposed, each under its own covariates."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray, float_dtype, in_chunks
from .._compile import compiled
from .._data.table import Data
from .._infer.regressed import part_at
from .._mesh.stops import columns_of
from .._model.channels import channels
from .._model.covariates.centre import from_centre
from .._model.covariates.trend import trend_values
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
    size, epoch = len(model.chain.states), data.labels.clock.epoch() if model.trend else 0.0
    for knot in model.trend.knots if model.trend else ():
        at = knot - epoch - spells.born
        across = np.flatnonzero((spells.start < at) & (at < spells.end))
        both, count = np.append(np.arange(len(at)), across), len(at)
        spells, weights = spells.some(both), weights[both]
        spells.end[across] = spells.start[count:] = at[across]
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
        values = {k: column[pieces.visit - 1] for k, column in data.visits.covariates.items()}
        if model.trend:
            values |= trend_values(model.trend, pieces.born + lived.mean(1), epoch=epoch)
        columns = [from_centre(model.centre, name, values[name]) for name in columns_of(model)]
        columns = np.reshape(columns, (-1, len(spell))).T
        rise, partly = _rises(model, pieces.state, columns, whole), (lived != whole).any(1)
        exposure = weight * (lived[:, 1] - lived[:, 0])
        np.add.at(rises, step + 1, exposure[:, None] * rise)
        time += np.bincount(step + 1, exposure, len(ages))
        if partly.any():
            rise[partly] = _rises(model, pieces.state[partly], columns[partly], lived[partly])
        jumps += weight @ rise
    return jumps, np.cumsum(rises / np.where(time > 0, time, 1)[:, None], 0)


def _rises(
    model: Model,
    states: Int[np.ndarray, " piece"],
    covariates: Float[np.ndarray, "piece covariate"],
    ages: Float[np.ndarray, "piece 2"],
) -> Float[np.ndarray, "piece state"]:
    """How much each cause's cumulative hazard grows between two ages."""
    effects = [np.asarray(effect) for _, effect in sorted((model.effects or {}).items())]
    regressed, ages = (each.astype(float_dtype()) for each in (covariates[:, len(effects) :], ages))

    def chunk(rows: np.ndarray) -> Array:
        return _before_effects(model, states[rows], regressed[rows], ages[rows])

    logs = sum(effect[states] * covariates[:, k, None] for k, effect in enumerate(effects))
    return in_chunks(chunk, np.arange(len(ages)), _CHUNK) * np.exp(logs)


@compiled
def _before_effects(model: Model, states: AnyArray, covariates: AnyArray, ages: AnyArray) -> Array:
    def one(state: Array, covariates: Array, ages: Array) -> Array:
        total = jnp.zeros(len(model.chain.states))
        for x, own in channels(part_at(model, "chain", covariates)).by_source().items():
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

    return jax.vmap(one)(states, covariates, ages)
