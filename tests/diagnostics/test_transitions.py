"""Cox-Snell residuals and expected transitions, against closed forms and quadrature."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import ctsmc_jax as ct

from .test_checks import MISREAD, MORTAL, RATES

LAWS = {1: stats.weibull_min(0.6, scale=2), 2: stats.weibull_min(2, scale=3)}
ONSET, DEATH = ct.Weibull(shape=0.6, scale=2), ct.Weibull(shape=2, scale=3)
RACE = ct.CompetingRisks({(0, 1): ONSET, (0, 2): DEATH, (1, 0): DEATH})
EFFECTS = {"x": {(0, 1): 0.5}}
# The second subject's first stay has lasted 0.4 already, and its covariate changes at time 11.
HISTORY = ct.Data(
    [0, 1, 2.5, 3, 10, 11, 12, 0, 1],
    [0, 1, 0, 0, 0, 0, 2, 0, 1],
    subjects=[*"aaaabbbcc"],
    exact=[0, 1, 1, 0, 0, 0, 1, 0, 1],
    watched=True,
    covariates={"x": [0, 0, 0, 0, 0, 2, 2, 1, 1]},
    elapsed=[0, 0, 0, 0, 0.4, 0.4, 0.4, 0, 0],
    weights=[1, 1, 1, 1, 1, 1, 1, 2, 2],
)
# The spells in state 0: the ages at which each begins and ends, its covariate and its weight.
SPELLS = [(0, 1, 0, 1), (0, 0.5, 0, 1), (0.4, 1.4, 0, 1), (1.4, 2.4, 2, 1), (0, 1, 1, 2)]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def rise(y, start, end, x):
    return (LAWS[y].logsf(start) - LAWS[y].logsf(end)) * np.exp(0.5 * x * (y == 1))


def test_cox_snell_residuals_are_each_stays_cumulative_hazard():
    found = ct.residuals(ct.Model(RACE, effects=EFFECTS), HISTORY)
    a, b, c, d, e = (rise(1, *spell[:3]) + rise(2, *spell[:3]) for spell in SPELLS)
    expected = [np.nan, a, -LAWS[2].logsf(1.5), b, np.nan, np.nan, c + d, np.nan, e]
    assert_allclose(found.residuals, expected)
    assert found.kind == "Cox-Snell" and np.flatnonzero(found.censored).tolist() == [3]
    assert found.to_frame().state.dropna().tolist() == [0, 1, 0, 0, 0]
    assert_allclose(found.probs[1:4], np.eye(3)[[0, 1, 0]])
    # In order, b is censored, and then a, e (which counts twice) and c + d end.
    assert_allclose(ct.plot.residuals(found).lines[0].get_ydata()[-1], 1 / 4 + 2 / 3 + 1)


def test_nelson_aalen_allows_for_late_entry_ties_and_weights():
    check = ct.transition_check(ct.Model(RACE, effects=EFFECTS), HISTORY)
    assert_allclose(check.observed, [[0, 3, 1], [1, 0, 0], [0, 0, 0]])
    for y in 1, 2:
        assert_allclose(check.expected[0, y], sum(w * rise(y, *s) for *s, w in SPELLS))
    onset, death = check.curves[0, 1], check.curves[0, 2]
    assert_allclose(onset.observed, 3 / 4 * (onset.at >= 1))
    assert_allclose(onset.se[-1], np.sqrt(3) / 4)
    assert_allclose(death.expected, -LAWS[2].logsf(death.at))
    assert_allclose(onset.expected[-1] - onset.expected[onset.at == 1.4], rise(1, 1.4, 2.4, 2))
    panels = ct.plot.transition_check(check).figure.axes
    assert [ax.get_title() for ax in panels] == ["0 → 1", "0 → 2", "1 → 0"]
    assert_allclose([line.get_ydata() for line in panels[0].lines], onset[1:3])


def test_expected_jumps_where_the_destination_is_drawn_first():
    jump = [[0, 0.3, 0.7], [1, 0, 0], [0, 0, 0]]
    chain = ct.Chain(jump, [{1: ONSET, 2: DEATH}, DEATH, None])

    def hazard(age):
        return 0.3 * LAWS[1].pdf(age) / (0.3 * LAWS[1].sf(age) + 0.7 * LAWS[2].sf(age))

    expected = sum(w * np.exp(0.5 * x) * integrate.quad(hazard, a, b)[0] for a, b, x, w in SPELLS)
    check = ct.transition_check(ct.Model(chain, effects=EFFECTS), HISTORY)
    assert_allclose(check.expected[0, 1], expected, 2e-4)


def test_a_gap_in_which_a_jump_may_hide_makes_the_data_visits():
    model = ct.Model(ct.Chain.from_generator([[0, 0.5, 0.2], [0, 0, 0.6], [0, 0, 0]]))
    ill, well = (ct.Data([0, 1, 3], [x, x, 2], exact=[0, 0, 1]) for x in (1, 0))
    assert_allclose(ct.transition_check(model, ill).expected[1], [0, 0, 1.8])
    assert [ct.transition_check(model, data).kind for data in (ill, well)] == ["jumps", "visits"]


def test_expected_readings_allow_for_misreading_a_missing_one_and_exact_death():
    data = ct.Data([0, 1, 2, 3], [0, 1, None, 2], exact=[0, 0, 0, 1], covariates={"x": [0] * 4})
    check, step = ct.transition_check(MORTAL, data), linalg.expm(RATES)
    first = MISREAD[:, 0] / 1.1 @ step
    later = first * MISREAD[:, 1] / (first @ MISREAD[:, 1]) @ step
    assert_allclose(check.observed, [[0, 1, 0], [0, 0, 1], [0, 0, 0]])
    alive = first[:2] @ MISREAD[:2, :2] / first[:2].sum()
    assert_allclose(check.expected[0], [*alive, -np.log(first[:2].sum())])
    assert_allclose(check.expected[1, 2], -np.log((later @ step)[:2].sum()))
    assert check.to_frame().observed.sum() == 2


def test_stays_are_judged_under_a_regression_and_a_trend():
    """The onset's scale grows with x, and death is three times as likely after time 0.7."""
    options = {"regression": {"scale[0->1]": {"x": 0.3}}, "trend": ct.Trend([0.7])}
    model = ct.Model(RACE, effects={"trend1": {(0, 2): np.log(3)}}, **options)
    onset = [rise(1, a, b, 0) * np.exp(-0.3 * 0.6 * x) for a, b, x, _ in SPELLS]
    early = rise(2, 0, 0.7, 0) * np.array([1, 0, 0, 0, 1])
    death = 3 * np.array([rise(2, a, b, 0) for a, b, *_ in SPELLS]) - 2 * early
    check = ct.transition_check(model, HISTORY)
    assert_allclose(check.expected[0, 1:], np.array([onset, death]) @ [1, 1, 1, 1, 2])
    a, b, c, d, e = onset + death
    assert_allclose(ct.residuals(model, HISTORY).residuals[[1, 3, 6, 8]], [a, b, c + d, e])


