"""Where a model needs fine cells and fine history, judged on the host from its laws.

The clock measures the time left until a row, and a gap's cells are equal on it: they shrink
towards the row, where the backward weights are singular or have a boundary layer. The ruler
measures age, and decides which blocks of history merge. Neither bounds an error. They are first
guesses that the comparison of two meshes then corrects.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import AnyArray, namespace
from .._engine.layout.history import Ruler
from .._engine.scheme import Scheme

# Log ages, relative to a typical gap, at which the laws are looked at.
LOG_AGES = np.linspace(-45.0, 35.0, 1281)
_STEP = LOG_AGES[1] - LOG_AGES[0]
_MOST_GUESSED_BLOCKS = 64
# A block's size on the marks, where the tolerance is 1.
_BLOCK = 2.8
FINEST_LEVEL = 5


class Grading(NamedTuple):
    """The clock and the marks at `log_age`. Few stays outlast the `lifetime`, and beyond the
    `horizon` none needs resolving."""

    log_age: AnyArray
    clock: AnyArray
    marks: AnyArray
    lifetime: AnyArray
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

    def with_knots(self, knots: tuple[float, ...]) -> "Grading":
        """On the host: with a few blocks between each two of the laws' knots."""
        added = np.linspace(0, 1.5 * min(len(knots), 8), len(knots) + 1)
        return self._replace(marks=self.marks + np.interp(np.exp(self.log_age), (0, *knots), added))

    def _age(self, marks: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(marks, self.marks, self.log_age))

    def ruler(self, *sizes: float) -> Ruler:
        """On the host: for blocks of at most each of these sizes on the marks."""
        age, ends = np.exp(self.log_age), self.marks + np.array(sizes)[:, None]
        width = np.maximum(self._age(ends) - age, age * (ends > self.marks[-1]))
        return Ruler(age, np.minimum.accumulate(width[:, ::-1], 1)[:, ::-1])

    def before(self, size: float) -> np.ndarray:
        """The widths of such blocks from the horizon to age 0, oldest first."""
        end = float(np.interp(np.log(self.horizon), self.log_age, self.marks))
        count = max(int(np.ceil(1.3 * end / size)), 4)
        widths = np.diff(self._age(end * np.arange(1, count + 1) / count), prepend=0)[::-1]
        return widths[widths > 0]


class Sizes(NamedTuple):
    """What a model is first tried with: `block` is a block's size on the marks.

    Each level above it has finer rules, and from the second on a higher order. A `light` scheme
    has an order that its loose tolerance does not need, and saves on the rules.
    """

    order: int
    block: float
    bunch: int
    stiff: bool
    prehistory: bool
    light: bool = False

    def scheme(self, level: int) -> Scheme:
        order, bunch = self.order + max(level - 1, 0), self.bunch + (level + 1) // 2
        nodes = bunch * order // 2 + 2 + bunch + 3 * level + (8 + 4 * level) * self.stiff
        near = level + (1.5 if self.bunch <= 2 and not self.stiff else 3.5)
        if self.light and not level and not self.stiff:
            nodes, near = min(nodes, 2 * order + 1), 1.5
        rough = 2 if self.stiff or level > 1 else level
        return Scheme(order, nodes, bunch, near, rough, self.prehistory)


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


def order_for(tol: float) -> int:
    return 3 if tol > 3e-5 else 4 if tol > 3e-8 else 5 if tol > 3e-10 else 6


def cells_per_tick(tol: float, order: int, after_peek: AnyArray = False) -> AnyArray:
    """A first guess. The point mass that a peek follows is carried at order p, and not 2p."""
    fineness = tol ** (-0.5 / order)
    return fineness**1.9 / 52 * (1 + fineness * after_peek)


def grade(
    log_age: np.ndarray,
    hazard: np.ndarray,
    remembers: np.ndarray,
    *,
    tol: float,
    order: int,
    cyclic: bool,
    prehistory: bool,
    outliers: bool,
    total_only: bool,
    gap: float | None,
    span: float | None,
) -> tuple[Grading, Sizes]:
    """From the cumulative `hazard[stay, age]` of each kind of stay.

    `remembers` marks the stays that are not exponential. The typical `gap` and the longest `span`
    of a subject may be None, which makes the sizes depend on the model alone. With `outliers` the
    history also resolves the very long stays that a few rows of large data call for. Those
    few are mended where they fail, but with `total_only` their sum is to pass at once.
    """
    age = np.exp(log_age)
    hazard = np.maximum.accumulate(np.clip(hazard, 1e-200, 1e30), axis=1)
    median = _age_at(log_age, hazard, np.log(2))
    longest = float(median.max())

    # Cells for each unit of age: the law's own scale there, less where little mass is at stake.
    brief = median[:, None] if gap is None else np.minimum(median, gap)[:, None]
    begun = -np.expm1(-hazard) * np.minimum(age / brief, 1)

    def need(fading: float) -> np.ndarray:
        at_stake = begun * np.exp(-fading * hazard)
        return at_stake ** (1 / (order + 1.5)) * _sharpness(hazard) / age

    # An unlikely row may rest on a very old stay, whose survival must then hold relatively.
    rare = need(0.8) * np.maximum(hazard, 1) ** 0.7 if outliers else need(1)
    marks = _marks(log_age, rare * remembers[:, None], longest)
    horizon = min(float(_age_at(log_age, hazard, 80).max()), 1e9 * longest, age[-1])
    lifetime = min(float(_age_at(log_age, hazard, 20).max()), 30 * longest)
    clock = np.log(_clock(log_age, hazard, need(1), cyclic))

    oldest = horizon if prehistory else min(horizon, 1e4 * longest) if span is None else span
    block = (
        _BLOCK
        * tol ** (0.5 / order)
        * (0.6 if prehistory else 0.85 if not outliers else 1.4 if total_only else 2.0)
    )
    block = max(
        block, 1.3 * float(np.interp(np.log(oldest), log_age, marks)) / _MOST_GUESSED_BLOCKS
    )
    young = (hazard > 1e-8) & (hazard < 0.05) & remembers[:, None]
    least = float(_shape(hazard)[young].min()) if young.any() else 2.0
    # A comparison hardly sees these rules' error. Bunching by 4 loses 1e-7 a row at shape 0.2.
    bunch = 2 if least > 0.9 else 4 if least > (0.21 if tol > 5e-7 else 0.35) else 6
    stiff = bool(min(longest, np.inf if gap is None else gap) > 30 * median.min())
    sizes = Sizes(order, block, bunch, stiff, prehistory, order > order_for(tol))
    return Grading(log_age, clock, marks, np.asarray(lifetime), np.asarray(horizon)), sizes


def plain(width: float, span: float) -> Grading:
    """For a mesh that knows no model: even cells, and blocks in proportion to their age."""
    log_age = np.log(width) + LOG_AGES
    return Grading(log_age, log_age, np.log1p(4 * np.exp(LOG_AGES)), *np.array([span, 1e3 * span]))
