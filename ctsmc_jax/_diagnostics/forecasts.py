"""Where each subject was expected to be at each visit, given its earlier ones."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from .._data.table import Data, replace
from .._fit.copies import copy_rows, copy_visits
from .._infer.verbs.marginals import filter
from .._model.channels import transitions
from .._model.model import Model

ByVisit = Float[np.ndarray, "visit state"]

_NEGLIGIBLE = 1e-9


def forecasts(model: Model, data: Data, tol: float) -> tuple[ByVisit, ByVisit]:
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


def timed_ends(model: Model, data: Data, after: ByVisit) -> Bool[np.ndarray, " state"]:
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


def given_a_visit(before: ByVisit, timed: Bool[np.ndarray, " state"]) -> ByVisit:
    """The forecasts for an ordinary visit, at which none of the `timed` ends can have come."""
    chances = before * ~(timed & (before < 1 - _NEGLIGIBLE))
    with np.errstate(invalid="ignore"):
        return chances / chances.sum(1, keepdims=True)


def flagged(data: Data, name: str) -> Bool[np.ndarray, " visit"]:
    """The visits after a subject's first that are "exact", or "watched"."""
    flags = getattr(data.visits, name)
    return ~data.visits.first & (False if flags is None else flags)


def visit_weights(data: Data) -> Float[np.ndarray, " visit"]:
    weights = np.ones(data.n_subjects) if data.weights is None else np.asarray(data.weights)
    return weights[data.visits.subject]
