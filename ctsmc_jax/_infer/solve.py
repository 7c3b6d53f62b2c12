"""Run a kernel for a verb: on the caller's mesh, or on one chosen to meet `tol`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import AnyArray, float_dtype, is_staging, is_traced
from .._compile import compiled
from .._data.labels import describe_visit
from .._data.table import Data
from .._errors import AccuracyError, DataError, ModelError
from .._mesh.comparison import Judge, Outcome
from .._mesh.division import Division, Paged
from .._mesh.grading import order_for
from .._mesh.mesh import Mesh, Resolution, plan_of, tol_of
from .._mesh.planning import Planner
from .._mesh.ratios import check_ratios
from .._mesh.refine import LEAN, Chosen, calibrate, refine
from .._mesh.serving import Served, serve
from .._mesh.stops import Record
from .._mesh.suiting import is_suspect, warn_if_unsuited
from .._model.model import Model
from .kernels import Kernel, likelihood
from .possible import first_impossible
from .precision import check_tol, on_host, widened
from .problem import Problem
from .query import Query, make_query
from .readings import visit_log_likelihoods
from .sweeper import PathSweeper, Sweeper, path_is_known

# The stops on which the density of a large record's cells is learnt.
_SAMPLE = 1000


def plan(
    problem: Problem,
    data: Data,
    record: Record,
    tol: float,
    *,
    any_rows: bool = False,
    **options: Any,
) -> Planner:
    """With `any_rows` the mesh is to serve other readings too, and so keeps cells where these rule
    out a jump. The other options are the planner's."""
    hazards = problem.tabulated(options.get("order") or order_for(tol))
    return Planner(
        problem.model, hazards, data, record, tol, problem.closed(not any_rows), **options
    )


def choose(
    problem: Problem,
    planner: Planner,
    kernel: Kernel,
    start: Resolution | None = None,
    *,
    lean: bool = False,
) -> Chosen:
    """A division on which the kernel meets the planner's tolerance.

    With `lean` the division itself is wanted. Otherwise only the finer one that checked it is.
    """
    model, data, record = problem.model, planner.data, planner.record

    def possible() -> np.ndarray:
        visit = first_impossible(model, data, visit_log_likelihoods(model, data))
        stop = np.where(visit < 0, len(record.visit), record.of_visit[visit])
        return np.arange(len(record.visit)) < stop[record.stops.subject]

    def run(problem: Problem, division: Division, only: AnyArray) -> Outcome:
        with np.errstate(all="ignore"):
            sweeper = PathSweeper if planner.known_path else Sweeper
            return kernel(sweeper(problem, division, only=only))

    factor, slack = LEAN if lean else 1.0, 1.0
    if (
        start is None
        and len(record.visit) >= 5 * _SAMPLE
        and not planner.markov
        and not problem.complete
    ):
        sample = planner.head(_SAMPLE)
        judge = Judge(sample, lambda: possible()[:_SAMPLE])
        factor, slack = calibrate(
            sample, functools.partial(run, problem.head(_SAMPLE)), judge, lean
        )
    judge = Judge(planner, possible, slack)
    return refine(
        planner, functools.partial(run, problem), judge, start or planner.first_guess(factor), lean
    )


def checked_division(
    mesh: Mesh | None, problem: Problem, data: Data, record: Record, tol: float
) -> Division | None:
    """On the host: the cells of a mesh from `make_mesh`, if it suits this problem and `tol`."""
    planned, settings = (None, None) if mesh is None else plan_of(mesh)
    if mesh is None or planned is None or not settings or (settings.tol or np.inf) > tol:
        return None
    try:
        served = serve(mesh, problem.model, record, data.n_subjects)
    except (DataError, ModelError):
        return None
    if not served.fits or record.stops.slopes is not None:
        return None
    planned, division = jax.tree.map(np.asarray, widened((planned, served.division)))
    if division.scheme is None or settings.sizes is None:
        return division
    own = plan(
        problem, data, record, settings.tol or tol, any_rows=True, order=settings.sizes.order
    )
    return None if is_suspect(planned, settings.sizes, own) else division


def host_problem(model: Model, data: Data, record: Record) -> Problem:
    """Of values that are `widened`, and `on_host`."""
    return Problem(model, make_query(model, data, record))


