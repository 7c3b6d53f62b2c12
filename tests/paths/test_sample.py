"""`sample`, against matrix exponentials, SciPy's laws and `transition_probs`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import ctsmc_jax as ct
from tests.infer.examples import INITIAL, TIMES, close, erlang, one_way, weibull
from tests.oracles.paths import Exits
from tests.oracles.phases import solve_model

from .examples import EFFECTS, KEY, Uniform, agree, by_destination, competing, noisy

DRAWS = 10_000


@eqx.filter_jit
def many(model, times, covariates=None):
    def one(key):
        return ct.sample(key, model, times, covariates=covariates)

    return jax.vmap(one)(jax.random.split(KEY, DRAWS))


def counts(states, size=3):
    return (np.asarray(states)[..., None] == np.arange(size)).sum(axis=0)


@pytest.mark.parametrize("wide", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_frequencies_agree_with_transition_probs_in_any_order_of_times(wide):
    order = [3, 0, 6, 1, 5, 2, 4]
    probs = INITIAL @ np.asarray(ct.transition_probs(weibull().chain, TIMES, tol=1e-4))
    with jax.enable_x64(wide):
        states, values = map(np.asarray, many(weibull(), TIMES[order]))
    agree(counts(states), DRAWS, probs[order])
    assert stats.kstest((values - states).ravel(), stats.norm(0, 0.5).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_a_stationary_chain_in_equilibrium():
    model = erlang(initial="stationary", start="equilibrium")
    states = np.asarray(many(model, TIMES)[0])
    agree(counts(states), DRAWS, solve_model(model, TIMES, np.nan * TIMES).smoothed_at(TIMES))
    # The memory of the first stay shows in what follows a given first state.
    given = erlang(initial=[1, 0, 0], start="equilibrium")
    own = states[states[:, 0] == 0]
    agree(counts(own), len(own), solve_model(given, TIMES, np.nan * TIMES).smoothed_at(TIMES))


LAWS = {
    "singular": (ct.Weibull(shape=0.2, scale=1), stats.weibull_min(0.2)),
    "sharp": (ct.Weibull(shape=60, scale=1), stats.weibull_min(60)),
    "bounded": (Uniform(), stats.uniform(0.5, 1.5)),
}


@pytest.mark.slow
@pytest.mark.parametrize(("law", "exact"), LAWS.values(), ids=LAWS)
def test_a_stay_and_what_is_left_of_one_follow_their_laws(law, exact):
    levels = np.array([0, 0.01, 0.1, 0.5, 0.9, 0.99])
    at = np.append(0, exact.ppf(levels[1:]))
    agree(np.sum(many(one_way(law), at)[0], axis=0), DRAWS, levels)
    left = [integrate.quad(exact.sf, 0, end)[0] / exact.mean() for end in at / 2]
    agree(np.sum(many(one_way(law, start="equilibrium"), at / 2)[0], axis=0), DRAWS, left)


@pytest.mark.slow
@pytest.mark.parametrize("build", [competing, by_destination])
def test_a_covariate_that_changes_during_a_stay(build):
    chain = build().chain
    if build is competing:
        chain = ct.CompetingRisks({edge: law for edge, law in chain.laws.items() if not edge[0]})
    else:
        chain = ct.Chain(np.diag([1.0, 0, 0]) @ chain.jump, [chain.waiting[0], None, None])
    model = ct.Model(chain, initial=[1, 0, 0], effects=EFFECTS)
    states = np.asarray(many(model, np.array([0, 0.4, 1.2]), {"dose": np.array([-1, 4, 0.0])})[0])
    exits, ratios = Exits(chain, 0), np.exp(np.outer([-1, 4], EFFECTS["dose"][0]))

    def density(age):
        return np.exp(-exits.spent(0.4, age, ratios[1])) * exits.hazards(age) * ratios[1]

    nodes, weights = np.polynomial.legendre.leggauss(10)
    expected = 0.4 * weights @ [density(0.8 + 0.4 * node) for node in nodes]
    lasted = states[states[:, 1] == 0, 2]
    agree(len(lasted), DRAWS, np.exp(-exits.spent(0, 0.4, ratios[0])))
    agree(counts(lasted)[1:], len(lasted), expected[1:])


def test_thousands_of_jumps_in_a_gap_are_all_drawn_and_too_many_are_flagged(monkeypatch):
    def drawn(rate):
        chain = ct.Chain.from_generator([[0, rate], [3 * rate, 0]])
        model = ct.Model(chain, noisy().emission, initial=[0, 1])
        keys = jax.random.split(KEY, 100)
        return jax.vmap(lambda key: ct.sample(key, model, [0, 0.5, 1, 9, 10]))(keys)

    monkeypatch.setattr("ctsmc_jax._paths.sample.MAX_JUMPS_A_GAP", 4000)
    states, values = jax.jit(drawn)(2000.0)
    agree(np.sum(states[:, 1:3] == 0), 200, 0.75)
    assert np.isin(values[:, :3], [0, 1]).all()
    assert (states[:, 3:] == -1).all() and np.isnan(values[:, 3:]).all()
    assert (jax.jit(drawn)(np.nan)[0][:, 1:] == -1).all()


def test_it_lowers_for_cuda_and_readings_have_derivatives():
    def total(model, times):
        states, values = ct.sample(KEY, model, times, covariates={"dose": jnp.sin(times)})
        return values.sum(), states

    model, slope = weibull(effects=EFFECTS), jax.jit(jax.grad(total, has_aux=True))
    text = slope.trace(model, TIMES).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    slopes, states = slope(model, TIMES)
    close(slopes.emission.mean, counts(states), 1e-12)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((0, erlang(), TIMES), "jax.random.key"),
        ((KEY, erlang(), [[0, 1]]), "jax.vmap"),
        ((KEY, erlang(effects=EFFECTS), TIMES), "dose"),
        ((KEY, erlang(end="exit"), TIMES), "ct.simulate"),
        ((KEY, erlang().chain, TIMES), "give a Model"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(ValueError, match=words):
        ct.sample(*arguments)
