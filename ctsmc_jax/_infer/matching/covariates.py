"""The covariates that a model's effects need, found in the data or made from its factors."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._arrays import is_traced
from ..._data.factors import indicator, split_indicator
from ..._data.labels import as_number, describe_visit, listing, match, quote, suggestion
from ..._data.table import Data, replace
from ..._errors import DataError
from ..._model import family
from ..._model.covariates.regression import covariates_of, regressors
from ..._model.covariates.trend import trend_names
from ..._model.model import Model, with_known_levels


def indicator_names(name: str, data: Data) -> list[str]:
    """What an effect of this name stands for: each level of a factor but the first, or itself."""
    levels = dict(data.labels.factors).get(name)
    if levels is None or name in data.visits.covariates:
        return [name]
    return [f"{name}={level}" for level in levels[1:]]


def _by_indicator(coefficients: Mapping[str, Any], data: Data) -> dict[str, Any]:
    """A factor's coefficient for each of its indicators that has none of its own."""
    found = {}
    for name, value in coefficients.items():
        names = indicator_names(name, data)
        if not names and not is_traced(value) and np.any(value):
            raise DataError(
                f"the model has an effect of {quote(name)}, of which these data have only one "
                f"level; name the level that the effect is of, as in {quote(f'{name}=B')}"
            )
        found |= {each: coefficients.get(each, value) for each in names}
    return found


def _from_data(model: Model) -> list[str]:
    """The covariates that a model needs of the data, and not of its trend."""
    return [name for name in covariates_of(model) if name not in trend_names(model.trend)]


def with_indicators(model: Model, data: Data) -> tuple[Model, Data]:
    """The model with an effect for each indicator, and the data with each that the model has."""
    if not (wanted := covariates_of(model)):
        return model, data
    _require_known_levels(model, data)
    for name in {*trend_names(model.trend)} & {*data.visits.covariates, *data.visits.factors}:
        raise DataError(f"the data have a covariate {name!r}, as the model's trend has; rename it")
    factors = [name for name in wanted if indicator_names(name, data) != [name]]
    for name in {*factors} & {*(model.centre or ())}:
        raise DataError(
            f"the model has a centre for {quote(name)}, which holds labels in these data; "
            "leave it out of centre"
        )
    if factors:
        effects = model.effects or {}
        regression = {p: _by_indicator(own, data) for p, own in (model.regression or {}).items()}
        limits = [
            (each, edges)
            for name, edges in model.limits
            for each in indicator_names(name, data)
            if each == name or each not in effects
        ]
        model = family.replace(
            model,
            effects=_by_indicator(effects, data) or None,
            regression=regression or None,
            limits=tuple(sorted(limits)),
        )
    covariates, by_row = dict(data.visits.covariates), dict(data.by_row)
    for name in _from_data(model):
        tied = split_indicator(name, data.visits.factors.__contains__)[0] in by_row
        if name not in covariates or (tied and name not in by_row):
            column, code = _indicated(name, data)
            held = (data.visits.covariates | data.visits.factors)[column]
            covariates[name] = covariates.get(name, indicator(held, code))
            by_row |= {name: indicator(by_row[column], code)} if column in by_row else {}
    visits = dataclasses.replace(data.visits, covariates=covariates)
    return model, replace(data, visits=visits, by_row=by_row)


def knowing_levels(model: Model, data: Data) -> Model:
    """The model with the levels that these data have of its factors."""
    factors, known = dict(data.labels.factors), {}
    columns = [split_indicator(name, factors.__contains__)[0] for name in covariates_of(model)]
    for column in filter(factors.__contains__, dict.fromkeys(columns)):
        levels = _levels_present(column, data)
        # An indicator such as "dose=0" may single out one value of a measurement.
        if columns.count(column) >= len(levels) - 1 or None in map(as_number, levels):
            known[column] = levels
    return with_known_levels(model, known | dict(model.known_levels.by_factor))


def _levels_present(column: str, data: Data) -> tuple[str, ...]:
    levels, codes = dict(data.labels.factors)[column], data.visits.factors[column]
    if is_traced(codes):
        return levels
    codes = np.asarray(codes)
    return tuple(levels[int(code)] for code in np.unique(codes[~np.isnan(codes)]))


def _require_known_levels(model: Model, data: Data) -> None:
    for column, known in model.known_levels.by_factor.items():
        levels = _levels_present(column, data) if column in data.visits.factors else ()
        for level, place in zip(levels, match(levels, known, data.labels.from_file), strict=True):
            if place < 0:
                raise DataError(
                    f"the covariate {quote(column)} has the level {quote(level)}, which the fit "
                    f"never saw; it knows {listing(known)}. Correct or drop those rows, or fit a "
                    "new Model to data that have that level"
                )


def _indicated(name: str, data: Data) -> tuple[str, float]:
    """The column, and the code or value in it, for which an indicator stands."""
    visits, factors = data.visits, dict(data.labels.factors)
    present = [*factors, *(each for each in visits.covariates if each.split("=")[0] not in factors)]
    column, level = split_indicator(name, present.__contains__)
    if level is not None and column in factors:
        (place,) = match([level], factors[column], data.labels.from_file)
        if place < 0 and (other := match([level], factors[column], fold=True)[0]) >= 0:
            raise DataError(
                f"the model has an effect of {quote(name)}, but the data spell that level "
                f"{quote(factors[column][other])}; spell both alike"
            )
        return column, place
    if column in visits.covariates and (number := as_number(level)) is not None:
        return column, number
    raise DataError(
        f"the model has effects of the covariate {name!r}, but the data have "
        f"{f'only {listing(present)}' if present else 'none'}; add it to covariates"
        + suggestion(name, present)
    )


def require_covariates(model: Model, data: Data) -> None:
    """A covariate may be missing only where no time follows, and nothing else depends on it."""
    visits, on_chain = data.visits, {*(model.effects or ()), *regressors(model, "chain")}
    for name in _from_data(model):
        if is_traced(visits.covariates[name], visits.first, data.visit_index):
            continue
        first, index = np.asarray(visits.first), np.asarray(data.visit_index)
        stationary = first & isinstance(model.initial, str)
        needed = (~np.roll(first, -1) | (model.end == "exit") | stationary) & (name in on_chain)
        needed |= first & (name in regressors(model, "initial"))
        if name in regressors(model, "emission") and not is_traced(data.values):
            read = ~np.isnan(np.asarray(data.values)).reshape(len(index), -1).all(1)
            needed[index[read]] = True
        if (wrong := needed & np.isnan(visits.covariates[name])).any():
            rows = int(np.sum(wrong[np.asarray(data.visit_index)]))
            raise DataError(
                f"{describe_visit(data, int(np.argmax(wrong)))}: the covariate {name!r} is missing "
                f"({rows:,} such row{'s' * (rows != 1)} in all); fill it in (for instance with "
                "the previous value), or read the table with drop_missing=True"
            )