@compiled
def _traced(
    kernel: Kernel, model: Model, query: Query, division: Division, pages: Paged, fits: AnyArray
) -> Outcome:
    model, query, division, pages = jax.tree.map(_as_traced, (model, query, division, pages))
    outcome = kernel(Sweeper(Problem(model, query), division, pages))
    value = jnp.where(fits, outcome.totals.log_likelihood, jnp.nan)
    return outcome._replace(totals=outcome.totals._replace(log_likelihood=value))


def _as_traced(leaf: Any) -> Any:
    return leaf.astype(float_dtype()) if is_traced(leaf) and leaf.dtype.kind == "f" else leaf


def in_a_program(kernel: Kernel, model: Model, query: Query, served: Served) -> Outcome:
    """As part of the caller's program, or as one of its own for these sizes."""
    return _traced(kernel, model, query, served.division, served.pages(), served.fits)


def solve(
    verb: str,
    kernel: Kernel,
    model: Model,
    data: Data,
    record: Record,
    mesh: Mesh | None,
    tol: float,
) -> Outcome:
    """The kernel's outcome: traced, or else NumPy arrays that were computed in float64."""
    traced = is_traced(model, data, record, mesh)
    if isinstance(mesh, Mesh) and not traced and record.asked is not None and plan_of(mesh)[0]:
        # The mesh has no cells for the new times, and here a new one can be checked.
        mesh, tol = None, tol_of(mesh, tol)
    if mesh is None:
        require_concrete(verb, model, data, record)
        check_tol(tol)
        with on_host():
            model, data, record = widened((model, data, record))
            problem = host_problem(model, data, record)
            known = kernel is likelihood and path_is_known(problem)
            if known and record.stops.slopes is None:
                check_ratios(model, record.stops)
                return kernel(PathSweeper(problem))
            planner = plan(problem, data, record, tol, known_path=known)
            if planner.exact:  # A matrix exponential has no error to estimate.
                with np.errstate(all="ignore"):
                    outcome = kernel(Sweeper(problem, planner.divide(planner.first_guess())))
                if np.isfinite(outcome.totals.log_likelihood).all():
                    return outcome
            return choose(problem, planner, kernel).outcome
    served = serve(mesh, model, record, data.n_subjects)
    served.require_fit()
    if traced or is_staging():
        return in_a_program(kernel, model, make_query(model, data, record), served)
    with on_host(), np.errstate(all="ignore"):
        model, data, record, division = widened((model, data, record, served.division))
        problem = host_problem(model, data, record)
        if kernel is likelihood and record.stops.slopes is None and path_is_known(problem):
            return kernel(PathSweeper(problem))

        def run(division: Division, only: AnyArray) -> Outcome:
            return kernel(Sweeper(problem, division, only=only))

        outcome = run(jax.tree.map(np.asarray, division), None)
        if verb != "mesh_error" and not np.isnan(outcome.totals.log_likelihood).any():
            planner = functools.partial(plan, problem, data, record, any_rows=True)
            warn_if_unsuited(mesh, model, planner, run, outcome.totals)
    if np.isnan(outcome.totals.log_likelihood).any():
        stop = int(np.argmin(outcome.totals.total.real >= 0))
        raise AccuracyError(
            f"{describe_visit(data, int(record.visit[stop]))}: the mesh is too coarse for this "
            "model; make it anew with ct.make_mesh(model, data), or pass none"
        )
    return outcome


def require_concrete(verb: str, *trees: object) -> None:
    """A mesh is chosen from values, which a transformation hides."""
    if is_traced(*trees):
        raise ModelError(
            f"{verb} cannot choose a mesh under jit, grad or vmap. Add this line outside,\n\n"
            "    mesh = ct.make_mesh(model, data)\n\n"
            f"and pass the mesh third. For traced times use ct.Mesh.uniform(data, cells_per_gap)."
        )


def delivered(array: Any) -> jax.Array:
    """A result as a JAX array of the user's float type, at no cost in compilation."""
    return (
        jnp.asarray(array) if is_traced(array) else jax.device_put(np.asarray(array, float_dtype()))
    )
