"""Every kind of chain, boundary condition and row, each against an answer reached another way."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import ctsmc_jax as ct
from tests.oracles.phases import Phases, normal_log_likelihoods, solve_model

from .examples import (
    INITIAL,
    TIMES,
    VALUES,
    close,
    erlang,
    markov,
    one_way,
    short_record,
    three_states,
    weibull,
)

BUDGET = 1e-6 * len(TIMES)
LOGS = normal_log_likelihoods(VALUES, [0, 1, 2], 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"initial": None},
        {"initial": "stationary", "start": "equilibrium"},
        {"initial": None, "start": "equilibrium", "end": "exit"},
    ],
    ids=str,
)
@pytest.mark.parametrize("build", [erlang, markov])
def test_boundary_conditions(build, options):
    model = build(**options)
    answer, smoothed = solve_model(model, TIMES, VALUES), ct.smooth(model, short_record())
    close(smoothed.log_likelihood, answer.log_likelihood, BUDGET)
    close(smoothed.probs, answer.smoothed, 1e-5)


def test_watched_gaps_exact_jumps_and_an_elapsed_stay():
    model, elapsed = erlang(), 0.7
    watched = np.array([0, 1, 0, 1, 1, 0, 0], bool)
    exact = np.array([0, 0, 0, 1, 0, 1, 0], bool)
    phases = Phases.of(model.chain)
    aged = phases.enter @ linalg.expm(phases.staying * elapsed)
    mass = INITIAL @ (aged / aged.sum(1, keepdims=True))
    for row, gap in enumerate(np.diff(TIMES, prepend=0)):
        mass = mass @ linalg.expm((phases.staying if watched[row] else phases.generator) * gap)
        mass = (mass @ phases.jumping if exact[row] else mass) * np.exp(LOGS[row])[phases.owner]
    data = ct.Data(TIMES, VALUES, watched=watched, exact=exact, elapsed=[elapsed] * len(TIMES))
    filtered = ct.filter(model, data)
    close(filtered.log_likelihood, np.log(mass.sum()), BUDGET)
    close(filtered.probs[-1], mass @ phases.member / mass.sum(), 1e-5)


@pytest.mark.slow
def test_waits_that_depend_on_the_destination():
    """The oracle splits state 0 in two, by where it will lead."""
    laws = [{1: ct.Gamma(shape=2, scale=0.2), 2: ct.Gamma(shape=3, scale=0.6)}]
    model = three_states(laws + list(erlang().chain.waiting[1:]))
    jump = [[0, 0, 1, 0], [0, 0, 0, 1], [0.35, 0.15, 0, 0.5], [0.56, 0.24, 0.2, 0]]
    owner = np.array([0, 0, 1, 2])
    phases = Phases(jump, [2, 3, 3, 4], [0.2, 0.6, 0.3, 0.2])
    exact = np.arange(len(TIMES)) == 3
    answer = phases.solve(TIMES, LOGS[:, owner], INITIAL[owner] * [0.7, 0.3, 1, 1], exact=exact)
    smoothed = ct.smooth(model, ct.Data(TIMES, VALUES, exact=exact))
    close(smoothed.log_likelihood, answer.log_likelihood, BUDGET)
    close(smoothed.probs, answer.smoothed @ np.eye(3)[owner], 1e-5)


@pytest.mark.slow
def test_a_markov_chain_by_either_method_with_every_kind_of_row():
    random, rows = np.random.default_rng(1), 120
    subjects = random.integers(0, 25, rows)
    times = random.uniform(0, 4, rows).round(1)
    data = ct.Data(
        times,
        np.where(random.random(rows) < 0.2, np.nan, random.normal(1, 1, rows)),
        subjects=subjects,
        allowed=random.random((rows, 3)) < [0.8, 2, 2],
        exact=random.random(rows) < 0.15,
        watched=random.random(rows) < 0.15,
        covariates={"dose": random.normal(0, 1, rows)},
        weights=1 + subjects % 3,
    )
    effects = {"dose": [[0, 0.5, -0.4], [0.2, 0, 0.1], [-0.3, 0.6, 0]]}
    expected = ct.smooth(markov(effects=effects), data)
    found = ct.smooth(weibull(shapes=(1, 1, 1), effects=effects), data)
    close(found.log_likelihood, expected.log_likelihood, 1e-6 * rows)
    for field in "probs", "expected_time", "expected_jumps":
        close(getattr(found, field), getattr(expected, field), 1e-5)


@pytest.mark.parametrize("racing", [True, False])
def test_a_covariate_that_changes_during_a_stay(racing):
    """From 0 to 1 or 2, in the second gap, by integrating the cause-specific hazards."""
    laws = {1: ct.Weibull(shape=0.6, scale=2), 2: ct.Weibull(shape=2.5, scale=1.2)}
    exact = [stats.weibull_min(0.6, scale=2), stats.weibull_min(2.5, scale=1.2)]
    if racing:
        chain = ct.CompetingRisks({(0, y): law for y, law in laws.items()})
    else:
        chain = ct.Chain([[0, 0.4, 0.6], [0, 0, 0], [0, 0, 0]], [laws, None, None])

    def hazards(age):
        density, survival = np.array([[law.pdf(age), law.sf(age)] for law in exact]).T
        base = density / survival if racing else density * [0.4, 0.6] / (survival @ [0.4, 0.6])
        return base * np.exp(np.array([0.7, -0.5]) * (-1 if age < 0.8 else 1.5))

    def staying(start, end):
        return np.exp(-integrate.quad(lambda age: hazards(age).sum(), start, end)[0])

    leaving = integrate.quad(lambda age: hazards(age)[1] * staying(0.8, age), 0.8, 2)[0]
    model = ct.Model(chain, effects={"z": {(0, 1): 0.7, (0, 2): -0.5}})
    data = ct.Data([0, 0.8, 2], [0, 0, 2], covariates={"z": [-1, 1.5, np.nan]})
    close(ct.log_likelihood(model, data), np.log(staying(0, 0.8) * leaving), 3e-6)


class Rayleigh(ct.Waiting):
    width: float

    def log_survival(self, age):
        return -jnp.square(age / self.width)


class Uniform(ct.Waiting):
    """On (0.5, 2): its survival has a kink, and then ends."""

    def log_survival(self, age):
        return jnp.log(jnp.clip((2 - age) / 1.5, 0, 1))


def two_stays(law):
    return ct.Model(ct.Chain(np.eye(3, k=1), [law, law, None]), initial=[1, 0, 0])


LAWS = {
    "own": (Rayleigh(1.3), stats.weibull_min(2, scale=1.3)),
    "very singular": (ct.Weibull(shape=0.2, scale=1), stats.weibull_min(0.2)),
    "very sharp": (ct.Weibull(shape=100, scale=1.2), stats.weibull_min(100, scale=1.2)),
    "sharp gamma": (ct.Gamma(shape=100, scale=0.012), stats.gamma(100, scale=0.012)),
    "singular gamma": (ct.Gamma(shape=0.2, scale=5), stats.gamma(0.2, scale=5)),
    "no mean": (ct.Lomax(shape=0.4, scale=0.1), stats.lomax(0.4, scale=0.1)),
    "gompertz": (ct.Gompertz(shape=1.5, rate=0.3), stats.gompertz(0.2, scale=1 / 1.5)),
}


@pytest.mark.slow
@pytest.mark.parametrize(("law", "exact"), LAWS.values(), ids=LAWS)
def test_two_stays_against_a_convolution(law, exact):
    def second_stay(quantile):
        return exact.sf(2.4 - exact.ppf(quantile))

    edges = exact.cdf(np.array([0, 0.6, 1.0, 1.1, 1.15, 1.2, 1.25, 1.5]))
    expected = sum(integrate.quad(second_stay, *pair, epsabs=1e-11)[0] for pair in pairwise(edges))
    data = ct.Data([0, 1.5, 2.4], [0, 1, 1])
    model = two_stays(law)
    close(ct.log_likelihood(model, data, ct.make_mesh(model, data)), np.log(expected), 3e-6)


@pytest.mark.slow
def test_a_law_with_bounded_support():
    model = one_way(Uniform())
    close(ct.log_likelihood(model, ct.Data([0, 1, 3], list("AAB"))), np.log(2 / 3), 3e-6)
    assert ct.log_likelihood(model, ct.Data([0, 3], list("AA"))) == -np.inf
    with pytest.raises(ct.DataError, match=r"time 3.*the laws rule out"):
        ct.filter(model, ct.Data([0, 3], list("AA")))
    value = ct.log_likelihood(two_stays(Uniform()), ct.Data([0, 2.2], [0, 2]), tol=1e-5)
    close(value, np.log(1.2**2 / 2 / 1.5**2), 2e-5)


@pytest.mark.slow
def test_a_phase_type_law_and_a_mixture():
    generator = np.array([[-2.0, 2.0], [0, -2.0]])
    laws = [
        ct.PhaseType(initial=[1, 0], generator=generator),
        ct.Mixture(weights=[0.3, 0.7], laws=[ct.Gamma(shape=3, scale=0.3)] * 2),
        ct.Gamma(shape=4, scale=0.2),
    ]
    expected = solve_model(erlang(), TIMES, VALUES).log_likelihood
    close(ct.log_likelihood(three_states(laws), short_record()), expected, BUDGET)


@pytest.mark.slow
def test_many_subjects_of_unequal_length():
    random = np.random.default_rng(2)
    lengths = np.append(random.integers(1, 9, 150), 70)
    records = [(np.cumsum(random.gamma(2, 0.3, n)), random.normal(1, 1, n)) for n in lengths]
    answers = [solve_model(erlang(), *record) for record in records]
    times, values = map(np.concatenate, zip(*records, strict=True))
    data = ct.Data(times, values, subjects=np.arange(len(lengths)).repeat(lengths))
    found = ct.log_likelihood(erlang(), data, per_subject=True)
    assert abs(found - np.array([a.log_likelihood for a in answers])).sum() < 1e-6 * len(times)
    close(ct.smooth(erlang(), data).probs, np.concatenate([a.smoothed for a in answers]), 1e-5)


def test_a_chain_that_never_moves():
    model = ct.Model(ct.Chain([[0.0]], [None]), ct.Normal(mean=[0], sd=1))
    close(ct.log_likelihood(model, ct.Data([0, 1], [0.0, 1.0])), stats.norm.logpdf(1), 1e-12)


def test_far_into_either_tail_of_a_sharp_law():
    model = one_way(ct.Weibull(shape=100, scale=1))
    close(ct.log_likelihood(model, ct.Data([0, 0.01], list("AB"))), np.log(1e-200), 2e-6)
    with pytest.raises(ct.AccuracyError, match="underflows"):
        ct.log_likelihood(model, ct.Data([0, 3], list("AA")))


@pytest.mark.slow
def test_an_equilibrium_start_with_a_power_law():
    """The time that remains is Lomax too, with a shape smaller by 1."""
    model = one_way(ct.Lomax(shape=1.3, scale=2), start="equilibrium")
    remaining = stats.lomax(0.3, scale=2)
    found = ct.log_likelihood(model, ct.Data([0, 1, 30], list("AAB")))
    close(found, np.log(remaining.cdf(30) - remaining.cdf(1)), 3e-6)


@pytest.mark.slow
def test_an_exact_death_after_singular_competing_hazards():
    """Well, then dead at exactly 2: at once, or by way of an illness at any time before."""
    edges = {(0, 1): (0.6, 2), (0, 2): (1.5, 4), (1, 2): (0.3, 1)}
    ill, dead, late = (stats.weibull_min(k, scale=s) for k, s in edges.values())

    def by_illness(time):
        return ill.pdf(time) * dead.sf(time) * late.pdf(2 - time)

    # Powers of the distance from each end take the singularities out.
    halves = [
        integrate.quad(lambda v: by_illness(v**5) * 5 * v**4, 0, 1)[0],
        integrate.quad(lambda q: ill.pdf(t := 2 - late.ppf(q)) * dead.sf(t), 0, late.cdf(1))[0],
    ]
    expected = np.log(ill.sf(2) * dead.pdf(2) + sum(halves))
    data = ct.Data([0, 2], [0, 2], exact=[False, True])
    for x64 in True, False:
        with jax.enable_x64(x64):
            laws = {edge: ct.Weibull(shape=k, scale=s) for edge, (k, s) in edges.items()}
            model = ct.Model(ct.CompetingRisks(laws))
            found = ct.log_likelihood(model, data, ct.make_mesh(model, data))
        close(float(found), expected, 2e-6)


def too_many_states_to_invert(stretch):
    states, jump = np.arange(12), np.random.default_rng(0).random((12, 12)) * (1 - np.eye(12))
    laws = [ct.Gamma(shape=1.0 + x % 3, scale=stretch * (0.2 + x / 30)) for x in states]
    chain = ct.Chain(jump / jump.sum(1, keepdims=True), laws)
    return ct.Model(chain, ct.Normal(mean=states / 4, sd=0.5), initial=np.full(12, 1 / 12))


def test_many_states():
    model = too_many_states_to_invert(1.0)
    answer, smoothed = solve_model(model, TIMES, VALUES), ct.smooth(model, short_record())
    close(smoothed.log_likelihood, answer.log_likelihood, BUDGET)
    close(smoothed.probs, answer.smoothed, 1e-5)


@pytest.mark.slow
def test_two_derivatives_for_many_states():
    model, data = too_many_states_to_invert, short_record()
    mesh = ct.make_mesh(model(1.0), data)
    slope = jax.grad(lambda stretch: ct.log_likelihood(model(stretch), data, mesh))
    first, second = jax.jit(lambda stretch: jax.jvp(slope, (stretch,), (1.0,)))(1.0)
    low, at, high = (solve_model(model(s), TIMES, VALUES).log_likelihood for s in (0.999, 1, 1.001))
    close(first, (high - low) / 2e-3, 1e-4)
    close(second, (high - 2 * at + low) / 1e-6, 1e-3)


def test_competing_hazards_that_are_both_very_singular():
    laws = {("A", "B"): ct.Weibull(shape=0.25, scale=2), ("A", "C"): ct.Weibull(shape=0.4, scale=1)}
    model = ct.Model(ct.CompetingRisks(laws, states=list("ABC")), initial=[1, 0, 0])
    # With v the first cumulative hazard, the density of leaving for B is smooth.
    v = np.linspace(0, 0.5**0.25, 200_001)
    exact = np.trapezoid(np.exp(-v - (2 * v**4) ** 0.4), v)
    found = ct.log_likelihood(model, ct.Data([0, 1], list("AB")))
    close(found, np.log(exact), 2e-6)
