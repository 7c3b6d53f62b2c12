"""Predictions up to finite times. Each is one of the engine's sweeps, over rows with no reading."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from .._arrays import AnyArray, float_dtype, is_traced, namespace
from .._data.table import Data
from .._errors import AccuracyError, DataError, ModelError
from .._infer.kernels import Kernel, filtering, smoothing
from .._infer.query import summed
from .._infer.scenario import REHEARSAL, People, as_data, row_times
from .._infer.solve import solve
from .._infer.verbs.meshing import checked_mesh
from .._mesh.mesh import Mesh
from .._mesh.stops import make_record
from .._model.channels import channels
from .._model.model import Model
from .altered import discounted

# A prediction is one short sweep, so it can afford far more than the other verbs' default.
_TOL = {64: 1e-9, 32: 1e-7}
_NODES, _MOST_PANELS = 8, 2**10

ByTime = Float[AnyArray, "person time state state"]


class Accrued(NamedTuple):
    """By first state: the expected time in each state, and the expected entries into it."""

    time: ByTime
    entries: ByTime


class Accuracy(NamedTuple):
    """A caller's options, and the name of the call for messages."""

    verb: str
    mesh: Mesh | None
    asked: float | None

    @property
    def tol(self) -> float:
        run = REHEARSAL.get()
        usual = (run and run.tol) or _TOL[8 * float_dtype().itemsize]
        return usual if self.asked is None else self.asked


def readable(tree: Any) -> Any:
    """Without derivatives. Under grad alone the values can then be read; otherwise None."""
    arrays, rest = eqx.partition(tree, is_traced)
    known = eqx.combine(jax.lax.stop_gradient(arrays), rest)
    return None if is_traced(known) else known


def _sweep(
    kernel: Kernel, model: Model, people: People, times: np.ndarray, origins: int, how: Accuracy
) -> Any:
    """The probabilities, and of `smoothing` each gap's time and entries too, all `ByTime`."""
    data = as_data(people, times, origins, len(model.chain.states))
    record = make_record(model, data)
    try:
        mesh = _mesh(kernel, model, data, how) if how.mesh is None else how.mesh
        answer = solve(how.verb, kernel, model, data, record, mesh, how.tol).answer
    except (AccuracyError, DataError) as error:
        raise _about_the_chain(error, times, how) from None

    parts = [(answer if kernel is filtering else answer.probs)[record.of_visit]]
    # A trend's knots are stops too.
    gains = () if kernel is filtering else (answer.gap_time, answer.gap_entries)
    parts += [summed(gain, record.visit, len(record.of_visit)) for gain in gains]
    shape = people.size, origins, len(times), len(model.chain.states)
    return [part[data.visit_index].reshape(shape).swapaxes(1, 2)[..., :origins] for part in parts]


def _mesh(kernel: Kernel, model: Model, data: Data, how: Accuracy) -> Mesh | None:
    """None for concrete values, for which the engine chooses its own."""
    run = REHEARSAL.get()
    if not is_traced(model, data):
        if run:
            run.sweeps.append((model, data))
        return None
    known = readable((model, data)) or (run.sweeps.pop(0) if run and run.sweeps else None)
    if known is None:
        raise ModelError(
            f"{how.verb} cannot choose a mesh under jit or vmap. Add this line outside,\n\n"
            "    mesh = ct.make_mesh(chain, at)\n\nand pass mesh=mesh."
        )
    return checked_mesh(known[0], known[1], how.tol, kernel)[0]


def _about_the_chain(error: Exception, times: np.ndarray, how: Accuracy) -> Exception:
    """The engine's errors speak of subjects and rows, which the caller never gave."""
    if how.mesh is not None and "mesh" in str(error):
        return type(error)(
            "the mesh does not suit this prediction; make it with ct.make_mesh(chain, at), with "
            "the same at, covariates, elapsed and start_time, or pass none"
        )
    if "subject" not in str(error):
        return error
    return type(error)(
        f"{how.verb} cannot follow the chain to the time {times[-1]:.6g} within tol={how.tol:g}, "
        "since its stays are too short or too regular for so long a span. Check that at and "
        "elapsed are in the chain's unit of time, ask for an earlier time, or pass a larger tol"
    )


def probabilities(model: Model, people: People, at: np.ndarray, how: Accuracy) -> ByTime:
    times = row_times(at)
    (probs,) = _sweep(filtering, model, people, times, len(model.chain.states), how)
    return probs[:, np.searchsorted(times, at)].clip(0)


def totals(
    model: Model, people: People, at: np.ndarray, discount: Any, how: Accuracy
) -> tuple[Accrued, ByTime]:
    """Up to each time, and the probabilities then. `discount` is None for 0."""
    times, origins = row_times(at), len(model.chain.states)
    if discount is not None:
        if channels(model.chain).kind == "drawn":
            return _by_parts(model, people, at, discount, how)
        model, people = discounted(model, people, discount)
    probs, *gains = _sweep(smoothing, model, people, times, origins, how)
    places = np.searchsorted(times, at)
    return Accrued(*(gain.cumsum(1)[:, places].clip(0) for gain in gains)), probs[:, places]


def _by_parts(
    model: Model, people: People, at: np.ndarray, discount: Any, how: Accuracy
) -> tuple[Accrued, ByTime]:
    """Where no chain can stand for the discount: the integral of exp(-rate t) dU is exp(-rate t) U
    plus that of rate exp(-rate t) U dt. Panels are halved until two rules agree."""
    if how.mesh is not None or (known := readable((model, people, discount))) is None:
        raise ModelError(
            f"where a wait depends on its destination, {how.verb} with a discount takes no mesh "
            "and cannot run under jit or vmap; call it outside them, or state the chain as "
            "CompetingRisks"
        )
    nodes, weights = legendre.leggauss(_NODES)

    def by_rule(asked: tuple, edges: np.ndarray) -> tuple[Accrued, ByTime]:
        model, people, rate = asked
        half, xp = np.diff(edges)[:, None] / 2, namespace(model, people, rate)
        inner = (edges[:-1, None] + half * (1 + nodes)).ravel()
        found, probs = totals(model, people, np.append(at, inner), None, how)
        weight = rate * xp.exp(-rate * inner) * (half * weights).ravel()
        weight = xp.where(inner[None] < at[:, None], weight[None], 0)
        factor, count = xp.exp(-rate * at)[None, :, None, None], len(at)
        parts = (
            factor * each[:, :count] + xp.einsum("tn,pnxy->ptxy", weight, each[:, count:])
            for each in found
        )
        return Accrued(*parts), factor * probs[:, :count]

    edges = row_times(np.append(at, at.max() * 4.0 ** -np.arange(10)))
    before = by_rule(known, edges)
    while len(edges) < _MOST_PANELS + len(at):
        edges = np.unique(np.append(edges, (edges[1:] + edges[:-1]) / 2))
        before, after = by_rule(known, edges), before
        if np.allclose(before[0], after[0], 100 * how.tol, 10 * how.tol):
            traced = is_traced(model, people, discount)
            return by_rule((model, people, discount), edges) if traced else before
    raise _about_the_chain(AccuracyError("subject"), row_times(at), how)
