"""What a command works on: a model, where its table is and how to read it, and how to fit it."""

import argparse
import dataclasses
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from .._data.labels import listing, match, quote
from .._data.select import take_subjects
from .._data.table import Data
from .._errors import DataError, ModelError
from .._fit.parameters.catalogue import Catalogue
from .._fit.parameters.free import Layout
from .._fit.parameters.naming import listed
from .._fit.result import Fit
from .._fit.starts.rates import from_data
from .._infer.possible import require_possible
from .._infer.readings import check
from .._io.saved.saving import load_with_table, save_with_table
from .._io.tables.read_table import read_table
from .._model.model import Model
from .arguments import DATA_FLAGS
from .console import UsageError
from .declaration import Declaration, within
from .sections import CODE, LABEL, MAX_MODEL_FILE_BYTES, Section, parse_toml, several

_SECTIONS = ("data", "model", "transitions", "stays", "emission", "covariates", "fit")
_COLUMN_KEYS = ("subject", "time", "exact", "watched", "known", "weights", "elapsed")
_TEXT_KEYS = ("file", "time_unit", "date_order", "decimal", "delimiter", "encoding", "sheet")
_TEXT_KEYS += ("similar_subjects",)
_LIST_KEYS = {"value": (str,), "allowed": (str,), "exact_values": CODE, "missing": CODE}
_LIST_KEYS |= {"no_reading": LABEL}
_DATA_KEYS = (*_COLUMN_KEYS, *_TEXT_KEYS, *_LIST_KEYS, "censored", "all_jumps_seen")


@dataclasses.dataclass(frozen=True)
class Study:
    """A model file or a saved fit, as read."""

    model: Model
    # The keys of [data], with the path of `file` as seen from the working folder.
    reading: dict[str, Any]
    fit_options: dict[str, Any]
    # The parameters to which the file gives no value.
    unset: tuple[str, ...] = ()

    def complete_model(self) -> Model:
        """The model, if all its parameters have values."""
        if self.unset:
            raise ModelError(
                f"the model file gives no value to {listed(self.unset)}; run `ctsmc fit` with "
                "--out fit.json and use that file here, or write the values in"
            )
        return self.model

    def start(self, data: Data) -> tuple[Model, dict[str, Any]]:
        """The model and options for `fit`, with values from the data where the file has none."""
        if not self.unset:
            return self.model, self.fit_options
        check(self.model, data)
        require_possible(self.model, data)
        layout = Layout(self.model, **{k: v for k, v in self.fit_options.items() if k != "starts"})
        guess, *others = from_data(layout, data)
        theta = np.where([name in self.unset for name in layout.names], guess, layout.theta)
        # `fit` adds the start from the data, which would only repeat this one.
        alone = {"starts": 1} if not others and np.allclose(theta, guess) else {}
        return layout.build(theta), alone | self.fit_options

    def read_data(self, only: list[str] | None) -> Data:
        """The table, or some of its subjects."""
        options = dict(self.reading)
        for key, remedy in (("file", "DATA"), ("time", "--time"), ("value", "--value")):
            if key not in options:
                raise UsageError(f"no {key} is named; give {remedy}, or {key} under [data]")
        if len(options["value"]) == 1:
            options["value"] = options["value"][0]
        covariates, states = list(self.model.effects or ()), self.model.chain.states
        data = read_table(options.pop("file"), states=states, covariates=covariates, **options)
        if not only:
            return data
        subjects = data.labels.subjects.tolist()
        places = match(only, [str(subject) for subject in subjects], fold=True)
        if -1 in places:
            raise DataError(
                f"there is no subject {quote(only[places.index(-1)])}; the subjects are "
                f"{listing(subjects)}"
            )
        return take_subjects(data, np.array(list(dict.fromkeys(places))))


