"""Which of the changes seen between visits need a transition of their own.

A change from x to y may have gone by way of other states. So a Markov chain with every change seen
is fitted, and then each transition, the least used first, is left out if the chain does about as
well without it. This is in NumPy, since every graph would cost JAX a compilation.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._model.graph import reachable

Rates = Float[np.ndarray, "state state"]
Edges = Bool[np.ndarray, "state state"]

# Gaps that differ by less than this share are pooled, where there are very many.
_MOST_GAPS, _COARSE = 2000, 0.02
_MOST_FITS, _MOST_STEPS = 60, 300
# The log-likelihood that a rate must add: half of what the AIC asks, since it cannot fall below 0.
_GAIN, _NEGLIGIBLE = 0.5, 0.01
# This few changes across very short gaps can make a large gain. They do not count where the other
# ways account for most of the changes seen, and for the rest within two standard deviations.
_FEW, _MOST = 10, 2 / 3


class VisitPairs(NamedTuple):
    """Consecutive readings: their states, the gap, whether it ends in a jump, and how many."""

    source: Int[np.ndarray, " pair"]
    target: Int[np.ndarray, " pair"]
    gap: Float[np.ndarray, " pair"]
    exact: Bool[np.ndarray, " pair"]
    count: Int[np.ndarray, " pair"]  # pyright: ignore


class MarkovScore(NamedTuple):
    """A chain's log-likelihood, in all and for each pair, and its slope in each log rate.

    Attributes:
        jumps: The expected number of each jump, given the readings.
        changes: The expected number of each change between visits, given only the earlier one.
    """

    total: float
    by_pair: Float[np.ndarray, " pair"]
    slope: Rates
    jumps: Rates
    changes: Rates


def pooled_pairs(
    source: np.ndarray, target: np.ndarray, gap: np.ndarray, exact: np.ndarray
) -> VisitPairs:
    """Equal pairs counted together, with gaps in units of their mean."""
    gap = gap / (gap.mean() or 1)
    if len(np.unique(gap)) > _MOST_GAPS:
        with np.errstate(divide="ignore"):
            gap = np.exp(_COARSE * np.rint(np.log(gap) / _COARSE))
    rows, count = np.unique(np.stack([source, target, gap, exact], 1), axis=0, return_counts=True)
    return VisitPairs(
        rows[:, 0].astype(int), rows[:, 1].astype(int), rows[:, 2], rows[:, 3] > 0, count
    )


def needless_transitions(
    pairs: VisitPairs, seen: Edges, markov: bool
) -> dict[tuple[int, int], float]:
    """Those to leave out, each with the log-likelihood that it would add.

    A Markov chain explains a sudden death by a very short last stay in another state. Other laws
    may rule such stays out, so unless the draft is `markov`, a jump at an exact time is kept.
    """
    edges, needless = seen.copy(), {}
    # Two visits at one time leave no room for a way round.
    direct = (pairs.gap == 0) | (pairs.exact & (not markov))
    kept = set(zip(pairs.source[direct], pairs.target[direct], strict=True))
    optional = [(x, y) for x, y in np.argwhere(seen).tolist() if (x, y) not in kept]
    if not (optional := [edge for edge in optional if reachable(_without(seen, edge))[edge]]):
        return {}
    changes, at_risk = (
        np.zeros(seen.shape),
        np.bincount(pairs.source, pairs.count * pairs.gap, len(seen)),
    )
    np.add.at(changes, (pairs.source, pairs.target), pairs.count)
    rates = _fit(pairs, seen * changes / (at_risk[:, None] + 1))
    best, fits = markov_score(pairs, rates), 0
    for edge in sorted(optional, key=best.jumps.__getitem__):
        fewer = _without(edges, edge)
        if not reachable(fewer)[edge]:
            continue
        trial = rates * fewer
        if markov_score(pairs, trial).total < best.total - _NEGLIGIBLE and fits < _MOST_FITS:
            trial, fits = _fit(pairs, np.maximum(trial, 1e-3 * fewer * trial.max())), fits + 1
        score = markov_score(pairs, trial)
        gain = best.total - score.total
        timed = pairs.exact[pairs.target == edge[1]].any()
        count, expected = changes[edge], max(score.changes[edge], 0)
        if not timed and expected > max(_MOST * count, count - 2 * np.sqrt(expected)):
            gains = (best.by_pair - score.by_pair).repeat(np.minimum(pairs.count, _FEW))
            gain -= np.sort(gains)[-_FEW:].clip(0).sum()
        if gain < _GAIN:
            needless[edge] = max(best.total - score.total, 0.0)
            edges, rates, best = fewer, trial, score
    return needless


def markov_score(pairs: VisitPairs, rates: Rates) -> MarkovScore:
    """Through the generator's eigenvectors, which serve all gaps at once."""
    roots, right = np.linalg.eig(rates - np.diag(rates.sum(1)))
    left, gap = np.linalg.pinv(right), pairs.gap[:, None]
    ends = np.where(pairs.exact[:, None], rates.T[pairs.target], np.eye(len(rates))[pairs.target])
    before, after, growth = right[pairs.source], ends @ left.T, np.exp(roots * gap)
    chance = np.maximum((before * growth * after).sum(1).real, 1e-14)
    changes = np.zeros(rates.shape)
    np.add.at(changes, pairs.source, ((before * growth) @ left).real * pairs.count[:, None])
    before = before * (pairs.count / chance)[:, None]
    # The derivative of a matrix exponential, by divided differences of its eigenvalues.
    apart = roots[:, None] - roots
    distinct = np.abs(apart) > 1e-7 * np.abs(roots).max()
    divided = ((before * growth).T @ after - before.T @ (after * growth)) / np.where(
        distinct, apart, 1
    )
    slope = (left.T @ np.where(distinct, divided, (before * growth * gap).T @ after) @ right.T).real
    jumps = slope.copy()
    np.add.at(jumps.T, pairs.target[pairs.exact], ((before * growth) @ left).real[pairs.exact])
    logs, slope = np.log(chance), rates * (jumps - np.diag(slope)[:, None])
    return MarkovScore(float(pairs.count @ logs), logs, slope, rates * jumps, changes)


def _without(edges: Edges, edge: tuple[int, int]) -> Edges:
    fewer = edges.copy()
    fewer[edge] = False
    return fewer


def _fit(pairs: VisitPairs, start: Rates) -> Rates:
    from scipy import optimize

    free = start > 0

    def rates_at(logs: np.ndarray) -> Rates:
        rates = np.zeros(start.shape)
        rates[free] = np.exp(logs)
        return rates

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        score = markov_score(pairs, rates_at(logs))
        return -score.total, -score.slope[free]

    # Equal rates can give a generator that has too few eigenvectors.
    logs = np.log(start[free]) + 0.1 * np.sin(np.arange(free.sum()))
    bounds, options = [(-25, 8)] * len(logs), {"maxfun": _MOST_STEPS}
    found = optimize.minimize(
        loss, logs, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return rates_at(found.x)
