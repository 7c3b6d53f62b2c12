"""The scales on which estimates are nearly normal, and the delta method."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._errors import ModelError

Values = Float[np.ndarray, "..."]


class Link(NamedTuple):
    """A map to the real line, its inverse, and the inverse's slope as a function of the value."""

    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]
    slope: Callable[[Any], Any]


LINKS = {
    "identity": Link(np.asarray, np.asarray, np.ones_like),
    "log": Link(np.log, np.exp, np.asarray),
    "logit": Link(
        lambda p: np.log(p) - np.log1p(-p), lambda x: 1 / (1 + np.exp(-x)), lambda p: p * (1 - p)
    ),
}
SCALE_OF_SUPPORT = {"positive": "log", "probability": "logit", "simplex": "logit"}


class Interval(NamedTuple):
    """An estimate, its standard error and a confidence interval. NaN where the data give none.

    Attributes:
        estimate: The quantity in the fitted model.
        se: Its standard error.
        lower: The lower confidence limit.
        upper: The upper one.
    """

    estimate: Values
    se: Values
    lower: Values
    upper: Values

    def __repr__(self) -> str:
        shown = (np.array2string(np.asarray(each), precision=6, separator=", ") for each in self)
        return f"Interval({', '.join(map('{}={}'.format, self._fields, shown))})"


def differences(
    function: Callable[[np.ndarray], Values], theta: np.ndarray, steps: np.ndarray
) -> Float[np.ndarray, "... free"]:
    """The Jacobian by central differences, which also serve functions that JAX cannot trace."""
    columns = []
    for move, step in zip(np.diag(steps), steps, strict=True):
        ahead, behind = function(theta + move), function(theta - move)
        with np.errstate(invalid="ignore"):
            columns.append(np.where(ahead == behind, 0.0, ahead - behind) / (2 * step))
    return np.stack(columns, -1) if columns else np.zeros((*np.shape(function(theta)), 0))


def standard_errors(
    estimate: Values,
    jacobian: Float[np.ndarray, "... free"],
    covariance: Float[np.ndarray, "free free"],
    flat: Float[np.ndarray, "free direction"],
) -> Values:
    """NaN for a quantity that changes along a direction in which the likelihood is flat."""
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(np.maximum(((jacobian @ covariance) * jacobian).sum(-1), 0))
        drift = np.linalg.norm(jacobian @ flat, axis=-1)
        return np.where(drift <= 1e-2 * errors + 1e-12 * np.abs(estimate), errors, np.nan)


def wald(estimate: Values, errors: Values, scale: str, level: float) -> Interval:
    """The interval that is symmetric on `scale`, from standard errors on the natural scale."""
    if not 0 < level < 1:
        raise ModelError(f"level is {level!r}; give a probability, such as 0.95")
    link = LINKS[scale]
    with np.errstate(all="ignore"):
        centre = link.forward(estimate)
        half = -NormalDist().inv_cdf((1 - level) / 2) * errors / link.slope(estimate)
        ends = [np.where(errors == 0, estimate, link.inverse(centre + s * half)) for s in (-1, 1)]
    return Interval(*(np.asarray(part)[()] for part in (estimate, errors, *ends)))
