"""Where a model needs fine cells and fine history, judged on the host from its laws.

The clock measures the time left until a row, and a gap's cells are equal on it: they shrink
towards the row, where the backward weights are singular or have a boundary layer. The ruler
measures age, and decides which blocks of history merge. Neither bounds an error. They are first
guesses that the comparison of two meshes then corrects.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import AnyArray, namespace
from .._engine.history import Ruler
from .._engine.scheme import Scheme

# Log ages, relative to a typical gap, at which the laws are looked at.
LOG_AGES = np.linspace(-45.0, 35.0, 1281)
_STEP = LOG_AGES[1] - LOG_AGES[0]
BLOCK_SIZES = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384)
_MOST_GUESSED_BLOCKS = 64
FINEST_LEVEL = 4


class Grading(NamedTuple):
    """The clock and the ruler at `log_age`, and the age beyond which no stay needs resolving."""

    log_age: AnyArray
    clock: AnyArray
    marks: AnyArray
    horizon: AnyArray

    def ticks(self, time: AnyArray) -> AnyArray:
        """The clock's reading at this distance from a row."""
        xp = namespace(self, time)
        log_time = xp.log(xp.where(time > 0, time, 1))
        return xp.where(time > 0, xp.exp(xp.interp(log_time, self.log_age, self.clock)), 0)

    def time(self, ticks: AnyArray) -> AnyArray:
        """The inverse of `ticks`."""
        xp = namespace(self, ticks)
        log_ticks = xp.log(xp.where(ticks > 0, ticks, 1))
        return xp.where(ticks > 0, xp.exp(xp.interp(log_ticks, self.clock, self.log_age)), 0)

    def length(self, gap: AnyArray, fresh: AnyArray) -> AnyArray:
        """A gap's length on the clock. One `fresh` from a known jump is graded both ways."""
        return namespace(self, gap, fresh).where(fresh, 2 * self.ticks(gap / 2), self.ticks(gap))

    def shares(self, gap: AnyArray, fresh: AnyArray, index: AnyArray, count: AnyArray) -> AnyArray:
        """The part of its gap that cell `index` of `count` takes."""
        xp = namespace(self, gap, fresh)
        gap = xp.where(gap > 0, gap, 1)
        tick = self.length(gap, fresh) / count

        def covered(cells: AnyArray) -> AnyArray:
            # Distances run from the nearer end, so that the smallest cells lose no digits.
            half = fresh & (2 * cells > count)
            near = self.time(tick * xp.where(half, count - cells, cells)) / gap
            return xp.where(cells >= count, 1, xp.where(half, 1 - near, near))

        inner = xp.where(fresh & (2 * index < count - 1), index, count - 1 - index)
        return xp.maximum(covered(inner + 1) - covered(inner), 0)

    def ruler(self, scheme: Scheme, active: int | None = None) -> Ruler:
        """With `active` blocks of equal size up to the horizon, if the scheme has a prehistory."""
        xp, active = namespace(self), active or scheme.blocks
        before = xp.zeros(scheme.blocks)
        if scheme.prehistory:
            end = xp.interp(xp.log(self.horizon), self.log_age, self.marks)
            marks = end * np.minimum(np.arange(1, scheme.blocks + 1) / active, 1)
            before = xp.diff(xp.exp(xp.interp(marks, self.marks, self.log_age)), prepend=0)
        return Ruler(self.log_age[0], self.log_age[-1], self.marks, before, np.int32(active))


class Sizes(NamedTuple):
    """The scheme that a model is first tried with. Each level above it has finer rules."""

    order: int
    blocks: int
    bunch: int
    stiff: bool
    prehistory: bool

    def scheme(self, level: int, blocks: int) -> Scheme:
        order, bunch = self.order + level, self.bunch + (level + 1) // 2
        nodes = bunch * order // 2 + 2 + bunch + 3 * level + (8 + 4 * level) * self.stiff
        young = min(2 + level if self.bunch <= 2 and not self.stiff else 4 + level, blocks)
        return Scheme(order, blocks, young, nodes, bunch, level > 0, self.prehistory)


def more_blocks(blocks: float) -> int:
    """The least of a few sizes that is about this large."""
    return next((size for size in BLOCK_SIZES if size >= 0.94 * blocks), BLOCK_SIZES[-1])


def _age_at(log_age: np.ndarray, hazard: np.ndarray, level: float) -> np.ndarray:
    """For each row, the age at which the cumulative hazard reaches this level."""
    return np.exp([np.interp(np.log(level), np.log(row), log_age) for row in hazard])


def _shape(hazard: np.ndarray) -> np.ndarray:
    """The Weibull shape that each law has around each age."""
    return np.gradient(np.log(hazard), _STEP, axis=1)


def _sharpness(hazard: np.ndarray) -> np.ndarray:
    return np.clip(_shape(hazard), 1, 1e3)


