"""Covariates on any parameter: a model's numbers at given values of its covariates.

`model.regression` is `{parameter: {covariate: coefficient}}`, with each parameter named in full,
and `model.targets` says where each lies. A real parameter gains the sum of coefficient × value.
Any other is multiplied by the exponential of that, and a row of probabilities is then normalised.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from ..._arrays import AnyArray, module_of
from ..family import replace
from .centre import from_centre

# A `Model`, which imports this file.
Regressed = TypeVar("Regressed", bound=Any)
PARTS = ("chain", "emission", "initial")
LINKS = ("real", "positive", "probability", "simplex", "rates", "generator")


class Target(NamedTuple):
    """A parameter that depends on covariates: the flat `entry` of a `leaf` of one of the `PARTS`.

    Its `link` is its support; or "rates" for a Markov chain's, which its jumps and stays share; or
    "generator" for a phase-type law's, whose diagonal stands for the rate of ending.
    """

    name: str
    part: str
    leaf: int
    entry: int
    link: str


def regressors(model: Any, *parts: str) -> list[str]:
    """The covariates on which these parts depend, or any part, sorted."""
    chosen = (target for target in model.targets if target.part in (parts or PARTS))
    return sorted({name for target in chosen for name in model.regression[target.name]})


def covariates_of(model: Any) -> list[str]:
    """All that the model reads: those with effects, which include a trend's, and then the rest."""
    return list(dict.fromkeys([*(model.effects or ()), *regressors(model)]))


def at_covariates(model: Regressed, values: Mapping[str, Any]) -> Regressed:
    """The model with no regression, and the parameters of one set of covariates. It keeps its
    effects. The values are as the data have them, and must hold all the `regressors`."""
    if not model.targets:
        return model
    centred = {name: from_centre(model.centre, name, values[name]) for name in regressors(model)}
    moved = {part: moved_part(model, part, centred) for part in PARTS}
    kept = {name: at for name, at in (model.centre or {}).items() if name in (model.effects or ())}
    centre = type(model.centre)(kept) if kept else None
    return replace(model, **moved, regression=None, targets=(), centre=centre)


def moved_part(model: Any, part: str, centred: Mapping[str, AnyArray]) -> Any:
    """The chain, emission or initial probabilities, at these distances from the model's centre.

    A covariate that is left out is at the centre. Values may have leading axes, which the leaves
    that depend on them gain. In NumPy, unless the model or the values are JAX's.
    """
    tree, targets = getattr(model, part), [each for each in model.targets if each.part == part]
    if not targets:
        return tree
    xp, (leaves, structure) = module_of(tree, model.regression, centred), jax.tree.flatten(tree)
    for place in dict.fromkeys(target.leaf for target in targets):
        own, leaf = [each for each in targets if each.leaf == place], xp.asarray(leaves[place])
        shift = _shift(model.regression, own, centred, leaf)
        moved, factor = _linked(own[0].link, xp.broadcast_to(leaf, shift.shape), shift)
        leaves[place] = xp.asarray(moved)
        if own[0].link == "rates":  # The leaves after `jump` are the living states' rates.
            living = [x for x, wait in enumerate(tree.waiting) if wait is not None]
            leaves[1:] = [rate * factor[..., x] for rate, x in zip(leaves[1:], living, strict=True)]
    return jax.tree.unflatten(structure, leaves)


def _shift(regression: Any, targets: list[Target], centred: Mapping, leaf: AnyArray) -> AnyArray:
    """The linear predictor of each of the leaf's entries."""
    xp = module_of(regression, centred, leaf)
    lead = np.broadcast_shapes(*map(np.shape, centred.values()))
    zero, index = xp.zeros(lead, leaf.dtype), np.zeros(leaf.size, np.int32)
    sums = [zero]
    for target in targets:
        terms = [(b, centred[k]) for k, b in regression[target.name].items() if k in centred]
        index[target.entry] = len(sums)
        sums.append(sum((b * xp.asarray(value, leaf.dtype) for b, value in terms), zero))
    return xp.stack(sums, -1)[..., index].reshape((*lead, *leaf.shape))


def _linked(link: str, value: AnyArray, shift: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The moved values, and for a row of probabilities the factor that its sum took."""
    xp = module_of(value, shift)
    if link == "real":
        return value + shift, None
    if link == "positive":
        return value * xp.exp(shift), None
    if link == "generator":
        diagonal = np.broadcast_to(np.eye(value.shape[-1], dtype=bool), value.shape)
        rates = xp.where(diagonal, -value.sum(-1, keepdims=True), value) * xp.exp(shift)
        return xp.where(diagonal, -rates.sum(-1, keepdims=True), rates), None
    if link == "probability":
        pair = xp.stack([value, 1 - value], -1), xp.stack([shift, 0 * shift], -1)
        return _linked("simplex", *pair)[0][..., 0], None
    shift = xp.where(value > 0, shift, xp.min(shift, -1, keepdims=True))
    top = xp.max(shift, -1, keepdims=True)
    top = top if xp is np else jax.lax.stop_gradient(top)
    scaled, before = value * xp.exp(shift - top), value.sum(-1, keepdims=True)
    after = scaled.sum(-1, keepdims=True)
    growth = xp.where(before > 0, after, 1) / xp.where(before > 0, before, 1)
    return scaled / growth, (growth * xp.exp(top))[..., 0] if link == "rates" else None
