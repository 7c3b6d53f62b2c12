"""`make_mesh`: a mesh that is chosen once, and then passed into transformed functions."""

import contextlib
import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._arrays import float_dtype, is_staging
from .._data.table import Data
from .._errors import ModelError
from .._mesh.comparison import Totals
from .._mesh.mesh import Mesh
from .._mesh.serving import serve
from .._mesh.stops import make_record
from .._model.model import Model
from .kernels import Kernel, filtering
from .matching.pair import matched
from .precision import check_tol, on_host, widened
from .query import make_query
from .scenario import Covariates, scenario
from .solve import choose, host_problem, in_a_program, plan, require_concrete


def checked_mesh(model: Model, data: Data, tol: float, kernel: Kernel) -> tuple[Mesh, Totals]:
    """A mesh on which the kernel meets `tol`, and the totals on the finer one that checked it."""
    with on_host():
        model, data = widened((model, data))
        record = make_record(model, data)
        problem = host_problem(model, data, record)
        planner = plan(problem, data, record, tol, any_rows=True)
        chosen = choose(problem, planner, kernel, lean=True)
        return planner.mesh(*chosen[:3]), chosen.outcome.totals


def make_mesh(model: Any, data: Any, tol: float = 1e-6, *, covariates: Covariates = None) -> Mesh:
    """A mesh on which the log-likelihood errs by less than `tol` for each row.

    State probabilities on it are good to ten times `tol`. It also serves nearby parameters, and
    other readings at the same times. `make_mesh(chain, at)` gives the mesh for predictions.

    Args:
        covariates: For the predictions of a model with effects: the values to make it for.

    Raises:
        AccuracyError: No mesh within the limits meets `tol`.
    """
    require_concrete("make_mesh", model, data, covariates)
    check_tol(tol)
    if not isinstance(data, Data):
        model, data = scenario(model, data, covariates)
    elif covariates is not None:
        raise ModelError(
            "covariates= is for a mesh of predictions; data bring their own, so drop it"
        )
    model, data = matched(model, data)
    mesh, exact = checked_mesh(model, data, tol, filtering)
    return mesh if float_dtype() == np.float64 else _with_rounding(model, data, mesh, exact, tol)


def _with_rounding(model: Model, data: Data, mesh: Mesh, exact: Totals, tol: float) -> Mesh:
    """The mesh was chosen in float64. Add what float32 loses, beyond the last digits of a sum."""
    with jax.ensure_compile_time_eval() if is_staging() else contextlib.nullcontext():
        record = make_record(model, data)
        served = serve(mesh, model, record, data.n_subjects)
        outcome = in_a_program(filtering, model, make_query(model, data, record), served)
        rounded = np.asarray(outcome.totals.log_likelihood)
    possible = np.isfinite(exact.log_likelihood)
    lost = np.abs(rounded[possible] - exact.log_likelihood[possible]).sum()
    error = (lost - 3e-7 * np.abs(exact.offset).sum()) / len(data.times)
    if not error <= tol:
        warnings.warn(
            f"in float32 the log-likelihood errs by {error:.1g} a row, more than tol="
            f'{tol:g}; call jax.config.update("jax_enable_x64", True) first',
            RuntimeWarning,
            stacklevel=3,
        )
    return eqx.tree_at(lambda mesh: mesh.error, mesh, np.array(np.maximum(mesh.error, error)))
