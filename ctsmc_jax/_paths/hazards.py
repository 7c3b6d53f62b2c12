"""A chain on the host: for each state a few channels, each with a hazard and a row of `route`."""

import numpy as np
from jaxtyping import Float, Int

from .._model.chains import Chain, CompetingRisks
from .._model.channels import channels, is_markov
from .curves import FLOOR, Curve, Curves, cause_curves, law_curve

# The curves reach this far in log age below the longest stay, and above it in equilibrium.
_REACH = 100.0
# A hazard that still grows by this much over the youngest ages is taken to be unbounded.
_SINGULAR_RISE = 1e-4
_LEVELS = np.concatenate([np.geomspace(1e-8, 0.3, 12), [0.6, 1, 1.6, 2.5, 4, 7, 12, 25, 60, 200]])
_LOG_STEPS = np.array([0.7, 1.5, 2.5, 4, 6, 9, 13, 18, 25, 35, 50, 70])


class Hazards:
    """Cause-specific hazards for ages up to `horizon`, or far beyond it if `tails` are wanted.

    Every method takes states and ages that broadcast, and adds a last axis of channels.
    """

    def __init__(self, chain: Chain | CompetingRisks, horizon: float, tails: bool) -> None:
        centre = np.log(horizon) if horizon > 0 else 0.0
        low, high = centre - _REACH, centre + (_REACH if tails else 1)
        ways = channels(chain)
        route = np.asarray(ways.route, np.float64)
        weight = np.ones(len(route)) if ways.weight is None else np.asarray(ways.weight, np.float64)
        self.states, self.markov = len(chain.states), is_markov(chain)
        used = (weight > 0) & (route.sum(axis=1) > 0)
        owned = [np.flatnonzero(np.equal(ways.source, x) & used) for x in range(self.states)]
        self.channels = max(1, *map(len, owned))
        self.route = np.zeros((self.states, self.channels, self.states))
        curves = []
        for state, own in enumerate(owned):
            self.route[state, : len(own)] = route[own] / route[own].sum(axis=1, keepdims=True)
            laws = [law_curve(ways.laws[index], low, high) for index in own]
            if ways.kind == "drawn" and len(own) > 1:
                laws = cause_curves(laws, weight[own] / weight[own].sum())
            never = Curve(np.array([low, high]), np.full((2, 2), FLOOR))
            curves += laws + [never] * (self.channels - len(own))
        self.curves = Curves(curves, low, high)
        self.living = np.array([len(own) > 0 for own in owned])
        young, older = (
            np.maximum(self.log_hazard(np.arange(self.states), np.exp(low + step)), FLOOR)
            for step in (np.zeros(1), np.full(1, 20))
        )
        self.singular = young > older + _SINGULAR_RISE
        every = self.curve(np.arange(self.states))[..., None]
        ages = np.clip(self.curves.age(every, np.append(0, _LEVELS)), np.exp(low), np.exp(high))
        densities = self.curves.log_hazard(every, ages) - self.curves.total(every, ages)
        self._peaks = np.take_along_axis(ages, densities.argmax(axis=-1)[..., None], -1)[..., 0]

    def curve(self, state: Int[np.ndarray, "*shape"]) -> Int[np.ndarray, "*shape channel"]:
        return state[..., None] * self.channels + np.arange(self.channels)

    def total(self, state: np.ndarray, age: np.ndarray) -> Float[np.ndarray, "... channel"]:
        """The cumulative hazard."""
        return self.curves.total(self.curve(state), age[..., None])

    def log_hazard(self, state: np.ndarray, age: np.ndarray) -> Float[np.ndarray, "... channel"]:
        return self.curves.log_hazard(self.curve(state), age[..., None])

    def log_peak(self, state: np.ndarray, room: np.ndarray) -> Float[np.ndarray, "... channel"]:
        """About the highest log density that a channel's law has at ages below `room`."""
        curve, age = self.curve(state), np.minimum(self._peaks[state], room[..., None])
        return self.curves.log_hazard(curve, age) - self.curves.total(curve, age)

    def milestones(self, levels: np.ndarray) -> Float[np.ndarray, "state level"]:
        """The ages at which the first of a state's cumulative hazards reaches each level."""
        curve = self.curve(np.arange(self.states))[:, None]
        return self.curves.age(curve, levels[:, None]).min(axis=-1)

    def spreads(self) -> Float[np.ndarray, " state"]:
        """About the width of the middle half of each state's stays; inf if it is out of range."""
        early, late = self.milestones(np.log([4 / 3, 4])).T
        return late - np.where(np.isfinite(late), early, 0)

    def age_rule(self) -> tuple[Float[np.ndarray, "state node"], Float[np.ndarray, "state node"]]:
        """Ages and weights that integrate over the age of a stay that is under way."""
        median = np.where(self.living, self.milestones(np.log([2.0]))[:, 0], 1)[:, None]
        even = median * np.arange(1, 13) / 12
        spaced = median * np.exp(np.append(-_LOG_STEPS[:-4], _LOG_STEPS))
        with np.errstate(divide="ignore"):
            edges = np.log(np.hstack([self.milestones(_LEVELS), even, spaced]))
        edges = np.sort(np.clip(edges, self.curves.low, self.curves.high), axis=1)
        nodes, weights = np.polynomial.legendre.leggauss(4)
        half = np.diff(edges)[..., None] / 2
        ages = np.exp(edges[:, :-1, None] + half * (nodes + 1))
        return ages.reshape(self.states, -1), (ages * half * weights).reshape(self.states, -1)
