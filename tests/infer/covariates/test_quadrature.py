"""Regressions on laws, and trends, against quadrature; their gradients against differences."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline

import ctsmc_jax as ct
from ctsmc_jax._infer.matching.pair import matched
from ctsmc_jax._infer.scores import Scorer
from ctsmc_jax._model.parameters.slots import flatten, unflatten

from ...conftest import slow_but
from ...oracles import illness

EDGES = (0, 1), (0, 2), (1, 2)
SHAPES, SCALES = dict(zip(EDGES, (0.7, 1.4, 0.8))), dict(zip(EDGES, (3.0, 6.0, 2.0)))  # noqa: B905
SUBJECTS = [
    ([0, 1.2, 2.5, 3.1], [0, 0, 1, 2], [0.5, -1, 0.3, 0]),
    ([0.5, 2, 4], [0, 1, 1], [1, 1.4, 0]),
    ([1, 1.7, 3.5], [0, 0, 2], [-0.6, 0, 0]),
    ([2.2, 2.6], [0, 0], [2, 2]),
]
TIMES, STATES, DOSES = (np.concatenate(column) for column in zip(*SUBJECTS, strict=True))
OWNERS = np.repeat(np.arange(len(SUBJECTS)), [len(times) for times, *_ in SUBJECTS])
DATA = ct.Data(TIMES, STATES, subjects=OWNERS, exact=STATES == 2, covariates={"dose": DOSES})
KNOTS = 0.8, 2.0, 3.1
EFFECTS = np.random.default_rng(0).normal(0, 0.3, (4, 3, 3))
BASES = {
    0: lambda t: [(t > a) & (t <= b) for a, b in zip(KNOTS, (*KNOTS[1:], np.inf), strict=True)],
    1: lambda t: [t, *(np.maximum(t - knot, 0) for knot in KNOTS)],
    3: lambda t: natural_splines(t),
}
FAMILIES = {
    "weibull": (lambda k, s: ct.Weibull(shape=k, scale=s), stats.weibull_min),
    "gamma": (lambda k, s: ct.Gamma(shape=k, scale=s), stats.gamma),
    "lognormal": (lambda k, s: ct.LogNormal(mu=np.log(s), sigma=k), stats.lognorm),
    "markov": (lambda k, s: ct.Exponential(rate=1 / s), None),
}
# The family, the coefficients of the dose on the log shape and log scale, and the trend's degree.
CASES = {
    "scale": ("weibull", 0, 0.4, None),
    "shape": ("weibull", -0.2, 0.3, None),
    "gamma scale": ("gamma", 0, 0.4, None),
    "gamma shape": ("gamma", 0.2, 0, None),
    "lognormal": ("lognormal", 0, -0.3, None),
    "steps": ("weibull", 0, 0, 0),
    "lines": ("weibull", 0, 0, 1),
    "spline": ("weibull", 0, 0.4, 3),
    "markov lines": ("markov", 0, 0.4, 1),
    "markov spline": ("markov", 0, 0, 3),
}


def natural_splines(t):
    spline = CubicSpline(KNOTS, np.eye(3)[:, 1:], bc_type="natural")
    inside = np.clip(t, KNOTS[0], KNOTS[-1])
    return (spline(inside).T + spline(inside, 1).T * (t - inside)).tolist()


def model_of(case):
    family, on_shape, on_scale, degree = CASES[case]
    chain = ct.CompetingRisks({e: FAMILIES[family][0](SHAPES[e], SCALES[e]) for e in EDGES})
    scale, sign = {"lognormal": ("mu", 1), "markov": ("rate", -1)}.get(family, ("scale", 1))
    regression = {k: {"dose": b} for k, b in (("shape", on_shape), (scale, sign * on_scale)) if b}
    if degree is None:
        return ct.Model(chain, regression=regression)
    effects = {f"trend{k + 1}": EFFECTS[k] for k in range(len(BASES[degree](1.0)))}
    return ct.Model(chain, regression=regression, effects=effects, trend=ct.Trend(KNOTS, degree))


def hazard_of(case, times, doses):
    family, on_shape, on_scale, degree = CASES[case]

    def hazard(x, y, age, time):
        dose = np.array(doses)[np.maximum(np.searchsorted(times, time) - 1, 0)]
        shape, scale = (
            SHAPES[x, y] * np.exp(on_shape * dose),
            SCALES[x, y] * np.exp(on_scale * dose),
        )
        if family in ("weibull", "markov"):
            shape = shape if family == "weibull" else 1
            rate = shape / scale * (age / scale) ** (shape - 1)
        else:
            law = FAMILIES[family][1]
            rate = np.exp(law.logpdf(age, shape, 0, scale) - law.logsf(age, shape, 0, scale))
        terms = () if degree is None else BASES[degree](time)
        return rate * np.exp(sum(EFFECTS[k, x, y] * np.array(v) for k, v in enumerate(terms)))

    return hazard


def by_quadrature(case):
    return sum(
        illness.log_likelihood(hazard_of(case, times, doses), times, states, [*times, *KNOTS])
        for times, states, doses in SUBJECTS
    )


@pytest.mark.parametrize("case", slow_but({"shape", "steps", "lines", "markov lines"}, CASES))
def test_the_likelihood_is_the_quadratures(case):
    wanted = by_quadrature(case)
    for tol in (1e-6, 1e-8):
        found = ct.log_likelihood(model_of(case), DATA, tol=tol)
        assert found == pytest.approx(wanted, abs=tol * len(TIMES))


@pytest.mark.parametrize(
    "case", slow_but({"markov lines"}, ["shape", "gamma scale", "spline", "markov lines"])
)
def test_gradients_are_the_differences(case):
    model = model_of(case)
    mesh, numbers = ct.make_mesh(model, DATA), flatten(model)
    value, gradient = jax.jit(jax.value_and_grad(ct.log_likelihood))(model, DATA, mesh)
    assert value == pytest.approx(by_quadrature(case), abs=1e-6 * len(TIMES))
    direction = np.random.default_rng(1).normal(size=len(numbers))
    ahead, behind = (
        ct.log_likelihood(unflatten(model, numbers + step * direction), DATA, mesh)
        for step in (1e-5, -1e-5)
    )
    assert flatten(gradient) @ direction == pytest.approx(float(ahead - behind) / 2e-5, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["spline", "markov lines"])
def test_a_fits_scores_are_jaxs_gradient(case):
    from ctsmc_jax._infer.sweeper import Sweeper
    from ctsmc_jax._mesh.mesh import plan_of

    model, data = matched(jax.tree.map(np.asarray, model_of(case)), DATA)
    mesh, scorer = ct.make_mesh(model, data), Scorer(model, data)
    scores = scorer(Sweeper(scorer.problem(model), plan_of(mesh)[0].division), True)[1]
    wanted = jax.jit(jax.value_and_grad(ct.log_likelihood))(model_of(case), DATA, mesh)[1]
    np.testing.assert_allclose(scores.sum(0), flatten(wanted), atol=1e-8)


@pytest.mark.parametrize("case", slow_but({"lines"}, ["shape", "steps", "lines", "markov spline"]))
def test_where_every_jump_is_seen(case):
    times, doses, states = [0.3, 1.5, 2.0, 3.6], [0.5, -1, 0.3, 0], np.array([0, 0, 1, 2])
    data = ct.Data(times, states, exact=states > 0, watched=True, covariates={"dose": doses})
    hazard, wanted = hazard_of(case, times, doses), 0
    for x, start, stop in (0, 0.3, 2.0), (1, 2.0, 3.6):
        ages, weights = illness._rule(start, stop, [*times, *KNOTS])
        wanted -= weights @ sum(hazard(x, y, ages, start + ages) for y in range(x + 1, 3))
        wanted += np.log(hazard(x, x + 1, stop - start, stop))
    assert ct.log_likelihood(model_of(case), data) == pytest.approx(wanted, abs=4e-6)


@pytest.mark.parametrize("case", slow_but({"markov lines"}, ["spline", "markov lines"]))
def test_smoothing_between_rows_is_a_ratio_of_likelihoods(case):
    times, states, doses = SUBJECTS[0]
    data = ct.Data(times, states, exact=np.array(states) == 2, covariates={"dose": doses})
    hazard, breaks = hazard_of(case, times, doses), [*times, *KNOTS]
    ill = illness.log_likelihood(hazard, [0, 1.2, 2.1, 2.5, 3.1], [0, 0, 1, 1, 2], breaks)
    wanted = np.exp(ill - illness.log_likelihood(hazard, times, states, breaks))
    found = ct.smooth(model_of(case), data, at=[2.1]).probs
    assert np.ravel(found)[1] == pytest.approx(wanted, abs=1e-5)


@pytest.mark.slow
def test_traced_times_on_an_even_mesh_and_a_batch_of_models():
    model, mesh = model_of("markov spline"), ct.Mesh.uniform(DATA, 12)

    def shifted(shift, model):
        data = ct.Data(TIMES + shift, STATES, subjects=OWNERS, exact=STATES == 2)
        return ct.log_likelihood(model, data, mesh)

    both = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), model)
    found = eqx.filter_jit(jax.vmap(shifted))(np.array([0.0, 1.0]), both)
    assert found[0] == pytest.approx(by_quadrature("markov spline"), abs=1e-6)
    later = ct.Data(TIMES + 1, STATES, subjects=OWNERS, exact=STATES == 2)
    assert found[1] == pytest.approx(float(ct.log_likelihood(model, later)), abs=1e-5)


@pytest.mark.slow
def test_minibatches_add_up_under_a_trend():
    model, total = model_of("spline"), 0
    for batch, mesh in ct.minibatches(jax.random.key(0), model, DATA, 2, epochs=1):
        total += ct.log_likelihood(model, batch, mesh) / 2
        assert 0 < ct.mesh_error(model, batch, mesh) < 1e-5
    assert total == pytest.approx(by_quadrature("spline"), abs=1e-6 * len(TIMES))
