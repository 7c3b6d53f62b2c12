"""Paths under a regression and a trend, against hazards that are written out and integrated."""

import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, interpolate, stats

import ctsmc_jax as ct
from tests.infer.examples import TIMES, VALUES, close

from .examples import BETWEEN, DOSE, KEY, agree, states_agree

DRAWS = 5000
READINGS = {"emission.mean[1]": {"dose": 0.4}, "initial[1]": {"dose": 0.7}}
SPLINE = interpolate.CubicSpline([0, 1, 4], [0, 0.8, -0.5], bc_type="natural")


def model_of(chain, regression, **options):
    emission = ct.Normal(mean=[0, 1, 2], sd=0.5)
    regression = regression | READINGS
    return ct.Model(chain, emission, initial=[0.5, 0.3, 0.2], regression=regression, **options)


def weibull_hazard(shape, scale, age):
    return shape / scale * (age / scale) ** (shape - 1)


def competing():
    """A scale and a shape that depend on the dose, and a spline in time."""
    laws = {(0, 1): (1.5, 1), (0, 2): (3, 1.5), (1, 0): (2, 1), (2, 0): (2, 0.7)}
    model = model_of(
        ct.CompetingRisks({edge: ct.Weibull(shape=k, scale=s) for edge, (k, s) in laws.items()}),
        {"scale[0->1]": {"dose": -0.5}, "shape[1->0]": {"dose": 0.3}},
        trend=ct.Trend([0, 1, 4], 3),
        effects={"trend1": {(0, 1): 0.8, (2, 0): 0.8}, "trend2": {(0, 1): -0.5, (2, 0): -0.5}},
    )

    def hazards(x, age, time, dose):
        found = np.zeros(3)
        for y in (y for source, y in laws if source == x):
            shape, scale = laws[x, y] * np.exp([0.3 * dose * (x == 1), -0.5 * dose * (y == 1)])
            trend = SPLINE(time) * ((x, y) in ((0, 1), (2, 0)))
            found[y] = weibull_hazard(shape, scale, age) * np.exp(trend)
        return found

    return model, hazards


def drawn():
    """The destination is drawn first, with odds that depend on the dose, and time has steps."""
    first = {1: ct.Weibull(shape=2, scale=0.6), 2: ct.Weibull(shape=1.5, scale=1.4)}
    later = ct.Weibull(shape=2, scale=0.9)
    model = model_of(
        ct.Chain([[0, 0.6, 0.4], [1, 0, 0], [1, 0, 0]], [first, later, later]),
        {"jump[0->2]": {"dose": 0.6}, "scale[0->1]": {"dose": 0.3}},
        trend=ct.Trend([1, 2.1]),
        effects={"trend1": {(0, 1): 1.0}, "trend2": {(0, 2): -0.7}, "dose": {(1, 0): 0.3}},
    )

    def hazards(x, age, time, dose):
        if x:
            return np.eye(3)[0] * weibull_hazard(2, 0.9, age) * np.exp(0.3 * dose * (x == 1))
        shapes, scales = np.array([2, 1.5]), np.array([0.6 * np.exp(0.3 * dose), 1.4])
        lasting = [0.6, 0.4 * np.exp(0.6 * dose)] * np.exp(-((age / scales) ** shapes))
        rates = lasting / lasting.sum() * weibull_hazard(shapes, scales, age)
        return np.append(0, rates * np.exp([1 < time <= 2.1, -0.7 * (time > 2.1)]))

    return model, hazards


def markov():
    """A rate that depends on the dose, and one that is piecewise log-linear in time."""
    rates = np.array([[0, 0.6, 0.3], [0.5, 0, 0.5], [0.8, 0.2, 0]])
    model = model_of(
        ct.Chain.from_generator(rates),
        {"rate[0->1]": {"dose": 0.5}},
        trend=ct.Trend([2], 1),
        effects={"trend1": {(1, 2): 0.6}, "trend2": {(1, 2): -1.5}},
    )

    def hazards(x, age, time, dose):
        trend = 0.6 * time - 1.5 * max(time - 2, 0)
        return rates[x] * np.exp([0, 0.5 * dose * (x == 0), trend * (x == 1)])

    return model, hazards


def log_density(hazards, states, jump_times):
    def in_force(time):
        return DOSE[np.searchsorted(TIMES, time) - 1]

    initial = np.array([0.5, 0.3 * np.exp(0.7 * DOSE[0]), 0.2])
    seen = states[np.searchsorted(jump_times, TIMES, side="right")]
    total = np.log(initial[states[0]] / initial.sum())
    total += np.nansum(stats.norm.logpdf(VALUES, seen + 0.4 * DOSE * (seen == 1), 0.5))
    edges = [0, *jump_times, TIMES[-1]]
    for x, y, start, end in zip(states, [*states[1:], None], edges, edges[1:], strict=False):

        def rates(time, x=x, start=start):
            return hazards(x, time - start, time, in_force(time))

        cuts = np.unique(np.clip([*TIMES, 1, 2], start, end))
        for piece in itertools.pairwise(cuts):
            total -= integrate.quad(lambda time: rates(time).sum(), *piece)[0]
        total += 0 if y is None else np.log(rates(end)[y])
    return total


CASES = [pytest.param(case, marks=pytest.mark.slow) for case in (competing, drawn, markov)]


@pytest.mark.parametrize("case", CASES)
def test_the_best_path_is_a_maximum_of_the_true_density(case):
    model, hazards = case()
    path = ct.viterbi(model, ct.Data(TIMES, VALUES, covariates={"dose": DOSE}), jumps=3)[0]
    close(path.log_density, log_density(hazards, path.states, path.jump_times), 1e-5)
    for step in np.vstack([np.eye(3), -np.eye(3)]) * 0.003:
        moved = np.sort(np.clip(path.jump_times + step, 1e-9, TIMES[-1]))
        assert log_density(hazards, path.states, moved) < path.log_density + 1e-5


@pytest.mark.parametrize("case", CASES)
def test_drawn_paths_agree_with_the_sweeps(case):
    model, data = case()[0], ct.Data(TIMES, VALUES, covariates={"dose": DOSE})
    draws = ct.sample_paths(KEY, model, data, DRAWS, tol=1e-4)[0]
    states_agree(draws, BETWEEN, ct.smooth(model, data, at=BETWEEN, tol=1e-4).probs)


@pytest.mark.parametrize("case", CASES)
def test_simulations_and_samples_agree_with_the_sweeps(case):
    model, given = case()[0], {"covariates": {"dose": DOSE}}
    probs = ct.smooth(model, ct.Data(TIMES, np.nan * TIMES, **given), at=BETWEEN, tol=1e-4).probs
    data, paths = ct.simulate(KEY, model, TIMES, DRAWS, **given)
    states_agree(paths, BETWEEN, probs)
    keys = jax.random.split(KEY, DRAWS)
    sampled = jax.vmap(lambda key: ct.sample(key, model, TIMES, **given))(keys)
    counts = (np.asarray(sampled[0])[..., None] == np.arange(3)).sum(axis=0)
    agree(counts, DRAWS, np.asarray(probs)[np.isin(BETWEEN, TIMES)])
    for states, values in (paths.at(TIMES), data.values.reshape(DRAWS, -1)), map(np.array, sampled):
        noise = np.ravel(values - states - 0.4 * DOSE * (states == 1))
        assert stats.kstest(noise, stats.norm(0, 0.5).cdf).pvalue > 1e-3
