"""Users' classes in a fit: static fields, and what a subclass inherits from a built-in family."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ctsmc_jax as ct
from ctsmc_jax._fit.parameters.free import Layout
from ctsmc_jax._infer.readings import visit_log_likelihoods

# Two states that are never left, so that a fit is that of two independent samples.
STILL = ct.Chain(np.zeros((2, 2)), [None, None])


def known_states(first, second):
    state = np.repeat([0, 1], [len(first), len(second)])
    values, allowed = np.append(first, second), state[:, None] == np.arange(2)
    return ct.Data(np.arange(len(state)), values, subjects=state, allowed=allowed)


class Located(ct.Emission):
    centre: jax.Array
    unit: str = eqx.field(static=True)
    width: float = eqx.field(static=True)

    def log_prob(self, value):
        return -0.5 * ((value - self.centre) / self.width) ** 2


class Power(ct.Waiting):
    scale: jax.Array
    degree: float = eqx.field(static=True)

    def log_survival(self, age):
        return -((age / self.scale) ** self.degree)


class Named(ct.Categorical):
    pass


def test_an_emission_with_static_fields_is_fitted():
    model = ct.Model(STILL, Located([0, 1], "mm", 2.0), initial=[0.5, 0.5])
    fit = ct.fit(model, known_states([1, 2, 6], [-3, -1]))
    np.testing.assert_allclose(fit.model.emission.centre, [3, -2], atol=1e-4)
    assert (fit.model.emission.unit, fit.model.emission.width) == ("mm", 2)


@pytest.mark.slow
def test_a_law_with_a_static_field_is_fitted():
    stays = np.array([0.5, 1, 2, 1.5])
    times, subjects = np.c_[0 * stays, stays].ravel(), np.arange(4).repeat(2)
    data = ct.Data(times, [0, 1] * 4, subjects=subjects, exact=[False, True] * 4)
    fit = ct.fit(ct.Model(ct.CompetingRisks({(0, 1): Power(3, 2.0)})), data)
    assert fit.names == ("scale[0->1]",)
    assert fit.model.chain.laws[0, 1].scale == pytest.approx(np.sqrt(np.mean(stays**2)), rel=1e-4)


def test_the_rows_of_a_subclass_of_categorical_are_the_observed_shares():
    model = ct.Model(STILL, Named(probs=np.full((2, 3), 1 / 3)), initial=[0.5, 0.5])
    fit = ct.fit(model, known_states([0, 0, 1, 2], [0, 1, 2, 2, 2]))
    assert type(fit.model.emission) is Named
    expected = [[0.5, 0.25, 0.25], [0.2, 0.2, 0.6]]
    np.testing.assert_allclose(fit.model.emission.probs, expected, atol=1e-4)


def test_a_subclass_inherits_supports_whatever_the_fields_are_called():
    class Ageing(ct.Gompertz):
        pass

    class Phases(ct.PhaseType):
        pass

    phases = Phases(initial=[1, 0], generator=[[-2, 2], [0, -1]])
    layout = Layout(ct.Model(ct.Chain([[0, 1], [1, 0]], [Ageing(shape=0.5, rate=1), phases])))
    ageing, phases = layout.build(np.full(4, -1.0)).chain.waiting
    np.testing.assert_allclose([ageing.shape, ageing.rate], [-1, 1 / np.e])
    np.testing.assert_allclose(phases.generator, np.array([[-1, 1], [0, -1]]) / np.e)


def test_the_supports_that_a_saved_fit_holds_come_before_inherited_ones():
    model = ct.Model(STILL, Named(probs=[[0.2, 0.8], [0.6, 0.4]]))
    layout = Layout(model, supports={"emission.probs": "real"})
    np.testing.assert_allclose(layout.theta, [0.2, 0.8, 0.6, 0.4])


def test_a_subclass_with_its_own_log_prob_loses_the_familys_closed_forms():
    class Laplace(ct.Normal):
        def log_prob(self, value):
            return -jnp.abs(value - self.mean) / self.sd - jnp.log(2 * self.sd)

    class Tempered(ct.Independent):
        def log_prob(self, value):
            return super().log_prob(value) / 2

    laplace, data = Laplace(mean=[0, 1], sd=2), ct.Data([0, 1], [0.3, -4])
    expected = stats.laplace.logpdf([[0.3], [-4]], [0, 1], 2)
    for emission, share in (laplace, 1), (Tempered(laplace), 0.5):
        found = visit_log_likelihoods(ct.Model(STILL, emission), data)
        np.testing.assert_allclose(found, share * expected)
    assert laplace._tails(np.zeros(1), 2, np.zeros((1, 1))) is None
