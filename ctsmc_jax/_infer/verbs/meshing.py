"""`make_mesh`: a mesh that is chosen once and passed into transformed functions; and its error."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import float_dtype, is_staging, is_traced, namespace
from ..._data.table import Data
from ..._errors import AccuracyError, ModelError
from ..._mesh.comparison import Totals, row_error
from ..._mesh.mesh import Mesh, of_higher_order, require_mesh
from ..._mesh.serving import serve
from ..._mesh.stops import make_record
from ..._mesh.suiting import share_first_guess
from ..._model.model import Model
from ..kernels import Kernel, filtering
from ..matching.pair import matched
from ..precision import check_tol, on_host, widened
from ..query import make_query
from ..scenario import Covariates, scenarios
from ..solve import choose, delivered, host_problem, in_a_program, plan, require_concrete, solve

# A mesh that was refined for one model is checked again for the others, this often at most.
_MOST_PASSES = 4
# The higher order has an error too, which hides a part of the mesh's.
_SAFETY = 1.25


def checked_mesh(model: Model, data: Data, tol: float, kernel: Kernel) -> tuple[Mesh, Totals]:
    """A mesh on which the kernel meets `tol`, and the totals on the finer one that checked it."""
    mesh, totals = _checked_for_all([(model, data)], tol, kernel)
    return mesh, totals[0]


def _checked_for_all(
    pairs: list[tuple[Model, Data]], tol: float, kernel: Kernel
) -> tuple[Mesh, dict[int, Totals]]:
    """The totals are those of the pairs that need a mesh, by their places in the list."""
    with on_host():
        problems, planners = [], []
        for model, data in widened(pairs):
            record = make_record(model, data)
            problems.append(host_problem(model, data, record))
            planners.append(plan(problems[-1], data, record, tol, any_rows=True))
        if len({(each.model.end, len(each.record.visit)) for each in planners}) > 1:
            raise ModelError(
                "the models differ in their end, or read the data's tied rows differently; make a "
                "mesh for each kind"
            )
        # Any mesh serves exponential laws exactly.
        places = [n for n, planner in enumerate(planners) if not planner.exact] or [0]
        if len(places) > 1:
            share_first_guess([planners[n] for n in places])
        chosen, passed = None, {}
        for place in places * _MOST_PASSES:
            start = None if chosen is None else chosen.resolution
            chosen = choose(problems[place], planners[place], kernel, start, lean=True)
            if start is not None and not all(map(np.array_equal, start, chosen.resolution)):
                passed.clear()
            passed[place] = chosen.error, chosen.outcome.totals
            if len(passed) == len(places):
                error = max(error for error, _ in passed.values())
                mesh = planners[place].mesh(chosen.resolution, chosen.division, error)
                return mesh, {n: totals for n, (_, totals) in passed.items()}
    raise AccuracyError(
        f"no one mesh was found that meets tol={tol:g} for all {len(pairs)} models; leave out the "
        "most extreme of them, or pass a larger tol"
    )


def make_mesh(
    model: Any,
    data: Any,
    tol: float = 1e-6,
    *,
    covariates: Covariates = None,
    elapsed: Any = None,
    start_time: Any = None,
) -> Mesh:
    """A mesh on which the log-likelihood errs by less than `tol` for each row.

    State probabilities on it are good to ten times `tol`. It also serves nearby parameters, and
    other readings at the same times. `make_mesh(chain, at)` gives the mesh for predictions.

    Args:
        model: A model, or a list of models that the one mesh must serve, such as draws from a
            prior. For predictions, chains will do.
        data: The `Data`, or the times of a prediction.
        tol: The bound on the log-likelihood's error divided by the number of rows.
        covariates: For the predictions of a model with effects: the values to make it for.
        elapsed: For predictions, as they take it.
        start_time: Likewise.

    Returns:
        The `Mesh`, to pass as a verb's third argument under `jit`, `grad` and `vmap`.

    Raises:
        AccuracyError: No mesh within the limits meets `tol`.

    Example:
        >>> def model(shape):
        ...     return ct.Model(ct.Chain([[0, 1], [1, 0]], [ct.Weibull(shape=shape, scale=1)] * 2))
        >>> data = ct.Data([0, 1, 2.5], [0, 1, 1])
        >>> mesh = ct.make_mesh([model(1.0), model(4.0)], data)
        >>> bool(mesh.error < 1e-6)
        True
    """
    models = list(model) if isinstance(model, (Sequence, Iterator)) else [model]
    if not models:
        raise ModelError("the list of models is empty; give make_mesh at least one")
    who = covariates, elapsed, start_time
    require_concrete("make_mesh", models, data, who)
    check_tol(tol)
    if not isinstance(data, Data):
        pairs = [pair for each in models for pair in scenarios(each, data, *who)]
    elif any(each is not None for each in who):
        raise ModelError(
            "covariates=, elapsed= and start_time= are for a mesh of predictions; data bring "
            "their own, so drop them"
        )
    else:
        pairs = [matched(each, data) for each in models]
    mesh, exact = _checked_for_all(pairs, tol, filtering)
    if float_dtype() == np.float64:
        return mesh
    error = np.max([_rounding(*pairs[place], mesh, totals) for place, totals in exact.items()])
    if not error <= tol:
        warnings.warn(
            f"in float32 the log-likelihood errs by {error:.1g} a row, more than tol="
            f'{tol:g}; call jax.config.update("jax_enable_x64", True) first',
            RuntimeWarning,
            stacklevel=2,
        )
    return eqx.tree_at(lambda mesh: mesh.error, mesh, np.array(np.maximum(mesh.error, error)))


def _rounding(model: Model, data: Data, mesh: Mesh, exact: Totals) -> float:
    """The mesh was chosen in float64. This is what float32 loses, beyond a sum's last digits."""
    with jax.ensure_compile_time_eval() if is_staging() else contextlib.nullcontext():
        record = make_record(model, data)
        served = serve(mesh, model, record, data.n_subjects)
        outcome = in_a_program(filtering, model, make_query(model, data, record), served)
        rounded = np.asarray(outcome.totals.log_likelihood)
    possible = np.isfinite(exact.log_likelihood)
    lost = np.abs(rounded[possible] - exact.log_likelihood[possible]).sum()
    return (lost - 3e-7 * np.abs(exact.offset).sum()) / len(data.times)


