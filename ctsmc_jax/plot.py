"""Pictures of results and models. Each function takes `ax=None` and returns matplotlib axes.

They need matplotlib, which the extra `plot` installs.
"""

from ._plot.checks import prevalence, residuals, transition_check
from ._plot.hazards import hazards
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
    "transition_check",
]
