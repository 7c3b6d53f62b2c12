"""Rows sorted and merged into visits: one subject's rows at one time.

Rows that differ, and share their time with a jump, may tell of different states. They become
visits that are 0 apart: first the rows that are not exact, and then each exact row in turn. Only a
model can say which of those belong together after all.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Num

from .._arrays import AnyArray, is_traced, namespace

_NO_READING = -1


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
    # Likewise, each factor's place among its levels in `Labels.factors`, or NaN.
    factors: dict[str, Float[AnyArray, " visit"]]


def gather_visits(
    ticks: Num[AnyArray, " row"],
    ticks_per_unit: float,
    subject_index: Int[np.ndarray, " row"],
    readings: tuple[Float[AnyArray, "row ..."], Bool[AnyArray, "row state"] | None],
    exact: Bool[AnyArray, " row"] | None,
    watched: Bool[AnyArray, " row"] | None,
    covariates: dict[str, Float[AnyArray, " row"]],
    factors: dict[str, Float[np.ndarray, " row"]],
) -> tuple[Visits, Int[AnyArray, " row"], bool]:
    """The visits, the visit of each row, and whether any visits are 0 apart.

    Traced times cannot be told equal, so they never merge.
    """
    xp = jnp if is_traced(ticks) else np
    order = xp.lexsort((ticks, subject_index))
    subject = np.sort(subject_index, kind="stable")
    first = np.diff(subject, prepend=-1) != 0
    ticks = ticks[order]
    gap = xp.where(first, 0, ticks - xp.roll(ticks, 1))
    opens = np.ones(len(subject), bool) if xp is jnp else first | (gap != 0)
    moments, parted, parts = np.flatnonzero(opens), order, opens
    if exact is not None and not opens.all() and not is_traced(exact, readings):
        parted, parts = _part_ties(np.asarray(order), opens, exact, *readings)
    starts, moment = np.flatnonzero(parts), (np.cumsum(opens) - 1)[parts]
    ties = len(starts) > len(moments)
    if xp is jnp:
        visit_index = jnp.argsort(order)
    else:
        visit_index = np.empty(len(subject), np.int32)
        visit_index[parted] = np.cumsum(parts) - 1

    def held(column: AnyArray) -> AnyArray:
        whole = _last_row(column, order, moments)
        if not ties:
            return whole
        own, xp = _last_row(column, parted, starts), jnp if is_traced(column) else np
        earlier = whole[moment - ~first[moments][moment]]
        last = np.append(opens[starts][1:], True)
        return xp.where(last, whole[moment], xp.where(xp.isnan(own), earlier, own))

    watched = _any_row(watched, order, moments, ~first[moments])
    visits = Visits(
        time=ticks[starts] / ticks_per_unit,
        gap=gap[starts] / ticks_per_unit,
        first=first[starts],
        subject=subject[starts],
        exact=_any_row(exact, parted, starts, np.ones(len(starts), bool)),
        watched=watched[moment] | ~opens[starts] if ties and watched is not None else watched,
        covariates={name: held(column) for name, column in covariates.items()},
        factors={name: held(codes) for name, codes in factors.items()},
    )
    return visits, visit_index, ties


def own_values(
    visits: Visits, visit_index: Int[AnyArray, " row"], columns: dict[str, Float[AnyArray, " row"]]
) -> dict[str, Float[AnyArray, " row"]]:
    """The columns in which a row may differ from its visit, whose value fills in for a lack."""
    found = {}
    for name, column in columns.items():
        xp = namespace(column, visit_index)
        held = xp.asarray((visits.factors | visits.covariates)[name])[visit_index]
        own = xp.where(xp.isnan(column), held, column)
        if xp is jnp or not np.array_equal(own, held, equal_nan=True):
            found[name] = own
    return found


def _part_ties(
    order: Int[np.ndarray, " row"],
    opens: Bool[np.ndarray, " row"],
    exact: Bool[np.ndarray, " row"],
    values: Float[np.ndarray, "row ..."],
    allowed: Bool[np.ndarray, "row state"] | None,
) -> tuple[Int[np.ndarray, " row"], Bool[np.ndarray, " row"]]:
    """The order of the rows, and those that open a visit, once ties with a jump are parted."""
    moment = np.cumsum(opens) - 1
    crowded = (np.bincount(moment) > 1) & (np.bincount(moment, exact[order]) > 0)
    tied = np.flatnonzero(crowded[moment])
    if not len(tied):
        return order, opens
    rows, moment, place = order[tied], moment[tied], np.arange(len(tied))
    jumps, begins = exact[rows], np.searchsorted(moment, moment)
    reading = _readings(values[rows], None if allowed is None else allowed[rows])
    latest = np.maximum.accumulate(np.where(jumps, place, -1))
    coming = np.minimum.accumulate(np.where(jumps, place, len(tied) - 1)[::-1])[::-1]
    earlier = np.append(-1, latest[:-1])
    new = jumps & ((earlier < begins) | (reading != reading[earlier]))
    rank = np.cumsum(new) - (np.cumsum(new) - new)[begins]
    joins = (reading == reading[np.where(rank > 0, latest, coming)]) | (reading == _NO_READING)
    rank = np.where(joins, np.maximum(rank, 1), 0)
    anew = np.lexsort((rank, moment))
    order, opens = order.copy(), opens.copy()
    order[tied] = rows[anew]
    opens[tied] |= np.diff(rank[anew], prepend=0) != 0
    return order, opens


def _readings(
    values: Float[np.ndarray, "row ..."], allowed: Bool[np.ndarray, "row state"] | None
) -> Int[np.ndarray, " row"]:
    """A number that rows share if they say the same."""
    table = np.asarray(values).reshape(len(values), -1)
    missing = np.isnan(table)
    ruled_out = np.zeros((len(table), 0), bool) if allowed is None else ~allowed
    said = np.hstack([missing, np.where(missing, 0, table), ruled_out])
    codes = np.unique(said, axis=0, return_inverse=True)[1].ravel()
    return np.where(missing.all(1) & ~ruled_out.any(1), _NO_READING, codes)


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
