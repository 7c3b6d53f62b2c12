"""What a chain will do, before any reading. Each question is a sweep over rows with no values.

All take a chain or a model; a model with effects also needs `covariates={name: value}`.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from .._arrays import float_dtype, is_traced, namespace
from .._data.labels import listing
from .._data.table import Data
from .._errors import DataError, ModelError
from .._infer.comparison import Kernel
from .._infer.kernels import filtering, smoothing
from .._infer.precision import on_host, widened
from .._infer.refine import refine
from .._infer.solve import delivered, solve
from .._mesh.mesh import Mesh
from .._mesh.planning import Planner
from .._mesh.stops import make_record
from .._model.chains import AnyChain, Chain, CompetingRisks
from .._model.labels import state_index
from .._model.model import Model
from .._model.moments import embedded, stationary

Covariates = Mapping[str, Any] | None
# A prediction is one short sweep, so it can afford far more than the other verbs' default.
_TOL = {64: 1e-9, 32: 1e-7}


def _parts(
    subject: Model | AnyChain, covariates: Covariates
) -> tuple[AnyChain, Any, dict[str, Any]]:
    """The chain, its effects and the values of their covariates."""
    chain, effects = (
        (subject.chain, subject.effects) if isinstance(subject, Model) else (subject, None)
    )
    if not isinstance(chain, AnyChain):
        raise ModelError(f"a prediction needs a chain or a model, not a {type(subject).__name__}")
    values = dict(covariates or {})
    if set(values) != set(effects or ()):
        raise ModelError(
            f"the model has effects of {listing(effects or ()) or 'no covariate'} and covariates= "
            f"gives {listing(values) or 'none'}; give one value for each, or pass the model's "
            "chain to have them all 0"
        )
    for name, value in values.items():
        if not is_traced(value) and (np.ndim(value) or not np.isfinite(value)):
            raise DataError(f"the covariate {name!r} is {value!r}; give one finite number")
    return chain, effects, values


def scenario(subject: Model | AnyChain, at: Any, covariates: Covariates) -> tuple[Model, Data]:
    """A subject for each state, who enters it at time 0 and has an empty row at each time."""
    chain, effects, values = _parts(subject, covariates)
    if is_traced(at):
        raise DataError(
            "at is traced, but it fixes the mesh; pass it as a NumPy array from outside"
        )
    at = np.atleast_1d(np.asarray(at))
    if at.ndim != 1 or at.dtype.kind not in "iuf" or not (np.isfinite(at) & (at >= 0)).all():
        raise DataError("at must be a list of finite numbers, 0 or more: the times since entry")
    states, rows = len(chain.states), len(at) + 1
    subjects, later = np.arange(states).repeat(rows), np.tile(np.arange(rows) > 0, states)
    data = Data(
        np.tile(np.append(0.0, at), states),
        np.full(states * rows, np.nan),
        subjects=subjects,
        allowed=later[:, None] | (subjects[:, None] == np.arange(states)),
        covariates=values,
    )
    return Model(chain, effects=effects), data


def _sweep(
    verb: str, kernel: Kernel, model: Model, data: Data, mesh: Mesh | None, tol: float | None
) -> Any:
    tol = _TOL[8 * float_dtype().itemsize] if tol is None else tol
    if mesh is None and is_traced(model, data):
        # Under grad alone the values can still be read, which is enough to choose a mesh.
        arrays, rest = eqx.partition((model, data), is_traced)
        known = eqx.combine(jax.lax.stop_gradient(arrays), rest)
        if is_traced(known):
            raise ModelError(
                f"{verb} cannot choose a mesh under jit or vmap. Add this line outside,\n\n"
                "    mesh = ct.make_mesh(chain, at)\n\nand pass mesh=mesh."
            )
        with on_host():
            values, rows = widened(known)
            planner = Planner(values, rows, make_record(values, rows), tol)
            mesh = refine(planner, kernel)[0]
    return solve(verb, kernel, model, data, make_record(model, data), mesh, tol).answer


def _by_time(by_visit: Any, data: Data) -> Array:
    """[visit, state] -> [time, from, state]"""
    visits = data.visit_index.reshape(data.n_subjects, -1)[:, 1:].T
    return delivered(by_visit[visits])


def transition_probs(
    chain: Model | AnyChain,
    at: Any,
    mesh: Mesh | None = None,
    *,
    tol: float | None = None,
    covariates: Covariates = None,
) -> Float[Array, "time state state"]:
    """`[time, x, y]`: P(in y at that time | x was entered at time 0).

    `tol` is 1e-9 unless given (1e-7 in float32). Under `jit` pass `make_mesh(chain, at)`.
    """
    model, data = scenario(chain, at, covariates)
    return _by_time(_sweep("transition_probs", filtering, model, data, mesh, tol).clip(0), data)


def time_in_states(
    chain: Model | AnyChain,
    at: Any,
    mesh: Mesh | None = None,
    *,
    tol: float | None = None,
    covariates: Covariates = None,
) -> Float[Array, "time state state"]:
    """`[time, x, y]`: the expected time in y up to that horizon, if x was entered at time 0."""
    model, data = scenario(chain, at, covariates)
    time = _sweep("time_in_states", smoothing, model, data, mesh, tol).gap_time
    time = time[: len(data.visits.gap)].reshape(data.n_subjects, -1, data.n_subjects)
    return _by_time(time.cumsum(1).reshape(-1, data.n_subjects).clip(0), data)


def _absorbed_in(chain: AnyChain, targets: list[int]) -> AnyChain:
    labels = [chain.states[x] for x in targets]
    if isinstance(chain, CompetingRisks):
        laws = {edge: law for edge, law in chain.laws.items() if edge[0] not in labels}
        return eqx.tree_at(lambda chain: chain.laws, chain, type(chain.laws)(laws))
    living = ~np.isin(np.arange(len(chain.states)), targets)
    waiting = [wait if lives else None for wait, lives in zip(chain.waiting, living, strict=True)]
    jump = namespace(chain.jump).asarray(chain.jump) * living[:, None]
    return Chain(jump, waiting, chain.states)


def first_passage(
    chain: Model | AnyChain,
    target: Hashable | list[Hashable],
    at: Any,
    mesh: Mesh | None = None,
    *,
    tol: float | None = None,
    covariates: Covariates = None,
) -> Float[Array, "time state"]:
    """`[time, x]`: P(the target has been reached by that time | x was entered at time 0).

    The target is a state's label, or a list of them.
    """
    model, data = scenario(chain, at, covariates)
    labels = target if isinstance(target, (list, tuple, set)) else [target]
    targets = sorted({state_index(label, model.chain.states, "target") for label in labels})
    model = Model(_absorbed_in(model.chain, targets), effects=model.effects)
    probs = _sweep("first_passage", filtering, model, data, mesh, tol)
    return _by_time(probs[:, np.array(targets, int)].sum(1).clip(0), data)


def _with_log_ratios(subject: Model | AnyChain, covariates: Covariates) -> tuple[AnyChain, Any]:
    chain, effects, values = _parts(subject, covariates)
    return chain, sum(effects[name] * values[name] for name in effects) if effects else None


def mean_stays(chain: Model | AnyChain, *, covariates: Covariates = None) -> Float[Array, " state"]:
    """The mean length of a stay in each state; inf if it absorbs or its tail is too heavy."""
    return embedded(*_with_log_ratios(chain, covariates))[1]


def occupancy(chain: Model | AnyChain, *, covariates: Covariates = None) -> Float[Array, " state"]:
    """The long-run share of time in each state."""
    shares = stationary(*_with_log_ratios(chain, covariates))
    if not is_traced(shares) and np.isnan(shares).any():
        raise ModelError(
            "the chain has no single long-run occupancy, since it can end up in several sets of "
            "states or has several infinite mean stays; use transition_probs at a late time"
        )
    return shares
