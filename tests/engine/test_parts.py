"""The engine's small parts, each against NumPy or SciPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, stats

import ctsmc_jax as ct
from ctsmc_jax._engine.elementary import exp, gone, positive_log
from ctsmc_jax._engine.exponential import exponential, shared_exponential
from ctsmc_jax._engine.hazards import gather
from ctsmc_jax._engine.linear import invert, solve_by_series, spread
from ctsmc_jax._engine.quadrature import basis, gauss
from ctsmc_jax._engine.scheme import NEWBORN, Scheme, rules_of
from ctsmc_jax._model.channels import channels

SEEDS = st.integers(0, 2**32 - 1)


def test_a_bunched_rule_integrates_a_singular_power():
    rule, ends = gauss(14, 4), np.array([0.01, 0.4, 1])
    np.testing.assert_allclose(rule.integrals(ends) @ rule.nodes**-0.5, 2 * ends**0.5, atol=1e-13)


@pytest.mark.parametrize("whole", [False, True])
def test_exits_by_parts_are_integrals_against_the_density(whole):
    law, rules = stats.weibull_min(0.5), rules_of(Scheme(4, 20, 4, 1.5, 0, False), whole)
    exact = integrate.quad_vec(lambda q: basis(4, np.array(1 - law.ppf(q))), 0, law.cdf(1))[0]
    used = slice(rules.counts[NEWBORN])
    points, weights = rules.panels.in_cell[NEWBORN, used], rules.panels.by_parts[NEWBORN, used]
    found = np.einsum("kp,kpn->n", law.cdf(points[:, 1:, 0]), weights[:, :, 0])
    np.testing.assert_allclose(found, exact, 1e-9)


def test_a_spread_has_the_derivative_of_a_broadcast():
    values, weights = np.ones((2, 1, 1, 5)), np.random.default_rng(0).random((2, 3, 4, 5))
    found = jax.grad(lambda x: (spread(x, weights.shape) * weights).sum())(values)
    np.testing.assert_allclose(found, weights.sum((1, 2), keepdims=True))


def test_inverses():
    matrices = np.eye(12) - np.random.default_rng(0).random((3, 12, 12)) / 12
    found = np.moveaxis(invert(np.moveaxis(matrices, 0, -1)), -1, 0)
    np.testing.assert_allclose(found, np.linalg.inv(matrices), 1e-12)


@pytest.mark.parametrize("radius", [1e-9, 0.3, 0.999, -1e6])
def test_a_series_solves_to_each_states_own_digits_or_gives_way_to_a_factorisation(radius):
    ring, inflow = np.roll(np.eye(12), 1, 0), np.eye(12, 1) * np.ones((1, 2))
    found = solve_by_series(lambda x: x - radius * jax.numpy.tensordot(ring, x, 1), inflow)
    exact = radius ** np.arange(12.0) / (1 - radius**12)
    np.testing.assert_allclose(found, exact[:, None] * np.ones(2), 1e-11)


@given(SEEDS)
def test_the_fast_exp_and_log_are_good_to_the_last_digits(seed):
    random = np.random.default_rng(seed)
    x = random.uniform(-1, 1, 2000) * random.choice([1e-12, 1e-3, 1, 30, 708], 2000)
    np.testing.assert_allclose(jax.jit(exp)(x), np.exp(x), 5e-16)
    np.testing.assert_allclose(jax.jit(gone)(-abs(x)), -np.expm1(-abs(x)), 1e-15)
    np.testing.assert_allclose(jax.jit(positive_log)(np.exp(x)), np.log(np.exp(x)), 7e-16)


def test_the_fast_exp_and_log_have_the_usual_limits_and_derivatives():
    x = np.repeat([-np.inf, -1e30, -800, 0, 800, np.inf, np.nan], 100)
    np.testing.assert_array_equal(exp(x)[::100], [0, 0, 0, 1, np.inf, np.inf, np.nan])
    np.testing.assert_allclose(jax.hessian(exp)(2.0), np.exp(2), 1e-15)
    np.testing.assert_allclose(jax.hessian(positive_log)(2.0), -0.25, 1e-15)


@pytest.mark.parametrize(("shared", "fixed"), [(False, False), (True, False), (False, True)])
def test_matrix_exponentials_keep_the_digits_of_small_entries(shared, fixed):
    @jax.jit
    def exponentials(rates, times):
        if shared:
            return shared_exponential(rates, times, fixed)
        return exponential(
            (rates - jax.numpy.diag(rates.sum(1)))[..., None] * times[None, None], True, fixed
        )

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

    @jax.jit
    def look_up(law):
        hazards = gather(channels(ct.Chain([[0, 1], [0, 0]], [law, None]))).tabulated(6)
        logs = hazards.log_survival(
            hazards.ways.parameters[..., None], None, None, ages[None, :, None]
        )
        return jax.numpy.log(-logs[0, 0, 0, :, 0])

    for shape in 0.2, 3.0, 60.0:
        exact = stats.gamma(shape)
        hazard = np.where(
            ages < shape, -np.log1p(-exact.cdf(ages).clip(0, 0.99)), -exact.logsf(ages)
        )
        np.testing.assert_allclose(look_up(ct.Gamma(shape=shape, scale=1)), np.log(hazard), 0, 1e-9)
