"""Data in which every jump is seen: their stays, and the hazard that each has been exposed to."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._data.table import Data
from .._infer.readings import visit_log_likelihoods
from .._infer.verbs.likelihood import log_likelihood
from .._model.channels import transitions
from .._model.emissions import Observed
from .._model.family import replace
from .._model.graph import reachable
from .._model.model import Model
from .forecasts import flagged


class Spells(NamedTuple):
    """The gaps between visits that were spent in a state which can be left.

    Attributes:
        visit: The visit that ends each.
        stay: The visit at which its stay was first seen.
        to: The state into which it ends with a jump, or -1.
        start, end: The stay's age; NaN if it was under way for an unknown time.
        born: The time at which that age was 0.
    """

    visit: Int[np.ndarray, " spell"]
    stay: Int[np.ndarray, " spell"]
    state: Int[np.ndarray, " spell"]
    to: Int[np.ndarray, " spell"]
    start: Float[np.ndarray, " spell"]
    end: Float[np.ndarray, " spell"]
    born: Float[np.ndarray, " spell"]

    def some(self, chosen: np.ndarray) -> "Spells":
        return Spells(*(column[chosen] for column in self))


def seen_states(model: Model, data: Data) -> Int[np.ndarray, " visit"] | None:
    """The state at each visit; None unless the rows leave no doubt of any subject's path."""
    visits, edges = data.visits, transitions(model.chain)
    jumped, watched = flagged(data, "exact"), flagged(data, "watched")
    if not (jumped | watched).any():
        return None
    fits, opens = np.isfinite(visit_log_likelihoods(model, data)), visits.first | jumped
    if not isinstance(model.initial, str | None):
        fits[visits.first] &= np.asarray(model.initial) > 0
    # If no jump is hidden, all the visits of a stay show one state.
    fits = np.logical_and.reduceat(fits, np.flatnonzero(opens))
    state, visit = fits.argmax(1)[np.cumsum(opens) - 1], np.flatnonzero(~visits.first)
    x, y = state[visit - 1], state[visit]
    onward = edges @ reachable(edges)
    detour = np.where(jumped[visit], (edges @ onward)[x, y], onward[x, x])
    hidden = detour & ~watched[visit] & (visits.gap[visit] > 0)
    return None if (fits.sum(1) != 1).any() or hidden.any() else state


def spells_of(model: Model, data: Data, state: Int[np.ndarray, " visit"]) -> Spells:
    visits, jumped, visit = data.visits, flagged(data, "exact"), np.flatnonzero(~data.visits.first)
    x, y = state[visit - 1], state[visit]
    stay = np.maximum.accumulate(np.where(visits.first | jumped, np.arange(len(state)), 0))
    elapsed = np.full(data.n_subjects, np.nan) if data.elapsed is None else data.elapsed
    elapsed = np.nan_to_num(elapsed, nan=np.nan if model.start == "equilibrium" else 0.0)
    born = (visits.time - np.where(visits.first, elapsed[visits.subject], 0))[stay]
    # Stays of one length must tie, though they are differences of unlike times.
    digits = 12 - int(np.ceil(np.log10(np.abs(visits.time).max() or 1)))
    start, end = (np.round(visits.time[v] - born[visit - 1], digits) for v in (visit - 1, visit))
    spells = Spells(
        visit, stay[visit - 1], x, np.where(jumped[visit], y, -1), start, end, born[visit - 1]
    )
    return spells.some(
        transitions(model.chain)[x].any(1) & (jumped[visit] | (visits.gap[visit] > 0))
    )


def cox_snell(
    model: Model, data: Data, spells: Spells, tol: float
) -> tuple[Spells, Float[np.ndarray, " stay"], Bool[np.ndarray, " stay"]]:
    """Each stay's last spell, its cumulative hazard, and whether it was censored.

    That hazard is minus the log-likelihood of a subject who only lasts so long in the state.
    """
    visits, last = data.visits, spells.some(np.diff(spells.stay, append=-1) != 0)
    stay, state = np.append(spells.stay, last.stay), np.append(spells.state, last.state)
    held = np.append(spells.visit, last.visit) - 1
    elapsed = np.where(visits.first[stay], np.nan, 0.0)
    if data.elapsed is not None:
        elapsed = np.where(visits.first[stay], data.elapsed[visits.subject[stay]], 0.0)
    alone = Data(
        visits.time[np.append(spells.visit - 1, last.visit)],
        np.full(len(stay), np.nan),
        subjects=stay,
        allowed=state[:, None] == np.arange(len(model.chain.states)),
        watched=True,
        covariates={name: column[held] for name, column in visits.covariates.items()},
        elapsed=elapsed,
    )._relabelled(clock=data.labels.clock)
    targets = tuple(target for target in model.targets if target.part == "chain")
    regression = {each.name: (model.regression or {})[each.name] for each in targets} or None
    blind = replace(model, emission=Observed(), initial=None, end="open")
    blind = replace(blind, regression=regression, targets=targets)
    hazards = -np.asarray(log_likelihood(blind, alone, tol=tol, per_subject=True), float)
    exits = np.roll(visits.first, -1)[last.visit] & (model.end == "exit")
    return last, np.maximum(hazards, 0), (last.to < 0) & ~exits
