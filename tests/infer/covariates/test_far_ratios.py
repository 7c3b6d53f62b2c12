"""An uncentred covariate, whose hazard ratio the baseline undoes, must change no answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ctsmc_jax as ct
from tests.conftest import slow_but

from ..examples import close

LAWS = {
    "exponential": lambda log_ratio: ct.Exponential(rate=jnp.exp(-log_ratio)),
    "weibull": lambda log_ratio: ct.Weibull(shape=2, scale=jnp.exp(log_ratio / 2)),
    "gompertz": lambda log_ratio: ct.Gompertz(shape=0.5, rate=jnp.exp(-log_ratio)),
}
JUMP = np.array([[0, 0.5, 0.5], [1, 0, 0], [0, 1, 0]])


def offset(law, log_ratio, extra=0.0):
    """The same process at the covariate 1, whatever `log_ratio` is."""
    effect = (log_ratio * jnp.where(JUMP > 0, 1.0, 0.0)).at[0, 1].add(extra)
    chain = ct.Chain(JUMP, [LAWS[law](log_ratio)] * 3)
    emission = ct.Normal(mean=[0, 1, 2], sd=1)
    return ct.Model(chain, emission, initial=[0.5, 0.3, 0.2], effects={"year": effect})


def record():
    return ct.Data([0, 1, 1.5], [0, 2, 1], covariates={"year": [1, 1, 1]})


def agree_in_float32(function, log_ratios):
    """Values, and slopes in `extra`, against central differences at a ratio of 1."""
    with jax.enable_x64(False):
        both = jax.jit(jax.value_and_grad(function, 1))
        low, middle, high = (both(0.0, extra)[0] for extra in (-0.03, 0.0, 0.03))
        for log_ratio in log_ratios:
            close(both(log_ratio, 0.0), (middle, (high - low) / 0.06), 1e-4)


@pytest.mark.slow
def test_the_likelihood_and_its_gradient_in_float32():
    with jax.enable_x64(False):
        data = record()
        mesh = ct.Mesh.uniform(data, 2)
    agree_in_float32(
        lambda *at: ct.log_likelihood(offset("weibull", *at), data, mesh), (-50.0, 60.0)
    )


@pytest.mark.parametrize("law", slow_but(["exponential", "weibull"], LAWS))
def test_occupancy_and_its_gradient_in_float32(law):
    def share(*at):
        return ct.occupancy(offset(law, *at), covariates={"year": 1})[0]

    agree_in_float32(share, (-60.0, 60.0))


def test_mean_stays():
    for log_ratio in -800.0, -400.0, 800.0:
        means = ct.mean_stays(offset("weibull", log_ratio), covariates={"year": 1})
        close(means, np.sqrt(np.pi) / 2, 1e-9)


def test_the_slope_of_a_mean_stay_in_a_generator_of_tiny_rates():
    def log_mean(log_rate):
        rate = jnp.exp(log_rate)
        chain = ct.Chain.from_generator([[0, rate, 3e-25], [1, 0, 0], [1, 0, 0]])
        return jnp.log(ct.mean_stays(chain)[0]) + chain.jump[0, 1]

    with jax.enable_x64(False):
        close(jax.jit(jax.grad(log_mean))(np.log(1e-25)), -1 / 4 + 3 / 16, 1e-5)


@pytest.mark.parametrize(
    ("law", "log_ratio"), [("gompertz", -400.0), ("weibull", -800.0), ("weibull", 800.0)]
)
def test_a_ratio_beyond_float64_is_refused(law, log_ratio):
    with pytest.raises(ct.AccuracyError, match=rf"exp\({log_ratio:.0f}\).*centre.*'year'"):
        ct.log_likelihood(offset(law, log_ratio), record())


def test_a_ratio_that_underflows_only_stops_the_jump():
    chain = ct.Chain([[0, 1], [0, 0]], [ct.Weibull(shape=2, scale=1), None])
    model = ct.Model(chain, initial=[1, 0], effects={"dose": {(0, 1): -800}})
    data = ct.Data([0, 1, 2], [0, 0, 0], covariates={"dose": [0, 1, 1]})
    close(ct.log_likelihood(model, data), -1, 1e-6)