def _plateau(log_age: np.ndarray, density: np.ndarray, until: np.ndarray) -> np.ndarray:
    """Hold each density up to its age `until`; beyond that it falls as the age squared."""
    held = np.zeros_like(log_age)
    index = np.clip(((np.log(until) - log_age[0]) / _STEP).astype(int), 0, len(log_age) - 1)
    np.maximum.at(held, index.ravel(), density.ravel())
    square = np.exp(2 * (log_age - log_age[len(log_age) // 2]))
    behind = np.maximum.accumulate(held[::-1])[::-1]
    return np.maximum(behind, np.maximum.accumulate(held * square) / square)


def _integral(per_log_age: np.ndarray) -> np.ndarray:
    return np.cumsum(per_log_age + 1e-30) * _STEP


def _clock(log_age: np.ndarray, hazard: np.ndarray, need: np.ndarray, cyclic: bool) -> np.ndarray:
    """A sharp law's need for fine cells lasts for several stays, until they have blurred."""
    age = np.exp(log_age)
    until = age * np.where(hazard > 0.1, _sharpness(hazard) ** 2, 1)
    median, late, early = (_age_at(log_age, hazard, np.log(odds)) for odds in (2, 4, 4 / 3))
    slowest = max(float((late - early).max()), 1e-3 * float(median.max()))
    floor = 1 / slowest if cyclic else 1 / (slowest + age / 4)
    return _integral(np.maximum(_plateau(log_age, need, until), floor) * age)


def _marks(log_age: np.ndarray, need: np.ndarray, longest_median: float) -> np.ndarray:
    """A block's mass lies at its young edge, so it may widen only gradually as the laws die out.

    The floor keeps stays that only the data make long from sharing one block with all older ones.
    """
    age, fading = np.exp(log_age), np.exp(1.5 * LOG_AGES)
    density = np.maximum.accumulate(need.max(0)[::-1])[::-1]
    slope = np.maximum.accumulate(density * age * fading) / fading
    return _integral(slope + 0.02 * age / (age + longest_median))


def cells_per_tick(tol: float, order: int, after_peek: AnyArray = False) -> AnyArray:
    """A first guess. The point mass that a peek follows is carried at order p, and not 2p."""
    fineness = tol ** (-0.5 / order)
    return fineness / 20 * (1 + fineness * after_peek)


def grade(
    log_age: np.ndarray,
    hazard: np.ndarray,
    remembers: np.ndarray,
    *,
    tol: float,
    cyclic: bool,
    prehistory: bool,
    outliers: bool,
    gap: float | None,
    span: float | None,
) -> tuple[Grading, Sizes]:
    """From the cumulative `hazard[stay, age]` of each kind of stay.

    `remembers` marks the stays that are not exponential. The typical `gap` and the longest `span`
    of a subject may be None, which makes the sizes depend on the model alone. With `outliers` the
    history also resolves the very long stays that a few rows of large data call for.
    """
    age = np.exp(log_age)
    hazard = np.maximum.accumulate(np.clip(hazard, 1e-200, 1e30), axis=1)
    order = 3 if tol > 3e-5 else 4 if tol > 3e-8 else 5 if tol > 3e-10 else 6
    median = _age_at(log_age, hazard, np.log(2))
    longest = float(median.max())

    # Cells for each unit of age: the law's own scale there, less where little mass is at stake.
    brief = median[:, None] if gap is None else np.minimum(median, gap)[:, None]
    begun = -np.expm1(-hazard) * np.minimum(age / brief, 1)

    def need(fading: float) -> np.ndarray:
        at_stake = begun * np.exp(-fading * hazard)
        return at_stake ** (1 / (order + 1.5)) * _sharpness(hazard) / age

    marks = _marks(log_age, need(0.3 if outliers else 1) * remembers[:, None], longest)
    horizon = min(float(_age_at(log_age, hazard, 80).max()), 1e9 * longest, age[-1])
    clock = np.log(_clock(log_age, hazard, need(1), cyclic))

    oldest = horizon if prehistory else min(horizon, 1e4 * longest) if span is None else span
    blocks = 2 + np.interp(np.log(oldest), log_age, marks) * tol ** (-0.5 / order) / 5
    young = (hazard > 1e-8) & (hazard < 0.05) & remembers[:, None]
    least = float(_shape(hazard)[young].min()) if young.any() else 2.0
    # A comparison hardly sees these rules' error. Bunching by 4 loses 1e-7 a row at shape 0.2.
    bunch = 2 if least > 0.9 else 4 if least > (0.21 if tol > 5e-7 else 0.35) else 6
    stiff = bool(min(longest, np.inf if gap is None else gap) > 30 * median.min())
    blocks = more_blocks(min(blocks * (2.5 if prehistory else 1), _MOST_GUESSED_BLOCKS))
    sizes = Sizes(order, blocks, bunch, stiff, prehistory)
    return Grading(log_age, clock, marks, np.asarray(horizon)), sizes


def plain(width: AnyArray, span: AnyArray) -> Grading:
    """For a mesh that knows no model: even cells, and blocks in proportion to their age."""
    xp = namespace(width, span)
    # JAX ties an array that it has seen to one precision, so it gets a copy of a constant.
    log_age = xp.log(width) + LOG_AGES.copy()
    marks = np.log1p(4 * np.exp(LOG_AGES))
    return Grading(log_age, log_age, xp.asarray(marks), 1e3 * span)
