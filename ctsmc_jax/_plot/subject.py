"""For whom a model is drawn: the covariates that were asked for, and typical ones for the rest."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import to_numpy
from .._data.clock import Clock
from .._data.factors import split_indicator
from .._data.labels import as_number, listing, match, quote, suggestion
from .._data.sketch import Sketch, sketch
from .._data.table import Data
from .._errors import DataError, ModelError, warn
from .._fit.result import Fit
from .._infer.matching.covariates import knowing_levels, with_indicators
from .._mesh.stops import columns_of
from .._model.chains import AnyChain
from .._model.covariates.centre import from_centre
from .._model.covariates.regression import at_covariates, covariates_of, regressors
from .._model.covariates.trend import Trend, trend_names, trend_values
from .._model.model import Model

_NO_DATA = Sketch({}, 0.0, np.inf, "", Clock())


class Subject(NamedTuple):
    """The `values` of a model's covariates, and the `time` on its trend's clock at which the stay
    begins; a `caption` that states them, and the data's sketch."""

    values: dict[str, float]
    time: float
    caption: str
    sketch: Sketch

    def chain(self, model: Model) -> AnyChain:
        """With the parameters of this subject, before any effects."""
        # What acts only on readings or on the first state is nothing to the chain.
        values = dict.fromkeys(regressors(model), 0.0) | self.values
        return at_covariates(to_numpy(model), values).chain

    def log_ratios(self, model: Model, ages: Any = 0.0) -> np.ndarray:
        """[*age, from, to]: the log of the factor on each hazard."""
        values, logs = self.values, np.zeros(np.shape(ages) + (len(model.chain.states),) * 2)
        if model.trend:
            values = values | trend_values(model.trend, self.time + ages, after=np.equal(ages, 0))
        for name, effect in (model.effects or {}).items():
            logs += np.multiply.outer(
                from_centre(model.centre, name, values[name]), np.asarray(effect)
            )
        return logs


def subject_of(
    source: Fit | Model, data: Data | None, covariates: Any, start_time: Any
) -> tuple[Model, Subject]:
    """The model, with indicators for the levels of the data's factors, and whom to draw it for."""
    model = source.model if isinstance(source, Fit) else source
    known = getattr(source, "_sketch", None) or _NO_DATA
    if data is not None:
        known, model = sketch(data), knowing_levels(with_indicators(model, data)[0], data)
    if not (covariates is None or hasattr(covariates, "items")) or hasattr(covariates, "columns"):
        raise DataError("covariates must be one subject's, as {name: value} or a row of a frame")
    given = {} if covariates is None else dict(covariates.items())
    names = [name for name in covariates_of(model) if name not in trend_names(model.trend)]
    columns = {*given, *known.covariates}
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
    # Only what acts on the chain is in the picture.
    acting = {
        each for k, (column, _) in parts.items() if k in columns_of(model) for each in (k, column)
    }
    terms = [_term(name, value) for name, value in stated.items() if name in acting]
    guessed, time = [name for name in guessed if name in acting], 0.0
    if model.trend:
        time = known.time + known.clock.epoch() if start_time is None else _time(start_time)
        terms.append(f"stay begun at time {time:.6g}")
        guessed += ["start_time"] * (start_time is None and known is _NO_DATA)
    elif start_time is not None:
        raise ModelError("start_time is a time on a trend's clock, but the model has no trend")
    if guessed:
        warn(
            f"without the data there is no typical value of {listing(guessed)}, so the picture is "
            "of the baseline; pass data=, or name a subject with covariates="
        )
    typical = not guessed and known is not _NO_DATA and not given.keys() & acting
    caption = f"for {'a typical subject: ' * typical}{', '.join(terms)}" if terms else ""
    return model, Subject(values, time, caption, known)


def _time(start_time: Any) -> float:
    try:
        (time,) = Trend([start_time]).knots
    except ModelError:
        raise ModelError(f"start_time is {quote(start_time)}; give a number or a date") from None
    return time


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
