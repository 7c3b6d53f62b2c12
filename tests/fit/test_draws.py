"""Intervals from draws, against the exact quantiles of a normal law."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctsmc_jax as ct


def survivors(law, times, **covariates):
    count = len(times)
    table = {"id": np.arange(count), "from": ["A"] * count, "to": ["B"] * count, "t": times}
    data = ct.Data.from_stays(
        table | covariates,
        subject="id",
        state="from",
        to="to",
        duration="t",
        covariates=[*covariates],
    )
    return ct.fit(ct.Model(ct.CompetingRisks({("A", "B"): law}), effects=[*covariates]), data)


@pytest.fixture(scope="module")
def fit():
    """The rate is 1, and its log has the standard error 1 / 4."""
    return survivors(ct.Exponential(rate=2), np.ones(16))


def test_the_quantiles_of_a_monotone_function(fit):
    found = fit.interval(lambda model: ct.mean_stays(model), 0.9, draws=1000)
    assert_allclose([found.lower[0], found.upper[0]], np.exp([-1.645 / 4, 1.645 / 4]), 0.05)
    assert_allclose([found.estimate[0], found.se[0]], [1, 0.262], 0.08)
    assert [part[1] for part in found] == [np.inf, 0, np.inf, np.inf]


def test_a_seed_fixes_the_draws_of_a_named_parameter(fit):
    first, again, other = (fit.interval("rate", draws=4000, seed=seed) for seed in (1, 1, 2))
    assert first == again != other
    assert_allclose(first[2:], fit.interval("rate")[2:], 0.03)


@pytest.mark.parametrize("options", [{"draws": 1}, {"draws": 2.5}, {"draws": 9, "seed": -1}])
def test_options_that_make_no_draws(fit, options):
    with pytest.raises(ct.ModelError, match="give a whole number"):
        fit.interval("rate", **options)


@pytest.mark.slow
def test_draws_do_not_depend_on_the_origin_of_a_covariate():
    rng = np.random.default_rng(0)
    years = rng.normal(0, 5, 60)
    times = rng.weibull(2, 60) * np.exp(-0.03 * years)

    def interval(origin):
        fit = survivors(ct.Weibull(shape=1, scale=1), times, year=years + origin)
        person = {"year": origin + 2}
        return fit.interval(
            lambda m: ct.first_passage(m, "B", [1], covariates=person)[0, 0], draws=300
        )

    assert_allclose(interval(2000), interval(0), atol=0.025)
