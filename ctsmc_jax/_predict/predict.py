"""What a chain will do, before any reading. Each question is a sweep over rows with no values.

All take a chain or a model; a model with effects also needs `covariates={name: value}`.
"""

from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from .._arrays import float_dtype, is_traced, namespace
from .._data.table import Data
from .._errors import ModelError
from .._infer.kernels import Kernel, filtering, smoothing
from .._infer.meshing import checked_mesh
from .._infer.scenario import Covariates, chain_and_covariates, scenario
from .._infer.solve import delivered, solve
from .._mesh.mesh import Mesh
from .._mesh.stops import make_record
from .._model.chains import AnyChain, Chain, CompetingRisks
from .._model.labels import state_index
from .._model.model import Model
from .._model.moments import embedded, stationary

# A prediction is one short sweep, so it can afford far more than the other verbs' default.
_TOL = {64: 1e-9, 32: 1e-7}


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
        mesh = checked_mesh(known[0], known[1], tol, kernel)[0]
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
    time = time.reshape(data.n_subjects, -1, data.n_subjects)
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
    chain, effects, values = chain_and_covariates(subject, covariates)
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
