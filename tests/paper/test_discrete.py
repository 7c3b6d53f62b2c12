import jax
import numpy as np
import pytest
from scipy import stats

import ctsmc_jax as ct
from ctsmc_jax._paper.discrete import forward_only

from ..oracles.phases import normal_log_likelihoods, solve_model
from .examples import (
    BOUNDARIES,
    FIELDS,
    INITIAL,
    JUMP,
    TIMES,
    VALUES,
    close,
    erlang,
    record,
    series,
)


def test_it_is_the_hidden_markov_model_of_state_and_age():
    step, points = 0.02, 131
    ages = step * np.arange(points + 1)
    survival = np.array(
        [stats.gamma.sf(ages, k, scale=s) for k, s in [(2, 0.5), (1, 0.8), (4, 0.2)]]
    )
    stays = survival[:, 1:] / survival[:, :-1]
    readings = np.ones((points, 3, 1))
    stops = np.rint(TIMES / step).astype(int)
    readings[stops, :, 0] = np.exp(normal_log_likelihoods(VALUES, [0, 1, 2], 0.5))

    ahead, back = np.zeros((points, 3, points)), np.ones((points, 3, points))
    ahead[0, :, 0] = INITIAL * readings[0, :, 0]
    for n in range(1, points):
        ahead[n, :, 0] = (ahead[n - 1] * (1 - stays)).sum(axis=1) @ JUMP
        ahead[n, :, 1:] = (ahead[n - 1] * stays)[:, :-1]
        ahead[n] *= readings[n]
    for n in range(points - 1, 0, -1):
        worth = back[n] * readings[n]
        back[n - 1] = stays * np.roll(worth, -1, 1) + (1 - stays) * (JUMP @ worth[:, 0])[:, None]

    result, likelihood = ct.hsmm.discrete(erlang(), record(), step), ahead[-1].sum()
    alpha = ahead.sum(axis=2) / ahead.sum(axis=(1, 2))[:, None]
    close(result.log_likelihood, np.log(likelihood), 1e-10)
    close(result.grid, ages[:-1], 1e-12)
    close(result.alpha, alpha, 1e-10)
    close(result.smoothed, (ahead * back).sum(axis=2)[stops] / likelihood, 1e-10)


def test_it_converges_to_the_main_engine_at_first_order():
    key = jax.random.key(0)
    model = ct.testing.random_model(key, families="gamma")
    drawn, _ = ct.testing.random_data(key, model)
    # Rows on every grid, so that moving them adds no erratic error.
    data = ct.Data(np.round(drawn.times / 4e-3) * 4e-3, drawn.values)
    exact = ct.smooth(model, data, tol=1e-5)
    results = [ct.hsmm.discrete(model, data, step) for step in (4e-3, 2e-3, 1e-3)]
    for errors in (
        [abs(result.log_likelihood - exact.log_likelihood) for result in results],
        [np.abs(result.smoothed - exact.probs).max() for result in results],
    ):
        close(-np.diff(np.log2(errors)), 1, 0.05)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_currents_on_the_grid_converge_at_first_order(boundary):
    model = erlang(**BOUNDARIES[boundary])
    coarse, fine = (ct.hsmm.discrete(model, record(), step) for step in (2e-3, 1e-3))
    exact = solve_model(model, TIMES, VALUES).currents(np.round(coarse.grid[::10], 9))
    for field in FIELDS:
        extrapolated = 2 * getattr(fine, field)[::20] - getattr(coarse, field)[::10]
        np.testing.assert_allclose(extrapolated, getattr(exact, field), 1e-3, 1e-4, err_msg=field)


def test_a_stay_past_the_usual_longest_duration_is_kept():
    model = series(ct.Gamma(shape=2, scale=0.01))
    data = ct.Data([0, 0.02, 2, 2.02], ["A", "B", "B", "C"])
    step = 1e-3
    survival = stats.gamma(2, scale=0.01).sf
    entry = step * np.arange(1, 21)
    exact = (survival(entry - step) - survival(entry)) @ (
        survival(2 - entry) - survival(2.02 - entry)
    )
    close(ct.hsmm.discrete(model, data, step).log_likelihood, np.log(exact), 1e-8)


def test_a_step_too_long_for_the_rows_is_refused():
    with pytest.raises(ct.AccuracyError, match=r"time 0\.1.*smaller step"):
        ct.hsmm.discrete(series(ct.Exponential(rate=1)), ct.Data([0, 0.1], ["A", "C"]), 0.1)


def test_the_compiled_forward_sweep_follows_its_model():
    log_likelihood = forward_only(erlang(), record(), 2e-3)
    other = erlang(scales=(0.4, 0.7, 0.3))
    close(log_likelihood(other), ct.hsmm.discrete(other, record(), 2e-3).log_likelihood, 1e-9)
