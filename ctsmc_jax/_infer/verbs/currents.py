"""The paper's currents, and the forward and backward marginals, at any times."""

from typing import TYPE_CHECKING, Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._arrays import namespace
from ..._data.frames import to_frame
from ..._data.table import Data
from ..._engine.layout.page import Page
from ..._engine.method import Inputs, Method
from ..._engine.sweeps import Sums
from ..._errors import ModelError
from ..._mesh.comparison import Outcome
from ..._mesh.mesh import Mesh
from ..._mesh.stops import make_record, read_at
from ..._model.model import Model
from ..kernels import filtered, ratio
from ..matching.pair import matched
from ..query import jump_probabilities, under_covariates
from ..solve import solve
from ..sweeper import Sweeper
from .marginals import possible_subjects
from .results import OverTime, at_places, places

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
        forward_in: φ_α, the rate of entering the state, given the earlier rows.
        forward_out: ψ_α, the rate of leaving it.
        backward_in: φ_β, P(later rows | the state is entered now).
        backward_out: ψ_β, P(later rows | the state is left now).
        posterior_in: The rate of entering, given all rows.
        posterior_out: The rate of leaving, given all rows.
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
        """A row for each subject, time and state, and a column for each field.

        Returns:
            A pandas frame.

        Example:
            >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
            >>> model, data = ct.Model(chain), ct.Data([0, 1, 2], ["well", "well", "ill"])
            >>> ct.currents(model, data, [1.5]).to_frame().shape
            (2, 11)
        """
        count = len(self.states)
        columns = {
            "subject": self.subjects.repeat(count),
            "time": np.repeat(self.times, count),
            "state": np.tile(np.array(self.states, object), len(self.subjects)),
        }
        return to_frame(columns | {name: np.ravel(getattr(self, name)) for name in _FIELDS})


def _instants(method: Method, page: Page, inputs: Inputs, passage: Any) -> Sums:
    flow, backward_in, beta = method.instant(page, inputs, passage)
    assert page.cell.peek is not None
    every, once = page.cell.peek[:, None], (page.cell.peek & page.closing)[:, None]
    beta = jnp.where(once if page.slots is None else every, beta, 0)
    return Sums((jnp.where(once[..., None], flow, 0), jnp.where(once, backward_in, 0), beta))


def _currents(sweep: Sweeper) -> Outcome:
    seen, ((flow, backward_in, beta), _, _) = sweep(_instants)
    model, query, xp = sweep.problem.model, sweep.problem.query, namespace(seen)
    stops = query.stops
    assert stops.peek is not None

    # Where a stay leads can depend on its age. If none can end now, take the usual direction.
    out = flow.sum(2, keepdims=True)
    usual = under_covariates(jump_probabilities, model, query, np.arange(len(stops.gap)))
    direction = xp.where(out != 0, ratio(flow, out), usual)
    backward_out = (direction * backward_in[:, None]).sum(2)
    if stops.watched is not None:
        flow = flow * ~stops.watched[:, None, None]
    forward_in, forward_out = flow.sum(1), flow.sum(2)
    rates = [forward_in, forward_out, forward_in * backward_in, forward_out * backward_out]
    pure = [backward_in, backward_out, filtered(seen), beta]

    # A rate is held to the tolerance over a typical gap, or relatively where it is large.
    typical = stops.gap.sum() / xp.maximum((~stops.peek & ~stops.first).sum(), 1)
    checked = xp.arcsinh(xp.concatenate([*(rate * typical for rate in rates), *pure], 1))
    answer = (*rates[:2], *pure[:2], *rates[2:], *pure[2:])
    return Outcome(sweep.problem.totals(seen), xp.where(stops.peek[:, None], checked, 0), answer)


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
        model: The model.
        data: The rows of one subject or many.
        at: The times, the same for every subject.
        mesh: From `make_mesh`. It is needed under `jit`, `grad` and `vmap`; otherwise one is
            chosen.
        side: At a row's own time, "after" counts that row among the earlier rows, and "before"
            among the later.
        tol: The bound on the log-likelihood's error divided by the number of rows, where no mesh is
            passed. Probabilities are good to ten times that.

    Returns:
        `Currents`, whose fields are `[time, state]`.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
        >>> model, data = ct.Model(chain), ct.Data([0, 1, 2], ["well", "well", "ill"])
        >>> print(ct.currents(model, data, [1.5]).posterior_in.round(2))
        [[0.   0.96]]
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
