"""The share of subjects in each state over time, as seen and as the model expects it."""

import dataclasses
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._data.clock import Clock
from .._data.frames import to_frame
from .._data.table import Data, replace
from .._errors import DataError
from .._fit.copies import copy_rows, copy_visits
from .._infer.marginals import filter, smooth
from .._infer.matching.pair import matched
from .._infer.readings import encode, visit_log_likelihoods
from .._model.channels import transitions
from .._model.emissions import levels_of
from .._model.model import Model

if TYPE_CHECKING:
    import pandas as pd

_TIMES = 21
_NOBODY = 1e-12


class Prevalence(NamedTuple):
    """Shares `[time, level]`, by time since each subject's first row.

    `at_risk[time]` counts the subjects who are still followed, by their weights.
    """

    times: Float[np.ndarray, " time"]
    levels: tuple[Hashable, ...]
    observed: Float[np.ndarray, "time level"]
    expected: Float[np.ndarray, "time level"]
    at_risk: Float[np.ndarray, " time"]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each time and level."""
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
        at: Numbers, in the data's unit of time. The default spans most subjects' records.
    """
    model, data = matched(model, data, compact=True)
    visits = data.visits
    since = visits.time - visits.time[visits.first][visits.subject]
    spans = since[np.roll(visits.first, -1)]
    times = np.linspace(0, np.quantile(spans, 0.9), _TIMES) if at is None else _read_times(at)
    weights = np.ones(data.n_subjects) if data.weights is None else data.weights
    levels, states = levels_of(model.emission, model.chain.states), model.chain.states
    shows = np.eye(len(states))
    if levels is not None:
        shows = np.asarray(getattr(model.emission, "probs", shows), float)
    forecasts = _forecasts(model, data, since, times, tol)[weights > 0]
    expected = np.average(forecasts, axis=0, weights=weights[weights > 0]) @ shows
    seen = _seen(model, data, shows, tol)
    # Visits at one time keep their order, so that a stay of length 0 has someone at risk.
    moments, moment = np.unique(since, return_inverse=True)
    apart = np.cumsum(visits.first | (visits.gap > 0))
    within = np.arange(len(apart)) - np.searchsorted(apart, apart)
    room = within.max() + 1
    asked = np.searchsorted(moments, times, side="right") * room - 1
    observed = _aalen_johansen(
        seen, moment * room + within, visits.subject, weights, asked, shows.shape[1]
    )
    # Past the last row the shares are known only if nobody can move any more.
    moving = shows[transitions(model.chain).any(1)].any(0)
    observed[(times > spans.max()) & (observed[:, moving].sum(1) > _NOBODY)] = np.nan
    at_risk = np.array([weights[spans >= time].sum() for time in times])
    return Prevalence(times, levels or states, observed, expected, at_risk)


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


def _forecasts(
    model: Model, data: Data, since: np.ndarray, times: np.ndarray, tol: float
) -> Float[np.ndarray, "subject time state"]:
    """From the first visit alone. Later visits are kept only where a covariate changes."""
    visits = data.visits
    kept = visits.first.copy()
    for name in model.effects or ():
        column = visits.covariates[name]
        kept |= (column != np.roll(column, 1)) & ~np.isnan(column)
    chosen, rows = np.flatnonzero(kept), np.flatnonzero(kept[data.visit_index])
    first = visits.first[chosen]
    gap = np.where(first, 0, np.diff(since[chosen], prepend=0))
    blank = replace(
        copy_rows(data, rows, visits.first[data.visit_index[rows]]),
        times=since[data.visit_index[rows]],
        visit_index=(np.cumsum(kept) - 1)[data.visit_index[rows]].astype(np.int32),
        visits=dataclasses.replace(copy_visits(data, chosen, first), time=since[chosen], gap=gap),
        labels=dataclasses.replace(data.labels, clock=Clock()),
    )
    options = {"initial": model.initial, "start": model.start, "effects": model.effects}
    open_ended = Model(model.chain, model.emission, centre=model.centre, **options)
    probs = filter(open_ended, blank, at=times, tol=tol).probs
    return np.asarray(probs, float).reshape(data.n_subjects, len(times), -1)


def _seen(model: Model, data: Data, shows: np.ndarray, tol: float) -> Int[np.ndarray, " visit"]:
    """The level at each visit, or -1 if it is not known."""
    seen = np.full(len(data.visits.gap), -1)
    if levels_of(model.emission, model.chain.states) is None:
        seen[data.visit_index] = np.asarray(smooth(model, data, tol=tol).probs).argmax(1)
        return seen
    possible = np.isfinite(visit_log_likelihoods(model, data))
    certain = possible.sum(1) == 1
    seen[certain] = shows.argmax(1)[possible[certain].argmax(1)]
    values = encode(model, data)
    seen[data.visit_index[~np.isnan(values)]] = values[~np.isnan(values)]
    return seen


def _aalen_johansen(
    seen: np.ndarray,
    since: np.ndarray,
    subject: np.ndarray,
    weights: np.ndarray,
    times: np.ndarray,
    count: int,
) -> Float[np.ndarray, "time level"]:
    """At each change, a level gives up the part of its share that its followed subjects do."""
    seen, since, subject = (column[seen >= 0] for column in (seen, since, subject))
    weight, begins = weights[subject], np.diff(subject, prepend=-1) != 0
    if not weight[begins & (since == 0)].any():
        raise DataError("no subject's first visit has a reading, so no share is seen at time 0")
    shares = np.bincount(seen, weight * (begins & (since == 0)), count)
    later = np.flatnonzero(~begins & (weight > 0))
    followed = np.zeros(len(seen))
    for level in range(count):
        stays = later[seen[later - 1] == level]
        entered, left = (_before(since[v], weight[v], since[stays]) for v in (stays - 1, stays))
        followed[stays] = entered - left
    changes = later[seen[later] != seen[later - 1]]
    changes = changes[np.argsort(since[changes], kind="stable")]
    moments, starts = np.unique(since[changes], return_index=True)
    history = [shares / shares.sum()]
    for group in np.split(changes, starts)[1:]:
        flow = history[-1][seen[group - 1]] * weight[group] / followed[group]
        gains, losses = (np.bincount(seen[v], flow, count) for v in (group, group - 1))
        history.append(history[-1] + gains - losses)
    return np.array(history)[np.searchsorted(moments, times, side="right")]


def _before(times: np.ndarray, weights: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """The weight of the times strictly before each moment."""
    order = np.argsort(times)
    return np.append(0, np.cumsum(weights[order]))[np.searchsorted(times[order], moments)]
