"""Hazards as monotone cubic curves in log age, so that the host can evaluate and invert any law.

A curve holds the log cumulative hazard and the log hazard of one way out of a state. Knots are
added wherever the cubic misses, so kinks and sharp laws cost knots and not accuracy.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.interpolate import PchipInterpolator

from ..._arrays import AnyArray, in_chunks, to_numpy
from ..._model.hazards import log_hazards, log_survivor_ratios
from ..._model.waiting import Waiting
from ..batches import Tables, exp, log, log_sum, module_for

# Logs at or below the floor stand for a hazard of zero.
FLOOR, CEILING = -1e6, 600.0
_TOLERANCE, _ROUNDS, _MOST_KNOTS, _CHUNK = 1e-7, 14, 20_000, 1024
# The even steps of log age, in all, by which a knot is first looked up.
_GUIDES = 1 << 17
_CUTS = np.array([0.3, 0.5, 0.7])

Logs = Float[np.ndarray, "knot 2"]


class Curve(NamedTuple):
    """The log cumulative hazard and the log hazard, at increasing log ages."""

    knots: Float[np.ndarray, " knot"]
    logs: Logs

    def cubic(self) -> PchipInterpolator:
        with np.errstate(over="ignore"):
            return PchipInterpolator(self.knots, self.logs)


def tabulate(function: Callable[[np.ndarray], Logs], knots: np.ndarray) -> Curve:
    """A curve through `function`, starting from these knots."""

    def evaluate(log_ages: np.ndarray) -> Logs:
        logs = function(log_ages)
        spent = logs[:, :1] >= CEILING
        return np.clip(
            np.where(np.isnan(logs), np.where(spent, CEILING, FLOOR), logs), FLOOR, CEILING
        )

    curve = Curve(knots, evaluate(knots))
    doubtful = np.arange(len(knots) - 1)
    for _ in range(_ROUNDS):
        if not len(doubtful) or len(curve.knots) > _MOST_KNOTS:
            break
        trial = curve.knots[doubtful, None] + np.diff(curve.knots)[doubtful, None] * _CUTS
        logs = evaluate(trial.ravel()).reshape(*trial.shape, 2)
        # Ages that are all but never reached, or never outlived, need fewer digits.
        slack = np.exp(np.clip(np.abs(logs[..., :1] + 3) - 11, 0, 9))
        allowed = _TOLERANCE * slack * np.maximum(np.abs(logs) / 10, 1)
        missed = (np.abs(curve.cubic()(trial) - logs) > allowed).any(axis=(1, 2))
        added = trial[missed].ravel()
        knots, order = np.unique(np.append(curve.knots, added), return_index=True)
        curve = Curve(knots, np.concatenate([curve.logs, logs[missed].reshape(-1, 2)])[order])
        # A knot moves the slopes at its neighbours, so their intervals are tried again too.
        near = np.searchsorted(knots, added)[:, None] + np.arange(-2, 2)
        doubtful = np.unique(np.clip(near, 0, len(knots) - 2))
    curve.logs[:, 0] = np.maximum.accumulate(curve.logs[:, 0])
    return curve


_logs = eqx.filter_jit(log_hazards)


def law_curve(law: Waiting, low: float, high: float) -> Curve:
    """A law's curve between two log ages, in float64 whatever JAX's own precision."""
    function = functools.partial(in_chunks, functools.partial(_logs, to_numpy(law)), size=_CHUNK)
    with jax.enable_x64(True):
        return tabulate(function, np.linspace(low, high, 2 * round(high - low) + 1))


def cause_curves(curves: Sequence[Curve], weights: np.ndarray) -> list[Curve]:
    """Cause-specific hazards, for a stay that follows one of these laws, drawn on entry."""
    cubics = [curve.cubic() for curve in curves]
    knots = np.unique(np.concatenate([curve.knots for curve in curves]))
    knots = np.unique(np.append(knots, np.linspace(knots[0], knots[-1], 4096)).round(9))
    nodes, node_weights = np.polynomial.legendre.leggauss(4)

    def log_rates(log_ages: np.ndarray) -> np.ndarray:
        logs = np.stack([cubic(log_ages) for cubic in cubics], axis=-2)
        return np.log(weights) + log_survivor_ratios(weights, np.exp(logs[..., 0])) + logs[..., 1]

    def log_integrals(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        half = np.maximum(end - start, 1e-300)[:, None] / 2
        points = start[:, None] + half * (nodes + 1)
        terms = log_rates(points) + (points + np.log(half * node_weights))[..., None]
        return log_sum(terms, axis=1)

    youngest = np.log(weights) + [curve.logs[0, 0] for curve in curves]
    reached = np.logaddexp.accumulate(np.vstack([youngest, log_integrals(knots[:-1], knots[1:])]))

    def cause(index: int) -> Curve:
        def function(log_ages: np.ndarray) -> Logs:
            left = np.maximum(np.searchsorted(knots, log_ages, side="right") - 1, 0)
            total = np.logaddexp(reached[left], log_integrals(knots[left], log_ages))
            return np.stack([total[:, index], log_rates(log_ages)[:, index]], axis=1)

        return tabulate(function, curves[index].knots)

    return [cause(index) for index in range(len(curves))]


class Curves(Tables):
    """Many curves on one range of log ages, laid end to end so that one call reads any mix."""

    def __init__(self, curves: Sequence[Curve], low: float, high: float) -> None:
        self.low, self.high, self._stride = np.array(low), np.array(high), np.array(high - low + 1)
        self._knots = np.concatenate(
            [curve.knots - low + index * self._stride for index, curve in enumerate(curves)]
        )
        # After its last knot a curve is constant, up to the first knot of the next.
        pieces = [
            np.concatenate([curve.cubic().c, np.eye(4)[3, :, None, None] * curve.logs[-1]], axis=1)
            for curve in curves
        ]
        cubics = np.concatenate(pieces, axis=1).transpose(2, 0, 1).copy()
        self._total, self._hazard = map(tuple, cubics)
        edges = np.append(self._knots, self._knots[-1] + 1)
        self._guides_a_unit = np.array(_GUIDES / edges[-1])
        guided = (self._knots * self._guides_a_unit).astype(int)
        counts = np.bincount(guided, minlength=_GUIDES)
        self._guide = np.maximum(np.cumsum(counts) - counts - 1, 0).astype(np.int32)
        self._halvings = int(counts.max()).bit_length()
        self._edges = np.append(self._knots, np.full(1 << self._halvings, np.inf))
        self._widths = np.diff(edges)
        self._levels = np.concatenate(
            [self._level(index, curve.logs[:, 0]) for index, curve in enumerate(curves)]
        )
        sizes = np.array([len(curve.knots) for curve in curves])
        self._last = np.cumsum(sizes) - 1
        self._first = self._last - sizes + 1

    @staticmethod
    def _level(curve: np.ndarray | int, log_total: np.ndarray) -> np.ndarray:
        return np.clip(log_total, -2 * CEILING, CEILING) + curve * 4 * CEILING

    def _read(self, cubics: tuple, curve: Int[AnyArray, "..."], age: AnyArray) -> AnyArray:
        xp = module_for(age)
        log_age = xp.clip(log(xp.clip(age, 1e-300, 1e300)), self.low, self.high)
        position = log_age + (curve * self._stride - self.low + 1e-11)
        piece = self._guide[(position * self._guides_a_unit).astype(np.int32)]
        for power in reversed(range(self._halvings)):
            later = piece + (1 << power)
            piece = xp.where(self._edges[later] <= position, later, piece)
        offset, (cubic, square, slope, constant) = position - self._edges[piece], cubics
        return (
            (cubic[piece] * offset + square[piece]) * offset + slope[piece]
        ) * offset + constant[piece]

    def total(self, curve: Int[AnyArray, "..."], age: AnyArray) -> AnyArray:
        """The cumulative hazard."""
        return module_for(age).where(age > 0, exp(self._read(self._total, curve, age)), 0)

    def log_hazard(self, curve: Int[AnyArray, "..."], age: AnyArray) -> AnyArray:
        """The log hazard. Age 0 is read at the youngest knot."""
        logs = self._read(self._hazard, curve, age)
        return module_for(age).where(logs > FLOOR + 1, logs, -np.inf)

    def age(self, curve: Int[np.ndarray, "..."], total: np.ndarray) -> np.ndarray:
        """On the host: the age at which the cumulative hazard reaches `total`, or inf."""
        target = np.log(np.maximum(total, 1e-300))
        piece = np.searchsorted(self._levels, self._level(curve, target)) - 1
        piece = np.clip(piece, self._first[curve], self._last[curve])
        cubic, square, slope, constant = (column[piece] for column in self._total)
        low, high = np.zeros(piece.shape), self._widths[piece]
        offset = high / 2
        for _ in range(5):  # Newton's method, held inside a bracket
            miss = ((cubic * offset + square) * offset + slope) * offset + constant - target
            low, high = np.where(miss < 0, offset, low), np.where(miss < 0, high, offset)
            rise = (3 * cubic * offset + 2 * square) * offset + slope
            step = offset - miss / np.maximum(rise, 1e-100)
            offset = np.where((low <= step) & (step <= high), step, (low + high) / 2)
        log_age = self._knots[piece] + offset - curve * self._stride + self.low
        return np.where(piece == self._last[curve], np.inf, np.exp(log_age))
