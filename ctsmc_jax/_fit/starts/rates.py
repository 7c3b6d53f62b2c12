"""Starting values from the data, for a model of which only the graph and the families are known.

Readings are clustered into states. Changes of state between visits, over the time at risk, give
crude rates. Each law is made about exponential, and stretched in time to have its crude rate.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from scipy.sparse import csgraph
from scipy.special import softmax

from ..._data.table import Data
from ..._infer.devices import sum_over_processes
from ..._infer.readings import visit_log_likelihoods
from ..._model.chains import AnyChain, Chain, CompetingRisks
from ..._model.channels import channels, transitions
from ..._model.emissions import Categorical, Emission
from ..._model.gamma import Gamma
from ..._model.laws import Gompertz, LogLogistic, LogNormal, Lomax, Weibull
from ..._model.mixture import Mixture
from ..._model.model import Model
from ..._model.waiting import Waiting
from ..optimise.reparameterise import Vector
from ..parameters.free import Layout
from ..processes import mean_over_processes
from .clusters import guess_emissions

Rates = Float[np.ndarray, "state state"]

_NEUTRAL = {
    Weibull: ("shape", 1.0),
    Gamma: ("shape", 1.0),
    LogLogistic: ("shape", 1.5),
    Lomax: ("shape", 3.0),
    Gompertz: ("shape", 0.0),
    LogNormal: ("sigma", 1.0),
}
# The log of an exponential law's typical age, as `_log_age` finds it, times its rate.
_EXPONENTIAL_LOG_AGE = -0.4
# A noisy reading is likelier to be noise than a change of state.
_CHANGE_ODDS = 0.1
# A start is hopeless if one stay is this much shorter than the data's, or all are this much longer.
_TOO_SHORT, _TOO_LONG = 100.0, 1000.0


def from_data(layout: Layout, data: Data) -> list[Vector]:
    """Free vectors from the data: several where the readings leave the states' roles open."""
    model = layout.model
    neutral = _with(model, chain=jax.tree.map(_neutral, model.chain, is_leaf=_is_law))
    if model.effects:
        neutral = _with(neutral, effects=jax.tree.map(np.zeros_like, model.effects))
    found = []
    for emission in guess_emissions(model, data):
        # The way through theta restores what is fixed, which the crude rates must allow for.
        guess = layout.build(_theta(layout, _with(neutral, emission=emission)))
        if (rates := _crude_rates(guess, data)) is None:
            found.append(_theta(layout, guess))
            continue
        for tilted in _told_apart(rates, guess.emission):
            found.append(_theta(layout, _with(guess, chain=_timed(guess.chain, tilted))))
    return found


def is_hopeless(given: Model, guess: Model) -> bool:
    """Whether a model is in another unit of time than the data, so that its mesh is a waste."""
    ages = [[_log_age(law) for law in channels(model.chain).laws] for model in (given, guess)]
    excess = np.subtract(ages[0], ages[1])
    return bool(excess.size) and not -np.log(_TOO_SHORT) < excess.min() < np.log(_TOO_LONG)


def _told_apart(rates: Rates, emission: Emission) -> list[Rates]:
    """States that read alike, such as the phases of a stay, are left at different rates."""
    if type(emission) is not Categorical:
        return [rates]
    alike = (np.asarray(emission.probs)[:, None] == np.asarray(emission.probs)).all(-1)
    rank = np.tril(alike, -1).sum(1) - (alike.sum(1) - 1) / 2
    if not rank.any():
        return [rates]
    return [np.where(alike, rates, rates * ratio ** rank[:, None]) for ratio in (1 / 3, 3)]


def _theta(layout: Layout, model: Model) -> Vector:
    theta = layout.theta_of(model)
    return np.where(np.isfinite(theta), theta, layout.theta)


def _with(module: Any, **fields: Any) -> Any:
    def where(module: Any) -> list[Any]:
        return [getattr(module, name) for name in fields]

    floats = [np.array(v) if isinstance(v, float) else v for v in fields.values()]
    return eqx.tree_at(where, module, floats) if fields else module


def _is_law(node: object) -> bool:
    return isinstance(node, Waiting)


def _log_age(law: Waiting) -> float:
    return float(law._log_age_window()[0])


