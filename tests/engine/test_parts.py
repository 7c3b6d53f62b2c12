"""The engine's small parts, each against NumPy or SciPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, stats

import ctsmc_jax as ct
from ctsmc_jax._engine import history
from ctsmc_jax._engine.elementary import exp, positive_log
from ctsmc_jax._engine.exponential import Series, exponential
from ctsmc_jax._engine.layout import lay_out
from ctsmc_jax._engine.linear import invert, solve_by_series
from ctsmc_jax._engine.quadrature import basis, gauss, spread
from ctsmc_jax._engine.tables import tabulate

SEEDS = st.integers(0, 2**32 - 1)


def test_a_bunched_rule_integrates_and_differentiates_a_singular_power():
    rule = gauss(14, 4)
    np.testing.assert_allclose(rule.partial @ rule.nodes**-0.5, 2 * rule.points**0.5, atol=1e-13)
    np.testing.assert_allclose(rule.slope @ rule.points**0.5, 0.5 * rule.nodes**-0.5, 1e-9)


def test_exits_by_parts_are_integrals_against_the_density():
    law, rule = stats.weibull_min(0.5), gauss(20, 4)
    exact = integrate.quad_vec(lambda q: basis(4, 1 - law.ppf([q]))[:, 0], 0, law.cdf(1))[0]
    np.testing.assert_allclose(spread(4, rule, 1, 0).by_parts @ law.cdf(rule.points), exact, 1e-9)


@given(SEEDS)
def test_merging_keeps_the_first_moments_of_age(seed):
    random, order, blocks, lanes = np.random.default_rng(seed), 3, 5, 2
    widths, pair = random.random((blocks + 1, lanes)), random.integers(0, blocks, lanes)
    mass = random.random((1, (blocks + 1) * order, lanes))
    weights = history.merging(order, widths[1:], widths[0], pair)
    merged = history.merge(mass[:, :order], mass[:, order:], pair, weights)
    before = history.cohort_ages(order, np.zeros(lanes), widths)[1:]
    after = history.cohort_ages(order, np.zeros(lanes), history.push(widths[1:], widths[0], pair))
    for power in range(order):
        np.testing.assert_allclose(
            (merged * after[1:] ** power).sum(1), (mass * before**power).sum(1)
        )


def test_inverses():
    matrices = np.eye(12) - np.random.default_rng(0).random((3, 12, 12)) / 12
    found = np.moveaxis(invert(np.moveaxis(matrices, 0, -1)), -1, 0)
    np.testing.assert_allclose(found, np.linalg.inv(matrices), 1e-12)


@pytest.mark.parametrize("radius", [1e-9, 0.3, 0.999, -1e6])
def test_a_series_solves_to_each_states_own_digits_or_gives_way_to_a_factorisation(radius):
    ring, inflow = np.roll(np.eye(12), 1, 0), np.eye(12, 1)[..., None] * np.ones((2, 3))
    found = solve_by_series(lambda x: x - radius * jax.numpy.tensordot(ring, x, 1), inflow)
    exact = radius ** np.arange(12.0) / (1 - radius**12)
    np.testing.assert_allclose(found, exact[:, None, None] * np.ones((2, 3)), 1e-11)


@given(SEEDS)
def test_the_fast_exp_and_log_are_good_to_the_last_digits(seed):
    random = np.random.default_rng(seed)
    x = random.uniform(-1, 1, 2000) * random.choice([1e-12, 1e-3, 1, 30, 708], 2000)
    np.testing.assert_allclose(jax.jit(exp)(x), np.exp(x), 5e-16)
    np.testing.assert_allclose(jax.jit(positive_log)(np.exp(x)), np.log(np.exp(x)), 7e-16)


def test_the_fast_exp_and_log_have_the_usual_limits_and_derivatives():
    x = np.repeat([-np.inf, -1e30, -800, 0, 800, np.inf, np.nan], 100)
    np.testing.assert_array_equal(exp(x)[::100], [0, 0, 0, 1, np.inf, np.inf, np.nan])
    np.testing.assert_allclose(jax.hessian(exp)(2.0), np.exp(2), 1e-15)
    np.testing.assert_allclose(jax.hessian(positive_log)(2.0), -0.25, 1e-15)


@pytest.mark.parametrize("shared", [False, True])
def test_matrix_exponentials_keep_the_digits_of_small_entries(shared):
    def exponentials(rates, times):
        if shared:
            return Series.of(jax.numpy.asarray(rates)).over(times)
        return exponential((rates - np.diag(rates.sum(1)))[..., None] * times, True)

    times = np.array([0, 1e-20, 0.3, 7.99, 40, 600])
    found = exponentials(np.eye(8, k=1), times)
    np.testing.assert_allclose(found[0, :7], stats.poisson(times).pmf(np.arange(7)[:, None]), 1e-11)
    rates, times = np.random.default_rng(0).random((5, 5)) * (1 - np.eye(5)), np.array([0.3, 9])
    exact = [linalg.expm(time * (rates - np.diag(rates.sum(1)))) for time in times]
    np.testing.assert_allclose(exponentials(rates, times), np.stack(exact, -1), 1e-13)
    balance = linalg.null_space((rates - np.diag(rates.sum(1))).T)[:, 0]
    np.testing.assert_allclose(
        exponentials(rates, np.array([1e15]))[0, :, 0], balance / balance.sum()
    )


def test_a_table_follows_its_law_into_both_tails():
    ages = np.geomspace(1e-3, 3e2, 200)
    look_up = jax.jit(lambda law: tabulate(law, 6)._log_cumulative_hazard(np.log(ages)))
    for shape in 0.2, 3.0, 60.0:
        exact = stats.gamma(shape)
        hazard = np.where(
            ages < shape, -np.log1p(-exact.cdf(ages).clip(0, 0.99)), -exact.logsf(ages)
        )
        np.testing.assert_allclose(look_up(ct.Gamma(shape=shape, scale=1)), np.log(hazard), 0, 1e-9)


@given(SEEDS)
def test_a_layout_keeps_each_subject_whole_in_one_lane(seed):
    random = np.random.default_rng(seed)
    first = np.append(True, random.random(random.integers(1, 2000)) < 0.15)
    counts, marked = random.integers(0, 4, len(first)) * ~first, random.random(len(first)) < 0.1
    layout, _ = lay_out(counts, marked, first)
    step, lane = np.divmod(layout.closing, layout.visit.shape[1])
    assert (layout.visit[step, lane] == np.arange(len(first))).all()
    sizes = counts + (marked | (counts == 0))
    assert (np.diff(lane)[~first[1:]] == 0).all()
    assert (np.diff(step) == sizes[1:])[~first[1:]].all()
    real = layout.visit < len(first)
    np.testing.assert_allclose(np.bincount(layout.visit[real], layout.share[real]), counts > 0)


def test_one_long_subject_does_not_pad_the_others():
    first = np.append(np.arange(3000) % 3 == 0, np.arange(1000) == 0)
    layout, _ = lay_out(1 * ~first, np.zeros(len(first), bool), first)
    assert layout.visit.size < 1.25 * len(first)
