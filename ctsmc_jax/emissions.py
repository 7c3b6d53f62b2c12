"""The emissions: the law of a reading in each state.

`Gamma` and `LogNormal` here describe readings. The laws of stay of the same names are
`ctsmc_jax.Gamma` and `ctsmc_jax.LogNormal`.
"""

from ._model.emissions import (
    Beta,
    Binomial,
    Categorical,
    Emission,
    Gamma,
    Given,
    Independent,
    LogNormal,
    MultivariateNormal,
    NegativeBinomial,
    Normal,
    Observed,
    Poisson,
    StudentT,
    VonMises,
)

__all__ = [
    "Beta",
    "Binomial",
    "Categorical",
    "Emission",
    "Gamma",
    "Given",
    "Independent",
    "LogNormal",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Observed",
    "Poisson",
    "StudentT",
    "VonMises",
]
