"""The cell step where every law is exponential: no history, and a matrix exponential a cell.

The exponential is a sum of non-negative terms, so that a very small probability is as accurate,
relative to its size, as a large one.
"""

from functools import reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, Inexact

from .cell import Cell, Instant, Passage, log_ratios, side_by_side
from .linear import matmul
from .scaled import EMPTY, Alive, capped_exp, from_log, log_size

_TERMS, _RADIUS = 11, 0.25  # the series errs by 1e-16 at this many expected jumps
_FEWEST_SQUARINGS, _USUAL_SQUARINGS, _MOST_SQUARINGS = 1, 6, 70


def _product(left: Array, right: Array) -> Array:
    """Matrix products with the cells on the last axis, which vectorises when states are few."""
    if len(left) > 8:
        return matmul(left.transpose(2, 0, 1), right.transpose(2, 0, 1)).transpose(1, 2, 0)
    return reduce(jnp.add, (left[:, via, None] * right[via] for via in range(len(left))))


def exponential(generator: Inexact[Array, "state state cell"], stochastic: bool) -> Array:
    """exp(generator). Rows of a `stochastic` one are held to a sum of 1 against rounding."""
    identity = jnp.eye(len(generator))[..., None]
    fastest = stop_gradient(-(generator.real * identity).sum(1).min(0))
    squarings = jnp.clip(jnp.ceil(jnp.log2(fastest / _RADIUS)), _FEWEST_SQUARINGS, _MOST_SQUARINGS)
    shrink = jnp.exp2(-squarings)
    work = (generator + fastest * identity) * shrink

    def add_term(series: Array, term: Array) -> tuple[Array, None]:
        return identity + _product(work, series) / term, None

    def square(power: Array, done: Array) -> tuple[Array, None]:
        squared = _product(power, power)
        if stochastic:
            squared = squared / stop_gradient(squared.sum(1, keepdims=True))
        return jnp.where(done < squarings, squared, power), None

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def square_more(power: Array) -> Array:
        return lax.scan(square, power, jnp.arange(_USUAL_SQUARINGS, _MOST_SQUARINGS))[0]

    series = lax.scan(add_term, identity + work / _TERMS, jnp.arange(_TERMS - 1.0, 0, -1))[0]
    power = lax.scan(square, series * jnp.exp(-fastest * shrink), jnp.arange(_USUAL_SQUARINGS))[0]
    return lax.cond(squarings.max() > _USUAL_SQUARINGS, square_more, lambda same: same, power)


class Operator(NamedTuple):
    """The matrix of one cell, as `mantissa * exp(scale)`."""

    mantissa: Inexact[Array, "state state cell"]
    scale: Float[Array, "state state cell"]
    first: Bool[Array, " cell"]


class Markov(eqx.Module):
    """A Markov chain, by its rates. `tilt` is a factor on every counted jump."""

    rates: Float[Array, "state state"]
    effects: Float[Array, "covariate state state"] | None
    tilt: Inexact[Array, ""] | None = None

    @property
    def footprint(self) -> int:
        return (_TERMS + _USUAL_SQUARINGS) * self.rates.size

    def begin(self, lanes: int) -> tuple[None, Alive, Array]:
        states = len(self.rates)
        dtype = (self.rates if self.tilt is None else self.tilt).dtype
        alive = Alive(jnp.zeros((states, 1, lanes), dtype), jnp.zeros((states, lanes)))
        return None, alive, jnp.zeros((states, states, lanes), dtype)

    def _rates(self, cell: Cell) -> Array:
        ratios = log_ratios(self.effects, cell.covariates)
        rates = self.rates[..., None] * (1 if ratios is None else jnp.exp(ratios))
        return jnp.broadcast_to(rates, (*self.rates.shape, len(cell.width)))

    def _generator(self, cell: Cell) -> tuple[Array, Array]:
        """The generator times the cell's width, and the rates of a jump at an instant."""
        rates = self._rates(cell)
        staying = -rates.sum(1) * jnp.eye(len(rates))[..., None]
        if self.tilt is not None:
            rates = rates * (self.tilt if cell.counted is None else self.tilt**cell.counted)
        return (rates + staying) * cell.width, rates

    def _operator(self, cell: Cell, generator: Array, rates: Array) -> Operator:
        matrix = exponential(generator, self.tilt is None)
        diagonal = jnp.eye(len(matrix), dtype=bool)[..., None]
        # Staying put has a closed form, which outlasts the underflow of the matrix.
        closed = diagonal & (jnp.abs(matrix) < 1e6 * jnp.finfo(matrix.dtype).tiny)
        if cell.watched is not None:
            closed |= cell.watched
        if cell.jump is not None:
            matrix, closed = jnp.where(cell.jump, rates, matrix), closed & ~cell.jump
        size = jnp.abs(stop_gradient(matrix))
        mantissa, scale = from_log(jnp.where(diagonal, generator.real, -jnp.inf))
        return Operator(
            jnp.where(closed, mantissa, matrix * (1 / jnp.where(size > 0, size, jnp.inf))),
            jnp.where(closed, scale, log_size(matrix)),
            cell.first,
        )

    def operators(self, history: None, cells: Cell) -> tuple[None, Operator]:
        cells = side_by_side(cells)
        return None, self._operator(cells, *self._generator(cells))

    def advance(
        self, operator: Operator, alive: Alive, probe: Array | None, complete: bool
    ) -> tuple[Array, Array, Array, None]:
        levels = alive.scale[:, None] + operator.scale
        scale = jnp.maximum(levels.max(0), EMPTY)
        mantissa = operator.mantissa if probe is None else operator.mantissa + probe
        mass = (alive.mass * mantissa * capped_exp(levels - scale)).sum(0)
        mass = jnp.where(operator.first, 1, mass)
        return mass[:, None], mass, jnp.where(operator.first, 0, scale), None

    def expected(self, operator: Operator, cell: Cell, passage: Passage) -> tuple[Array, Array]:
        generator, rates = self._generator(cell)
        _, pull = jax.vjp(lambda *both: self._operator(cell, *both).mantissa, generator, rates)
        by_generator, by_rates = pull(passage.probe)
        time = jnp.diagonal(by_generator).T * cell.width
        return time, (by_generator * cell.width + by_rates) * rates

    def instant(self, operator: Operator, cell: Cell, passage: Passage) -> Instant:
        mass, scale = passage.alive
        alpha = mass * jnp.exp(scale)[:, None] / passage.alive.total
        beta = passage.weight[:, 0] * jnp.exp(-scale) * passage.alive.total
        return Instant(alpha * self._rates(cell), beta, beta)
