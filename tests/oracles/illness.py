"""Well (0), ill (1) and dead (2), by quadrature over the time of falling ill.

`hazard(x, y, age, time)` is any function, and may have kinks or steps at the times `breaks`.
"""

import itertools

import numpy as np

_STEPS = np.arange(-30, 31) * 0.11
_PLACES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_WEIGHTS = 0.11 * np.pi * np.cosh(_STEPS) * _PLACES * _PLACES[::-1]


def _rule(start, stop, breaks):
    """The tanh-sinh rule on each piece, as distances from the start, and weights."""
    edges = [0, *(b - start for b in sorted(breaks) if start < b < stop), stop - start]
    pieces = list(itertools.pairwise(edges))
    return (
        np.concatenate([a + (b - a) * _PLACES for a, b in pieces]),
        np.concatenate([(b - a) * _WEIGHTS for a, b in pieces]),
    )


def log_likelihood(hazard, times, states, breaks=()):
    """Of one subject who is newly well at the first time. Death is seen at its exact time."""
    begun, end, states = times[0], times[-1], list(states)

    def survival(x, entered, until):
        ages, weights = _rule(entered, until, breaks)
        ages = np.maximum(ages, 1e-300)
        return np.exp(-weights @ sum(hazard(x, y, ages, entered + ages) for y in range(x + 1, 3)))

    def last(x, entered):
        rate = hazard(x, 2, max(end - entered, 1e-300), end) if states[-1] == 2 else 1
        return survival(x, entered, end) * rate

    seen_well, total = states.count(0), 0.0 if 1 in states else last(0, begun)
    if seen_well < len(states):
        start = times[seen_well - 1]
        for since, weight in zip(*_rule(start, times[seen_well], breaks), strict=True):
            if (time := start + since) < end or states[-1] == 1:
                rate = hazard(0, 1, start - begun + since, time)
                total += weight * survival(0, begun, time) * rate * last(1, time)
    return np.log(total)
