"""predict: one of the library's predictions as a table, with intervals if they are asked for."""

import contextlib
import functools
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

import ctsmc_jax as ct

from .._arrays import namespace
from .._data.frames import state_columns, to_frame
from .._data.labels import listing, match, quote
from .._errors import DataError
from .._fit.parameters.links import Interval
from .._infer.scenario import chain_covariates
from .._model.channels import transitions
from .._model.labels import Label
from .._model.model import Model
from .._report.curves import POINTS, curves
from .._report.numbers import bounded_interval, life_expectancies
from .commands import begin
from .console import UsageError
from .output import write_figure, write_table
from .person import covariate_values, start_time
from .study import StudyFile

if TYPE_CHECKING:
    import pandas as pd


class Quantity(NamedTuple):
    """`values(model, at)` is [time, origin, column]. One that is not `timed` has a single time."""

    label: str
    values: Callable[[Model, np.ndarray], np.ndarray]
    origins: Sequence[Label]
    columns: Sequence[Label]
    scale: Literal["log", "logit"]
    timed: bool


def predict(arguments: Namespace) -> None:
    study = begin(arguments)
    model = study.complete_model()
    who = {
        "covariates": covariate_values(model, arguments.covariate, chain_covariates(model)),
        "elapsed": arguments.elapsed,
        "start_time": start_time(model, arguments),
    }
    if model.trend and who["start_time"] is None:
        raise UsageError(
            "the model has a trend; give the time now on its clock, such as the age, with "
            "--start-time TIME"
        )
    quantity = _quantity(arguments, model, who)
    at = np.array(arguments.at or [np.inf])
    if arguments.plot and not (quantity.timed and np.isfinite(at).any()):
        raise UsageError("--plot draws curves over time; give a finite --at, or leave it out")
    write_table(_table(quantity, at, _estimated(arguments, study, quantity, at)), arguments.out)
    if arguments.plot:
        times = np.linspace(0, at[np.isfinite(at)].max(), POINTS)
        found, labels = (
            _estimated(arguments, study, quantity, times),
            (quantity.origins, quantity.columns),
        )
        terms = [*arguments.covariate]
        terms += [f"a stay already {arguments.elapsed:g} long"] if arguments.elapsed else []
        terms += [f"now at time {arguments.start_time}"] if model.trend else []
        whom, unit = f"for {', '.join(terms)}" * bool(terms), _unit(study)
        write_figure(
            curves(model, times, found, labels, quantity.label, unit, whom), arguments.plot
        )


def _unit(study: StudyFile) -> str:
    """As the table names it. A prediction does not need the table, which may be gone."""
    with contextlib.suppress(DataError, UsageError), warnings.catch_warnings(action="ignore"):
        return study.read_data(None).labels.unit
    return study.reading.get("time_unit", "")


def _quantity(arguments: Namespace, model: Model, who: dict[str, Any]) -> Quantity:
    states, timed = model.chain.states, arguments.at is not None
    living = np.flatnonzero(transitions(model.chain).any(1))
    words = arguments.first_passage or arguments.mean_passage
    target = [_state(word, states) for word in words or ()]
    kind = arguments.kind or ("first-passage" if arguments.first_passage else "probabilities")
    kind = "mean-passage" if arguments.mean_passage else kind
    accrues = kind in ("time-in-states", "entries", "life-expectancy")
    if arguments.discount and not accrues:
        raise UsageError("--discount goes with --life-expectancy, --time-in-states or --entries")
    who = who | ({"discount": arguments.discount or 0} if accrues else {})

    if kind == "life-expectancy":
        alive = [states[x] for x in living]
        total = "total"
        while total in states:
            total += " time"
        expectancies = functools.partial(life_expectancies, **who)
        return Quantity("expected time", expectancies, alive, [*alive, total], "log", timed)
    label, verb, leading, scale, by_state = {
        "probabilities": ("probability", ct.transition_probs, (), "logit", True),
        "time-in-states": ("expected time", ct.time_in_states, (), "log", True),
        "entries": ("expected entries", ct.expected_entries, (), "log", True),
        "first-passage": ("probability", ct.first_passage, (target,), "logit", False),
        "mean-passage": ("mean time", ct.mean_passage, (target,), "log", False),
        "mean-stays": ("mean stay", ct.mean_stays, (), "log", False),
        "next-state": ("probability", ct.jump_probs, (), "logit", True),
    }[kind]
    if timed != (kind not in ("mean-passage", "mean-stays", "next-state")):
        raise UsageError(
            f"--{kind} looks at all time ahead; leave --at out"
            if timed
            else "give the times with --at, as in --at 1 5 10, or ask for --life-expectancy"
        )
    if kind == "probabilities" and np.isinf(arguments.at).any():
        raise UsageError(
            "probabilities need finite times; for the chance of ever reaching a state, add "
            "--first-passage STATE"
        )

    def values(model: Model, at: np.ndarray) -> np.ndarray:
        found = verb(model, *leading, *[at] * timed, **who)  # pyright: ignore
        return namespace(found).asarray(found).reshape(len(at), len(states), -1)

    return Quantity(label, values, states, states if by_state else [label], scale, timed)  # pyright: ignore


def _state(word: str, states: tuple[Label, ...]) -> Label:
    if (place := match([word], states, fold=True)[0]) < 0:
        raise UsageError(f"there is no state {quote(word)}; the states are {listing(states)}")
    return states[place]


def _estimated(
    arguments: Namespace, study: StudyFile, quantity: Quantity, at: np.ndarray
) -> np.ndarray | Interval:
    wanted = arguments.intervals or arguments.robust
    if not (wanted or arguments.draws is not None or arguments.level is not None):
        return quantity.values(study.model, at)
    return bounded_interval(
        study.saved_fit("an interval"),
        lambda model: quantity.values(model, at),
        quantity.scale,
        0.95 if arguments.level is None else arguments.level,
        robust=arguments.robust,
        draws=arguments.draws,
        seed=arguments.seed,
    )


def _table(quantity: Quantity, at: np.ndarray, found: np.ndarray | Interval) -> "pd.DataFrame":
    """A column for each state; or, with intervals, a row for each."""
    origins, columns = (np.array(each, object) for each in (quantity.origins, quantity.columns))
    long = isinstance(found, Interval)
    time, origin, column = np.indices((len(at), len(origins), len(columns) if long else 1))
    table: dict[Any, Any] = {"time": at[time.ravel()]} if quantity.timed else {}
    table["from state" if "from" in quantity.columns and not long else "from"] = origins[
        origin.ravel()
    ]
    if not isinstance(found, Interval):
        return to_frame(table | state_columns(tuple(columns), found.reshape(-1, len(columns))))
    table |= {"state": columns[column.ravel()]} if len(columns) > 1 else {}
    return to_frame(table | {name: np.ravel(part) for name, part in found._asdict().items()})
