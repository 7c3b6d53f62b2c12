"""Small inputs of the kinds that break neighbouring tools."""

import math

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import special

import ctsmc_jax as ct

from .examples import close, one_way, weibull

EXPONENTIAL = ct.Exponential(rate=1)
# A law that is exponential in all but name takes the way of any other law.
BOTH_WAYS = pytest.mark.parametrize("law", [EXPONENTIAL, ct.Weibull(shape=1, scale=1)], ids=repr)


def noisy(law=EXPONENTIAL, levels=("a", "b")):
    chain = ct.Chain([[0, 1], [1, 0]], [law, law], states=["A", "B"])
    emission = ct.Categorical(probs=[[0.9, 0.1], [0.2, 0.8]], levels=levels)
    return ct.Model(chain, emission, initial=[0.5, 0.5])


def gradient(model, data):
    return eqx.filter_jit(eqx.filter_grad(ct.log_likelihood))(
        model, data, ct.make_mesh(model, data)
    )


@BOTH_WAYS
def test_rows_in_any_order(law):
    data = ct.Data([0.5, 0, 0], ["b", "a", "a"], subjects=["s1", "s2", "s1"])
    smoothed = ct.smooth(noisy(law), data)
    close(smoothed.log_likelihood, -2.195175, 3e-6)
    assert list(smoothed.subjects) == ["s1", "s2", "s1"]
    close(smoothed.probs[1:, 0], [9 / 11, 0.714102], 1e-5)


@BOTH_WAYS
def test_tied_rows_read_one_state(law):
    close(ct.log_likelihood(noisy(law), ct.Data([0, 0], ["a", "b"])), math.log(0.125), 1e-12)


@BOTH_WAYS
def test_a_single_row(law):
    model, data = noisy(law), ct.Data([0], ["a"])
    smoothed = ct.smooth(model, data)
    close(smoothed.log_likelihood, math.log(0.55), 1e-12)
    close(smoothed.probs, [[9 / 11, 2 / 11]], 1e-12)
    close(smoothed.expected_time, [[0, 0]], 0)
    close(jax.tree.leaves(gradient(model, data).chain.waiting), 0, 0)
    close(ct.smooth(model, ct.Data([0], ["b"])).probs[0, 0], 1 / 9, 1e-12)


@pytest.mark.parametrize("value", [-1, 2, 99])
def test_a_value_that_is_no_level(value):
    data = ct.Data([0, 1.5], [0, value], subjects=["s7", "s7"])
    with pytest.raises(ct.DataError, match=rf"s7.*1\.5.*{value}.*0, 1"):
        ct.log_likelihood(noisy(levels=[0, 1]), data)


@BOTH_WAYS
def test_a_missing_reading(law):
    model, data = noisy(law), ct.Data([0, 0.25, 0.5], ["a", None, "b"])
    close(ct.log_likelihood(model, data), -1.597338, 3e-6)
    close(ct.smooth(model, data).probs[1, 0], 0.447567, 1e-5)


@BOTH_WAYS
def test_impossible_subjects(law):
    model = one_way(law)
    rows = [0, 1, 0, 1, 2, 0], list("AAABAB")
    subjects = ["s1", "s1", "s2", "s2", "s2", "s3"]
    data = ct.Data(*rows, subjects=subjects)
    close(ct.log_likelihood(model, data, per_subject=True), [-1, -np.inf, -np.inf], 1e-9)
    assert ct.log_likelihood(model, data) == -np.inf
    with pytest.raises(ct.DataError, match=r"(?s)s2.*time 2.*s3.*time 0"):
        ct.smooth(model, data)
    data = ct.Data(*rows, subjects=subjects, weights=[1, 1, 0, 0, 0, 0])
    close(ct.log_likelihood(model, data), -1, 1e-9)
    slopes = jax.tree.leaves(gradient(model, data).chain.waiting)
    close(slopes, [-1] if law is EXPONENTIAL else [0, 1], 1e-9)


@pytest.mark.parametrize("x64", [True, False])
def test_late_times(x64):
    with jax.enable_x64(x64):
        data = ct.Data(1_700_000_000 + np.array([0, 30, 60]), list("AAA"))
        for law in ct.Exponential(rate=1 / 60), ct.Weibull(shape=2, scale=60):
            close(ct.log_likelihood(one_way(law), data), -1, 1e-6)


