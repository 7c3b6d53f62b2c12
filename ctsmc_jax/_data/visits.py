"""Rows sorted and merged into visits: one subject's rows at one time."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Num

from .._arrays import AnyArray, is_traced


class Visits(eqx.Module):
    """Sorted by subject, in order of first appearance, and then by time."""

    time: Float[AnyArray, " visit"]
    # The time since the subject's previous visit, and 0 at its first.
    gap: Float[AnyArray, " visit"]
    first: Bool[AnyArray, " visit"]
    subject: Int[AnyArray, " visit"]
    exact: Bool[AnyArray, " visit"] | None
    watched: Bool[AnyArray, " visit"] | None
    # Each value holds from this visit to the next.
    covariates: dict[str, Float[AnyArray, " visit"]]


def gather_visits(
    ticks: Num[AnyArray, " row"],
    ticks_per_unit: float,
    subject_index: Int[np.ndarray, " row"],
    exact: Bool[AnyArray, " row"] | None,
    watched: Bool[AnyArray, " row"] | None,
    covariates: dict[str, Float[AnyArray, " row"]],
) -> tuple[Visits, Int[AnyArray, " row"]]:
    """The visits, and the visit of each row. Traced times cannot be told equal, so never merge."""
    xp = jnp if is_traced(ticks) else np
    order = xp.lexsort((ticks, subject_index))
    subject = np.sort(subject_index, kind="stable")
    first = np.diff(subject, prepend=-1) != 0
    ticks = ticks[order]
    gap = xp.where(first, 0, ticks - xp.roll(ticks, 1))
    if xp is jnp:
        starts, visit_index = np.arange(len(subject)), jnp.argsort(order)
    else:
        opens = first | (gap != 0)
        starts, visit_index = np.flatnonzero(opens), np.empty(len(subject), np.int32)
        visit_index[order] = np.cumsum(opens) - 1
    visits = Visits(
        time=ticks[starts] / ticks_per_unit,
        gap=gap[starts] / ticks_per_unit,
        first=first[starts],
        subject=subject[starts],
        exact=_any_row(exact, order, starts, np.ones(len(starts), bool)),
        watched=_any_row(watched, order, starts, ~first[starts]),
        covariates={name: _last_row(column, order, starts) for name, column in covariates.items()},
    )
    return visits, visit_index


def _any_row(
    flags: Bool[AnyArray, " row"] | None,
    order: Int[AnyArray, " row"],
    starts: Int[np.ndarray, " visit"],
    counts_here: Bool[np.ndarray, " visit"],
) -> Bool[AnyArray, " visit"] | None:
    if flags is None or not (is_traced(flags) or flags.any()):
        return None
    xp = jnp if is_traced(flags, order) else np
    total = xp.concatenate([xp.zeros(1, int), xp.cumsum(xp.asarray(flags)[order])])
    merged = (total[np.append(starts[1:], len(order))] > total[starts]) & counts_here
    return merged if is_traced(merged) or merged.any() else None


def _last_row(
    column: Float[AnyArray, " row"], order: Int[AnyArray, " row"], starts: Int[np.ndarray, " visit"]
) -> Float[AnyArray, " visit"]:
    if is_traced(column, order):
        return jnp.asarray(column)[order[np.append(starts[1:], len(order)) - 1]]
    column = column[order]
    # A tied row that lacks the covariate does not erase it.
    known = np.where(np.isnan(column), -1, np.arange(len(column)))
    return column[np.maximum(np.maximum.reduceat(known, starts), starts)]
