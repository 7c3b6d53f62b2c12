import numpy as np
import pytest
from scipy import special

import ctsmc_jax as ct

from .. import exact_cases
from ..oracles.phases import Phases, solve_model
from .examples import BOUNDARIES, TIMES, VALUES, close, erlang, record, series

AGES = np.array([0, 1e-4, 0.01, 0.3, 1, 2.5, 20])


def test_the_erlang_case():
    case = exact_cases.load()["erlang"]
    model, data = exact_cases.model_and_data(case)
    close(ct.kolmogorov.forward(model, data, 2e-3).probs, case["expect"]["filtered"], 1e-4)
    beta = ct.currents(model, data, case["times"]).beta
    close(ct.kolmogorov.backward(model, data, 2e-3).beta, beta, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("side", ["after", "before"])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_alpha_and_beta_on_each_side_of_a_row(boundary, side):
    model = erlang(**BOUNDARIES[boundary])
    exact = solve_model(model, TIMES, VALUES).currents(TIMES, side)
    alpha = exact.alpha / exact.alpha.sum(axis=1, keepdims=True)
    close(ct.kolmogorov.forward(model, record(), 2e-3, side=side).probs, alpha, 1e-4)
    close(ct.kolmogorov.backward(model, record(), 2e-3, side=side).beta, exact.beta, 1e-4)


def test_without_observations_it_gives_the_transition_probabilities():
    model, unread = erlang(initial=[0, 0, 1]), ct.Data(TIMES, np.full(len(TIMES), np.nan))
    exact = Phases.of(model.chain).transition_probs(TIMES)[:, 2]
    close(ct.kolmogorov.forward(model, unread, 2e-3).probs, exact, 1e-5)
    close(ct.kolmogorov.backward(model, unread, 2e-3).beta, 1, 1e-9)


def test_second_order():
    exact = solve_model(erlang(), TIMES, VALUES).filtered
    errors = [
        np.abs(ct.kolmogorov.forward(erlang(), record(), step).probs - exact).max()
        for step in (0.02, 0.01, 0.005)
    ]
    close(-np.diff(np.log2(errors)), 2, 0.15)


def test_rows_that_it_cannot_resolve_are_refused():
    model = series(ct.Gamma(shape=4, scale=0.25))
    with pytest.raises(ct.AccuracyError, match=r"time 0\.05.*smaller step"):
        ct.kolmogorov.forward(model, ct.Data([0, 0.05], ["A", "C"]), 0.025)
    with pytest.raises(ct.AccuracyError, match=r"time 10.*ct\.filter"):
        ct.kolmogorov.forward(model, ct.Data([0, 10], ["A", "A"]), 0.01)


def test_bad_side():
    with pytest.raises(ct.ModelError, match="side must be"):
        ct.kolmogorov.forward(erlang(), record(), 0.01, side="left")


@pytest.mark.parametrize("scale", [0.5, 3e4])
def test_kernel_of_two_phases(scale):
    kernel = ct.kolmogorov.memory_kernel(ct.Gamma(shape=2, scale=scale), AGES * scale)
    close(kernel.regular * scale**2, np.exp(-2 * AGES), 1e-6)
    assert kernel.delta == 0


def test_kernel_of_three_phases():
    kernel = ct.kolmogorov.memory_kernel(ct.Gamma(shape=3, scale=1), AGES)
    close(kernel.regular, 2 / 3**0.5 * np.exp(-1.5 * AGES) * np.sin(3**0.5 / 2 * AGES), 1e-6)


@pytest.mark.parametrize(
    "law", [ct.Exponential(rate=2), ct.Gamma(shape=1, scale=0.5), ct.Weibull(shape=1, scale=0.5)]
)
def test_an_exponential_law_has_only_the_delta(law):
    regular, delta = ct.kolmogorov.memory_kernel(law, AGES)
    close(regular, 0, 1e-5)
    close(delta, 2, 1e-12)


def test_kernel_of_a_mixture_has_both_parts():
    law = ct.Mixture(weights=[0.3, 0.7], laws=[ct.Exponential(rate=1), ct.Exponential(rate=4)])
    regular, delta = ct.kolmogorov.memory_kernel(law, AGES)
    close(delta, 0.3 * 1 + 0.7 * 4, 1e-12)
    close(regular, -0.3 * 0.7 * 3**2 * np.exp(-(0.3 * 4 + 0.7 * 1) * AGES), 1e-5)


def test_kernel_of_a_shape_below_one():
    # Gamma(1/2, 1) has the renewal density exp(-t) / sqrt(pi t) + 1 + erf(sqrt t).
    ages = AGES[1:-1]
    regular, delta = ct.kolmogorov.memory_kernel(ct.Gamma(shape=0.5, scale=1), ages)
    np.testing.assert_allclose(regular, np.exp(-ages) * ages**-1.5 / special.gamma(-0.5), rtol=1e-3)
    assert delta == np.inf


def test_kernel_keeps_the_shape_of_its_ages_and_refuses_bad_ones():
    law = ct.Gamma(shape=2, scale=1)
    assert ct.kolmogorov.memory_kernel(law, 0.5).regular.shape == ()
    assert ct.kolmogorov.memory_kernel(law, []).regular.shape == (0,)
    assert ct.kolmogorov.memory_kernel(law, [[1, 2, 3]]).regular.shape == (1, 3)
    for ages in ([-1], [np.nan], "soon"):
        with pytest.raises(ct.ModelError, match="at must hold"):
            ct.kolmogorov.memory_kernel(law, ages)
    with pytest.raises(ct.AccuracyError, match="median stays"):
        ct.kolmogorov.memory_kernel(law, [1e9])
    with pytest.raises(ct.ModelError, match="takes a waiting law"):
        ct.kolmogorov.memory_kernel(None, [1])


def test_a_row_below_the_noise_of_the_renewal_function_is_refused():
    # The row's probability is 1e-23, and the transform's wrap-around would add 1e-18 to it.
    model = series(ct.Gamma(shape=13, scale=0.2))
    with pytest.raises(ct.AccuracyError, match=r"time 0\.02.*ct\.filter"):
        ct.kolmogorov.forward(model, ct.Data([0, 0.02, 3], ["A", "B", None]), 2e-3)
