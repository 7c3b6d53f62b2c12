"""The transitions that were seen, against those that the model expects, as both accumulate."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from .._data.frames import to_frame
from .._data.table import Data
from .._errors import DataError
from .._infer.matching.pair import matched
from .._infer.possible import require_possible
from .._model.channels import transitions
from .._model.model import Model
from .estimators import nelson_aalen
from .exposure import exposed
from .forecasts import flagged, forecasts, given_a_visit, timed_ends, visit_weights
from .levels import shown
from .stays import seen_states, spells_of

if TYPE_CHECKING:
    import pandas as pd

_POINTS = 100
# A change that was never seen has a curve if this many were expected.
_WORTH_A_CURVE = 0.5


class Accumulation(NamedTuple):
    """One transition's observed and expected curves, and the standard error of their difference."""

    at: Float[np.ndarray, " point"]
    observed: Float[np.ndarray, " point"]
    expected: Float[np.ndarray, " point"]
    se: Float[np.ndarray, " point"]


class TransitionCheck(NamedTuple):
    """Observed against expected transitions.

    Attributes:
        kind: "jumps" if every jump is seen, and otherwise "visits".
        levels: The states, or the levels of the readings.
        observed: `[from, to]`: the numbers of jumps, or of pairs of consecutive visits.
        expected: Those under the model.
        curves: By `(from, to)`, with `.at`, `.observed`, `.expected` and `.se`. For jumps they are
            cumulative hazards by the age of the stay: Nelson and Aalen's, and the model's for the
            subjects at risk. For visits they are counts, by the time since the first row.
        unit: The data's unit of time, if they name one.
    """

    kind: Literal["jumps", "visits"]
    levels: tuple[Hashable, ...]
    observed: Float[np.ndarray, "level level"]
    expected: Float[np.ndarray, "level level"]
    curves: dict[tuple[Hashable, Hashable], Accumulation]
    unit: str = ""

    def to_frame(self) -> "pd.DataFrame":
        """The counts as a table.

        Returns:
            A row for each transition that was seen or expected, with the columns from, to,
            observed, expected and residual: their difference over the root of the expected.

        Example:
            >>> model = ct.Model(ct.Chain.from_generator([[0, 1], [2, 0]]))
            >>> list(ct.transition_check(model, ct.Data([0, 1], [0, 1])).to_frame())
            ['from', 'to', 'observed', 'expected', 'residual']
        """
        x, y = np.nonzero((self.observed > 0) | (self.expected > 1e-9))
        observed, expected, levels = self.observed[x, y], self.expected[x, y], self.levels
        with np.errstate(divide="ignore"):
            residual = (observed - expected) / np.sqrt(expected)
        ends = {"from": [levels[each] for each in x], "to": [levels[each] for each in y]}
        return to_frame(ends | {"observed": observed, "expected": expected, "residual": residual})


def transition_check(model: Model, data: Data, *, tol: float = 1e-4) -> TransitionCheck:
    """Observed against expected transitions, in total and as curves.

    Where every jump is seen, the expected number is the hazard to which the stays were exposed.
    At visits it is the sum of each reading's forecast from the subject's earlier visits; an end
    such as death, which is always timed exactly, is expected by its hazard over the gap. Readings
    that are not levels count by their filtered probabilities, from the likeliest state before.

    Args:
        model: The model, usually `fit.model`.
        data: The data to check it against. Subjects count by their weights.
        tol: The accuracy of the forecasts.

    Returns:
        The counts `.observed` and `.expected`, their `.curves`, and `.to_frame()`.

    Example:
        >>> model = ct.Model(ct.Chain.from_generator([[0, 1], [2, 0]]))
        >>> seen = ct.Data([0, 0.5, 2], [0, 1, 1], exact=[0, 1, 0], watched=True)
        >>> check = ct.transition_check(model, seen)
        >>> print(check.observed[0, 1], check.expected[0, 1].round(2))
        1.0 0.5
    """
    model, data = matched(model, data, compact=True)
    require_possible(model, data)
    if data.visits.first.all():
        raise DataError("no subject has two visits, so there are no transitions to check")
    state = seen_states(model, data)
    found = _at_visits(model, data, tol) if state is None else _of_jumps(model, data, state)
    return found._replace(unit=data.labels.unit)


