"""The emissions against SciPy, and their gradients at readings that are missing or impossible."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ctsmc_jax as ct
from ctsmc_jax._model.emissions import levels_of
from ctsmc_jax._model.emissions.base import draw

PROBS = np.array([[0.9, 0.1, 0], [0.2, 0.3, 0.5]])
CATEGORICAL = ct.Categorical(probs=PROBS)
NORMAL = ct.Normal(mean=[0, 2], sd=0.5)
POISSON = ct.Poisson(rate=[0, 3])


@jax.jit
def scores(emission, values):
    return jax.vmap(emission.log_prob)(values)


def test_log_probabilities():
    values = np.array([0, 1, 2, -1, 2.5, 99, np.nan])
    with np.errstate(divide="ignore"):
        categorical = np.log(np.concatenate([PROBS.T, np.zeros((3, 2))]))
    for emission, expected in [
        (CATEGORICAL, categorical),
        (NORMAL, stats.norm([0, 2], 0.5).logpdf(values[:-1, None])),
        (POISSON, stats.poisson([0, 3]).logpmf(values[:-1, None])),
    ]:
        np.testing.assert_allclose(scores(emission, values), [*expected, [0, 0]], atol=1e-14)


def test_independent_parts_add_and_may_be_missing():
    emission = ct.Independent(ct.Observed(), NORMAL, POISSON)
    found = scores(emission, np.array([[1, 0.3, 2], [np.nan, 0.3, np.nan]]))
    normal = stats.norm([0, 2], 0.5).logpdf(0.3)
    np.testing.assert_allclose(found, [[-np.inf, normal[1] + stats.poisson(3).logpmf(2)], normal])


def test_gradients_are_finite_at_missing_and_impossible_readings():
    class Above(ct.Emission):
        low: jax.Array

        def log_prob(self, value):
            return -jnp.sqrt(value - self.low)

    def total(emission, values):
        return jnp.exp(scores(emission, values)).sum()

    emission = ct.Independent(CATEGORICAL, NORMAL, POISSON, Above([2, 3]))
    values = np.array([[2, 0, 0, 4], [np.nan] * 4, [0, np.inf, 3, np.nan]])
    gradient = jax.jit(jax.grad(total))(emission, values)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    first = 0.5 * stats.norm(2, 0.5).pdf(0) * np.exp(-3 - 1)
    np.testing.assert_allclose(gradient.parts[2].rate, [0, -first])


def test_draws_have_the_states_moments():
    emission = ct.Independent(ct.Observed(), CATEGORICAL, NORMAL, POISSON)
    keys = jax.random.split(jax.random.key(0), 4000)
    draws = np.asarray(jax.jit(jax.vmap(lambda key: emission.sample(key, 1)))(keys))
    np.testing.assert_allclose(draws.mean(0), [1, 1.3, 2, 3], rtol=0.05)
    np.testing.assert_allclose(draws.var(0), [0, 0.61, 0.25, 3], rtol=0.1)
    with pytest.raises(ct.ModelError, match="Given cannot draw"):
        draw(ct.Given(), keys[0], 0)


def test_default_levels():
    states = ("a", "b")
    assert levels_of(ct.Observed(), states) == states
    assert levels_of(ct.Categorical(probs=np.eye(2)), states) == states
    assert levels_of(ct.Categorical(probs=np.eye(2), levels=["b", "a"]), states) == ("b", "a")
    assert levels_of(CATEGORICAL, states) == (0, 1, 2)
    assert levels_of(NORMAL, states) is None


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ct.Categorical(probs=[[0.2, 0.8], [9, 0.1]]), r"state 1.*\(9, 0.1\)"),
        (lambda: ct.Categorical(probs=[0.2, 0.8]), "a row for each state"),
        (lambda: ct.Categorical(probs=PROBS, levels=["a", "b"]), "2 levels.*3 columns"),
        (lambda: ct.Categorical(probs=PROBS, levels=[1, 1.0, 2]), "must differ"),
        (lambda: ct.Normal(mean=[0, 1], sd=[1, -2]), "-2 for state 1"),
        (lambda: ct.Normal(mean=[0, 1], sd=[1, 1, 1]), "2 values of mean and 3"),
        (lambda: ct.Normal(mean=0, sd=1), "a number for each state"),
        (lambda: ct.Poisson(rate=[-1, 1]), "-1 for state 0"),
        (lambda: ct.Independent(), "an emission for each column"),
        (lambda: ct.Independent([NORMAL]), "must be an emission"),
        (lambda: ct.Independent(NORMAL, ct.Given()), "several columns"),
    ],
)
def test_bad_emissions_are_refused(make, message):
    with pytest.raises(ct.ModelError, match=message):
        make()