def flagged_reading(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keys of [data] that the command line gives."""
    given = {key: getattr(arguments, key, None) for key in DATA_FLAGS}
    given["file"] = getattr(arguments, "data", None)
    if given["delimiter"] in ("\\t", "tab"):
        given["delimiter"] = "\t"
    return {key: value for key, value in given.items() if value is not None}


def open_study(arguments: argparse.Namespace) -> Study:
    """The command's model file or saved fit. Flags overrule its [data]."""
    path = Path(arguments.model)
    with open(path, "rb") as stream:
        content = stream.read(MAX_MODEL_FILE_BYTES + 1)
    if re.match(rb"[\s\0\xef\xbb\xbf\xff\xfe]*\{", content):
        study = _from_saved(path)
    else:
        with within(str(path)):
            study = _from_model_file(Section(parse_toml(content), "the file", _SECTIONS))
    reading = dict(study.reading)
    if "file" in reading:
        file = os.path.expanduser(reading["file"].replace("\\", "/"))
        reading["file"] = str(
            Path(os.path.realpath(path) if path.is_symlink() else path).parent / file
        )
    return dataclasses.replace(study, reading=reading | flagged_reading(arguments))


def relative_to(file: str, out: str | None) -> str:
    """The path of the table as the file `out` should name it, so that the two can move together."""
    folder = os.path.dirname(os.path.realpath(os.path.expanduser(out))) if out else os.getcwd()
    try:
        near = Path(os.path.relpath(os.path.realpath(file), folder))
    except ValueError:
        return Path(file).resolve().as_posix()
    return (Path(file).resolve() if near.parts.count("..") > 2 else near).as_posix()


def save_fit(fit: Fit, reading: dict[str, Any], out: str) -> None:
    """A file that `load` reads, which also says how its table is read."""
    save_with_table(out, fit, reading | {"file": relative_to(reading["file"], out)})


def _from_saved(path: Path) -> Study:
    saved, table = load_with_table(path)
    with within(str(path)):
        reading = _reading(table)
    if not isinstance(saved, Fit):
        return Study(saved, reading, {})
    options = {"fixed": saved._fixed, "tied": saved._tied, "fit_initial": saved._fit_initial}
    return Study(saved.model, reading, options)


def _from_model_file(file: Section) -> Study:
    reading = _reading(file.get("data", default={}))
    declared, nudged = Declaration(file, 1.0), Declaration(file, 1.25)
    section = Section(
        file.get("fit", default={}), "[fit]", ("fixed", "tied", "fit_initial", "starts")
    )
    options = {
        "fixed": [*section.several("fixed", str), *declared.held],
        "tied": [several(group, "tied in [fit]", str) for group in section.several("tied")],
        "fit_initial": section.get("fit_initial", bool, default=False),
    }
    layout = Layout(declared.model, **options)
    values = [Catalogue(each.model, layout._as_rates, {}).values for each in (declared, nudged)]
    unset = [p for p in layout.parameters if values[0][p.slot] != values[1][p.slot]]
    if loose := [p.name for p in layout.fixed if p in unset]:
        raise ModelError(f"[fit] fixes {listed(loose)}, but the file gives no value; write it in")
    if "starts" in section:
        options["starts"] = section.get("starts", int)
    return Study(declared.model, reading, options, tuple(p.name for p in unset))


def _reading(table: Any) -> dict[str, Any]:
    if isinstance(table, dict) and "covariates" in table:
        raise ModelError('covariates have a table of their own: [covariates], then age = "all"')
    section = Section(table, "[data]", _DATA_KEYS)
    reading = {key: section.get(key, str) for key in (*_COLUMN_KEYS, *_TEXT_KEYS)}
    reading |= {key: section.several(key, *kinds) or None for key, kinds in _LIST_KEYS.items()}
    reading["all_jumps_seen"] = section.get("all_jumps_seen", bool)
    sets = section.get("censored", dict, default={}).items()
    reading["censored"] = {k: several(v, "censored in [data]", *LABEL) for k, v in sets} or None
    if not reading["file"] or reading["file"].isprintable():
        return {key: value for key, value in reading.items() if value is not None}
    raise ModelError(f"file in [data] is {quote(reading['file'])}; write a path with / for \\")
