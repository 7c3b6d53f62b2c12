"""Jump probabilities, mean stays and long-run shares against adaptive quadrature and algebra."""

import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import ctsmc_jax as ct
from ctsmc_jax._model.moments import embedded, stationary


def over_log_age(function, points):
    """The integral of function(age) over all ages."""
    edges = [-700, -100, -30, *sorted(np.log(points)), 30, 100, 600]
    with np.errstate(all="ignore"):
        return sum(
            integrate.quad(
                lambda u: np.nan_to_num(function(np.exp(u))) * np.exp(u), *ends, epsabs=1e-14
            )[0]
            for ends in itertools.pairwise(edges)
        )


def race(shape, scale, power):
    laws = {(0, 1): ct.Weibull(shape=shape, scale=scale), (0, 2): ct.Lomax(shape=power, scale=1)}
    return ct.CompetingRisks(laws)


def ratios(first, second):
    return np.log([[1, first, second], [1, 1, 1], [1, 1, 1]])


@pytest.mark.parametrize(
    ("shape", "scale", "power", "first", "second"),
    [(2, 1, 2, 1, 1), (0.2, 50, 0.3, 3, 0.01), (100, 3, 0.5, 0.1, 2), (0.7, 1e-6, 5, 1e-3, 40)],
)
def test_competing_hazards(shape, scale, power, first, second):
    def survival(t):
        return np.exp(-first * (t / scale) ** shape) * (1 + t) ** (-power * second)

    points = [1, *(scale * np.exp(np.arange(-20, 11, 2) / max(shape, 1)))]
    to_second = over_log_age(lambda t: second * power / (1 + t) * survival(t), points)
    jump, mean = embedded(race(shape, scale, power), ratios(first, second))
    np.testing.assert_allclose(jump, [[0, 1 - to_second, to_second], [0] * 3, [0] * 3], atol=1e-11)
    np.testing.assert_allclose(mean, [over_log_age(survival, points), np.inf, np.inf], rtol=1e-10)


def test_competing_power_laws_add_their_powers():
    def chain(a, b):
        laws = {(0, 1): ct.Lomax(shape=a, scale=2), (0, 2): ct.Lomax(shape=b, scale=2)}
        return ct.CompetingRisks(laws)

    for a, b, expected in (0.6, 0.45, 40), (0.01, 0.03, np.inf):
        jump, mean = embedded(chain(a, b))
        assert jump[0, 1] == pytest.approx(a / (a + b), rel=1e-10)
        assert mean[0] == pytest.approx(expected, rel=1e-10)


def test_derivatives_match_differences():
    def summary(point):
        jump, mean = embedded(race(*point), ratios(2, 0.5))
        return jump[0, 1] + mean[0]

    point = np.array([0.8, 2.0, 1.5])
    expected = [(summary(point + h) - summary(point - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(summary))(point), expected, rtol=1e-7)


def test_one_law_with_scaled_hazards():
    chain = ct.Chain([[0, 0.25, 0.75], [0] * 3, [0] * 3], {0: ct.Weibull(shape=0.5, scale=3)})
    jump, mean = embedded(chain, ratios(10, 2))
    np.testing.assert_allclose(jump[0], [0, 2.5 / 4, 1.5 / 4])
    assert mean[0] == pytest.approx(2 * 3 / 4**2, rel=1e-10)


def test_a_drawn_destination_with_scaled_cause_specific_hazards():
    waiting = {0: {1: ct.Weibull(shape=2, scale=1), 2: ct.Exponential(rate=0.2)}}
    chain = ct.Chain([[0, 0.3, 0.7], [0] * 3, [0] * 3], waiting)
    first = stats.weibull_min(2)
    for log_ratios in None, ratios(1, 1):
        jump, mean = embedded(chain, log_ratios)
        assert (jump[0, 1], mean[0]) == pytest.approx((0.3, 0.3 * first.mean() + 3.5), rel=1e-10)

    def change(t, state):
        densities = 0.3 * 2 * t * np.exp(-t * t), 0.7 * 0.2 * np.exp(-0.2 * t)
        hazards = np.array([4, 0.5]) * densities / (0.3 * np.exp(-t * t) + 0.7 * np.exp(-0.2 * t))
        return [-hazards.sum() * state[0], hazards[0] * state[0], state[0]]

    end = integrate.solve_ivp(change, (0, 400), [1, 0, 0], "DOP853", rtol=1e-13, atol=1e-15).y[
        :, -1
    ]
    jump, mean = embedded(chain, ratios(4, 0.5))
    assert (jump[0, 1], mean[0]) == pytest.approx(end[1:], rel=1e-10)


def test_long_run_shares_of_a_markov_chain():
    rates = np.array([[0, 1, 2], [0.5, 0, 0.1], [30, 0, 0]])
    for log_ratios in None, ratios(2, 0.1):
        scaled = rates if log_ratios is None else rates * np.exp(log_ratios)
        null = linalg.null_space((scaled - np.diag(scaled.sum(1))).T)[:, 0]
        found = stationary(ct.Chain.from_generator(rates), log_ratios)
        np.testing.assert_allclose(found, null / null.sum(), rtol=1e-12)


def test_long_run_shares_of_reducible_chains():
    shares = jax.jit(lambda rates: stationary(ct.Chain.from_generator(rates)))
    np.testing.assert_allclose(
        shares(np.array([[0, 1, 0], [0, 0, 1], [0, 3, 0.0]])), [0, 0.75, 0.25]
    )
    np.testing.assert_array_equal(shares(np.array([[0, 1, 0], [1, 0, 1], [0, 0, 0.0]])), [0, 0, 1])
    assert np.isnan(shares(np.array([[0, 1, 1], [0, 0, 0], [0, 0, 0.0]]))).all()


def test_long_run_shares_have_the_gradient_of_the_mean_stays():
    def share(scale):
        waiting = [ct.Gamma(shape=2, scale=scale), ct.Exponential(rate=1)]
        return stationary(ct.Chain([[0, 1], [1, 0]], waiting))[0]

    assert jax.jit(jax.value_and_grad(share))(1.5) == pytest.approx((3 / 4, 2 / 4**2))
