"""A model file's [regression] and [trend]."""

import datetime
from collections.abc import Callable, Iterator
from typing import Any

from .._data.labels import quote
from .._errors import ModelError
from .._model.covariates.trend import Trend
from .sections import Section, numbers, several


def read_trend(file: Section) -> Trend | None:
    if "trend" not in file:
        return None
    section = Section(file.get("trend"), "[trend]", ("knots", "degree"))
    knots = [
        knot if isinstance(knot, str | datetime.date) else numbers(knot, "knots in [trend]")
        for knot in section.several("knots")
    ]
    return Trend(knots, section.get("degree", int, default=0))


def read_regression(file: Section, unset: Callable[[], float]) -> dict[str, dict[str, Any]]:
    """A covariate that is only listed has the coefficient `unset()`."""
    found = {}
    for parameter, entry in _entries(file.get("regression", dict, default={}), ""):
        name = f"{quote(parameter)} in [regression]"
        if isinstance(entry, dict):
            found[parameter] = {covariate: numbers(b, name) for covariate, b in entry.items()}
        elif covariates := several(entry, name, str):
            found[parameter] = dict.fromkeys(covariates, unset())
        else:
            raise ModelError(f'{name} has no covariate; list some, as in ["age"], or delete it')
    return found


def _entries(table: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """Without quotes, TOML reads the key emission.mean as a table within a table."""
    for key, entry in table.items():
        if key == "emission" and not prefix and isinstance(entry, dict) and _are_covariates(entry):
            yield from _entries(entry, "emission.")
        else:
            yield prefix + key, entry


def _are_covariates(table: dict[str, Any]) -> bool:
    return all(isinstance(x, str | dict) for entry in table.values() for x in several(entry, ""))
