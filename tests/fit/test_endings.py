"""Fits of tiny data, on which an optimum is far off, flat or absent."""

import numpy as np
import pytest

import ctsmc_jax as ct
from ctsmc_jax._fit import meshes
from ctsmc_jax._model.parameters.slots import flatten

from .examples import half_leave, noisy_model, one_way

EXPONENTIAL = one_way(ct.Exponential(rate=1))
WEIBULL = one_way(ct.Weibull(shape=2, scale=1))
BEST = 4 * np.log(0.5)


@pytest.mark.parametrize("copies", [1, 10_000])
@pytest.mark.parametrize("horizon", [1, 365, 31_536_000])
def test_any_unit_of_time_and_size_of_data(horizon, copies):
    fit = ct.fit(EXPONENTIAL, half_leave(horizon, copies))
    assert fit.converged
    assert fit.model.chain.waiting[0].rate == pytest.approx(np.log(2) / horizon, rel=1e-6)
    assert fit.log_likelihood == pytest.approx(BEST * copies, rel=1e-9)
    # The binomial variance of the share that stays, carried to the log rate.
    assert fit.covariance[0, 0] == pytest.approx(1 / (4 * copies * np.log(2) ** 2), rel=1e-5)


def test_a_fixed_shape_stays_exact_in_any_unit_of_time():
    for horizon in (1, 31_536_000):
        fit = ct.fit(WEIBULL, half_leave(horizon), fixed=["shape"])
        law = fit.model.chain.waiting[0]
        assert law.shape == 2
        assert law.scale == pytest.approx(horizon / np.sqrt(np.log(2)), rel=1e-6)
        assert fit.aic == pytest.approx(2 - 2 * BEST)


def test_a_ridge_is_named_and_what_it_leaves_known_keeps_its_error():
    fit = ct.fit(WEIBULL, half_leave(1))
    assert fit.log_likelihood == pytest.approx(BEST)
    assert "shape[A] and scale[A] are not separately identified" in fit.message
    assert np.isinf(np.diag(fit.covariance)).all()
    assert fit.to_frame().se.isna().all()
    survival = fit.interval(lambda model: np.exp(model.chain.waiting[0].log_survival([1.0, 2.0])))
    np.testing.assert_allclose(survival.se, [0.25, np.nan], rtol=1e-3)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (WEIBULL, ct.Data([0, 1, 2], list("AAB")), "shape[A] runs to infinity"),
        (EXPONENTIAL, ct.Data([0, 5], list("AA")), "rate[A->B] runs to 0"),
        (EXPONENTIAL, ct.Data([0, 5], list("AB")), "rate[A->B] runs to infinity"),
    ],
)
def test_a_parameter_that_runs_off_is_named(model, data, message):
    fit = ct.fit(model, data)
    assert not fit.converged
    assert message in fit.message
    assert np.isfinite(flatten(fit.model)).all()
    assert fit.log_likelihood == pytest.approx(0, abs=1e-5)
    assert fit.to_frame().se.isna().all()


def test_a_runaway_that_no_mesh_can_follow_is_an_ending(monkeypatch):
    real = meshes.plan

    def limited(problem, *arguments, **options):
        if problem.model.chain.waiting[0].shape > 6:
            raise ct.AccuracyError("no mesh meets the tolerance")
        return real(problem, *arguments, **options)

    monkeypatch.setattr(meshes, "plan", limited)
    fit = ct.fit(WEIBULL, ct.Data([0, 1, 1.1], list("AAB")))
    assert not fit.converged
    assert "shape[A] runs to infinity" in fit.message
    assert "no mesh" in fit.message


@pytest.mark.slow
def test_an_absorbing_state_adds_no_parameter():
    fit = ct.fit(WEIBULL, ct.Data([0, 1, 50], list("ABB")))
    assert fit.aic == pytest.approx(4 - 2 * fit.log_likelihood)


def test_a_collapsing_sd_is_named():
    model = noisy_model(rates=(1, 1), mean=(0, 4), sd=(1, 1))
    fit = ct.fit(model, ct.Data(np.arange(7), [0, 0, 0, 0, 3.1, 4.7, 5.2]))
    assert not fit.converged
    assert "emission.sd[A] collapses" in fit.message
    assert np.isfinite([fit.log_likelihood, *flatten(fit.model)]).all()
    assert not np.isnan(fit.covariance).any()
    assert "nan" not in fit.summary()


def test_at_a_boundary_the_other_parameters_keep_their_errors():
    misread = ct.Categorical(probs=[[0.9, 0.1], [0, 1]])
    fit = ct.fit(ct.Model(EXPONENTIAL.chain, misread, initial=[1, 0]), half_leave(1))
    assert not fit.converged
    assert "emission.probs[A,A] runs to 1; emission.probs[A,B] runs to 0" in fit.message
    assert fit.interval("rate").se == pytest.approx(0.5, rel=1e-4)


def test_rows_that_inform_nothing_leave_the_model_as_it_was():
    fit = ct.fit(EXPONENTIAL, ct.Data([0], ["A"]))
    assert (fit.aic, fit.model.chain.waiting[0].rate) == (0, 1)
    assert "No row informs rate[A->B]" in fit.message


def test_impossible_subjects_are_named_unless_their_weight_is_zero():
    times, values = [0, 1, 0, 1, 0, 1, 2, 0], list("AAABABAB")
    subjects = ["s0", "s0", "s1", "s1", "s2", "s2", "s2", "s3"]
    with pytest.raises(ct.DataError, match=r"(?s)s2, time 2.*s3, time 0"):
        ct.fit(EXPONENTIAL, ct.Data(times, values, subjects=subjects))
    fit = ct.fit(EXPONENTIAL, ct.Data(times, values, subjects=subjects, weights=[1] * 4 + [0] * 4))
    assert fit.model.chain.waiting[0].rate == pytest.approx(np.log(2))
    assert np.isfinite(fit.robust_covariance).all()


def test_labels_stay_text_in_the_summary():
    states = ["<b>$x$", "=1+1\n\x1b[2J"]
    model = ct.Model(ct.Chain.from_generator([[0, 1], [0, 0]], states=states), initial=[1, 0])
    fit = ct.fit(model, ct.Data([0, 1, 2], [states[0], states[0], states[1]]))
    assert "rate[<b>$x$->=1+1\\n\\x1b[2J]" in fit.summary()
    assert "&lt;b&gt;" in fit._repr_html_()
    assert "<b>" not in fit.summary()._repr_html_()
