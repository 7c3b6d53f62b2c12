"""The paper's currents, and the forward and backward marginals, at any times."""

from typing import TYPE_CHECKING, Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._compile import compiled
from .._data.frames import to_frame
from .._data.table import Data
from .._engine.cell import Cell, Passage
from .._engine.scaled import Alive
from .._engine.sweeps import forward_backward
from .._errors import ModelError
from .._mesh.mesh import Mesh
from .._mesh.stops import make_record, read_at
from .._model.logspace import quotient
from .._model.model import Model
from .._model.moments import embedded
from .inputs import at_stops, method_and_cells, totals, under_covariates
from .kernels import Outcome, filtered
from .marginals import possible_subjects
from .matching.pair import matched
from .problem import Problem
from .results import OverTime, at_places, places
from .solve import solve

if TYPE_CHECKING:
    import pandas as pd

_FIELDS = (
    "forward_in",
    "forward_out",
    "backward_in",
    "backward_out",
    "posterior_in",
    "posterior_out",
    "alpha",
    "beta",
)


class Currents(OverTime):
    """Each field is `[time, state]`, for one subject after another.

    Backward quantities are divided by P(later rows | earlier rows).

    Attributes:
        forward_in, forward_out: φ_α and ψ_α, the rates of entering and of leaving the state,
            given the earlier rows.
        backward_in, backward_out: φ_β and ψ_β, P(later rows | the state is entered, or left, now).
        posterior_in, posterior_out: The rates of entering and of leaving, given all rows.
        alpha: P(state | earlier rows).
        beta: P(later rows | state), where the stay's age has the equilibrium law.
    """

    forward_in: Float[Array, "time state"]
    forward_out: Float[Array, "time state"]
    backward_in: Float[Array, "time state"]
    backward_out: Float[Array, "time state"]
    posterior_in: Float[Array, "time state"]
    posterior_out: Float[Array, "time state"]
    alpha: Float[Array, "time state"]
    beta: Float[Array, "time state"]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each subject, time and state, and a column for each field."""
        count = len(self.states)
        columns = {
            "subject": self.subjects.repeat(count),
            "time": np.repeat(self.times, count),
            "state": np.tile(np.array(self.states, object), len(self.subjects)),
        }
        return to_frame(columns | {name: np.ravel(getattr(self, name)) for name in _FIELDS})


@compiled
def _currents(model: Model, problem: Problem) -> Outcome:
    method, cells = method_and_cells(model, problem)
    stops = problem.stops
    assert stops.peek is not None

    def report(_: None, operators: Any, cells: Cell, passages: Passage, __: None) -> tuple:
        # Elsewhere than at a peek there may be no mass, and dividing by it would spoil gradients.
        assert cells.peek is not None
        mass, scale = passages.alive
        alive = Alive(jnp.where(cells.peek, mass, 1), jnp.where(cells.peek, scale, 0))
        return None, method.instant(operators, cells, passages._replace(alive=alive))

    seen, _, instants = forward_backward(method, cells, problem.used, report, complete=True)
    flow, backward_in, beta = (at_stops(problem, each) for each in instants)

    # Where a stay leads can depend on its age. If none can end now, take the usual direction.
    out = flow.sum(2, keepdims=True)
    usual = under_covariates(
        model, problem, jnp.arange(len(stops.gap)), lambda *given: embedded(*given)[0]
    )
    direction = jnp.where(out != 0, quotient(flow, out), usual)
    backward_out = (direction * backward_in[:, None]).sum(2)
    if stops.watched is not None:
        flow = flow * ~stops.watched[:, None, None]
    forward_in, forward_out = flow.sum(1), flow.sum(2)
    rates = jnp.stack(
        [forward_in, forward_out, forward_in * backward_in, forward_out * backward_out], 1
    )
    pure = jnp.stack([backward_in, backward_out, filtered(problem, seen), beta], 1)

    # A rate is held to the tolerance over a typical gap, or relatively where it is large.
    real = ~stops.peek & (stops.subject < len(problem.weights))
    typical = stops.gap.sum() / jnp.maximum((real & ~stops.first).sum(), 1)
    checked = jnp.arcsinh(jnp.concatenate([rates * typical, pure], 1)).reshape(len(flow), -1)
    answer = (
        *rates[:, :2].swapaxes(0, 1),
        backward_in,
        backward_out,
        *rates[:, 2:].swapaxes(0, 1),
        pure[:, 2],
        beta,
    )
    return Outcome(totals(problem, seen), jnp.where(stops.peek[:, None], checked, 0), answer)


def currents(
    model: Model,
    data: Data,
    at: Any,
    mesh: Mesh | None = None,
    *,
    side: Literal["after", "before"] = "after",
    tol: float = 1e-6,
) -> Currents:
    """The forward, backward and posterior currents, α and β, at the times `at`.

    Args:
        side: At a row's own time, whether that row is already among the earlier rows.
    """
    model, data = matched(model, data)
    if isinstance(at, Mesh):  # the other verbs take the mesh third
        at, mesh = mesh, at
    if side not in ("after", "before"):
        raise ModelError(f'side is {side!r}; give "after" or "before"')
    at = read_at(data, at)
    record = make_record(model, data, at, peek=True, before=side == "before")
    outcome = solve("currents", _currents, model, data, record, mesh, tol)
    valid = possible_subjects(model, data, record, outcome)
    fields = (at_places(field, valid, data, record) for field in outcome.answer)
    return Currents(places(model, data, at), *fields)
