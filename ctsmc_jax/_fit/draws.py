"""Intervals from draws of the parameters, out of the normal law that the covariance describes."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import AnyArray
from .._compile import compiled
from .._errors import AccuracyError, ModelError
from .._infer.scenario import rehearsing
from .._model.covariates.regression import covariates_of
from .._model.model import Model
from .centring import movable_covariates
from .parameters.baseline import rebased, rebased_theta
from .parameters.free import Layout, on_device
from .parameters.links import Interval, Values, differences

Vector = Float[np.ndarray, " free"]
Thetas = Float[np.ndarray, "draw free"]

# A prediction for a draw need only be far more exact than the quantiles of the draws are.
_TOL, _SHARE_OF_SPREAD = 1e-6, 1e-3
# Fewer draws are not worth a compilation. Of more, this many are checked.
_FEW, _CHECKED = 100, 8
_MOST_DRAWS = 10**7


class NormalDraws:
    """Of theta, from its covariance. `steps` are the sizes on which that is well scaled."""

    def __init__(
        self, layout: Layout, theta: Vector, steps: Vector, covariance: Any, draws: int, seed: int
    ) -> None:
        for name, value, low, high in (("draws", draws, 2, _MOST_DRAWS), ("seed", seed, 0, 2**64)):
            if not isinstance(value, int | np.integer) or not low <= value <= high:
                raise ModelError(f"{name} is {value!r:.60}; give a whole number, {low} to {high:,}")
        variances, axes = np.linalg.eigh(covariance / steps / steps[:, None])
        self._layout, self._theta = layout, theta
        self._root = steps[:, None] * axes * np.sqrt(variances.clip(0))
        self._noise = np.random.default_rng(seed).standard_normal((draws, len(theta)))

    def of_parameters(self, slots: np.ndarray, level: float) -> Interval:
        natural, thetas = self._layout.recipe.natural, self._theta + self._noise @ self._root.T
        values = np.stack([natural(theta)[slots] for theta in thetas])
        return _summary(natural(self._theta)[slots], values, level)

    def of_function(self, function: Callable[[Model], Any], level: float) -> Interval:
        """In one program where JAX can trace the function, and otherwise draw by draw."""
        (thetas, back), layout, sweeps = self._centred(), self._layout, []
        with rehearsing(None, sweeps):
            estimate = np.asarray(function(on_device(layout.build(self._theta))), float)

        def at(theta: AnyArray) -> Any:
            model = layout.build(theta)
            return function(on_device(rebased(model, back) if back else model))

        def one_by_one(thetas: Thetas) -> Values:
            with rehearsing(_TOL, []):
                return np.stack([np.asarray(at(theta), float) for theta in thetas])

        values = None
        if len(thetas) >= _FEW:
            # Whatever stops a trace, the function has just run without one.
            with contextlib.suppress(Exception), rehearsing(_TOL, sweeps):
                mapped = compiled(lambda all: jax.lax.map(lambda x: jnp.asarray(at(x)), all))
                values = np.array(mapped(thetas), float)
        try:
            if values is None or not _holds(values, lambda places: one_by_one(thetas[places])):
                values = one_by_one(thetas)
        except (AccuracyError, ModelError) as error:
            raise type(error)(
                "the quantity cannot be computed for one draw of the parameters, some of which the "
                "data may hardly determine; fix those, or leave draws out for the delta method. "
                f"The cause: {error}"
            ) from error
        return _summary(estimate, values, level)

    def _centred(self) -> tuple[Thetas, dict[str, float]]:
        """Draws for the covariates' values at which the baseline is best known, and the way back.

        A baseline far outside the data is far from normal, as is all that is computed from it.
        """
        layout, theta, root = self._layout, self._theta, self._root

        def root_at(moves: dict[str, float]) -> np.ndarray:
            def moved(along: Vector) -> Vector:
                return rebased_theta(layout, theta + root @ along, moves)

            return differences(moved, 0 * theta, np.full(len(theta), 1e-4))

        names = movable_covariates(layout, covariates_of(layout.model))
        slopes = [(root_at({name: 1.0}) - root).ravel() for name in names]
        if names and np.isfinite(slopes).all():
            moves = np.linalg.lstsq(np.transpose(slopes), -root.ravel())[0]
            centre = dict(zip(names, moves.tolist(), strict=True))
            thetas = rebased_theta(layout, theta, centre) + self._noise @ root_at(centre).T
            if np.isfinite(thetas).all():
                return thetas, {name: -move for name, move in centre.items()}
        return theta + self._noise @ root.T, {}


def unless_flat(drawn: Interval, errors: Values) -> Interval:
    """Draws do not move along flat directions. The delta method's `errors` are NaN for those."""
    return Interval(drawn.estimate, *(np.where(np.isnan(errors), np.nan, x)[()] for x in drawn[1:]))


def _holds(values: Values, exact: Callable[[np.ndarray], Values]) -> bool:
    """The program's meshes were made for the estimate, so its most extreme draws are checked."""
    flat = np.nan_to_num(values.reshape(len(values), -1), nan=1e100, posinf=0, neginf=0)
    low, middle, high = np.quantile(flat, [0.1, 0.5, 0.9], 0)
    allowed = np.maximum(_SHARE_OF_SPREAD * (high - low), 10 * _TOL * np.maximum(abs(middle), 1))
    places = np.argsort((np.abs(flat - middle) / allowed).max(1, initial=0))[-_CHECKED:]
    found = exact(places)
    allowed = allowed.reshape(values.shape[1:])
    return bool(np.allclose(values[places], found, 0, allowed, equal_nan=True))


def _summary(estimate: Values, values: Values, level: float) -> Interval:
    if not 0 < level < 1:
        raise ModelError(f"level is {level!r}; give a probability, such as 0.95")
    with np.errstate(invalid="ignore", over="ignore"):
        # These quantiles are values that occur, so that inf among them does no harm.
        ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], 0, method="inverted_cdf")
        spread = np.where(np.isfinite(values).all(0), values.std(0, ddof=1), np.inf)
    spread = np.where(np.isnan(ends[0]), np.nan, np.where((values == values[0]).all(0), 0, spread))
    return Interval(*(np.asarray(part)[()] for part in (estimate, spread, *ends)))
