"""Readings that are proportions, with a Beta law in each state."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._arrays import AnyArray, module_of
from ..family import declare
from ..logspace import stirling_error
from ..values import Numbers
from .base import Tails
from .clusters import Sample, locate
from .parametric import Parametric, inside_floats


class Beta(Parametric):
    """A reading between 0 and 1, with the mean `a / (a + b)`. A scalar is shared by the states.

    Args:
        a: The first shape in each state: the density has the factor `value ** (a - 1)`.
        b: The second, with the factor `(1 - value) ** (b - 1)`.

    Example:
        >>> print(ct.emissions.Beta(a=[1, 3], b=1).log_prob(0.5).round(2))
        [ 0.   -0.29]
    """

    a: Float[Array, "*state"] = declare("positive", ndim=(0, 1))
    b: Float[Array, "*state"] = declare("positive", ndim=(0, 1))
    _public_name, _format_version = "emissions.Beta", 2
    _takes, _stand_in = "a number strictly between 0 and 1", 0.5

    def __init__(self, a: Numbers, b: Numbers) -> None:
        self._assign(a=a, b=b)

    def _in_support(self, value: AnyArray) -> AnyArray:
        return (value > 0) & (value < 1)

    def _draw(self, key: PRNGKeyArray) -> Array:
        return inside_floats(jax.random.beta(key, self.a, self.b), below_one=True)

    def _log_density(self, value: AnyArray) -> AnyArray:
        # About the mean, where nothing large cancels if the shapes are large.
        xp, a, b = module_of(value), self.a, self.b
        logs, total = (xp.log(value), xp.log1p(-value)), a + b
        peak = xp.log(a * b / total / (2 * np.pi)) / 2 + stirling_error(total)
        ratios = logs[0] + xp.log1p(b / a), logs[1] + xp.log1p(a / b)
        for shape, log, ratio in zip((a, b), logs, ratios, strict=True):
            peak = peak + shape * (ratio - xp.expm1(ratio)) - log - stirling_error(shape)
        return peak

    def _split(self, value: np.ndarray) -> Tails:
        from scipy.special import betainc, betaincc

        return betainc(self.a, self.b, value), betaincc(self.a, self.b, value)

    def _start(self, sample: Sample, reverse: bool) -> dict[str, Any]:
        # As an angle, a reading has about the variance 1 / (4 (a + b)) whatever its mean.
        angles = sample.through(lambda readings: np.arcsin(np.sqrt(readings)))
        given = np.arctan(np.sqrt(self.a / self.b))
        angle, noise = locate(angles, given, 1, reverse)
        total, odds = max(0.25 / noise**2, 1.0), np.tan(angle) ** 2
        a, b, seen = total * odds / (1 + odds), total / (1 + odds), sample.allowed.any(0)
        if not self.a.ndim:
            b = np.median(a[seen]) / odds
        elif not self.b.ndim:
            a = np.median(b[seen]) * odds
        return {"a": a, "b": b}
