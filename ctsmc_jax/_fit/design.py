"""The covariates as a design: the values that bear on each state, and which are collinear."""

import numpy as np
from jaxtyping import Bool, Float

from .._data.table import Data
from .._infer.devices import sum_over_processes
from .._infer.readings import visit_log_likelihoods
from .._model.channels import transitions
from .._model.covariates.centre import from_centre
from .._model.covariates.regression import regressors
from .._model.covariates.trend import trend_names, trend_values
from .._model.graph import reachable
from .._model.model import Model
from .._model.parameters.slots import unflatten
from .parameters.baseline import generic_model, misfit
from .parameters.free import Layout

# A combination of covariates is constant if its sd is under this share of theirs.
_EXACT = 1e-6


def in_force(model: Model, data: Data) -> Bool[np.ndarray, " visit"]:
    """The visits on whose covariates the likelihood may depend."""
    first = np.asarray(data.visits.first)
    used = ~np.roll(first, -1) | (model.end == "exit") | (first & isinstance(model.initial, str))
    return used if data.weights is None else used & (data.weights[data.visits.subject] > 0)


def distances(model: Model, data: Data, name: str) -> Float[np.ndarray, " visit"]:
    """A covariate's values less the model's centre, or NaN where nothing depends on them."""
    if name in trend_names(model.trend) and model.trend:
        values = trend_values(model.trend, data.visits.time, epoch=data.labels.clock.epoch())[name]
        return from_centre(model.centre, name, values)
    values = from_centre(model.centre, name, np.asarray(data.visits.covariates[name], float))
    used = in_force(model, data) | (name in regressors(model, "emission"))
    return np.where(used | data.visits.first & (name in regressors(model)), values, np.nan)


def moments(
    values: Float[np.ndarray, "visit covariate"],
) -> tuple[Float[np.ndarray, " covariate"], Float[np.ndarray, "covariate covariate"]]:
    """The mean and the covariance over all processes. A constant has a variance of exactly 0."""
    count = max(int(sum_over_processes(np.array(len(values)))), 1)
    mean = sum_over_processes(values.sum(0)) / count
    mean = mean + sum_over_processes((values - mean).sum(0)) / count
    spread = values - mean
    return mean, sum_over_processes(spread.T @ spread) / count


def _at_risk(model: Model, data: Data) -> Bool[np.ndarray, "visit state"]:
    """The states that the rows at its two ends leave possible in the gap after each visit."""
    visits, reach = data.visits, reachable(transitions(model.chain))
    possible = visit_log_likelihoods(model, data) > -np.inf
    during = (possible @ reach) & (np.roll(possible, -1, 0) @ reach.T)
    if visits.watched is not None:
        during &= possible | ~np.roll(visits.watched, -1)[:, None]
    during = np.where(np.roll(visits.first, -1)[:, None], possible, during)
    if isinstance(model.initial, str):
        during[visits.first] = True
    return during & in_force(model, data)[:, None]


def count_collinear(
    layout: Layout, model: Model, data: Data, informed: Bool[np.ndarray, " free"]
) -> int:
    """In how many directions `informed` effects cancel each other, or the baseline, on every row.

    That follows from the covariates alone, so it holds wherever a search has ended.
    """
    # A trend acts between the rows too, so its values at them say too little.
    names = [name for name in model.effects or () if name not in trend_names(model.trend)]
    effects = (p.role == "effect" and p.source in names for p, *_ in layout.free)
    places = [k for k, effect in enumerate(effects) if effect and informed[k]]
    if not places:
        return 0
    values = np.stack([distances(model, data, name) for name in names], 1)
    mean, covariance = moments(values[in_force(model, data)])
    sd = np.sqrt(covariance.diagonal())
    sizes = np.where(sd > 0, sd, np.where(mean == 0, 1, np.abs(mean)))
    values = values / sizes

    # Each effect's place among those counted, with one more place for all the others.
    column = np.full(len(layout.theta) + 1, len(places))
    column[places] = np.arange(len(places))
    columns = unflatten(model, column[layout.recipe.source]).effects or {}
    units = np.array([*(sizes[names.index(str(layout.free[k][0].source))] for k in places), 1])
    edges, at_risk = transitions(model.chain), _at_risk(model, data)
    variation, levels = np.zeros((len(units),) * 2), {}
    for x in np.flatnonzero(edges.any(1) & (sum_over_processes(at_risk.sum(0)) > 0)):
        mean, covariance = moments(values[at_risk[:, x]])
        for y in np.flatnonzero(edges[x]):
            own = np.array([columns[name][x, y] for name in names])
            weights = sizes / units[own]
            np.add.at(variation, np.ix_(own, own), covariance * np.outer(weights, weights))
            levels[x, y] = np.bincount(own, mean * weights, len(units))[:-1]
    variances, directions = np.linalg.eigh(variation[:-1, :-1])
    constant = directions[:, variances < _EXACT**2]
    if not constant.size:
        return 0

    # Along these each hazard changes by a constant factor, which the baseline has to undo.
    generic, misfits, largest = generic_model(layout), [], 1.0
    for direction in constant.T:
        logs = np.zeros(edges.shape)
        for edge, level in levels.items():
            logs[edge] = level @ direction
        size = max(np.abs(logs).max(), 1.0)
        misfits.append(size * misfit(layout, generic, logs / size))
        largest = max(largest, size)
    return len(misfits) - int(np.linalg.matrix_rank(np.array(misfits), tol=_EXACT * largest))
