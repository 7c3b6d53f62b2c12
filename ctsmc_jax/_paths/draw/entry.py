"""The backward current φ_β as a polynomial in each cell, from which paths are drawn."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..._data.table import Data
from ..._engine.layout.page import Page
from ..._engine.method import Inputs
from ..._engine.quadrature import gauss
from ..._engine.sweeps import Sums
from ..._infer.kernels import filtering
from ..._infer.precision import on_host, widened
from ..._infer.solve import checked_division, choose, host_problem, plan
from ..._infer.sweeper import Sweeper
from ..._mesh.comparison import log_normalisers
from ..._mesh.mesh import Mesh, tol_of
from ..._mesh.stops import make_record
from ..._model.model import Model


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


def _weights(method: Any, page: Page, inputs: Inputs, passage: Any) -> Sums:
    weight, log_scale, total = method.entry(passage)
    closing = jnp.where(page.closing[:, None], log_scale, 0), jnp.where(page.closing, total, 0)
    return Sums(by_cell=(weight, *closing))


def entry_weights(model: Model, data: Data, mesh: Mesh | None, tol: float) -> EntryWeights:
    """On the cells of the mesh if it has any, and else on finer ones than those that meet `tol`."""
    with on_host():
        model, data = widened((model, data))
        record = make_record(model, data)
        problem = host_problem(model, data, record)
        division = checked_division(mesh, problem, data, record, 100 * tol)
        if division is None or division.scheme is None:
            planner = plan(problem, data, record, tol_of(mesh, tol), any_rows=True, history=True)
            division = choose(problem, planner, filtering).finer
        seen, found = Sweeper(problem, division)(_weights)
    stops, totals, cell = (
        record.stops,
        problem.totals(seen),
        np.flatnonzero(division.cells.share > 0),
    )
    weight, log_scale, total = found.by_cell
    weight, log_scale = weight[cell] * total[cell - 1, None, None], log_scale[cell]
    stop = division.cells.stop[cell]
    normalisers = log_normalisers(totals, stops.first)
    return EntryWeights(
        record.visit[stop],
        stops.gap[stop] * division.cells.share[cell],
        gauss(weight.shape[-1]).nodes,
        weight[..., ::-1],
        np.where((weight != 0).any(-1), log_scale, 0),
        normalisers[record.of_visit],
        np.where(model.end == "exit", normalisers[np.roll(stops.first, -1)], 0),
    )
