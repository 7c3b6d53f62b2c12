"""Readings with heavy-tailed noise, so that an outlier is not taken for a change of state."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._arrays import AnyArray, module_of
from ..family import declare
from ..logspace import log_rising
from ..values import Numbers
from .base import Tails
from .clusters import Sample, locate
from .parametric import Parametric

_DF = 6.0
# For a start, this share of the readings at each end is pulled in.
_OUTLYING = 0.03


class StudentT(Parametric):
    """A reading is `mean + scale * t`, for Student's t. A scalar is shared by the states.

    Args:
        df: The degrees of freedom in each state. The fewer, the heavier the tails.
        mean: The centre.
        scale: The scale, which is the standard deviation only as `df` grows.

    Example:
        >>> print(ct.emissions.StudentT(df=3, mean=[0, 2], scale=1).log_prob(0.0).round(2))
        [-1.  -2.7]
    """

    df: Float[Array, "*state"] = declare("positive", ndim=(0, 1), start=_DF)
    mean: Float[Array, "*state"] = declare("real", ndim=(0, 1), gauges=("scale",))
    scale: Float[Array, "*state"] = declare("positive", ndim=(0, 1), role="sd")
    _public_name, _format_version = "emissions.StudentT", 2

    def __init__(self, df: Numbers, mean: Numbers, scale: Numbers) -> None:
        self._assign(df=df, mean=mean, scale=scale)

    def _draw(self, key: PRNGKeyArray) -> Array:
        return self.mean + self.scale * jax.random.t(key, self.df)

    def _log_density(self, value: AnyArray) -> AnyArray:
        xp, df = module_of(value), self.df
        peak = log_rising(df / 2, 0.5) - xp.log(self.scale) - math.log(2 * math.pi) / 2
        return peak - (df + 1) / 2 * xp.log1p(((value - self.mean) / self.scale) ** 2 / df)

    def _split(self, value: np.ndarray) -> Tails:
        from scipy.special import stdtr

        score = (value - self.mean) / self.scale
        return stdtr(self.df, score), stdtr(self.df, -score)

    def _start(self, sample: Sample, reverse: bool) -> dict[str, Any]:
        ends = np.quantile(sample.readings, [_OUTLYING, 1 - _OUTLYING])
        tamed = sample.through(lambda readings: readings.clip(*ends))
        mean, noise = locate(tamed if tamed.varies else sample, self.mean, self.scale, reverse)
        # Where only the tails differ, equal ones would never part.
        df = _DF if self.mean.ndim or self.scale.ndim else self.df
        return {"df": df, "mean": mean, "scale": 0.8 * noise}
