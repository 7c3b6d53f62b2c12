"""The stops of a sweep: the data's visits, and others that hold no reading.

A time that is asked about is one more stop. So is the jump that follows a subject's last row
where the model has `end="exit"`, and so is each knot of a trend.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import AnyArray, is_traced, namespace
from .._data.labels import describe_visit
from .._data.table import Data
from .._errors import DataError
from .._model.covariates.centre import from_centre
from .._model.covariates.regression import regressors
from .._model.covariates.trend import is_smooth, trend_names, trend_terms
from .._model.model import Model

MAX_STOPS = 50_000_000


class Stops(NamedTuple):
    """By subject and then time. All but `first` and `subject` describe the gap before a stop.

    `covariates` are those of `columns_of`, less the model's centre. A smooth trend's are as at the
    gap's end, and `slopes` are the coefficients of the powers of the time since then.
    """

    gap: Float[AnyArray, " stop"]
    first: Bool[AnyArray, " stop"]
    subject: Int[AnyArray, " stop"]
    jump: Bool[AnyArray, " stop"] | None
    watched: Bool[AnyArray, " stop"] | None
    covariates: Float[AnyArray, "stop covariate"] | None
    counted: Bool[AnyArray, " stop"] | None = None
    peek: Bool[AnyArray, " stop"] | None = None
    slopes: Float[AnyArray, "stop power covariate"] | None = None

    def longest_span(self) -> float:
        """On the host: the most time between a subject's first stop and its last."""
        return float(np.add.reduceat(self.gap, np.flatnonzero(self.first)).max())


class Record(NamedTuple):
    """The stops, and how they answer to the data.

    Attributes:
        of_visit: The stop of each of the data's visits.
        visit: The visit that ends the gap in which each stop lies, or the subject's last.
        asked: The stop of each time asked about, or -1 before the subject's first row.
    """

    stops: Stops
    of_visit: Int[AnyArray, " visit"]
    visit: Int[AnyArray, " stop"]
    asked: Int[AnyArray, "subject time"] | None = None

    @property
    def fresh(self) -> Bool[AnyArray, " stop"]:
        """Whether the gap may begin with a stay of age 0."""
        stops = self.stops
        known = stops.first if stops.jump is None else stops.first | stops.jump
        return namespace(known).roll(known, 1)

    @property
    def after_peek(self) -> Bool[AnyArray, " stop"]:
        """Whether the currents are wanted at the start of the gap."""
        peek, moves = self.stops.peek, self.stops.gap > 0
        if peek is None:
            return np.zeros(len(moves), bool)
        xp = namespace(peek, moves)
        instant = xp.cumsum(moves)
        peeks_by_now = xp.cumsum(peek) - peek.astype(int)
        since = xp.searchsorted(instant, instant - 1)
        return moves & (peeks_by_now > peeks_by_now[since])


def read_at(data: Data, at: Any) -> Float[AnyArray, " time"]:
    """The times that a user asks about, on the data's own scale."""
    times = data.labels.to_numbers(at if is_traced(at) else np.atleast_1d(at))
    times = namespace(times).atleast_1d(namespace(times).asarray(times))
    if times.ndim != 1 or not (is_traced(times) or np.isfinite(times).all()):
        raise DataError("at must be a list of finite times, the same for every subject")
    if len(times) * data.n_subjects > MAX_STOPS:
        raise DataError(
            f"{len(times):,} times for each of {data.n_subjects:,} subjects are over the limit of "
            f"{MAX_STOPS:,}; ask for fewer times or fewer subjects at once"
        )
    return times


def columns_of(model: Model) -> list[str]:
    """The covariates that act on the chain: those of its effects, and then of its regression."""
    return [*sorted(model.effects or ()), *regressors(model, "chain")]


def visit_covariates(model: Model, data: Data) -> AnyArray:
    """[visit, covariate]: the values that hold from each visit on, less the model's centre."""
    given = data.visits.covariates | dict.fromkeys(trend_names(model.trend), 0 * data.visits.gap)
    columns = [from_centre(model.centre, name, given[name]) for name in columns_of(model)]
    return namespace(columns).stack(columns, 1) if columns else None


def _with_trend(model: Model, data: Data, stops: Stops, time: AnyArray) -> Stops:
    if model.trend is None:
        return stops
    terms = trend_terms(model.trend, time, stops.first, data.labels.clock.epoch())
    xp, names = namespace(terms, stops), trend_names(model.trend)
    places = [names.index(name) if name in names else -1 for name in columns_of(model)]
    terms = xp.concatenate([terms, 0 * terms[..., :1]], 2)[..., np.array(places)]
    slopes = terms[:, 1:] if is_smooth(model.trend) else None
    return stops._replace(covariates=stops.covariates + terms[:, 0], slopes=slopes)


