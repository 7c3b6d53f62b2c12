"""Small models whose answers were reached by phase expansion, quadrature or Laplace inversion."""

import numpy as np
import pytest

import ctsmc_jax as ct
from tests import exact_cases
from tests.conftest import slow_but

from .examples import close

POSTERIORS = [
    "erlang",
    "erlang-equilibrium-start",
    "erlang-exit-at-end",
    "erlang-exact-jumps",
    "erlang-bursts",
    "erlang-sparse",
    "erlang-sharp",
    "erlang-stiff",
    "erlang-paths",
]
TIGHT = [*POSTERIORS, "erlang-dense", "erlang-long", "illness-death", "illness-death-singular"]
ALL = [*TIGHT, "weibull-and-gamma", "singular-hazards", "heavy-tails"]


@pytest.fixture(scope="module")
def cases():
    return exact_cases.load()


def check_log_likelihood(cases, name, tol):
    model, data = exact_cases.model_and_data(cases[name])
    expect, budget = cases[name]["expect"], tol * len(data.times)
    values = ct.log_likelihood(model, data, tol=tol, per_subject=True)
    close(values.sum(), expect["log_likelihood"], budget)
    close(values, expect.get("per_subject", expect["log_likelihood"]), budget)


@pytest.mark.parametrize("name", ALL)
def test_log_likelihood(cases, name):
    check_log_likelihood(cases, name, 1e-6)


@pytest.mark.parametrize("name", slow_but(["erlang", "illness-death-singular"], TIGHT))
def test_log_likelihood_at_a_tight_tolerance(cases, name):
    check_log_likelihood(cases, name, 1e-9)


@pytest.mark.parametrize("name", [*POSTERIORS, "singular-hazards", "illness-death-singular"])
def test_a_mesh_meets_its_tolerance_and_knows_its_error(cases, name):
    model, data = exact_cases.model_and_data(cases[name])
    mesh = ct.make_mesh(model, data)
    error = abs(ct.log_likelihood(model, data, mesh) - cases[name]["expect"]["log_likelihood"])
    assert error / len(data.times) <= max(3 * mesh.error, 1e-7)
    assert error / len(data.times) <= 1e-6
    assert mesh.error <= 1e-6


@pytest.mark.parametrize("name", slow_but(["erlang", "erlang-bursts"], POSTERIORS))
def test_marginals(cases, name):
    model, data = exact_cases.model_and_data(cases[name])
    expect = cases[name]["expect"]
    close(ct.filter(model, data).probs, expect["filtered"], 1e-5)
    close(ct.smooth(model, data).probs, expect["smoothed"], 1e-5)
    close(ct.smooth(model, data, at=expect["at"]).probs, expect["smoothed_at"], 1e-5)


@pytest.mark.parametrize("name", ["gamma-transitions", "gamma-transitions-singular"])
def test_transition_probs(cases, name):
    expect = cases[name]["expect"]
    probs = ct.transition_probs(exact_cases.chain(cases[name]), expect["at"])
    close(probs, expect["transition_probs"], 1e-8)


def test_jump_counts(cases):
    expected = np.array(cases["erlang-paths"]["expect"]["jump_counts"])
    counts = ct.jump_counts(*exact_cases.model_and_data(cases["erlang-paths"]))
    probs = np.pad(counts.probs[0], (0, len(expected)))
    close(probs[: len(expected)], expected, 1e-5)
    assert 0 <= counts.remaining[0] < 1e-6
