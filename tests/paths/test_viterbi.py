"""Best paths, against enumeration and against densities from SciPy."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ctsmc_jax as ct
from tests import exact_cases
from tests.infer import examples
from tests.infer.examples import INITIAL, JUMP, TIMES, VALUES, close, erlang, one_way, short_record
from tests.oracles.paths import Record, best_gamma_path
from tests.oracles.phases import Phases, normal_log_likelihoods

from .examples import DOSE, EFFECTS, KEY, LOGS, Uniform, by_destination, competing, jumps, noisy


def test_the_reference_best_paths():
    cases = [case for case in exact_cases.load().values() if "best_paths" in case["expect"]]
    assert cases
    for case in cases:
        model, data = exact_cases.model_and_data(case)
        for expected in case["expect"]["best_paths"]:
            path = ct.viterbi(model, data, jumps=expected["jumps"])[0]
            close(path.log_density, expected["log_density"], 1e-6)
            close(path.jump_times, expected["jump_times"], 1e-3)
            assert path.states.tolist() == expected["states"]


def test_the_count_is_the_likeliest_where_it_is_certain_and_where_two_nearly_tie():
    model = ct.Model(ct.Chain.from_generator([[0, 1], [0, 0]], ["A", "B"]))
    paths = ct.viterbi(model, ct.Data([0, 1] * 2, list("AAAB"), subjects=[1, 1, 2, 2]))
    assert [len(path.jump_times) for path in paths] == [0, 1]
    # With readings that say nothing the count is Poisson, whose mode is the floor of its mean.
    model = ct.Model(ct.Chain.from_generator([[0, 1], [1, 0]]), ct.Normal(mean=[0, 0], sd=1))
    for mean in 0.02, 0.999, 1.001, 2.999, 3.001:
        assert len(ct.viterbi(model, ct.Data([0, mean], [0, 0]))[0].jump_times) == int(mean)


def against_enumeration(shapes, means, times, values, count):
    shapes, scales = np.array(shapes, float), np.divide(means, shapes)
    model, logs = erlang(shapes, scales), normal_log_likelihoods(values, [0, 1, 2], 0.5)
    path = ct.viterbi(model, ct.Data(times, values), jumps=count)[0]
    assert len(path.jump_times) == count
    # The enumeration's own optimiser may stop short, so the path is also scored on its own.
    assert (
        path.log_density > best_gamma_path(JUMP, shapes, scales, INITIAL, times, logs, count) - 1e-5
    )
    return path, Record(model, times, logs)


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.integers(0, 3))
def test_random_records_against_enumeration(seed, count):
    random = np.random.default_rng(seed)
    times, values = np.cumsum(random.gamma(2, 0.35, 5)), random.normal(1, 1, 5)
    laws = random.uniform(1.2, 8, 3), random.uniform(0.3, 1.5, 3)
    path, oracle = against_enumeration(*laws, times, values, count)
    close(path.log_density, oracle.log_density(path.states, path.jump_times), 1e-5)


@pytest.mark.parametrize("brief", [0.003, 0.008, 0.02])
def test_a_law_that_is_narrower_than_the_grid(brief):
    path, oracle = against_enumeration([3, 400, 150], [1, brief, 0.7], TIMES[:4], VALUES[:4], 3)
    close(path.log_density, oracle.log_density(path.states, path.jump_times), 1e-5)


KINDS = {
    "first row given": (erlang(initial=None), {}),
    "exit": (erlang(end="exit"), {}),
    "elapsed": (erlang(), {"elapsed": 0.7}),
    "steady": (erlang(initial="stationary", start="equilibrium"), {}),
    "markov": (examples.markov(effects=EFFECTS, end="exit"), {}),
    "competing": (competing(effects=EFFECTS, start="equilibrium", end="exit"), {}),
    "by destination": (by_destination(effects=EFFECTS), {}),
}


@pytest.mark.parametrize(("model", "options"), KINDS.values(), ids=KINDS)
def test_every_kind_of_model_gives_a_maximum_of_the_true_density(model, options):
    columns = {name: [value] * len(TIMES) for name, value in options.items()}
    data = ct.Data(TIMES, VALUES, covariates={"dose": DOSE}, **columns)
    steady = Phases.of(model.chain).stationary() if isinstance(model.initial, str) else None
    oracle = Record(model, TIMES, LOGS, {"dose": DOSE}, initial=steady, **options)
    path = ct.viterbi(model, data, jumps=3)[0]
    close(path.log_density, oracle.log_density(path.states, path.jump_times), 1e-5)
    for step in np.vstack([np.eye(3), -np.eye(3)]) * 0.003:
        moved = np.sort(np.clip(path.jump_times + step, 1e-9, TIMES[-1]))
        assert oracle.log_density(path.states, moved) < path.log_density + 1e-5


@pytest.mark.parametrize(
    ("law", "exact", "tolerance"),
    [
        (ct.Weibull(shape=0.2, scale=1), stats.weibull_min(0.2), 1e-5),
        (ct.Weibull(shape=60, scale=1), stats.weibull_min(60), 1e-4),
        (ct.Lomax(shape=1.05, scale=1), stats.lomax(1.05), 1e-4),
        (Uniform(), stats.uniform(0.5, 1.5), 2e-3),
    ],
    ids=["singular", "sharp", "heavy", "bounded"],
)
def test_a_first_stay_in_equilibrium_has_the_density_survival_over_mean(law, exact, tolerance):
    ends = np.linspace(0.01, 1, 40)
    data = ct.Data(
        np.c_[0 * ends, ends].ravel(),
        list("AB") * 40,
        subjects=np.arange(40).repeat(2),
        exact=[False, True] * 40,
    )
    paths = ct.viterbi(one_way(law, start="equilibrium"), data, jumps=1)
    close([path.log_density for path in paths], np.log(exact.sf(ends) / exact.mean()), tolerance)


def test_exact_rows_and_watched_gaps_are_kept():
    watched, exact = np.array([[0, 1, 0, 1, 1, 0, 0], [0, 0, 0, 1, 0, 1, 0]], bool)
    data = ct.Data(TIMES, VALUES, watched=watched, exact=exact)
    for count in range(2, 7):
        path = ct.viterbi(erlang(), data, count)[0]
        assert np.isin(TIMES[exact], path.jump_times).all()
        free = np.setdiff1d(path.jump_times, TIMES[exact])
        assert not watched[np.searchsorted(TIMES, free)].any()
        expected = Record(erlang(), TIMES, LOGS).log_density(path.states, path.jump_times)
        close(path.log_density, expected, 1e-5)
    with pytest.raises(ct.DataError, match="subject 0: no path with 1 jumps"):
        ct.viterbi(erlang(), data, jumps=1)


@pytest.mark.parametrize("rule", ["count", "paper", "density"])
def test_each_rule_ranks_the_best_path_and_its_runners_up(rule):
    model, data = erlang(), short_record()
    probs = np.asarray(ct.jump_counts(model, data).probs[0])
    best = ct.viterbi(model, data, rule=rule)[0]
    ranked = [best, *best.alternatives]
    counts, densities = jumps(ranked), np.array([path.log_density for path in ranked])
    assert set(counts) >= set(np.flatnonzero(probs > 1e-5)) and len(set(counts)) == len(counts)
    log_probs = np.log(probs[counts])
    merit = {"count": log_probs, "paper": log_probs + densities, "density": densities}[rule]
    assert (np.diff(merit) <= 0).all()
    close(densities[:3], [ct.viterbi(model, data, n)[0].log_density for n in counts[:3]], 1e-6)


def test_the_default_rule_does_not_depend_on_the_unit_of_time():
    slow, data = erlang(scales=np.array([0.5, 0.3, 0.2]) * 1e-3), ct.Data(TIMES * 1e-3, VALUES)
    path, scaled = ct.viterbi(erlang(), short_record())[0], ct.viterbi(slow, data)[0]
    assert path.states.tolist() == scaled.states.tolist()
    close(scaled.jump_times * 1e3, path.jump_times, 1e-3)
    with pytest.warns(UserWarning, match="densities depend on the unit of time"):
        ct.viterbi(slow, data, rule="density")


def test_many_subjects_in_any_row_order_get_their_own_paths():
    random = np.random.default_rng(0)
    subjects = random.permutation(np.arange(8).repeat(np.arange(1, 9)))
    times, values = random.uniform(0, 4, len(subjects)), random.normal(1, 1, len(subjects))
    order = list(dict.fromkeys(subjects))
    counts = [random.integers(4) * (np.sum(subjects == name) > 1) for name in order]
    paths = ct.viterbi(erlang(), ct.Data(times, values, subjects=subjects), jumps=counts)
    for name, count, path in zip(order, counts, paths, strict=True):
        own = ct.Data(times[subjects == name], values[subjects == name])
        close(path.log_density, ct.viterbi(erlang(), own, jumps=count)[0].log_density, 1e-6)


def test_an_unbounded_density_is_reported():
    model = one_way(ct.Weibull(shape=0.5, scale=1))
    with pytest.warns(UserWarning, match="subject 0: no path is best.*sample_paths"):
        assert ct.viterbi(model, ct.Data([0, 1], list("AB")), jumps=1)[0].log_density == np.inf
    # Here the rows keep the stay from being short.
    path = ct.viterbi(model, ct.Data([0, 0.5, 1], list("AAB")), jumps=1)[0]
    close(path.log_density, stats.weibull_min.logpdf(0.5, 0.5), 1e-6)
    assert path.at([0.5, 0.5001]).tolist() == ["A", "B"]


def test_impossible_subjects_are_named_unless_they_have_no_weight():
    model, subjects = one_way(ct.Exponential(rate=1)), ["s1"] * 2 + ["s2"] * 3 + ["s3"]
    rows = [0, 1, 0, 1, 2, 0], list("AAABAB")
    for verb in ct.viterbi, lambda *given: ct.sample_paths(KEY, *given, 1):
        with pytest.raises(ct.DataError, match=r"(?s)s2.*time 2.*cannot follow.*s3.*time 0"):
            verb(model, ct.Data(*rows, subjects=subjects))
    data = ct.Data(*rows, subjects=subjects, weights=[1, 1, 0, 0, 0, 0])
    paths = ct.viterbi(model, data)
    close([path.log_density for path in paths], [-1, -np.inf, -np.inf], 1e-6)
    assert [path.states.tolist() for path in paths] == [["A"], [], []]
    assert paths[1].alternatives == ()
    draws = ct.sample_paths(KEY, model, data, 2)
    assert [own[1].states.tolist() for own in draws] == [["A"], [], []]


def test_a_single_row():
    path = ct.viterbi(noisy(), ct.Data([0], ["b"]))[0]
    assert path.states.tolist() == ["B"] and not len(path.jump_times)
    close(path.log_density, np.log(0.4), 1e-9)


def test_float32_at_a_large_origin_of_time():
    expected = ct.viterbi(erlang(), short_record())[0]
    with jax.enable_x64(False):
        path = ct.viterbi(erlang(), ct.Data(TIMES + 1.7e9, VALUES))[0]
    assert path.states.tolist() == expected.states.tolist()
    close(path.jump_times - 1.7e9, expected.jump_times, 1e-3)
    close(path.log_density, expected.log_density, 1e-4)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"jumps": -1}, ct.DataError, "0 or more"),
        ({"jumps": 1.5}, ct.DataError, "whole number"),
        ({"jumps": [1, 2]}, ct.DataError, "one for each"),
        ({"jumps": 10**7}, ct.DataError, "over the limit"),
        ({"rule": "best"}, ct.ModelError, "choose one of"),
        ({"mesh": "paper"}, TypeError, "by name"),
    ],
)
def test_bad_options_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        ct.viterbi(erlang(), short_record(), **options)


def test_tracing_is_refused():
    with pytest.raises(ct.ModelError, match="cannot run under jit"):
        jax.jit(lambda values: ct.viterbi(erlang(), ct.Data(TIMES, values)))(VALUES)
