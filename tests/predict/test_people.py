"""Tables of people, regression and trends, on hazards whose integrals are known."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

import ctsmc_jax as ct
from ctsmc_jax._model.model import with_known_levels

CHAIN = ct.Chain.from_generator([[0, 1], [0, 0]], ["A", "B"])
MODEL = ct.Model(CHAIN, effects={"age": {("A", "B"): 0.01}, "site=B": {("A", "B"): 0.5}})
PEOPLE = {"age": [60, 50, 60, 70], "site": ["B", "A", "B", "A"]}
RATES = np.exp([1.1, 0.5, 1.1, 0.7])


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame])
def test_a_table_gives_a_result_for_each_row(kind):
    people = kind(PEOPLE if kind is dict else PEOPLE | {"id": [1, 2, 3, 4]})
    probs = ct.transition_probs(MODEL, [1, 2], covariates=people)
    assert probs.shape == (4, 2, 2, 2)
    assert_allclose(probs[..., 0, 0], np.exp(-np.outer(RATES, [1, 2])))
    assert_allclose(ct.mean_passage(MODEL, "B", covariates=people)[:, 0], 1 / RATES)
    assert ct.occupancy(MODEL, covariates=people).tolist() == [[0, 1]] * 4


def test_one_value_holds_for_all_and_one_row_keeps_its_axis():
    means = ct.mean_stays(MODEL, covariates={"age": 60, "site": ["B", "A"]})
    assert_allclose(means[:, 0], np.exp([-1.1, -0.6]))
    assert ct.jump_probs(MODEL, covariates=pd.DataFrame(PEOPLE)[:1]).shape == (1, 2, 2)
    assert ct.jump_probs(CHAIN, covariates=pd.DataFrame(PEOPLE)).shape == (4, 2, 2)


@pytest.mark.parametrize(
    ("people", "message"),
    [
        ({"age": [1, 2], "site": ["A"] * 3}, "have 2, 3 rows"),
        ({"age": [1, None], "site": "A"}, "'age' is None in row 1"),
        ({"age": 1, "site": ["A", None]}, "'site' is missing"),
        ({"age": 1, "site": "C"}, "never saw"),
        ({"age": 1, "site": "A", "sex": "F"}, "give one value for each"),
        ([1, 2], "covariates is a list"),
    ],
)
def test_people_that_cannot_be_read(people, message):
    with pytest.raises(ValueError, match=message):
        ct.mean_stays(with_known_levels(MODEL, {"site": ("A", "B")}), covariates=people)


def test_a_table_under_jit():
    mesh = ct.make_mesh(MODEL, [1], covariates=PEOPLE)

    def stays(age):
        return ct.transition_probs(MODEL, [1], mesh, covariates=PEOPLE | {"age": age})[:, 0, 0, 0]

    assert_allclose(jax.jit(stays)(np.array(PEOPLE["age"])), np.exp(-RATES))


@pytest.mark.slow
def test_a_regression_on_the_scale_stretches_time():
    model = ct.Model(
        ct.CompetingRisks({(0, 1): ct.Weibull(shape=2, scale=1)}),
        ct.Normal(mean=[0, 1], sd=1),
        regression={"scale": {"dose": 0.5}, "emission.mean": ["device"]},
        centre={"dose": 1},
    )
    dose, elapsed = np.array([3.0, 1.0, 3.0]), np.array([0.0, 0.5, 1.0])
    scale, who = np.exp(0.5 * (dose - 1)), {"covariates": {"dose": dose}, "elapsed": elapsed}
    survival = np.exp((elapsed**2 - (elapsed + 1) ** 2) / scale**2)
    assert_allclose(ct.first_passage(model, 1, [1], **who)[:, 0, 0], 1 - survival, 1e-8)
    left = scale * np.sqrt(np.pi) / 2 * special.erfcx(elapsed / scale)
    assert_allclose(ct.mean_stays(model, **who)[:, 0], left, 1e-9)


TRENDS = {
    "steps": (ct.Trend([60, 70]), [1.0, 3.0], lambda t: 1.0 * (t > 60) + 2.0 * (t > 70)),
    "lines": (ct.Trend([70], 1), [0.02, 0.1], lambda t: 0.02 * t + 0.1 * max(t - 70, 0)),
}


def ageing(name):
    """Illness at a constant rate, and death at one that follows the trend."""
    trend, effects, log_ratio = TRENDS[name]
    chain = ct.Chain.from_generator([[0, 0.1, 0.01], [0, 0, 0.02], [0, 0, 0]])
    given = {f"trend{k}": {(0, 2): b, (1, 2): b} for k, b in enumerate(effects, 1)}

    def change(t, y):
        well, ill, *_ = y
        death, worth = 0.01 * np.exp(log_ratio(t)), np.exp(-0.03 * (t - 55))
        moves = [-(0.1 + death) * well, 0.1 * well - 2 * death * ill]
        return [*moves, well, ill, worth * well, worth * ill]

    found = [np.array([1.0, 0, 0, 0, 0, 0])]
    for span in (55, 60), (60, 65), (65, 70), (70, 120 if name == "lines" else 300):
        solution = integrate.solve_ivp(change, span, found[-1], "DOP853", rtol=1e-11, atol=1e-13)
        found.append(solution.y[:, -1])
    return ct.Model(chain, effects=given, trend=trend), found[2], found[-1]


@pytest.mark.parametrize("name", ["steps", pytest.param("lines", marks=pytest.mark.slow)])
def test_one_stay_under_a_trend(name):
    model, _, end = ageing(name)
    assert_allclose(ct.mean_stays(model, start_time=55)[0], end[2], 1e-8)
    assert_allclose(ct.jump_probs(model, start_time=55)[0, 1], 0.1 * end[2], 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", TRENDS)
def test_a_life_under_a_trend(name):
    model, later, end = ageing(name)
    if name == "steps":
        assert_allclose(ct.transition_probs(model, [10], start_time=55)[0, 0, :2], later[:2], 1e-7)
        assert_allclose(ct.mean_passage(model, 2, start_time=55)[0], end[2:4].sum(), 1e-7)
    time = ct.time_in_states(model, [10, np.inf], start_time=[55, 80], discount=0.03)[0, :, 0]
    assert_allclose(time[:, :2], [later[4:], end[4:]], 1e-7)
    assert_allclose(time[1].sum(), 1 / 0.03, 1e-7)


def test_the_long_run_under_a_trend():
    chain = ct.Chain.from_generator([[0, 1], [1, 0]])
    steps = ct.Model(chain, effects={"trend1": {(0, 1): np.log(3)}}, trend=ct.Trend([5]))
    assert_allclose(ct.occupancy(steps), [0.25, 0.75])
    with pytest.raises(ct.ModelError, match="no long run"):
        ct.occupancy(ct.Model(chain, trend=ct.Trend(degree=1)))
    with pytest.raises(ct.ModelError, match="may never end"):
        ct.time_in_states(steps, [np.inf])
