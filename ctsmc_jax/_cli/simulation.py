"""simulate: a table in the model file's own columns, which `ctsmc fit` can read back."""

from argparse import Namespace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

import ctsmc_jax as ct

from .._data.frames import to_frame
from .._data.labels import as_number, listing, match, quote
from .._data.table import Data
from .._model.channels import transitions
from .._model.family import replace
from .._model.labels import Label
from .._model.model import Model
from . import pictures
from .commands import begin
from .console import UsageError, tell
from .data_keys import shape_of
from .output import write_figure, write_table
from .person import columns_needed, covariate_values
from .study import StudyFile

if TYPE_CHECKING:
    import pandas as pd


def simulate(arguments: Namespace) -> None:
    study = begin(arguments)
    model = _starting_in(study.complete_model(), arguments.initial)
    covariates = covariate_values(model, arguments.covariate, columns_needed(model))
    key, times = jax.random.key(arguments.seed), np.array(arguments.at)
    data, paths = ct.simulate(
        key,
        model,
        times,
        arguments.subjects,
        covariates=covariates or None,
        elapsed=arguments.elapsed,
    )
    table, stays = _table(study, data), paths.to_frame()
    if study.reading.get("no_reading"):
        _blank_readings(study, table, paths.at(times).ravel())
    shape = shape_of(study.reading)
    if shape != "readings":
        table = _stay_table(study, stays) if shape == "stays" else _event_table(study, stays)
    elif study.reading.get("all_jumps_seen"):
        table = _with_jumps(table, stays)
    for state, code in _exact_endings(study).items():
        table = _end_at_entry(table, stays.loc[stays["state"] == state], code)
    if (every := study.reading.get("every")) and not np.allclose(
        np.diff(table.iloc[:, 1])[np.diff(table.iloc[:, 0]) == 0], every
    ):
        tell(
            f"warning: these rows are not {every:g} apart; fit them with --time {table.columns[1]}"
        )
    for name, value in covariates.items():
        table[name] = value
    write_table(table, arguments.out)
    if arguments.paths:
        write_table(stays, arguments.paths)
    if arguments.plot:
        write_figure(pictures.paths(paths), arguments.plot)


def _starting_in(model: Model, word: str | None) -> Model:
    """The model with a start: the state named, or else its own `initial`, or its first state."""
    if word is None and model.initial is not None:
        return model
    states = model.chain.states
    if (place := 0 if word is None else match([word], states, fold=True)[0]) < 0:
        raise UsageError(f"--initial is {quote(word)}, but the states are {listing(states)}")
    if word is None:
        tell(f"note: everyone begins in {quote(states[0])}; --initial names another state")
    targets = tuple(target for target in model.targets if target.part != "initial")
    regression = {target.name: (model.regression or {})[target.name] for target in targets}
    initial = Model(model.chain, initial={states[place]: 1.0}, start=model.start).initial
    return replace(model, initial=initial, regression=regression or None, targets=targets)


def _table(study: StudyFile, data: Data) -> "pd.DataFrame":
    """The subject, the time, and then each column of readings."""
    values = data.values.reshape(len(data.times), -1).T
    names = study.reading.get("value", [])
    if len(names) != len(values):
        names = ["value"] if len(values) == 1 else [f"value {k + 1}" for k in range(len(values))]
    columns = {
        study.reading.get("subject", "subject"): data.subject_index,
        study.reading.get("time", "time"): data.times,
    }
    for name, column, levels in zip(names, values, data.levels or [None] * len(names), strict=True):
        if levels:
            columns[name] = np.array(levels, object)[column.astype(int)]
        else:
            whole = (column % 1 == 0).all() and (np.abs(column) < 2**53).all()
            columns[name] = column.astype(np.int64) if whole else column
    return to_frame(columns)


def _stay_table(study: StudyFile, stays: Any) -> "pd.DataFrame":
    """A row for each stay. The last of each subject is censored, unless nothing can end it."""
    last = ~stays["subject"].duplicated(keep="last")
    parts = {
        "subject": stays["subject"],
        "state": stays["state"],
        "to": stays["state"].where(last, np.roll(stays["state"], -1)),
        "start": stays["start"],
        "stop": stays["end"],
        "duration": stays["end"] - stays["start"],
        "status": (~last).astype(int),
    }
    reading, states = {"subject": "subject"} | study.reading, study.model.chain.states
    table = to_frame({reading[key]: column for key, column in parts.items() if key in reading})
    living = [states[x] for x in np.flatnonzero(transitions(study.model.chain).any(1))]
    return table.loc[stays["state"].isin(living) | ~stays["subject"].duplicated()].copy()


