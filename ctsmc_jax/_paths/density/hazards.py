"""A chain on the host: for each state a few channels, each with a hazard and a row of `route`."""

import functools

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from ..._model.chains import Chain, CompetingRisks
from ..._model.channels import Channels, channels, is_markov
from .curves import FLOOR, Curve, Curves, cause_curves, law_curve

# The curves reach this far in log age below the longest stay, and above it in equilibrium.
_REACH = 100.0
# A hazard that still grows by this much over the youngest ages is taken to be unbounded.
_SINGULAR_RISE = 1e-4
# A peak of the density is the highest of the quantiles within `_WINDOW` of it.
_QUANTILES, _WINDOW = 64, 3


class HazardCurves:
    """Cause-specific hazards for ages up to `horizon`, or far beyond it if `tails` are wanted.

    Every method takes states and ages that broadcast, and adds a last axis of channels.
    """

    def __init__(self, chain: Chain | CompetingRisks, horizon: float, tails: bool) -> None:
        centre = np.log(horizon) if horizon > 0 else 0.0
        low, high = centre - _REACH, centre + (_REACH if tails else 1)
        self.states, self.markov = len(chain.states), is_markov(chain)
        ways = {x: _ways_out(own, low, high) for x, own in channels(chain).by_source().items()}
        self.channels = max([1, *(len(curves) for curves, _ in ways.values())])
        self.route = np.zeros((self.states, self.channels, self.states))
        never = Curve(np.array([low, high]), np.full((2, 2), FLOOR))
        curves = [never] * (self.states * self.channels)
        for x, (own, route) in ways.items():
            self.route[x, : len(own)] = route
            curves[x * self.channels : x * self.channels + len(own)] = own
        self.curves, self.living = (
            Curves(curves, low, high),
            np.asarray(self.route.any(axis=(1, 2))),
        )
        young, older = (
            np.maximum(self.log_hazard(np.arange(self.states), np.exp(low + step)), FLOOR)
            for step in (np.zeros(1), np.full(1, 20))
        )
        self.singular = young > older + _SINGULAR_RISE
        self._peaks, self._peak_widths = self._find_peaks()

    def _find_peaks(
        self,
    ) -> tuple[Float[np.ndarray, "state peak"], Float[np.ndarray, "state peak"]]:
        """The ages at which a way out is likeliest, padded with inf, and the width of each peak."""
        states = np.arange(self.states)[:, None, None]
        curve = self.curve(np.arange(self.states))[..., None]
        levels = -np.log1p(-(np.arange(_QUANTILES) + 0.5) / _QUANTILES)
        ages = np.minimum(self.curves.age(curve, levels), np.exp(self.curves.high))
        logs = self.curves.log_hazard(curve, ages) - self.total(states, ages).sum(axis=-1)
        padded = np.pad(logs, [(0, 0), (0, 0), (_WINDOW, _WINDOW)], constant_values=-np.inf)
        around = sliding_window_view(padded, 2 * _WINDOW + 1, axis=-1)
        is_peak = around.argmax(axis=-1) == _WINDOW
        # A density that only falls, or is flat, has no width to resolve.
        rises = is_peak & (logs > around[..., 0] + 1e-3) & (around[..., 0] > -np.inf)
        widths = np.where(rises, 0.5 * np.exp(-np.maximum(logs, -700)), np.inf)
        ages = np.where(is_peak, ages, np.inf).reshape(self.states, -1)
        order = np.argsort(ages, axis=1)[:, : max(is_peak.sum(axis=(1, 2)).max(), 1)]
        rows = states[:, 0]
        return ages[rows, order], widths.reshape(ages.shape)[rows, order]

    def curve(self, state: Int[np.ndarray, "*shape"]) -> Int[np.ndarray, "*shape channel"]:
        return state[..., None] * self.channels + np.arange(self.channels)

    def total(self, state: np.ndarray, age: np.ndarray) -> Float[np.ndarray, "... channel"]:
        """The cumulative hazard."""
        return self.curves.total(self.curve(state), age[..., None])

    def log_hazard(self, state: np.ndarray, age: np.ndarray) -> Float[np.ndarray, "... channel"]:
        return self.curves.log_hazard(self.curve(state), age[..., None])

    def nearest_peak(self, state: np.ndarray, age: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The signed distance from each age to the nearest peak of its density, and its width."""
        distance = self._peaks[state] - age[:, None]
        peak = np.abs(distance).argmin(axis=1)
        return distance[np.arange(len(age)), peak], self._peak_widths[state, peak]

    def milestones(self, levels: np.ndarray) -> Float[np.ndarray, "state level"]:
        """The ages at which the first of a state's cumulative hazards reaches each level."""
        curve = self.curve(np.arange(self.states))[:, None]
        return self.curves.age(curve, levels[:, None]).min(axis=-1)

    @functools.cached_property
    def spread(self) -> float:
        """The narrowest of the peaks and of the laws' middle halves; inf if none is in range."""
        early, late = self.milestones(np.log([4 / 3, 4])).T
        halves = late - np.where(np.isfinite(late), early, 0)
        return min(halves.min(), self._peak_widths.min())


def _ways_out(own: Channels, low: float, high: float) -> tuple[list[Curve], np.ndarray]:
    """The curve and the row of `route` of each of a state's channels that can be taken."""
    route = np.asarray(own.route, np.float64)
    weight = np.ones(len(route)) if own.weight is None else np.asarray(own.weight, np.float64)
    used = np.flatnonzero((weight > 0) & (route.sum(axis=1) > 0))
    curves = [law_curve(own.laws[index], low, high) for index in used]
    if own.weight is not None and len(used) > 1:
        curves = cause_curves(curves, weight[used] / weight[used].sum())
    return curves, route[used] / route[used].sum(axis=1, keepdims=True)
