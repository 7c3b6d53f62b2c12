"""The command: read the table, outline a model, and write the file with its comments."""

import os
from argparse import Namespace

import numpy as np

from ..._data.labels import quote
from ..._data.table import Data
from ..._infer.matching.covariates import indicator_names
from ..console import UsageError, shell_word, tell
from ..data_keys import Reading, flagged_reading, shape_of
from ..declaration import FAMILIES
from ..output import check_outputs, write_text
from ..sections import choose
from ..study import relative_to
from .columns import first_reading
from .states import Outline, hidden_states, seen_states
from .toml import as_label, toml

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
# A column of labels gets an effect for each level but the first.
# age = "all"
# "sex=F" = [{edge}]
{covariates}
# Covariates on any other parameter, and hazards that change with the time column itself:
# [regression]
# scale = ["age"]
# [trend]
# degree = 1

[fit]
# Parameters are named as `ctsmc fit` prints them, or by the start of the name.
# fixed = ["shape"]
# tied = ["shape"]
"""


def init(arguments: Namespace) -> None:
    reading, law = flagged_reading(arguments), choose(arguments.law, "--law", FAMILIES)
    out = None if arguments.out == "-" else arguments.out
    check_outputs(arguments, [arguments.data])
    if out and os.path.isfile(os.path.expanduser(out)) and not arguments.force:
        raise UsageError(f"{out} exists, and may hold your edits; add --force to replace it")
    data = first_reading(reading, arguments.covariate)
    _point_out_gaps(data, arguments.covariate)
    exact = [as_label(value) for value in reading.get("exact_values", ())]
    all_seen = reading.get("all_jumps_seen", False) or shape_of(reading) != "readings"
    if arguments.hidden is None:
        outline = seen_states(data, law, exact, all_seen)
    elif all_seen:
        raise UsageError("where every jump is seen the states are known; leave --hidden out")
    else:
        outline = hidden_states(data, law, exact, arguments.hidden)
    reading |= {"file": relative_to(os.path.expanduser(arguments.data), out)}
    reading |= {"exact_values": exact} if exact else {}
    reading |= {"value": reading["value"][0]} if "value" in reading else {}
    write_text(_text(reading, data, outline, arguments.covariate), out)
    if out:
        plural = "s" * (data.n_subjects > 1)
        tell(
            f"Wrote {out} from {len(data.times):,} rows of {data.n_subjects:,} subject{plural}. "
            f"Read it through, then run: ctsmc fit {shell_word(out)} --out fit.json"
        )


def _point_out_gaps(data: Data, covariates: list[str]) -> None:
    """A covariate is needed at every row but a subject's last."""
    needed, columns = ~np.roll(data.visits.first, -1), data.visits.covariates | data.visits.factors
    for name in dict.fromkeys(covariates):
        if name in columns and (count := np.sum(needed & np.isnan(columns[name]))):
            tell(
                f"warning: the covariate {quote(name)} is missing in {count:,} rows that a fit "
                "needs; fill them in, or run init again with --drop-missing"
            )


def _text(reading: Reading, data: Data, outline: Outline, covariates: list[str]) -> str:
    keys, notes = sorted(reading, key=lambda key: key != "file"), outline.data
    if "subject" not in reading:
        notes = '# All rows are of one subject. If they are not:\n# subject = "id"\n' + notes
        tell("note: without --subject, all rows are taken to be of one subject")
    if data.labels.clock.is_calendar and "time_unit" not in reading:
        notes = '# Rates and scales are in days. For another unit:\n# time_unit = "years"\n' + notes
    effects = ""
    for name in dict.fromkeys(covariates):
        names = indicator_names(name, data)
        effects += f'{toml(name)} = "all"' + f"  # {toml(names)}" * (names != [name]) + "\n"
    edge = next(line for line in outline.transitions if line[0] == '"').rpartition('" = "')[0] + '"'
    sections = [
        "[data]\n" + "".join(f"{key} = {toml(reading[key])}\n" for key in keys) + notes,
        f"[model]\nstates = {toml(outline.states)}\n"
        + _MODEL_NOTES.format(first=toml(str(outline.states[0]))),
        f"[transitions]\n{_LAW_NOTES}" + "".join(f"{line}\n" for line in outline.transitions),
        f"[emission]\n{outline.emission}",
        _LAST_NOTES.format(edge=edge, covariates=effects),
    ]
    return "\n".join(sections)
