"""A Weibull stay with a covariate, seen at visits, against its interval-censored closed form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import ctsmc_jax as ct
from ctsmc_jax._fit.optimise.space import Chart

from .examples import jacobian, one_way

RANDOM = np.random.default_rng(0)
TIMES = np.pad(RANDOM.uniform(0.5, 1.5, (60, 3)).cumsum(1), [(0, 0), (1, 0)])
DOSE = RANDOM.normal(size=(60, 1))
LEFT = 3 * RANDOM.weibull(2, (60, 1)) * np.exp(-0.5 * DOSE / 2) < TIMES


def panel(dose=DOSE):
    return ct.Data(
        TIMES.ravel(),
        np.where(LEFT, "B", "A").ravel(),
        subjects=np.arange(60).repeat(4),
        covariates={"dose": dose.repeat(4)},
    )


def with_dose(law):
    return ct.Model(one_way(law).chain, initial=[1, 0], effects=["dose"])


def closed_form(theta):
    alive = np.exp(-((TIMES / np.exp(theta[1])) ** np.exp(theta[0])) * np.exp(theta[2] * DOSE))
    return np.log(np.where(LEFT, 1, alive).min(1) - np.where(LEFT, alive, 0).max(1)).sum()


def maximum(function, size):
    found = optimize.minimize(
        lambda x: -function(x) / 60, np.full(size, 0.7), jac="3-point", tol=1e-8
    )
    return found.x, -60 * found.fun


@pytest.fixture(scope="module")
def weibull():
    return ct.fit(with_dose(ct.Weibull(shape=1, scale=30)), panel())


def test_estimates_errors_and_hazard_ratios(weibull):
    theta, value = maximum(closed_form, 3)
    covariance = np.linalg.inv(-jacobian(lambda x: jacobian(closed_form, x), theta))
    assert weibull.converged
    np.testing.assert_allclose(weibull.starts, value, rtol=0, atol=1e-6 * TIMES.size)
    np.testing.assert_allclose(ct.unconstrain(weibull.model)[0], theta, atol=1e-4)
    np.testing.assert_allclose(weibull.covariance, covariance, atol=1e-5)
    line = weibull.summary().splitlines()[-1].split()
    ends = theta[2] + np.array([0, -1, 1]) * stats.norm.ppf(0.975) * np.sqrt(covariance[2, 2])
    np.testing.assert_allclose(np.array(line[1:4], float), np.exp(ends), rtol=1e-3)

    slope = jacobian(lambda x: np.exp(x[1]) * special.gamma(1 + np.exp(-x[0])), theta)
    stay = weibull.interval(lambda model: ct.mean_stays(model.chain)[0])
    assert stay.se == pytest.approx(np.sqrt(slope @ covariance @ slope), rel=1e-3)


def test_semi_markov_against_markov(weibull):
    gain = maximum(closed_form, 3)[1] - maximum(lambda x: closed_form([0, *x]), 2)[1]
    test = ct.likelihood_ratio_test(ct.fit(with_dose(ct.Exponential(rate=1)), panel()), weibull)
    assert (test.statistic, test.df) == (pytest.approx(2 * gain, abs=1e-3), 1)
    assert test.p_value == pytest.approx(stats.chi2.sf(2 * gain, 1), rel=1e-3)


def test_a_covariate_may_be_uncentred_and_in_any_unit():
    model = with_dose(ct.Exponential(rate=1))
    plain, shifted = (ct.fit(model, panel(dose)) for dose in (DOSE, 1e3 * (DOSE + 50)))
    assert shifted.converged
    assert shifted.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-7)
    np.testing.assert_allclose(
        1e3 * np.array(shifted.interval("dose")), plain.interval("dose"), rtol=1e-3
    )


def test_a_missing_covariate_names_its_row():
    dose = DOSE.copy()
    dose[7] = np.nan
    with pytest.raises(ct.DataError, match=r"subject 7, time 0.*dose"):
        ct.fit(with_dose(ct.Exponential(rate=1)), panel(dose))


@given(st.integers(0, 2**32 - 1))
def test_a_chart_agrees_with_its_own_differences(seed):
    chart = Chart(np.array([0, 0]), np.array([1, 3]), np.array([1, -1]), np.array([0.3, -1.0]))
    theta, vector = np.random.default_rng(seed).normal(size=(2, 4))
    slopes = jacobian(chart.position, theta, 1e-6)
    np.testing.assert_allclose(chart.theta(chart.position(theta)), theta, atol=1e-12)
    np.testing.assert_allclose(chart.push(theta, np.eye(4)), slopes, atol=1e-6)
    np.testing.assert_allclose(slopes @ chart.pull(theta, vector[:, None])[:, 0], vector, atol=1e-6)
    np.testing.assert_allclose(chart.gradient(theta, vector) @ slopes, vector, atol=1e-6)
