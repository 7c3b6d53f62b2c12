"""The share of subjects in each state over time, as seen and as the model expects it."""

import dataclasses
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._data.frames import to_frame
from .._data.table import Data, replace
from .._errors import DataError
from .._fit.copies import copy_rows, copy_visits
from .._infer.matching.pair import matched
from .._infer.verbs.marginals import filter, smooth
from .._mesh.stops import columns_of
from .._model import family
from .._model.channels import transitions
from .._model.model import Model
from .estimators import aalen_johansen
from .levels import shown

if TYPE_CHECKING:
    import pandas as pd

_TIMES = 21
_NOBODY = 1e-12


class _Shares(NamedTuple):
    times: Float[np.ndarray, " time"]
    levels: tuple[Hashable, ...]
    observed: Float[np.ndarray, "time level"]
    expected: Float[np.ndarray, "time level"]
    at_risk: Float[np.ndarray, " time"]


class Prevalence(_Shares):
    """Shares of the subjects, by time since each one's first row.

    Attributes:
        times: Those times, in the data's `unit`, which is empty if they name none.
        levels: The states, or the levels of the readings.
        at_risk: The subjects who are still followed at each time, counted by their weights.
        observed: The shares in the data, `[time, level]`.
        expected: Those under the model.
    """

    unit: str = ""

    def to_frame(self) -> "pd.DataFrame":
        """The shares as a table.

        Returns:
            A row for each time and level.

        Example:
            >>> model = ct.Model(ct.Chain.from_generator([[0, 1], [2, 0]]))
            >>> list(ct.prevalence(model, ct.Data([0, 1], [0, 1])).to_frame())
            ['time', 'level', 'observed', 'expected', 'at_risk']
        """
        count = len(self.levels)
        return to_frame(
            {
                "time": self.times.repeat(count),
                "level": list(self.levels) * len(self.times),
                "observed": self.observed.ravel(),
                "expected": self.expected.ravel(),
                "at_risk": self.at_risk.repeat(count),
            }
        )


def prevalence(model: Model, data: Data, at: Any = None, *, tol: float = 1e-4) -> Prevalence:
    """Observed against expected shares of each level, at times since a subject's first row.

    Observed: each reading holds until the next, and an Aalen-Johansen estimate allows for subjects
    who leave the study. Expected: the mean forecast from each subject's first visit, under its
    covariates. If the emission has no levels, the likeliest smoothed state stands for the reading.

    Args:
        model: The model, usually `fit.model`.
        data: The data to check it against. Subjects count by their weights.
        at: Numbers, in the data's unit of time. The default spans most subjects' records.
        tol: The accuracy of the forecasts.

    Returns:
        The shares `.observed` and `.expected` at the `.times`, and `.to_frame()`.

    Example:
        >>> model = ct.Model(ct.Chain.from_generator([[0, 1], [2, 0]]))
        >>> found = ct.prevalence(model, ct.Data([0, 1], [0, 1]), at=[1])
        >>> print(found.observed, found.expected.round(2))
        [[0. 1.]] [[0.68 0.32]]
    """
    model, data = matched(model, data, compact=True)
    data = _carried_forward(data)
    visits = data.visits
    since = visits.time - visits.time[visits.first][visits.subject]
    spans = since[np.roll(visits.first, -1)]
    times = np.linspace(0, np.quantile(spans, 0.9), _TIMES) if at is None else _read_times(at)
    weights = np.ones(data.n_subjects) if data.weights is None else data.weights
    levels, shows = model.chain.states, np.eye(len(model.chain.states))[None]
    if read := shown(model, data):
        levels, shows, seen = read.levels, read.chances, read.seen
    else:
        seen = np.full(len(since), -1)
        seen[data.visit_index] = np.asarray(smooth(model, data, tol=tol).probs).argmax(1)
    # [subject, time]: the visit whose covariates are in force.
    passed = np.stack([np.bincount(visits.subject, since <= time) for time in times], 1)
    latest = np.flatnonzero(visits.first)[:, None] + passed.astype(int) - 1
    forecasts = _forecasts(model, data, latest, times, tol)
    forecasts = (forecasts[..., None, :] @ shows[latest if len(shows) > 1 else 0])[..., 0, :]
    expected = np.average(forecasts[weights > 0], axis=0, weights=weights[weights > 0])
    # Visits at one time keep their order, so that a stay of length 0 has someone at risk.
    moments, moment = np.unique(since, return_inverse=True)
    apart = np.cumsum(visits.first | (visits.gap > 0))
    within = np.arange(len(apart)) - np.searchsorted(apart, apart)
    room = within.max() + 1
    asked = np.searchsorted(moments, times, side="right") * room - 1
    observed = aalen_johansen(
        seen, moment * room + within, visits.subject, weights, asked, len(levels)
    )
    # Past the last row the shares are known only if nobody can move any more.
    moving = shows[:, transitions(model.chain).any(1)].any((0, 1))
    observed[(times > spans.max()) & (observed[:, moving].sum(1) > _NOBODY)] = np.nan
    at_risk = np.array([weights[spans >= time].sum() for time in times])
    found = Prevalence(times, levels, observed, expected, at_risk)
    found.unit = data.labels.unit
    return found


