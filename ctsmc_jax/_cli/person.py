"""For whom a command predicts or simulates: the words of --covariate, and a trend's clock."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from .._data.factors import split_indicator
from .._data.labels import as_number, listing, match, quote
from .._model.covariates.regression import covariates_of
from .._model.covariates.trend import trend_names
from .._model.model import Model
from .console import UsageError, shell_word


def columns_needed(model: Model) -> list[str]:
    """The covariates that a table or a person must supply."""
    return [name for name in covariates_of(model) if name not in trend_names(model.trend)]


def stated(model: Model, words: Sequence[str]) -> dict[str, Any]:
    """Numbers by covariate and labels by factor, from words such as age=50 and site=B."""
    names, found = columns_needed(model), {}
    for word in words:
        name, _, number = word.rpartition("=")
        place, value = match([name], names, fold=True)[0], as_number(number)
        if place >= 0 and value is not None:
            found[names[place]] = value
            continue
        column, label = split_indicator(word, lambda column: _levels(names, column))
        levels = model.known_levels.by_factor.get(column)
        if not (label and _levels(names, column)) or (
            levels and match([label], levels, True)[0] < 0
        ):
            raise UsageError(
                f"--covariate has {quote(word)}; give NAME=NUMBER for one of the model's "
                f"covariates, which are {listing(names) or 'none'}, or NAME=LABEL for a factor"
                + (f", whose labels are {listing(levels)}" if levels else "")
            )
        found[column] = levels[match([label], levels, True)[0]] if levels else label
    return found


def _levels(names: Sequence[str], column: str) -> list[str]:
    return [name[len(column) + 1 :] for name in names if name.startswith(f"{column}=")]


def covariate_values(model: Model, words: Sequence[str], needed: Sequence[str]) -> dict[str, float]:
    """A number for each covariate that is needed."""
    given, values, absent = stated(model, words), {}, {}
    known = model.known_levels.by_factor
    for name in needed:
        column, level = split_indicator(name, {*given, *known}.__contains__)
        if name in given:
            values[name] = given[name]
        elif column in given:
            values[name] = float(match([level], [given[column]], fold=True)[0] == 0)
        else:
            absent[f"{column}=LABEL" if column in known else f"{name}=NUMBER"] = None
    if absent:
        flags = " ".join(f"--covariate {shell_word(word)}" for word in absent)
        raise UsageError(f"the model has covariates; give their values with {flags}")
    return values


def start_time(model: Model, arguments: Namespace) -> Any:
    """A number, a date, or None if the flag is not given."""
    if (word := arguments.start_time) is not None and not model.trend:
        raise UsageError("--start-time is for a model with a trend, and this has none; drop it")
    return word if as_number(word) is None else as_number(word)
