"""The paper's adaptive step-size HSMM: a forward and a backward sweep, each on a grid of its own.

The posterior is the integral of the posterior currents, the products of the two sweeps' affine
pieces. Each sweep also gives the posterior at one end of the record, so how far the integral
misses the other end is a check on both.
"""

from numbers import Integral
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.interpolate import CubicSpline
from scipy.ndimage import maximum_filter1d

from .._data.table import Data
from .._errors import AccuracyError, ModelError
from .._model.model import Model
from .pieces import tabulate
from .problem import (
    Direction,
    PaperProblem,
    SubjectRows,
    lengthened,
    padded_size,
    positive,
    probabilities,
)
from .solution import Part, Solution, solution
from .stepping import AdaptiveSweep, Control, sweep

# The largest `max_steps` × states.
MAX_GRID_ENTRIES = 2**24
MIN_TOL = 1e-9
# An error is relative to a state's probability, down to this.
FLOOR = 1e-2
# A result is refused if the sweeps disagree by more than this many times `tol`.
MAX_MISMATCH = 10
# Before that, the gaps round unlikely rows are cut into these many steps, up to a total.
CUTS = (16, 128, 1024)
MAX_FORCED_STEPS = 2**12


class _Pass(NamedTuple):
    """One sweep, in its own direction of time."""

    edges: Float[np.ndarray, " edge"]
    stops: Int[np.ndarray, " visit"]
    mass: Float[np.ndarray, "cell state"]
    tilt: Float[np.ndarray, "cell state"]
    normalisers: Float[np.ndarray, " visit"]
    factors: Float[np.ndarray, "visit state"]
    """What each visit multiplied the sweep by."""
    alive: Float[np.ndarray, "edge state"]
    exits: Float[np.ndarray, "edge state"]
    """Like `alive`, before any reading at that edge."""

    def read(self, values: Float[np.ndarray, "edge state"]) -> Float[np.ndarray, "visit state"]:
        """`alive` or `exits` just after each visit."""
        read = values[self.stops]
        for visit, factor in enumerate(self.factors):
            tied = visit > 0 and self.stops[visit] == self.stops[visit - 1]
            read[visit] = np.where(factor > 0, read[visit - tied], 0) * factor
        return read

    def line(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value and the slope of the exit current's pieces at these times."""
        cell = np.clip(np.searchsorted(self.edges, times) - 1, 0, len(self.mass) - 1)
        start, end = self.edges[cell, None], self.edges[cell + 1, None]
        slope = 2 * self.tilt[cell] / (end - start) ** 2
        return self.mass[cell] / (end - start) + slope * (times[:, None] - (start + end) / 2), slope


def _gains(ahead: _Pass, back: _Pass, jump: np.ndarray) -> Float[np.ndarray, "visit state"]:
    """The integral of the posterior entry less exit currents, from the first visit to each."""
    end = ahead.edges[-1]
    if end == 0:
        return np.zeros((len(ahead.stops), len(jump)))
    edges = np.union1d(ahead.edges, np.clip(end - back.edges, 0, end))
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)[:, None]
    (exits, exits_slope), (worth, worth_slope) = ahead.line(middles), back.line(end - middles)

    def net(exits: np.ndarray, worth: np.ndarray) -> np.ndarray:
        return (exits @ jump) * worth - exits * (worth @ jump.T)

    gains = widths * (net(exits, worth) - widths**2 / 12 * net(exits_slope, worth_slope))
    running = np.vstack([np.zeros(len(jump)), np.cumsum(gains, axis=0)])
    return running[np.searchsorted(edges, ahead.edges[ahead.stops])]


def _on_forward_grid(ahead: _Pass, back: _Pass, values: np.ndarray) -> np.ndarray:
    """The backward sweep's `values` just after each forward edge, by a spline in each gap."""
    result = np.tile(values[0], (len(ahead.edges), 1))
    read, end = back.read(values), back.edges[-1]
    for gap in range(len(back.stops) - 1):
        nodes = slice(back.stops[gap], back.stops[gap + 1] + 1)
        edges = slice(ahead.stops[-gap - 2], ahead.stops[-gap - 1])
        times, known = back.edges[nodes], np.vstack([read[gap], values[nodes][1:]])
        finite = np.isfinite(known).all(axis=1)
        if finite.sum() < 2:
            result[edges] = known[-1]
        else:
            result[edges] = CubicSpline(times[finite], known[finite])(end - ahead.edges[edges])
    return result


def _suspect_gaps(normalisers: Float[np.ndarray, " visit"]) -> Bool[np.ndarray, " visit"]:
    """The gaps, each by the visit that ends it, within three of an unlikely row or of the end."""
    unlikely = normalisers < 10 * FLOOR
    unlikely[-1] = True
    return maximum_filter1d(unlikely, 7)


