"""A chain's cumulative hazards at all ages, from which a mesh is first guessed."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._arrays import AnyArray, to_numpy
from .._compile import compiled
from .._engine.hazards import Hazards, gather
from .._model.channels import channels, transitions
from .._model.covariates.regression import moved_part, regressors
from .._model.laws import Exponential, Weibull
from .._model.model import Model
from .stops import Stops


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


def _log_ratios(model: Model, covariates: np.ndarray) -> Float[np.ndarray, "... state state"]:
    effects, states = sorted((model.effects or {}).items()), len(model.chain.states)
    matrices = np.array([effect for _, effect in effects], float).reshape(-1, states, states)
    return np.tensordot(covariates[..., : len(effects)], matrices, 1)


def _regressed(model: Model, hazards: Hazards, covariates: np.ndarray) -> Hazards:
    if not (names := regressors(model, "chain")):
        return hazards
    values = dict(zip(names, covariates[-len(names) :], strict=True))
    ways = gather(channels(moved_part(to_numpy(model), "chain", values))).ways
    return dataclasses.replace(hazards, ways=ways)


def trend_error(
    model: Model, hazards: Hazards, stops: Stops, lengths: np.ndarray, markov: bool
) -> Float[np.ndarray, " stop"]:
    """Roughly, the error of one pair of cells across each gap under a smooth trend.

    `lengths` are the gaps in units of the laws' own time scale, unless the chain is `markov`.
    """
    if stops.slopes is None or stops.covariates is None:
        return np.zeros(len(lengths))
    edges, powers = transitions(model.chain), np.arange(1, stops.slopes.shape[1] + 1)
    changes = np.abs(_log_ratios(model, stops.slopes)[..., edges]).max(2, initial=0)
    # A fit begins with no trend, and its gradient there needs cells all the same.
    change = np.maximum((changes * stops.gap[:, None] ** powers).sum(1), 0.01)
    if markov:
        ways = _regressed(model, hazards, stops.covariates.mean(0)).ways
        rates = (ways.parameters[..., :1] * ways.route).sum(1)
        ratios = np.exp(np.minimum(_log_ratios(model, stops.covariates), 700))
        lengths = np.minimum((rates * ratios).sum(2).max(1) * stops.gap, 100)
    return 2e-4 * change * (lengths + change) ** 3


def cumulative_hazards(
    model: Model, hazards: Hazards, log_age: np.ndarray, covariates: Float[np.ndarray, " covariate"]
) -> Float[np.ndarray, "stay age"]:
    """Of each state, or of each way where one is drawn. It is 0 for one that does not exist."""
    hazards = _regressed(model, hazards, covariates)
    route = hazards.ways.route
    with np.errstate(all="ignore"):
        factor = (route * np.exp(_log_ratios(model, covariates))[:, None]).sum(2) / route.sum(2)
        hazard = _of_each_way(hazards, log_age)
        hazard = np.minimum(hazard * np.where(route.sum(2) > 0, factor, 1)[..., None], 1e300)
    return hazard.reshape(-1, len(log_age)) if hazards.kind == "drawn" else hazard.sum(1)
