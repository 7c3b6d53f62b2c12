"""init: a first model file, from what a table shows."""

import json
import os
import re
from argparse import Namespace
from collections import Counter
from typing import Any

import numpy as np
from jaxtyping import Int

from .._data.labels import as_number, folded, listing, match, merge_spellings, quote
from .._data.table import Data
from .._errors import DataError
from .._io.tables.read_table import read_table
from .._model.labels import Label
from .console import UsageError, shell_word, tell
from .declaration import FAMILIES
from .output import check_outputs, write_text
from .sections import choose
from .study import flagged_reading, relative_to

# With more distinct values than this, a column holds measurements rather than states.
MAX_DRAFTED_STATES = 50

_MODEL_NOTES = """\
# Each subject's first row is taken as given. To model it, give the states' probabilities:
# initial = {{ {first} = 1.0 }}
# The first stay begins at the first row. If it was already under way:
# start = "equilibrium"
"""
_LAW_NOTES = f"""\
# A law for each transition, timed from entry into the state; the earliest to end wins.
# Laws: {", ".join(FAMILIES)}.
# With "Exponential" throughout, the chain is Markov and fits in seconds. Then try "Weibull" where
# the risk may change with the length of the stay, and compare the AICs.
# `ctsmc fit` finds starting values. To give values, write:
# {{ law = "Weibull", shape = 1.5, scale = 10 }}.
"""
_LAST_NOTES = """\
[covariates]
# Columns that multiply hazards: on "all" transitions, or on a list of them.
# age = "all"
# "sex=F" = [{edge}]

[fit]
# Parameters are named as `ctsmc fit` prints them, or by the start of the name.
# fixed = ["shape"]
# tied = ["shape"]
"""


def init(arguments: Namespace) -> None:
    reading, law = flagged_reading(arguments), choose(arguments.law, "--law", FAMILIES)
    out = None if arguments.out == "-" else arguments.out
    check_outputs(arguments, [arguments.data])
    if out and os.path.isfile(out) and not arguments.force:
        raise UsageError(f"{out} exists, and may hold your edits; add --force to replace it")
    data = _read(reading)
    exact = [_as_label(value) for value in reading.get("exact_values", ())]
    if arguments.hidden is None:
        states, notes, body = _seen(data, law, exact)
    else:
        states, notes, body = _hidden(data, law, exact, arguments.hidden)
    reading |= {"file": relative_to(arguments.data, out)} | (
        {"exact_values": exact} if exact else {}
    )
    keys = sorted(reading, key=lambda key: key != "file")
    if "subject" not in reading:
        notes = '# All rows are of one subject. If they are not:\n# subject = "id"\n' + notes
        tell("note: without --subject, all rows are taken to be of one subject")
    if data.labels.clock.is_calendar and "time_unit" not in reading:
        notes = '# Rates and scales are in days. For another unit:\n# time_unit = "years"\n' + notes
    sections = [
        "[data]\n" + "".join(f"{key} = {_toml(reading[key])}\n" for key in keys) + notes,
        f"[model]\nstates = {_toml(states)}\n" + _MODEL_NOTES.format(first=_toml(str(states[0]))),
        body,
        _LAST_NOTES.format(edge=re.findall(r'^(".*") = ', body, re.MULTILINE)[0]),
    ]
    write_text("\n".join(sections), out)
    if out:
        tell(
            f"Wrote {out} from {len(data.times):,} rows of {data.n_subjects:,} subjects. Read it "
            f"through, then run: ctsmc fit {shell_word(out)} --out fit.json"
        )


def _read(reading: dict[str, Any]) -> Data:
    named = {"time", "value"} <= reading.keys()
    reading.setdefault("time", "time")
    values = reading.pop("value", ["state"])
    if len(values) > 1:
        raise UsageError("init takes one --value; add the others to the model file afterwards")
    reading["value"] = values[0]
    try:
        return read_table(reading["file"], **{k: v for k, v in reading.items() if k != "file"})
    except DataError as error:
        if named or "has no column" not in str(error):
            raise
        raise UsageError(f"{error}; name yours with --subject, --time and --value") from None


