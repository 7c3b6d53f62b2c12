"""A hazard of any shape: a positive sum of cubic B-splines in age.

Between two knots each B-spline is a cubic, whose coefficients depend on the knots alone. So the
cumulative hazard is a closed form, and linear in the weights.
"""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import Polynomial

from ..._arrays import AnyArray, module_of, to_numpy
from ..._errors import ModelError
from ..family import declare, replace
from ..logspace import by_precision, floats, largest_exponent, split_at
from ..values import as_floats
from ..waiting import LogHazardLaw

MAX_KNOTS = 64


class SplineHazard(LogHazardLaw):
    """A hazard that is a sum of cubic B-splines in age, and constant beyond the last knot.

    Args:
        knots: Increasing positive ages, which are never fitted. The splines are clamped at 0 and at
            the last knot.
        rates: The `len(knots) + 3` positive weights. The first is the hazard at age 0, and the last
            the hazard from the last knot on. One number stands for all, a constant hazard.

    Example:
        >>> bathtub = ct.SplineHazard(knots=[1, 4], rates=[2, 0.5, 0.1, 0.5, 3])
        >>> bathtub.hazard(np.array([0.0, 4.0, 9.0])).round(6).tolist()
        [2.0, 3.0, 3.0]
    """

    knots: tuple[float, ...] = declare("fixed", ndim=(1,))
    rates: Float[Array, " spline"] = declare("positive", ndim=(0, 1), time_power=-1)
    _format_version: ClassVar[int] = 2
    _broadcasts: ClassVar[bool] = True

    def __init__(
        self, knots: ArrayLike | Sequence[float], rates: ArrayLike | Sequence[Any]
    ) -> None:
        self._assign(knots=knots, rates=rates)
        count = len(self.knots) + 3
        if len(self.knots) > MAX_KNOTS:
            raise ModelError(f"SplineHazard has {len(self.knots)} knots; the limit is {MAX_KNOTS}")
        if not (np.diff(self.knots, prepend=0) > 0).all():
            raise ModelError(
                f"SplineHazard's knots are {list(self.knots)}; give ages above 0 in increasing "
                "order, each once. The spline begins at age 0 by itself"
            )
        if not self.rates.ndim:
            self.rates = as_floats([self.rates] * count, "SplineHazard's rates")
        if len(self.rates) != count:
            raise ModelError(
                f"SplineHazard has {len(self.rates)} rates for {count - 3} knots; give {count}, "
                "which is 3 more than the knots, or one number for all"
            )

    def log_survival(self, age: ArrayLike) -> Float[Array, "..."]:
        return -self._cumulative_hazard(floats(age))

    def hazard(self, age: ArrayLike) -> Float[Array, "..."]:
        age, edges = floats(age), floats(np.append(0, self.knots))
        piece = jnp.searchsorted(edges[1:-1], age, side="right", method="compare_all")
        along = jnp.clip((age - edges[piece]) / jnp.diff(edges)[piece], 0, 1)
        # In Bernstein's basis no term is negative, so a tiny hazard keeps its digits.
        windows = self.rates[np.arange(len(self.knots))[:, None] + np.arange(4)]
        controls = (floats(_bernstein(self.knots)) * windows[:, None]).sum(-1).T[:, piece]
        terms = (c * along**k * (1 - along) ** (3 - k) for k, c in enumerate(controls))
        return jnp.where(age < 0, 0.0, sum(terms))

    def log_density(self, age: ArrayLike) -> Float[Array, "..."]:
        age = floats(age)
        found = jnp.log(self.hazard(jnp.where(age < 0, 0.0, age))) + self.log_survival(age)
        return jnp.where(age < 0, -jnp.inf, found)

    def _cumulative_hazard(self, age: AnyArray) -> AnyArray:
        xp, edges = module_of(self, age), (0.0, *self.knots)
        areas: list[Any] = [0.0] * (len(edges) + 2)
        for piece, quartics in enumerate(_integrals(self.knots).tolist()):
            low, high = edges[piece : piece + 2]
            # An age at a knot belongs to one piece, so that its derivative is counted once.
            along = (xp.where(age < low, low, xp.where(age >= high, high, age)) - low) / (
                high - low
            )
            for spline, (_, a, b, c, d) in enumerate(quartics, piece):
                areas[spline] += along * (a + along * (b + along * (c + along * d)))
        beyond = xp.where(age < edges[-1], 0.0, age - edges[-1])
        areas[-1] += xp.minimum(beyond, float(np.exp(largest_exponent())))
        return sum(self.rates[spline] * area for spline, area in enumerate(areas))

    def _log_cumulative_hazard(self, log_age: Array) -> Array:
        # So far from the knots, on either side, it is proportional to age.
        middle, reach = float(np.log(self.knots[-1])), by_precision(150.0, 20.0)
        inside, above = split_at(log_age - middle, reach)
        inside, below = split_at(-inside, reach)
        return jnp.log(self._cumulative_hazard(jnp.exp(middle - inside))) + above - below

    def _edges(self, log_ratio: ArrayLike = 0.0) -> Float[Array, " edge"]:
        return jnp.concatenate([super()._edges(log_ratio), floats(np.log(self.knots))])

    def _knots(self) -> tuple[float, ...]:
        return self.knots

    def _log_typical_age(self) -> float:
        law, last = to_numpy(self), self.knots[-1]
        ages = np.append(np.geomspace(1e-30 * self.knots[0], last, 500), 1e30 * last)
        ages = np.sort(np.append(ages, last + np.geomspace(0.01, 10, 50) / law.rates[-1]))
        return float(np.interp(-0.4, np.log(law._cumulative_hazard(ages)), np.log(ages)))

    def _neutral(self) -> Self:
        return self._at_rate(float(np.exp(-0.4 - self._log_typical_age())))

    def _at_rate(self, rate: float) -> Self:
        return replace(self, rates=np.full(len(self.knots) + 3, rate))

    def _with_hazard_times(self, log_factor: AnyArray) -> Self:
        xp = module_of(self, log_factor)
        return replace(self, rates=self.rates * xp.exp(log_factor))