def _points(ends: np.ndarray) -> np.ndarray:
    """From 0: the ends themselves, or many of their quantiles; and some even steps."""
    distinct, even = np.unique(ends), np.linspace(0, ends.max(), _POINTS // 2)
    if len(distinct) > _POINTS:
        distinct = np.quantile(distinct, np.linspace(0, 1, _POINTS), method="nearest")
    return np.union1d(distinct, even)


def _of_jumps(model: Model, data: Data, state: np.ndarray) -> TransitionCheck:
    spells = spells_of(model, data, state)
    states, weights, curves = model.chain.states, visit_weights(data), {}
    observed, expected = np.zeros((2, len(states), len(states)))
    spells = spells.some(~np.isnan(spells.end) & (weights[spells.visit] > 0))
    for x in np.unique(spells.state):
        own = spells.some(spells.state == x)
        ages, weight = _points(own.end), weights[own.visit]
        expected[x], fitted = exposed(model, data, own, weight, ages)
        for y in np.flatnonzero(transitions(model.chain)[x]):
            observed[x, y] = weight[own.to == y].sum()
            total, se = nelson_aalen(own.start, own.end, own.to == y, weight, ages)
            curves[states[x], states[y]] = Accumulation(ages, total, fitted[:, y], se)
    return TransitionCheck("jumps", states, observed, expected, curves)


def _at_visits(model: Model, data: Data, tol: float) -> TransitionCheck:
    visits, (before, after) = data.visits, forecasts(model, data, tol)
    timed, exact = timed_ends(model, data, after), flagged(data, "exact")
    ends = exact & (after[:, timed].sum(1) > 0.5)
    # The chance of an end in a gap, as the hazard that it accumulates; and the other states'.
    ended = np.roll(after, 1, 0) * timed
    living = np.maximum(1 - ended.sum(1, keepdims=True), 1e-300)
    ending = np.maximum(before * timed - ended, 0) / living
    risk = ending.sum(1, keepdims=True).clip(1e-300, 1 - 1e-16)
    hazards = ending * (-np.log1p(-risk) / risk)
    chances = np.where(exact[:, None], 0, given_a_visit(before, timed))
    if (read := shown(model, data)) is None:
        levels, seen, outcome = model.chain.states, after.argmax(1), after
        foreseen, variance = hazards + chances, hazards + (after - chances) ** 2 * ~exact[:, None]
    else:
        levels, seen = read.levels, read.seen
        outcome, known = (
            each[:, None] == np.arange(len(levels)) for each in (seen, read.stands_for)
        )
        readings = (chances[..., None] * read.chances).sum(1)
        chances = np.where(read.is_read[:, None], readings, chances @ known) * (seen >= 0)[:, None]
        hazards = (hazards[..., None] * read.chances).sum(1)
        foreseen, variance = hazards + chances, hazards + chances * (1 - chances)

    # Each visit is compared with the subject's latest one at which a level was seen.
    count = np.arange(len(seen))
    earlier = np.roll(np.maximum.accumulate(np.where((seen >= 0) | visits.first, count, 0)), 1)
    counted = ~visits.first & (seen[earlier] >= 0) & (living[:, 0] > 1e-9) & (ends | ~exact)
    counted &= ~flagged(data, "watched") & (visit_weights(data) > 0)
    if not counted.any():
        raise DataError(
            "no pair of ordinary visits has readings, and the states between the jumps are not "
            "all known, so there are no transitions to count; use residuals or prevalence"
        )
    since = visits.time - visits.time[visits.first][visits.subject]
    terms = np.stack([outcome, foreseen, variance]) * visit_weights(data)[:, None]
    totals, curves = np.zeros((2, len(levels), len(levels))), {}
    for x in np.unique(seen[earlier][counted]):
        own = np.flatnonzero(counted & (seen[earlier] == x))
        own, times = own[np.argsort(since[own])], _points(since[own])
        sums = np.pad(terms[:, own].cumsum(1), ((0, 0), (1, 0), (0, 0)))
        sums = sums[:, np.searchsorted(since[own], times, side="right")]
        totals[:, x] = sums[:2, -1]
        for y in np.flatnonzero(
            (totals[:, x].max(0) >= _WORTH_A_CURVE) & (np.arange(len(levels)) != x)
        ):
            seen_so_far, expected, spread = sums[..., y]
            curves[levels[x], levels[y]] = Accumulation(times, seen_so_far, expected, spread**0.5)
    return TransitionCheck("visits", levels, totals[0], totals[1], curves)
