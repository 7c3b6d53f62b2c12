import jax
import numpy as np
import pytest
from scipy import stats

import ctsmc_jax as ct
from ctsmc_jax.testing import markov_approximation, random_data, random_model

from ..oracles.phases import Phases
from .examples import ABSORBING, close, erlang, three_states

KEY = jax.random.key(0)


def test_the_markov_approximation_has_the_same_steady_state():
    model = erlang(start="equilibrium", end="exit")
    markov = markov_approximation(model)
    assert all(isinstance(law, ct.Exponential) for law in markov.chain.waiting)
    assert (markov.start, markov.end) == ("equilibrium", "exit")
    close(markov.initial, model.initial, 0)
    close(markov.chain.jump, model.chain.jump, 0)
    close([1 / law.rate for law in markov.chain.waiting], [1, 0.8, 0.8], 1e-12)
    close(Phases.of(markov.chain).stationary(), Phases.of(model.chain).stationary(), 1e-12)


def test_the_markov_approximation_keeps_labels_and_absorbing_states():
    laws = [ct.Weibull(shape=2, scale=1), ct.Exponential(rate=3), None]
    markov = markov_approximation(ct.Chain(ABSORBING, laws, states=["well", "ill", "dead"]))
    assert list(markov.states) == ["well", "ill", "dead"]
    assert markov.waiting[2] is None
    close(markov.waiting[0].rate, 2 / np.sqrt(np.pi), 1e-12)


def test_a_stay_without_a_mean_has_no_markov_approximation():
    with pytest.raises(ct.ModelError, match="state 0 has no finite mean"):
        markov_approximation(three_states([ct.Lomax(shape=0.8, scale=1)] * 3))


def test_a_key_decides_the_model_and_the_data():
    one, same, other = (random_model(jax.random.key(n), families="weibull") for n in (1, 1, 2))
    assert jax.tree.all(jax.tree.map(np.array_equal, one, same))
    assert not np.array_equal(one.chain.jump, other.chain.jump)
    close(random_data(KEY, one)[0].values, random_data(KEY, same)[0].values, 0)


def test_random_laws_scatter_round_their_stated_values():
    laws = random_model(KEY, 60).chain.waiting
    for family, expected in [(ct.Gamma, [13, 1 / 40]), (ct.Weibull, [5, 0.7])]:
        drawn = np.array([[law.shape, law.scale] for law in laws if isinstance(law, family)])
        assert len(drawn) > 15
        np.testing.assert_allclose(np.median(drawn, axis=0), expected, rtol=0.2)


def test_random_data_have_gamma_gaps_and_normal_noise_about_the_path():
    model = random_model(KEY, families="weibull", noise=0.3)
    data, path = random_data(KEY, model, horizon=200, mean_gap=0.25)
    times = np.asarray(data.times)
    assert (times[0], times[-1]) == (0, 200)
    assert stats.kstest(np.diff(times[:-1]), stats.gamma(2, scale=0.125).cdf).pvalue > 1e-3
    noise = np.asarray(data.values) - (path.at(times) + 1)
    assert stats.kstest(noise, stats.norm(0, 0.3).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: random_model(0), "key must be"),
        (lambda: random_model(KEY, 1), "n_states"),
        (lambda: random_model(KEY, families="lognormal"), "families"),
        (lambda: random_model(KEY, families=None), "families"),
        (lambda: random_model(KEY, noise=0), "noise"),
        (lambda: random_data(KEY, erlang(), horizon=-1), "horizon"),
        (lambda: random_data(KEY, erlang(), horizon=1e12), "shorten the horizon"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ct.ModelError, match=message):
        call()
