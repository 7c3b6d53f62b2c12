"""The filter row by row, against exact answers and against the filter of a whole table."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctsmc_jax as ct
from ctsmc_jax import online
from tests import exact_cases
from tests.infer.examples import TIMES, VALUES, close, markov, short_record, weibull

ROWS = 40


def stream(model, times, values, exact=None, covariates=None, **options):
    """The state after each row."""

    def row(place):
        return covariates and {name: column[place] for name, column in covariates.items()}

    states = [online.start(model, values[0], covariates=row(0), start_time=times[0], **options)]
    for n in range(1, len(times)):
        jump = exact is not None and exact[n]
        gap = times[n] - times[n - 1]
        states.append(
            online.update(model, states[-1], gap, values[n], covariates=row(n), exact=jump)
        )
    return states


def probs(states):
    return np.array([state.probs for state in states])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("erlang", "erlang-equilibrium-start", "erlang-bursts", "erlang-sparse"),
        *("illness-death", "illness-death-singular"),
    ],
)
def test_exact_cases(name):
    case = exact_cases.load()[name]
    model, expect = exact_cases.model_and_data(case)[0], case["expect"]
    times, values = np.array(case["times"]), np.array(case["values"])
    subjects, total = np.array(case.get("subjects") or 0 * times), 0.0
    for subject in np.unique(subjects):
        own = subjects == subject
        exact = np.array(case["exact"], bool)[own] if case.get("exact") else None
        states = stream(model, times[own], values[own], exact)
        total += states[-1].log_likelihood
        if "filtered" in expect:
            close(probs(states), np.array(expect["filtered"])[own], 1e-5)
    close(total, expect["log_likelihood"], 1e-6 * len(times))


@pytest.mark.slow
def test_a_number_is_right_or_nan():
    random, lost = np.random.default_rng(0), []
    for least in 0.4, 1.0, 2.0, 25.0:
        model = weibull(least * random.uniform(1, 2, 3), np.exp(random.normal(0, 0.5, 3)))
        times, values = random.gamma(1, 0.5, ROWS).cumsum(), random.normal(1, 1, ROWS)
        states, whole = stream(model, times, values), ct.filter(model, ct.Data(times, values))
        assert not (np.abs(probs(states) - whole.probs) > 1e-5).any()
        assert not abs(states[-1].log_likelihood - whole.log_likelihood) > 1e-6 * ROWS
        lost.append(bool(np.isnan(states[-1].log_likelihood)))
    assert lost == [False, False, False, True]


def test_the_state_keeps_its_size_and_a_gap_of_ages_is_nan():
    model = weibull()
    states = stream(model, TIMES, VALUES)
    assert [*map(np.shape, jax.tree.leaves(states[0]))] == [
        *map(np.shape, jax.tree.leaves(states[-1]))
    ]
    close(online.update(model, states[-1], 200.0, np.nan).probs, ct.occupancy(model.chain), 1e-5)
    lost = online.update(model, states[-1], 1e9, 0.0)
    assert np.isnan(lost.log_likelihood) and np.isnan(lost.probs).all()


@pytest.mark.slow
def test_covariates_exact_rows_and_forecasts_of_a_markov_chain():
    regression = {"emission.mean": {"x": 0.3}, "initial": {"z": -0.4}}
    model = markov(effects={"z": {(0, 1): 0.5}}, regression=regression, centre={"z": 1.0})
    covariates, exact = {"x": np.cos(TIMES), "z": np.sin(TIMES)}, TIMES == 1.7
    data = ct.Data(TIMES, VALUES, covariates=covariates, exact=exact)
    states, whole = stream(model, TIMES, VALUES, exact, covariates), ct.filter(model, data)
    close(probs(states), whole.probs, 1e-12)
    close(states[-1].log_likelihood, whole.log_likelihood, 1e-12)
    ahead = np.array([2.0, 0.0, 0.5])
    expected = ct.filter(model, data, at=TIMES[-1] + ahead).probs
    close(online.forecast(model, states[-1], ahead), expected, 1e-12)


@pytest.mark.slow
def test_a_trend():
    trend = ct.Trend([1.0], degree=1)
    model = weibull(trend=trend, effects={"trend1": {(0, 1): 0.4}, "trend2": {(1, 0): -0.7}})
    states, whole = stream(model, TIMES, VALUES), ct.filter(model, short_record(), tol=1e-7)
    close(probs(states), whole.probs, 1e-5)
    close(states[-1].log_likelihood, whole.log_likelihood, 1e-6 * len(TIMES))


def scanned(model, gaps, values):
    def step(state, row):
        return online.update(model, state, *row), None

    first = online.start(model, values[0])
    return jax.lax.scan(step, first, (gaps, values[1:]))[0].log_likelihood


@pytest.mark.slow
@pytest.mark.parametrize("make", [markov, weibull])
def test_gradients_under_scan_and_vmap(make):
    gaps, values = np.diff(TIMES) * np.array([[1.0], [2.5]]), np.stack([VALUES, VALUES[::-1]])

    def streamed(scale, stretch):
        model = make(scales=(scale, 0.8, 0.9))
        return jax.vmap(scanned, (None, 0, 0))(model, stretch * gaps, values).sum()

    def whole(scale, stretch):
        times = np.pad(stretch * gaps, ((0, 0), (1, 0))).cumsum(1).ravel()
        data = ct.Data(times, values.ravel(), subjects=np.arange(2).repeat(len(TIMES)))
        return ct.log_likelihood(make(scales=(scale, 0.8, 0.9)), data, tol=1e-10)

    value, slopes = jax.jit(jax.value_and_grad(streamed, (0, 1)))(1.0, 1.0)
    close(value, whole(1.0, 1.0), 1e-6 * values.size)
    steps = 1e-3 * np.eye(2)
    close(slopes, [(whole(*1 + step) - whole(*1 - step)) / 2e-3 for step in steps], 1e-4)


def test_lowering_for_cuda():
    model = weibull()
    state = online.start(model, 0.0)
    leaves, structure = jax.tree.flatten(state)

    def program(gap, *leaves):
        return online.update(model, jax.tree.unflatten(structure, leaves), gap, 0.3).probs

    text = jax.export.export(jax.jit(program), platforms=["cuda"])(jnp.ones(()), *leaves)
    assert "callback" not in text.mlir_module()


@pytest.mark.slow
def test_impossible_rows():
    model = ct.Model(ct.Chain.from_generator([[0, 1], [0, 0]]))
    state = online.update(model, online.start(model, 1), 1.0, 0)
    assert state.log_likelihood == -np.inf and np.isnan(state.probs).all()
    assert online.update(model, state, 1.0, 1).log_likelihood == -np.inf


def test_refusals():
    model, seen = weibull(), ct.Model(ct.Chain.from_generator([[0, 1], [0, 0]], ["a", "b"]))
    state = online.start(model, 0.0)
    for call, message in [
        (lambda: online.update(model, state, -1.0, 0.0), "gap is -1.0"),
        (lambda: online.update(model, state, 1.0, [0.0, 1.0]), "one row's reading"),
        (lambda: online.update(markov(), state, 1.0, 0.0), "online.start with this model"),
        (lambda: online.update(model, state, 1.0, 0.0, covariates={"x": 1}), "no covariate"),
        (lambda: online.start(markov(effects=["x"]), 0.0), "give each at the first row"),
        (lambda: online.start(seen, "a"), "as its position"),
        (lambda: online.start(seen, 2), "the position, from 0"),
        (lambda: online.start(model, 0.0, blocks=2), "whole number"),
        (lambda: online.forecast(model, state, [-1]), "0 or more"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
