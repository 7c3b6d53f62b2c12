"""A sweep on two meshes, and how far they differ at each stop.

The difference is that of the stop's log normaliser, and of the numbers that the verb reports there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Inexact

from .._arrays import AnyArray, namespace
from .._data.table import Data
from .division import Division
from .planning import Planner
from .stops import Stops

# Of the tolerance: what the differences may add up to for each row, and reach at one stop.
MEAN_SHARE, _PEAK_SHARE = 0.6, 4.0
# At one stop, slack never takes a difference past the ten times that are promised.
PEAK_SLACK = 2.5
# Where only the total matters: a larger difference at one stop is no estimate of its error.
_LARGEST_TRUSTED = 1e-3


class Totals(NamedTuple):
    """The likelihood up to a stop is `total` times exp of the subject's offsets so far."""

    total: Inexact[AnyArray, " stop"]
    offset: Float[AnyArray, " stop"]
    log_likelihood: Float[AnyArray, " subject"]


class Outcome(NamedTuple):
    """`checked` holds each stop's numbers that must be good to ten times the tolerance."""

    totals: Totals
    checked: Float[AnyArray, "stop number"]
    answer: Any


class Runner(Protocol):
    """Sweeps a division. If `only` some subjects are wanted, the others' numbers mean nothing."""

    def __call__(
        self, division: Division, only: Bool[np.ndarray, " subject"] | None
    ) -> Outcome: ...


def log_normalisers(totals: Totals, first: np.ndarray) -> np.ndarray:
    """log P(a stop's rows | the subject's earlier rows), or not finite."""
    xp = namespace(totals, first)
    with np.errstate(all="ignore"):
        level = xp.log(xp.real(totals.total))
        return totals.offset + level - xp.where(first, 0, xp.roll(level, 1))


def row_error(one: Totals, other: Totals, data: Data, stops: Stops) -> Float[AnyArray, ""]:
    """How far two sweeps differ for each row, with no credit for errors that cancel.

    It is inf where either lost a probability. Rows that both find impossible count for nothing.
    """
    xp = namespace(one, other, data, stops)
    impossible = (one.total == 0) & (other.total == 0)
    with np.errstate(all="ignore"):
        error = xp.abs(log_normalisers(one, stops.first) - log_normalisers(other, stops.first))
        error = xp.where(impossible, 0, xp.where(xp.isnan(error), np.inf, error))
        if data.weights is not None:
            weights = xp.asarray(data.weights / xp.maximum(data.weights.mean() / 10, 1))
            error = xp.where(weights[stops.subject] > 0, error * weights[stops.subject], 0)
    return error.sum() / len(data.times)


class Comparison(NamedTuple):
    """By stop: the error's share of the log-likelihood's budget, and of the budget at one stop."""

    mean: np.ndarray
    peak: np.ndarray
    lost: np.ndarray  # possible, but first given no positive probability here

    @property
    def excess(self) -> float:
        return np.inf if self.lost.any() else float(max(self.mean.sum(), self.peak.max()))


class Judge:
    """Compares outcomes by a planner's tolerance.

    `possible()` gives the stops before each subject's first impossible visit. `slack` widens
    the tolerance.
    """

    def __init__(
        self, planner: Planner, possible: Callable[[], np.ndarray], slack: float = 1.0
    ) -> None:
        data, self._stops, self._find_possible = planner.data, planner.record.stops, possible
        rows = len(data.times) * len(planner.record.of_visit) / len(data.visits.gap)
        # Near a law's knots the error falls unevenly, so two meshes may agree by chance.
        slack /= 2 if planner.knotted else 1
        trusted = max(_LARGEST_TRUSTED, 100 * planner.tol)
        self._budget = slack * MEAN_SHARE * planner.tol * rows
        self._peak = max(
            min(slack, PEAK_SLACK) * _PEAK_SHARE * planner.tol,
            trusted * planner.total_only,
        )
        weights = np.ones(data.n_subjects) if data.weights is None else np.asarray(data.weights)
        # Weights in the thousands stand for copies of subjects, and so for as many more rows.
        self._weights = (weights / max(weights.mean() / 10, 1))[self._stops.subject]
        self._known_possible: np.ndarray | None = None

    def _possible(self) -> np.ndarray:
        if self._known_possible is None:
            self._known_possible = self._find_possible()
        return self._known_possible

    def rule_out(self, lost: np.ndarray) -> None:
        """Count these stops as impossible, and the rest of their subjects."""
        so_far = np.cumsum(lost)
        before = (so_far - lost)[self._stops.first]
        self._known_possible = self._possible() & (so_far == before[self._stops.subject])

    def compare(self, coarse: Outcome, fine: Outcome) -> Comparison:
        first = self._stops.first
        with np.errstate(all="ignore"):
            error = np.abs(
                log_normalisers(coarse.totals, first) - log_normalisers(fine.totals, first)
            )
            local = np.abs(coarse.checked - fine.checked).max(1, initial=0)
        known = np.isfinite(error)
        lost = np.zeros_like(known)
        if not known.all():
            lost = ~known & self._possible() & (first | np.roll(known, 1))
        error, local = np.where(known, error, 0), np.where(known, np.nan_to_num(local, nan=1), 0)
        peak = np.maximum(error, local) / self._peak
        return Comparison(error * self._weights / self._budget, peak, lost)
