"""A model's numbers as one vector, and what is known of each.


A model's float arrays are laid end to end, and a *slot* is a place in that vector. Two kinds of
slot hold a rate instead of what the model keeps there: the `jump` of a Markov chain, and the
diagonal of a phase-type generator, which holds the rate of ending.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ..._arrays import AnyArray

Tree = TypeVar("Tree")


class Parameter(NamedTuple):
    """One number of a model.

    Attributes:
        name: As the summary prints it.
        path: The attribute of the model that holds it.
        row: Slots with the same row are probabilities that sum to 1.
        reference: Whether it is the natural one to take its row's odds against.
        role: What decides its unit and its limits: "effect", "coefficient", "sd", "shape",
            "scale", "covariance", "own" or "".
        source: The covariate of an effect or a coefficient, the column of readings that an sd
            describes, or the slot of the shape that goes with a scale.
        gauges: Slots whose size, to the `power`, is its natural unit.
        state: The state that is left, for the parameter of a law that competes with others.
        ratio: What the exponential of a coefficient on it is called; "" if it is a difference.
    """

    name: str
    path: str
    slot: int
    support: str
    row: int | None = None
    reference: bool = False
    role: str = ""
    source: str | int | None = None
    gauges: tuple[int, ...] = ()
    state: Hashable = None
    ratio: str = ""
    power: float = 1.0

    @property
    def is_slope(self) -> bool:
        """Whether it multiplies a covariate."""
        return self.role in ("effect", "coefficient")


class Total(NamedTuple):
    """Rates whose sum, times `sign`, belongs in `slot`. If positive, they become its shares."""

    slot: int
    members: tuple[int, ...]
    sign: int


def flatten(model: Any) -> Float[np.ndarray, " slot"]:
    leaves = jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array))
    return np.concatenate([np.zeros(0), *(np.asarray(leaf, float).ravel() for leaf in leaves)])


def unflatten(like: Tree, flat: Float[AnyArray, " slot"]) -> Tree:
    """A model of the same structure, with these numbers. Nothing is checked."""
    leaves, structure = jax.tree.flatten(like)
    end = 0
    for place, leaf in enumerate(leaves):
        if eqx.is_inexact_array(leaf):
            start, end = end, end + leaf.size
            leaves[place] = flat[start:end].reshape(leaf.shape)
    return jax.tree.unflatten(structure, leaves)
