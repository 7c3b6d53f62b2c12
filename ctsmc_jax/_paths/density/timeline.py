"""The visits of all subjects, and what their covariates do to the hazards in between."""

import numpy as np
from jaxtyping import Float, Int

from ..._data.table import Data
from ..._model.centre import from_centre
from ..._model.model import Model
from ..stays import Points, ragged
from .hazards import HazardCurves


class Timeline:
    """A chain on the times of some data. It knows nothing of the readings."""

    def __init__(self, model: Model, data: Data) -> None:
        visits = data.visits
        self.subject = np.asarray(visits.subject, int)
        self.first = np.flatnonzero(visits.first)
        self.last = np.append(self.first[1:], len(self.subject)) - 1
        clock = np.asarray(visits.time, np.float64)
        self.time = clock - clock[self.first][self.subject]
        self.exact, self.watched = (
            np.zeros(len(clock), bool) if flags is None else np.asarray(flags, bool)
            for flags in (visits.exact, visits.watched)
        )
        unknown = np.full(data.n_subjects, np.nan)
        self.elapsed = unknown if data.elapsed is None else np.asarray(data.elapsed, np.float64)
        horizon = (self.time[self.last] + np.nan_to_num(self.elapsed)).max()
        self.hazards = HazardCurves(model.chain, horizon, tails=model.start == "equilibrium")

        names = list(model.effects or ())
        self.has_effects = bool(names)
        self.covariates = np.zeros((len(clock), len(names)))
        self._effects = np.zeros((self.hazards.states, len(names), self.hazards.states))
        for index, name in enumerate(names):
            values = from_centre(model.centre, name, visits.covariates[name])
            self.covariates[:, index] = np.nan_to_num(values)
            self._effects[:, index] = (model.effects or {})[name]
        self._effects *= np.asarray(self.hazards.route.any(axis=1, keepdims=True))
        changed = np.asarray(np.diff(self.covariates, axis=0, prepend=0).any(axis=1))
        changed[self.first] = False
        # The visits at which a covariate changes, and how many have been passed at each visit.
        self.changes, self.changes_passed = np.flatnonzero(changed), np.cumsum(changed)

    def start(self, subject: np.ndarray) -> Points:
        return Points(np.zeros(subject.shape), 2 * self.first[subject])

    def end(self, subject: np.ndarray) -> Points:
        return Points(self.time[self.last[subject]], 2 * self.last[subject])

    def log_ratios(self, state: np.ndarray, visit: np.ndarray) -> Float[np.ndarray, "... target"]:
        """The log of the factor on the hazard of each jump, in the gap after `visit`."""
        return np.einsum("...k,...ky->...y", self.covariates[visit], self._effects[state])

    def route(
        self, state: np.ndarray, visit: np.ndarray
    ) -> Float[np.ndarray, "... channel target"]:
        """A channel's hazard times this is its part in the hazard of a jump to the target."""
        return self.hazards.route[state] * np.exp(self.log_ratios(state, visit))[..., None, :]

    def factor(self, state: np.ndarray, visit: np.ndarray) -> Float[np.ndarray, "... channel"]:
        """The factor on each channel's hazard."""
        return self.route(state, visit).sum(axis=-1) if self.has_effects else np.ones(1)

    def log_survival(
        self,
        state: Int[np.ndarray, " stay"],
        entry: Points,
        age: Float[np.ndarray, " stay"],
        owner: Int[np.ndarray, " exit"],
        exits: Points,
    ) -> Float[np.ndarray, " exit"]:
        """log P(the stay `owner`, which had this `age` at `entry`, lasts until each exit)."""

        def spent(stay: np.ndarray, time: np.ndarray, factor: np.ndarray) -> np.ndarray:
            ages = age[stay] + (time - entry.time[stay])
            return (factor * self.hazards.total(state[stay], ages)).sum(axis=-1)

        before = spent(np.arange(len(state)), entry.time, self.factor(state, entry.visit))
        total = spent(owner, exits.time, self.factor(state[owner], exits.visit)) - before[owner]
        if len(self.changes):
            # Summed by parts, each change that a stay has passed adds one term.
            passed = self.changes_passed[exits.visit] - self.changes_passed[entry.visit][owner]
            counts = np.zeros(len(state), int)
            np.maximum.at(counts, owner, passed)
            stay, rank = ragged(counts)
            visit = self.changes[self.changes_passed[entry.visit][stay] + rank]
            step = self.factor(state[stay], visit - 1) - self.factor(state[stay], visit)
            terms = np.append(_running_sums(spent(stay, self.time[visit], step), rank), 0)
            total += terms[
                np.where(passed > 0, (np.cumsum(counts) - counts)[owner] + passed - 1, -1)
            ]
        return -np.maximum(total, 0)


def _running_sums(terms: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Cumulative sums within groups, by doubling, so that a huge term spoils no other group."""
    for power in range(int(rank.max(initial=0)).bit_length()):
        later = np.flatnonzero(rank >= 1 << power)
        terms[later] += terms[later - (1 << power)]
    return terms
