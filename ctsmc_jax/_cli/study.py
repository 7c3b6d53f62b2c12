"""What a command works on: a model, where its table is and how to read it, and how to fit it."""

import argparse
import dataclasses
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .._data.labels import listing, match, quote
from .._data.select import take_subjects
from .._data.table import Data
from .._errors import DataError, ModelError
from .._fit.parameters.free import Layout
from .._fit.result import Fit
from .._fit.starts.rates import from_data
from .._infer.matching.covariates import indicator_names
from .._infer.matching.pair import matched
from .._infer.possible import require_possible
from .._io.saved.saving import load_with_table, save_with_table
from .._model.model import Model
from .._model.parameters.catalogue import Catalogue
from .._model.parameters.naming import listed
from .._model.parameters.slots import flatten, unflatten
from .console import UsageError
from .data_keys import flagged_reading, overruled, read_data, section_reading
from .declaration import Declaration, within
from .person import columns_needed
from .sections import MAX_MODEL_FILE_BYTES, Section, parse_toml, several

_SECTIONS = ("data", "model", "transitions", "stays", "emission", "covariates")
_SECTIONS += ("regression", "trend", "fit")


@dataclasses.dataclass(frozen=True)
class StudyFile:
    """A model file or a saved fit, as read."""

    model: Model
    # The keys of [data], with the path of `file` as seen from the working folder.
    reading: dict[str, Any]
    fit_options: dict[str, Any]
    # The parameters to which the file gives no value.
    unset: tuple[str, ...] = ()
    fit: Fit | None = None

    def saved_fit(self, purpose: str) -> Fit:
        if self.fit is None:
            raise UsageError(
                f"{purpose} needs a saved fit, and not a model alone; run `ctsmc fit` with "
                "--out fit.json and use that file here"
            )
        return self.fit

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
        model, data = matched(self.model, data)
        options = dict(self.fit_options)
        if options:
            options["fixed"] = self._by_level(options["fixed"], data)
            options["tied"] = [self._by_level(group, data) for group in options["tied"]]
        if not self.unset:
            return model, options
        require_possible(model, data)
        layout = Layout(model, **{k: v for k, v in options.items() if k != "starts"})
        guess, *others = from_data(layout, data)
        unset = self._by_level(self.unset, data)
        theta = np.where([name in unset for name in layout.names], guess, layout.theta)
        # `fit` adds the start from the data, which would only repeat this one.
        alone = {"starts": 1} if not others and np.allclose(theta, guess) else {}
        return layout.build(theta), alone | options

    def _by_level(self, names: Iterable[str], data: Data) -> list[str]:
        """With a name such as effects.site[1->2] or site:scale once for each of the factor's
        indicators."""
        spelled, columns = [], columns_needed(self.model)
        for name in names:
            forms = [(c, form) for c in columns for form in ("effects.{}[", "{}[", "{}:")]
            own = [(c, form) for c, form in forms if name.startswith(form.format(c))]
            for column, form in own[:1]:
                rest = name.removeprefix(form.format(column))
                spelled += [form.format(level) + rest for level in indicator_names(column, data)]
            spelled += [] if own else [name]
        return spelled

    def read_data(self, only: list[str] | None) -> Data:
        """The table, or some of its subjects."""
        data = read_data(self.reading, self.model.chain.states, columns_needed(self.model))
        if not only:
            return data
        subjects = data.labels.subjects.tolist()
        names = list(dict.fromkeys(map(str, subjects)))
        places = match(only, names, fold=True)
        if -1 in places:
            raise DataError(
                f"there is no subject {quote(only[places.index(-1)])}; the subjects are "
                f"{listing(subjects)}"
            )
        # Where drop_missing has left a hole, a subject has several records.
        texts = np.array(list(map(str, subjects)))
        chosen = [np.flatnonzero(texts == names[place]) for place in dict.fromkeys(places)]
        return take_subjects(data, np.concatenate(chosen))


def open_study(arguments: argparse.Namespace) -> StudyFile:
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
    return dataclasses.replace(study, reading=overruled(reading, flagged_reading(arguments)))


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


def _from_saved(path: Path) -> StudyFile:
    saved, table = load_with_table(path)
    with within(str(path)):
        reading = section_reading(table)
    if not isinstance(saved, Fit):
        return StudyFile(saved, reading, {})
    options = {"fixed": saved._fixed, "tied": saved._tied, "fit_initial": saved._fit_initial}
    return StudyFile(saved.model, reading, options, fit=saved)


def _from_model_file(file: Section) -> StudyFile:
    reading = section_reading(file.get("data", default={}))
    declared = Declaration(file)
    section = Section(
        file.get("fit", default={}), "[fit]", ("fixed", "tied", "fit_initial", "starts")
    )
    options = {
        "fixed": [name for name in section.several("fixed", str) if name not in declared.idle],
        "tied": [several(group, "tied in [fit]", str) for group in section.several("tied")],
        "fit_initial": section.get("fit_initial", bool, default=False),
    }
    # The levels of a factor are not known before the table is read.
    levels = tuple(
        f"{start}{name}=" for name in columns_needed(declared.model) for start in ("", "effects.")
    )
    known: dict[str, Any] = options | {
        "fixed": [name for name in options["fixed"] if not name.startswith(levels)],
        "tied": [
            group for group in options["tied"] if not any(name.startswith(levels) for name in group)
        ],
    }
    layout = Layout(declared.model, **known)
    # A parameter is unset if it moves with a placeholder, as a rate does with a stay's law.
    numbers = flatten(declared.model)
    moved = np.where(np.isin(numbers, list(declared.placeholders)), numbers / 2, numbers)
    differs = np.not_equal(
        *(
            Catalogue(unflatten(declared.model, each), layout._as_rates, {}).values
            for each in (numbers, moved)
        )
    )
    unset = [p for p in layout.parameters if differs[p.slot]]
    if loose := [p.name for p in layout.fixed if p in unset]:
        raise ModelError(f"[fit] fixes {listed(loose)}, but the file gives no value; write it in")
    if "starts" in section:
        options["starts"] = section.get("starts", int)
    return StudyFile(declared.model, reading, options, tuple(p.name for p in unset))
