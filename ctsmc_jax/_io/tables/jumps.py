"""Which of the long rows are jumps, and what is done about ties and holes among them."""

from collections.abc import Hashable

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._data.clock import Ticks
from ..._data.columns import Coded
from ..._data.labels import listing, match, merge_spellings, quote, suggestion
from ..._errors import DataError, warn
from .fields import FieldReader
from .options import as_list
from .rows import LongRows


def exact_by_value(reader: FieldReader, rows: LongRows) -> Bool[np.ndarray, " row"]:
    """The rows that have one of `exact_values`. A value that can match nothing is pointed out."""
    options, fold = reader.options, reader.fold
    values, states = as_list(options.exact_values), as_list(options.states)
    exact, met, present = np.zeros(len(rows.origin), bool), set(), []
    for column in rows.readings.values():
        places = np.array([match(column.entries, [value], fold) for value in values]) == 0
        exact |= places.any(0)[column.codes]
        met |= set(np.flatnonzero(places.any(1)).tolist())
        present += [field for field in column.entries if field is not None]
    censored = options.censored or {}
    for value in (value for place, value in enumerate(values) if place not in met):
        claim = f"exact_values has {quote(value)}"
        if states and match([value], [*states, *censored], fold)[0] < 0:
            remedy = suggestion(value, [*states, *censored]) or "; correct it"
            raise DataError(f"{claim}, which is none of the states {listing(states)}{remedy}")
        codes = [c for c, meant in censored.items() if match(as_list(meant), [value], fold) == [0]]
        codes = [c for c, place in zip(codes, match(codes, values, fold), strict=True) if place < 0]
        if codes or max(match(present, [*states, *censored], fold), default=-1) < 0:
            remedy = suggestion(value, present) or "; give it as the table spells it"
            warn(f"{claim}, which no row has{f'; give {quote(codes[0])}' if codes else remedy}")
    return exact


def changes(reader: FieldReader, rows: LongRows, sets: np.ndarray) -> Bool[np.ndarray, " row"]:
    """Where all jumps are seen: the rows whose state is not that of the subject's previous row.

    Args:
        sets: `[code, state]`, the states that each code under `censored` stands for.
    """
    (name, column), *others = rows.readings.items()
    if others:
        raise DataError("all_jumps_seen needs one column of values, which holds the state")
    if (missing := column.missing()).any():
        problem = (
            "the state is missing, but all_jumps_seen says that it is always known; fill it in, "
            "or delete the row"
        )
        raise reader.source.fault(name, rows.origin[np.argmax(missing)], problem)
    order, first = rows.in_order()
    code = np.array(match(column.entries, list(reader.options.censored or ()), reader.fold))
    changed = np.empty(len(order), bool)
    if (code < 0).all():
        state = np.array(merge_spellings(column.entries, reader.fold))[column.codes][order]
        changed[order] = (state != np.roll(state, 1)) & ~first
        return changed
    states = as_list(reader.options.states)
    places = match(column.entries, states, reader.fold)
    meant = [
        frozenset(np.flatnonzero(sets[k]).tolist() if k >= 0 else [place if place >= 0 else str(f)])
        for f, k, place in zip(column.entries, code, places, strict=True)
    ]
    now = frozenset()
    for row, begins in zip(order.tolist(), first.tolist(), strict=True):
        said = meant[column.codes[row]]
        changed[row] = not begins and now.isdisjoint(said)
        if begins or changed[row]:
            now = said
        elif not now <= said:
            before = listing([state for x, state in enumerate(states) if x in now], " or ")
            problem = (
                f"{quote(column.entries[column.codes[row]])} may or may not be a jump, since the "
                f"state before it is {before}; write that state out, or flag the jumps with "
                "exact= and watched= in place of all_jumps_seen"
            )
            raise reader.source.fault(name, rows.origin[row], problem)
    return changed


def parted(reader: FieldReader, rows: LongRows, exact: Bool[np.ndarray, " row"] | None) -> Ticks:
    """The times, with each jump that ties with the entry before it moved later by `min_stay`."""
    (ticks, clock), step = rows.times, reader.options.length("min_stay")
    if exact is None:
        warn("min_stay moves jumps, but no row is one; add all_jumps_seen or exact_values")
        return rows.times
    if ticks.dtype.kind != "f":
        step = max(round(step * clock.ticks_per_unit), 1)
    order, first = rows.in_order()
    entries = order[first | exact[order]]
    subject, time = rows.subjects.codes[entries], ticks[entries]
    tied = subject[1:][(subject[1:] == subject[:-1]) & (time[1:] == time[:-1])]
    chosen = np.isin(rows.subjects.codes[order], tied)
    name: Hashable = next(iter(rows.readings))
    said = np.stack(
        [
            np.array(merge_spellings(c.entries, reader.fold))[c.codes]
            for c in rows.readings.values()
        ],
        1,
    )
    moved, entry = ticks.copy(), 0
    for row, begins in zip(order[chosen].tolist(), first[chosen].tolist(), strict=True):
        if begins or ticks[row] > moved[entry]:
            entry = row if begins or exact[row] else entry
        elif not exact[row] or (said[row] == said[entry]).all():
            moved[row] = moved[entry]
        elif ticks[row] in (ticks[entry], moved[entry]):
            moved[row], entry = moved[entry] + step, row
        else:
            problem = "min_stay moves an earlier jump past this one; give a smaller min_stay"
            raise reader.source.fault(name, rows.origin[row], problem)
    return Ticks(moved, clock)


def without_holes(
    rows: LongRows,
    lacks: Bool[np.ndarray, " row"],
    exact: Bool[np.ndarray, " row"],
    elapsed: Float[np.ndarray, " row"] | None,
) -> tuple[Int[np.ndarray, " kept"], Coded, Float[np.ndarray, " kept"] | None, int]:
    """Where all jumps are seen, leave out the time that follows each row that lacks a covariate.

    To drop just the row would lose a jump. What follows a hole is a record of its own under the
    same name, whose first stay has the age that it had reached.

    Returns:
        The rows that are kept, their records, `elapsed` for each, and how many rows are left out.
    """
    order, first = rows.in_order()
    time, last = rows.times.ticks[order], np.roll(first, -1)
    hole = lacks[order] & ~last & ((np.roll(time, -1) > time) | np.roll(exact[order], -1))
    begins = first | np.roll(hole, 1)
    kept = ~begins | ~(hole | last) | (first & last)
    place = np.arange(len(order))
    entry = np.maximum.accumulate(np.where(first | exact[order], place, 0))
    age = (time - time[entry]) / rows.times.clock.ticks_per_unit
    subject = rows.subjects.codes[order]
    given = np.full(len(rows.subjects.entries), np.nan)
    if elapsed is not None:
        np.fmax.at(given, rows.subjects.codes, elapsed)
    age = np.where(first, given[subject], age + np.nan_to_num(given[subject]) * first[entry])
    record, back = np.cumsum(begins) - 1, np.argsort(order[kept])
    records = Coded(rows.subjects.entries[subject[begins]], record[kept][back])
    ages = age[begins][records.codes]
    needed = elapsed is not None or (ages > 0).any()
    return order[kept][back], records, ages if needed else None, len(set(rows.origin[order[hole]]))
