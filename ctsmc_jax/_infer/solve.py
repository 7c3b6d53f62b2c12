"""Run a compiled sweep for a verb: on the caller's mesh, or on one chosen to meet `tol`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import float_dtype, is_staging, is_traced
from .._data.labels import describe_visit
from .._data.table import Data
from .._errors import AccuracyError
from .._mesh.mesh import Mesh, cells_for
from .._mesh.planning import LARGE, Planner
from .._mesh.stops import Record
from .._model.model import Model
from .comparison import Kernel
from .kernels import Outcome
from .precision import check_tol, on_host, widened
from .problem import assemble, pad
from .refine import refine, require_concrete


def solve(
    verb: str,
    kernel: Kernel,
    model: Model,
    data: Data,
    record: Record,
    mesh: Mesh | None,
    tol: float,
) -> Outcome:
    """The kernel's outcome: traced and exact in size, or else padded NumPy arrays."""
    traced = is_traced(model, data, record, mesh)
    if isinstance(mesh, Mesh) and not traced and record.asked is not None and mesh._recipe.tol:
        # The mesh has no cells for the new times, and here a new one can be checked.
        mesh, tol = None, min(tol, mesh._recipe.tol)
    if mesh is None:
        require_concrete(verb, model, data, record)
        check_tol(tol)
        with on_host():
            model, data, record = widened((model, data, record))
            return refine(Planner(model, data, record, tol), kernel)[2]
    traced = traced or is_staging()
    roomy = not traced and len(record.visit) <= LARGE
    problem = assemble(model, data, record, cells_for(mesh, model, record, roomy))
    if traced:
        return kernel(model, problem)
    outcome = jax.tree.map(np.asarray, kernel(model, pad(problem)))
    if np.isnan(outcome.totals.log_likelihood).any():
        stop = int(np.argmin(outcome.totals.total[: len(record.visit)].real >= 0))
        raise AccuracyError(
            f"{describe_visit(data, int(record.visit[stop]))}: the mesh is too coarse for this "
            "model; make it anew with ct.make_mesh(model, data), or pass none"
        )
    return outcome


def delivered(array: Any) -> jax.Array:
    """A result as a JAX array of the user's float type, at no cost in compilation."""
    return (
        jnp.asarray(array) if is_traced(array) else jax.device_put(np.asarray(array, float_dtype()))
    )
