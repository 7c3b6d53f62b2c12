"""A search on centred covariates, and its result as a baseline at the model's own origin.

A covariate far from 0, such as a calendar year, ties its effect to the baseline along a narrow
valley. Centring removes the valley, and changes no likelihood if the free parameters can take the
factor that it puts on each hazard. Otherwise it would be another model, and is not done.
"""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._data.table import Data
from .._infer.devices import sum_over_processes
from .._infer.precision import widened
from .._model import family
from .._model.channels import transitions
from .._model.covariates.centre import as_centre, from_centre
from .._model.covariates.regression import covariates_of
from .._model.model import Model
from .._model.parameters.naming import listed
from .._model.parameters.slots import flatten
from .design import distances, moments
from .optimise.convergence import IDLE, UNIDENTIFIED, Conclusion
from .optimise.objective import Penalty
from .optimise.space import LOG_LIMIT, Vector
from .parameters.baseline import (
    follows_regression,
    generic_model,
    log_factors,
    misfit,
    rebased,
    rebased_theta,
)
from .parameters.free import Layout
from .parameters.links import differences, standard_errors

# In sds from the origin: a mean that is worth centring, one that is worth a word if it cannot be,
# and one at which a covariance at the origin would lose the errors of predictions to rounding.
_FAR, _REMOTE, _LOST = 3.0, 10.0, 1e5
# By a float's bits: the logs of the largest hazard ratio and parameter that a model should hold.
_LIMITS = {64: (LOG_LIMIT, LOG_LIMIT), 32: (30.0, 80.0)}


class Centring:
    """The `layout` to search on, whose model has a centre among the data."""

    def __init__(self, layout: Layout, data: Data) -> None:
        self._given, model = layout, layout.model
        self._origin = dict(model.centre or {})
        far = _far_covariates(model, data)
        movable = movable_covariates(layout, list(far))
        self._remote = {k: at for k, (at, sds) in far.items() if k not in movable and sds > _REMOTE}
        self._levers = {name: far[name][1] for name in movable}
        self._centre = self._origin | {name: far[name][0] for name in movable}
        self._back = {name: self._origin.get(name, 0.0) - self._centre[name] for name in movable}
        self.layout = layout
        if self._centre:
            self.layout, centre = copy.copy(layout), as_centre(self._centre, covariates_of(model))
            theta = rebased_theta(layout, layout.theta, self._moves_from(model))
            self.layout.theta = theta if _is_ordinary(layout, theta) else layout.theta
            self.layout.model = family.replace(layout.build(self.layout.theta), centre=centre)

    def _moves_from(self, model: Model) -> dict[str, float]:
        own = model.centre or {}
        return {k: self._centre.get(k, 0.0) - own.get(k, 0.0) for k in covariates_of(model)}

    def starts(self, starts: Any) -> Any:
        """`fit`'s option, with each model in it moved to the centre of the search."""

        def moved(start: Any) -> Any:
            if not isinstance(start, Model) or not any((moves := self._moves_from(start)).values()):
                return start
            start = widened(start)
            with np.errstate(all="ignore"):
                found = rebased(start, moves)
            return found if _is_ordinary(self._given, self._given.theta_of(found)) else start

        return [moved(start) for start in starts] if isinstance(starts, list | tuple) else starts

    def penalty(self, penalty: Penalty | None) -> Penalty | None:
        """`fit`'s option, for models of the search. The user's function sees the given origin."""
        if not (self._centre and callable(penalty)):
            return penalty

        def at_origin(model: Model) -> Any:
            model = rebased(model, self._back) if self._back else model
            return penalty(family.replace(model, centre=self._given.model.centre))

        return at_origin

    def restated(
        self, theta: Vector, felt: np.ndarray, ending: Conclusion, bits: int
    ) -> tuple[Model, Vector, Conclusion]:
        """A search's end at the given origin, if floats of so many `bits` can hold it there."""
        given, centre = self._given, self._origin

        def convert(theta: Vector) -> Vector:
            return np.where(felt, rebased_theta(given, theta, self._back), theta)

        if self._back and self._can_hold(theta, convert(theta), ending, bits):
            levers = [
                self._levers.get(str(p.source), 1) if p.is_slope else 1 for p, *_ in given.free
            ]
            jacobian = differences(convert, theta, 1e-2 * ending.steps / np.array(levers))
            theta = np.where(felt, convert(theta), given.theta)
            ending = _carried(ending, jacobian, given, theta)
        else:
            centre = self._centre
        model = given.build(theta)
        model = family.replace(model, centre=as_centre(centre, covariates_of(model)))
        return model, theta, ending._replace(caveats=[*ending.caveats, *self._remarks(model)])

    def _can_hold(self, centred: Vector, theta: Vector, ending: Conclusion, bits: int) -> bool:
        given, (most_ratio, most_value) = self._given, _LIMITS[bits]
        # A baseline outside the data has no limit if an effect has none.
        runs = any(
            ending.notes.get(p.name, IDLE) not in (IDLE, UNIDENTIFIED)
            for p in given.parameters
            if p.is_slope and p.source in self._back
        )
        if runs or max(self._levers.values()) > _LOST or not np.isfinite(theta).all():
            return False
        before = given.build(centred)
        ratios = sum(np.abs(log_factors(before, {k: move})) for k, move in self._back.items())
        with np.errstate(all="ignore"):
            numbers = (
                flatten((m.chain, m.emission, m.initial)) for m in (before, given.build(theta))
            )
            old, new = (np.abs(np.log(np.abs(each))) for each in numbers)
        largest = np.asarray(ratios)[transitions(before.chain)].max(initial=0)
        return bool(largest <= most_ratio and np.all(new <= np.maximum(old, most_value)))

    def _remarks(self, model: Model) -> list[str]:
        remarks = []
        if model.centre:
            kept = dict(model.centre) != self._origin
            reason = ", as one so far outside the data cannot be represented" if kept else ""
            remarks.append(
                f"The baseline is at the model's centre, {_spelled(model.centre)}, and not at "
                f"{_spelled(self._origin) if kept and self._origin else 0}{reason}."
            )
        if self._remote:
            wanted = dict(model.centre or {}) | self._remote
            remarks.append(
                f"With these laws and constraints the fit depends on the origin of "
                f"{listed(list(self._remote))}, which is far outside the data; subtract a typical "
                f"value, or give Model(..., centre={wanted})."
            )
        return remarks