class _AdaptiveSolver:
    """The look-up table of a problem, and its sweeps."""

    def __init__(self, problem: PaperProblem, control: Control, own_window: bool) -> None:
        self.problem, self.control, self.own_window = problem, control, own_window
        typical = problem.laws.typical.min()
        self.table = tabulate(problem.laws, 1e-15 * typical, 2 * max(problem.span, typical))
        self.density_at_zero = problem.laws.density(0)

    def _sweep(
        self, direction: Direction, times: np.ndarray, longest: np.ndarray, control: Control
    ) -> AdaptiveSweep:
        """Sweep with room for few cells, and again with more for as long as that runs out."""
        visits = padded_size(len(times), 128)
        padded = direction.padded(visits), lengthened(times, visits), lengthened(longest, visits)
        capacity = max(4096, 4 * visits)
        while True:
            swept = sweep(*padded, self.table, control, capacity=capacity)
            edges, cells, *by_visit = jax.device_get(swept)
            swept = AdaptiveSweep(edges, cells, *(x[: len(times)] for x in by_visit))
            if swept.stops[-1] + 2 <= capacity or capacity >= control.max_steps:
                return swept
            capacity *= 8

    def _run(
        self, record: SubjectRows, direction: Direction, longest: np.ndarray, control: Control
    ) -> _Pass:
        problem, forwards = self.problem, bool(direction.normalise)
        times = record.times if forwards else record.times[-1] - record.times[::-1]

        def refuse(failed: np.ndarray, cause: str) -> None:
            if failed.any():
                visit = int(failed.argmax())
                raise problem.refuse(record, visit if forwards else len(times) - 1 - visit, cause)

        swept = self._sweep(
            direction, times, longest if forwards else np.roll(longest[::-1], 1), control
        )
        forgetful = ~(np.abs(swept.forgotten) <= control.tol * (1 if self.own_window else 1e-2))
        if forgetful.any() and not self.own_window and control.window < times[-1]:
            wider = control._replace(window=4 * control.window)
            return self._run(record, direction, longest, wider)
        refuse(
            swept.edges[swept.stops] < times * (1 - 1e-15),
            f"used up max_steps={control.max_steps} before this row; raise max_steps or tol, or "
            "use ct.smooth",
        )
        refuse(
            forgetful & np.isfinite(swept.forgotten) & forwards,
            f"has forgotten stays that matter here; raise window from {control.window:g}",
        )
        count = swept.stops[-1]
        edges, (mass, tilt, alive) = swept.edges[: count + 1], swept.cells[:count].swapaxes(0, 1)
        first = (
            np.where(direction.fresh > 0, self.density_at_zero, 0) * direction.fresh
            + direction.steady
        )
        exits = np.vstack([first, (mass + tilt) / np.diff(edges)[:, None]])
        with np.errstate(divide="ignore", invalid="ignore"):
            factors = direction.readings / swept.normalisers[:, None]
        alive = np.vstack([swept.alive[0], alive])
        return _Pass(edges, swept.stops, mass, tilt, swept.normalisers, factors, alive, exits)

    def _smoothed(self, record: SubjectRows, ahead: _Pass, back: _Pass) -> np.ndarray:
        problem, direction = self.problem, self.problem.forward(record)
        # The backward sweep's first exits can be infinite, and a single visit needs no sweep.
        last = ahead.read(ahead.exits if problem.model.end == "exit" else ahead.alive)[-1]
        last = last / last.sum()
        if len(ahead.edges) == 1:
            return np.tile(last, (len(record.times), 1))
        first = (
            direction.fresh * back.read(back.exits)[-1]
            + direction.steady * back.read(back.alive)[-1]
        )
        gains = _gains(ahead, back, problem.jump)
        missed = last - first - gains[-1]
        mismatch = np.abs(missed).max()
        if not mismatch <= MAX_MISMATCH * self.control.tol:
            raise problem.refuse(
                record,
                0,
                f"finds that its two sweeps from this row on disagree by {mismatch:.1g}, far more "
                f"than tol={self.control.tol:g}; lower tol, min_step or max_step, or use ct.smooth",
            )
        return first + gains + np.linspace(0, 1, len(gains))[:, None] * missed

    def solve(self, record: SubjectRows) -> Part:
        """The step control is blind to mass far below `FLOOR`, on which an unlikely row may rest.

        The sweeps then disagree, and are run again with short steps round such rows.
        """
        direction, gaps = self.problem.forward(record), np.diff(record.times, prepend=0)
        longest, ladder = np.full(len(gaps), np.inf), list(CUTS)
        while True:
            ahead = self._run(record, direction, longest, self.control)
            try:
                return self._complete(record, ahead, longest)
            except AccuracyError:
                suspect = _suspect_gaps(ahead.normalisers) & (gaps > 0)
                if not ladder or not 0 < ladder[0] * suspect.sum() <= MAX_FORCED_STEPS:
                    raise
                longest = np.where(suspect, gaps / ladder.pop(0), np.inf)

    def _complete(self, record: SubjectRows, ahead: _Pass, longest: np.ndarray) -> Part:
        problem, laws = self.problem, self.problem.laws
        with np.errstate(invalid="ignore"):
            filtered, leaving = ahead.read(ahead.alive), ahead.read(ahead.exits)
        closing = problem.closing(leaving[-1])
        problem.require_positive(record, ahead.normalisers, closing, "lower max_step")
        # The reversed alive mass is mean stay × β, which has the unit of time.
        control = self.control._replace(floor=self.control.floor * laws.typical)
        reverse = problem.backward(record, ahead.normalisers, closing)
        back = self._run(record, reverse, longest, control)
        smoothed = self._smoothed(record, ahead, back)

        alpha, forward_out = ahead.alive.copy(), ahead.exits.copy()
        grid = record.clock[0] + ahead.edges
        alpha[ahead.stops], forward_out[ahead.stops] = filtered, leaving
        grid[ahead.stops] = record.clock
        later = len(ahead.stops) - np.searchsorted(ahead.stops, np.arange(len(grid)), side="right")
        staying = np.cumprod(np.vstack([np.ones(len(problem.jump)), back.factors]), axis=0)[later]
        return Part(
            problem.log_likelihood(record, ahead.normalisers, closing),
            probabilities(filtered),
            probabilities(np.where(record.readings > 0, smoothed, 0)),
            grid,
            alpha,
            problem.beta(_on_forward_grid(ahead, back, back.alive), staying, laws.means),
            forward_out,
            _on_forward_grid(ahead, back, back.exits),
        )