def _seen(data: Data, law: str, exact: list[Any]) -> tuple[list[Label], str, str]:
    """The values are the states, and the transitions are the changes between visits."""
    states, state, subject = _sequence(data)
    follows = subject[1:] == subject[:-1]
    counts = Counter(zip(state[:-1][follows].tolist(), state[1:][follows].tolist(), strict=True))
    changes = {edge: count for edge, count in sorted(counts.items()) if edge[0] != edge[1]}
    if not changes:
        raise DataError("no subject ever changes state; check --subject and --value")
    if unknown := [
        v for v, place in zip(exact, match(exact, states, True), strict=True) if place < 0
    ]:
        raise DataError(f"--exact-value {quote(unknown[0])} is not among {listing(states)}")
    final = [x for x in range(len(states)) if all(source != x for source, _ in changes)]
    lines = []
    for (x, y), count in changes.items():
        line = f"{_toml(f'{states[x]} -> {states[y]}')} = {_toml(law)}  # seen {_times(count)}"
        ways = [
            z
            for z in range(len(states))
            if min(changes.get((x, z), 0), changes.get((z, y), 0)) > count
        ]
        if ways and y not in final:
            line = f"# {line}, which may be by way of {_toml(states[ways[0]])}"
        lines.append(line)
    _point_out_twins(states)
    notes = "# A value that only says which states are possible:\n"
    notes += f"# censored = {{ 99 = {_toml(states[:2])} }}\n"
    if final and not exact:
        ends = [states[x] for x in final]
        advice = (
            f"Nobody leaves {listing(ends)}. If its rows give the exact time of entry, as for death"
        )
        notes = f"# {advice}:\n# exact_values = {_toml(ends)}\n{notes}"
        tell(f"note: {advice}, switch on exact_values in the model file.")
    emission = (
        '[emission]\ntype = "Observed"\n# If a state may be recorded as another, write instead:\n'
        '# type = "Categorical"\n'
        f"# misread = {{ {_toml(str(states[0]))} = {_toml(states[1:2])} }}\n"
    )
    return (
        states,
        notes,
        "\n".join([f"[transitions]\n{_LAW_NOTES}" + "\n".join(lines), "", emission]),
    )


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


def _sequence(data: Data) -> tuple[list[Label], Int[np.ndarray, " row"], Int[np.ndarray, " row"]]:
    """The states, and in order of subject and time each reading's state and subject."""
    order = np.argsort(data.visit_index, kind="stable")
    order = order[~np.isnan(data.values[order])]
    distinct, codes = np.unique(data.values[order], return_inverse=True)
    labels = (
        [data.levels[0][int(c)] for c in distinct]
        if data.levels and data.levels[0]
        else distinct.tolist()
    )
    labels = [_as_label(label) for label in labels]
    if len(labels) > MAX_DRAFTED_STATES or any(isinstance(label, float) for label in labels):
        raise DataError(
            f"the values ({listing(labels)}) look like measurements rather than states; say how "
            "many hidden states lie behind them, as in --hidden 3"
        )
    group = np.array(merge_spellings(labels, fold=True), int)
    subject, uses = data.subject_index[order], np.bincount(codes, minlength=len(labels))
    # Named states are put in the order in which subjects tend to meet them.
    lateness = np.arange(len(subject)) - np.searchsorted(subject, subject)
    groups = sorted(set(group.tolist()))
    if not all(isinstance(label, int) for label in labels):
        groups.sort(key=lambda each: lateness[group[codes] == each].mean())
    states = [labels[int(np.argmax(uses * (group == each)))] for each in groups]
    return states, np.array([groups.index(each) for each in group], int)[codes], subject


def _hidden(data: Data, law: str, exact: list[Any], count: int) -> tuple[list[Label], str, str]:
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
    lines = "".join(f'"{x} -> {y}" = {_toml(law)}\n' for x, y in edges)
    codes = ", ".join(f'{_toml(str(value))} = ["end"]' for value in exact)
    body = (
        f"[transitions]\n{_LAW_NOTES}"
        f"# The states are hidden, so these lines are a guess: keep those that make sense.\n"
        f"{lines}\n"
        '[emission]\ntype = "Normal"  # or "Poisson", for counts\n'
    )
    notes = (
        '# These values mark the state "end", which any measurement rules out.\n'
        f'censored = {{ {codes} }}\nno_reading = ["end"]\n'
    )
    return [*living, *ends], notes if exact else "", body


def _as_label(value: Any) -> Any:
    """A whole number as an integer, whether it came as a float or as plain digits."""
    if isinstance(value, str):
        return int(value) if re.fullmatch(r"0|-?[1-9][0-9]{0,14}", value) else value
    return int(value) if abs(value) < 1e15 and value == int(value) else value


def _times(count: int) -> str:
    return "once" if count == 1 else f"{count:,} times"


def _toml(value: Any) -> str:
    """JSON's text, numbers and lists are TOML's too, but for one control code."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
