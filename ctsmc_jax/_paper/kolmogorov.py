"""Kolmogorov's equations with memory, dα/dt = (M − I) K_α α + υ₀ g, and the backward one.

They are integrated once, which turns the kernel κ into the renewal function U. With α linear on
each cell, the mass that has left a state by time t is

    fresh U(t) + steady t + Σ (change of α's slope at τ) V(t − τ),     V = ∫ U,

with every term weighted by the readings since. Each cell solves for α's new slope. The scheme
conserves mass, and is of second order for smooth laws.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._arrays import AnyArray
from .._compile import compiled
from .._data.table import Data
from .._errors import AccuracyError, ModelError
from .._model.model import Model
from .problem import (
    Direction,
    PaperProblem,
    SubjectRows,
    lengthened,
    padded_size,
    positive,
    probabilities,
)
from .renewal import DAMPING, Renewals

# Time grows with the square of a subject's steps: this many take minutes.
MAX_STEPS = 200_000
MAX_TABLE_ENTRIES = 2**25
# A result is refused if doubling the step changes a row's likelihood by more than this share, or
# if a probability is a difference of terms larger than the next.
MAX_CHANGE = 0.25
MAX_CANCELLATION = 1e9

_BLOCK = 512


@dataclass(frozen=True)
class Forward:
    """The solution of the forward equation.

    Attributes:
        probs: α at the rows, `[row, state]`.
        log_likelihood: The log-likelihood of all the rows.
    """

    probs: Float[np.ndarray, "row state"]
    """α: P(state at the row's time | rows up to then)."""
    log_likelihood: float


@dataclass(frozen=True)
class Backward:
    """The solution of the backward equation.

    Attributes:
        beta: β at the rows, `[row, state]`.
        log_likelihood: The log-likelihood of all the rows.
    """

    beta: Float[np.ndarray, "row state"]
    """β: P(later rows | state at the row's time) / P(later rows | rows up to then)."""
    log_likelihood: float


class _Memory(NamedTuple):
    """What the equation remembers. A reading multiplies all of it."""

    kinks: Float[Array, "point state"]
    slope: Float[Array, " state"]
    left: Float[Array, " state"]
    fresh: Float[Array, " state"]
    steady: Float[Array, " state"]
    alive: Float[Array, " state"]


class _Grid(NamedTuple):
    """The points of one sweep, the index of each visit among them, and U at each."""

    points: Float[AnyArray, " point"]
    stops: Int[AnyArray, " visit"]
    renewal: Float[AnyArray, "point state"]


class _KolmogorovSweep(NamedTuple):
    """The alive mass just before each visit, and the size of the terms that cancel to give it."""

    before: Float[AnyArray, "visit state"]
    normalisers: Float[AnyArray, " visit"]
    cancelling: Float[AnyArray, " visit"]


@compiled
def _sweep(
    direction: Direction,
    alive: Array,
    grid: _Grid,
    table: Float[Array, "age 3 state"],
    spacing: Array,
) -> tuple[_Memory, _KolmogorovSweep]:
    identity = jnp.eye(len(alive))
    balance = direction.jump - identity

    def integral(ages: Array) -> Array:
        index = jnp.clip((ages / spacing).astype(jnp.int32), 0, len(table) - 1)
        offset, rows = (ages - index.astype(ages.dtype) * spacing)[..., None], table[index]
        return rows[..., 0, :] + offset * (rows[..., 1, :] + offset / 2 * rows[..., 2, :])

    def cell(point: Array, memory: _Memory) -> _Memory:
        time = grid.points[point + 1]
        width = time - grid.points[point]

        def add_block(block: Array, total: Array) -> Array:
            past, kinks = (
                lax.dynamic_slice_in_dim(x, block * _BLOCK, _BLOCK)
                for x in (grid.points, memory.kinks)
            )
            return total + (kinks * integral(jnp.maximum(time - past, 0))).sum(axis=0)

        own = integral(width)
        left = memory.fresh * grid.renewal[point + 1] + memory.steady * time - memory.slope * own
        left = lax.fori_loop(0, point // _BLOCK + 1, add_block, left)
        change = jnp.dot(left - memory.left, balance, precision="highest")
        slope = jnp.linalg.solve((width * identity - own[:, None] * balance).T, change)
        return memory._replace(
            kinks=memory.kinks.at[point].set(slope - memory.slope),
            slope=slope,
            left=left + slope * own,
            alive=memory.alive + slope * width,
        )

    def interval(memory: _Memory, visit: tuple[Array, ...]) -> tuple[_Memory, _KolmogorovSweep]:
        start, stop, reading = visit
        memory = lax.fori_loop(start, stop, cell, memory)
        normaliser = jnp.where(direction.normalise, (memory.alive * reading).sum(), 1)
        factor = reading / normaliser
        scaled = jax.tree.map(lambda x: x * jnp.broadcast_to(factor, x.shape), memory)
        return scaled, _KolmogorovSweep(memory.alive, normaliser, jnp.abs(scaled.left).max())

    zeros = jnp.zeros_like(alive)
    memory = _Memory(
        jnp.zeros_like(grid.renewal), zeros, zeros, direction.fresh, direction.steady, alive
    )
    starts = jnp.concatenate([grid.stops[:1], grid.stops[:-1]])
    return lax.scan(interval, memory, (starts, grid.stops, direction.readings))


class _KolmogorovSolver:
    """The sweeps of a problem, at the step asked for and at twice that."""

    def __init__(self, problem: PaperProblem, step: float) -> None:
        self.problem, self.step = problem, step
        steps = max(2 * self._pairs(record).sum() for record in problem.records)
        self.cells = padded_size(int(4 * min(problem.span / step, MAX_STEPS)), 2**15)
        if steps > MAX_STEPS or self.cells * len(problem.jump) > MAX_TABLE_ENTRIES:
            raise AccuracyError(
                f"{problem.method} would take {steps:.0f} steps for one subject, in "
                f"{len(problem.jump)} states; its limits are {MAX_STEPS} steps and "
                f"{MAX_TABLE_ENTRIES // 4} steps × states. Use a larger step, or ct.filter"
            )
        # By the number of steps into which each pair is cut. The coarse one is damped less, so that
        # a likelihood which is only the transform's wrap-around differs between them too.
        self.renewals = {
            n: Renewals(problem.laws, problem.span or step, n * self.cells // 2, damping)
            for n, damping in ((1, 5 * DAMPING), (2, DAMPING))
        }

    def _pairs(self, record: SubjectRows) -> np.ndarray:
        """Each gap has an even number of equal steps, so that it can be solved at half as many."""
        return np.ceil(np.diff(record.times) / (2 * self.step) * (1 - 1e-12))

    def _run(
        self, record: SubjectRows, direction: Direction, alive: np.ndarray, cuts: int
    ) -> tuple[_KolmogorovSweep, float]:
        """A sweep, and the likelihood of what follows its last visit."""
        renewals, times, counts = self.renewals[cuts], record.times, cuts * self._pairs(record)
        if not direction.normalise:
            times, counts = times[-1] - times[::-1], counts[::-1]
        stops = np.append(0, np.cumsum(np.where(np.diff(times) > 0, counts, 0))).astype(int)
        points = np.interp(np.arange(stops[-1] + 1), stops, times)
        size, visits = padded_size(len(points), 16 * _BLOCK), padded_size(len(stops), 128)
        grid = _Grid(
            lengthened(points, size),
            lengthened(stops, visits),
            lengthened(renewals.function(points), size),
        )
        table, spacing = lengthened(renewals.integrals, self.cells), np.float64(renewals.spacing)
        last, swept = jax.device_get(
            _sweep(*jax.device_put((direction.padded(visits), alive, grid, table, spacing)))
        )
        swept = _KolmogorovSweep(*(x[: len(stops)] for x in swept))
        if self.problem.model.end == "open" or not direction.normalise:
            return swept, 1.0
        # The exit current is the slope of the mass that has left.
        first = last.fresh * np.where(last.fresh > 0, renewals.density(times[-1]), 0) + last.steady
        later = last.kinks[: len(points)] * renewals.function(times[-1] - points)
        return swept, first.sum() + later.sum()

    def forward(self, record: SubjectRows) -> tuple[np.ndarray, np.ndarray, float]:
        """α just before each visit, the normalisers, and the factor of the terminal condition."""
        problem, direction = self.problem, self.problem.forward(record)
        fine, closing = self._run(record, direction, problem.initial, 2)
        coarse, coarse_closing = self._run(record, direction, problem.initial, 1)
        if np.any(lost := fine.cancelling > MAX_CANCELLATION):
            cause = "loses its digits on a stay that the model makes so unlikely; use ct.filter"
            raise problem.refuse(record, int(lost.argmax()), cause)
        problem.require_positive(record, fine.normalisers, closing, "use a smaller step")
        ratios = np.append(coarse.normalisers, coarse_closing) / np.append(
            fine.normalisers, closing
        )
        if np.any(unsettled := ~(np.abs(ratios - 1) <= MAX_CHANGE)):
            raise problem.refuse(
                record,
                min(int(unsettled.argmax()), len(record.times) - 1),
                f"has not converged at step {self.step:g}: this row's likelihood changes by over "
                f"{MAX_CHANGE:.0%} at twice the step. Use a smaller step; or, if the model makes "
                "these rows very unlikely, ct.filter",
            )
        return fine.before, fine.normalisers, closing

    def backward(self, record: SubjectRows, side: str) -> tuple[np.ndarray, float]:
        """β at each visit, and the log-likelihood."""
        problem, means = self.problem, self.problem.laws.means
        _, normalisers, closing = self.forward(record)
        direction = problem.backward(record, normalisers, closing)
        # Only changes of the alive mass enter the equation, so an infinite one can start at 0.
        alive = direction.fresh + direction.steady * np.where(np.isfinite(means), means, 0)
        swept, _ = self._run(record, direction, alive, 2)
        staying = np.cumprod(np.vstack([np.ones(len(means)), direction.readings[:-1]]), axis=0)
        beta = np.maximum(problem.beta(swept.before, staying, means), 0)
        beta = beta * direction.readings if side == "before" else beta
        return beta[::-1], problem.log_likelihood(record, normalisers, closing)


def _require_side(side: object) -> None:
    if side not in ("after", "before"):
        raise ModelError(f'side must be "after" or "before", not {side!r}')


def forward(
    model: Model, data: Data, step: float, *, side: Literal["after", "before"] = "after"
) -> Forward:
    """Solve the forward equation with memory, in steps of at most `step` that land on the rows.

    `.probs` is α at the rows: just after each, or just before it with `side="before"`. A row with
    a missing value only asks for α at its time, so with none but those this is the equation
    without observations. Time grows with the square of a subject's number of steps.

    Args:
        model: The model, with no regression or trend.
        data: The rows of one subject or many.
        step: The longest step.
        side: "after" each row, or "before" it.

    Returns:
        `Forward`.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
        >>> model, data = ct.Model(chain), ct.Data([0, 1, 2], ["well", None, "ill"])
        >>> print(ct.kolmogorov.forward(model, data, 0.01).probs[1].round(2))
        [0.37 0.63]
    """
    _require_side(side)
    with jax.enable_x64(True):
        problem = PaperProblem(model, data, "kolmogorov.forward")
        solver = _KolmogorovSolver(problem, positive("step", step))
        probs, scores = {}, {}
        for subject, (before, normalisers, closing) in problem.solve_each(solver.forward):
            record = problem.records[subject]
            probs[subject] = probabilities(before * record.readings if side == "after" else before)
            scores[subject] = problem.log_likelihood(record, normalisers, closing)
        return Forward(problem.at_rows(probs), problem.total(scores))


def backward(
    model: Model, data: Data, step: float, *, side: Literal["after", "before"] = "after"
) -> Backward:
    """Solve the backward equation with memory, after a forward pass for its normalisers.

    `.beta` is β at the rows, as in `ct.currents`: just after each, which leaves that row out, or
    just before it with `side="before"`. It is the paper's β divided by the state's mean stay.

    Args:
        model: The model, with no regression or trend.
        data: The rows of one subject or many.
        step: The longest step.
        side: "after" each row, or "before" it.

    Returns:
        `Backward`.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
        >>> model, data = ct.Model(chain), ct.Data([0, 1, 2], ["well", "well", "ill"])
        >>> round(ct.kolmogorov.backward(model, data, 0.01).log_likelihood, 2)
        -1.46
    """
    _require_side(side)
    with jax.enable_x64(True):
        problem = PaperProblem(model, data, "kolmogorov.backward")
        solver = _KolmogorovSolver(problem, positive("step", step))
        beta, scores = {}, {}
        for subject, answer in problem.solve_each(lambda record: solver.backward(record, side)):
            beta[subject], scores[subject] = answer
        return Backward(problem.at_rows(beta), problem.total(scores))