def test_subjects_scored_one_at_a_time_share_their_programs():
    model, random, compiled = weibull(), np.random.default_rng(0), []
    records = [
        ct.Data(np.cumsum(random.gamma(2, 0.25, rows)), random.normal(1, 1, rows))
        for rows in range(2, 22)
    ]

    def count(event, *_, **__):
        compiled.append(event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        first = [float(ct.log_likelihood(model, data)) for data in records]
        assert sum(compiled) <= 6
        compiled.clear()
        assert first == [float(ct.log_likelihood(model, data)) for data in records]
        assert not any(compiled)
    finally:
        jax.monitoring.unregister_event_duration_listener(count)


@pytest.mark.parametrize(
    ("rows", "options", "start", "expected"),
    [
        (([0, 1, 50], "ABB"), {}, "entry", math.log(1 - 1 / math.e)),
        (([0, 1], "AA"), {}, "entry", -1),
        (([0, 1], "AA"), {"elapsed": [1, 1]}, "entry", -3),
        (([0, 1], "AA"), {}, "equilibrium", math.log(special.erfc(1))),
        (([0, 1, 2], "AAB"), {}, "entry", math.log(math.exp(-1) - math.exp(-4))),
    ],
)
def test_the_clock_runs_from_entry(rows, options, start, expected):
    model = one_way(ct.Weibull(shape=2, scale=1), start=start)
    close(ct.log_likelihood(model, ct.Data(rows[0], list(rows[1]), **options)), expected, 2e-6)


@pytest.mark.slow
def test_far_into_the_tail():
    value = ct.log_likelihood(one_way(ct.Gamma(shape=2, scale=1)), ct.Data([0, 800], ["A", "A"]))
    close(value, -800 + math.log(801), 2e-6)


@pytest.mark.slow
def test_derivatives_in_a_gamma_shape():
    data = ct.Data([0, 1], ["A", "A"])
    mesh = ct.make_mesh(one_way(ct.Gamma(shape=2, scale=1)), data)

    def value(shape):
        return ct.log_likelihood(one_way(ct.Gamma(shape=shape, scale=1)), data, mesh)

    both = jax.jit(lambda shape: jax.jvp(jax.value_and_grad(value), (shape,), (1.0,)))(2.0)
    close(both, [[-0.306853, 0.375389], [0.375389, -0.419703]], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "slope"), [(ct.Gamma(shape=1, scale=1), 1), (ct.Weibull(shape=0.5, scale=1), 0.5)]
)
def test_gradients_at_age_zero(law, slope):
    model, data = one_way(law), ct.Data([0, 1], ["A", "A"])
    close(ct.log_likelihood(model, data), -1, 2e-6)
    close(gradient(model, data).chain.waiting[0].scale, slope, 1e-6)


def test_states_that_the_data_rule_out():
    model = ct.Model(ct.Chain.from_generator(np.eye(3, k=1)), initial=[1, 0, 0])
    data = ct.Data([0, 1], [0, 0])
    close(jax.tree.leaves(gradient(model, data).chain.waiting), [-1, 0], 1e-12)
    close(ct.smooth(model, data).probs, [[1, 0, 0]] * 2, 0)


def test_three_jumps_in_a_short_gap():
    chain = ct.Chain(np.eye(4, k=1), [ct.Gamma(shape=4, scale=0.25)] * 3 + [None])
    value = ct.log_likelihood(ct.Model(chain, initial=[1, 0, 0, 0]), ct.Data([0, 0.05], [0, 3]))
    close(value, math.log(special.gammainc(12, 0.2)), 2e-6)


def test_a_very_long_gap():
    data = ct.Data([0, 1e6], ["a", "b"])
    close(ct.log_likelihood(noisy(), data), math.log(0.55 * 0.45), 1e-9)
    with pytest.raises(ct.AccuracyError, match=r"gap.*1e\+06.*time scale"):
        ct.log_likelihood(noisy(ct.Weibull(shape=2, scale=1)), data)


def test_a_known_state_with_no_reading():
    data = ct.Data([0, 0.5], ["a", None], allowed=[[True, True], [False, True]])
    smoothed = ct.smooth(noisy(), data)
    close(smoothed.log_likelihood, -1.557695, 1e-6)
    close(smoothed.probs[:, 0], [0.675275, 0], 1e-6)


@BOTH_WAYS
def test_later_rows_never_change_filtered_values(law):
    model, data = noisy(law), ct.Data([0, 0.5], ["a", "b"])
    close(ct.filter(model, data).probs[0, 0], 9 / 11, 1e-12)
    close(ct.smooth(model, data).probs[0, 0], 0.714102, 1e-5)