def _step_bounds(
    problem: PaperProblem, min_step: float | None, max_step: float | None
) -> tuple[float, float]:
    largest = np.inf if max_step is None else positive("max_step", max_step)
    if min_step is not None and positive("min_step", min_step) > largest:
        raise ModelError(f"min_step={min_step} is above max_step={max_step}; swap or drop one")
    wanted = min(1e-10 * problem.laws.typical.min(), largest) if min_step is None else min_step
    # Below this, a step would be lost in the rounding of the time.
    smallest = max(float(wanted), 1e-14 * problem.span)
    return smallest, max(largest, smallest)


def adaptive(
    model: Model,
    data: Data,
    tol: float = 1e-4,
    *,
    first_step: float = 1e-4,
    min_step: float | None = None,
    max_step: float | None = None,
    max_growth: float = 2.0,
    window: float | None = None,
    max_steps: int = 100_000,
) -> Solution:
    """The paper's HSMM with an adaptive step, forward and backward. `.grid` is the forward one.

    Args:
        model: The model, with no regression or trend.
        data: The rows of one subject or many.
        tol: The probability that a step may misplace, by the half-step check.
        first_step: The length of the first step.
        min_step: A step this short is always kept. By default, 1e-10 of the shortest median stay.
        max_step: The longest step. By default only the rows limit it.
        max_growth: The largest factor by which the step grows at a time.
        window: How long entries are remembered. The default is until they are negligible.
        max_steps: The most steps in one sweep of one subject; more raise an `AccuracyError`.

    Returns:
        A `Solution`.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
        >>> model, data = ct.Model(chain), ct.Data([0, 1, 2], ["well", "well", "ill"])
        >>> round(ct.hsmm.adaptive(model, data).log_likelihood, 2)
        -1.46
    """
    with jax.enable_x64(True):
        problem = PaperProblem(model, data, "hsmm.adaptive")
        states, tol = len(problem.jump), positive("tol", tol)
        if tol < MIN_TOL:
            raise AccuracyError(f"hsmm.adaptive takes a tol of {MIN_TOL:g} or more, not {tol:g}")
        if positive("max_growth", max_growth) < 1:
            raise ModelError(f"max_growth must be at least 1, not {max_growth}")
        if not isinstance(max_steps, Integral) or not 0 < max_steps <= MAX_GRID_ENTRIES // states:
            raise ModelError(
                f"max_steps must be a whole number from 1 to {MAX_GRID_ENTRIES // states}, for "
                f"{states} states, not {max_steps!r}"
            )
        smallest, largest = _step_bounds(problem, min_step, max_step)
        memory = problem.laws.longest(1e-6 * tol) if window is None else positive("window", window)
        control = Control(
            tol=np.float64(tol),
            floor=np.full(states, FLOOR),
            first_step=np.float64(positive("first_step", first_step)),
            min_step=np.float64(smallest),
            max_step=np.float64(largest),
            max_growth=np.float64(max_growth),
            max_steps=np.int64(max_steps),
            window=np.float64(np.clip(memory, smallest, max(problem.span, smallest))),
            absorbing=problem.laws.absorbing,
        )
        return solution(problem, _AdaptiveSolver(problem, control, window is not None).solve)
