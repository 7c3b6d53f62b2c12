"""Arguments as users pass them, and JAX's strict modes."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ctsmc_jax as ct

CHAIN = ct.Chain.from_generator([[0, 1], [0, 0]], ["A", "B"])
LEFT = ct.Data([0, 1], ["A", "B"])
MODEL = ct.Model(CHAIN, effects={"age": {("A", "B"): 0.01}, "site=B": {("A", "B"): 0.5}})


@pytest.mark.parametrize(("row", "log_rate"), [(0, 0.5), (1, 1.1)])
@pytest.mark.parametrize("site", [{"site": ["A", "B"]}, {"site=B": [0, 1]}])
def test_a_row_of_a_frame_is_one_person(site, row, log_rate):
    person = pd.DataFrame({"id": [7, 8], "age": [50, 60]} | site).iloc[row]
    stays = ct.transition_probs(MODEL, [1], covariates=person)[0, 0, 0]
    assert_allclose(stays, np.exp(-np.exp(log_rate)))
    assert_allclose(ct.mean_stays(MODEL, covariates=person)[0], np.exp(-log_rate))


@pytest.mark.parametrize("x64", [True, False])
def test_an_enormous_markov_rate_under_jit(x64):
    with jax.enable_x64(x64):
        mesh = ct.make_mesh(ct.Model(ct.Chain.from_generator([[0, 1], [0, 0]], ["A", "B"])), LEFT)

        @jax.jit
        def score(rate):
            chain = ct.Chain.from_generator([[0, rate], [0, 0]], ["A", "B"])
            return ct.log_likelihood(ct.Model(chain), LEFT, mesh)

        assert_allclose(score(1e25), 0, atol=1e-6 if not x64 else 1e-12)


def test_the_build_of_unconstrain_can_be_pickled():
    build = pickle.loads(pickle.dumps(ct.unconstrain(ct.Model(CHAIN))[1]))
    assert_allclose(build([np.log(3)]).chain.waiting[0].rate, 3)


def test_a_tolerance_in_place_of_a_mesh_gets_a_message():
    with pytest.raises(TypeError, match="pass a Mesh, or give other options by name"):
        ct.jump_counts(ct.Model(CHAIN), LEFT, 1e-4)


def test_a_mesh_for_predictions_takes_covariates():
    person = {"age": 50, "site": "B"}
    with pytest.raises(ct.ModelError, match="covariates="):
        ct.make_mesh(MODEL, [1])
    mesh = ct.make_mesh(MODEL, [1], covariates=person)
    stays = jax.jit(lambda model: ct.transition_probs(model, [1], mesh, covariates=person))(MODEL)
    assert_allclose(stays[0, 0, 0], np.exp(-np.e))


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def dosed(law):
    chain = ct.Chain([[0, 1], [0, 0]], [law, None], ["A", "B"])
    return ct.Model(chain, initial=[1, 0], effects={"z": {("A", "B"): np.log(2)}}, centre={"z": 9})


@pytest.mark.slow
@pytest.mark.usefixtures("strict")
@pytest.mark.parametrize("power", [1, 2])
class TestStrictPromotion:
    """At z = 10 the survival is exp(-2 * age ** power)."""

    data = ct.Data([0, 1], ["A", "B"], covariates={"z": [10, 10]})
    left = 1 - np.exp(-2)

    @pytest.fixture
    def model(self, power):
        return dosed(ct.Exponential(rate=1) if power == 1 else ct.Weibull(shape=2, scale=1))

    def test_verbs(self, model, power):
        assert_allclose(ct.log_likelihood(model, self.data), np.log(self.left), atol=1e-5)
        assert_allclose(ct.filter(model, self.data).probs, np.eye(2), atol=1e-5)
        early = (1 - np.exp(-2 * 0.5**power)) / self.left
        assert_allclose(
            np.asarray(ct.smooth(model, self.data, at=[0.5]).probs)[0, 1], early, atol=1e-5
        )

    def test_gradient(self, model):
        mesh = ct.make_mesh(model, self.data)
        slopes = jax.jit(jax.grad(ct.log_likelihood))(model, self.data, mesh)
        assert_allclose(
            np.asarray(slopes.effects["z"])[0, 1], 2 * np.exp(-2) / self.left, atol=1e-4
        )

    def test_predictions(self, model, power):
        person = {"covariates": {"z": 10}}
        for found in (
            ct.transition_probs(model, [1], **person)[0, 0, 1],
            ct.first_passage(model, "B", [1], **person)[0, 0],
        ):
            assert_allclose(found, self.left, atol=1e-5)
        mean = 0.5 if power == 1 else np.sqrt(np.pi / 8)
        assert_allclose(ct.mean_stays(model, **person)[0], mean, rtol=1e-5)

    def test_paths(self, model):
        key = jax.random.key(0)
        assert np.ravel(ct.viterbi(model, self.data).at([1])).tolist() == ["B"]
        assert set(np.ravel(ct.sample_paths(key, model, self.data, 5)[0].at([1]))) == {"B"}
        data, _ = ct.simulate(key, model, [0, 1], 2000, covariates={"z": 10})
        assert_allclose(data.values[1::2].mean(), self.left, atol=0.03)

    def test_fit(self, model, power):
        """Half of one group leave, and three quarters of the other."""
        data = ct.Data(
            [0, 1] * 6,
            list("AAABAAABABAB"),
            subjects=np.arange(6).repeat(2),
            covariates={"z": [20] * 4 + [21] * 8},
        )
        fixed = ["shape"] * (power - 1)
        fit = ct.fit(model, data, fixed=fixed, penalty=lambda m: 0 * m.effects["z"].sum())
        assert_allclose(fit.interval("z").estimate, np.log(2), atol=1e-4)
