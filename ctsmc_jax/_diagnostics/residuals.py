"""One-step-ahead residuals: each reading against what the subject's earlier visits predict."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from .._data.frames import to_frame
from .._data.table import Data, replace
from .._fit.copies import copy_rows, copy_visits
from .._infer.marginals import filter
from .._infer.matching.pair import matched
from .._infer.readings import encode
from .._infer.results import OverTime, places
from .._model.channels import transitions
from .._model.emissions import Emission
from .._model.model import Model

if TYPE_CHECKING:
    import pandas as pd

ByVisit = Float[np.ndarray, "visit state"]

_NEGLIGIBLE = 1e-9


class Residuals(OverTime):
    """Under the model, `residuals[row]` are independent and standard normal; NaN where undefined.

    `Independent` has a column for each part. `probs[row, state]` is P(state at the row's time |
    the subject's earlier visits).
    """

    residuals: Float[np.ndarray, "row *part"]
    probs: Float[np.ndarray, "row state"]

    def to_frame(self) -> "pd.DataFrame":
        """The columns subject, time and residual; or residual 0, residual 1, ... for parts."""
        columns = {"residual": self.residuals}
        if self.residuals.ndim > 1:
            columns = {f"residual {part}": column for part, column in enumerate(self.residuals.T)}
        return to_frame({"subject": self.subjects, "time": self.times} | columns)


def residuals(model: Model, data: Data, *, tol: float = 1e-6, seed: int = 0) -> Residuals:
    """The normal quantile of each reading under its one-step-ahead forecast.

    A discrete reading is spread at random over its step of the distribution function, by `seed`.
    Missing readings, exact and watched rows, and first rows that the model conditions on have no
    residual. An emission of your own has residuals if it defines `cdf(value)`, one number a state.
    """
    model, data = matched(model, data, compact=True)
    before, after = _forecasts(model, data, tol)
    visits, visit = data.visits, data.visit_index
    untested = visits.first & (model.initial is None)
    for flags in (visits.exact, visits.watched):
        untested = untested | (False if flags is None else flags)
    chances = before * ~(_timed_ends(model, data, after) & (before < 1 - _NEGLIGIBLE))
    chances = np.where(untested[:, None], np.nan, chances)[visit]
    chances = chances if data.allowed is None else chances * data.allowed

    values, random = encode(model, data), np.random.default_rng(seed)
    if values.ndim > 1 and (parts := model.emission._margins()):
        pairs = zip(parts, values.T, strict=True)
        scores = np.stack([_scores(part, column, chances, random) for part, column in pairs], 1)
    else:
        scores = _scores(model.emission, values, chances, random)
    before[visits.first & (model.initial is None)] = np.nan
    return Residuals(places(model, data, None), scores, before[visit])


def _forecasts(model: Model, data: Data, tol: float) -> tuple[ByVisit, ByVisit]:
    """State probabilities just before and after each visit.

    Each visit is split in two: an empty one at the end of the gap, and then the readings.
    """
    count, rows, first = len(data.visits.gap), len(data.times), data.visits.first
    halves, late = np.arange(count).repeat(2), np.tile([False, True], count)
    visits = copy_visits(data, halves, ~late)
    if data.visits.exact is not None:
        visits = dataclasses.replace(
            visits, exact=data.visits.exact[halves] & (late != first[halves])
        )
    # The covariates of the gap also act on a jump that ends it.
    earlier = np.arange(2 * count) - (~late & ~first[halves])
    held = {name: column[earlier] for name, column in visits.covariates.items()}
    one_row = np.unique(data.visit_index, return_index=True)[1]
    chosen = np.concatenate([np.arange(rows), one_row])
    own = np.arange(len(chosen)) < rows
    split = copy_rows(data, chosen, own)
    index = 2 * split.visit_index + (own & ~(first[split.visit_index] & (model.initial is None)))
    split = replace(split, visits=dataclasses.replace(visits, covariates=held), visit_index=index)
    probs = np.array(filter(model, split, tol=tol).probs, float)
    return probs[rows:], probs[one_row]


def _timed_ends(model: Model, data: Data, after: ByVisit) -> Bool[np.ndarray, " state"]:
    """Absorbing states that are only ever entered at exact rows, as death is.

    That an ordinary visit took place at all then says that the subject was in none of them.
    """
    visits = data.visits
    if visits.exact is None:
        return np.zeros(after.shape[1], bool)
    arrives = (after > 1 - _NEGLIGIBLE) & (np.roll(after, 1, 0) < 1 - _NEGLIGIBLE)
    arrives &= ~visits.first[:, None]
    absorbing = ~transitions(model.chain).any(1)
    return absorbing & arrives[visits.exact].any(0) & ~arrives[~visits.exact].any(0)


def _scores(
    emission: Emission, values: np.ndarray, chances: np.ndarray, random: np.random.Generator
) -> Float[np.ndarray, " row"]:
    from scipy.special import ndtri

    spread = random.random((len(values), 1))
    tails = np.clip(emission._tails(np.nan_to_num(values), chances.shape[1], spread), 0, 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        low, high = ((chances * tail).sum(1) / chances.sum(1) for tail in tails)
        # The smaller tail keeps its digits.
        scores = np.where(low < high, ndtri(low), -ndtri(high))
    return np.where(np.isnan(values.reshape(len(values), -1)).any(1), np.nan, scores)
