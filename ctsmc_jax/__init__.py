"""Hidden continuous-time semi-Markov chains in JAX.

A name is imported on first use, so that `ctsmc --help` does not wait for JAX.
"""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from . import emissions, hsmm, kolmogorov, online, plot, testing  # noqa: F401
    from ._data.counts import transition_counts
    from ._data.table import Data
    from ._diagnostics.compare import LikelihoodRatio, likelihood_ratio_test
    from ._diagnostics.prevalence import Prevalence, prevalence
    from ._diagnostics.residuals import Residuals, residuals
    from ._diagnostics.transitions import TransitionCheck, transition_check
    from ._errors import AccuracyError, DataError, ModelError
    from ._fit.fit import fit
    from ._fit.minibatch import minibatches
    from ._fit.parameters.free import unconstrain
    from ._fit.parameters.links import Interval
    from ._fit.result import Fit
    from ._infer.devices import sum_over_processes
    from ._infer.verbs.counts import JumpCounts, jump_counts
    from ._infer.verbs.currents import Currents, currents
    from ._infer.verbs.likelihood import log_likelihood
    from ._infer.verbs.marginals import Filtered, Smoothed, filter, smooth
    from ._infer.verbs.meshing import make_mesh, mesh_error
    from ._io.saved.saving import load, save
    from ._io.tables.read_table import read_table
    from ._mesh.mesh import Mesh
    from ._model.chains import Chain, CompetingRisks
    from ._model.covariates.trend import Trend
    from ._model.emissions import (
        Categorical,
        Emission,
        Given,
        Independent,
        Normal,
        Observed,
        Poisson,
    )
    from ._model.laws import *  # noqa: F403
    from ._model.model import Model
    from ._model.waiting import Waiting
    from ._paths.path import Draws, Path, Paths
    from ._paths.sample import sample
    from ._paths.sampling import sample_paths
    from ._paths.simulate import simulate
    from ._paths.viterbi import viterbi
    from ._predict.over_time import (
        expected_entries,
        first_passage,
        time_in_states,
        transition_probs,
    )
    from ._predict.summaries import jump_probs, mean_passage, mean_stays, occupancy

__all__ = [
    "AccuracyError",
    "Categorical",
    "Chain",
    "CompetingRisks",
    "Currents",
    "Data",
    "DataError",
    "Draws",
    "Emission",
    "Exponential",
    "Filtered",
    "Fit",
    "Gamma",
    "Given",
    "Gompertz",
    "Independent",
    "Interval",
    "JumpCounts",
    "LikelihoodRatio",
    "LogLogistic",
    "LogNormal",
    "Lomax",
    "Mesh",
    "Mixture",
    "Model",
    "ModelError",
    "Normal",
    "Observed",
    "Path",
    "Paths",
    "PhaseType",
    "Poisson",
    "Prevalence",
    "Residuals",
    "Smoothed",
    "SplineHazard",
    "TransitionCheck",
    "Trend",
    "Waiting",
    "Weibull",
    "currents",
    "expected_entries",
    "filter",
    "first_passage",
    "fit",
    "jump_counts",
    "jump_probs",
    "likelihood_ratio_test",
    "load",
    "log_likelihood",
    "make_mesh",
    "mean_passage",
    "mean_stays",
    "mesh_error",
    "minibatches",
    "occupancy",
    "prevalence",
    "read_table",
    "residuals",
    "sample",
    "sample_paths",
    "save",
    "simulate",
    "smooth",
    "sum_over_processes",
    "time_in_states",
    "transition_check",
    "transition_counts",
    "transition_probs",
    "unconstrain",
    "viterbi",
]

_HOMES = {
    "_io.tables.read_table": ("read_table",),
    "_data.counts": ("transition_counts",),
    "_data.table": ("Data",),
    "_errors": ("AccuracyError", "DataError", "ModelError"),
    "_diagnostics.prevalence": ("Prevalence", "prevalence"),
    "_diagnostics.residuals": ("Residuals", "residuals"),
    "_diagnostics.transitions": ("TransitionCheck", "transition_check"),
    "_diagnostics.compare": ("LikelihoodRatio", "likelihood_ratio_test"),
    "_fit.fit": ("fit",),
    "_fit.minibatch": ("minibatches",),
    "_fit.parameters.free": ("unconstrain",),
    "_fit.parameters.links": ("Interval",),
    "_fit.result": ("Fit",),
    "_io.saved.saving": ("load", "save"),
    "_infer.verbs.counts": ("JumpCounts", "jump_counts"),
    "_infer.verbs.currents": ("Currents", "currents"),
    "_infer.devices": ("sum_over_processes",),
    "_infer.verbs.likelihood": ("log_likelihood",),
    "_infer.verbs.marginals": ("Filtered", "Smoothed", "filter", "smooth"),
    "_mesh.mesh": ("Mesh",),
    "_paths.path": ("Draws", "Paths", "Path"),
    "_predict.over_time": (
        "expected_entries",
        "first_passage",
        "time_in_states",
        "transition_probs",
    ),
    "_predict.summaries": ("jump_probs", "mean_passage", "mean_stays", "occupancy"),
    "_infer.verbs.meshing": ("make_mesh", "mesh_error"),
    "_paths.sample": ("sample",),
    "_paths.sampling": ("sample_paths",),
    "_model.covariates.trend": ("Trend",),
    "_paths.simulate": ("simulate",),
    "_paths.viterbi": ("viterbi",),
    "_model.chains": ("Chain", "CompetingRisks"),
    "_model.model": ("Model",),
    "_model.waiting": ("Waiting",),
}
_SUBMODULES = ("emissions", "hsmm", "kolmogorov", "online", "plot", "testing")


def __getattr__(name: str) -> _typing.Any:
    if name in _SUBMODULES:
        return _importlib.import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(_importlib.import_module(f".{home}", __name__), name)
            return globals()[name]
    for home in ("laws", "emissions") if name in __all__ else ():
        if family := getattr(_importlib.import_module(f"._model.{home}", __name__), name, None):
            return globals().setdefault(name, family)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
