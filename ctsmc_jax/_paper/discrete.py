"""The classical HSMM: an even grid, stays rounded up to whole steps, rows at the nearest point.

The sweep keeps the mass of each state by the point at which it is due to leave. One step is then a
single multiply-add in place, over the durations that are not negligible, and nothing is shifted
or rescaled between rows. On a CPU that is several times faster than keeping the mass by its age.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray, namespace
from .._data.table import Data
from .._errors import AccuracyError
from .._model.chains import Chain
from .._model.model import Model
from .problem import (
    Direction,
    PaperProblem,
    SubjectRows,
    lengthened,
    padded_size,
    paper_laws,
    positive,
    probabilities,
)
from .solution import Part, Solution, solution

# Points × states over all subjects. The result holds six arrays of that size.
MAX_GRID_ENTRIES = 2**25
# Durations are cut where every survival is below the first, and again later if the stays past
# the cut turn out to hold more filtered probability than the second.
NEGLIGIBLE_SURVIVAL = 1e-10
MAX_FORGOTTEN = 1e-6


class _Tables(NamedTuple):
    """The laws on the grid. The first stay has tables of its own, which are never cut."""

    ending: Float[AnyArray, "state duration"]
    outlasting: Float[AnyArray, " state"]
    survival: Float[AnyArray, "point state"]
    first_ending: Float[AnyArray, "point state"]
    remaining: Float[AnyArray, "point state"]


class _DiscreteSweep(NamedTuple):
    """`exits` leave just after each point. `alive` and `read` are either side of each visit."""

    exits: Float[AnyArray, "point state"]
    alive: Float[AnyArray, "visit state"]
    read: Float[AnyArray, "visit state"]
    normalisers: Float[AnyArray, " visit"]
    outlasting: Float[AnyArray, "visit state"]


class _Due(NamedTuple):
    due: Float[Array, "state slot"]
    # A copy of this point's column of `due`. Reading it there would make XLA copy all of `due`.
    now: Float[Array, " state"]
    exits: Float[Array, "point state"]
    staying: Float[Array, " state"]
    outlasting: Float[Array, " state"]


def _tables(log_survival: AnyArray, beyond: AnyArray, longest: int) -> _Tables:
    """From the log survival at each point, and the sum of the survival past the last."""
    xp = namespace(log_survival)
    survival = xp.exp(log_survival)
    floored = xp.maximum(log_survival, -1e300)
    ending = -survival[:-1] * xp.expm1(floored[1:] - floored[:-1])
    remaining = xp.cumsum(survival[::-1], axis=0)[::-1] + beyond
    return _Tables(ending[:longest].T, survival[longest], survival[:-1], ending, remaining[:-1])


def _run(direction: Direction, stops: Int[Array, " visit"], tables: _Tables) -> _DiscreteSweep:
    states, longest = tables.ending.shape

    def exits_after(carry: _Due, point: Array) -> Array:
        first = (
            direction.fresh * tables.first_ending[point] + direction.steady * tables.survival[point]
        )
        return carry.now + carry.staying * first

    def step(point: Array, carry: _Due) -> _Due:
        exits = exits_after(carry, point)
        entering = jnp.dot(exits, direction.jump, precision="highest")
        due = lax.dynamic_slice_in_dim(carry.due, point + 1, longest, axis=1)
        due += entering[:, None] * tables.ending
        due = lax.dynamic_update_slice_in_dim(carry.due, due, point + 1, axis=1)
        return carry._replace(
            due=due,
            now=due[:, point + 1],
            exits=lax.dynamic_update_index_in_dim(carry.exits, exits, point, axis=0),
            outlasting=carry.outlasting + entering * tables.outlasting,
        )

    def interval(carry: _Due, visit: tuple[Array, ...]) -> tuple[_Due, tuple[Array, ...]]:
        start, stop, reading = visit
        carry = lax.fori_loop(start, stop, step, carry)
        due = lax.dynamic_slice_in_dim(carry.due, stop, longest, axis=1)
        first = direction.fresh * tables.survival[stop] + direction.steady * tables.remaining[stop]
        alive = due.sum(axis=1) + carry.outlasting + carry.staying * first
        normaliser = jnp.where(direction.normalise, (alive * reading).sum(), 1)
        factor = reading / normaliser
        due = lax.dynamic_update_slice_in_dim(carry.due, due * factor[:, None], stop, axis=1)
        now, staying, outlasting = (
            x * factor for x in (carry.now, carry.staying, carry.outlasting)
        )
        carry = _Due(due, now, carry.exits, staying, outlasting)
        return carry, (alive, alive * factor, normaliser, carry.outlasting)

    points = len(tables.survival)
    zeros = partial(jnp.zeros, dtype=tables.ending.dtype)
    none = zeros(states)
    carry = _Due(zeros((states, longest + points)), none, zeros((points, states)), none + 1, none)
    starts = jnp.concatenate([stops[:1], stops[:-1]])
    carry, outputs = lax.scan(interval, carry, (starts, stops, direction.readings))
    return _DiscreteSweep(carry.exits.at[stops[-1]].set(exits_after(carry, stops[-1])), *outputs)


_sweep = jax.jit(_run)


def _between_visits(direction: Direction, stops: np.ndarray, swept: _DiscreteSweep) -> np.ndarray:
    """The alive mass at every point, before any reading there."""
    change = np.cumsum(swept.exits @ direction.jump - swept.exits, axis=0)
    change = np.vstack([np.zeros(change.shape[1]), change[:-1]])
    previous = np.searchsorted(stops, np.arange(len(change))) - 1
    alive = swept.read[previous] + change - change[stops[previous]]
    alive[stops[::-1]] = swept.alive[::-1]
    return alive


class _DiscreteSolver:
    """The duration tables of a problem, and its sweeps."""

    def __init__(self, problem: PaperProblem, step: float) -> None:
        self.problem, self.step = problem, step
        total = sum(record.times[-1] / step + 1 for record in problem.records)
        if total * len(problem.jump) > MAX_GRID_ENTRIES:
            raise AccuracyError(
                f"hsmm.discrete at step {step:g} needs {total:.3g} points in {len(problem.jump)} "
                f"states, and its limit is {MAX_GRID_ENTRIES} points × states. Use a larger "
                "step, or ct.smooth"
            )
        self.points = padded_size(round(problem.span / step) + 1, 4096)
        self.log_survival = problem.laws.log_survival(step * np.arange(self.points + 1))
        last = np.exp(self.log_survival[-1])
        self.beyond = np.maximum(problem.laws.beyond(step * self.points) / step - last / 2, 0)
        # The mean number of points in a stay.
        self.means = np.exp(self.log_survival).sum(axis=0) + self.beyond
        self.means[np.isinf(problem.laws.means)] = np.inf
        self.needed = int(min(problem.laws.longest(NEGLIGIBLE_SURVIVAL), problem.span) / step) + 2
        # Rounded up by at most a half, so that like models share a program.
        size = padded_size(self.needed, 1024)
        self.set_longest(size * 3 // 4 if size > 1024 and self.needed <= size * 3 // 4 else size)

    def set_longest(self, longest: int) -> None:
        self.longest = min(longest, self.points)
        self.tables = jax.device_put(_tables(self.log_survival, self.beyond, self.longest))

    def stops(self, record: SubjectRows) -> np.ndarray:
        return np.rint(record.times / self.step).astype(int)

    def _sweep(self, direction: Direction, stops: np.ndarray) -> _DiscreteSweep:
        visits = padded_size(len(stops), 128)
        padded = lengthened(stops, visits)
        exits, *by_visit = jax.device_get(_sweep(direction.padded(visits), padded, self.tables))
        return _DiscreteSweep(exits[: stops[-1] + 1].copy(), *(x[: len(stops)] for x in by_visit))

    def forward(self, record: SubjectRows) -> tuple[Direction, _DiscreteSweep]:
        direction, stops = self.problem.forward(record, self.means), self.stops(record)
        while True:
            swept = self._sweep(direction, stops)
            forgotten = swept.outlasting[:, ~self.problem.laws.absorbing]
            if self.longest > stops[-1] or np.all(forgotten <= MAX_FORGOTTEN):
                return direction, swept
            self.set_longest(4 * self.longest)

    def solve(self, record: SubjectRows) -> Part:
        problem, stops = self.problem, self.stops(record)
        direction, ahead = self.forward(record)
        closing = problem.closing(ahead.exits[-1] / self.step)
        problem.require_positive(record, ahead.normalisers, closing, "use a smaller step")
        reverse = problem.backward(record, ahead.normalisers, closing * self.step)
        reverse_stops = stops[-1] - stops[::-1]
        back = self._sweep(reverse, reverse_stops)

        # Row n is for an entry in the step after point n, whose exits are row n of `ahead`.
        last = reverse.steady - reverse.fresh * np.expm1(self.log_survival[1])
        backward_in = np.vstack([back.exits[-2::-1], last])
        gains = (ahead.exits @ problem.jump) * backward_in - ahead.exits * (
            backward_in @ problem.jump.T
        )
        gains[-1] = 0
        final = ahead.exits[-1] if problem.model.end == "exit" else ahead.read[-1]
        smoothed = final / final.sum() - np.cumsum(gains[::-1], axis=0)[::-1][stops]

        alpha = _between_visits(direction, stops, ahead)
        alpha[stops] = ahead.read
        staying = np.cumprod(np.vstack([np.ones(len(last)), reverse.readings]), axis=0)
        staying = staying[np.searchsorted(reverse_stops, np.arange(len(alpha)))]
        beta = problem.beta(_between_visits(reverse, reverse_stops, back), staying, self.means)
        return Part(
            problem.log_likelihood(record, ahead.normalisers, closing),
            probabilities(ahead.read),
            probabilities(np.where(ahead.read > 0, smoothed, 0)),
            record.clock[0] + self.step * np.arange(len(alpha)),
            alpha,
            beta[::-1],
            ahead.exits / self.step,
            backward_in,
        )


def discrete(model: Model, data: Data, step: float) -> Solution:
    """The classical hidden semi-Markov model on an even grid, forward and backward.

    Each stay is rounded up to whole steps and each row moves to the nearest point, so the error
    is of first order in `step`, and the time grows with `1 / step**2`.

    Args:
        model: The model, with no regression or trend.
        data: The rows of one subject or many.
        step: The distance between the grid's points.

    Returns:
        A `Solution`.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
        >>> model, data = ct.Model(chain), ct.Data([0, 1, 2], ["well", "well", "ill"])
        >>> round(ct.hsmm.discrete(model, data, 0.01).log_likelihood, 2)
        -1.46
    """
    with jax.enable_x64(True):
        problem = PaperProblem(model, data, "hsmm.discrete")
        return solution(problem, _DiscreteSolver(problem, positive("step", step)).solve)


def forward_only(model: Model, data: Data, step: float) -> Callable[[Model], Float[Array, ""]]:
    """The log-likelihood of `discrete` as a compiled function of the model, for timing.

    It is for one subject with the default boundary conditions. Like a mesh, the grid, the longest
    duration and the readings are worked out once; the laws are evaluated in every call.
    """
    problem = PaperProblem(model, data, "hsmm.discrete")
    if len(problem.records) > 1 or (model.start, model.end) != ("entry", "open"):
        raise ValueError('forward_only is for one subject, start="entry" and end="open"')
    (record,), solver = problem.records, _DiscreteSolver(problem, positive("step", step))
    direction, stops = problem.forward(record), solver.stops(record)
    longest = min(solver.needed, stops[-1] + 1)
    counted = np.arange(len(stops)) >= (model.initial is None)

    @eqx.filter_jit
    def log_likelihood(chain: Chain, direction: Direction, ages: Array, stops: Array) -> Array:
        logs = [0 * ages if law is None else law.log_survival(ages) for law in paper_laws(chain)]
        tables = _tables(jnp.stack(logs, axis=1), 0.0, longest)
        swept = _run(direction._replace(jump=chain.jump), stops, tables)
        return jnp.where(counted, jnp.log(swept.normalisers) + record.log_scales, 0).sum()

    arguments = jax.device_put((direction, step * np.arange(stops[-1] + 2), stops))
    return lambda model: log_likelihood(cast(Chain, model.chain), *arguments)
