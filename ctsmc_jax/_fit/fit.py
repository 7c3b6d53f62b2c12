"""Maximum likelihood, from the user's arguments to a `Fit`."""

import hashlib
import sys
from collections.abc import Sequence

import jax
import numpy as np

from .._arrays import is_traced
from .._data.table import Data
from .._errors import DataError, ModelError
from .._infer.mesh import Mesh
from .._infer.possible import require_possible
from .._infer.readings import check
from .._infer.refine import check_tol, widened
from .._model.model import Model
from .contest import Contest
from .ending import conclude
from .objective import Objective, Penalty
from .parameters import Layout, Names, Ties, on_device
from .result import Fit

MAX_FREE_PARAMETERS = 5000


def fit(
    model: Model,
    data: Data,
    mesh: Mesh | None = None,
    *,
    tol: float = 1e-6,
    fixed: Names = (),
    fit_initial: bool = False,
    tied: Ties = (),
    penalty: Penalty | None = None,
    starts: int | Sequence[Model] = 2,
    progress: bool | None = None,
) -> Fit:
    """Fit a model by maximum likelihood, in float64. Ctrl-C returns the best fit so far.

    Zero probabilities and rates stay zero, and an effect is free on every possible transition.

    Args:
        mesh: The mesh to begin on. It is replaced if it does not meet `tol`.
        tol: The bound on the error of the log-likelihood, divided by the number of rows.
        fixed: Names of parameters, as the summary prints them, or their prefixes.
        fit_initial: Whether the initial probabilities are free too.
        tied: Groups of parameters that share one value, each a prefix or a list of names.
        penalty: A JAX function of the model that is subtracted from the log-likelihood, such as
            minus a log prior.
        starts: How many: the model as given, then values from the data, then seeded scatter
            about those. Or a list of further models to start from, beside the first two.
        progress: Whether to show progress on standard error. By default, on a terminal or in a
            notebook.
    """
    if is_traced(model, data, mesh):
        raise ModelError(
            "fit cannot run under jit, grad or vmap; there, use unconstrain with log_likelihood"
        )
    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    with jax.enable_x64(True):
        model, data = widened((model, data))
        _check_inputs(model, data, mesh, tol)
        layout = Layout(model, fixed, tied, fit_initial)
        if len(layout.theta) > MAX_FREE_PARAMETERS:
            raise ModelError(
                f"the model has {len(layout.theta):,} free parameters, over fit's limit of "
                f"{MAX_FREE_PARAMETERS:,}; fix some, or use unconstrain with an optax loop"
            )
        contest = Contest(Objective(layout, data, mesh, penalty), tol)
        interrupted = contest.run(starts, progress)
    return _result(contest, interrupted, fit_initial, penalty is not None)


def _check_inputs(model: Model, data: Data, mesh: Mesh | None, tol: float) -> None:
    check(model, data)
    check_tol(tol)
    if not isinstance(mesh, Mesh | None):
        raise ModelError(f"mesh is {mesh!r:.80}; pass a Mesh, or give other options by name")
    if data.weights is not None and not data.weights.any():
        raise DataError("every subject has the weight 0; give some a positive weight")
    require_possible(model, data)


def _result(contest: Contest, interrupted: bool, fit_initial: bool, penalised: bool) -> Fit:
    objective, best = contest.objective, contest.best
    layout, data, point = objective.layout, objective.data, best.point
    ending = conclude(best, objective, contest.space, interrupted)
    reached = "" if interrupted else contest.tally()
    # A parameter that changes nothing keeps the value that it was given.
    theta = np.where(objective.felt, point.theta, layout.theta)
    return Fit(
        model=on_device(layout.build(theta)),
        log_likelihood=point.log_likelihood,
        converged=bool(ending.converged),
        message=f"{ending.message} {reached}".strip(),
        names=layout.names,
        n_parameters=int(objective.informed.sum()),
        starts=tuple(-np.inf if s is None else s.point.log_likelihood for s in contest.searches),
        _fixed=tuple(p.name for p in layout.fixed),
        _tied=tuple(tuple(p.name for p in group) for group in layout.tied),
        _fit_initial=bool(fit_initial),
        _supports=layout.supports,
        _penalised=penalised,
        _n_subjects=data.n_subjects,
        _n_rows=len(data.times),
        _weighted_rows=float(objective.weights[data.subject_index].sum()),
        _digest=_digest(data),
        _theta=theta,
        _steps=ending.steps,
        _inverse=ending.inverse,
        _sandwich=ending.sandwich,
        _flat=ending.flat,
        _notes=ending.notes,
    )


def _digest(data: Data) -> str:
    """Of the gaps and weights, which any order of rows and any coding of the readings share."""
    weights = np.ones(data.n_subjects) if data.weights is None else data.weights
    numbers = np.concatenate([np.sort(data.visits.gap), np.sort(weights)]).astype("<f4")
    return hashlib.sha256(numbers.tobytes()).hexdigest()[:16]
