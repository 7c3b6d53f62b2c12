"""The spline hazard, against SciPy's B-splines and against quadrature."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize
from scipy.interpolate import BSpline

import ctsmc_jax as ct
from ctsmc_jax._model.parameters.slots import flatten, unflatten
from tests.conftest import slow_but
from tests.fit.examples import exact_deaths


def by_scipy(knots, rates):
    """The hazard and the cumulative hazard."""
    last = knots[-1]
    spline = BSpline([0] * 4 + list(knots) + [last] * 3, np.asarray(rates), 3)
    area = spline.antiderivative()
    return (
        lambda age: spline(np.minimum(age, last)),
        lambda age: area(np.minimum(age, last)) + rates[-1] * np.maximum(age - last, 0),
    )


@settings(max_examples=8)
@given(st.integers(0, 2**32), st.sampled_from([1, 4]))
def test_the_hazard_and_its_integral(seed, count):
    random = np.random.default_rng(seed)
    knots, rates = random.gamma(1, 1, count).cumsum(), random.lognormal(0, 2, count + 3)
    law, (hazard, area) = ct.SplineHazard(knots, rates), by_scipy(knots, rates)
    ages = np.array([1e-30, *knots, *random.uniform(0, 1.5 * knots[-1], 20), 1e30])
    assert_allclose(law.hazard(ages), hazard(ages), 1e-11)
    survival, slope = jax.jvp(law.log_survival, (ages,), (np.ones_like(ages),))
    assert_allclose([-survival, -slope], [area(ages), hazard(ages)], 1e-10)
    assert_allclose(law.log_density(ages), np.log(hazard(ages)) - area(ages), 1e-10)


BATHTUB = [0.5, 1.3, 2.5], np.array([2, 0.4, 0.05, 0.3, 0.2, 1.5])


def test_mean_quantiles_and_conformance():
    law, area = ct.SplineHazard(*BATHTUB), by_scipy(*BATHTUB)[1]
    ct.testing.check_law(law)
    mean = integrate.quad(lambda age: np.exp(-area(age)), 0, 40, points=BATHTUB[0], epsabs=1e-12)
    assert_allclose(law.mean(), mean[0], 1e-10)
    shares = np.array([1e-9, 0.3, 0.5, 0.999])
    assert_allclose(area(np.asarray(law.quantile(shares))), -np.log1p(-shares), 1e-10)


@pytest.mark.parametrize(
    ("knots", "rates", "words"),
    [
        ([0, 1], 1, "above 0 in increasing order"),
        ([2, 2], 1, "each once"),
        ([1, 2], [1] * 4, "give 5"),
        ([1], [1, 0, 1, 1], "positive and finite, but is 0 for entry 1"),
        ([], 1, "list of numbers"),
        (np.arange(1, 100), 1, "the limit is 64"),
    ],
)
def test_bad_arguments(knots, rates, words):
    with pytest.raises(ct.ModelError, match=words):
        ct.SplineHazard(knots, rates)


LAWS = {
    (0, 1): BATHTUB,
    (0, 2): (BATHTUB[0], np.array([0.05, 0.1, 0.3, 0.2, 0.6, 0.1])),
    (1, 2): (BATHTUB[0], np.array([3, 0.2, 0.5, 0.1, 2, 0.3])),
}
ILLNESS = ct.Model(ct.CompetingRisks({edge: ct.SplineHazard(*law) for edge, law in LAWS.items()}))
VISITS = [([0, 1.2, 2.5, 5.1], [0, 0, 1, 2]), ([0, 3, 4], [0, 1, 1]), ([0, 0.2, 3.5], [0, 0, 2])]
PANEL = ct.Data(
    *(np.concatenate(column) for column in zip(*VISITS, strict=True)),
    subjects=np.repeat([0, 1, 2], [4, 3, 3]),
    exact=np.concatenate([states for _, states in VISITS]) == 2,
)


def by_quadrature(times, states, laws=LAWS):
    (ill, ills), (dead, deads), (late, lates) = (by_scipy(*law) for law in laws.values())
    end, well = times[-1], states.count(0)

    def through_illness(time):
        leaves = late(end - time) if states[-1] == 2 else 1
        return ill(time) * np.exp(-ills(time) - deads(time) - lates(end - time)) * leaves

    kinks, span = [*BATHTUB[0], *(end - np.array(BATHTUB[0]))], times[well - 1 : well + 1]
    total = integrate.quad(through_illness, *span, points=kinks, epsabs=1e-13)[0]
    return np.log(total + (1 not in states) * dead(end) * np.exp(-ills(end) - deads(end)))


@pytest.mark.parametrize("tol", slow_but([1e-6], [1e-4, 1e-6, 1e-8]))
def test_illness_and_death_between_visits(tol):
    expected = sum(by_quadrature(*subject) for subject in VISITS)
    assert abs(ct.log_likelihood(ILLNESS, PANEL, tol=tol) - expected) < tol * len(PANEL.times)


@pytest.mark.parametrize("states", [[0, 0, 1, 2], [0, 1, 1], [0, 0, 2], [0, 2]])
@settings(max_examples=10)
@given(seed=st.integers(0, 2**32))
def test_each_subject_meets_tol_under_random_hazards(states, seed):
    random = np.random.default_rng(seed)
    laws = {edge: (BATHTUB[0], 0.3 * random.lognormal(0, 1, 6)) for edge in LAWS}
    model = ct.Model(ct.CompetingRisks({edge: ct.SplineHazard(*law) for edge, law in laws.items()}))
    times = [0, *random.gamma(3, 0.7, len(states) - 1).cumsum()]
    found = ct.log_likelihood(model, ct.Data(times, states, exact=np.equal(states, 2)))
    assert abs(found - by_quadrature(times, states, laws)) < 1e-6 * len(times)


@pytest.mark.slow
def test_the_gradient_agrees_with_differences():
    mesh, flat = ct.make_mesh(ILLNESS, PANEL), flatten(ILLNESS)
    value = jax.jit(lambda flat: ct.log_likelihood(unflatten(ILLNESS, flat), PANEL, mesh))
    steps = 1e-6 * np.eye(len(flat))
    expected = [(value(flat + step) - value(flat - step)) / 2e-6 for step in steps]
    assert_allclose(
        flatten(eqx.filter_grad(ct.log_likelihood)(ILLNESS, PANEL, mesh)), expected, atol=1e-6
    )


def roughness(model):
    return 2 * jnp.sum(jnp.diff(jnp.log(model.chain.laws["A", "D"].rates), 2) ** 2)


@pytest.mark.parametrize("unit", [1, 1e5])
@pytest.mark.parametrize("penalty", [None, roughness])
def test_a_fit_of_deaths_from_any_start(unit, penalty):
    ages, knots = np.random.default_rng(0).weibull(0.8, 300), np.array([0.5, 2])

    def loss(logs):
        hazard, area = by_scipy(knots, np.exp(logs))
        bend = 2 * np.sum(np.diff(logs, 2) ** 2) if penalty else 0
        return (area(ages) - np.log(hazard(ages))).sum() + bend

    best = optimize.minimize(loss, np.zeros(5))
    model = ct.Model(ct.CompetingRisks({("A", "D"): ct.SplineHazard(unit * knots, 1)}))
    fit = ct.fit(model, exact_deaths(unit * ages), penalty=penalty)
    assert fit.converged and fit.names[0] == "rates[A->D][0]"
    assert_allclose(fit.model.chain.laws["A", "D"].rates * unit, np.exp(best.x), 1e-3)


def test_a_weight_that_runs_to_0_is_named_and_the_rest_are_at_their_best():
    random, knots = np.random.default_rng(1), [0.5, 2]
    ages = np.append(random.uniform(0, 0.2, 100), 1.5 + random.exponential(1, 100))

    def loss(rates):
        hazard, area = by_scipy(knots, rates)
        return (area(ages) - np.log(hazard(ages))).sum()

    best = optimize.minimize(loss, np.ones(5), bounds=[(1e-12, None)] * 5, tol=1e-13)
    model = ct.Model(ct.CompetingRisks({("A", "D"): ct.SplineHazard(knots, 1)}))
    fit = ct.fit(model, exact_deaths(ages))
    assert (best.x < 1e-9).any() and not fit.converged
    assert (fit.to_frame()["note"] == "runs to 0").tolist() == (best.x < 1e-9).tolist()
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-5)


def test_it_is_saved_in_format_2(tmp_path):
    ct.save(tmp_path / "model.json", ILLNESS)
    assert eqx.tree_equal(ct.load(tmp_path / "model.json"), ILLNESS)
    assert 2 in json.loads((tmp_path / "model.json").read_text()).values()
