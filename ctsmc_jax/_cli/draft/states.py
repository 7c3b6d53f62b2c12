"""The states, transitions and emission of a draft."""

from typing import Any, NamedTuple

import numpy as np

from ..._data.counts import ReadingSequence, reading_sequence
from ..._data.labels import as_number, describe_row, folded, listing, match, quote, suggestion
from ..._data.table import Data
from ..._errors import DataError
from ..._model.labels import Label
from ..console import UsageError, shell_word, tell
from .evidence import needless_transitions, pooled_pairs
from .toml import as_label, toml

# With more distinct values than this, a column holds measurements rather than states.
MAX_DRAFTED_STATES = 50
# Among at least this many pairs of rows, this share of changes suggests a row for each jump.
_FEW_PAIRS, _NEARLY_ALL = 5, 0.85
_MOST_COUNTED = 12


class Outline(NamedTuple):
    """What a table shows: the states, and lines for [data], [transitions] and [emission]."""

    states: list[Label]
    data: str
    transitions: list[str]
    emission: str


def seen_states(data: Data, law: str, exact: list[Any], all_seen: bool) -> Outline:
    """The values are the states, and the transitions are the changes between rows."""
    sequence = _in_order_met(reading_sequence(data))
    states: list[Any] = sequence.levels
    for value, place in zip(exact, match(exact, states, True), strict=True):
        if place < 0:
            near = suggestion(value, states)
            raise DataError(f"--exact-value {quote(value)} is not among {listing(states)}{near}")
    _point_out_twins(states)
    pairs, visit = sequence.pairs(), data.visit_index[sequence.rows]
    source, target = sequence.level[pairs], sequence.level[pairs + 1]
    clash = (visit[pairs] == visit[pairs + 1]) & (source != target)
    counts = np.zeros((len(states),) * 2, int)
    np.add.at(counts, (source[~clash], target[~clash]), 1)
    seen = (counts > 0) & ~np.eye(len(states), dtype=bool)
    misread = _conflicts(data, sequence, pairs[clash])
    if not seen.any():
        raise DataError("no subject ever changes state; check --subject and --value")
    gap = data.visits.time[visit[pairs + 1]] - data.visits.time[visit[pairs]]
    jumps = False if data.visits.exact is None else data.visits.exact[visit[pairs + 1]]
    jumps, needless = jumps & (source != target), {}
    if not all_seen:
        pooled = pooled_pairs(source[~clash], target[~clash], gap[~clash], jumps[~clash])
        needless = needless_transitions(pooled, seen, law == "Exponential")
    lines = _count_table(states, counts)
    for x, y in np.argwhere(seen).tolist():
        times = "once" if counts[x, y] == 1 else f"{counts[x, y]:,} times"
        line = f"{toml(f'{states[x]} -> {states[y]}')} = {toml(law)}  # seen {times}"
        if (x, y) in needless:
            line = f"# {line}, maybe by other ways (log-likelihood +{needless[x, y]:.1f})"
        lines.append(line)
    notes = "# A value that only says which states are possible:\n"
    notes += f"# censored = {{ 99 = {toml(states[:2])} }}\n"
    if not all_seen:
        notes = _how_jumps_are_seen(sequence, seen, exact) + notes
    fresh = np.append(True, jumps[:-1] | (np.diff(pairs) > 1))
    if ties := int((jumps & fresh & (gap == 0)).sum()):
        found = f"Stays of length 0 ({ties:,} here) suit only laws such as the exponential."
        remedy, step = "For others, move each such jump a little later", f"{_half_step(gap):g}"
        notes = f"# {found}\n# {remedy}:\n# min_stay = {step}\n{notes}"
        kind = "note" if law == "Exponential" else "warning"
        tell(f"{kind}: {found} {remedy}: --min-stay {step}")
    emission = (
        'type = "Observed"\n# If a state may be recorded as another, write instead:\n'
        f'# type = "Categorical"\n# misread = {toml({states[0]: states[1:2]})}\n'
    )
    emission = f'type = "Categorical"\nmisread = {toml(misread)}\n' if misread else emission
    return Outline(states, notes, lines, emission)


def _half_step(gap: np.ndarray) -> float:
    return float(f"{gap[gap > 0].min() / 2:.1g}") if gap.any() else 0.5


def _in_order_met(sequence: ReadingSequence) -> ReadingSequence:
    """Numbered states in order, and named ones as subjects tend to meet them."""
    labels = [as_label(label) for label in sequence.levels]
    if len(labels) > MAX_DRAFTED_STATES or any(isinstance(label, float) for label in labels):
        raise DataError(
            f"the values ({listing(labels)}) look like measurements rather than states; say how "
            "many hidden states lie behind them, as in --hidden 3"
        )
    if all(isinstance(label, int) for label in labels):
        return sequence._replace(levels=labels)
    lateness = np.arange(len(sequence.rows)) - np.searchsorted(sequence.subject, sequence.subject)
    order = np.argsort(
        np.bincount(sequence.level, lateness) / np.bincount(sequence.level), kind="stable"
    )
    return sequence._replace(
        levels=[labels[k] for k in order], level=np.argsort(order)[sequence.level]
    )


