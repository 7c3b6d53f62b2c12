"""Pictures of results and models. Each function takes `ax=None` and returns matplotlib axes.

matplotlib is an extra: `pip install 'ctsmc-jax[plot]'`.
"""

from ._plot.checks import hazards, prevalence, residuals
from ._plot.laws import laws
from ._plot.paths import paths
from ._plot.results import currents, jump_counts, probabilities

__all__ = [
    "currents",
    "hazards",
    "jump_counts",
    "laws",
    "paths",
    "prevalence",
    "probabilities",
    "residuals",
]