def visit_stops(data: Data, covariates: AnyArray = None) -> Stops:
    """The data's own visits as stops."""
    visits = data.visits
    if covariates is not None:
        xp = namespace(covariates, visits.first)
        # A subject with one row may lack them, since no time passes.
        own = xp.nan_to_num(covariates)
        covariates = xp.where(visits.first[:, None], own, xp.roll(covariates, 1, 0))
    jump = None if visits.exact is None else visits.exact & ~visits.first
    return Stops(visits.gap, visits.first, visits.subject, jump, visits.watched, covariates)


def make_record(
    model: Model,
    data: Data,
    at: AnyArray = None,
    *,
    peek: bool = False,
    before: bool = False,
    compact: bool = False,
) -> Record:
    """With stops at the times `at`, which come `before` a row of the same time or after it.

    Knots outside a subject's record go to its end, so that shapes do not depend on the times. On
    the host, with no mesh to match, `compact` leaves them out.
    """
    covariates = visit_covariates(model, data)
    stops, count, subjects = visit_stops(data, covariates), len(data.visits.gap), data.n_subjects
    knots = np.array(model.trend.knots) - data.labels.clock.epoch() if model.trend else np.zeros(0)
    if at is None and model.end == "open" and not len(knots):
        stops = _with_trend(model, data, stops, data.visits.time)
        return Record(stops, np.arange(count), np.arange(count))

    xp = namespace(stops, data.visits.time, at)
    time, owner = xp.asarray(data.visits.time), xp.asarray(stops.subject)
    everyone = np.arange(subjects, dtype=owner.dtype)
    ends = xp.searchsorted(owner, everyone, side="right").astype(int) - 1
    begun, ended = time[xp.searchsorted(owner, everyone)][:, None], time[ends]
    times = xp.asarray(np.zeros(0) if at is None else at, time.dtype)
    early = times[None] <= begun if before else times[None] < begun
    exits = subjects if model.end == "exit" else 0

    latest, knots = xp.maximum(ended, times.max(initial=-np.inf))[:, None], knots.astype(time.dtype)
    within = (knots[None] > begun) & (knots[None] < latest)
    cut = np.flatnonzero(within) if compact else np.arange(within.size)
    cuts, asking = xp.where(within, knots[None], latest).ravel()[cut], count + early.size

    # Visits, then the times asked about, knots and exits; ties keep that order unless `before`.
    time = xp.concatenate([time, xp.maximum(times[None], begun).ravel(), cuts, ended[:exits]])
    extra = [everyone.repeat(len(times)), everyone.repeat(len(knots))[cut], everyone[:exits]]
    owner = xp.concatenate([owner, *extra])
    rank = xp.where(early | (not before), 1, -1).ravel()
    rank = xp.concatenate([np.zeros(count, int), rank, np.full(len(time) - asking, 2)])
    order = xp.lexsort((rank, time, owner))
    place, time, owner = xp.argsort(order), time[order], owner[order]
    is_visit, is_exit = order < count, order >= len(order) - exits
    following = xp.cumsum(is_visit) - is_visit.astype(int)
    inside, visit = following <= ends[owner], xp.minimum(following, ends[owner])

    def flag(by_visit: AnyArray, where: AnyArray) -> AnyArray:
        return None if by_visit is None else xp.asarray(by_visit)[visit] & where

    whole = is_visit & xp.roll(is_visit, 1)
    first = flag(stops.first, is_visit)
    gap = xp.where(whole | first, xp.asarray(stops.gap)[visit], time - xp.roll(time, 1))
    jump = flag(stops.jump, is_visit)
    if covariates is not None:
        held = xp.asarray(stops.covariates)[visit]
        covariates = xp.where(inside[:, None], held, xp.asarray(covariates)[visit])
        idle = (gap == 0) & ~(peek & xp.asarray(stops.first)[visit])
        covariates = xp.where(xp.isnan(covariates) & idle[:, None], held, covariates)
        _require_covariates(data, covariates, visit)
    stops = Stops(
        gap,
        first,
        owner,
        jump if not exits else is_exit if jump is None else jump | is_exit,
        flag(stops.watched, inside),
        covariates,
        inside,
        ~is_visit & (order < asking) if peek else None,
    )
    asked = xp.where(early, -1, place[count:asking].reshape(subjects, len(times)))
    stops = _with_trend(model, data, stops, time)
    return Record(stops, place[:count], visit, None if at is None else asked)


def _require_covariates(data: Data, covariates: AnyArray, visit: AnyArray) -> None:
    if not is_traced(covariates, visit) and (missing := np.isnan(covariates).any(1)).any():
        raise DataError(
            f"{describe_visit(data, int(visit[missing.argmax()]))}: a covariate is missing, and a "
            "forecast past this row needs it; give its value there"
        )
