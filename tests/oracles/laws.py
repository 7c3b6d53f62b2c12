"""Cumulative hazards of the built-in laws in arbitrary precision, from their definitions."""

import mpmath as mp
import numpy as np

import ctsmc_jax as ct


def _from_tails(failure, survival):
    return -mp.log1p(-failure) if failure < 0.5 else -mp.log(survival)


def _gamma(age, shape, scale):
    x = age / scale
    if x > shape + 1:
        return -mp.log(mp.gammainc(shape, x, mp.inf, regularized=True))
    return -mp.log1p(-mp.gammainc(shape, 0, x, regularized=True))


def _log_normal(age, mu, sigma):
    score = (mp.log(age) - mu) / sigma
    return _from_tails(mp.ncdf(score), mp.ncdf(-score))


FORMULAS = {
    ct.Exponential: lambda age, rate: rate * age,
    ct.Weibull: lambda age, shape, scale: (age / scale) ** shape,
    ct.LogLogistic: lambda age, shape, scale: mp.log1p((age / scale) ** shape),
    ct.Lomax: lambda age, shape, scale: shape * mp.log1p(age / scale),
    ct.Gompertz: lambda age, shape, rate: rate * (mp.expm1(shape * age) / shape if shape else age),
    ct.Gamma: _gamma,
    ct.LogNormal: _log_normal,
}


def cumulative_hazard(law, age):
    age = mp.mpf(age)
    if isinstance(law, ct.PhaseType):
        return _phase_type(law, age)
    if isinstance(law, ct.Mixture):
        weights = [mp.mpf(w) for w in np.asarray(law.weights).tolist()]
        pairs = [
            (weight / sum(weights), cumulative_hazard(part, age))
            for weight, part in zip(weights, law.laws, strict=True)
        ]
        return _from_tails(
            sum(-w * mp.expm1(-h) for w, h in pairs), sum(w * mp.exp(-h) for w, h in pairs)
        )
    parameters = {name: mp.mpf(float(value)) for name, value in vars(law).items()}
    return FORMULAS[type(law)](age, **parameters)


def _phase_type(law, age):
    count = len(law.initial)
    with mp.workdps(40 + count * max(0, int(-mp.log10(age)))):
        initial = mp.matrix([np.asarray(law.initial).tolist()])
        alive = initial * mp.expm(mp.matrix(np.asarray(law.generator).tolist()) * age)
        return -mp.log(sum(alive) / sum(initial))


def log_cumulative_hazards(law, log_ages):
    with mp.workdps(40):
        ages = [mp.exp(float(log_age)) for log_age in np.asarray(log_ages)]
        return np.array([float(mp.log(cumulative_hazard(law, age))) for age in ages])