def mesh_error(model: Model, data: Data, mesh: Mesh) -> Float[Array, ""]:
    """An estimate of the error of `log_likelihood(model, data, mesh)`, divided by the rows.

    Compare it with the `tol` that the mesh was made for, once an optimiser or a sampler has moved
    the parameters. It is a pure JAX function, so `jax.vmap` maps it over draws. It compares each
    row's term with that of a higher order on the same cells, which costs about three likelihoods,
    and twice that under a smooth trend.

    Args:
        model: The model at the parameters in question.
        data: The data that the mesh is used with.
        mesh: From `make_mesh`, `Mesh.uniform` or `minibatches`.

    Returns:
        One number, with no gradient. It is 0 for a Markov chain with no smooth trend, which needs
        no cells, and inf where the mesh is too coarse to give a likelihood at all.

    Example:
        >>> def model(shape):
        ...     return ct.Model(ct.Chain([[0, 1], [1, 0]], [ct.Weibull(shape=shape, scale=1)] * 2))
        >>> data = ct.Data([0, 1, 2.5], [0, 1, 1])
        >>> mesh = ct.make_mesh(model(1.0), data)
        >>> [bool(ct.mesh_error(model(shape), data, mesh) < 1e-6) for shape in (1.0, 8.0)]
        [True, False]
    """
    require_mesh(mesh)
    model, data = matched(model, data)
    model, data = jax.tree.map(_constant, (model, data))
    record = make_record(model, data)
    try:
        own, better = (
            solve("mesh_error", filtering, model, data, record, each, np.nan).totals
            for each in (mesh, of_higher_order(mesh, record.stops.slopes is not None))
        )
    except AccuracyError:
        return delivered(np.inf)
    error = _SAFETY * row_error(own, better, data, record.stops)
    xp = namespace(error)
    return delivered(xp.where(xp.isnan(own.log_likelihood).any(), np.inf, error))


def _constant(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf
