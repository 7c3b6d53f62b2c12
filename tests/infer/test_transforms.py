"""The verbs under jit, grad, hessian and vmap, in float32, and lowered for a GPU."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctsmc_jax as ct
from tests.oracles.phases import solve_model

from .examples import TIMES, VALUES, close, erlang, markov, short_record, weibull

EXACT = solve_model(erlang(), TIMES, VALUES)


def differences(function, at, step=1e-5):
    """Central differences, with the parameter on the last axis."""
    steps = step * np.eye(len(at))
    return np.stack([(function(at + h) - function(at - h)) / (2 * step) for h in steps], -1)


@pytest.mark.slow
@pytest.mark.parametrize("build", [erlang, weibull])
def test_gradients_and_hessians_for_shapes_from_a_fifth_to_a_hundred(build):
    data = short_record()

    def model(theta):
        shape, mean = jnp.exp(theta)
        return build((shape, 2, 3), (mean / shape if build is erlang else mean, 0.4, 0.3))

    def value(theta):
        return ct.log_likelihood(model(theta), data, ct.Mesh.uniform(data, 4))

    @jax.jit
    def derivatives(theta):
        def slope(theta):
            found = jax.value_and_grad(value)(theta)
            return found[1], found

        hessian, (found, gradient) = jax.jacfwd(slope, has_aux=True)(theta)
        return found, gradient, hessian

    for shape in 0.2, 1.0, 7.0, 100.0:
        theta = np.log([shape, 1.1])
        _, gradient, hessian = derivatives(theta)
        chex.assert_tree_all_finite((gradient, hessian))
        for order, found in enumerate([gradient, hessian]):
            expected = differences(lambda at, order=order: derivatives(at)[order], theta, 2e-6)
            np.testing.assert_allclose(found, expected, 1e-5, 1e-5)


@pytest.mark.slow
def test_the_gradient_of_an_equilibrium_start_ignores_the_cells_that_fill_a_chunk():
    def model(scales):
        return erlang(scales=scales, start="equilibrium")

    data, scales = short_record(), np.array([0.5, 0.3, 0.2])
    mesh = ct.make_mesh(model(scales), data)
    found = jax.jit(jax.grad(lambda at: ct.log_likelihood(model(at), data, mesh)))(scales)
    exact = differences(lambda at: solve_model(model(at), TIMES, VALUES).log_likelihood, scales)
    close(found, exact, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("build", [markov, erlang])
def test_the_gradient_of_every_current(build):
    data, at, scales = short_record(), np.array([0.2, 1.7, 3.9]), np.array([0.5, 0.3, 0.2])
    mesh = ct.make_mesh(build(scales=scales), data)

    def exact(scales):
        return vars(solve_model(build(scales=scales), TIMES, VALUES).currents(at, "after"))

    def total(scales):
        currents = ct.currents(build(scales=scales), data, at, mesh)
        return sum(getattr(currents, name).sum() for name in names)

    names = list(exact(scales))
    expected = differences(lambda scales: np.sum(list(exact(scales).values())), scales)
    np.testing.assert_allclose(jax.jit(jax.grad(total))(scales), expected, 1e-3)


@pytest.mark.slow
def test_the_gradient_in_every_parameter_with_every_kind_of_row():
    laws = {
        (0, 1): ct.Weibull(shape=1.4, scale=1),
        (0, 2): ct.Weibull(shape=0.6, scale=4),
        (1, 0): ct.Weibull(shape=2, scale=1),
        (1, 2): ct.Weibull(shape=1, scale=3),
    }
    model = ct.Model(
        ct.CompetingRisks(laws),
        ct.Normal(mean=[0, 1, 2], sd=0.5),
        start="equilibrium",
        initial=[0.6, 0.4, 0],
        effects={"z": {(0, 1): 0.3, (1, 2): -0.2}},
    )
    rows = np.arange(len(TIMES))
    data = ct.Data(TIMES, VALUES, exact=rows == 2, watched=rows == 4, covariates={"z": rows % 3})
    theta, build = ct.unconstrain(model)
    mesh = ct.make_mesh(model, data, tol=1e-4)
    both = jax.jit(jax.value_and_grad(lambda theta: ct.log_likelihood(build(theta), data, mesh)))
    close(both(theta)[1], differences(lambda at: both(at)[0], np.asarray(theta)), 1e-7)


@pytest.mark.slow
def test_markov_derivatives_to_second_order_in_reverse_mode():
    data = short_record()
    mesh = ct.make_mesh(markov(), data)
    value = jax.jit(lambda scales: ct.log_likelihood(markov(scales), data, mesh))
    scales, gradient = np.array([1, 0.02, 0.9]), jax.jit(jax.grad(value))
    np.testing.assert_allclose(gradient(scales), differences(value, scales, 1e-7), 1e-6)
    hessian = jax.jit(jax.jacrev(gradient))(scales)
    np.testing.assert_allclose(hessian, differences(gradient, scales, 1e-7), 1e-5, 1e-6)


@pytest.mark.slow
def test_the_gradient_of_a_long_record_crosses_its_chunks():
    random = np.random.default_rng(0)
    data = ct.Data(np.cumsum(random.gamma(2, 0.25, 2500)), random.normal(1, 1, 2500))
    mesh = ct.Mesh.uniform(data, 1)
    both = jax.jit(jax.value_and_grad(lambda k: ct.log_likelihood(weibull(k), data, mesh)))
    shapes = np.array([1.5, 2, 3])
    np.testing.assert_allclose(both(shapes)[1], differences(lambda at: both(at)[0], shapes), 1e-6)


def test_vmap_over_models_and_over_data():
    models = [erlang(), erlang(scales=(0.45, 0.33, 0.2))]
    records = [short_record(), ct.Data(TIMES, VALUES[::-1])]
    mesh = ct.make_mesh(models[0], records[0], tol=1e-7)

    def stack(trees):
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)

    over_data = jax.vmap(ct.log_likelihood, (None, 0, None))
    found = jax.jit(jax.vmap(over_data, (0, None, None)))(stack(models), stack(records), mesh)
    expected = [[solve_model(m, TIMES, d.values).log_likelihood for d in records] for m in models]
    close(found, expected, 1e-6 * len(TIMES))


@pytest.mark.slow
def test_traced_times():
    def value(times):
        data = ct.Data(times, VALUES)
        return ct.log_likelihood(erlang(), data, ct.Mesh.uniform(data, 6, order=4))

    found, slope = jax.jit(jax.value_and_grad(value))(TIMES)
    close(found, EXACT.log_likelihood, 1e-6)
    exact = differences(lambda at: solve_model(erlang(), at, VALUES).log_likelihood, TIMES)
    close(slope, exact, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_error_falls_at_twice_the_order(order):
    times = np.arange(5) * 0.6
    data, exact = ct.Data(times, VALUES[:5]), solve_model(erlang(), times, VALUES[:5])
    errors = [
        ct.log_likelihood(erlang(), data, ct.Mesh.uniform(data, cells, order))
        - exact.log_likelihood
        for cells in (5, 8)
    ]
    assert np.log(errors[0] / errors[1]) / np.log(8 / 5) == pytest.approx(2 * order, abs=0.35)


@pytest.mark.slow
def test_smoothing_at_any_times_jits_and_differentiates():
    data, at = short_record(), np.array([1.0, 2.1, 4.5])
    mesh = ct.make_mesh(erlang(), data)

    def probability(scales):
        probs = ct.smooth(erlang(scales=scales), data, mesh, at=at).probs
        return probs[0, 1], probs

    def exact(scales):
        return solve_model(erlang(scales=scales), TIMES, VALUES).smoothed_at(at)

    scales = np.array([0.5, 0.3, 0.2])
    slope, probs = jax.jit(jax.grad(probability, has_aux=True))(scales)
    close(probs, exact(scales), 1e-5)
    close(slope, differences(exact, scales)[0, 1], 1e-5)


@pytest.mark.slow
def test_float32():
    random = np.random.default_rng(0)
    times, values = 1e6 + np.cumsum(random.gamma(2, 0.25, 200)), random.normal(1, 1, 200)
    exact = solve_model(erlang(), times, values)
    with jax.enable_x64(False):
        model, data = erlang(), ct.Data(times, values)
        mesh = ct.make_mesh(model, data)
        value, slopes = eqx.filter_jit(eqx.filter_value_and_grad(ct.log_likelihood))(
            model, data, mesh
        )
        probs = ct.smooth(model, data, mesh).probs
        with pytest.raises(ct.AccuracyError, match="jax_enable_x64"):
            ct.make_mesh(model, data, tol=1e-9)
    assert value.dtype == probs.dtype == np.float32
    close(float(value), exact.log_likelihood, 1e-6 * len(times))
    close(probs, exact.smoothed, 1e-5)
    expected = differences(
        lambda at: solve_model(erlang(scales=at), times, values).log_likelihood,
        np.array([0.5, 0.3, 0.2]),
    )
    np.testing.assert_allclose([law.scale for law in slopes.chain.waiting], expected, 1e-3)


def test_without_a_mesh_the_error_shows_the_line_to_add():
    with pytest.raises(ct.ModelError, match=r"mesh = ct\.make_mesh\(model, data\)"):
        jax.jit(ct.log_likelihood)(erlang(), short_record())


def test_a_mesh_for_other_data_is_refused():
    mesh = ct.make_mesh(erlang(), short_record())
    for other in ct.Data(TIMES[:4], VALUES[:4]), ct.Data(3 * TIMES, VALUES):
        with pytest.raises(ct.DataError, match="mesh was made for"):
            ct.log_likelihood(erlang(), other, mesh)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_lowering_for_cuda(x64):
    verbs = (
        ct.log_likelihood,
        jax.grad(ct.log_likelihood),
        lambda *arguments: ct.smooth(*arguments).probs,
    )
    with jax.enable_x64(x64):
        for model in weibull(), markov():
            data = ct.Data(TIMES, VALUES, exact=TIMES == 1.7)
            mesh = ct.Mesh.uniform(data, 2)
            leaves, structure = jax.tree.flatten(jax.device_put((model, data, mesh)))

            def program(*leaves, structure=structure):
                arguments = jax.tree.unflatten(structure, leaves)
                return jax.tree.leaves([verb(*arguments) for verb in verbs])

            exported = jax.export.export(jax.jit(program), platforms=["cuda"])(*leaves)
            text = exported.mlir_module()
            assert exported.platforms == ("cuda",)
            assert "callback" not in text
            assert ("xf64>" in text) == x64
            for line in text.splitlines():
                assert "stablehlo.dot" not in line or "HIGHEST" in line