def _conflicts(
    data: Data, sequence: ReadingSequence, clashes: np.ndarray
) -> dict[Label, list[Label]]:
    """Two states at one time are a jump that is not marked, or else misread: what as, for each."""
    if not len(clashes):
        return {}
    states: list[Any] = sequence.levels
    both = np.stack([sequence.level[clashes], sequence.level[clashes + 1]], 1)
    # An end is a state that no subject has before its last visit.
    visit = data.visit_index[sequence.rows]
    goes_on = ~np.roll(data.visits.first, -1)[visit]
    ends = np.bincount(sequence.level, goes_on, len(states)) == 0
    worst = int(np.argmax(ends[both].any(1)))
    found = (
        f"{describe_row(data, int(sequence.rows[clashes[worst]]))} has two states, "
        f"{listing((states[x] for x in both[worst]), ' and ')} ({len(clashes):,} such times in all)"
    )
    if final := [states[x] for x in both[worst] if ends[x]]:
        raise DataError(
            f"{found}; correct the rows, or, if {quote(final[-1])} is entered at exactly its "
            f"row's time, add --exact-value {shell_word(str(final[-1]))}"
        )
    tell(
        f"warning: {found}, so the draft lets them be misread as each other. If instead a row is "
        "wrong, correct it; if such rows are jumps in turn, add --all-jumps-seen"
    )
    confused = np.zeros((len(states),) * 2, bool)
    for each in np.unique(visit[clashes]):
        present = sequence.level[slice(*np.searchsorted(visit, [each, each + 1]))]
        confused[np.ix_(present, present)] = True
    np.fill_diagonal(confused, False)
    return {
        states[x]: [states[y] for y in np.flatnonzero(row)]
        for x, row in enumerate(confused)
        if row.any()
    }


def _how_jumps_are_seen(sequence: ReadingSequence, seen: np.ndarray, exact: list[Any]) -> str:
    pairs = sequence.pairs()
    changed = sequence.level[pairs] != sequence.level[pairs + 1]
    # A last row that repeats the state may only end the follow-up.
    telling = changed | np.isin(pairs + 1, pairs)
    if telling.sum() >= _FEW_PAIRS and changed.sum() >= _NEARLY_ALL * telling.sum():
        question = (
            f"The state changes in {changed.sum():,} of {len(pairs):,} later rows. Does the table "
            "have a row for every jump, at its exact time?"
        )
        tell(
            f"warning: {question} If so, run init again with --all-jumps-seen. This draft takes "
            "the rows for visits, and would then give rates that are far too high."
        )
        return f"# {question} If so:\n# all_jumps_seen = true\n"
    ends = [sequence.levels[x] for x in np.flatnonzero(~seen.any(1))]
    if not ends or exact:
        return ""
    advice = (
        f"Nobody leaves {listing(ends)}. If its rows give the exact time of entry, as for death"
    )
    tell(f"note: {advice}, switch on exact_values in the model file.")
    return f"# {advice}:\n# exact_values = {toml(ends)}\n"


def _count_table(states: list[Label], counts: np.ndarray) -> list[str]:
    if len(states) > _MOST_COUNTED:
        return []
    names = [toml(state) for state in states]
    rows = [
        ["", *names],
        *([name, *map(str, row)] for name, row in zip(names, counts, strict=True)),
    ]
    width = max(len(word) for row in rows for word in row)
    table = ["# " + " ".join(word.rjust(width) for word in row) for row in rows]
    return ["# Consecutive rows, from by to:", *table]


def _point_out_twins(states: list[Label]) -> None:
    """A stray full stop or quotation mark makes a state of its own."""
    firsts: dict[str, Label] = {}
    for state in states:
        first = firsts.setdefault(folded(state).strip(".,;:'\" "), state)
        if first != state:
            tell(
                f"warning: {quote(first)} and {quote(state)} are taken for two states; if they "
                "are one, correct the table"
            )


def hidden_states(data: Data, law: str, exact: list[Any], count: int) -> Outline:
    """The values are measurements. A value that is marked as exact is an end, such as death."""
    if not 2 <= count <= MAX_DRAFTED_STATES:
        raise UsageError(f"--hidden is {count}; give 2 to {MAX_DRAFTED_STATES} states")
    texts = [level for level in (data.levels or [()])[0] or () if as_number(level) is None]
    for text, place in zip(texts, match(texts, exact, fold=True), strict=True):
        if place < 0:
            raise DataError(
                f"the value {quote(text)} is no measurement; correct it, or name it with "
                "--missing or --exact-value"
            )
    living, ends = list(range(1, count + 1)), ["end"] * bool(exact)
    edges = [(x, y) for x in living for y in (x - 1, x + 1, *ends) if y in (*living, *ends)]
    lines = ["# The states are hidden, so these lines are a guess: keep those that make sense."]
    lines += [f'"{x} -> {y}" = {toml(law)}' for x, y in edges]
    notes = (
        '# These values mark the state "end", which any measurement rules out.\n'
        f'censored = {toml(dict.fromkeys(exact, ends))}\nno_reading = ["end"]\n'
    )
    emission = 'type = "Normal"  # or "Poisson", for counts\n'
    return Outline([*living, *ends], notes if exact else "", lines, emission)
