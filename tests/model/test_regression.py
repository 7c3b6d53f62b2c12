"""What `regression`, `trend` and chosen transitions mean, and what they refuse."""

import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import ctsmc_jax as ct
from ctsmc_jax._fit.parameters.free import Layout
from ctsmc_jax._model.covariates.regression import at_covariates
from ctsmc_jax._model.covariates.trend import trend_terms
from ctsmc_jax._model.parameters.slots import flatten

RATES = np.array([[0, 0.5, 0.2], [0.3, 0, 0.4], [0, 0, 0]])
MARKOV = ct.Chain.from_generator(RATES, states=["well", "ill", "dead"])
MISREAD = np.array([[0.9, 0.1, 0], [0.2, 0.7, 0.1], [0, 0, 1]])
NOISY = ct.Normal(mean=[0, 1, 2], sd=0.5)
FIXTURE = Path(__file__).parent.parent / "fixtures" / "regression-v2.json"


def everything():
    return ct.Model(
        MARKOV,
        ct.Categorical(probs=MISREAD),
        initial=[0, 0.25, 0.75],
        effects={"sex": {("well", "ill")}, "trend1": {("ill", "dead"): 0.125}},
        regression={"emission": {"age": 0.5}, "initial": {"sex": -1}, "rate[ill": {"age": [1, 2]}},
        trend=ct.Trend([2, 4], 1),
        centre={"age": 1},
    )


def test_a_prefix_leaves_out_references_and_zeros():
    names = Layout(everything()).names
    assert [name for name in names if "effects.t" not in name][7:] == [
        "effects.sex[well->ill]",
        "age:rate[ill->well]",
        "age:rate[ill->dead]",
        "age:emission.probs[well,ill]",
        "age:emission.probs[ill,well]",
        "age:emission.probs[ill,dead]",
        "sex:initial[dead]",
    ]


@given(st.floats(-5, 5), st.floats(-5, 5))
def test_each_link(age, sex):
    model = at_covariates(everything(), {"age": age + 1, "sex": sex})
    odds = MISREAD * np.exp(0.5 * age * (1 - np.eye(3)))
    np.testing.assert_allclose(model.emission.probs, odds / odds.sum(1, keepdims=True))
    np.testing.assert_allclose(model.initial[2] / model.initial[1], 3 * np.exp(-sex))
    rates = model.chain.jump[1] * model.chain.waiting[1].rate
    np.testing.assert_allclose(rates, RATES[1] * np.exp(age * np.array([1, 0, 2])))


def test_a_phase_types_rates_keep_its_generator():
    law = ct.PhaseType(initial=[1, 0], generator=[[-3, 1], [0, -2]])
    plain = ct.Model(ct.CompetingRisks({(0, 1): law}))
    names = Layout(plain).names
    model = ct.Model(plain.chain, regression={n: {"z": np.log(k + 2)} for k, n in enumerate(names)})
    moved = at_covariates(model, {"z": 1.0}).chain.laws[0, 1].generator
    np.testing.assert_allclose(moved, [[-2 * 2 - 1 * 3, 1 * 3], [0, -2 * 4]])


def test_a_traced_row_finds_its_reference_too():
    def first_states(initial):
        model = ct.Model(MARKOV, initial=initial, regression={"initial": {"z": np.log(3)}})
        return at_covariates(model, {"z": 1.0}).initial

    np.testing.assert_allclose(jax.jit(first_states)(np.array([0, 0.5, 0.5])), [0, 0.25, 0.75])


def test_rows_of_one_time_keep_their_own_covariates():
    rater, values = ["A", "B", "B", "A"], np.array([0.1, 1.2, 2.0, 1.1])
    data = ct.Data([0, 0, 1, 1], values, covariates={"rater": rater})
    model = ct.Model(MARKOV, NOISY, initial=[1, 0, 0], regression={"mean": {"rater": 0.75}})
    corrected = ct.Data([0, 0, 1, 1], values - 0.75 * (np.array(rater) == "B"))
    wanted = ct.log_likelihood(ct.Model(MARKOV, NOISY, initial=[1, 0, 0]), corrected)
    assert ct.log_likelihood(model, data) == pytest.approx(float(wanted), abs=1e-12)


