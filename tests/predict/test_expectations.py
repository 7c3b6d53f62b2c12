"""Discounts, stays under way and endless horizons, against phase expansions and quadrature."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import ctsmc_jax as ct
from tests.infer.examples import JUMP, close, erlang, markov
from tests.oracles.phases import Phases

INF = np.inf
ENDING = JUMP * [[1], [1], [0]]


def by_phases(phases, end, elapsed=0.0, discount=0.0):
    """The discounted time in each state and the entries into it. `end` may be inf if they decay."""
    start = phases.enter @ linalg.expm(phases.staying * elapsed)
    size = len(phases.generator)
    decay = phases.generator - discount * np.eye(size)
    if end == INF:
        time = np.linalg.inv(-decay)
    else:
        time = linalg.expm(np.block([[decay, np.eye(size)], [np.zeros((size, 2 * size))]]) * end)
        time = time[:size, size:]
    time = start / start.sum(1, keepdims=True) @ time
    return time @ phases.member, time @ phases.jumping @ phases.member


def two_laws(first, second):
    return ct.Chain(ENDING, [first, second, None])


@pytest.mark.parametrize("model", [markov(), pytest.param(erlang(), marks=pytest.mark.slow)])
def test_discounted_from_a_stay_under_way(model):
    at, options = [2.5, INF, 0.3], {"elapsed": 0.7, "discount": 0.2}
    time, entries = np.swapaxes([by_phases(Phases.of(model.chain), t, **options) for t in at], 0, 1)
    close(ct.time_in_states(model, at, **options), time, 1e-7)
    close(ct.expected_entries(model, at, **options), entries, 1e-7)


def test_a_chain_that_never_ends_has_no_finite_totals():
    assert np.isinf(ct.time_in_states(markov(), [INF])).all()
    assert np.isinf(ct.expected_entries(markov(), INF)).all()


def test_life_expectancies_are_the_sums_of_mean_stays():
    chain = two_laws(ct.Gamma(shape=2, scale=0.5), ct.Gamma(shape=3, scale=0.3))
    time, entries = by_phases(Phases.of(chain), 200.0)
    close(ct.expected_entries(chain, [INF])[0], entries, 1e-9)
    assert_allclose(ct.time_in_states(chain, [INF])[0], np.where([0, 0, 1], INF, time), 1e-9)
    close(ct.mean_passage(chain, 2), time[:, :2].sum(1), 1e-9)
    assert ct.mean_passage(chain, 1).tolist() == [INF, 0, INF]
    close(ct.first_passage(chain, 1, [INF]), [[0.7, 1, 0]], 1e-12)


def competing(onset=(0.6, 2.0), death=(3.0, 1.5)):
    laws = {(0, y): ct.Weibull(shape=k, scale=s) for y, (k, s) in enumerate((onset, death), 1)}
    return ct.CompetingRisks(laws)


@pytest.mark.parametrize("elapsed", [1e-9, 0.4, 6.0])
@pytest.mark.parametrize("death", [(3.0, 1.5), (0.3, 40.0), (25.0, 6.2)])
def test_the_rest_of_a_stay_with_competing_hazards(death, elapsed):
    laws = [stats.weibull_min(k, scale=s) for k, s in ((0.6, 2.0), death)]

    def parts(log_wait):
        age = elapsed + np.exp(log_wait)
        alive = np.exp(log_wait + sum(law.logsf(age) - law.logsf(elapsed) for law in laws))
        return alive * np.array([1, *(k / age * (age / s) ** k for k, s in ((0.6, 2.0), death))])

    mean, *shares = integrate.quad_vec(parts, -45, 7, epsrel=1e-11, points=[-20, -5, 0, 2])[0]
    assert_allclose(ct.mean_stays(competing(death=death), elapsed=elapsed)[0], mean, 1e-9)
    close(ct.jump_probs(competing(death=death), elapsed=elapsed)[0], [0, *shares], 1e-9)


@pytest.mark.slow
def test_a_stay_that_may_never_end():
    """A falling Gompertz hazard has the total rate / -shape."""
    chain = ct.CompetingRisks({(0, 1): ct.Gompertz(shape=-1, rate=2)})
    close(ct.jump_probs(chain, elapsed=1)[0, 1], -np.expm1(-2 / np.e), 1e-9)
    assert ct.mean_passage(chain, 1, elapsed=1)[0] == INF


@pytest.mark.slow
def test_waits_that_depend_on_the_destination():
    """Exponential waits of rates 1 and 4, drawn evenly, of which the survivors are the slower."""
    waits = {1: ct.Exponential(rate=1), 2: ct.Exponential(rate=4)}
    chain = ct.Chain([[0, 0.5, 0.5], [0, 0, 0], [0, 0, 0]], [waits, None, None])
    rates, at = np.array([1, 4]), np.array([1.5, INF])
    shares = np.exp(-0.3 * rates) / np.exp(-0.3 * rates).sum()
    time = shares * -np.expm1(-(rates + 0.1) * at[:, None]) / (rates + 0.1)
    options = {"elapsed": 0.3, "discount": 0.1}
    close(ct.time_in_states(chain, at, **options)[:, 0, 0], time.sum(1), 1e-8)
    close(ct.expected_entries(chain, at, **options)[:, 0, 1:], time * rates, 1e-8)


@pytest.mark.slow
def test_against_simulated_paths():
    laws = {(0, 1): (0.7, 1.0), (1, 0): (2.5, 0.6), (1, 2): (1.5, 1.2)}
    chain = ct.CompetingRisks({e: ct.Weibull(shape=k, scale=s) for e, (k, s) in laws.items()})
    count = 20_000
    paths = ct.simulate(jax.random.key(0), ct.Model(chain, initial=[1, 0, 0]), [0, 400], count)[1]
    stays = paths.to_frame()
    time = (np.exp(-0.1 * stays["start"]) - np.exp(-0.1 * stays["end"])) / 0.1
    found = ct.time_in_states(chain, [INF], discount=0.1)[0, 0]
    assert_allclose(found, time.groupby(stays["state"]).sum() / count, 0.02)
    deaths = stays.query("state == 2")["start"]
    assert abs(ct.mean_passage(chain, 2)[0] - deaths.mean()) < 4 * deaths.sem()


def test_gradients_of_a_life_expectancy():
    def total(rate, discount):
        chain = ct.Chain.from_generator([[0, rate, 0], [0, 0, 2.0], [0, 0, 0]])
        return (
            ct.mean_passage(chain, 2)[0]
            + ct.expected_entries(chain, [INF], discount=discount)[0, 0, 1]
        )

    slopes = jax.jit(jax.grad(total, (0, 1)))(0.5, 0.1)
    assert_allclose(slopes, [-1 / 0.25 + 0.1 / 0.36, -0.5 / 0.36], 1e-8)


@pytest.mark.slow
def test_a_mesh_serves_a_discount_and_a_stay_under_way_under_jit_and_vmap():
    mesh = ct.make_mesh(competing(), [1.5], elapsed=0.4)

    def found(elapsed, mesh=None):
        return ct.time_in_states(competing(), [1.5], mesh, elapsed=elapsed, discount=0.1)[0, 0]

    mapped = jax.jit(jax.vmap(lambda elapsed: found(elapsed, mesh)))(np.array([0.4, 0.5]))
    close(mapped, [found(0.4), found(0.5)], 1e-5)


@pytest.mark.parametrize("point", ["fixed", "optimum"])
def test_the_summaries_of_msm(shared, point):
    cases = json.loads((shared / "cases" / "msm_regression.json").read_text())
    (case,) = (case[point] for case in cases if case["id"].startswith("o_"))
    chain = ct.Chain.from_generator(case["Q"], [1, 2, 3, 4])
    for each in case["summaries"]:
        if each["kind"] == "next_state":
            found = ct.jump_probs(chain)
        elif each["kind"] == "mean_first_passage":
            found = ct.mean_passage(chain, each["target"])
        else:
            verb = ct.expected_entries if each["kind"] == "entries" else ct.time_in_states
            at = [each["from_time"], float(each["to_time"])]
            found = np.diff(verb(chain, at, discount=each["discount"]), axis=0)[0, :3]
        assert_allclose(found, np.array(each["value"], float), atol=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda chain: ct.transition_probs(chain, [INF]), "use occupancy"),
        (lambda chain: ct.time_in_states(chain, [np.nan]), "0 or more"),
        (lambda chain: ct.time_in_states(chain, [1], discount=-0.1), "continuous rate"),
        (lambda chain: ct.mean_stays(chain, elapsed=-1), "elapsed is -1"),
        (lambda chain: ct.mean_passage(chain, []), "target is empty"),
        (lambda chain: ct.mean_passage(chain, "gone"), "'gone'"),
        (lambda chain: ct.transition_probs(chain, [1, 2], ct.make_mesh(chain, [1])), "same at"),
    ],
)
def test_errors_speak_of_the_chain(call, message):
    with pytest.raises(ValueError, match=message) as caught:
        call(markov().chain)
    assert "subject" not in str(caught.value)


def test_a_span_that_is_too_long_is_blamed_on_the_chain():
    chain = ct.Chain([[0, 1], [1, 0]], [ct.Weibull(shape=2, scale=1)] * 2)
    with pytest.raises(ct.AccuracyError, match="cannot follow the chain to the time 1e"):
        ct.transition_probs(chain, [1e12])
