"""Cause-specific hazards against densities and survivals from SciPy."""

import jax
import numpy as np
from scipy import stats

import ctsmc_jax as ct
from ctsmc_jax._model.hazards import log_survivor_ratios, transition_hazards


def test_hazards_where_the_wait_depends_on_the_destination():
    waits = {1: ct.Weibull(shape=2, scale=1), 2: ct.Exponential(rate=0.5)}
    chain = ct.Chain([[0, 0.3, 0.7], [0, 0, 0], [0, 0, 0]], [waits, None, None])
    ages, laws = np.array([0.5, 2.0]), (stats.weibull_min(2), stats.expon(scale=2))
    alive = 0.3 * laws[0].sf(ages) + 0.7 * laws[1].sf(ages)
    found = transition_hazards(chain, ages)
    np.testing.assert_allclose(found[:, 0, 1], 0.3 * laws[0].pdf(ages) / alive)
    np.testing.assert_allclose(found[:, 0, 2], 0.7 * laws[1].pdf(ages) / alive)
    assert not found[:, 1:].any()


def test_competing_laws_keep_their_own_hazards():
    laws = {(0, 1): ct.Weibull(shape=2, scale=1), (0, 2): ct.Lomax(shape=3, scale=2)}
    found = transition_hazards(ct.CompetingRisks(laws), ages := np.array([0.5, 2.0]))
    np.testing.assert_allclose(found[:, 0], np.c_[0 * ages, 2 * ages, 3 / (2 + ages)])


def test_survivor_ratios_far_in_the_tail_and_at_a_weight_of_zero():
    found = log_survivor_ratios(np.array([0.25, 0.75, 0]), np.array([1e4, 2e4, 0]))
    np.testing.assert_allclose(found, [np.log(4), np.log(4) - 1e4, -np.inf])
    slope = jax.grad(lambda w: log_survivor_ratios(w, np.array([2.0, 1.0]))[0])(np.array([1.0, 0]))
    np.testing.assert_allclose(slope, [-1, -np.e])
