"""A chain as tables: for each state a few channels, each with a hazard and a row of `route`."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from ..._arrays import AnyArray
from ..._model.chains import AnyChain
from ..._model.channels import Channels, channels, is_markov
from ..batches import Tables, leading, module_for
from .curves import FLOOR, Curve, Curves, cause_curves, law_curve

# The curves reach this far in log age below the longest stay, and above it in equilibrium.
_REACH = 100.0
# A hazard that still grows by this much over the youngest ages is taken to be unbounded.
_SINGULAR_RISE = 1e-4
# A peak of the density is the highest of the quantiles within `_WINDOW` of it.
_QUANTILES, _WINDOW = 64, 3

Index = Int[AnyArray, "..."]
ByChannel = Float[AnyArray, "channel ..."]


class HazardCurves(Tables):
    """Cause-specific hazards for ages up to `horizon`, or far beyond it if `tails` are wanted.

    The methods take states, ages and visits that broadcast, and add a first axis of channels.
    Under a regression, `kind` says which of the `chains` is in force after each visit. The first
    is typical: stretched in time, it says where grids and quadrature rules should be fine.

    Attributes:
        spread: The narrowest of the peaks and of the laws' middle halves; inf if none is in range.
        cost: Of one age in every channel, relative to one look-up in a table.
    """

    def __init__(
        self, chains: Sequence[AnyChain], horizon: float, tails: bool, kind: Index = None
    ) -> None:
        centre = np.log(horizon) if horizon > 0 else 0.0
        low, high = centre - _REACH, centre + (_REACH if tails else 1)
        self.states, self.markov = len(chains[0].states), is_markov(chains[0])
        self.regressed, self._offset = (
            kind is not None,
            None if kind is None else kind * self.states,
        )
        # A row for each state of each chain.
        ways = {
            index * self.states + x: _ways_out(own, low, high)
            for index, chain in enumerate(chains)
            for x, own in channels(chain).by_source().items()
        }
        count, rows = max([1, *(len(own) for own, _ in ways.values())]), len(chains) * self.states
        self.channels = self.cost = count
        self._route = np.zeros((count, self.states, rows))
        curves = [Curve(np.array([low, high]), np.full((2, 2), FLOOR))] * (count * rows)
        for row, (own, route) in ways.items():
            self._route[: len(own), :, row] = route
            curves[row : row + len(own) * rows : rows] = own
        self.curves, self._rows = Curves(curves, low, high), rows
        every = np.arange(len(curves)).reshape(count, rows, 1)
        self._curve = every[:, : self.states, 0]
        self.edges = np.asarray(self._route[..., : self.states].any(axis=0)).T
        self.living = np.asarray(self.edges.any(axis=1))
        self._singular = is_singular(self.curves.log_hazard(every, self.youngest))
        self.may_be_singular = bool(self._singular.any())
        medians = self.curves.age(every, np.log([2.0])).min(axis=0).reshape(-1, self.states)
        known = np.isfinite(medians) & np.isfinite(medians[0])
        self._stretch = (np.where(known, medians, 1) / np.where(known, medians[0], 1)).ravel()
        self._peaks, self._peak_widths = self._find_peaks()
        early, late = self.milestones(np.log([4 / 3, 4])).T
        halves = late - np.where(np.isfinite(late), early, 0)
        self.narrowest_peak = np.array(self._peak_widths.min())
        self.spread = np.array(min(halves.min(), self.narrowest_peak))

    @property
    def youngest(self) -> Float[np.ndarray, " 2"]:
        """Two ages that show whether a hazard is unbounded."""
        return np.exp(self.curves.low + np.array([0.0, 20]))

    def _find_peaks(self) -> tuple[np.ndarray, np.ndarray]:
        """[peak, state]: the ages at which a way out is likeliest, or inf; each peak's width."""
        curve = self._curve.T[..., None]
        levels = -np.log1p(-(np.arange(_QUANTILES) + 0.5) / _QUANTILES)
        ages = np.minimum(self.curves.age(curve, levels), np.exp(self.curves.high))
        spent = self.curves.total(self._curve[..., None, None], ages).sum(axis=0)
        logs = self.curves.log_hazard(curve, ages) - spent
        padded = np.pad(logs, [(0, 0), (0, 0), (_WINDOW, _WINDOW)], constant_values=-np.inf)
        around = sliding_window_view(padded, 2 * _WINDOW + 1, axis=-1)
        is_peak = around.argmax(axis=-1) == _WINDOW
        # A density that only falls, or is flat, has no width to resolve.
        rises = is_peak & (logs > around[..., 0] + 1e-3) & (around[..., 0] > -np.inf)
        widths = np.where(rises, 0.5 * np.exp(-np.maximum(logs, -700)), np.inf)
        ages = np.where(is_peak, ages, np.inf).reshape(self.states, -1)
        order = np.argsort(ages, axis=1)[:, : max(is_peak.sum(axis=(1, 2)).max(), 1)]
        rows = np.arange(self.states)[:, None]
        return ages[rows, order].T, widths.reshape(ages.shape)[rows, order].T

    def _row(self, state: Index, visit: Index) -> Index:
        return state if self._offset is None else state + self._offset[visit]

    def _curves_of(self, state: Index, age: AnyArray, visit: Index) -> Index:
        return self._row(state, visit) + leading(np.arange(self.channels) * self._rows, state, age)

    def total(self, state: Index, age: AnyArray, visit: Index) -> ByChannel:
        """The cumulative hazard."""
        return self.curves.total(self._curves_of(state, age, visit), age)

    def log_hazard(self, state: Index, age: AnyArray, visit: Index) -> ByChannel:
        return self.curves.log_hazard(self._curves_of(state, age, visit), age)

    def steps(self, state: Index, ages: AnyArray, visit: Index) -> ByChannel:
        """The cumulative hazard from each of these close ages to the next, along the first axis."""
        if self.regressed:
            return self.total(state, ages[1:], visit) - self.total(state, ages[:-1], visit)
        return module_for(ages).diff(self.total(state, ages, visit), axis=1)

    def age(
        self, state: Index, channel: Index, total: np.ndarray, visit: Index, *bounds: np.ndarray
    ) -> np.ndarray:
        """On the host: the age, between any `bounds`, at which a cumulative hazard is `total`."""
        return self.curves.age(self._row(state, visit) + channel * self._rows, total)

    def route(self, state: Index, visit: Index) -> Float[AnyArray, "channel target ..."]:
        """Where each channel leads."""
        return self._route[:, :, self._row(state, visit)]

    def singular(self, state: Index, visit: Index) -> Bool[AnyArray, "channel ..."]:
        """Whether the hazard is unbounded at age 0."""
        return self._singular[:, self._row(state, visit)]

    def stretch(self, state: Index, visit: Index) -> AnyArray:
        """About how many times longer the stays are than the typical ones."""
        return self._stretch[self._row(state, visit)]

    def nearest_peak(self, state: Index, age: AnyArray, visit: Index) -> tuple[AnyArray, AnyArray]:
        """The signed distance from each age to the nearest peak of its density, and its width."""
        xp, stretch = module_for(state, age), self.stretch(state, visit)
        distance, width = np.inf, np.inf
        for ages, widths in zip(self._peaks, self._peak_widths, strict=True):
            own = ages[state] * stretch - age
            width = xp.where(abs(own) < abs(distance), widths[state] * stretch, width)
            distance = xp.where(abs(own) < abs(distance), own, distance)
        return distance, width

    def milestones(self, levels: np.ndarray) -> Float[np.ndarray, "state level"]:
        """The ages at which the first of a state's typical curves reaches each level."""
        return self.curves.age(self._curve[..., None], levels).min(axis=0)

    def typical(self, state: int, age: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The survival and the density of a typical stay."""
        curve = leading(self._curve[:, state], age)
        spent = self.curves.total(curve, age).sum(axis=0)
        return np.exp(-spent), np.exp(self.curves.log_hazard(curve, age) - spent).sum(axis=0)


def is_singular(log_hazards: Float[np.ndarray, "... 2"]) -> Bool[np.ndarray, "..."]:
    """From the log hazards at the two youngest ages."""
    return np.diff(np.maximum(log_hazards, FLOOR))[..., 0] < -_SINGULAR_RISE


def _ways_out(own: Channels, low: float, high: float) -> tuple[list[Curve], np.ndarray]:
    """The curve and the row of `route` of each of a state's channels that can be taken."""
    route = np.asarray(own.route, np.float64)
    weight = np.ones(len(route)) if own.weight is None else np.asarray(own.weight, np.float64)
    used = np.flatnonzero((weight > 0) & (route.sum(axis=1) > 0))
    curves = [law_curve(own.laws[index], low, high) for index in used]
    if own.weight is not None and len(used) > 1:
        curves = cause_curves(curves, weight[used] / weight[used].sum())
    return curves, route[used] / route[used].sum(axis=1, keepdims=True)
