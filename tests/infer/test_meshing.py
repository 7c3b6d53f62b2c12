"""One mesh for several models, the estimate of a mesh's error, and the warning of a wrong one."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctsmc_jax as ct

from .examples import markov, short_record, weibull

TOL = 1e-6


def alike(shape, scale, **options):
    return weibull([shape] * 3, [scale] * 3, **options)


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    return ct.Data(random.gamma(2, 0.25, 30).cumsum(), random.normal(1, 0.9, 30))


@pytest.fixture(scope="module")
def mesh(data):
    return ct.make_mesh(alike(1.0, 1.0), data)


def true_error(model, data, mesh):
    with warnings.catch_warnings(action="ignore"):
        on_mesh = ct.log_likelihood(model, data, mesh)
    return abs(on_mesh - ct.log_likelihood(model, data, tol=TOL / 10)) / len(data.times)


def test_one_mesh_serves_every_model_of_a_list(data, mesh):
    models = [markov(), alike(4.0, 0.3), alike(0.6, 1.0), alike(1.0, 1.0), alike(3.0, 4.0)]
    shared = ct.make_mesh(models, data)
    assert true_error(models[1], data, mesh) > 100 * TOL
    for model in models:
        ct.log_likelihood(model, data, shared)  # a warning would be an error
        assert true_error(model, data, shared) < TOL
    assert shared.error <= TOL


def test_lists_that_have_no_mesh(data):
    with pytest.raises(ct.ModelError, match="empty"):
        ct.make_mesh([], data)
    with pytest.raises(ct.ModelError, match="differ in their end"):
        ct.make_mesh([weibull(), weibull(end="exit")], data)
    with pytest.raises(ct.ModelError, match="give a Model"):
        ct.make_mesh([weibull(), 3], data)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["entry", "equilibrium"])
def test_the_estimate_is_never_far_under_the_error(data, start):
    random, failures = np.random.default_rng(1), 0
    mesh = ct.make_mesh(alike(1.5, 1.0, start=start), data)
    assert ct.mesh_error(alike(1.5, 1.0, start=start), data, mesh) < TOL
    for _ in range(12):
        shapes, scales = np.exp(random.uniform([-0.5, -1.2], [1.5, 1], (3, 2)).T)
        model = weibull(shapes, scales, start=start)
        if (error := true_error(model, data, mesh)) > TOL:
            failures += 1
            assert error / 3 < ct.mesh_error(model, data, mesh)
    assert failures > 5


@pytest.mark.slow
def test_the_estimate_maps_over_draws(data, mesh):
    def error(shape, data, mesh):
        return ct.mesh_error(alike(shape, 1.0), data, mesh)

    shapes = np.array([2.0, 4.0])
    mapped = jax.jit(jax.vmap(error, (0, None, None)))(shapes, data, mesh)
    np.testing.assert_allclose(mapped, [error(shape, data, mesh) for shape in shapes], rtol=1e-4)


def test_the_estimate_lowers_for_cuda():
    data = short_record()
    mesh = ct.Mesh.uniform(data, 2)
    program = jax.jit(lambda shape: ct.mesh_error(alike(shape, 1.0), data, mesh))
    text = jax.export.export(program, platforms=["cuda"])(jnp.ones(())).mlir_module()
    assert "callback" not in text


def test_a_markov_chain_has_no_error(data, mesh):
    assert ct.mesh_error(markov(), data, mesh) == 0


def test_a_verb_warns_of_a_mesh_that_plainly_does_not_suit(data, mesh):
    sharp = alike(4.0, 0.5)
    for verb in ct.log_likelihood, ct.filter:
        with pytest.warns(RuntimeWarning, match="does not suit") as caught:
            verb(sharp, data, mesh)
        assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        ct.log_likelihood(alike(1.2, 0.8), data, mesh)
        ct.log_likelihood(sharp, data, ct.make_mesh([alike(1.0, 1.0), sharp], data))
