import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ctsmc_jax as ct
from ctsmc_jax._fit.parameters.free import Layout
from ctsmc_jax._model.parameters.slots import flatten
from tests.fit.examples import TRUTH

PHASES = ct.PhaseType(initial=[0.4, 0.6], generator=[[-2, 2], [0.5, -1]])
MIXTURE = ct.Mixture(
    weights=[0.2, 0.8], laws=[ct.Gompertz(shape=-0.1, rate=1), ct.LogNormal(mu=0, sigma=1)]
)
EVERYTHING = ct.Model(
    ct.Chain(
        [[0, 0.3, 0.7], [1, 0, 0], [0.5, 0.5, 0]],
        [PHASES, MIXTURE, {"a": ct.Gamma(shape=2, scale=1), "b": ct.Exponential(rate=2)}],
        states=["a", "b", "c"],
    ),
    ct.Independent(
        ct.Normal(mean=[0, 1, 2], sd=1),
        ct.Poisson(rate=[0, 1, 2]),
        ct.Categorical(probs=[[0.7, 0.2, 0.1], [0, 1, 0], [0, 0.4, 0.6]]),
    ),
    initial=[0.2, 0, 0.8],
    effects=["age", "age2"],
)
LAYOUT = Layout(EVERYTHING, fit_initial=True)


def fixed_by(*patterns, model=EVERYTHING):
    return [parameter.name for parameter in Layout(model, patterns).fixed]


def test_build_restores_the_model_eagerly_and_under_jit():
    theta, build = ct.unconstrain(EVERYTHING)
    for rebuilt in (build(theta), jax.jit(build)(theta)):
        assert jax.tree.structure(rebuilt) == jax.tree.structure(EVERYTHING)
        np.testing.assert_allclose(flatten(rebuilt), flatten(EVERYTHING), atol=1e-15)


@given(st.integers(0, 2**32 - 1))
def test_every_vector_gives_a_valid_model_with_the_same_zeros(seed):
    theta = np.random.default_rng(seed).normal(0, 2, len(LAYOUT.theta))
    model = LAYOUT.build(theta)
    phases, mixture, _ = model.chain.waiting
    # The constructors check what `build` does not.
    ct.PhaseType(initial=phases.initial, generator=phases.generator)
    ct.Mixture(weights=mixture.weights, laws=mixture.laws)
    ct.Categorical(probs=model.emission.parts[2].probs)
    ct.Model(ct.Chain(model.chain.jump, model.chain.waiting, list("abc")), initial=model.initial)
    assert phases.generator[0].sum() == pytest.approx(0, abs=1e-12)
    assert model.initial[1] == model.emission.parts[1].rate[0] == model.chain.jump[1, 2] == 0
    np.testing.assert_array_equal(model.effects["age"] != 0, model.chain.jump != 0)
    np.testing.assert_allclose(LAYOUT.theta_of(model), theta, atol=1e-9)


def test_a_markov_chain_is_its_log_rates():
    theta, build = ct.unconstrain(TRUTH)
    np.testing.assert_allclose(theta, [*np.log([0.5, 0.8]), 0, 2, *np.log([0.6, 0.8])])
    slope = jax.grad(lambda theta: build(theta).chain.waiting[1].rate)(theta)
    np.testing.assert_allclose(slope, [0, 0.8, 0, 0, 0, 0], atol=1e-15)


def test_a_markov_chain_can_have_its_jumps_fixed():
    model = ct.Model(ct.Chain.from_generator([[0, 1, 3], [2, 0, 0], [0, 0, 0]]))
    assert Layout(model).names == ("rate[0->1]", "rate[0->2]", "rate[1->0]")
    assert Layout(model, "jump").names == ("rate[0]", "rate[1]")


def test_names_prefixes_tails_and_paths():
    assert fixed_by("shape") == ["shape[b][0]", "shape[c->a]"]
    assert fixed_by("shape[c → a]") == fixed_by("chain.waiting[2]['a'].shape") == ["shape[c->a]"]
    assert fixed_by("sd") == ["emission.parts[0].sd"]
    assert len(fixed_by("effects.age")) == len(fixed_by("age2")) == 5
    assert len(fixed_by("effects")) == len(fixed_by("eff")) == 10
    assert ct.unconstrain(EVERYTHING, ["chain", "emission", "effects"])[0].shape == (0,)


