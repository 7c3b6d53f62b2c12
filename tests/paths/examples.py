"""Models for the tests of paths, and the checks of frequencies."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import ctsmc_jax as ct
from tests.infer.examples import TIMES, VALUES, three_states
from tests.oracles.phases import normal_log_likelihoods

KEY = jax.random.key(0)
LOGS = normal_log_likelihoods(VALUES, [0, 1, 2], 0.5)
DOSE = np.array([1, -1, -1, 0.5, 2, 0, 1.0])
EFFECTS = {"dose": [[0, 0.5, -0.4], [0.2, 0, 0.1], [-0.3, 0.6, 0]]}
BETWEEN = np.sort(np.concatenate([TIMES, *(TIMES[:-1] + np.diff(TIMES) * s for s in (0.2, 0.9))]))


class Uniform(ct.Waiting):
    def log_survival(self, age):
        return jnp.log(jnp.clip((2 - age) / 1.5, 0, 1))


def noisy():
    chain = ct.Chain([[0, 1], [1, 0]], [ct.Exponential(rate=1)] * 2, states=["A", "B"])
    emission = ct.Categorical(probs=[[0.9, 0.1], [0.2, 0.8]], levels=["a", "b"])
    return ct.Model(chain, emission, initial=[0.5, 0.5])


def competing(**options):
    laws = {(0, 1): (1.5, 1), (0, 2): (3, 1.5), (1, 0): (1.2, 2), (1, 2): (2, 1), (2, 0): (2, 0.7)}
    chain = ct.CompetingRisks({e: ct.Weibull(shape=k, scale=s) for e, (k, s) in laws.items()})
    return ct.Model(chain, ct.Normal(mean=[0, 1, 2], sd=0.5), initial=[0.5, 0.3, 0.2], **options)


def by_destination(**options):
    first = {1: ct.Gamma(shape=2, scale=0.2), 2: ct.Gamma(shape=3, scale=0.6)}
    laws = [first, ct.Gamma(shape=3, scale=0.3), ct.Gamma(shape=4, scale=0.2)]
    return three_states(laws, **options)


def jumps(paths):
    return np.array([len(path.jump_times) for path in paths])


def agree(counts, total, probs):
    """No count is in a binomial tail of less than 1 in 100,000."""
    probs = np.clip(np.asarray(probs, float), 0, 1)
    tails = stats.binom.cdf(counts, total, probs), stats.binom.sf(counts - 1, total, probs)
    assert np.min(tails) > 1e-5, (np.asarray(counts) / total, probs)


def states_agree(paths, at, probs):
    counts = (paths.at(at)[..., None] == np.arange(np.shape(probs)[-1])).sum(axis=0)
    agree(counts, len(paths), probs)


def none_beats_the_best(model, data, draws):
    counts, densities = jumps(draws), np.array([path.log_density for path in draws])
    assert np.isfinite(densities).all()
    for count in np.unique(counts):
        best = ct.viterbi(model, data, jumps=count)[0]
        assert densities[counts == count].max() <= best.log_density + 1e-6
