"""Starting values for an emission, from the readings alone."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ..._data.table import Data
from ..._infer.readings import encode
from ..._model.emissions import Categorical, Emission, Independent, Normal, Poisson, levels_of
from ..._model.model import Model
from ..processes import pooled

Readings = Float[np.ndarray, " row"]
Allowed = Bool[np.ndarray, "row state"]

_ROUNDS = 10
_MOST_READINGS = 20_000
_CORRECT = 0.8


def guess_emissions(model: Model, data: Data) -> list[Emission]:
    """First with the states in the order of their given means, and then in the reverse."""
    states, emission = model.chain.states, model.emission
    parts = emission.parts if isinstance(emission, Independent) else (emission,)
    columns = encode(model, data).reshape(len(data.times), -1).T
    allowed = (
        np.ones((len(data.times), len(states)), bool) if data.allowed is None else data.allowed
    )
    guesses = []
    for reverse in (False, True):
        found = [
            _guess(p, c, allowed, states, reverse) for p, c in zip(parts, columns, strict=False)
        ]
        guesses.append(Independent(*found) if isinstance(emission, Independent) else found[0])
    return guesses[:1] if eqx.tree_equal(*guesses) else guesses


def _guess(emission: Any, column: Readings, allowed: Allowed, states: tuple, reverse: bool) -> Any:
    if type(emission) is Categorical:
        return _categorical(emission, states, reverse)
    if type(emission) not in (Normal, Poisson):
        return emission
    rows = np.flatnonzero(~np.isnan(column) & allowed.any(1))
    rows = rows[:: len(rows) // _MOST_READINGS + 1]
    readings, allowed = pooled(column[rows]), pooled(allowed[rows])
    if not readings.size or np.ptp(readings) == 0:
        return emission
    if type(emission) is Poisson:
        centres, _ = _cluster(readings, allowed, emission.rate, reverse)
        return Poisson(rate=np.maximum(centres, 0.05 * readings.mean()) * (emission.rate > 0))
    seen, sd = allowed.any(0), np.asarray(emission.sd)
    if emission.mean.ndim == 0:
        spreads = np.geomspace(0.5, 1.5, len(sd))[sd.argsort(kind="stable").argsort()]
        return Normal(mean=readings.mean(), sd=np.where(seen, readings.std() * spreads, sd))
    centres, within = _cluster(readings, allowed, emission.mean, reverse)
    # Clusters have their tails cut off, so their spread understates the noise.
    noise = max(1.3 * within, 0.05 * readings.std())
    return Normal(mean=centres, sd=np.where(seen, noise, sd) if sd.ndim else noise)


def _cluster(
    readings: Readings, allowed: Allowed, given: Any, reverse: bool
) -> tuple[Float[np.ndarray, " state"], float]:
    """k-means from quantiles: a centre for each state with readings, and the spread about it."""
    centres, seen = np.array(given, float), np.flatnonzero(allowed.any(0))
    order = seen[centres[seen].argsort(kind="stable")][:: -1 if reverse else 1]
    shares = (np.arange(len(seen)) + 0.5) / len(seen)
    # Leaning towards even spacing keeps centres apart where many readings are equal.
    even = np.interp(shares, [0, 1], [readings.min(), readings.max()])
    centres[order] = 0.9 * np.quantile(readings, shares) + 0.1 * even
    nearest = np.zeros(len(readings), int)
    for _ in range(_ROUNDS):
        nearest = np.where(allowed, np.abs(readings[:, None] - centres), np.inf).argmin(1)
        counts, sums = (np.bincount(nearest, w, len(centres)) for w in (None, readings))
        centres = np.where(counts > 0, sums / np.maximum(counts, 1), centres)
    return centres, float(np.std(readings - centres[nearest]))


def _categorical(emission: Categorical, states: tuple, reverse: bool) -> Categorical:
    """Mostly correct readings where levels are states; else the given rows, told apart."""
    probs, levels = np.asarray(emission.probs), levels_of(emission, states) or ()
    correct = np.array([[state == level for level in levels] for state in states]) & (probs > 0)
    misread = (probs > 0) & ~correct
    if emission.levels in (None, states) and correct.any(1).all():
        errors = (1 - _CORRECT) * misread / np.maximum(misread.sum(1, keepdims=True), 1)
        probs = _CORRECT * correct + errors
    elif len(np.unique(probs, axis=0)) < len(probs):
        places = np.linspace(0, 1, len(states))[:: -1 if reverse else 1]
        probs = probs * np.exp(-2 * np.abs(places[:, None] - np.linspace(0, 1, len(levels))))
    return Categorical(probs=probs / probs.sum(1, keepdims=True), levels=emission.levels)
