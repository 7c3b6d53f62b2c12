"""Predictions against phase expansions, closed forms and converged grids."""

import jax
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import ctsmc_jax as ct
from tests.infer.examples import JUMP, close, erlang, markov
from tests.oracles.phases import Phases

AT = np.array([2.5, 0, 0.3, 2.5, 7])
OCCUPANCIES = [
    (
        {"ab": (1.5, 1), "bc": (2, 1.5), "ca": (2.5, 0.8)},
        [0.3308660317, 0.4477227478, 0.2214112206],
    ),
    ({"ab": (2, 2), "ac": (3, 5), "bc": (2, 2.5)}, [0.0109764852, 0.3998679023, 0.5891556125]),
    (
        {"ab": (1.43, 8.72), "ac": (0.44, 418.32), "bc": (0.71, 6.78)},
        [0.6329560258, 0.1785573392, 0.1884866350],
    ),
]


@pytest.mark.parametrize(("edges", "expected"), OCCUPANCIES)
def test_competing_weibull_hazards(edges, expected):
    laws = {tuple(edge): ct.Weibull(shape=k, scale=s) for edge, (k, s) in edges.items()}
    probs = ct.transition_probs(ct.CompetingRisks(laws, states=list("abc")), [4.0])
    close(probs[0, 0], expected, 2e-9)


@pytest.mark.parametrize("model", [erlang(), markov()], ids=["erlang", "markov"])
def test_predictions_against_phases(model):
    chain, phases = model.chain, Phases.of(model.chain)
    close(ct.transition_probs(chain, AT), phases.transition_probs(AT), 1e-8)
    spent = [integrate.quad_vec(lambda t: phases.transition_probs([t])[0], 0, end)[0] for end in AT]
    close(ct.time_in_states(chain, AT, tol=1e-6), spent, 1e-5)
    close(ct.occupancy(chain), phases.stationary(), 1e-12)
    close(ct.mean_stays(chain), phases.mean_stay, 1e-12)


def test_first_passage():
    stopped = Phases(JUMP * [[1], [1], [0]], [2, 3, 1], [0.5, 0.3, 1])
    close(ct.first_passage(erlang(), 2, AT), stopped.transition_probs(AT)[..., 2], 1e-8)


def test_first_passage_under_competing_risks():
    law = ct.Weibull(shape=2, scale=1)
    chain = ct.CompetingRisks({("a", "b"): law, ("b", "a"): law})
    reached = ct.first_passage(chain, "b", AT, tol=1e-6)
    close(reached, np.stack([stats.weibull_min(2).cdf(AT), np.ones(len(AT))], 1), 1e-6)


def test_covariates_must_be_given_and_are_used():
    model = markov(effects={"z": np.log(2) * (1 - np.eye(3))})
    generator = Phases.of(model.chain).generator
    close(
        ct.transition_probs(model, [1], covariates={"z": 1})[0], linalg.expm(2 * generator), 1e-12
    )
    with pytest.raises(ct.ModelError, match="give one value for each"):
        ct.transition_probs(model, [1])


@pytest.mark.slow
def test_a_prediction_differentiates_without_a_mesh_and_jits_with_one():
    def exact(scale):
        return Phases.of(erlang(scales=(scale, 0.3, 0.2)).chain).transition_probs([1.5])[0, 0, 1]

    def found(scale, mesh=None):
        return ct.transition_probs(erlang(scales=(scale, 0.3, 0.2)), [1.5], mesh, tol=1e-6)[0, 0, 1]

    close(jax.grad(found)(0.5), (exact(0.50001) - exact(0.49999)) / 2e-5, 1e-5)
    close(jax.jit(found)(0.5, ct.make_mesh(erlang().chain, [1.5])), exact(0.5), 1e-5)
