"""What a factor on each baseline hazard does to the free parameters, and whether they can take it.

They cannot where a law is not closed under such a factor, or where `fixed` or `tied` holds a
parameter that would have to move.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from ..._arrays import AnyArray, module_of
from ..._model.channels import transitions
from ..._model.covariates.centre import absorbs_factors, with_hazards_times
from ..._model.covariates.regression import PARTS, moved_part, regressors
from ..._model.family import replace
from ..._model.model import Model
from ..._model.parameters.slots import flatten
from .free import Layout

Vector = Float[np.ndarray, " free"]
Factors = Float[AnyArray, "state state"]

_SMALL = 1e-4


def log_factors(model: Model, moves: Mapping[str, float]) -> Factors:
    """By how much the log hazards change as the covariates move so far."""
    effects, size = model.effects or {}, len(model.chain.states)
    terms = (effects[name] * move for name, move in moves.items() if name in effects)
    return sum(terms, module_of(effects).zeros((size, size)))


def _times(model: Model, logs: Factors) -> Model:
    return replace(model, chain=with_hazards_times(model.chain, logs))


def _regressed(model: Model, moves: Mapping[str, float]) -> Model:
    return replace(model, **{part: moved_part(model, part, moves) for part in PARTS})


def rebased(model: Model, moves: Mapping[str, float]) -> Model:
    """The baseline of a centre that has moved so far."""
    return _times(_regressed(model, moves), log_factors(model, moves))


def rebased_theta(layout: Layout, theta: Vector, moves: Mapping[str, float]) -> Vector:
    """Theta for a centre that has moved so far. It is not finite if floats cannot hold it."""
    with np.errstate(all="ignore"):
        model = layout.build(theta)
        moved = layout.theta_of(rebased(model, moves))
        return np.where(moved == layout.theta_of(model), theta, moved)


def generic_model(layout: Layout) -> Model:
    """One in which no two free parameters are equal by chance, and no free effect is 0."""
    return layout.build(np.random.default_rng(0).uniform(0.2, 0.7, len(layout.theta)))


def follows_regression(layout: Layout, model: Model, name: str) -> bool:
    """Whether the free parameters can take a move of this covariate's centre in the regression,
    and whether a factor on the hazards moves them alike at any covariates."""
    moved, anywhere = _regressed(model, {name: 1.0}), dict.fromkeys(regressors(model), 1.0)
    logs = log_factors(model, {name: 1.0})
    pairs = [
        (moved, layout.build(layout.theta_of(moved))),
        (_times(_regressed(model, anywhere), logs), _regressed(_times(model, logs), anywhere)),
    ]
    return all(np.allclose(*map(flatten, pair), rtol=1e-9, atol=1e-12) for pair in pairs)


def misfit(layout: Layout, model: Model, logs: Factors) -> Float[np.ndarray, " term"]:
    """The part of these factors that the free parameters cannot take. It is linear in `logs`."""

    def lost(step: float) -> np.ndarray:
        wanted = _times(model, step * logs)
        reached, numbers = (
            flatten(layout.build(layout.theta_of(wanted)).chain),
            flatten(model.chain),
        )
        return (reached - flatten(wanted.chain)) / np.where(numbers == 0, 1, numbers)

    refused = np.asarray(logs)[transitions(model.chain) & ~absorbs_factors(model.chain)]
    return np.append(refused, (lost(_SMALL) - lost(-_SMALL)) / (2 * _SMALL))
