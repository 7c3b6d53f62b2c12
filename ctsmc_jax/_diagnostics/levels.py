"""What the visits show, where readings are levels such as states that may be misclassified."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._data.table import Data
from .._infer.readings import encode, visit_log_likelihoods
from .._model.emissions import levels_of
from .._model.model import Model


class Shown(NamedTuple):
    """The levels, and the chance of each in each state.

    Attributes:
        seen: The level at each visit, or -1 if it is not known.
        stands_for: The level that is recorded for a state which is known without a reading.
    """

    levels: tuple[Hashable, ...]
    chances: Float[np.ndarray, "#visit state level"]
    seen: Int[np.ndarray, " visit"]
    stands_for: Int[np.ndarray, " state"]
    is_read: np.ndarray


def shown(model: Model, data: Data) -> Shown | None:
    """None if the readings are not levels."""
    states, levels = model.chain.states, levels_of(model.emission, model.chain.states)
    if levels is None:
        return None
    chances = np.array(getattr(model.emission, "probs", np.eye(len(states))), float)[None]
    values, possible = encode(model, data), np.isfinite(visit_log_likelihoods(model, data))
    read = ~np.isnan(values)
    # A state that every reading rules out, as death may be, is a level of its own.
    ruled_out = np.zeros(len(states), bool) if data.allowed is None else ~data.allowed[read].any(0)
    silent = np.flatnonzero(ruled_out & read.any())
    levels = (*levels, *(states[x] for x in silent if states[x] not in levels))
    chances = np.pad(chances, ((0, 0), (0, 0), (0, len(levels) - chances.shape[2])))
    for x in silent:
        chances[:, x] = np.arange(len(levels)) == levels.index(states[x])
    stands_for = chances.mean(0).argmax(1)
    seen = np.where(possible.sum(1) == 1, stands_for[possible.argmax(1)], -1)
    seen[data.visit_index[read]] = values[read]
    is_read = np.bincount(data.visit_index, read, len(seen)) > 0
    return Shown(levels, chances, seen, stands_for, is_read)
