"""Predictions over all time. Each stay then counts only by where it leads and by its mean length,
so the rest is the linear algebra of the jump chain. Under a trend the stays differ, and the chain
is followed until it has ended."""

from typing import Any

import numpy as np
from jaxtyping import Bool

from .._arrays import AnyArray, is_traced, namespace
from .._errors import ModelError
from .._infer.scenario import People
from .._model.channels import transitions
from .._model.graph import reachable
from .._model.logspace import by_precision
from .._model.model import Model
from .stays import Departures, departures
from .sweeps import Accrued, Accuracy, readable, totals

# The chain has ended once so many times `tol` of it are left, and is given so many tries.
_ENDED, _MOST_HORIZONS = 10, 16


def lifetime(model: Model, people: People, discount: Any, how: Accuracy) -> Accrued:
    """With one time, inf. `discount` is None for 0."""
    if model.trend:
        return _until_ended(model, people, discount, how)
    first = departures(model, people, discount)
    fresh = people._replace(elapsed=None)
    later = first if people.elapsed is None else departures(model, fresh, discount)
    return Accrued(*(each[:, None] for each in _renewed(first, later, discount)))


def _renewed(first: Departures, later: Departures, discount: Any) -> tuple[AnyArray, AnyArray]:
    xp = namespace(first, later)
    jump, same = later.jump, np.eye(later.mean.shape[1], dtype=bool)[None]
    # A row that misses 1 only by the error of quadrature must not seem to leak.
    total = jump.sum(2, keepdims=True)
    whole = (total > 1 - by_precision(1e-10, 1e-5)) & (True if discount is None else discount == 0)
    jump = jump / xp.where(whole, total, 1)
    reach = reachable(jump > 0)
    endless = (~reach | (reach.swapaxes(1, 2) & whole.swapaxes(1, 2))).all(2)
    passing = same.astype(jump.dtype) - xp.where(endless[..., None], 0, jump)
    entries = xp.linalg.solve(passing.swapaxes(1, 2), first.jump.swapaxes(1, 2)).swapaxes(1, 2)
    entered = _product(first.jump > 0, reach)
    entries, for_ever = xp.where(entered, entries, 0), entered & endless[:, None]

    def finite(mean: AnyArray) -> AnyArray:
        return xp.where(xp.isinf(mean), 0, mean)[:, None]

    time = entries * finite(later.mean) + xp.where(same, finite(first.mean), 0)
    unbounded = (entered & xp.isinf(later.mean)[:, None]) | (same & xp.isinf(first.mean)[:, None])
    return xp.where(for_ever | unbounded, np.inf, time), xp.where(for_ever, np.inf, entries)


def _until_ended(model: Model, people: People, discount: Any, how: Accuracy) -> Accrued:
    if (known := readable((model, people, discount))) is None:
        raise ModelError(
            f"under a trend, {how.verb} finds its own horizon, which it cannot do under jit or "
            "vmap; use time_in_states with a finite time by which the chain has ended, and a mesh"
        )
    how, edges = how._replace(mesh=None), transitions(known[0].chain)
    living, reach = edges.any(1), reachable(edges)
    unending = ModelError(
        f"under a trend, {how.verb} follows the chain until it has ended, and this one may never "
        "end; use time_in_states or first_passage at a finite time, or with a discount"
    )
    if discount is None and not reach[:, ~living].any(1).all():
        raise unending
    horizon = departures(*known).mean[:, living].max(initial=0) or 1.0
    for _ in range(_MOST_HORIZONS):
        if not np.isfinite(horizon):
            break
        found, probs = totals(known[0], known[1], np.array([horizon]), known[2], how)
        left = probs[..., living].sum(-1).max()
        if left <= _ENDED * how.tol:
            if is_traced(model, people, discount):
                found, probs = totals(model, people, np.array([horizon]), discount, how)
            xp, ended = namespace(found), (reach & ~living)[None, None]
            rest = np.inf if discount is None else probs / discount
            return found._replace(time=found.time + xp.where(ended, rest, 0))
        # Far past the end a growing hazard is absurdly large, and costly to follow.
        horizon *= np.clip(np.log(how.tol) / np.log(min(left, 0.5)), 1, 4) ** 0.5 + 0.1
    raise unending


def _product(left: Bool[AnyArray, "... x y"], right: Bool[AnyArray, "... y z"]) -> AnyArray:
    return (left.astype(np.float32) @ right.astype(np.float32)) > 0
