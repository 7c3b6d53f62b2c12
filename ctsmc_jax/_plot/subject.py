"""For whom a model is drawn: the covariates that were asked for, and typical ones for the rest."""

from typing import Any, NamedTuple

import numpy as np

from .._data.factors import split_indicator
from .._data.labels import as_number, listing, match, quote, suggestion
from .._data.sketch import Sketch, sketch
from .._data.table import Data
from .._errors import DataError, ModelError, warn
from .._fit.result import Fit
from .._infer.matching.covariates import knowing_levels, with_indicators
from .._model.centre import from_centre
from .._model.model import Model

_NO_DATA = Sketch({}, 0.0, np.inf, "")


class Subject(NamedTuple):
    """The `values` of a model's covariates, a `caption` that states them, and the data's sketch."""

    values: dict[str, float]
    caption: str
    sketch: Sketch

    def log_ratios(self, model: Model) -> np.ndarray:
        """[from, to]: the log of the factor on each hazard."""
        logs = np.zeros((len(model.chain.states),) * 2)
        for name, effect in (model.effects or {}).items():
            logs += np.asarray(effect) * from_centre(model.centre, name, self.values[name])
        return logs


def subject_of(source: Fit | Model, data: Data | None, covariates: Any) -> tuple[Model, Subject]:
    """The model, with indicators for the levels of the data's factors, and whom to draw it for."""
    model = source.model if isinstance(source, Fit) else source
    known = getattr(source, "_sketch", None) or _NO_DATA
    if data is not None:
        known, model = sketch(data), knowing_levels(with_indicators(model, data)[0], data)
    if not (covariates is None or hasattr(covariates, "items")) or hasattr(covariates, "columns"):
        raise DataError("covariates must be one subject's, as {name: value} or a row of a frame")
    given = {} if covariates is None else dict(covariates.items())
    names, columns = list(model.effects or ()), {*given, *known.covariates}
    columns |= model.known_levels.by_factor.keys()
    parts = {name: split_indicator(name, columns.__contains__) for name in names}
    values, stated, guessed = {}, {}, []
    for name, (column, level) in parts.items():
        # Once an indicator of a factor is given, the others are 0 rather than typical.
        by_indicators = any(other in given and parts[other][0] == column for other in names)
        person = given if by_indicators else known.covariates | given
        if name in person:
            values[name] = stated[name] = _number(name, person[name])
        elif column in person:
            stated[column] = _label(model, column, person[column])
            values[name] = float(match([level], [stated[column]], fold=True)[0] == 0)
        else:
            values[name] = stated[name] = (model.centre or {}).get(name, 0.0)
            guessed += [name] * (level is None)
    for name in given.keys() - stated.keys() if isinstance(covariates, dict) else ():
        raise ModelError(
            f"covariates names {quote(name)}, but the model has effects of "
            f"{listing(names) or 'none'}{suggestion(name, names)}"
        )
    if guessed:
        warn(
            f"without the data there is no typical value of {listing(guessed)}, so the picture is "
            "of the baseline; pass data=, or name a subject with covariates="
        )
    typical = not guessed and known is not _NO_DATA and not given.keys() & stated.keys()
    terms = (_term(name, value) for name, value in stated.items())
    caption = f"for {'a typical subject: ' * typical}{', '.join(terms)}" if stated else ""
    return model, Subject(values, caption, known)


def _number(name: str, value: Any) -> float:
    if isinstance(value, str) or np.ndim(value) or (number := as_number(value)) is None:
        raise DataError(f"the covariate {quote(name)} is {quote(value)}; give one finite number")
    return number


def _label(model: Model, column: str, label: Any) -> Any:
    levels = model.known_levels.by_factor.get(column)
    if label is None or label != label or (levels and match([label], levels, fold=True)[0] < 0):
        known = f"one of {listing(levels)}" if levels else "its label"
        raise DataError(f"the covariate {quote(column)} is {quote(label)}; give {known}")
    return label


def _term(name: str, value: Any) -> str:
    if "=" in name[1:] and value in (0, 1):
        return name if value else f"not {name}"
    return f"{name} = {value:.6g}" if isinstance(value, float) else f"{name} = {value}"
