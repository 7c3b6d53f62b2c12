"""What a user waits for in a fit: compiled programs, a limit on time, and reports on the way."""

import contextlib
import itertools

import jax
import numpy as np
import pytest

import ctsmc_jax as ct
from ctsmc_jax._fit import progress
from ctsmc_jax._fit.optimise.objective import Objective

from .examples import START


@contextlib.contextmanager
def compilations():
    """The names of the programs that are lowered, whether or not a cache then has them."""
    names = []

    def listen(event, _, fun_name="", **__):
        if event.endswith("jaxpr_to_mlir_module_duration") and "lambda" not in fun_name:
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def cycle(shape):
    laws = [ct.Weibull(shape=shape, scale=1), ct.Weibull(shape=1.2, scale=2)]
    return ct.Model(ct.Chain([[0, 1], [1, 0]], laws, ["well", "ill"]), initial=[0.5, 0.5])


def panel(subjects, rows, shape):
    random = np.random.default_rng(rows)
    times = random.uniform(0.1, 0.6, (subjects, rows)).cumsum(1)
    stays = random.weibull([shape, 1.2], (subjects, 4 * rows, 2)) * [1, 2]
    jumps = (
        stays.reshape(subjects, -1).cumsum(1)[:, None] < (times - times[:, :1])[..., None]
    ).sum(2)
    values = np.where(jumps % 2, "ill", "well").ravel()
    return ct.Data(times.ravel(), values, subjects=np.arange(subjects).repeat(rows))


def test_a_fit_compiles_one_program_which_other_sizes_histories_and_shapes_share():
    jax.clear_caches()
    with compilations() as names:
        assert ct.fit(cycle(1), panel(40, 6, 2), starts=1).converged
        assert len(names) == 1
        assert ct.fit(cycle(0.6), panel(1, 300, 0.6), starts=1).converged
    assert len(names) == 1


def test_a_fit_that_runs_out_of_seconds_returns_the_best_so_far(data, fitted, monkeypatch):
    clock = type("Clock", (), {"monotonic": itertools.count().__next__})
    monkeypatch.setattr(progress, "time", clock)
    fit = ct.fit(START, data, starts=1, seconds=8, progress=False)
    assert not fit.converged
    assert fit.message.startswith("Stopped after 8 s")
    assert fit.log_likelihood == pytest.approx(float(ct.log_likelihood(fit.model, data)))
    assert ct.log_likelihood(START, data) < fit.log_likelihood < fitted.log_likelihood
    assert np.isfinite(ct.fit(START, data, seconds=1e-9, progress=False).log_likelihood)


@pytest.mark.parametrize("seconds", [0, -1, "10", np.nan, True])
def test_seconds_must_be_a_positive_number(data, seconds):
    with pytest.raises(ct.ModelError, match="positive number"):
        ct.fit(START, data, seconds=seconds)


def test_only_a_long_fit_writes_lines_to_a_log(data, capsys, monkeypatch):
    ct.fit(START, data)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(
        progress, "time", type("Clock", (), {"monotonic": itertools.count().__next__})
    )
    ct.fit(START, data, progress=False)
    assert capsys.readouterr().err == ""
    ct.fit(START, data)
    log = capsys.readouterr().err
    assert "\r" not in log
    assert log.count("evaluations, best log-likelihood") == len(log.splitlines()) > 1


@pytest.mark.slow
def test_a_start_that_is_far_behind_is_not_followed_onto_a_vast_mesh(monkeypatch):
    """From this start the stays shrink to a thousandth of the gaps, which takes 2 million steps."""
    from benchmarks import coverage

    costs, evaluate = [], Objective.__call__

    def noted(self, theta):
        costs.append(self.cost)
        return evaluate(self, theta)

    monkeypatch.setattr(Objective, "__call__", noted)
    converged, *_ = coverage.trial(coverage.model((2, 1.5), (3, 2), (0, 2), 0.7), 100, False, 25)
    assert converged and max(costs) < 100_000
