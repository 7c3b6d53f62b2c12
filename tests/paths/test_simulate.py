"""Simulated paths and readings, against matrix exponentials and SciPy's laws."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import ctsmc_jax as ct
from tests.infer.examples import INITIAL, TIMES, close, erlang, markov, one_way
from tests.oracles.paths import Exits, Record
from tests.oracles.phases import normal_log_likelihoods, solve_model

from .examples import BETWEEN, EFFECTS, KEY, agree, by_destination, competing, noisy, states_agree

SUBJECTS = 10_000


@pytest.mark.parametrize(
    ("model", "subjects"),
    [
        (erlang(), SUBJECTS),
        (erlang(initial=None), SUBJECTS),
        (erlang(start="equilibrium"), SUBJECTS),
        (erlang(initial="stationary", start="equilibrium"), SUBJECTS),
        (markov((0.2, 2, 5), end="exit"), 500),
    ],
    ids=["entry", "no initial", "equilibrium", "steady", "exit"],
)
def test_states_have_the_frequencies_of_the_chain(model, subjects):
    _, paths = ct.simulate(KEY, model, TIMES, subjects)
    silent = solve_model(model, TIMES, np.full(len(TIMES), np.nan))
    states_agree(paths, BETWEEN, silent.smoothed_at(BETWEEN))


LAWS = {
    "singular": (ct.Weibull(shape=0.2, scale=1), stats.weibull_min(0.2)),
    "sharp": (ct.Gamma(shape=100, scale=0.01), stats.gamma(100, scale=0.01)),
    "no mean": (ct.Lomax(shape=0.4, scale=0.1), stats.lomax(0.4, scale=0.1)),
    "log-normal": (ct.LogNormal(mu=0, sigma=2), stats.lognorm(2)),
    "log-logistic": (ct.LogLogistic(shape=3, scale=2), stats.fisk(3, scale=2)),
    "gompertz": (ct.Gompertz(shape=1.5, rate=0.3), stats.gompertz(0.2, scale=1 / 1.5)),
    "phases": (ct.PhaseType(initial=[1, 0], generator=[[-1, 1], [0, -1]]), stats.gamma(2)),
    "mixture": (ct.Mixture(weights=[0.3, 0.7], laws=[ct.Exponential(rate=1)] * 2), stats.expon()),
}


@pytest.mark.parametrize(("law", "exact"), LAWS.values(), ids=LAWS)
def test_stays_follow_their_law(law, exact):
    levels = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])
    _, paths = ct.simulate(KEY, one_way(law), [0, exact.ppf(0.995)], SUBJECTS)
    agree((paths.at(exact.ppf(levels)) == "B").sum(axis=0), SUBJECTS, levels)


@pytest.mark.parametrize("build", [competing, by_destination])
def test_a_covariate_that_changes_during_the_first_stay(build):
    model = build(effects=EFFECTS)
    _, paths = ct.simulate(KEY, model, [0, 0.4, 1.2], SUBJECTS, covariates={"dose": [-1, 2, 0]})
    exits, ratios = Exits(model.chain, 0), np.exp(np.outer([-1, 2], EFFECTS["dose"][0]))

    def density(age):
        spent = exits.spent(0, 0.4, ratios[0]) + exits.spent(0.4, age, ratios[1])
        return np.exp(-spent) * exits.hazards(age) * ratios[1]

    nodes, weights = np.polynomial.legendre.leggauss(6)
    expected = 0.4 * weights @ [density(0.8 + 0.4 * node) for node in nodes]
    from_first = [path for path in paths if path.states[0] == 0]
    late = [p.states[1] for p in from_first if len(p.jump_times) and p.jump_times[0] > 0.4]
    agree(np.bincount(late, minlength=3), len(from_first), expected)


def test_what_is_left_of_a_sharp_stay_in_equilibrium():
    model, law = one_way(ct.Weibull(shape=60, scale=1), start="equilibrium"), stats.weibull_min(60)
    at = np.linspace(0.05, 1.02, 30)
    _, paths = ct.simulate(KEY, model, [0, 2], SUBJECTS)
    expected = [integrate.quad(law.sf, 0, end)[0] / law.mean() for end in at]
    agree((paths.at(at) == "B").sum(axis=0), SUBJECTS, expected)


def test_readings_belong_to_their_own_rows_in_any_order():
    random = np.random.default_rng(0)
    times, subjects = random.uniform(0, 5, 600).round(1), random.choice(list("pqrs"), 600)
    model = ct.Model(erlang().chain, ct.Normal(mean=[0, 100, 200], sd=2), initial=INITIAL)
    data, paths = ct.simulate(KEY, model, times, subjects)
    order = list(dict.fromkeys(subjects))
    states = [paths[order.index(name)].at(time) for name, time in zip(subjects, times, strict=True)]
    close(data.times, times, 0)
    assert stats.kstest(data.values - 100 * np.array(states), stats.norm(0, 2).cdf).pvalue > 1e-3


def test_a_simulated_path_knows_its_density():
    data, paths = ct.simulate(KEY, erlang(), TIMES)
    oracle = Record(erlang(), TIMES, normal_log_likelihoods(data.values, [0, 1, 2], 0.5))
    close(paths[0].log_density, oracle.log_density(paths[0].states, paths[0].jump_times), 1e-5)


def test_several_readings_a_row_with_labels():
    emission = ct.Independent(noisy().emission, ct.Poisson(rate=[1, 6]), ct.Observed())
    data, paths = ct.simulate(KEY, ct.Model(noisy().chain, emission), np.arange(4000.0))
    states = paths[0].at(data.times)
    assert (np.array(data.levels[2])[data.values[:, 2].astype(int)] == states).all()
    for state, chance, rate in ("A", 0.9, 1), ("B", 0.2, 6):
        values = data.values[states == state]
        agree(np.sum(values[:, 0] == data.levels[0].index("a")), len(values), chance)
        agree(np.sum(values[:, 1] <= 1), len(values), stats.poisson.cdf(1, rate))


def test_the_key_decides_the_paths_in_either_precision():
    data, paths = ct.simulate(KEY, erlang(), TIMES)
    close(ct.simulate(KEY, erlang(), TIMES)[0].values, data.values, 0)
    assert (ct.simulate(jax.random.key(1), erlang(), TIMES)[0].values != data.values).all()
    with jax.enable_x64(False):
        narrow = ct.simulate(KEY, erlang(), TIMES + 1.7e9)[1]
    close(narrow[0].jump_times - 1.7e9, paths[0].jump_times, 1e-5)


@pytest.mark.parametrize(
    ("model", "arguments", "words"),
    [
        (erlang(), ([[0, 1]],), "one time for each row"),
        (erlang(), ([0, 1], 0), "1 or more"),
        (erlang(), ([0, 1], 10**9), "over the limit"),
        (erlang(), ([0, 1e13],), "in the model's unit"),
        (erlang(effects=EFFECTS), ([0, 1],), "dose"),
        (erlang().chain, ([0, 1],), "give a Model"),
        (ct.Model(erlang().chain, ct.Given()), ([0, 1],), "cannot draw readings"),
    ],
)
def test_bad_arguments_are_refused(model, arguments, words):
    with pytest.raises(ValueError, match=words):
        ct.simulate(KEY, model, *arguments)
