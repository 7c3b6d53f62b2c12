"""check_law and check_emission pass sound classes, and name the fault in unsound ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctsmc_jax as ct
from ctsmc_jax._model.conformance import check_emission, check_law


def law_with(log_survival, scale=2.0, **methods):
    namespace = {"log_survival": lambda self, age: log_survival(age, self.scale), **methods}
    return type("Mine", (ct.Waiting,), {"__annotations__": {"scale": jax.Array}, **namespace})(
        scale
    )


def emission_with(log_prob, **methods):
    namespace = {"log_prob": lambda self, value: log_prob(value, self.rate), **methods}
    kind = type("Mine", (ct.Emission,), {"__annotations__": {"rate": jax.Array}, **namespace})
    return kind([1, 5])


def rayleigh(age, scale):
    return -0.5 * (age / scale) ** 2


def unguarded(age, scale):
    return -jnp.where(age > scale, 1 + jnp.sqrt(age - scale), age / scale)


def exponential(value, rate):
    return jnp.log(rate) - rate * value


def test_a_sound_law_passes():
    law = law_with(lambda age, s: -jnp.sqrt(age / s), scale=1e-7, mean=lambda self: 2 * self.scale)
    assert check_law(law) is None


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (ct.Weibull, "the class Weibull"),
        (law_with(lambda age, s: -np.log1p(age / s)), "jax.numpy in place of numpy"),
        (law_with(lambda age, s: -age / s if age > 0 else 0.0), "jnp.where in place of if"),
        (law_with(lambda age, s: -jnp.sum(age / s)), "keep their shape"),
        (law_with(lambda age, s: jnp.exp(-age / s)), "is 1 at age 0"),
        (law_with(lambda age, s: age / s), "never rises"),
        (law_with(lambda age, s: jnp.log(jnp.exp(-age / s) + 0.0 * age)), "is -inf at age"),
        (law_with(unguarded), "first derivative.*at age"),
        (law_with(lambda age, s: -age / jax.lax.stop_gradient(s)), "finite differences"),
        (law_with(rayleigh, hazard=lambda self, age: age), "Mine.hazard gives"),
        (law_with(rayleigh, sample=lambda self, key, shape: jnp.ones(shape)), "Mine.sample"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_of_laws_are_named(law, message):
    with pytest.raises(ct.ModelError, match=message):
        check_law(law)


def test_a_sound_emission_passes():
    assert check_emission(ct.Categorical(probs=[[1, 0], [0.3, 0.7]]), [0, 1, np.nan]) is None


@pytest.mark.parametrize(
    ("emission", "message"),
    [
        (emission_with(lambda x, rate: exponential(x, rate).sum()), "one number for each state"),
        (emission_with(lambda x, rate: jnp.log(rate - x)), "nan in state 0 for the value 3"),
        (emission_with(lambda x, rate: jnp.log(x) * rate), "-inf in every state"),
        (emission_with(lambda x, rate: -jnp.sqrt(x * rate)), "first derivative.*the value 0"),
        (emission_with(exponential, sample=lambda self, key, x: self.rate), "one reading"),
        (emission_with(exponential, sample=lambda self, key, x: self.rate[x]), "another state"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_of_emissions_are_named(emission, message):
    with pytest.raises(ct.ModelError, match=message):
        check_emission(emission, [0, 0.5, 3])
