"""What the visits show, where readings are levels such as states that may be misclassified."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._arrays import to_numpy
from .._data.table import Data
from .._infer.readings import encode, row_covariates, visit_log_likelihoods
from .._infer.regressed import part_at
from .._model.emissions import Emission, levels_of
from .._model.model import Model


class Shown(NamedTuple):
    """The levels, and the chance of each in each state.

    Attributes:
        seen: The level at each visit, or -1 if it is not known.
        stands_for: The level that is recorded for a state which is known without a reading.
        is_read: The visits that have a reading.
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
    chances = getattr(emission_by_row(model, data), "probs", np.eye(len(states)))
    values, possible = encode(model, data), np.isfinite(visit_log_likelihoods(model, data))
    read = ~np.isnan(values)
    # Of a visit's rows, one that has a reading speaks for it.
    order, row = np.argsort(read, kind="stable"), np.zeros(len(possible), int)
    row[data.visit_index[order]] = order
    chances = chances[row] if chances.ndim == 3 else chances[None]
    # A state that every reading rules out, as death may be, is a level of its own.
    ruled_out = np.zeros(len(states), bool) if data.allowed is None else ~data.allowed[read].any(0)
    silent = np.flatnonzero(ruled_out & read.any())
    levels = (*levels, *(states[x] for x in silent if states[x] not in levels))
    chances = np.pad(chances, ((0, 0), (0, 0), (0, len(levels) - chances.shape[2])))
    for x in silent:
        chances[:, x] = np.arange(len(levels)) == levels.index(states[x])
    stands_for = chances.mean(0).argmax(1)
    seen = np.where(possible.sum(1) == 1, stands_for[possible.argmax(1)], -1)
    seen[read[row]] = values[row][read[row]]
    return Shown(levels, chances, seen, stands_for, read[row])


def emission_by_row(model: Model, data: Data) -> Emission:
    """In NumPy. A parameter that depends on covariates has a first axis of rows."""
    host, covariates = to_numpy(model), row_covariates(model, data)
    return host.emission if covariates is None else part_at(host, "emission", covariates)