def test_visits_are_judged_under_a_regression_and_a_trend():
    """Misreading is likelier with x, and every rate doubles at time 5.5."""
    effects = {"trend1": np.full((3, 3), np.log(2))}
    options = {"regression": {"emission.probs[0,1]": {"x": 1.0}}, "trend": ct.Trend([5.5])}
    model = ct.Model(MORTAL.chain, MORTAL.emission, initial=[1, 0, 0], effects=effects, **options)
    data = ct.Data([5, 6, 0, 1], [0, 1, 0, 0], subjects=[*"aabb"], covariates={"x": [0, 1, 0, 0]})
    late, early = (linalg.expm(time * RATES)[0] for time in (1.5, 1))
    misread = np.vstack([np.array([0.9, 0.1 * np.e, 0]) / (0.9 + 0.1 * np.e), MISREAD[1:]])
    expected = late @ misread + early @ MISREAD
    assert_allclose(ct.transition_check(model, data).expected[0], expected)
    assert_allclose(ct.prevalence(model, data, [1]).expected[0], expected / 2)
    below = (late @ misread)[:2] @ [1, np.random.default_rng(0).random(4)[1]]
    assert_allclose(ct.residuals(model, data).residuals[1], stats.norm.ppf(below))


class Logistic(ct.Emission):
    mean: jax.Array

    def log_prob(self, value):
        return jax.scipy.stats.logistic.logpdf(value - self.mean)

    def cdf(self, value):
        return jax.nn.sigmoid(value - self.mean)


def test_residuals_take_each_rows_own_parameters():
    parts = ct.Independent(ct.Normal(mean=[0, 0, 0], sd=2), Logistic([1, 1, 1]))
    regression = {"emission.parts[0].sd": {"x": 0.5}, "emission.parts[1].mean": {"x": 2.0}}
    model = ct.Model(MORTAL.chain, parts, initial=[1, 0, 0], regression=regression)
    x, *values = np.random.default_rng(0).normal(size=(3, 4))
    found = ct.residuals(model, ct.Data(range(4), np.transpose(values), covariates={"x": x}))
    own = stats.norm.ppf(stats.logistic.cdf(values[1] - 1 - 2 * x))
    assert_allclose(found.residuals.T, [values[0] / 2 / np.exp(x / 2), own])
