"""fit, score, smooth, decode and predict: each reads, calls the library, and writes."""

from argparse import Namespace
from typing import Any

import numpy as np

import ctsmc_jax as ct

from .._data.factors import split_indicator
from .._data.frames import state_columns, to_frame
from .._data.labels import as_number, listing, match, quote
from .._data.table import Data
from .._infer.matching.pair import matched
from .._infer.possible import require_possible
from .._model.model import Model
from . import pictures
from .console import UsageError, shell_word, tell
from .output import check_outputs, write_figure, write_table, write_text
from .study import StudyFile, open_study, save_fit


def begin(arguments: Namespace) -> StudyFile:
    """The study, once it is known that the results can be written."""
    study = open_study(arguments)
    check_outputs(arguments, [arguments.model, study.reading.get("file")])
    return study


def _model_and_data(arguments: Namespace) -> tuple[Model, Data]:
    study = begin(arguments)
    return study.complete_model(), study.read_data(arguments.only)


def fit(arguments: Namespace) -> None:
    study = begin(arguments)
    data = study.read_data(arguments.only)
    if arguments.robust and data.n_subjects < 2:
        raise UsageError("--robust compares subjects, but the table has only one; leave it out")
    if arguments.out == "-":
        raise UsageError("a fit is saved to a file; give its name, as in --out fit.json")
    if study.penalised:
        tell(
            f"warning: {arguments.model} was fitted with a penalty, which a file cannot hold, so "
            "this fit has none; to keep it, call fit(model, data, penalty=...) in Python"
        )
    model, options = study.start(data)
    result = ct.fit(model, data, tol=arguments.tol, **options)
    if arguments.out:
        save_fit(result, study.reading, arguments.out)
    if arguments.table:
        write_table(result.to_frame(robust=arguments.robust), arguments.table)
    if arguments.table != "-":
        write_text(f"{result.summary(robust=arguments.robust)}\n", None)
    if arguments.plot:
        write_figure(pictures.hazards(result.model, data), arguments.plot)
    if not result.converged:
        tell("warning: the fit has not converged; the summary says why")
    if not arguments.out:
        tell("The fit was not saved. With --out fit.json the other commands can use it.")


def score(arguments: Namespace) -> None:
    model, data = _model_and_data(arguments)
    scores = ct.log_likelihood(model, data, tol=arguments.tol, per_subject=arguments.per_subject)
    if arguments.per_subject:
        columns = {"subject": data.labels.subjects, "rows": np.bincount(data.subject_index)}
    else:
        columns = {"subjects": [data.n_subjects], "rows": [len(data.times)]}
    write_table(to_frame(columns | {"log_likelihood": np.atleast_1d(scores)}), arguments.out)
    if np.isneginf(scores).any():
        try:
            require_possible(*matched(model, data))
        except ct.DataError as error:
            tell(f"warning: {error}")


def smooth(arguments: Namespace) -> None:
    model, data = _model_and_data(arguments)
    verb = ct.filter if arguments.filter else ct.smooth
    at = arguments.at and _times(arguments.at, data)
    write_table(verb(model, data, at=at, tol=arguments.tol).to_frame(), arguments.out)
    if arguments.plot:
        until = None if at is None else float(np.max(data.labels.to_numbers(at)))
        write_figure(pictures.subjects(verb, model, data, until), arguments.plot)


def _times(words: list[str], data: Data) -> list[Any]:
    numbers = [as_number(word) for word in words]
    if np.dtype(data.labels.clock.dtype).kind == "M":
        if any(number is not None for number in numbers):
            raise UsageError("the table has dates, so --at takes dates too, as in 2024-03-04")
        return words
    if None in numbers:
        raise UsageError(f"--at has {quote(words[numbers.index(None)])}; give numbers, spaced")
    whole = all(word.isascii() and word.isdigit() and len(word) < 20 for word in words)
    return [int(word) for word in words] if whole else numbers


def decode(arguments: Namespace) -> None:
    model, data = _model_and_data(arguments)
    paths = ct.viterbi(model, data, jumps=arguments.jumps, rule=arguments.rule, tol=arguments.tol)
    write_table(paths.to_frame(), arguments.out)
    if arguments.plot:
        write_figure(pictures.paths(paths), arguments.plot)


def predict(arguments: Namespace) -> None:
    model = begin(arguments).complete_model()
    verb = ct.time_in_states if arguments.time_in_states else ct.transition_probs
    at, states = np.array(arguments.at), model.chain.states
    covariates = covariate_values(model, arguments.covariate)
    table = np.asarray(verb(model, at, covariates=covariates)).reshape(-1, len(states))
    origins = np.tile(np.array(states, object), len(at))
    columns = {
        "time": at.repeat(len(states)),
        "from state" if "from" in states else "from": origins,
    }
    write_table(to_frame(columns | state_columns(states, table)), arguments.out)
    if arguments.plot:
        ages = np.linspace(0, at.max(), pictures.POINTS)
        label = "expected time" if arguments.time_in_states else "probability"
        curves = np.asarray(verb(model, ages, covariates=covariates))
        write_figure(pictures.predictions(model, ages, curves, label), arguments.plot)


def indicators_of(model: Model, word: str) -> dict[str, float]:
    """The value of each of a factor's indicators, from a word such as site=B."""
    names = list(model.effects or ())
    column = split_indicator(word, lambda column: any(n.startswith(f"{column}=") for n in names))[0]
    own = [name for name in names if name.startswith(f"{column}=")]
    levels = (f"{column}={level}" for level in model.known_levels.by_factor.get(column, ()))
    (place,) = match([word], list(dict.fromkeys([*own, *levels])), fold=True)
    return {name: float(k == place) for k, name in enumerate(own) if place >= 0}


def covariate_values(model: Model, words: list[str]) -> dict[str, float]:
    """A number for each of the model's covariates, from words such as age=50 or site=B."""
    names, values = list(model.effects or ()), {}
    for word in words:
        name, _, number = word.rpartition("=")
        place, value = match([name], names, fold=True)[0], as_number(number)
        if place >= 0 and value is not None:
            values[names[place]] = value
        elif not (indicators := indicators_of(model, word)):
            raise UsageError(
                f"--covariate has {quote(word)}; give NAME=NUMBER for one of the model's "
                f"covariates, which are {listing(names) or 'none'}, or NAME=LABEL for a factor"
            )
        else:
            values |= indicators
    if absent := [name for name in names if name not in values]:
        flags = " ".join(f"--covariate {shell_word(f'{name}=NUMBER')}" for name in absent)
        raise UsageError(f"the model has covariates; give their values with {flags}")
    return values
