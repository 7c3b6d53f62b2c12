"""Where the process was: filtered and smoothed state probabilities."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._arrays import AnyArray, is_traced, namespace
from ..._data.frames import state_columns, to_frame
from ..._data.labels import describe_visit
from ..._data.table import Data
from ..._errors import DataError
from ..._mesh.comparison import Outcome
from ..._mesh.mesh import Mesh
from ..._mesh.stops import Record, make_record, read_at
from ..._model.model import Model
from ..kernels import filtering, smoothing
from ..matching.pair import matched
from ..possible import require_possible
from ..solve import delivered, solve
from .likelihood import total
from .results import OverTime, at_places, places

if TYPE_CHECKING:
    import pandas as pd


class Filtered(OverTime):
    """The states' probabilities, given the rows so far. With `times`, `subjects` and `states`.

    Attributes:
        probs: `[row, state]`: P(state at the row's time | the subject's rows up to that time).
        log_likelihood: The log-likelihood of all the rows.
    """

    probs: Float[Array, "row state"]
    log_likelihood: Float[Array, ""]

    def to_frame(self) -> "pd.DataFrame":
        """The columns subject and time, and one for each state.

        Returns:
            A pandas frame.

        Example:
            >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
            >>> model, data = ct.Model(chain), ct.Data([0, 1, 2], ["well", "well", "ill"])
            >>> list(ct.filter(model, data).to_frame())
            ['subject', 'time', 'well', 'ill']
        """
        columns = {"subject": self.subjects, "time": self.times}
        return to_frame(columns | state_columns(self.states, self.probs))


class Smoothed(Filtered):
    """The states' probabilities, given all rows. With `times`, `subjects` and `states`.

    Attributes:
        probs: `[row, state]`: P(state at the row's time | all the subject's rows).
        log_likelihood: The log-likelihood of all the rows.
        expected_time: `[subject, state]`: the posterior mean of the time in each state, between the
            subject's first row and its last.
        expected_jumps: `[subject, from, to]`: likewise for the number of jumps.
    """

    expected_time: Float[Array, "subject state"]
    expected_jumps: Float[Array, "subject state state"]


def possible_subjects(model: Model, data: Data, record: Record, outcome: Outcome) -> AnyArray:
    """Which subjects have a posterior. Concrete impossible data are an error that says why."""
    values = outcome.totals.log_likelihood
    if not is_traced(values) and not np.isfinite(values).all():
        require_possible(model, data)
        lost = ~np.isfinite(values) & (True if data.weights is None else data.weights > 0)
        if lost.any():
            stop = np.argmax((outcome.totals.total == 0) & lost[record.stops.subject])
            raise DataError(
                f"{describe_visit(data, int(record.visit[stop]))}: this row has probability 0, "
                "since it needs a length of stay that the laws rule out; correct the row, or use "
                "laws that allow it"
            )
    return namespace(values).isfinite(values)


def _probabilities(probs: AnyArray) -> AnyArray:
    """Quadrature may leave a probability just outside [0, 1]. The gradient is left as it is."""
    if is_traced(probs):
        return probs + jax.lax.stop_gradient(probs.clip(0, 1) - probs)
    return probs.clip(0, 1)


def filter(
    model: Model, data: Data, mesh: Mesh | None = None, *, at: Any = None, tol: float = 1e-6
) -> Filtered:
    """P(state | rows so far), at the rows or at the times `at` for every subject.

    Past a subject's last row this is a forecast, and before its first it is NaN.

    Args:
        model: The model.
        data: The rows of one subject or many.
        mesh: From `make_mesh`. It is needed under `jit`, `grad` and `vmap`; otherwise one is
            chosen.
        at: Times in place of the rows', the same for every subject.
        tol: The bound on the log-likelihood's error divided by the number of rows, where no mesh is
            passed. Probabilities are good to ten times that.

    Returns:
        `Filtered`, with `.probs[row, state]`.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
        >>> model, data = ct.Model(chain), ct.Data([0, 1, 2], ["well", None, "ill"])
        >>> print(ct.filter(model, data).probs[1].round(2))
        [0.37 0.63]
    """
    model, data = matched(model, data)
    at = None if at is None else read_at(data, at)
    record = make_record(model, data, at)
    outcome = solve("filter", filtering, model, data, record, mesh, tol)
    valid = possible_subjects(model, data, record, outcome)
    probs = at_places(_probabilities(outcome.answer), valid, data, record)
    return Filtered(places(model, data, at), probs, total(outcome, data))


def smooth(
    model: Model, data: Data, mesh: Mesh | None = None, *, at: Any = None, tol: float = 1e-6
) -> Smoothed:
    """P(state | all rows), at the rows or at the times `at` for every subject.

    Past a subject's last row this is a forecast, and before its first it is NaN.

    Args:
        model: The model.
        data: The rows of one subject or many.
        mesh: From `make_mesh`. It is needed under `jit`, `grad` and `vmap`; otherwise one is
            chosen.
        at: Times in place of the rows', the same for every subject.
        tol: The bound on the log-likelihood's error divided by the number of rows, where no mesh is
            passed. Probabilities are good to ten times that.

    Returns:
        `Smoothed`, with `.probs[row, state]` and the expected times and jumps.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
        >>> model, data = ct.Model(chain), ct.Data([0, 1, 2], ["well", None, "ill"])
        >>> print(ct.smooth(model, data).probs[1].round(2))
        [0.27 0.73]
    """
    model, data = matched(model, data)
    at = None if at is None else read_at(data, at)
    record = make_record(model, data, at)
    outcome = solve("smooth", smoothing, model, data, record, mesh, tol)
    valid = possible_subjects(model, data, record, outcome)
    probs, _, time, jumps, _ = outcome.answer
    xp = namespace(valid)
    return Smoothed(
        places(model, data, at),
        at_places(_probabilities(probs), valid, data, record),
        total(outcome, data),
        delivered(xp.where(valid[:, None], time, np.nan)),
        delivered(xp.where(valid[:, None, None], jumps, np.nan)),
    )
