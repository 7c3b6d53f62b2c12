"""fit, score, smooth, decode and predict: each reads, calls the library, and writes."""

from argparse import Namespace
from typing import Any

import jax
import numpy as np

import ctsmc_jax as ct

from .._data.frames import to_frame
from .._data.labels import as_number, quote
from .._data.table import Data
from .._infer.matching.pair import matched
from .._infer.possible import require_possible
from .._model.model import Model
from .._paths.path import Draws
from . import pictures
from .console import UsageError, tell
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
    if study.fit and study.fit._penalised:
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
        figure: Any = ct.plot.hazards(result, robust=arguments.robust).figure
        write_figure(figure, arguments.plot)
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
    if arguments.draws is not None and (arguments.rule or arguments.jumps is not None):
        raise UsageError("--jumps and --rule are for the best path; leave them out with --draws")
    (model, data), tol = _model_and_data(arguments), arguments.tol
    if arguments.draws is None:
        paths = ct.viterbi(
            model, data, jumps=arguments.jumps, rule=arguments.rule or "count", tol=tol
        )
    elif arguments.draws < 1:
        raise UsageError(f"--draws is {arguments.draws}; give 1 or more")
    else:
        paths = ct.sample_paths(
            jax.random.key(arguments.seed), model, data, arguments.draws, tol=tol
        )
    write_table(paths.to_frame(), arguments.out)
    if arguments.plot:
        drawn = isinstance(paths, Draws)
        write_figure(
            pictures.draws(paths, data) if drawn else pictures.paths(paths), arguments.plot
        )
