"""The backward current φ_β as a polynomial in each cell, from which paths are drawn."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._compile import compiled
from .._data.table import Data
from .._engine.cell import Cell, Passage
from .._engine.quadrature import gauss
from .._engine.sweeps import forward_backward
from .._mesh.mesh import Mesh
from .._mesh.planning import Planner
from .._mesh.stops import make_record
from .._model.model import Model
from .comparison import log_normalisers, scheduled
from .inputs import method_and_cells, totals
from .kernels import Outcome, filtering
from .possible import require_possible
from .precision import on_host, widened
from .problem import Problem
from .refine import refine


class EntryWeights(NamedTuple):
    """The cells of positive width, by subject and then time.

    `weight * exp(log_scale)` is P(later rows | the state is entered at that node) divided by
    P(later rows | earlier rows). It is 0 for a state that cannot be entered there. The last
    visit's `log_normaliser` leaves out the jump of `end="exit"`, whose own is `log_exit`.
    """

    visit: Int[np.ndarray, " cell"]
    width: Float[np.ndarray, " cell"]
    nodes: Float[np.ndarray, " node"]
    weight: Float[np.ndarray, "cell state node"]
    log_scale: Float[np.ndarray, "cell state"]
    log_normaliser: Float[np.ndarray, " visit"]
    log_exit: Float[np.ndarray, " subject"]


@compiled
def _weights(model: Model, problem: Problem) -> Outcome:
    method, cells = method_and_cells(model, problem)

    def report(_: None, __: Any, cells: Cell, passages: Passage, ___: None) -> tuple:
        return None, (passages.probe * passages.alive.total, -passages.trace.scale)

    seen, _, answer = forward_backward(method, cells, problem.used, report)
    return Outcome(totals(problem, seen), jnp.zeros(()), answer)


def entry_weights(model: Model, data: Data, mesh: Mesh | None, tol: float) -> EntryWeights:
    """On cells finer than those that meet `tol`, or the mesh's own tolerance if that is smaller."""
    require_possible(model, data)
    tol = min(tol, (mesh._recipe.tol if mesh is not None else None) or tol)
    with on_host():
        model, data = widened((model, data))
        record = make_record(model, data)
        planner = Planner(model, data, record, tol, history=True)
        mesh, problem = scheduled(planner, refine(planner, filtering)[1])
        outcome = _weights(model, problem)
    layout = mesh._layout
    weight, log_scale = (np.asarray(each)[: len(layout.visit)] for each in outcome.answer)
    step, lane = np.nonzero(layout.share > 0)
    order = np.lexsort((step, layout.visit[step, lane]))
    cell = step[order], lane[order]
    stop, weight = layout.visit[cell], weight[cell][..., ::-1]
    normalisers = log_normalisers(widened(outcome.totals), record.stops.first)
    last = np.roll(record.stops.first, -1)
    return EntryWeights(
        record.visit[stop],
        record.stops.gap[stop] * layout.share[cell],
        gauss(weight.shape[-1]).nodes,
        weight,
        np.where((weight != 0).any(-1), log_scale[cell], 0),
        normalisers[record.of_visit],
        np.where(model.end == "exit", normalisers[last], 0),
    )
