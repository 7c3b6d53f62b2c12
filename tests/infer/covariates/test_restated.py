"""Regressions and steps in every verb, against the same model stated without them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctsmc_jax as ct
from ctsmc_jax._fit.parameters.free import Layout

pytestmark = pytest.mark.slow

NOISY, DOSE = ct.Normal(mean=[0, 1, 2], sd=0.6), 0.7
TIMES, VALUES, AT = np.array([0, 0.8, 1.5, 2.9]), [0.1, 1.2, 0.4, 1.9], [0.5, 2.0, 3.6]
EFFECT = np.array([[0, 0.5, -0.3], [0.2, 0, 0.4], [-0.6, 0, 0]])


def drawn(odds=1.0, stretch=1.0):
    first = {1: ct.Weibull(shape=1.5, scale=stretch), 2: ct.Weibull(shape=2, scale=2)}
    jump = [
        [0, 0.6 / (0.6 + 0.4 * odds), 0.4 * odds / (0.6 + 0.4 * odds)],
        [0.5, 0, 0.5],
        [1, 0, 0],
    ]
    return ct.Chain(jump, [first, ct.Weibull(shape=1.2, scale=1), ct.Weibull(shape=2, scale=1)])


def answers(model, data):
    smooth, currents = ct.smooth(model, data, at=AT), ct.currents(model, data, AT[:2])
    found = smooth.log_likelihood, smooth.probs, smooth.expected_jumps, currents.to_frame()
    return np.concatenate(
        [np.ravel(each) for each in found[:3]] + [np.ravel(found[3].select_dtypes(float))]
    )


def test_a_constant_covariate_is_other_parameters():
    options = {"initial": "stationary", "start": "equilibrium"}
    regression = {"jump[0": {"dose": 0.5}, "scale[0->1]": {"dose": -0.4}}
    model = ct.Model(drawn(), NOISY, regression=regression, **options)
    plain = ct.Model(drawn(np.exp(0.5 * DOSE), np.exp(-0.4 * DOSE)), NOISY, **options)
    data = ct.Data(TIMES, VALUES, covariates={"dose": DOSE})
    assert_allclose(answers(model, data), answers(plain, data), atol=2e-5)


@pytest.mark.parametrize("end", ["open", "exit"])
def test_steps_are_a_covariate_with_rows_at_the_knots(end):
    chain = ct.Chain.from_generator([[0, 0.6, 0.3], [0.5, 0, 0.5], [1, 0, 0]])
    effects, knots = {"trend1": 0 * EFFECT, "trend2": EFFECT, "trend3": -EFFECT}, [-1, 1, 3.2]
    model = ct.Model(chain, NOISY, end=end, trend=ct.Trend(knots), effects=effects)
    plain = ct.Model(chain, NOISY, end=end, effects={"late": EFFECT})
    times = np.append(TIMES, 1)
    data = ct.Data(TIMES, VALUES)
    rows = ct.Data(times, [*VALUES, np.nan], covariates={"late": 1.0 * (times >= 1)})
    found, wanted = (ct.smooth(*pair, at=AT[:2]) for pair in ((model, data), (plain, rows)))
    assert_allclose(found.probs, wanted.probs, atol=1e-12)
    assert_allclose(found.log_likelihood, wanted.log_likelihood, atol=1e-12)
    counts = [np.ravel(ct.jump_counts(*pair).probs)[:6] for pair in ((model, data), (plain, rows))]
    assert_allclose(*counts, atol=1e-5)
    if end == "open":
        later = np.append(times, 3.2)
        late = {"late": 1.0 * (later >= 1) - 2 * (later > 3)}
        rows = ct.Data(later, [*VALUES, np.nan, np.nan], covariates=late)
        assert_allclose(ct.filter(model, data, at=AT).probs, ct.filter(plain, rows, at=AT).probs)


def everything():
    return ct.Model(
        ct.Chain.from_generator([[0, 0.6, 0.3], [0.5, 0, 0.5], [1, 0, 0]]),
        NOISY,
        initial=[0.5, 0.3, 0.2],
        regression={name: {"dose": 0.3} for name in ("rate[0", "emission.sd", "initial")},
        trend=ct.Trend([1], 1),
        effects={"trend1": EFFECT, "trend2": {(0, 1)}},
    ), ct.Data(TIMES, VALUES, covariates={"dose": [0.2, -1, 0.5, 1]})


def test_the_hessian_under_strict_promotion_is_the_gradients_difference():
    model, data = everything()
    (theta, build), mesh = ct.unconstrain(model), ct.make_mesh(model, data)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        gradient = jax.grad(lambda theta: ct.log_likelihood(build(theta), data, mesh))
        along = jax.jit(lambda theta, move: jax.jvp(gradient, (theta,), (move,)))
        move = np.random.default_rng(0).normal(size=len(Layout(model).names))
        ahead, behind = (along(theta + step * move, move)[0] for step in (1e-5, -1e-5))
        assert_allclose(along(theta, move)[1], (ahead - behind) / 2e-5, atol=1e-7)


def test_float32_lowers_for_cuda_and_agrees():
    wanted = float(ct.log_likelihood(*everything()))
    with jax.enable_x64(False):
        model, data = everything()
        mesh, function = ct.make_mesh(model, data, 1e-5), jax.value_and_grad(ct.log_likelihood)
        traced = jax.jit(function).trace(model, data, mesh)
        assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
        value, gradient = jax.jit(function)(model, data, mesh)
    assert value == pytest.approx(wanted, abs=4e-5)
    assert np.flatnonzero(gradient.effects["trend2"]).tolist() == [1]


def test_mesh_error_sees_a_trends():
    model, data = everything()
    for mesh in (ct.Mesh.uniform(data, 1), ct.make_mesh(model, data, 1e-3)):
        error = ct.log_likelihood(model, data, mesh) - ct.log_likelihood(model, data, tol=1e-10)
        assert abs(error) / 3 < len(TIMES) * ct.mesh_error(model, data, mesh) < 10 * abs(error)
    with pytest.raises(ct.ModelError, match="trend"):
        ct.log_likelihood(model, data, ct.make_mesh(ct.Model(model.chain, NOISY), data))
