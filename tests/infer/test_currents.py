"""The currents against a phase expansion, and the paper's routes from them to the posterior."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ctsmc_jax as ct
from tests.oracles.phases import normal_log_likelihoods, solve_model

from .examples import INITIAL, JUMP, TIMES, VALUES, close, erlang, markov, short_record

AT = np.array([0.2, 0.4, 1.0, 2.1, 3.9])
NODES, WEIGHTS = np.polynomial.legendre.leggauss(10)


def quadrature(edges):
    """Gauss nodes and weights between the edges, each [panel, node]."""
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (NODES + 1), half * WEIGHTS


@pytest.mark.parametrize("side", ["after", "before"])
@pytest.mark.parametrize("model", [erlang(), markov()], ids=["erlang", "markov"])
def test_currents_on_either_side_of_a_row(model, side):
    found = ct.currents(model, short_record(), AT, side=side)
    for name, expected in vars(solve_model(model, TIMES, VALUES).currents(AT, side)).items():
        np.testing.assert_allclose(getattr(found, name), expected, 1e-5, 1e-5, err_msg=name)


def test_alpha_times_beta_is_the_posterior_only_for_a_markov_chain():
    def mismatch(model):
        currents = ct.currents(model, short_record(), AT)
        product = currents.alpha * currents.beta
        product = product / product.sum(1, keepdims=True)
        return abs(product - ct.smooth(model, short_record(), at=AT).probs).max()

    assert mismatch(markov()) < 1e-9
    assert mismatch(erlang()) > 0.01


def test_integrated_posterior_currents_give_the_posterior():
    nodes, weights = quadrature(TIMES)
    currents = ct.currents(erlang(), short_record(), nodes.ravel())
    smoothed = ct.smooth(erlang(), short_record())
    entered, left = (
        (np.reshape(rate, (*nodes.shape, 3)) * weights[..., None]).sum(1)
        for rate in (currents.posterior_in, currents.posterior_out)
    )
    close(smoothed.probs[:1] + np.cumsum(entered - left, 0), smoothed.probs[1:], 1e-5)
    close(entered.sum(0), smoothed.expected_jumps[0].sum(0), 1e-5)
    close(left.sum(0), smoothed.expected_jumps[0].sum(1), 1e-5)


def test_the_two_sided_integral_gives_the_posterior():
    """Sum over the stay that holds t: when it began, and when it ends."""
    model, data, t = erlang(), short_record(), 1.0
    nodes, weights = map(np.ravel, quadrature(np.sort(np.append(TIMES, t))))
    currents = ct.currents(model, data, nodes)
    logs = normal_log_likelihoods(VALUES, [0, 1, 2], 0.5)
    normalisers = solve_model(model, TIMES, VALUES).log_normalisers
    through = np.cumsum(logs - normalisers[:, None], 0)
    upsilon = np.exp(through[np.searchsorted(TIMES, nodes) - 1])
    early, posterior = nodes < t, []
    for x, law in enumerate(model.chain.waiting):
        law = stats.gamma(float(law.shape), scale=float(law.scale))
        begun = np.append(0, nodes[early])
        entries = np.append(
            INITIAL[x], (weights * currents.forward_in[:, x] / upsilon[:, x])[early]
        )
        exits = (weights * currents.backward_out[:, x] * upsilon[:, x])[~early]
        outlasting = law.sf(TIMES[-1] - begun) * np.exp(through[-1, x])
        posterior.append(entries @ (law.pdf(nodes[~early] - begun[:, None]) @ exits + outlasting))
    close(posterior, ct.smooth(model, data, at=[t]).probs[0], 1e-5)


@pytest.mark.slow
def test_the_gradient_in_a_rows_log_likelihoods_is_the_posterior():
    model = ct.Model(erlang().chain, ct.Given(), initial=INITIAL)
    data = ct.Data(TIMES, normal_log_likelihoods(VALUES, [0, 1, 2], 0.5))
    mesh = ct.make_mesh(model, data)
    slopes = eqx.filter_jit(eqx.filter_grad(lambda data: ct.log_likelihood(model, data, mesh)))(
        data
    )
    close(slopes.values, ct.smooth(erlang(), short_record()).probs, 1e-5)
    close(slopes.values, solve_model(erlang(), TIMES, VALUES).smoothed, 1e-5)


@pytest.mark.parametrize("model", [erlang(), markov()], ids=["erlang", "markov"])
def test_expected_times_and_jumps(model):
    nodes, weights = map(np.ravel, quadrature(TIMES))
    answer, smoothed = solve_model(model, TIMES, VALUES), ct.smooth(model, short_record())
    close(smoothed.expected_time[0], weights @ answer.smoothed_at(nodes), 1e-5)
    currents = answer.currents(nodes)
    jumps = (weights * currents.forward_out.T) @ currents.backward_in * JUMP
    close(smoothed.expected_jumps[0], jumps, 1e-5)
    counts = ct.jump_counts(model, short_record()).probs[0]
    close(np.average(range(len(counts)), weights=counts), jumps.sum(), 5e-5)
    close(counts.sum(), 1, 2e-6)


@pytest.mark.parametrize("model", [erlang(), markov()], ids=["erlang", "markov"])
def test_forecasts_and_times_before_the_first_row(model):
    at = np.array([5.5, 0.4, -1, 1.0, 4.0, 9.0])
    answer = solve_model(model, TIMES, VALUES)
    for verb, exact in (ct.filter, answer.filtered_at), (ct.smooth, answer.smoothed_at):
        result = verb(model, short_record(), at=at)
        close(result.probs[at >= 0], exact(at[at >= 0]), 1e-5)
        assert np.isnan(result.probs[2]).all()
        close(result.times, at, 0)
    close(result.expected_time.sum(), TIMES[-1], 1e-9)


@pytest.mark.slow
def test_the_jump_count_of_a_long_record():
    """Every rate of leaving is 1, so with no readings the count is Poisson."""
    times = np.linspace(0, 700, 1200)
    probs = ct.jump_counts(markov(scales=(1, 1, 1)), ct.Data(times, times * np.nan)).probs[0]
    close(probs, stats.poisson(700).pmf(np.arange(len(probs))), 1e-8)
    close(probs.sum(), 1, 1e-6)


def test_the_slope_of_a_rare_exit_in_float32():
    """The rates' squares underflow. Only where the exit leads depends on them."""
    with jax.enable_x64(False):
        data = ct.Data([0, 1], [np.nan, 2])
        mesh = ct.Mesh.uniform(data, 1)

        def after_leaving(log_rate):
            rates = {(0, 1): jnp.exp(log_rate), (0, 2): 3e-22}
            chain = ct.CompetingRisks({edge: ct.Exponential(rate=r) for edge, r in rates.items()})
            model = ct.Model(chain, ct.Normal(mean=[0, 1, 2], sd=1), initial=[1, 0, 0])
            return ct.currents(model, data, [0.5], mesh).backward_out[0, 0]

        value, slope = jax.jit(jax.value_and_grad(after_leaving))(np.log(1e-22))
    stay, one, two = stats.norm.pdf(2, [0, 1, 2])
    close(value, (one / 4 + 3 * two / 4) / stay, 1e-4)
    close(slope, 3 / 16 * (one - two) / stay, 1e-4)
