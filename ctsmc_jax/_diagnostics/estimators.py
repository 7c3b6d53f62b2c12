"""Estimates that assume no model, from who was at risk when: Nelson-Aalen and Aalen-Johansen."""

import numpy as np
from jaxtyping import Bool, Float

from .._errors import DataError


def nelson_aalen(
    start: Float[np.ndarray, " spell"],
    end: Float[np.ndarray, " spell"],
    event: Bool[np.ndarray, " spell"],
    weight: Float[np.ndarray, " spell"],
    at: Float[np.ndarray, " age"],
) -> tuple[Float[np.ndarray, " age"], Float[np.ndarray, " age"]]:
    """The cumulative hazard and its standard error. A spell is at risk after `start`, to `end`."""
    event = event & (weight > 0)
    order = np.argsort(end[event])
    ages, own = end[event][order], weight[event][order]
    # One of no length is at risk of its own event.
    entered = _before(np.where(start < end, start, np.nextafter(end, -1)), weight, ages)
    newborn = np.where(ages == 0, weight[(start == 0) & (end > 0)].sum(), 0)
    at_risk = entered + newborn - _before(end, weight, ages)
    count = np.searchsorted(ages, at, side="right")
    total, variance = (np.append(0, np.cumsum(own / at_risk**power))[count] for power in (1, 2))
    return total, np.sqrt(variance)


def aalen_johansen(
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