def _far_covariates(model: Model, data: Data) -> dict[str, tuple[float, float]]:
    """Those that lie well to one side of their origin: a round mean, and its distance in sds."""
    found = {}
    for name in covariates_of(model):
        offsets = distances(model, data, name)
        offsets = offsets[~np.isnan(offsets)]
        values = offsets + (model.centre or {}).get(name, 0.0)
        mean, variance = (each.item() for each in moments(values[:, None]))
        sides = sum_over_processes(np.array([np.sum(offsets <= 0), np.sum(offsets >= 0)]))
        distance, sd = abs(from_centre(model.centre, name, mean)), np.sqrt(variance)
        if not sides.all() and distance > _FAR * sd > 0:
            found[name] = round(mean, 1 - int(np.floor(np.log10(sd)))), distance / sd
    return found


def movable_covariates(layout: Layout, names: list[str]) -> list[str]:
    """The covariates whose origin makes no difference to the models that theta can give."""
    if not names:
        return []
    model = generic_model(layout)

    def is_movable(name: str) -> bool:
        logs = log_factors(model, {name: 1.0}) * transitions(model.chain)
        lost = misfit(layout, model, logs / (np.abs(logs).max() or 1))
        follows = not model.targets or follows_regression(layout, model, name)
        return bool(np.all(np.abs(lost) < 1e-7)) and follows

    return list(filter(is_movable, names))


def _is_ordinary(layout: Layout, theta: Vector) -> bool:
    logged = np.array([p.support != "real" for p, *_ in layout.free], bool)
    return bool(np.all(np.abs(theta[logged]) < LOG_LIMIT))


def _carried(ending: Conclusion, jacobian: np.ndarray, layout: Layout, theta: Vector) -> Conclusion:
    """The covariances, flat directions and steps in the coordinates to which `jacobian` leads."""
    inverse, flat = jacobian @ ending.inverse @ jacobian.T, jacobian @ ending.flat
    # Each step moves the centred parameters no further than their own steps do.
    in_steps = jacobian * ending.steps / ending.steps[:, None]
    steps = ending.steps / np.linalg.norm(np.linalg.inv(in_steps), axis=0)
    notes = dict(ending.notes)
    if ending.measured:
        values = layout.recipe.natural(theta)
        slopes = differences(layout.recipe.natural, theta, steps)
        slopes /= np.where(values == 0, 1, np.abs(values))[:, None]
        unknown = np.isnan(standard_errors(0 * values, slopes, inverse, flat))
        for p in layout.parameters:
            if p.slot in layout.estimated and unknown[p.slot]:
                notes.setdefault(p.name, UNIDENTIFIED)
    sandwich = jacobian @ ending.sandwich @ jacobian.T
    return ending._replace(notes=notes, inverse=inverse, sandwich=sandwich, flat=flat, steps=steps)


def _spelled(centre: Mapping[str, float]) -> str:
    return listed([f"{name} = {value:.15g}" for name, value in centre.items()])
