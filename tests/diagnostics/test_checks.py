import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import linalg, stats

import ctsmc_jax as ct
from tests.fit.examples import ROWS, SUBJECTS, TRUTH, forward, noisy_table, one_way

RATES = np.array([[-0.7, 0.5, 0.2], [0.3, -0.9, 0.6], [0, 0, 0]])
MISREAD = np.array([[0.9, 0.1, 0], [0.2, 0.8, 0], [0, 0, 1]])
MORTAL = ct.Model(
    ct.Chain.from_generator(RATES), ct.Categorical(probs=MISREAD), effects={"x": {(0, 1): 0.7}}
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_normal_residuals_in_the_callers_order():
    times, values = noisy_table()
    forecasts = forward(np.asarray(ct.unconstrain(TRUTH)[0]))[1]
    below = (forecasts * stats.norm.cdf(values[..., None], [0, 2], [0.6, 0.8])).sum(-1)
    order = np.random.default_rng(0).permutation(times.size)
    subjects = np.arange(SUBJECTS).repeat(ROWS)
    data = ct.Data(times.ravel()[order], values.ravel()[order], subjects=subjects[order])
    found = ct.residuals(TRUTH, data)
    np.testing.assert_allclose(found.probs, forecasts.reshape(-1, 2)[order], atol=1e-9)
    np.testing.assert_allclose(
        found.to_frame().residual, stats.norm.ppf(below).ravel()[order], 1e-7
    )
    assert stats.kstest(found.residuals, "norm").pvalue > 0.05
    np.testing.assert_allclose(
        ct.plot.residuals(found).lines[0].get_ydata(), np.sort(found.residuals)
    )


def test_discrete_residuals_allow_for_covariates_and_for_being_alive():
    data = ct.Data(
        [0, 1, 2, 3], [0, 1, None, 2], exact=[0, 0, 0, 1], covariates={"x": [1, 0, 0, 0]}
    )
    rates = RATES + 0.5 * np.expm1(0.7) * np.outer([1, 0, 0], [-1, 1, 0])
    forecast = MISREAD[:, 0] / 1.1 @ linalg.expm(rates)
    lowest = forecast[:2] @ MISREAD[:2, 0] / forecast[:2].sum()
    found = ct.residuals(MORTAL, data, seed=3)
    np.testing.assert_allclose(found.probs[1], forecast, atol=1e-9)
    spread = np.random.default_rng(3).random(4)[1]
    expected = [np.nan, stats.norm.ppf(lowest + spread * (1 - lowest)), np.nan, np.nan]
    np.testing.assert_allclose(found.residuals, expected)


def test_each_part_has_its_own_residuals():
    parts = ct.Independent(ct.Poisson(rate=[3, 3]), ct.Normal(mean=[0, 0], sd=1))
    counts = np.random.default_rng(1).poisson(3, 120)
    values = np.stack([counts, np.linspace(-12, 12, 120)], 1)
    found = ct.residuals(ct.Model(TRUTH.chain, parts, initial=[1, 0]), ct.Data(range(120), values))
    np.testing.assert_allclose(found.residuals[:, 1], values[:, 1])
    np.testing.assert_array_equal(
        stats.poisson.ppf(stats.norm.cdf(found.residuals[:, 0]), 3), counts
    )


def test_prevalence_is_kaplan_meier_against_the_survival_curve():
    random = np.random.default_rng(0)
    ends, died = random.exponential(2, 30), random.random(30) < 0.7
    begins = random.uniform(0, 100, 30)
    data = ct.Data(
        np.stack([begins, begins + ends], 1).ravel(),
        np.stack([["A"] * 30, np.where(died, "B", "A")], 1).ravel(),
        subjects=np.arange(30).repeat(2),
    )
    at = np.array([0, 0.5, 1, 3])
    found = ct.prevalence(one_way(ct.Exponential(rate=0.4)), data, at)
    curve = stats.ecdf(stats.CensoredData(ends[died], right=ends[~died])).sf
    np.testing.assert_allclose(found.observed[:, 0], curve.evaluate(at))
    np.testing.assert_allclose(found.expected[:, 0], np.exp(-0.4 * at))
    np.testing.assert_array_equal(found.at_risk, (ends >= at[:, None]).sum(1))
    assert list(found.to_frame().level[:2]) == ["A", "B"]
    np.testing.assert_array_equal(
        ct.plot.prevalence(found).lines[0].get_ydata(), found.expected[:, 0]
    )


def test_expected_prevalence_follows_covariates_and_misreading():
    data = ct.Data(
        [5, 6, 7, 8], [0, 1, 1, 2], exact=[0, 0, 0, 1], covariates={"x": [1, 0, 0, None]}
    )
    rates = RATES + 0.5 * np.expm1(0.7) * np.outer([1, 0, 0], [-1, 1, 0])
    states = MISREAD[:, 0] / 1.1 @ linalg.expm(rates) @ linalg.expm(1.5 * RATES)
    found = ct.prevalence(MORTAL, data, [2.5, 4])
    np.testing.assert_allclose(found.expected[0], states @ MISREAD)
    np.testing.assert_array_equal(found.observed, [[0, 1, 0], [0, 0, 1]])