def test_a_fixed_probability_leaves_the_rest_of_its_row_free():
    theta, build = ct.unconstrain(EVERYTHING, ["probs[a,b]"])
    row = np.asarray(build(theta + 1).emission.parts[2].probs[0])
    np.testing.assert_allclose(row, [0.8 * 7 / (7 + np.e), 0.2, 0.8 * np.e / (7 + np.e)])


def test_tied_parameters_start_at_their_mean_and_move_together():
    theta, build = ct.unconstrain(TRUTH, tied=["rate", ["sd[A]", "sd[B]"]])
    model = build(theta + 1)
    assert len(theta) == 4
    assert model.chain.waiting[0].rate == model.chain.waiting[1].rate
    np.testing.assert_allclose(model.emission.sd, np.e * np.sqrt(0.6 * 0.8))


class Custom(ct.Waiting):
    mu: jax.Array
    width: jax.Array
    cured: jax.Array = eqx.field(metadata={"support": "probability"})
    shares: jax.Array = eqx.field(metadata={"support": "simplex"})
    knot: jax.Array = eqx.field(metadata={"support": "fixed"})

    def log_survival(self, age):
        return jnp.log(self.cured + (1 - self.cured) * jnp.exp(-age / self.width))


def custom(**changes):
    fields = {"mu": 1, "width": 2, "cured": 0.2, "shares": [0.25, 0.75], "knot": 3} | changes
    return ct.Model(ct.Chain([[0, 1], [0, 0]], [Custom(**fields), None]))


def test_a_law_of_ones_own_is_constrained_by_its_fields():
    layout = Layout(custom())
    assert layout.names == ("mu[0]", "width[0]", "cured[0]", "shares[0][1]")
    np.testing.assert_allclose(layout.theta, [1, np.log(2), np.log(0.25), np.log(3)])
    law = layout.build(np.full(4, -np.log(4))).chain.waiting[0]
    found = [law.mu, law.width, law.cured, *law.shares, law.knot]
    np.testing.assert_allclose(found, [-np.log(4), 0.25, 0.2, 0.8, 0.2, 3])


class Network(ct.Emission):
    layer: eqx.nn.MLP
    scale: jax.Array

    def log_prob(self, value):
        return self.layer(value[None] / self.scale)


def test_an_emission_of_ones_own_may_hold_a_network():
    network = Network(eqx.nn.MLP(1, 2, 3, 1, key=jax.random.key(0)), 2.0)
    theta, build = ct.unconstrain(ct.Model(TRUTH.chain, network), "chain")
    assert len(theta) == (3 + 3) + (6 + 2) + 1
    assert theta[-1] == pytest.approx(np.log(2))
    np.testing.assert_allclose(build(theta).emission.log_prob(theta[0]), network.log_prob(theta[0]))


def test_build_keeps_the_callers_precision():
    with jax.enable_x64(False):
        theta, build = ct.unconstrain(TRUTH)
        assert theta.dtype == build(theta).emission.sd.dtype == jnp.float32
        assert jax.jit(build)(theta).emission.sd.dtype == jnp.float32


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": ["rtae"]}, "did you mean 'rate'"),
        ({"fixed": [""]}, "no parameter"),
        ({"fixed": [3]}, "as strings"),
        ({"tied": ["rate[A->B]", "rate[B->A]"]}, "list of groups"),
        ({"tied": [["mean[A]", "sd[A]"]]}, "ranges differ"),
        ({"tied": ["sd"], "fixed": ["sd[A]"]}, "fixed or in another group"),
        ({"tied": ["initial"], "fit_initial": True}, "sum to 1"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ct.ModelError, match=message):
        ct.unconstrain(TRUTH, **options)


def test_bad_models_and_vectors_are_explained():
    with pytest.raises(ct.ModelError, match="outside its support"):
        ct.unconstrain(custom(cured=1.5))
    with pytest.raises(ct.ModelError, match="initial probabilities to start from"):
        ct.unconstrain(ct.Model(TRUTH.chain), fit_initial=True)
    with pytest.raises(ct.ModelError, match="6 free parameters"):
        ct.unconstrain(TRUTH)[1](np.zeros(5))
    with pytest.raises(ct.ModelError, match="outside jit"):
        jax.jit(lambda model: ct.unconstrain(model)[0])(TRUTH)
