"""Starting values from the data, for a model of which only the graph and the families are known.

Readings are clustered into states. Changes of state between visits, over the time at risk, give
crude rates. Each law is made about exponential, and stretched in time to have its crude rate.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..._arrays import to_numpy
from ..._data.table import Data
from ..._infer.devices import sum_over_processes
from ..._infer.readings import encode, visit_log_likelihoods
from ..._model.chains import AnyChain, CompetingRisks
from ..._model.channels import channels, transitions
from ..._model.emissions import Emission
from ..._model.emissions.clusters import Sample
from ..._model.family import replace
from ..._model.graph import shortest_ways
from ..._model.model import Model
from ..._model.parameters.slots import flatten
from ..._model.waiting import Waiting
from ..parameters.free import Layout
from ..processes import mean_over_processes, pooled

Vector = Float[np.ndarray, " free"]
Rates = Float[np.ndarray, "state state"]

_MOST_READINGS = 20_000
# A noisy reading is likelier to be noise than a change of state.
_CHANGE_ODDS = 0.1
# A start is hopeless if one stay is this much shorter than the data's, or all are this much longer.
_TOO_SHORT, _TOO_LONG = 100.0, 1000.0


def from_data(layout: Layout, data: Data) -> list[Vector]:
    """Free vectors from the data: several where the readings leave the states' roles open."""
    model = to_numpy(layout.model)
    chain = jax.tree.map(_neutral, model.chain, is_leaf=_is_law)
    effects, regression = jax.tree.map(np.zeros_like, (model.effects, model.regression))
    neutral = replace(model, chain=chain, effects=effects, regression=regression)
    found = []
    for emission in _emissions(model, data):
        # The way through theta restores what is fixed, which the crude rates must allow for.
        guess = layout.build(_theta(layout, replace(neutral, emission=emission)))
        if (rates := _crude_rates(guess, data)) is None:
            found.append(_theta(layout, guess))
            continue
        for tilted in _told_apart(rates, guess.emission):
            found.append(_theta(layout, replace(guess, chain=_timed(guess.chain, tilted))))
    return found


def is_hopeless(given: Model, guess: Model) -> bool:
    """Whether a model is in another unit of time than the data, so that its mesh is a waste."""
    ages = [[law._log_typical_age() for law in channels(m.chain).laws] for m in (given, guess)]
    excess = np.subtract(ages[0], ages[1])
    return bool(excess.size) and not -np.log(_TOO_SHORT) < excess.min() < np.log(_TOO_LONG)


def _told_apart(rates: Rates, emission: Emission) -> list[Rates]:
    """States that read alike, such as the phases of a stay, are left at different rates."""
    if (alike := emission._alike()) is None:
        return [rates]
    rank = np.tril(alike, -1).sum(1) - (alike.sum(1) - 1) / 2
    if not rank.any():
        return [rates]
    return [np.where(alike, rates, rates * ratio ** rank[:, None]) for ratio in (1 / 3, 3)]


def _theta(layout: Layout, model: Model) -> Vector:
    theta = layout.theta_of(model)
    return np.where(np.isfinite(theta), theta, layout.theta)


def _is_law(node: object) -> bool:
    return isinstance(node, Waiting)


def _neutral(node: Any) -> Any:
    return node._neutral() if _is_law(node) else node


def _emissions(model: Model, data: Data) -> list[Emission]:
    """First with the states in the order of their given means, and then in the reverse."""
    states, columns = model.chain.states, encode(model, data).reshape(len(data.times), -1).T
    anywhere = np.ones((len(data.times), len(states)), bool)
    allowed = anywhere if data.allowed is None else np.asarray(data.allowed)

    @functools.cache
    def sample(column: int | tuple[int, ...]) -> Sample:
        readings = np.take(columns, column, 0).T
        missing = np.isnan(readings).reshape(len(readings), -1).all(1)
        rows = np.flatnonzero(~missing & allowed.any(1))
        rows = rows[:: len(rows) // _MOST_READINGS + 1]
        return Sample(pooled(readings[rows]), pooled(allowed[rows]), states)

    guesses = [model.emission._from_data(sample, reverse) for reverse in (False, True)]
    return guesses[:1] if np.array_equal(flatten(guesses[0]), flatten(guesses[1])) else guesses


def _timed(chain: AnyChain, rates: Rates) -> AnyChain:
    """The chain with these rates, as nearly as its laws' shapes allow."""
    if isinstance(chain, CompetingRisks):
        index, laws = chain.states.index, chain.laws.copy()
        for x, y in laws:
            laws[x, y] = laws[x, y]._at_rate(rates[index(x), index(y)])
        return replace(chain, laws=laws)
    totals = rates.sum(1)
    waiting = tuple(
        jax.tree.map(lambda law, rate=rate: law._at_rate(rate), wait, is_leaf=_is_law)
        for wait, rate in zip(chain.waiting, totals, strict=True)
    )
    return replace(chain, jump=rates / np.where(totals > 0, totals, 1)[:, None], waiting=waiting)


def _crude_rates(model: Model, data: Data) -> Rates | None:
    """Jumps over time at risk. A change that skips states takes a shortest way through them."""
    edges = transitions(model.chain)
    lengths, before = shortest_ways(edges)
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


def _way_back(before: np.ndarray, state: int) -> Iterator[int]:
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
    shares, subject = np.exp(log_likelihoods[kept] - highest[kept, None]), visits.subject[kept]
    shares /= shares.sum(1, keepdims=True)
    weights = np.ones(data.n_subjects) if data.weights is None else data.weights
    weight = (weights / mean_over_processes(weights))[subject[1:]] * (np.diff(subject) == 0)
    total = ((shares[:-1] @ odds) * shares[1:]).sum(1)
    earlier = shares[:-1] * (weight / np.where(total > 1e-200, total, np.inf))[:, None]
    gaps = np.diff(visits.time[kept])[:, None]
    pairs, time = sum_over_processes((earlier.T @ shares[1:], (earlier * gaps).T @ shares[1:]))
    return odds * pairs, odds * time
