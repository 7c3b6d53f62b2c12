import jax
import numpy as np
import pytest
from scipy import stats

import ctsmc_jax as ct

from ..oracles.phases import solve_model
from .examples import BOUNDARIES, FIELDS, TIMES, VALUES, close, erlang, record, series


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_the_papers_accuracy_on_a_fifth_of_the_points(seed):
    key = jax.random.key(seed)
    model = ct.testing.random_model(key, families=("gamma", "weibull")[seed % 2])
    data, _ = ct.testing.random_data(key, model)
    result, exact = ct.hsmm.adaptive(model, data), ct.smooth(model, data, tol=1e-5)
    close(result.smoothed, exact.probs, 1e-3)
    close(result.log_likelihood, exact.log_likelihood, 1e-3)
    assert len(result.grid) <= 10 / 1e-3 / 5


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_currents_on_the_grid(boundary):
    model = erlang(**BOUNDARIES[boundary])
    result = ct.hsmm.adaptive(model, record())
    exact = solve_model(model, TIMES, VALUES).currents(result.grid)
    for field in FIELDS:
        actual, expected = getattr(result, field), getattr(exact, field)
        np.testing.assert_allclose(actual, expected, 1e-3, 1e-3, err_msg=field)


def test_a_lower_tol_buys_accuracy_with_points():
    exact = solve_model(erlang(), TIMES, VALUES).smoothed
    results = {tol: ct.hsmm.adaptive(erlang(), record(), tol) for tol in (1e-2, 1e-4, 1e-6, 1e-8)}
    for tol, result in results.items():
        close(result.smoothed, exact, tol)
    assert np.all(np.diff([len(result.grid) for result in results.values()]) > 0)


def test_the_grid_starts_small_lands_on_the_rows_and_keeps_its_bounds():
    grid = ct.hsmm.adaptive(erlang(), record()).grid
    close(grid[1], 1e-4, 1e-18)
    assert np.isin(TIMES, grid).all()

    options = {"first_step": 1e-3, "max_step": 0.02, "max_growth": 1.25}
    steps = np.diff(ct.hsmm.adaptive(erlang(), record(), **options).grid)
    close(steps[:6], 1e-3 * 1.25 ** np.array([0, 0, 1, 1, 2, 2]), 1e-15)
    assert 0 < steps.min() <= steps.max() <= 0.02 + 1e-15

    even = ct.hsmm.adaptive(erlang(), ct.Data([0, 1], [0.0, 1.0]), min_step=2**-5, max_step=2**-5)
    close(even.grid, np.linspace(0, 1, 33), 1e-15)


def test_a_window_that_covers_the_stays_changes_nothing_and_a_short_one_is_refused():
    model, times = erlang((4, 4, 4), (0.1, 0.1, 0.1)), np.linspace(0, 12, 25)
    values = 1 + np.sin(3 * times)
    result = ct.hsmm.adaptive(model, ct.Data(times, values), window=2.5)
    close(result.smoothed, solve_model(model, times, values).smoothed, 1e-4)
    with pytest.raises(ct.AccuracyError, match="raise window"):
        ct.hsmm.adaptive(model, ct.Data(times, values), window=0.1)


def test_unlikely_rows():
    model, law = series(ct.Gamma(shape=4, scale=0.25)), stats.gamma(4, scale=0.25)
    hurried = ct.hsmm.adaptive(model, ct.Data([0, 0.05], ["A", "C"]))
    close(hurried.log_likelihood, stats.gamma.logcdf(0.05, 8, scale=0.25), 1e-3)
    lingering = ct.hsmm.adaptive(model, ct.Data([0, 10], ["A", "A"]))
    close(lingering.log_likelihood, law.logsf(10), 1e-3)


def test_running_out_of_steps_names_the_row():
    with pytest.raises(ct.AccuracyError, match=r"time 0\.4.*max_steps=10 "):
        ct.hsmm.adaptive(erlang(), record(), max_steps=10)


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 0},
        {"tol": np.nan},
        {"first_step": -1},
        {"min_step": 1, "max_step": 0.1},
        {"max_growth": 0.5},
        {"window": 0},
        {"max_steps": 1e3},
        {"max_steps": 10**9},
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(ct.ModelError, match=next(iter(options))):
        ct.hsmm.adaptive(erlang(), record(), **options)
