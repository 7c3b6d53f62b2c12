"""Censoring codes, ties and repeats among exact rows, against closed forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import ctsmc_jax as ct
from ctsmc_jax._infer.matching.pair import matched
from ctsmc_jax._mesh.stops import make_record

STATES = ["well", "ill", "dead"]
RATES = np.array([[0, 0.3, 0.1], [0, 0, 0.5], [0, 0, 0]])
P = expm(2 * (RATES - np.diag(RATES.sum(1))))[0]
MODEL = ct.Model(ct.Chain.from_generator(RATES, STATES))
SEEN, DEATHS = {"all_jumps_seen": True}, {"exact_values": "dead"}
ALIVE = SEEN | {"censored": {"alive": STATES[:2]}}
TIE = [(0, "well"), (2, "ill"), (2, "dead")]
CASES = {
    "censored": ([(0, "well"), (2, "alive")], ALIVE, np.exp(-0.8)),
    "censored after a jump": ([(0, "well"), (1, "ill"), (2, "alive")], ALIVE, 0.3 * np.exp(-0.9)),
    "censored before one": ([(0, "well"), (1, "alive"), (2, "ill")], ALIVE, 0.3 * np.exp(-0.8)),
    "censored at death": ([(0, "well"), (2, "alive"), (2, "dead")], ALIVE, 0.1 * np.exp(-0.8)),
    "read at death": (TIE, DEATHS, P[1] * 0.5),
    "read at death, listed after": ([TIE[0], TIE[2], TIE[1]], DEATHS, P[1] * 0.5),
    "dead at once": ([(0, "well"), (0, "dead")], DEATHS, 0.1),
    "two jumps": (TIE, SEEN, np.exp(-0.8) * 0.3 * 0.5),
    "two jumps, each twice": ([*TIE[:2], *TIE[1:], TIE[2]], SEEN, np.exp(-0.8) * 0.3 * 0.5),
    "dead again": ([(0, "well"), (2, "dead"), (3, None), (4, "dead")], DEATHS, P @ RATES[:, 2]),
    "dead from the start": ([(0, "dead"), (1, "dead")], DEATHS, 1),
    "ill again": ([*TIE[:2], (3, "ill")], {"exact_values": "ill"}, 0.3 * np.exp(-1.3)),
}


def read(rows, **options):
    times, values = zip(*rows, strict=True)
    return ct.Data.from_frame(
        {"t": times, "y": values}, time="t", value="y", states=STATES, **options
    )


def weibull(shape):
    laws = {(STATES[x], STATES[y]): 1 / RATES[x, y] for x, y in np.argwhere(RATES)}
    laws = {edge: ct.Weibull(shape=shape, scale=scale) for edge, scale in laws.items()}
    return ct.Model(ct.CompetingRisks(laws, STATES))


@pytest.mark.parametrize("case", CASES)
def test_the_likelihood(case):
    rows, options, expected = CASES[case]
    assert_allclose(ct.log_likelihood(MODEL, read(rows, **options)), np.log(expected), atol=1e-9)


def together():
    """The cases with exact deaths as the subjects of one table, and their log-likelihoods."""
    cases = [case for case in CASES.values() if case[1] is DEATHS]
    rows = [(k, *row) for k, (own, _, _) in enumerate(cases) for row in own]
    frame = dict(zip(("id", "t", "y"), zip(*rows, strict=True), strict=True))
    data = ct.Data.from_frame(frame, subject="id", time="t", value="y", **DEATHS)
    return data, np.log([expected for *_, expected in cases])


@pytest.mark.slow
@pytest.mark.parametrize("model", [MODEL, weibull(1)], ids=["Markov", "Weibull"])
def test_the_same_with_the_model_and_data_traced(model):
    data, expected = together()
    traced = jax.jit(lambda *given: ct.log_likelihood(*given, per_subject=True))
    assert_allclose(traced(model, data, ct.make_mesh(model, data)), expected, atol=1e-5)


@pytest.mark.parametrize("x64", [True, False])
def test_traced_stops_are_the_hosts_under_strict_promotion(x64):
    frame = {"t": [0, 2, 2, 3, 0, 1, 1], "y": [*STATES, "dead", "ill", "dead", "dead"]}
    frame |= {"id": [1, 1, 1, 1, 2, 2, 2], "site": list("AABBCCC"), "z": [1, 2, 3, 4, 1, 1, 2]}
    options = {"subject": "id", "time": "t", "value": "y", "covariates": ["site", "z"]}
    data = ct.Data.from_frame(frame, **options, **DEATHS)

    def stops(model, data, at):
        model, data = matched(model, data)
        anew = ct.Data(at, at, exact=at > 1, watched=at > 1, covariates={"z": at, "s": list("AB")})
        return make_record(model, data, at, peek=True), data.visit_index, anew.visits

    with jax.enable_x64(x64):
        model = ct.Model(MODEL.chain, effects=["site", "site=A", "z=2"], end="exit")
        given = model, data, np.array([0.5, 2.0])
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            jax.tree.map(assert_allclose, jax.jit(stops)(*given), stops(*given))


def test_each_tied_row_has_its_own_state():
    assert_allclose(ct.smooth(MODEL, read(TIE, **DEATHS)).probs, np.eye(3), atol=1e-9)
    assert_allclose(ct.smooth(MODEL, read(CASES["censored"][0], **ALIVE)).probs[1], [1, 0, 0])


@pytest.mark.slow
def test_paths_pass_through_a_stay_of_length_zero():
    data = read(TIE, **SEEN)
    for paths in (ct.viterbi(MODEL, data), ct.sample_paths(jax.random.key(0), MODEL, data, 1)):
        stays = paths.to_frame()
        assert (stays["state"].tolist(), stays["start"].tolist()) == (STATES, [0, 2, 2])


def test_readings_that_one_state_explains_are_of_the_state_entered():
    probs = [[0.9, 0.1, 0], [0.2, 0.8, 0], [0, 0, 1]]
    model = ct.Model(MODEL.chain, ct.Categorical(probs=probs), initial=[1, 0, 0])
    data = ct.Data([0, 2, 2], ["well", "well", "ill"], exact=[0, 0, 1])
    assert_allclose(ct.log_likelihood(model, data), np.log(0.9 * P[0] * 0.3 * 0.2 * 0.8))
    misread = 0.9 * (P[0] * 0.1 * 0.1 + P[1] * 0.8 * 0.5)
    assert_allclose(ct.log_likelihood(model, read(TIE, **DEATHS)), np.log(misread))


def test_a_state_that_can_be_entered_again_is():
    model = ct.Model(ct.Chain.from_generator([[0, 1, 0], [1, 0, 0], [0, 0, 0]], STATES))
    data = read([*TIE[:2], (3, "ill")], exact_values="ill")
    expected = (1 + np.exp(-4)) / 2 * (1 - np.exp(-2)) / 2
    assert_allclose(ct.log_likelihood(model, data), np.log(expected))


def test_a_tied_jump_takes_the_covariates_of_its_own_stay():
    frame = {"t": [0, 2, 2], "y": STATES, "z": [1, 3, None]}
    data = ct.Data.from_frame(frame, time="t", value="y", covariates="z", **SEEN)
    model = ct.Model(MODEL.chain, effects={"z": {("ill", "dead"): 0.2}})
    assert_allclose(ct.log_likelihood(model, data), np.log(CASES["two jumps"][2]) + 0.6)


@pytest.mark.parametrize(("shape", "density"), [(2, "0"), (0.5, "infinite")])
@pytest.mark.parametrize("case", ["two jumps", "dead at once"])
def test_a_stay_of_length_zero_needs_a_density_there(case, shape, density):
    rows, options, _ = CASES[case]
    with pytest.raises(ct.DataError, match=f"ties with the entry.*Weibull is {density} .*min_stay"):
        ct.log_likelihood(weibull(shape), read(rows, **options))


def test_min_stay_mends_a_tie():
    found = ct.log_likelihood(weibull(2), read(TIE, **SEEN, min_stay=0.5))
    expected = np.log(2 * 0.09 * 2) - 0.36 - 0.04 + np.log(2 * 0.25 * 0.5) - 0.0625
    assert_allclose(found, expected, atol=1e-5)


def test_a_fit_refuses_a_tie_that_only_its_start_allows():
    with pytest.raises(ct.DataError, match=r"once it is fitted.*min_stay"):
        ct.fit(weibull(1), read(TIE, **SEEN))


def test_a_code_that_hides_whether_a_jump_happened_is_refused():
    with pytest.raises(ct.DataError, match=r"row 1.*may or may not be a jump"):
        read([(0, "alive"), (1, "ill")], **ALIVE)


@pytest.mark.parametrize(
    ("rows", "options", "advice", "mended"),
    [
        (TIE, {}, "name its value in exact_values=", (TIE, DEATHS)),
        (TIE, {}, "all_jumps_seen=True", (TIE, SEEN)),
        ([TIE[0], TIE[2], TIE[1]], SEEN, "order of the jumps", (TIE, SEEN)),
    ],
)
def test_the_advice_on_a_tie_works(rows, options, advice, mended):
    with pytest.raises(ct.DataError, match=advice) as error:
        ct.smooth(MODEL, read(rows, **options))
    assert "Categorical" not in str(error.value)
    assert_allclose(ct.smooth(MODEL, read(mended[0], **mended[1])).probs, np.eye(3), atol=1e-9)


def test_the_advice_on_a_change_that_cannot_happen_works():
    data = read([(0, "ill"), (2, "well")])
    with pytest.raises(ct.DataError, match="in which 'ill' may be read as 'well'"):
        ct.smooth(MODEL, data)
    model = ct.Model(MODEL.chain, ct.Categorical(probs=[[1, 0, 0], [0.1, 0.9, 0], [0, 0, 1]]))
    assert_allclose(ct.log_likelihood(model, data), np.log(0.1) - 1)


def test_the_papers_solvers_refuse_ties():
    model = ct.Model(
        ct.Chain([[0, 1, 0], [0, 0, 1], [0, 0, 0]], [ct.Exponential(rate=1)] * 2 + [None], STATES)
    )
    with pytest.raises(ct.DataError, match="takes only snapshots"):
        ct.hsmm.discrete(model, read(TIE, **DEATHS), step=0.1)


def test_an_exit_from_a_stay_that_has_just_begun():
    def model(law, end="exit"):
        return ct.Model(ct.CompetingRisks({(0, 1): law}), end=end)

    data, singular = (
        ct.Data([0, 2, 0], [0, 0, 0], subjects=[1, 1, 2]),
        ct.Weibull(shape=0.5, scale=2),
    )
    found = ct.log_likelihood(model(ct.Gompertz(shape=0, rate=3)), data, per_subject=True)
    np.testing.assert_allclose(found, [np.log(3) - 6, np.log(3)], 1e-6)
    with pytest.raises(ct.DataError, match=r'subject 2.*infinite.*end="open"'):
        ct.log_likelihood(model(singular), data)
    assert ct.log_likelihood(model(singular, "open"), data) == pytest.approx(-1)
