"""A prediction as data: a subject for each state, with rows that hold no reading."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._arrays import is_traced
from .._data.factors import split_indicator
from .._data.labels import as_number, listing, match
from .._data.table import Data
from .._errors import DataError, ModelError
from .._model.centre import from_centre
from .._model.chains import AnyChain
from .._model.model import Model

Covariates = Mapping[str, Any] | None


def _is_finite(value: Any) -> bool:
    return np.asarray(value).dtype.kind in "biuf" and bool(np.isfinite(value))


def _one_person(effects: Mapping[str, Any], covariates: Any) -> dict[str, Any]:
    """A factor's label becomes its indicators. A row of a frame may have other columns too."""
    if covariates is not None and (
        not hasattr(covariates, "items") or hasattr(covariates, "columns")
    ):
        raise DataError(
            f"covariates is a {type(covariates).__name__}; give one person's, as a dict or as a "
            "row such as frame.iloc[0]"
        )
    given, values, used = {} if covariates is None else dict(covariates.items()), {}, set()
    for name in effects:
        column, level = (name, None) if name in given else split_indicator(name, given.__contains__)
        if column in given:
            value = given[column]
            if level is not None:
                if value is None or value != value:
                    raise DataError(f"the covariate {column!r} is missing; give its label")
                same = as_number(level) is not None and as_number(level) == as_number(value)
                value = float(same or match([level], [value], True)[0] == 0)
            values[name], used = value, used | {column}
    unused = given.keys() - used if isinstance(covariates, Mapping) else ()
    return values | {name: given[name] for name in unused}


def chain_and_covariates(
    subject: Model | AnyChain, covariates: Covariates
) -> tuple[AnyChain, Any, dict[str, Any]]:
    """The chain, its effects, and the values of their covariates less the model's centre."""
    chain, effects = (
        (subject.chain, subject.effects) if isinstance(subject, Model) else (subject, None)
    )
    if not isinstance(chain, AnyChain):
        raise ModelError(f"a prediction needs a chain or a model, not a {type(subject).__name__}")
    values = _one_person(effects or {}, covariates)
    if set(values) != set(effects or ()):
        raise ModelError(
            f"the model has effects of {listing(effects or ()) or 'no covariate'} and covariates= "
            f"gives {listing(values) or 'none'}; give one value for each, or pass the model's "
            "chain for the baseline"
        )
    for name, value in values.items():
        if not is_traced(value) and (np.ndim(value) or not _is_finite(value)):
            raise DataError(f"the covariate {name!r} is {value!r}; give one finite number")
    centre = subject.centre if isinstance(subject, Model) else None
    return chain, effects, {k: from_centre(centre, k, value) for k, value in values.items()}


def scenario(subject: Model | AnyChain, at: Any, covariates: Covariates) -> tuple[Model, Data]:
    """A subject for each state, who enters it at time 0 and has an empty row at each time."""
    chain, effects, values = chain_and_covariates(subject, covariates)
    if is_traced(at):
        raise DataError(
            "at is traced, but it fixes the mesh; pass it as a NumPy array from outside"
        )
    at = np.atleast_1d(np.asarray(at))
    if at.ndim != 1 or at.dtype.kind not in "iuf" or not (np.isfinite(at) & (at >= 0)).all():
        raise DataError("at must be a list of finite numbers, 0 or more: the times since entry")
    states, rows = len(chain.states), len(at) + 1
    subjects, later = np.arange(states).repeat(rows), np.tile(np.arange(rows) > 0, states)
    data = Data(
        np.tile(np.append(0.0, at), states),
        np.full(states * rows, np.nan),
        subjects=subjects,
        allowed=later[:, None] | (subjects[:, None] == np.arange(states)),
        covariates=values,
    )
    return Model(chain, effects=effects), data
