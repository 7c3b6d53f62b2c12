"""Residuals: each reading against what the subject's earlier visits predict, or, where every jump
is seen, each stay against its law.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._data.frames import to_frame
from .._data.table import Data
from .._infer.matching.pair import matched
from .._infer.possible import require_possible
from .._infer.readings import encode
from .._infer.verbs.results import OverTime, places
from .._model.emissions import Emission
from .._model.emissions.base import Tails
from .._model.model import Model
from .forecasts import flagged, forecasts, given_a_visit, timed_ends, visit_weights
from .levels import emission_by_row
from .stays import cox_snell, seen_states, spells_of

if TYPE_CHECKING:
    import pandas as pd


class Residuals(OverTime):
    """A residual for each row, or NaN where there is none.

    Attributes:
        kind: "normal" if under the model they are independent and standard normal, with a column
            for each column of readings. "Cox-Snell" if they are unit exponential, but censored.
        residuals: A Cox-Snell residual stands in the row at which its stay ends.
        probs: P(state at the row's time | the subject's earlier visits).
        censored: The rows at which a stay was last seen still going on. None if `kind` is "normal".
    """

    residuals: Float[np.ndarray, "row *part"]
    probs: Float[np.ndarray, "row state"]
    kind: Literal["normal", "Cox-Snell"] = eqx.field(static=True, default="normal")
    censored: Bool[np.ndarray, " row"] | None = None
    # The state of the stay that ends at each row, or -1; and the weight of the row's subject.
    _left: Int[np.ndarray, " row"] | None = None
    _weights: Float[np.ndarray, " row"] | None = None

    def to_frame(self) -> "pd.DataFrame":
        """The residuals as a table.

        Returns:
            The columns subject, time and residual; or residual 0, residual 1, ... for several
            readings a row. Cox-Snell residuals also have the stay's state, and censored.

        Example:
            >>> model = ct.Model(ct.Chain.from_generator([[0, 1], [2, 0]]))
            >>> list(ct.residuals(model, ct.Data([0, 1], [0, 1])).to_frame())
            ['subject', 'time', 'residual']
        """
        columns = {"residual": self.residuals}
        if self.residuals.ndim > 1:
            columns = {f"residual {part}": column for part, column in enumerate(self.residuals.T)}
        if self._left is not None:
            states = np.array([*self.states, None], object)[self._left]
            columns |= {"state": states, "censored": self.censored}
        return to_frame({"subject": self.subjects, "time": self.times} | columns)


def residuals(model: Model, data: Data, *, tol: float = 1e-6, seed: int = 0) -> Residuals:
    """One-step-ahead residuals of the readings, or Cox-Snell residuals if every jump is seen.

    The first are each reading's normal quantile under its forecast. Missing readings, exact and
    watched rows among ordinary visits, and first rows that the model conditions on have none. An
    emission of your own has them if it defines `cdf(value)`, with a number for each state.

    The second are the hazard of leaving that each stay has accumulated, under its covariates.

    Args:
        model: The model, usually `fit.model`.
        data: The data to check it against.
        tol: The accuracy of the forecasts.
        seed: For spreading a discrete reading at random over its step of the distribution function.

    Returns:
        The `.residuals` in the order of the rows, their `.kind`, and `.to_frame()`.

    Example:
        >>> model = ct.Model(ct.Chain.from_generator([[0, 1], [2, 0]]))
        >>> seen = ct.Data([0, 0.5, 2], [0, 1, 1], exact=[0, 1, 0], watched=True)
        >>> found = ct.residuals(model, seen)
        >>> print(found.kind, found.residuals.round(2), found.censored)
        Cox-Snell [nan 0.5 3. ] [False False  True]
    """
    model, data = matched(model, data, compact=True)
    require_possible(model, data)
    visits, visit, where = data.visits, data.visit_index, places(model, data, None)
    state, watched = seen_states(model, data), flagged(data, "watched")
    given, all_watched = visits.first & (model.initial is None), (watched | visits.first).all()
    if state is not None and all_watched and model.initial is None:
        after = np.eye(len(model.chain.states))[state]
        before = np.roll(after, 1, 0)
    else:
        before, after = forecasts(model, data, tol)
    probs = np.where(given[:, None], np.nan, before)[visit]
    if state is not None and len((spells := spells_of(model, data, state)).visit):
        last, hazards, censored = cox_snell(model, data, spells, tol)
        rows = np.unique(visit, return_index=True)[1][last.visit]
        columns = np.full(len(visit), np.nan), np.zeros(len(visit), bool), np.full(len(visit), -1)
        for column, values in zip(columns, (hazards, censored, last.state), strict=True):
            column[rows] = values
        weights = visit_weights(data)[visit]
        return Residuals(where, columns[0], probs, "Cox-Snell", columns[1], columns[2], weights)

    untested = given | (watched & ~all_watched) | (False if visits.exact is None else visits.exact)
    chances = given_a_visit(before, timed_ends(model, data, after))
    chances = np.where(untested[:, None], np.nan, chances)[visit]
    chances = chances if data.allowed is None else chances * data.allowed
    values, random = encode(model, data), np.random.default_rng(seed)
    emission, by_row = model.emission, emission_by_row(model, data)
    if values.ndim > 1 and emission._margins():
        parts = zip(emission._margins(), by_row._margins(), values.T, strict=True)
        scores = np.stack([_scores(*part, chances, random) for part in parts], 1)
    else:
        scores = _scores(emission, by_row, values, chances, random)
    return Residuals(where, scores, probs)


def _tails(
    emission: Emission, by_row: Emission, values: np.ndarray, n_states: int, spread: np.ndarray
) -> Tails:
    def each(function: Callable[[Any, Any], Any]) -> Any:
        return jax.tree.map(function, emission, by_row)

    # A parameter that the states share needs their axis once it has one of rows.
    stated = each(lambda old, new: new[:, None] if np.ndim(new) > np.ndim(old) == 0 else new)
    if (tails := stated._tails(values, n_states, spread)) is not None:
        return tails
    below = np.full((len(values), n_states), np.nan)
    if hasattr(emission, "cdf"):
        axes = each(lambda old, new: 0 if np.ndim(new) > np.ndim(old) else None)
        mapped = eqx.filter_vmap(lambda own, value: own.cdf(value), in_axes=(axes, 0))
        below = np.asarray(eqx.filter_jit(mapped)(by_row, values), float)
    return below, 1 - below


def _scores(
    emission: Emission,
    by_row: Emission,
    values: np.ndarray,
    chances: np.ndarray,
    random: np.random.Generator,
) -> Float[np.ndarray, " row"]:
    from scipy.special import ndtri

    spread = random.random((len(values), 1))
    tails = np.clip(_tails(emission, by_row, np.nan_to_num(values), chances.shape[1], spread), 0, 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        low, high = ((chances * tail).sum(1) / chances.sum(1) for tail in tails)
        # The smaller tail keeps its digits.
        scores = np.where(low < high, ndtri(low), -ndtri(high))
    return np.where(np.isnan(values.reshape(len(values), -1)).any(1), np.nan, scores)
