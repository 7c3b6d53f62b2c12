"""Three-state models that the tests share, so that each sweep compiles once."""

from types import SimpleNamespace

import numpy as np

import ctsmc_jax as ct

JUMP = np.array([[0, 0.7, 0.3], [0.5, 0, 0.5], [0.8, 0.2, 0]])
ABSORBING = np.array([[0, 0.7, 0.3], [0.5, 0, 0.5], [0, 0, 0]])
TIMES = np.array([0.0, 0.4, 1.1, 1.5, 1.54, 2.2, 2.6])
VALUES = np.array([0.1, -0.3, 1.2, 2.4, np.nan, 0.8, 1.1])
INITIAL = np.array([0.5, 1 / 3, 1 / 6])
FIELDS = ("alpha", "beta", "forward_in", "forward_out", "backward_in", "backward_out")
BOUNDARIES = {
    "default": {},
    "jumps at both ends": {"end": "exit"},
    "steady state": {"initial": "stationary", "start": "equilibrium"},
    "under way, then a jump": {"start": "equilibrium", "end": "exit"},
    "given the first row": {"initial": None},
    "absorbing": {"jump": ABSORBING},
    "absorbing, under way": {"jump": ABSORBING, "start": "equilibrium", "end": "exit"},
}


def three_states(laws, jump=JUMP, initial=INITIAL, **options):
    laws = [law if row.any() else None for law, row in zip(laws, jump, strict=True)]
    emission = ct.Normal(mean=[0, 1, 2], sd=0.5)
    return ct.Model(ct.Chain(jump, laws), emission, initial=initial, **options)


def erlang(shapes=(2, 1, 4), scales=(0.5, 0.8, 0.2), unit=1.0, **options):
    laws = [ct.Gamma(shape=k, scale=s * unit) for k, s in zip(shapes, scales, strict=True)]
    return three_states(laws, **options)


def series(law):
    """A -> B -> C, where both stays have this law, C absorbs and the state is seen."""
    chain = ct.Chain([[0, 1, 0], [0, 0, 1], [0, 0, 0]], [law, law, None], states=["A", "B", "C"])
    return ct.Model(chain, initial=[1, 0, 0])


def record():
    return ct.Data(TIMES, VALUES)


def _kolmogorov(model, data, unit=1.0):
    result = ct.kolmogorov.forward(model, data, 2e-3 * unit)
    return SimpleNamespace(log_likelihood=result.log_likelihood, filtered=result.probs)


# Each method, and the error that it may have on these small records.
METHODS = {
    "adaptive": (lambda model, data, unit=1.0: ct.hsmm.adaptive(model, data), 1e-4),
    "discrete": (lambda model, data, unit=1.0: ct.hsmm.discrete(model, data, 1e-3 * unit), 5e-3),
    "kolmogorov": (_kolmogorov, 1e-4),
}


def close(actual, expected, tolerance):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)