@functools.cache
def _cubics(knots: tuple[float, ...]) -> Float[np.ndarray, "piece spline power"]:
    """The four B-splines that are not 0 in each piece, in powers of the share of the piece passed.

    By the recursion of Cox and de Boor.
    """
    every, pieces = (0.0,) * 4 + knots + knots[-1:] * 3, []
    for i in range(3, 3 + len(knots)):
        age, splines = Polynomial([every[i], every[i + 1] - every[i]]), [Polynomial([1.0])]
        for degree in 1, 2, 3:
            raised = [Polynomial([0.0])] * (degree + 1)
            for k, spline in enumerate(splines):
                low, high = every[i + k + 1 - degree], every[i + k + 1]
                raised[k] = raised[k] + spline * (high - age) / (high - low)
                raised[k + 1] = spline * (age - low) / (high - low)
            splines = raised
        pieces.append([np.pad(spline.coef, (0, 4 - len(spline.coef))) for spline in splines])
    return np.array(pieces)


def _integrals(knots: tuple[float, ...]) -> Float[np.ndarray, "piece spline power"]:
    """Their integrals over age from the start of the piece."""
    widths = np.diff(knots, prepend=0)[:, None, None]
    return widths * np.polynomial.polynomial.polyint(_cubics(knots), axis=2)


def _bernstein(knots: tuple[float, ...]) -> Float[np.ndarray, "piece term spline"]:
    """Their coefficients of `along ** term * (1 - along) ** (3 - term)`."""
    binomials = np.array([[1, 0, 0, 0], [3, 1, 0, 0], [3, 2, 1, 0], [1, 1, 1, 1]])
    found = binomials @ _cubics(knots).swapaxes(1, 2)
    return np.where(found > 1e-14, found, 0)
