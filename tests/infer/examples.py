"""Small models that many tests share, so that they share their compiled programs too."""

import numpy as np

import ctsmc_jax as ct

JUMP = np.array([[0, 0.7, 0.3], [0.5, 0, 0.5], [0.8, 0.2, 0]])
TIMES = np.array([0.0, 0.4, 1.7, 2.1, 2.15, 3.6, 4.0])
VALUES = np.array([0.1, -0.3, 1.2, 2.4, np.nan, 0.8, 1.1])
INITIAL = np.array([0.5, 1 / 3, 1 / 6])


def three_states(laws, jump=JUMP, initial=INITIAL, **options):
    emission = ct.Normal(mean=[0, 1, 2], sd=0.5)
    return ct.Model(ct.Chain(jump, laws), emission, initial=initial, **options)


def erlang(shapes=(2, 3, 4), scales=(0.5, 0.3, 0.2), **options):
    laws = [ct.Gamma(shape=k, scale=s) for k, s in zip(shapes, scales, strict=True)]
    return three_states(laws, **options)


def weibull(shapes=(1.5, 2, 3), scales=(1, 0.8, 0.9), **options):
    laws = [ct.Weibull(shape=k, scale=s) for k, s in zip(shapes, scales, strict=True)]
    return three_states(laws, **options)


def markov(scales=(1, 0.8, 0.9), **options):
    return three_states([ct.Exponential(rate=1 / s) for s in scales], **options)


def short_record():
    return ct.Data(TIMES, VALUES)


def one_way(law, **options):
    """A -> B, where B absorbs and the state is seen."""
    chain = ct.Chain([[0, 1], [0, 0]], [law, None], states=["A", "B"])
    return ct.Model(chain, initial=[1, 0], **options)


def close(actual, expected, tolerance):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)
