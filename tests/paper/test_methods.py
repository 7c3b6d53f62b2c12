"""What the three solvers have in common: the answers, the data they take and what they refuse."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import ctsmc_jax as ct

from ..oracles.phases import Phases, normal_log_likelihoods, solve_model
from .examples import (
    BOUNDARIES,
    INITIAL,
    JUMP,
    METHODS,
    TIMES,
    VALUES,
    close,
    erlang,
    record,
    series,
    three_states,
)


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]


def check(result, exact, tolerance):
    close(result.log_likelihood, exact.log_likelihood, tolerance)
    close(result.filtered, exact.filtered, tolerance)
    if hasattr(result, "smoothed"):
        close(result.smoothed, exact.smoothed, tolerance)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_boundary_conditions(method, boundary):
    solve, tolerance = method
    model = erlang(**BOUNDARIES[boundary])
    check(solve(model, record()), solve_model(model, TIMES, VALUES), tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["adaptive", "kolmogorov"])
@settings(max_examples=8)
@given(seed=st.integers(0, 2**32), boundary=st.sampled_from(sorted(BOUNDARIES)))
def test_random_records(name, seed, boundary):
    solve, tolerance = METHODS[name]
    random = np.random.default_rng(seed)
    shapes = random.integers(1, 7, 3)
    model = erlang(shapes, random.uniform(0.4, 1.5, 3) / shapes, **BOUNDARIES[boundary])
    times = np.cumsum(random.choice([0, 1e-6, 0.3, 1], 8) * random.uniform(size=8)) - 1
    values = np.where(random.uniform(size=8) < 0.2, np.nan, random.uniform(0, 2, 8))
    times, values = np.append(times, times[-1] + 0.5), np.append(values, 1)
    check(solve(model, ct.Data(times, values)), solve_model(model, times, values), tolerance)


def test_subjects_in_any_order_with_weights_ties_and_a_single_row(method):
    solve, tolerance = method
    model = erlang()
    parts = {"b": (TIMES, VALUES), "a": ([5.0], [1.3]), "c": ([-1, -1, 0.5], [0.2, 0.9, 2.0])}
    weights = {"b": 0.5, "a": 3.0, "c": 1.0}
    exact = {name: solve_model(model, *part) for name, part in parts.items()}
    names = np.concatenate([[name] * len(part[0]) for name, part in parts.items()])
    order = np.random.default_rng(0).permutation(len(names))
    times, values = (np.concatenate(column)[order] for column in zip(*parts.values(), strict=True))
    names = names[order]
    result = solve(
        model, ct.Data(times, values, subjects=names, weights=[*map(weights.get, names)])
    )

    total = sum(weights[name] * exact[name].log_likelihood for name in parts)
    close(result.log_likelihood, total, tolerance)
    close(result.filtered, np.vstack([x.filtered for x in exact.values()])[order], tolerance)
    if hasattr(result, "grid"):
        close(result.smoothed, np.vstack([x.smoothed for x in exact.values()])[order], tolerance)
        assert list(result.grid[result.subjects == "a"]) == [5.0]
        close(result.grid[result.subjects == "c"][[0, -1]], [-1, 0.5], 1e-12)


def test_one_row_alone(method):
    model = erlang()
    check(method[0](model, ct.Data([2.0], [0.4])), solve_model(model, [2.0], [0.4]), 1e-9)


def test_allowed_states(method):
    solve, tolerance = method
    model, allowed = erlang(), np.ones((len(TIMES), 3), bool)
    allowed[2], allowed[4] = [True, False, True], [False, False, True]
    logs = np.where(allowed, normal_log_likelihoods(VALUES, [0, 1, 2], 0.5), -np.inf)
    result = solve(model, ct.Data(TIMES, VALUES, allowed=allowed))
    check(result, Phases.of(model.chain).solve(TIMES, logs, INITIAL), tolerance)
    assert not result.filtered[~allowed].any()


@pytest.mark.parametrize("unit", [1e-6, 31536000.0])
def test_the_unit_and_origin_of_time_change_nothing(method, unit):
    solve, tolerance = method
    result = solve(erlang(unit=unit), ct.Data((TIMES + 1000) * unit, VALUES), unit)
    check(result, solve_model(erlang(), TIMES, VALUES), tolerance)


def test_dates(method):
    solve, tolerance = method
    dates = np.datetime64("2024-03-01T00:00:00") + np.rint(TIMES * 86400).astype("m8[s]")
    result = solve(erlang(), ct.Data(dates, VALUES))
    check(result, solve_model(erlang(), TIMES, VALUES), tolerance)
    if hasattr(result, "grid"):
        assert np.isin(dates, result.grid).all()


def test_float32_models(method):
    solve, tolerance = method
    exact = solve_model(erlang(), TIMES, VALUES)
    with jax.enable_x64(False):
        check(solve(erlang(), record()), exact, tolerance)
        assert not jax.config.jax_enable_x64


class Rayleigh(ct.Waiting):
    def log_survival(self, age):
        return -(age**2) / 2


@pytest.mark.parametrize(
    ("law", "frozen"),
    [
        (ct.Weibull(shape=0.5, scale=1), stats.weibull_min(0.5)),
        (ct.Gamma(shape=0.4, scale=2), stats.gamma(0.4, scale=2)),
        (ct.Lomax(shape=0.8, scale=0.5), stats.lomax(0.8, scale=0.5)),
        (Rayleigh(), stats.rayleigh()),
    ],
    ids=["singular Weibull", "singular Gamma", "no mean", "a user's law"],
)
def test_other_laws_against_quadrature(method, law, frozen):
    solve, tolerance = method
    # B is entered before time 0.6, and kept until 1.5.
    exact = integrate.quad(lambda u: frozen.sf(1.5 - frozen.ppf(u)), 0, frozen.cdf(0.6))[0]
    result = solve(series(law), ct.Data([0, 0.6, 1.5], ["A", "B", "B"]))
    close(result.log_likelihood, np.log(exact), tolerance)


def test_impossible_rows_are_named_unless_their_weight_is_zero(method):
    solve, tolerance = method
    model = series(ct.Exponential(rate=1))
    rows = [0, 1, 0, 1, 2], ["A", "A", "A", "B", "A"]
    subjects = ["s1", "s1", "s2", "s2", "s2"]
    with pytest.raises(ct.DataError, match=r"s2.*time 2"):
        solve(model, ct.Data(*rows, subjects=subjects))
    result = solve(model, ct.Data(*rows, subjects=subjects, weights=[1, 1, 0, 0, 0]))
    close(result.log_likelihood, -1, tolerance)
    assert np.isnan(result.filtered[2:]).all()


def test_what_is_outside_the_papers_class_is_refused(method):
    solve, law = method[0], ct.Exponential(rate=1)
    marks = np.arange(len(TIMES)) == 2
    competing = ct.CompetingRisks({(0, 1): law, (1, 2): law})
    with pytest.raises(ct.ModelError, match="CompetingRisks"):
        solve(ct.Model(competing, ct.Normal(mean=[0, 1, 2], sd=1)), record())
    with pytest.raises(ct.ModelError, match="depends on the destination"):
        solve(three_states([{1: law, 2: law}, law, law], JUMP), record())
    with pytest.raises(ct.ModelError, match="covariate"):
        solve(erlang(effects=["age"]), ct.Data(TIMES, VALUES, covariates={"age": TIMES}))
    for name in ("exact", "watched"):
        with pytest.raises(ct.DataError, match=rf"time 1\.1.*{name}"):
            solve(erlang(), ct.Data(TIMES, VALUES, **{name: marks}))
    with pytest.raises(ct.DataError, match="elapsed"):
        solve(erlang(), ct.Data(TIMES, VALUES, elapsed=np.ones(len(TIMES))))
    with pytest.raises(ct.ModelError, match="takes a Model"):
        solve(erlang().chain, record())
    with pytest.raises(ct.ModelError, match="cannot run under jit"):
        jax.jit(lambda model: solve(model, record()).log_likelihood)(erlang())


@pytest.mark.parametrize("solve", [ct.hsmm.discrete, ct.kolmogorov.forward, ct.kolmogorov.backward])
def test_bad_steps(solve):
    for step in (0, -1, np.nan, np.inf, "0.1", None, True, [0.1]):
        with pytest.raises(ct.ModelError, match="step must be a finite number above 0"):
            solve(erlang(), record(), step)
    for step in (1e-9, 1e-300):
        with pytest.raises(ct.AccuracyError, match="larger step"):
            solve(erlang(), record(), step)
