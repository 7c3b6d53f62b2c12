"""compare, check and report: the commands that judge a fit."""

import importlib.util
import os
import warnings
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import ctsmc_jax as ct

from .._fit.result import Fit
from .._report.numbers import check_table, comparison, misfits, verdict
from .commands import begin
from .console import UsageError, tell
from .output import check_outputs, write_figure, write_table, write_text
from .person import start_time, stated
from .study import open_study


def _saved_fits(files: Iterable[str], purpose: str) -> dict[str, Fit]:
    return {file: open_study(Namespace(model=file)).saved_fit(purpose) for file in files}


def compare(arguments: Namespace) -> None:
    fits = _saved_fits(arguments.fits, "a comparison")
    if len(fits) < 2:
        raise UsageError("give two or more saved fits, as in: ctsmc compare markov.json semi.json")
    tables = [open_study(Namespace(model=file)).reading.get("file") for file in fits]
    check_outputs(arguments, [*fits, *tables])
    table, caveats = comparison(fits)
    write_table(table.round(dict.fromkeys(table.columns[2:-2], 3)), arguments.out)
    for caveat in caveats:
        tell(f"warning: {caveat}")
    tell(verdict(table))


def check(arguments: Namespace) -> None:
    study = begin(arguments)
    model, data = study.complete_model(), study.read_data(arguments.only)
    found: Any = getattr(ct, arguments.kind)(model, data, tol=arguments.tol)
    counts = arguments.kind == "transition_check"
    table = check_table(found) if counts else found.to_frame()
    for name in table.columns[3:6] if counts else ():
        table[name] = table[name].round(4) + 0.0
    write_table(table, arguments.out)
    if counts and (far := misfits(table)):
        tell(f"warning: {far}")
    if arguments.plot:
        write_figure(getattr(ct.plot, arguments.kind)(found).figure, arguments.plot)


def report(arguments: Namespace) -> None:
    from .._report.page import page
    from .._report.sections import Findings

    study = open_study(arguments)
    check_outputs(arguments, [arguments.model, study.reading.get("file"), *arguments.compare])
    fit = study.saved_fit("a report")
    rivals = {arguments.model: fit} | _saved_fits(arguments.compare, "a comparison")
    comparison(rivals)
    if arguments.at and not (min(arguments.at) >= 0 and max(arguments.at) > 0):
        raise UsageError("--at takes times from now, which are above 0")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        data = study.read_data(None)
    if arguments.robust and fit._n_subjects < 2:
        raise UsageError("--robust compares subjects, but the table has only one; leave it out")
    os.environ["MPLBACKEND"] = "Agg"
    findings = Findings(
        fit,
        data,
        # A colleague has no use for the folders, unless only they tell the files apart.
        rivals
        if len(short := {Path(k).name: v for k, v in rivals.items()}) < len(rivals)
        else short,
        stated(fit.model, arguments.covariate),
        start_time(fit.model, arguments),
        arguments.at,
        arguments.level or 0.95,
        arguments.robust,
        pictures=importlib.util.find_spec("matplotlib") is not None,
    )
    findings.subject  # noqa: B018  (a mistake in the flags is an error, and no part of the page)
    title = arguments.title or f"A multi-state model of {Path(study.reading['file']).name}"
    earlier = (str(each.message) for each in caught if each.category is UserWarning)
    text, said = page(findings, title, earlier)
    write_text(text, arguments.out)
    for each in said:
        tell(f"warning: {each}")
    if arguments.out != "-":
        tell(f"Wrote {arguments.out}, which any browser opens.")
