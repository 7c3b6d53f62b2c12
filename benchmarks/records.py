"""The simulated model and data that most benchmarks share."""

import numpy as np

import ctsmc_jax as ct


def study(family, rows, states=4, subjects=1):
    """Weibull stays of about 1, read about twice a stay with noise of half a state's spacing.

    The model has the same jumps and noise as the data, and laws of the family that is named.
    """
    random = np.random.default_rng(0)
    jump = random.random((states, states)) * (1 - np.eye(states))
    jump /= jump.sum(1, keepdims=True)
    shapes, scales = np.linspace(1.5, 3, states), np.linspace(0.8, 1.5, states)
    law = {
        "weibull": lambda k, s: ct.Weibull(shape=k, scale=s),
        "gamma": lambda k, s: ct.Gamma(shape=k + 0.5, scale=s / (k + 0.5)),
        "markov": lambda _, s: ct.Exponential(rate=1 / s),
    }[family]
    model = ct.Model(
        ct.Chain(jump, list(map(law, shapes, scales))),
        ct.Normal(mean=np.arange(states), sd=0.5),
        initial=np.full(states, 1 / states),
    )
    times = np.cumsum(random.gamma(2, 0.25, rows))
    visited, thresholds = [0], jump.cumsum(1)[:, :-1]
    for draw in random.random(int(2 * times[-1]) + 20):
        visited.append(thresholds[visited[-1]].searchsorted(draw))
    visited = np.array(visited)
    ends = np.cumsum(scales[visited] * random.weibull(shapes[visited]))
    values = visited[ends.searchsorted(times)] + random.normal(0, 0.5, rows)
    return model, ct.Data(times, values, subjects=np.arange(rows) * subjects // rows)