def _read_times(at: Any) -> np.ndarray:
    times = np.atleast_1d(at)
    if (
        times.dtype.kind not in "fiu"
        or times.ndim > 1
        or not np.all((times >= 0) & (times < np.inf))
    ):
        raise DataError(
            "at must be a list of numbers, 0 or more: times since a subject's first row"
        )
    return times.astype(float)


def _carried_forward(data: Data) -> Data:
    """A covariate may be missing at a last row, which the forecasts go past."""
    visits, count = data.visits, np.arange(len(data.visits.gap))
    covariates = {
        name: column[np.maximum.accumulate(np.where(visits.first | ~np.isnan(column), count, 0))]
        for name, column in visits.covariates.items()
    }
    return replace(data, visits=dataclasses.replace(visits, covariates=covariates))


def _forecasts(
    model: Model, data: Data, latest: np.ndarray, times: np.ndarray, tol: float
) -> Float[np.ndarray, "subject time state"]:
    """From the first visit alone. Blank ones follow at the times, and where a covariate changes."""
    visits, begun = data.visits, data.visits.time[data.visits.first]
    kept = visits.first.copy()
    for name in visits.covariates.keys() & columns_of(model):
        kept |= visits.covariates[name] != np.roll(visits.covariates[name], 1)
    kept = np.flatnonzero(kept & (np.arange(len(kept)) <= latest.max(1)[visits.subject]))
    source, time = np.append(kept, latest), np.append(visits.time[kept], begun[:, None] + times)
    # Rounding must not bring a time before the visit that is in force at it.
    time = np.maximum(time, visits.time[source])
    order = np.lexsort((time, source))
    source, time, first = (
        source[order],
        time[order],
        visits.first[source[order]] & (order < len(kept)),
    )
    gap = np.where(first, 0, np.maximum(np.diff(time, prepend=0), 0))
    own = np.flatnonzero(visits.first[data.visit_index])
    rows = np.append(np.unique(data.visit_index, return_index=True)[1][source], own)
    index = np.append(np.arange(len(source)), np.flatnonzero(first)[data.subject_index[own]])
    blank = replace(
        copy_rows(data, rows, np.arange(len(rows)) >= len(source)),
        times=time[index],
        visit_index=index.astype(np.int32),
        visits=dataclasses.replace(copy_visits(data, source, first), time=time, gap=gap),
    )
    probs = np.asarray(filter(family.replace(model, end="open"), blank, tol=tol).probs, float)
    return probs[np.argsort(order)[len(kept) :]].reshape(*latest.shape, -1)
