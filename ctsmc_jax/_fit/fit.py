"""Maximum likelihood, from the user's arguments to a `Fit`."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from .._arrays import float_dtype, is_traced
from .._data.digest import digest_bytes
from .._data.sketch import sketch
from .._data.table import Data
from .._errors import DataError, ModelError
from .._infer.devices import sum_over_processes
from .._infer.matching.covariates import knowing_levels
from .._infer.matching.pair import matched
from .._infer.matching.ties import require_instant_stays
from .._infer.possible import require_possible
from .._infer.precision import check_tol, widened
from .._infer.readings import encode
from .._mesh.mesh import Mesh
from .._model.model import Model
from .centring import Centring
from .design import count_collinear
from .optimise.convergence import conclude
from .optimise.multistart import Multistart
from .optimise.objective import Objective, Penalty
from .parameters.free import Layout, Names, Ties, on_device
from .processes import pooled, together
from .progress import Progress
from .result import Fit
from .summary import counted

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
    seconds: float | None = None,
) -> Fit:
    """Fit a model by maximum likelihood, in float64. Ctrl-C returns the best fit so far.

    Zero probabilities and rates stay zero, and an effect is free on every possible transition.
    If the baseline at covariates of 0 cannot be represented, the fitted model has a `centre`.
    Under `jax.distributed` every process calls this with its own subjects, and gets the same fit.

    Args:
        model: The graph, the families and the covariates. Its numbers are one of the starts.
        data: The rows of one subject or many.
        mesh: The mesh to begin on. It is replaced if it does not meet `tol`.
        tol: The bound on the error of the log-likelihood, divided by the number of rows.
        fixed: Names of parameters, as the summary prints them, or their prefixes.
        fit_initial: Whether the initial probabilities are free too.
        tied: Groups of parameters that share one value, each a prefix or a list of names.
        penalty: A JAX function of the model that is subtracted from the log-likelihood, such as
            minus a log prior.
        starts: How many: the model as given, then values from the data, then seeded scatter about
            those. Or a list of further models to start from, beside the first two.
        progress: Whether to show progress on standard error. By default a long fit does, as one
            line on a screen or as a line now and then in a log file.
        seconds: Stop after about this long, and return the best fit so far.

    Returns:
        A `Fit`. Read its `message` unless it has `converged`.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
        >>> data = ct.Data([0, 1, 0, 1], ["well", "well", "well", "ill"], subjects=[1, 1, 2, 2])
        >>> fit = ct.fit(ct.Model(chain), data)
        >>> fit.converged, round(float(fit.model.chain.waiting[0].rate), 3)
        (True, 0.693)
    """
    if is_traced(model, data, mesh):
        raise ModelError(
            "fit cannot run under jit, grad or vmap; there, use unconstrain with log_likelihood"
        )
    clock, bits = Progress(progress, seconds), 8 * float_dtype().itemsize
    with jax.enable_x64(True):
        model, data = widened((model, data))
        model, data = _check_inputs(model, data, mesh, tol)
        layout = Layout(model, fixed, tied, fit_initial)
        with together():
            require_instant_stays(layout.build(layout.theta + 0.01), data, fitted=True)
        if len(layout.theta) > MAX_FREE_PARAMETERS:
            raise ModelError(
                f"the model has {len(layout.theta):,} free parameters, over fit's limit of "
                f"{MAX_FREE_PARAMETERS:,}; fix some, or use unconstrain with an optax loop"
            )
        centring = Centring(layout, data)
        penalty = centring.penalty(penalty)
        searches = Multistart(Objective(centring.layout, data, mesh, tol, penalty, clock))
        interrupted = searches.run(centring.starts(starts))
        found = _result(searches, centring, bits, interrupted, fit_initial, penalty is not None)
    return dataclasses.replace(found, model=on_device(found.model), _sketch=sketch(data))


def _check_inputs(model: Model, data: Data, mesh: Mesh | None, tol: float) -> tuple[Model, Data]:
    check_tol(tol)
    if not isinstance(mesh, Mesh | None):
        raise ModelError(f"mesh is {mesh!r:.80}; pass a Mesh, or give other options by name")
    with together():
        model, data = matched(model, data)
        require_possible(model, data)
    if not sum_over_processes(np.array(int(data.weights is None or data.weights.any()))):
        raise DataError("every subject has the weight 0; give some a positive weight")
    return knowing_levels(model, data), data


def _result(
    starts: Multistart,
    centring: Centring,
    bits: int,
    interrupted: str,
    fit_initial: bool,
    penalised: bool,
) -> Fit:
    objective, best = starts.objective, starts.best
    layout, data, point = objective.layout, objective.data, best.point
    ending = conclude(best, objective, starts.space, interrupted)
    reached = "" if interrupted else starts.tally()
    # A parameter that changes nothing keeps the value that it was given.
    theta = np.where(objective.felt, point.theta, layout.theta)
    collinear = count_collinear(layout, layout.build(theta), data, objective.informed)
    if collinear:
        remark = f"Covariates are collinear, so the AIC leaves out {counted(collinear, 'effect')}."
        ending = ending._replace(caveats=[*ending.caveats, remark])
    model, theta, ending = centring.restated(theta, objective.felt, ending, bits)
    sizes = [data.n_subjects, len(data.times), objective.weights[data.subject_index].sum()]
    subjects, rows, weighted_rows = sum_over_processes(np.array(sizes, float)).tolist()
    return Fit(
        model=model,
        log_likelihood=point.log_likelihood,
        converged=bool(ending.converged),
        message=f"{ending.message} {reached}".strip(),
        names=layout.names,
        n_parameters=int(objective.informed.sum()) - collinear,
        starts=tuple(-np.inf if s is None else s.point.log_likelihood for s in starts.searches),
        _fixed=tuple(p.name for p in layout.fixed),
        _tied=tuple(tuple(p.name for p in group) for group in layout.tied),
        _fit_initial=bool(fit_initial),
        _supports=layout.supports,
        _penalised=penalised,
        _n_subjects=int(subjects),
        _n_rows=int(rows),
        _weighted_rows=weighted_rows,
        _digest=_digest(layout.model, data),
        _theta=theta,
        _steps=ending.steps,
        _inverse=ending.inverse,
        _sandwich=ending.sandwich,
        _flat=ending.flat,
        _notes=ending.notes,
    )


def _digest(model: Model, data: Data) -> str:
    states = model.chain.states
    own = digest_bytes(data, encode(model, data), model.emission._levels(states), states)
    return pooled(own[None]).sum(0, np.uint8).tobytes().hex()