def _neutral(law: Any) -> Any:
    if type(law) in _NEUTRAL:
        return _with(law, **dict([_NEUTRAL[type(law)]]))
    if type(law) is not Mixture:
        return law
    ages = np.array([_log_age(part) for part in law.laws])
    # Equal parts would stay equal for ever.
    shifts = np.arange(len(ages)) * 1.5 * (np.ptp(ages) < 0.1)
    parts = (_stretched(_neutral(p), shift) for p, shift in zip(law.laws, shifts, strict=True))
    return _with(law, laws=tuple(parts))


def _stretched(law: Any, log_factor: float) -> Waiting:
    """The law with every stay longer by a factor. A user's own is known by its fields' names."""
    if type(law) is Mixture:
        return _with(law, laws=tuple(_stretched(part, log_factor) for part in law.laws))
    powers = {"scale": 1, "rate": -1, "generator": -1} | (
        {"shape": -1} if type(law) is Gompertz else {}
    )
    arrays = [f.name for f in dataclasses.fields(law) if eqx.is_inexact_array(getattr(law, f.name))]
    fields = {
        name: np.asarray(np.asarray(getattr(law, name)) * np.exp(powers[name] * log_factor))
        for name in arrays
        if name in powers
    }
    if isinstance(law, LogNormal):
        fields["mu"] = np.asarray(np.asarray(law.mu) + log_factor)
    return _with(law, **fields)


def _timed(chain: AnyChain, rates: Rates) -> AnyChain:
    def timed(law: Waiting, rate: float) -> Waiting:
        return _stretched(law, _EXPONENTIAL_LOG_AGE - np.log(rate) - _log_age(law))

    if isinstance(chain, CompetingRisks):
        index = chain.states.index
        laws = {(x, y): timed(law, rates[index(x), index(y)]) for (x, y), law in chain.laws.items()}
        return CompetingRisks(laws, chain.states)
    totals = rates.sum(1)
    waiting = [
        jax.tree.map(lambda law, rate=rate: timed(law, rate), wait, is_leaf=_is_law)
        for wait, rate in zip(chain.waiting, totals, strict=True)
    ]
    return Chain(rates / np.where(totals > 0, totals, 1)[:, None], waiting, chain.states)


def _crude_rates(model: Model, data: Data) -> Rates | None:
    """Jumps over time at risk. A change that skips states takes a shortest way through them."""
    edges = transitions(model.chain)
    lengths, before = csgraph.shortest_path(edges.astype(float), return_predecessors=True)
    pairs, time = _pairs(model, data, np.where(lengths == 0, 1, _CHANGE_ODDS * (lengths < np.inf)))
    if not time.sum() > 0:
        return None
    jumps, at_risk = np.zeros(edges.shape), np.diag(time).copy()
    for x, y in np.argwhere((pairs > 1e-6 * pairs.max()) & (lengths > 0)):
        way = list(_way_back(before[x], y))[::-1]
        jumps[way[:-1], way[1:]] += pairs[x, y]
        at_risk[way] += time[x, y] / len(way)
    # Half a jump in a mean gap, shared among the ways out, keeps every rate positive.
    jumps += 0.5 * edges / np.maximum(edges.sum(1, keepdims=True), 1)
    return jumps / (at_risk + time.sum() / pairs.sum())[:, None]


def _way_back(before: Sequence[int], state: int) -> Iterator[int]:
    while state >= 0:
        yield state
        state = before[state]


def _pairs(model: Model, data: Data, odds: Rates) -> tuple[Rates, Rates]:
    """[x, y]: how often a visit in x is followed by one in y, and the time between them."""
    visits, log_likelihoods = data.visits, visit_log_likelihoods(model, data)
    if isinstance(model.initial, np.ndarray):
        log_likelihoods[np.ix_(visits.first, np.equal(model.initial, 0))] = -np.inf
    highest = log_likelihoods.max(1)
    kept = np.isfinite(highest) & (visits.first | (highest > log_likelihoods.min(1)))
    shares, subject = softmax(log_likelihoods[kept], axis=1), visits.subject[kept]
    weights = np.ones(data.n_subjects) if data.weights is None else data.weights
    weight = (weights / mean_over_processes(weights))[subject[1:]] * (np.diff(subject) == 0)
    total = ((shares[:-1] @ odds) * shares[1:]).sum(1)
    earlier = shares[:-1] * (weight / np.where(total > 1e-200, total, np.inf))[:, None]
    gaps = np.diff(visits.time[kept])[:, None]
    pairs, time = sum_over_processes((earlier.T @ shares[1:], (earlier * gaps).T @ shares[1:]))
    return odds * pairs, odds * time