def test_a_covariate_may_be_missing_only_where_nothing_needs_it():
    model = ct.Model(MARKOV, NOISY, regression={"mean": {"z": 1}})
    unread = ct.Data([0, 1, 2], [0, np.nan, 1], covariates={"z": [0, np.nan, 0]})
    wanted = ct.log_likelihood(ct.Model(MARKOV, NOISY), unread)
    assert ct.log_likelihood(model, unread) == pytest.approx(float(wanted), abs=1e-12)
    with pytest.raises(ct.DataError, match="'z' is missing"):
        ct.log_likelihood(model, ct.Data([0, 1], [0, 1], covariates={"z": [0, np.nan]}))


def test_a_trend_counts_dates_in_calendar_years():
    dates = np.array(["2019-01-01", "2020-07-01", "2021-03-01"], "datetime64[D]")
    states, years = ["well", "well", "ill"], 1970 + dates.astype(int) / 365.25
    model = ct.Model(MARKOV, trend=ct.Trend(["2020-01-01"]), effects={"trend": RATES})
    wanted = ct.log_likelihood(model, ct.Data(years, states))
    found = ct.log_likelihood(model, ct.Data(dates, states, time_unit="years"))
    assert found == pytest.approx(float(wanted), abs=1e-10)
    with pytest.raises(ct.DataError, match='time_unit="years"'):
        ct.log_likelihood(model, ct.Data(dates, states))


@given(st.lists(st.integers(-40, 40), min_size=2, max_size=7, unique=True))
def test_the_spline_is_scipys_natural_one(knots):
    knots = np.sort(knots) / 4
    times, spline = (
        np.linspace(knots[0], knots[-1], 23)[1:],
        CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural"),
    )
    terms = trend_terms(ct.Trend(knots, 3), times)
    for power, factorial in enumerate((1, 1, 2)):
        np.testing.assert_allclose(terms[:, power] * factorial, spline(times, power), atol=1e-9)
    beyond = trend_terms(ct.Trend(knots, 3), knots[[0, -1]] + [-1, 1])[:, 0]
    wanted = spline(knots[[0, -1]]) + spline(knots[[0, -1]], 1) * np.array([[-1], [1]])
    np.testing.assert_allclose(beyond, wanted, atol=1e-9)


def test_saving_and_the_fixture(tmp_path):
    ct.save(tmp_path / "model.json", everything())
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 2
    for path in (tmp_path / "model.json", FIXTURE):
        assert eqx.tree_equal(ct.load(path), everything())


def test_a_regression_can_be_passed_on():
    model = everything()
    again = ct.Model(
        model.chain, model.emission, initial=model.initial, regression=model.regression
    )
    assert again.targets == model.targets
    np.testing.assert_array_equal(flatten(again.regression), flatten(model.regression))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regression": ["age"]}, "give {parameter: covariates}"),
        ({"regression": {"emission.men": ["age"]}}, "did you mean 'emission.mean'"),
        ({"regression": {"mean": "age"}}, "give a list of covariates"),
        ({"regression": {"mean": {"age": [1, 2]}}}, "one for each of"),
        ({"regression": {"mean": {"age": np.nan}}}, "must be finite"),
        ({"regression": {"initial": ["age"]}, "initial": [1, 0, 0]}, "reference of a row"),
        ({"regression": {"initial": {"age": [1, 1, 0]}}, "initial": [0.5, 0.5, 0]}, "0 for a row"),
        ({"regression": {"mean": ["trend1"]}, "trend": ct.Trend(3)}, "only through effects"),
        ({"effects": {"age": {("dead", "ill")}}}, "the chain does not have"),
        ({"trend": [1, 2]}, "give a Trend"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ct.ModelError) as refusal:
        ct.Model(MARKOV, NOISY, **options)
    assert message in str(refusal.value)


@pytest.mark.parametrize("given", [((), 0), ([1], 3), ([2, 1], 1), ([1], 2), (["soon"], 0)])
def test_a_trend_refuses(given):
    with pytest.raises(ct.ModelError, match="Trend"):
        ct.Trend(*given)


def test_the_papers_solvers_refuse():
    chain = ct.Chain([[0, 1], [1, 0]], [ct.Weibull(shape=2, scale=1)] * 2)
    data = ct.Data([0, 1], [0, 1], covariates={"z": 1})
    for options in ({"regression": {"scale": ["z"]}}, {"trend": ct.Trend(degree=1)}):
        with pytest.raises(ct.ModelError, match="regression or trend"):
            ct.hsmm.discrete(ct.Model(chain, **options), data, 0.1)
