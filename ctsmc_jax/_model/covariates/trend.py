"""Covariates that are functions of the time column, and so change between rows.

Each is a polynomial between knots. At a knot it has the value that it had just before, so a jump
that is seen there has the earlier period's hazard.
"""

import dataclasses
import datetime
import functools
import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..._arrays import AnyArray, is_traced, namespace
from ..._errors import ModelError

MAX_KNOTS = 256

Flags = Bool[AnyArray, "..."] | bool


@dataclasses.dataclass(frozen=True, init=False)
class Trend:
    """Hazards that change with age or the calendar, as `Model(..., trend=)`.

    It adds the covariates `trend1`, `trend2`, ..., which take `effects` like any other.

    Args:
        knots: Increasing times, on the scale of the time column. Where that holds dates, the
            scale is calendar years, such as 2020.25, and a knot may be a date too.
        degree: With 0, each covariate is 1 from its knot to the next, so its effect is against
            the first period. With 1, they are t, and then max(t - knot, 0) for each knot. With 3,
            they span the natural cubic splines, and each is 1 at its own knot, from the second on,
            and 0 at the others: its effect is the log hazard ratio there against the first knot.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 1], [2, 0]])
        >>> list(ct.Model(chain, trend=ct.Trend(knots=[5, 10])).effects)
        ['trend1', 'trend2']
    """

    knots: tuple[float, ...]
    degree: int

    def __init__(self, knots: Iterable[Any] | float = (), degree: int = 0) -> None:
        if isinstance(degree, bool) or is_traced(degree) or degree not in (0, 1, 3):
            raise ModelError(
                f"Trend's degree is {degree!r:.80}; give 0 for steps, 1 for straight lines, or 3 "
                "for a natural cubic spline"
            )
        times = _times(knots)
        if len(times) < (least := {0: 1, 1: 0, 3: 2}[int(degree)]):
            raise ModelError(
                f"a Trend of degree {degree} needs at least {least} knot{'s' * (least > 1)}, but "
                f"has {len(times)}; give more, or degree=1 for a straight line"
            )
        object.__setattr__(self, "knots", times)
        object.__setattr__(self, "degree", int(degree))


def _times(knots: Any) -> tuple[float, ...]:
    if is_traced(knots):
        raise ModelError("Trend's knots are traced, but they shape the mesh; give plain numbers")
    several = isinstance(knots, Iterable) and not isinstance(knots, str)
    times = tuple(map(_time, knots if several and getattr(knots, "ndim", 1) else [knots]))
    if len(times) > MAX_KNOTS or not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
        raise ModelError(
            f"Trend's knots are {times!r:.80}; give up to {MAX_KNOTS} finite times that increase"
        )
    return times


def _time(knot: Any) -> float:
    try:
        if isinstance(knot, datetime.date | np.datetime64) or re.match(r"\d{4}-", str(knot)):
            days = np.asarray(knot, "datetime64[us]").astype(np.int64) / 86_400e6
            return float(1970 + days / 365.25)
        return float(knot)
    except (TypeError, ValueError):
        raise ModelError(f"Trend has the knot {knot!r:.80}; give a number or a date") from None


def trend_names(trend: Trend | None) -> tuple[str, ...]:
    """Its covariates, in the order of `trend_terms`."""
    count = 0 if trend is None else len(trend.knots) + {0: 0, 1: 1, 3: -1}[trend.degree]
    return tuple(f"trend{number}" for number in range(1, count + 1))


def is_smooth(trend: Trend | None) -> bool:
    """Whether hazards change between knots too."""
    return trend is not None and trend.degree > 0


@functools.cache
def _pieces(trend: Trend) -> tuple[np.ndarray, Float[np.ndarray, "piece power covariate"]]:
    """Each piece's origin, and the coefficients of the powers of the time since then."""
    knots = np.array(trend.knots)
    origins = np.append(knots[:1] if len(knots) else 0.0, knots)
    begun = np.tri(len(origins), len(knots), -1)
    if trend.degree == 0:
        return origins, np.eye(len(origins), len(knots), -1)[:, None]
    if trend.degree == 1:
        values = np.column_stack([origins, begun * (origins[:, None] - knots)])
        return origins, np.stack([values, np.column_stack([np.ones(len(origins)), begun])], 1)
    values, width = np.eye(len(knots))[:, 1:], np.diff(knots)[:, None]
    chords, bends = np.diff(values, axis=0) / width, 0 * values
    system = np.diag(2 * (width[:-1] + width[1:])[:, 0])
    for side in (-1, 1) if len(knots) > 3 else ():
        system += np.diag(width[1:-1, 0], side)
    bends[1:-1] = np.linalg.solve(system, 6 * np.diff(chords, axis=0))
    slopes = chords - width * (2 * bends[:-1] + bends[1:]) / 6
    slopes = np.vstack([slopes, chords[-1] + width[-1] * bends[-2] / 6])
    cubes = np.vstack([np.diff(bends, axis=0) / (6 * width), 0 * bends[:1]])
    pieces = np.stack([values, slopes, bends / 2, cubes], 1)
    return origins, np.concatenate([pieces[:1] * np.array([1, 1, 0, 0])[:, None], pieces])


def trend_terms(
    trend: Trend, times: Float[AnyArray, "..."], after: Flags = False, epoch: float = 0.0
) -> Float[AnyArray, "... power covariate"]:
    """The covariates around each time, as the coefficients of powers of the distance from it.

    Power 0 holds their values. They are those of the piece that ends at a knot, unless `after`.
    The `times` count from the `epoch`, which for data is their `labels.clock.epoch()`.
    """
    xp, (origins, pieces) = namespace(times, after), _pieces(trend)
    times = np.asarray(times, float) if xp is np else xp.asarray(times, float)

    def table(values: Any) -> AnyArray:
        return xp.array(np.array(values), times.dtype)

    knots = table(np.array(trend.knots) - epoch).reshape(*[1] * times.ndim, len(trend.knots))
    at_knot = (times[..., None] == knots) & xp.broadcast_to(after, times.shape)[..., None]
    piece = ((times[..., None] > knots) | at_knot).sum(-1)
    since, own = (times - table(origins - epoch)[piece])[..., None], table(pieces)[piece]
    powers = range(trend.degree + 1)
    terms = [
        sum(math.comb(n, k) * own[..., n, :] * since ** (n - k) for n in powers[k:]) for k in powers
    ]
    return xp.stack(terms, -2)


def trend_values(
    trend: Trend, times: Float[AnyArray, "..."], after: Flags = False, epoch: float = 0.0
) -> dict[str, Float[AnyArray, "..."]]:
    """Each covariate at these times."""
    values = trend_terms(trend, times, after, epoch)[..., 0, :]
    return {name: values[..., place] for place, name in enumerate(trend_names(trend))}