def _event_table(study: StudyFile, stays: Any) -> "pd.DataFrame":
    """A row for each subject. An event that has not happened has the end of follow-up."""
    reading, states = study.reading, study.model.chain.states
    begins = ~stays["subject"].duplicated()
    jumps, end = stays.loc[~begins], stays.groupby("subject")["end"].max()
    first, *named = match([reading.get("first"), *reading.get("events", ())], states, fold=True)
    entered = [states[x] for x in named]
    fits = (stays["state"][begins] == states[first]).all() and jumps["state"].isin(entered).all()
    if not fits or min(first, *named) < 0 or jumps.duplicated(["subject", "state"]).any():
        raise UsageError(
            "these paths do not fit a row for each subject, in which everyone begins in first and "
            "has each of the events at most once; add --time time --value state for a row a jump"
        )
    origin, columns = stays["start"].min(), {reading.get("subject", "subject"): end.index}
    living = transitions(study.model.chain).any(1)
    final = jumps.loc[jumps["state"].isin([states[x] for x in np.flatnonzero(~living)])]
    end = final.set_index("subject")["start"].reindex(end.index).fillna(end)
    for state, (time, flag) in zip(entered, reading["events"].values(), strict=True):
        times = jumps.loc[jumps["state"] == state].set_index("subject")["start"].reindex(end.index)
        columns |= {time: times.fillna(end).to_numpy() - origin, flag: times.notna().to_numpy(int)}
    return to_frame(columns)


def _blank_readings(study: StudyFile, table: "pd.DataFrame", true_states: np.ndarray) -> None:
    """In a state that gives no reading, a row has that state's own code, or else nothing."""
    states, censored = study.model.chain.states, study.reading.get("censored", {})
    for place in set(match(study.reading["no_reading"], states, fold=True)) - {-1}:
        codes = [code for code, meant in censored.items() if match(meant, states, True) == [place]]
        for name in table.columns[2:]:
            column = table[name].to_numpy(object, copy=True)
            column[true_states == states[place]] = codes[0] if codes else None
            table[name] = column


def _with_jumps(table: "pd.DataFrame", stays: "pd.DataFrame") -> "pd.DataFrame":
    """The visits, and a row at the time of every jump."""
    import pandas as pd

    subject, time, value = table.columns[:3]
    jumps = stays[stays["subject"].duplicated()]
    rows = pd.DataFrame({subject: jumps["subject"], time: jumps["start"], value: jumps["state"]})
    rows = pd.concat([table, rows]) if len(rows) else table
    return rows.sort_values([subject, time], kind="stable", ignore_index=True)


def _exact_endings(study: StudyFile) -> dict[Label, Any]:
    """The absorbing states whose entry the table records exactly, and the value for each."""
    states, censored = study.model.chain.states, study.reading.get("censored", {})
    absorbing, endings = np.sum(transitions(study.model.chain), axis=1) == 0, {}
    for code in study.reading.get("exact_values", ()):
        (place,) = match([code], list(censored), fold=True)
        meant = match([code] if place < 0 else list(censored.values())[place], states, fold=True)
        endings |= {states[x]: code for x in meant if x >= 0 and absorbing[x]}
        if not absorbing[meant].all() and not study.reading.get("all_jumps_seen"):
            tell(
                f"warning: {quote(code)} is among exact_values, but its rows here are ordinary "
                "visits, since it is no final state; fit this table without that entry"
            )
    return endings


def _end_at_entry(table: "pd.DataFrame", stays: "pd.DataFrame", code: Any) -> "pd.DataFrame":
    """For the subjects of these stays, one row at the entry takes the place of all later rows."""
    import pandas as pd

    subject, time, value = table.columns[:3]
    entry = stays.set_index("subject")["start"].reindex(table[subject]).to_numpy()
    if table[value].dtype.kind in "if" and isinstance(code, str) and as_number(code) is not None:
        code = int(code) if code.isdigit() else float(code)
    last = pd.DataFrame({subject: stays["subject"], time: stays["start"], value: code})
    rows = pd.concat([table.loc[~(table[time] >= entry)], last]) if len(last) else table
    return rows.sort_values([subject, time], kind="stable", ignore_index=True)
