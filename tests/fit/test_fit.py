"""Estimates and their errors, against SciPy on a likelihood written out in closed form."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import ctsmc_jax as ct
from ctsmc_jax._fit.optimise import objective

from .examples import ROWS, START, SUBJECTS, TRUTH, forward, jacobian, noisy_data, noisy_model


def maximise(function, start):
    found = optimize.minimize(lambda x: -function(x), start, method="BFGS", jac="3-point")
    return found.x, -found.fun


def total(theta):
    return forward(theta)[0].sum()


def theta_of(fit, **options):
    return np.asarray(ct.unconstrain(fit.model, **options)[0])


@pytest.fixture(scope="module")
def reference():
    theta, value = maximise(total, np.asarray(ct.unconstrain(TRUTH)[0]))
    return theta, value, np.linalg.inv(-jacobian(lambda x: jacobian(total, x), theta))


def test_estimates_and_covariance(fitted, reference):
    theta, value, covariance = reference
    assert total(np.asarray(ct.unconstrain(START)[0])) < value - 50
    assert fitted.converged
    assert fitted.log_likelihood == pytest.approx(value, abs=1e-8)
    np.testing.assert_allclose(theta_of(fitted), theta, atol=1e-5)
    np.testing.assert_allclose(fitted.covariance, covariance, atol=1e-6)
    assert fitted.aic == pytest.approx(12 - 2 * value)
    assert fitted.bic == pytest.approx(6 * np.log(256) - 2 * value)


def test_robust_covariance(fitted, reference):
    theta, _, bread = reference
    scores = jacobian(lambda x: forward(x)[0], theta)
    np.testing.assert_allclose(
        fitted.robust_covariance, bread @ scores.T @ scores @ bread, atol=1e-6
    )
    robust = fitted.interval("mean[A]", robust=True).se
    assert robust == pytest.approx(np.sqrt(fitted.robust_covariance[2, 2]))
    assert "robust se" in fitted.summary(robust=True)


def test_intervals_of_parameters_and_of_functions(fitted, reference):
    theta, _, covariance = reference
    half = stats.norm.ppf(0.95) * np.sqrt(covariance[0, 0])
    rate = fitted.interval("rate[A->B]", 0.9)
    np.testing.assert_allclose([rate.lower, rate.upper], np.exp(theta[0] + [-half, half]), 1e-4)
    assert fitted.interval("sd").se.shape == (2,)

    stay = fitted.interval(lambda model: 1 / float(model.chain.waiting[0].rate), 0.9, scale="log")
    np.testing.assert_allclose([stay.lower, stay.upper], [1 / rate.upper, 1 / rate.lower], 1e-4)

    def moved(theta):
        rates = np.exp(theta[:2])
        return rates[0] / rates.sum() * -np.expm1(-1.5 * rates.sum())

    found = fitted.interval(lambda model: ct.transition_probs(model, [0, 1.5]), scale="logit")
    slope = jacobian(moved, theta)
    assert found.se[1, 0, 1] == pytest.approx(np.sqrt(slope @ covariance @ slope), rel=1e-3)
    np.testing.assert_allclose([found.lower[0], found.upper[0]], [np.eye(2)] * 2, atol=1e-12)


def test_fixed_and_tied_parameters(data):
    def restricted(x):
        return total(np.array([x[0], x[1], 0.25, x[2], x[3], x[3]]))

    theta, value = maximise(restricted, np.array([0, 0, 2.0, 0]))
    fit = ct.fit(noisy_model(mean=(0.25, 1)), data, fixed=["mean[A]"], tied=["sd"])
    assert fit.model.emission.mean[0] == 0.25
    assert fit.n_parameters == 4
    assert fit.log_likelihood == pytest.approx(value, abs=1e-7)
    np.testing.assert_allclose(theta_of(fit, fixed="mean[A]", tied="sd"), theta, atol=1e-4)
    assert "tied to emission.sd[A]" in fit.summary()


def test_nothing_free_scores_the_model(data):
    fit = ct.fit(TRUTH, data, fixed=["chain", "emission"])
    assert fit.converged
    assert fit.aic == pytest.approx(-2 * total(np.asarray(ct.unconstrain(TRUTH)[0])))
    assert fit.covariance.shape == (0, 0)
    assert "fixed" in fit.summary()


@pytest.mark.slow
def test_a_penalty_is_a_log_prior(data, reference):
    theta, _ = maximise(lambda x: total(x) - 50 * (x[3] - 3) ** 2, reference[0])
    fit = ct.fit(START, data, penalty=lambda model: 50 * (model.emission.mean[1] - 3) ** 2)
    np.testing.assert_allclose(theta_of(fit), theta, atol=1e-4)
    assert fit.log_likelihood == pytest.approx(total(theta), abs=1e-3)


def test_fit_initial(data, reference):
    def free(x):
        return forward(x, np.array([1, np.exp(x[6])]) / (1 + np.exp(x[6])))[0].sum()

    theta, value = maximise(free, np.append(reference[0], 0))
    fit = ct.fit(START, data, fit_initial=True)
    assert fit.log_likelihood == pytest.approx(value, abs=1e-7)
    np.testing.assert_allclose(theta_of(fit, fit_initial=True), theta, atol=1e-4)


def test_weights_count_subjects_that_many_times(reference):
    weights = np.arange(SUBJECTS) % 4 * 100.0

    def weighted(theta):
        return forward(theta)[0] @ weights / 100

    theta, value = maximise(weighted, reference[0])
    fit = ct.fit(START, noisy_data(weights=weights.repeat(ROWS)))
    assert fit.log_likelihood == pytest.approx(100 * value, abs=1e-5)
    hessian = jacobian(lambda x: jacobian(weighted, x), theta)
    np.testing.assert_allclose(100 * fit.covariance, np.linalg.inv(-hessian), atol=1e-5)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.floats(-15, 15), st.floats(-10, 10))
def test_the_units_of_time_and_of_readings_do_no_harm(fitted, log_stretch, log_gain):
    placeholder = noisy_model(rates=(1, 1), mean=(0, 0), sd=(1, 1))
    fit = ct.fit(placeholder, noisy_data(np.exp(log_stretch), np.exp(log_gain)))
    assert fit.converged
    assert fit.log_likelihood + 256 * log_gain == pytest.approx(fitted.log_likelihood, abs=1e-6)
    errors = [np.sort(np.diag(each.covariance)[:2]) for each in (fit, fitted)]
    np.testing.assert_allclose(*errors, rtol=1e-3)


def test_a_symmetric_start_is_not_mistaken_for_a_maximum(data, fitted):
    fit = ct.fit(noisy_model(rates=(1, 1), mean=(1, 1), sd=(1, 1)), data, starts=1)
    assert fit.log_likelihood == pytest.approx(fitted.log_likelihood, abs=1e-6)


def test_several_starts_are_counted(data, fitted):
    fit = ct.fit(START, data, starts=5)
    reached = np.isclose(fit.starts, fitted.log_likelihood, rtol=0, atol=0.01).sum()
    assert reached >= 3
    assert f"{reached} of 5 starts reached" in fit.message
    assert ct.fit(START, data, starts=[TRUTH]).starts[2] == pytest.approx(
        fit.log_likelihood, abs=0.01
    )


def test_float32_callers_get_a_float64_fit(data, fitted):
    with jax.enable_x64(False):
        fit = ct.fit(noisy_model(), data)
        assert fit.model.emission.sd.dtype == np.float32
        assert fit.interval("mean[A]").se == pytest.approx(fitted.interval("mean[A]").se, rel=1e-5)
    assert fit.log_likelihood == pytest.approx(fitted.log_likelihood, abs=1e-8)


def test_ctrl_c_returns_the_best_so_far(data, fitted, monkeypatch):
    real, calls = objective.Objective._evaluate, iter(range(6))

    def impatient(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(objective.Objective, "_evaluate", impatient)
    fit = ct.fit(START, data, starts=1)
    assert not fit.converged
    assert "Interrupted" in fit.summary()
    assert fit.log_likelihood == pytest.approx(total(theta_of(fit)))
    assert total(np.asarray(ct.unconstrain(START)[0])) < fit.log_likelihood < fitted.log_likelihood
    assert np.isinf(np.diag(fit.covariance)).all()


def test_the_likelihood_ratio_test(data, fitted):
    smaller = ct.fit(START, data, tied=["sd", "rate"])
    gain = fitted.log_likelihood - smaller.log_likelihood
    test = ct.likelihood_ratio_test(smaller, fitted)
    assert test == ct.likelihood_ratio_test(fitted, smaller)
    assert test == (pytest.approx(2 * gain), 2, pytest.approx(np.exp(-gain)), "")
    with pytest.raises(ct.ModelError, match="compare their aic"):
        ct.likelihood_ratio_test(fitted, fitted)
    with pytest.raises(ct.ModelError, match="fits worse"):
        ct.likelihood_ratio_test(smaller, ct.fit(START, data, fixed="mean[A]"))
    with pytest.raises(ct.DataError, match="different data"):
        ct.likelihood_ratio_test(smaller, ct.fit(START, noisy_data(stretch=2)))


def test_the_summary_shows_each_parameter(fitted):
    summary, frame = fitted.summary(), fitted.to_frame().set_index("parameter")
    assert repr(summary) == str(summary) == repr(fitted)
    assert f"AIC {fitted.aic:.2f}" in summary
    for name in fitted.names:
        line = next(line for line in summary.splitlines() if line.startswith(name))
        shown = [float(cell) for cell in line.split()[1:]]
        np.testing.assert_allclose(shown, frame.loc[name].iloc[:4].astype(float), rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": 0}, "whole number"),
        ({"starts": [ct.Model(TRUTH.chain)]}, "differs in its structure"),
        ({"penalty": 3}, "give a function"),
        ({"penalty": lambda model: model.emission.mean}, "sum it"),
        ({"mesh": ["sd"]}, "by name"),
    ],
)
def test_bad_options_are_explained(data, options, message):
    with pytest.raises(ct.ModelError, match=message):
        ct.fit(START, data, **options)
