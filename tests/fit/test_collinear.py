"""Collinear covariates add only the parameters that are identified."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ctsmc_jax as ct

from .examples import exact_deaths

CHAIN = ct.Chain.from_generator([[0, 1], [0, 0]], ["A", "D"])
INDICATORS = ["site=A", "site=B", "site=C"]
SITES = exact_deaths([2, 1, 8], site=list("ABC"))
# Each subject has a rate of its own, which is one over its time.
BEST = -3 - np.log(16)


def test_all_three_indicators_count_as_two():
    fit = ct.fit(ct.Model(CHAIN, effects=INDICATORS), SITES)
    assert (len(fit.names), fit.n_parameters) == (4, 3)
    assert_allclose([fit.aic, fit.bic], np.array([6, 3 * np.log(6)]) - 2 * BEST, atol=1e-5)
    assert "the AIC leaves out 1 effect." in fit.message
    test = ct.likelihood_ratio_test(ct.fit(ct.Model(CHAIN), SITES), fit)
    statistic = 2 * (BEST + 3 + 3 * np.log(11 / 3))
    assert_allclose(test[:3], [statistic, 2, stats.chi2.sf(statistic, 2)], atol=1e-5)


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"fixed": "rate"}, 3),
        ({"fixed": "site=A"}, 3),
        ({"tied": [["site=A", "site=B"]]}, 2),
    ],
)
def test_constraints(options, count):
    assert ct.fit(ct.Model(CHAIN, effects=INDICATORS), SITES, **options).n_parameters == count


@pytest.mark.parametrize(
    ("columns", "count"),
    [
        ({"x": [0, 1, 3], "twice": [0, 2e6, 6e6]}, 2),
        ({"age": [50, 51, 53], "born": [1970, 1969, 1967]}, 2),
        ({"x": [0, 1, 3], "constant": [0.1] * 3, "zero": [0] * 3}, 2),
        ({"x": [0, 1, 3], "nearly": [0, 1.01, 3]}, 3),
    ],
)
def test_measurements(columns, count):
    fit = ct.fit(ct.Model(CHAIN, effects=list(columns)), exact_deaths([2, 1, 8], **columns))
    assert fit.n_parameters == count


def test_a_baseline_outside_collinear_data_is_not_identified():
    data = exact_deaths([2, 1, 8], age=[50, 51, 53], later=[60, 61, 63])
    fit = ct.fit(ct.Model(CHAIN, effects=["age", "later"]), data)
    assert list(fit.to_frame().note) == ["not identified"] * 3


def test_covariates_that_are_collinear_in_one_state_only():
    """Nobody of the first site is ever ill, so there the other two indicators sum to 1."""
    chain = ct.Chain.from_generator([[0, 1, 0], [0, 0, 1], [0, 0, 0]], ["well", "ill", "dead"])
    table = {
        "id": [1, 1, 2, 2, 2, 3, 3, 3],
        "t": [0, 1, 0, 1, 3, 0, 2, 3],
        "y": ["well", "ill", *["well", "ill", "dead"] * 2],
        "site": list("AABBBCCC"),
    }
    data = ct.Data.from_frame(
        table, subject="id", time="t", value="y", covariates="site", all_jumps_seen=True
    )
    assert ct.fit(ct.Model(chain, effects=["site"]), data).n_parameters == 3 + 2
