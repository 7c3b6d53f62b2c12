"""Frequencies of drawn paths, against matrix exponentials and against the sweeps."""

import jax
import numpy as np
import pytest

import ctsmc_jax as ct
from tests.infer.examples import TIMES, VALUES, close, erlang, short_record
from tests.oracles.paths import Record
from tests.oracles.phases import solve_model

from .examples import (
    BETWEEN,
    DOSE,
    EFFECTS,
    KEY,
    LOGS,
    agree,
    competing,
    jumps,
    noisy,
    none_beats_the_best,
    states_agree,
)

DRAWS = 10_000


def test_states_and_counts_have_their_posterior_frequencies():
    model, data = erlang(), short_record()
    draws = ct.sample_paths(KEY, model, data, DRAWS)[0]
    states_agree(draws, BETWEEN, solve_model(model, TIMES, VALUES).smoothed_at(BETWEEN))
    probs = ct.jump_counts(model, data).probs[0]
    agree(np.bincount(jumps(draws), minlength=len(probs)), DRAWS, probs)
    none_beats_the_best(model, data, draws)
    for path in draws[:5]:
        expected = Record(model, TIMES, LOGS).log_density(path.states, path.jump_times)
        close(path.log_density, expected, 1e-5)


@pytest.mark.slow
def test_sharp_and_stiff_laws():
    model = erlang((12, 3, 20), (0.08, 0.02, 0.04))
    draws = ct.sample_paths(KEY, model, short_record(), DRAWS, tol=1e-3)[0]
    states_agree(draws, BETWEEN, solve_model(model, TIMES, VALUES).smoothed_at(BETWEEN))


@pytest.mark.slow
def test_competing_risks_with_covariates_both_boundaries_and_every_kind_of_row():
    model = competing(effects=EFFECTS, start="equilibrium", end="exit")
    watched, exact = np.array([[0, 1, 0, 1, 1, 0, 0], [0, 0, 0, 1, 0, 1, 0]], bool)
    data = ct.Data(
        np.tile(TIMES, 2),
        np.append(VALUES, VALUES[::-1]),
        subjects=np.arange(2).repeat(7),
        watched=np.append(watched, 0 * watched),
        exact=np.append(exact, 0 * exact),
        elapsed=np.repeat([0.7, np.nan], 7),
        covariates={"dose": np.append(DOSE, -DOSE)},
    )
    probs = ct.smooth(model, data, at=BETWEEN, tol=1e-3).probs.reshape(2, -1, 3)
    draws = ct.sample_paths(KEY, model, data, DRAWS, tol=1e-3)
    for own, expected in zip(draws, probs, strict=True):
        states_agree(own, BETWEEN, np.clip(expected, 1e-6, 1 - 1e-6))


def test_every_path_passes_through_a_known_state():
    data = ct.Data([0, 0.5], ["a", None], allowed=[[True, True], [False, True]])
    best, draws = ct.viterbi(noisy(), data)[0], ct.sample_paths(KEY, noisy(), data, DRAWS)[0]
    assert {path.at(0.5).item() for path in (best, *best.alternatives)} == {"B"}
    assert (draws.at(0.5) == "B").all()
    agree(np.sum(draws.at(0) == "A"), DRAWS, 0.675275)


def test_a_single_row():
    draws = ct.sample_paths(KEY, noisy(), ct.Data([0], ["b"]), DRAWS)[0]
    agree(np.sum(draws.at(0) == "A"), DRAWS, 1 / 9)


def test_the_key_decides_the_draws():
    def drawn(key):
        return ct.sample_paths(key, erlang(), short_record(), 5).to_frame()

    assert drawn(KEY).equals(drawn(jax.random.PRNGKey(0)))
    assert not drawn(KEY).equals(drawn(jax.random.key(1)))


def test_float32_at_a_large_origin_of_time():
    with jax.enable_x64(False):
        draws = ct.sample_paths(KEY, erlang(), ct.Data(TIMES + 1.7e9, VALUES), DRAWS)[0]
    states_agree(draws, BETWEEN + 1.7e9, solve_model(erlang(), TIMES, VALUES).smoothed_at(BETWEEN))


@pytest.mark.parametrize(
    ("key", "n", "words"),
    [
        (0, 1, "jax.random.key"),
        (KEY, 0, "1 or more"),
        (KEY, [1, 2], "one number"),
        (KEY, 10**9, "limit"),
    ],
)
def test_bad_arguments_are_refused(key, n, words):
    with pytest.raises(ValueError, match=words):
        ct.sample_paths(key, erlang(), short_record(), n)
