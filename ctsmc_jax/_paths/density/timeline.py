"""The visits of all subjects, and what their covariates do to the hazards in between.

The hazard of a jump is that of its channels, by the age of the stay, times a factor from the
effects. Covariates hold from one *change* to the next. A trend's factor varies in between.
"""

import numpy as np
from jaxtyping import Bool, Float

from ..._arrays import AnyArray, to_numpy
from ..._data.table import Data
from ..._engine.quadrature import gauss
from ..._infer.query import log_ratios, of_regression
from ..._model.covariates.regression import regressors
from ..._model.covariates.trend import is_smooth, trend_terms
from ..._model.model import Model
from ..batches import Tables, exp, leading, module_for, only
from ..stays import Points
from .conditions import Conditions, trend_columns
from .hazards import ByChannel, HazardCurves, Index
from .regressed import regressed_hazards

# The rule for a smooth trend, bunched towards the start of a stay.
_NODES, _WEIGHTS = gauss(16, 2).nodes, gauss(16, 2).weights


class Timeline(Tables):
    """A chain on the times of some data. It knows nothing of the readings.

    States, visits and times broadcast, and have equally many axes.
    """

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
        model, columns = to_numpy(model), Conditions.of(model, data).covariates
        if regressors(model, "chain"):
            self.hazards = regressed_hazards(model, of_regression(model, columns), horizon)
        else:
            self.hazards = HazardCurves([model.chain], horizon, model.start == "equilibrium")
        self.smooth, self.has_effects = is_smooth(model.trend), bool(model.effects)
        # Whether the log density is linear in the time of each jump.
        self.markov = self.hazards.markov and not self.smooth
        self.cost = self.hazards.cost * (len(_NODES) if self.smooth else 1)

        changed = np.asarray(np.diff(columns, axis=0, prepend=0).any(axis=1))
        # The covariates of the effects are polynomials in the time since the gap's end.
        following = np.minimum(np.arange(len(clock)) + 1, self.last[self.subject])
        effects, self._anchor = len(model.effects or ()), self.time[following]
        self._terms = np.zeros((model.trend.degree + 1 if model.trend else 1, effects, len(clock)))
        self._terms[0] = columns[:, :effects].T
        if model.trend is not None:
            epoch, ends = data.labels.clock.epoch(), clock[following]
            terms = trend_terms(model.trend, ends, visits.first[following], epoch)
            self._terms[:, trend_columns(model)] = terms.transpose(1, 2, 0)
            piece = np.searchsorted(np.array(model.trend.knots) - epoch, ends)
            changed |= np.diff(piece, prepend=0) != 0
        if self.has_effects:
            matrices = np.asarray(log_ratios(model, np.eye(effects))) * self.hazards.edges
            self._effects = matrices.swapaxes(1, 2).copy()
        changed[self.first] = False
        # The visits at which a covariate changes, and how many have been passed at each visit.
        self.changes, self.changes_passed = np.flatnonzero(changed), np.cumsum(changed)

    def start(self, subject: np.ndarray) -> Points:
        return Points(np.zeros(subject.shape), 2 * self.first[subject])

    def end(self, subject: np.ndarray) -> Points:
        return Points(self.time[self.last[subject]], 2 * self.last[subject])

    def room_for_changes(self, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """The changes between two visits, rounded up to one of a few sizes."""
        count = np.maximum(self.changes_passed[last] - self.changes_passed[first], 0)
        return np.where(count > 0, 4 ** np.ceil(np.log2(np.maximum(count, 2)) / 2), 0).astype(int)

    def log_ratios(
        self, state: Index, visit: Index, time: AnyArray
    ) -> Float[AnyArray, "target ..."]:
        """The log of the factor on the hazard of each jump, in the gap after `visit`."""
        values = self._terms[-1][:, visit]
        for terms in self._terms[-2::-1] if self.smooth else ():
            values = values * (time - self._anchor[visit]) + terms[:, visit]
        return (values[:, None] * self._effects[:, :, state]).sum(axis=0)

    def route(
        self, state: Index, visit: Index, time: AnyArray
    ) -> Float[AnyArray, "channel target ..."]:
        """A channel's hazard times this is its part in the hazard of a jump to the target."""
        route = self.hazards.route(state, visit)
        return route * exp(self.log_ratios(state, visit, time)) if self.has_effects else route

    def factor(self, state: Index, visit: Index, time: AnyArray) -> ByChannel:
        """The factor on each channel's hazard."""
        return self.route(state, visit, time).sum(axis=1) if self.has_effects else np.ones(())

    def log_survival(
        self,
        state: Index,
        entry: Points,
        age: AnyArray,
        exits: Points,
        wanted: Bool[AnyArray, "..."],
        changes: int,
    ) -> AnyArray:
        """log P(a stay that had this `age` at `entry` lasts until its exit), where `wanted`.

        No stay that is wanted may pass more than so many `changes`.
        """
        xp, length = module_for(entry.time), exits.time - entry.time
        if not changes:
            return -only(wanted, self._spent, state, entry.visit, entry.time, age, length)
        # The stay is cut at each change, and the whole pieces are added up once for all its exits.
        before = self.changes_passed[entry.visit]
        passed = xp.clip(self.changes_passed[exits.visit] - before, 0, changes)
        rank = leading(np.arange(changes + 1), before)
        visit = self.changes[xp.clip(before + rank - 1, 0, len(self.changes) - 1)]
        visit = xp.where(rank == 0, entry.visit, visit)
        since = xp.where(rank == 0, 0, xp.maximum(self.time[visit] - entry.time, 0))
        needed = rank[1:] <= xp.where(wanted, passed, 0).max()
        needed = needed & (self.subject[visit[1:]] == self.subject[entry.visit])
        pieces = (entry.time + since)[:-1], (age + since[:-1]), xp.diff(since, axis=0)
        whole = xp.cumsum(only(needed, self._spent, state[None], visit[:-1], *pieces), axis=0)
        whole, since = (
            xp.take_along_axis(column, passed[None], axis=0)[0]
            for column in (xp.concatenate([xp.zeros_like(whole[:1]), whole]), since)
        )
        last = entry.time + since, age + since, length - since
        return -(whole + only(wanted, self._spent, state, exits.visit, *last))

    def _spent(
        self, state: Index, visit: Index, time: AnyArray, age: AnyArray, length: AnyArray
    ) -> AnyArray:
        """The hazard that adds up from this time and age, while no covariate changes."""
        early, late = (self.hazards.total(state, at, visit) for at in (age, age + length))
        factor = self.factor(state, visit, time)
        spent = factor * (late - early)
        if self.smooth:
            # What is left to integrate is 0 at the start, where the hazard may be unbounded.
            along, state, visit = length * leading(_NODES, length), state[None], visit[None]
            excess = self.factor(state, visit, time + along) - factor[:, None]
            hazard = exp(self.hazards.log_hazard(state, age + along, visit))
            spent = spent + length * (excess * hazard * leading(_WEIGHTS, length)).sum(axis=1)
        return module_for(length).maximum(spent.sum(axis=0), 0)
