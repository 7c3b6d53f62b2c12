"""A covariate's origin changes no fit, against the closed forms for two groups of exact deaths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ctsmc_jax as ct

from .examples import exact_deaths

MARKOV = ct.Chain.from_generator([[0, 1], [0, 0]], ["A", "D"])
YEAR = ct.Model(MARKOV, effects=["year"])
# The rates are 1/2 and 1, each from one death, so that each log rate has the variance 1.
BEST, EFFECT = -2 - np.log(2), np.log(2) / 5


def two_deaths(origin, unit=1):
    return exact_deaths([2, 1], year=[origin * unit, (origin + 5) * unit])


def with_law(law, **options):
    return ct.Model(ct.CompetingRisks({("A", "D"): law}), effects=["year"], **options)


def log_stay(fit, year):
    return fit.interval(lambda model: np.log(ct.mean_stays(model, covariates={"year": year})[0]))


@pytest.mark.parametrize(
    ("origin", "unit", "centre"),
    [(0, 1, None), (-50, 365, None), (1000, 1, None), (2015, 1, 2017.5), (1e9, 1e-3, 1000000.0025)],
)
def test_the_ratio_its_error_and_predictions(origin, unit, centre):
    data = two_deaths(origin, unit)
    fit = ct.fit(YEAR, data)
    assert fit.converged
    assert_allclose([fit.log_likelihood, ct.log_likelihood(fit.model, data)], BEST, atol=1e-6)
    assert_allclose(np.multiply(fit.interval("year")[:2], unit), [EFFECT, 2**0.5 / 5], rtol=1e-4)
    assert_allclose(log_stay(fit, origin * unit)[:2], [np.log(2), 1], rtol=1e-4)
    assert fit.model.centre == (centre and {"year": centre})
    assert ("centre, year = " in fit.message) == bool(centre)
    # The baseline is a line through the two log rates.
    share = ((centre or 0) / unit - origin) / 5
    assert_allclose(np.log(fit.interval("rate").estimate), (share - 1) * np.log(2), rtol=1e-5)
    assert_allclose(fit.covariance[0, 0], share**2 + (1 - share) ** 2, rtol=1e-4)


@pytest.mark.parametrize("origin", [-2.5, 0, 2015])
def test_groups_that_fare_alike_inform_their_effect(origin):
    fit = ct.fit(YEAR, exact_deaths([1, 1], year=[origin, origin + 5]))
    assert fit.n_parameters == 2
    assert_allclose(fit.interval("year")[:2], [0, 2**0.5 / 5], atol=1e-5)


def test_hazards_are_plotted_for_a_typical_subject_or_where_asked():
    fit = ct.fit(YEAR, two_deaths(2015))
    for covariates, rate in ((None, 0.5), ({"year": 2017.5}, 2**-0.5), ({"year": 2020}, 1)):
        ax = ct.plot.hazards(fit, [1, 2], covariates=covariates, ax=Figure().subplots())
        assert_allclose(ax.lines[0].get_ydata(), rate, rtol=1e-4)


def test_a_saved_fit_keeps_its_centre(tmp_path):
    ct.save(tmp_path / "fit.json", ct.fit(YEAR, two_deaths(2015)))
    assert_allclose(log_stay(ct.load(tmp_path / "fit.json"), 2015)[:2], [np.log(2), 1], rtol=1e-4)


def test_float32_keeps_a_centre_sooner():
    with jax.enable_x64(False):
        fit = ct.fit(YEAR, two_deaths(1000))
        assert fit.model.centre == {"year": 1002.5}
        assert_allclose(ct.log_likelihood(fit.model, two_deaths(1000)), BEST, rtol=1e-5)


@pytest.mark.parametrize("origin", [50, 2015])
def test_a_fit_goes_on_from_a_fitted_model(origin):
    fitted = ct.fit(YEAR, two_deaths(origin)).model
    for again in (
        ct.fit(fitted, two_deaths(origin), starts=1),
        ct.fit(YEAR, two_deaths(origin), starts=[fitted]),
    ):
        assert again.model.centre == fitted.centre
        assert_allclose(again.starts, BEST, atol=1e-6)
        assert_allclose(again.model.chain.waiting[0].rate, fitted.chain.waiting[0].rate, rtol=1e-4)


def test_a_penalty_sees_the_baseline_at_0():
    def loss(x):
        logs = x[0] + x[1] * np.array([50, 55])
        return np.exp(logs) @ [2, 1] - logs.sum() + x[0] ** 2 / 50

    def penalty(model):
        return jnp.log(model.chain.waiting[0].rate) ** 2 / 50

    best = optimize.minimize(loss, [0, 0], method="Nelder-Mead", tol=1e-12).x
    model = ct.fit(YEAR, two_deaths(50), penalty=penalty).model
    found = np.log(model.chain.waiting[0].rate), model.effects["year"][0, 1]
    assert_allclose(found, best, rtol=1e-4)


def test_a_penalty_on_effects_needs_no_baseline():
    def penalty(model):
        return 10 * (model.effects["year"] ** 2).sum()

    near, far = (ct.fit(YEAR, two_deaths(origin), penalty=penalty) for origin in (0, 1e5))
    assert_allclose(far.interval("year"), near.interval("year"), rtol=1e-4)


def test_a_fixed_baseline_stays_at_0_and_the_advice_works():
    fit = ct.fit(YEAR, two_deaths(50), fixed="rate")
    z = np.array([50, 55])
    effect = optimize.brentq(lambda b: z @ (1 - [2, 1] * np.exp(b * z)), -1, 1)
    assert fit.model.chain.waiting[0].rate == 1
    assert_allclose(fit.interval("year").estimate, effect, rtol=1e-4)
    assert "centre={'year': 52.5}" in fit.message
    centred = ct.Model(MARKOV, effects=["year"], centre={"year": 52.5})
    fit = ct.fit(centred, two_deaths(50), fixed="rate")
    assert_allclose(fit.interval("year").estimate, EFFECT, rtol=1e-4)
    assert "depends on the origin" not in fit.message


def test_an_effect_that_runs_off_does_so_at_any_origin():
    for origin in (0, 20, 2015):
        fit = ct.fit(YEAR, exact_deaths([2, 1], [1, 0], year=[origin, origin + 5]))
        assert not fit.converged
        assert "effects.year[A->D]" in fit.message.split("to -infinity")[0]
        assert_allclose(fit.log_likelihood, -1 - np.log(2), atol=1e-4)


TIMES, GROUP = np.random.default_rng(1).weibull(1.5, 60), np.arange(60) % 2
TIMES = TIMES / (1 + GROUP)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "times"),
    [
        (ct.Weibull(shape=1, scale=1), TIMES),
        (ct.Gompertz(shape=0, rate=1), TIMES),
        (ct.Lomax(shape=2, scale=1), np.expm1(TIMES**1.5)),
    ],
    ids=["Weibull", "Gompertz", "Lomax"],
)
def test_each_closed_family(law, times):
    near, *others = fits = [
        ct.fit(with_law(law), exact_deaths(times, year=origin + GROUP)) for origin in (0, 40, 2015)
    ]

    def log_hazard(fit, year, robust):
        def quantity(model):
            ratio = model.effects["year"][0, 1] * (year - (model.centre or {"year": 0})["year"])
            return np.log(model.chain.laws["A", "D"].hazard(0.5)) + ratio

        return fit.interval(quantity, robust=robust)[:2]

    assert [fit.model.centre is None for fit in fits] == [True, True, False]
    for fit, origin in zip(others, (40, 2015), strict=True):
        assert fit.converged
        assert_allclose(fit.log_likelihood, near.log_likelihood, atol=1e-6)
        assert_allclose(fit.interval("year"), near.interval("year"), rtol=1e-3)
        for robust in (False, True):
            assert_allclose(log_hazard(fit, origin, robust), log_hazard(near, 0, robust), rtol=1e-3)


@pytest.mark.slow
def test_another_family_keeps_its_baseline_at_0_and_says_what_that_means():
    fit = ct.fit(with_law(ct.Gamma(shape=1, scale=1)), exact_deaths(TIMES, year=6 + GROUP))
    law, logs = fit.model.chain.laws["A", "D"], fit.interval("year").estimate * (6 + GROUP)
    gamma = stats.gamma(float(law.shape), scale=float(law.scale))
    expected = gamma.logpdf(TIMES) + logs + np.expm1(logs) * gamma.logsf(TIMES)
    assert_allclose(fit.log_likelihood, expected.sum(), atol=1e-5)
    assert fit.model.centre is None
    assert "depends on the origin of year" in fit.message


@pytest.mark.parametrize("tied", [(), ["effects"], ["effects", "rate"], ["rate"]])
def test_two_exits_with_ties(tied):
    """Poisson regression on the four counts is the same likelihood."""
    chain = ct.Chain.from_generator([[0, 1, 1], [0, 0, 0], [0, 0, 0]], ["A", "D", "E"])
    ends, years = list("DDEDDDEEEEE"), np.array([20] * 3 + [22] * 8)
    data = ct.Data(
        np.tile([0, 1], 11),
        [state for end in ends for state in ("A", end)],
        subjects=np.arange(11).repeat(2),
        exact=np.tile([False, True], 11),
        covariates={"year": years.repeat(2)},
    )
    sizes = [1 if name in tied else 2 for name in ("rate", "effects")]

    def loss(x):
        logs = x[: sizes[0]] + x[sizes[0] :] * np.array([[20], [22]])
        logs = np.broadcast_to(logs, (2, 2))
        return np.sum(np.exp(logs) * [[3], [8]] - logs * [[2, 1], [3, 5]])

    options = {"xatol": 1e-9, "fatol": 1e-13, "maxfev": 20_000, "maxiter": 20_000}
    best = optimize.minimize(loss, np.full(sum(sizes), 0.01), method="Nelder-Mead", options=options)
    fit = ct.fit(ct.Model(chain, effects=["year"]), data, tied=tied)
    assert_allclose([fit.log_likelihood, ct.log_likelihood(fit.model, data)], -best.fun, atol=1e-6)
