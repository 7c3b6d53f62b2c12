"""The little that a picture of a model needs to know of the data: for whom, and for how long."""

from typing import NamedTuple

import numpy as np

from .._arrays import is_traced
from .._errors import DataError
from .clock import Clock
from .table import Data


class Sketch(NamedTuple):
    """A typical subject, and the reach of the stays.

    Attributes:
        covariates: The median of each numerical covariate, and each factor's commonest label.
        time: The median time of a first row, on the scale of the `clock`.
        longest: An age that no stay is seen to pass.
        unit: The unit of time, if the data name one.
    """

    covariates: dict[str, float | str]
    time: float
    longest: float
    unit: str
    clock: Clock


def sketch(data: Data) -> Sketch:
    """Each subject counts by its weight, however many rows it has."""
    if not isinstance(data, Data) or is_traced(data):
        raise DataError(f"the data are a {type(data).__name__} or traced; give a Data, outside jit")
    visits, factors, typical = data.visits, dict(data.labels.factors), {}
    weights = (1 if data.weights is None else data.weights) / np.bincount(visits.subject)
    weights = weights[visits.subject]
    for name, levels in factors.items():
        if (known := ~np.isnan(codes := visits.factors[name])).any():
            typical[name] = levels[np.bincount(codes[known].astype(int), weights[known]).argmax()]
    indicators = {f"{name}={level}" for name, levels in factors.items() for level in levels}
    for name, column in visits.covariates.items():
        if name not in indicators and not np.isnan(column).all():
            typical[name] = _median(np.asarray(column), weights)
    # A stay lies within the time between two jumps that were seen.
    opens = visits.first | (False if visits.exact is None else np.roll(visits.exact, 1))
    spans = np.bincount(np.cumsum(opens) - 1, visits.gap)
    earlier = 0.0 if data.elapsed is None else np.nan_to_num(data.elapsed).max()
    time = _median(visits.time[visits.first], np.bincount(visits.subject, weights))
    return Sketch(typical, time, float(spans.max() + earlier), data.labels.unit, data.labels.clock)


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    """One of the values themselves, so that a covariate of 0 or 1 stays so."""
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    reached = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(reached, reached[-1] / 2)]])
