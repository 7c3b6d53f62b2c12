"""The cell step where every law is exponential: no history, and a matrix exponential a cell.

The exponential is a sum of non-negative terms, so that a very small probability is as accurate,
relative to its size, as a large one.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, Inexact

from .cell import Cell, Instant, Passage, log_ratios
from .linear import matmul
from .scaled import EMPTY, Alive, capped_exp, from_log, log_size

_TERMS, _RADIUS = 11, 0.25  # the series errs by 1e-16 at this many expected jumps
_FEWEST_SQUARINGS, _USUAL_SQUARINGS, _MOST_SQUARINGS = 1, 6, 70


def _product(left: Array, right: Array) -> Array:
    """Matrix products with the cells on the last axis, which vectorises when states are few."""
    if len(left) > 8:
        return matmul(left.transpose(2, 0, 1), right.transpose(2, 0, 1)).transpose(1, 2, 0)
    return (left[:, :, None] * right[None]).sum(1)


def exponential(generator: Inexact[Array, "*cell state state"], stochastic: bool) -> Array:
    """exp(generator). Rows of a `stochastic` one are held to a sum of 1 against rounding."""
    states = generator.shape[-1]
    work = jnp.moveaxis(generator.reshape(-1, states, states), 0, -1)
    identity = jnp.eye(states)[..., None]
    fastest = stop_gradient(-(work.real * identity).sum(1).min(0))
    squarings = jnp.clip(jnp.ceil(jnp.log2(fastest / _RADIUS)), _FEWEST_SQUARINGS, _MOST_SQUARINGS)
    shrink = jnp.exp2(-squarings)
    work = (work + fastest * identity) * shrink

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
    power = lax.cond(squarings.max() > _USUAL_SQUARINGS, square_more, lambda same: same, power)
    return jnp.moveaxis(power, -1, 0).reshape(generator.shape)


class Operator(NamedTuple):
    """The matrix of one cell, as `mantissa * exp(scale)`."""

    mantissa: Inexact[Array, "state state"]
    scale: Float[Array, "state state"]
    first: Bool[Array, ""]


class Markov(eqx.Module):
    """A Markov chain, by its rates. `tilt` is a factor on every counted jump."""

    rates: Float[Array, "state state"]
    effects: Float[Array, "covariate state state"] | None
    tilt: Inexact[Array, ""] | None = None

    @property
    def footprint(self) -> int:
        return (_TERMS + _USUAL_SQUARINGS) * self.rates.size

    def begin(self) -> tuple[None, Alive, Array]:
        states = len(self.rates)
        dtype = (self.rates if self.tilt is None else self.tilt).dtype
        alive = Alive(jnp.zeros((states, 1), dtype), jnp.zeros(states))
        return None, alive, jnp.zeros((states, states), dtype)

    def _rates(self, cell: Cell) -> Array:
        ratios = log_ratios(self.effects, cell.covariates)
        return self.rates if ratios is None else self.rates * jnp.exp(ratios)

    def _generator(self, cell: Cell) -> tuple[Array, Array]:
        """The generator times the cell's width, and the rates of a jump at an instant."""
        rates = self._rates(cell)
        staying = -jnp.diag(rates.sum(1))
        if self.tilt is not None:
            rates = rates * (self.tilt if cell.counted is None else self.tilt**cell.counted)
        return (rates + staying) * cell.width, rates

    def _operator(self, cell: Cell, generator: Array, rates: Array, matrix: Array) -> Operator:
        diagonal = jnp.eye(len(matrix), dtype=bool)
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

    def _operators(self, cells: Cell, generator: Array, rates: Array) -> Operator:
        matrix = exponential(generator, self.tilt is None)
        return jax.vmap(jax.vmap(self._operator))(cells, generator, rates, matrix)

    def operators(self, history: None, cells: Cell) -> tuple[None, Operator]:
        return None, self._operators(cells, *jax.vmap(jax.vmap(self._generator))(cells))

    def advance(
        self, operator: Operator, alive: Alive, probe: Array | None, complete: bool
    ) -> tuple[Array, Array, None]:
        levels = alive.scale[:, None] + operator.scale
        scale = jnp.maximum(levels.max(0), EMPTY)
        mantissa = operator.mantissa if probe is None else operator.mantissa + probe
        mass = (alive.mass * mantissa * capped_exp(levels - scale)).sum(0)
        first = operator.first
        return jnp.where(first, 1, mass)[:, None], jnp.where(first, 0, scale), None

    def expected(self, operators: Operator, cells: Cell, passages: Passage) -> tuple[Array, Array]:
        generator, rates = jax.vmap(jax.vmap(self._generator))(cells)
        _, pull = jax.vjp(lambda *both: self._operators(cells, *both).mantissa, generator, rates)
        by_generator, by_rates = pull(passages.probe)
        time = jnp.diagonal(by_generator, axis1=-2, axis2=-1) * cells.width[..., None]
        return time, (by_generator * cells.width[..., None, None] + by_rates) * rates

    def instant(self, operator: Operator, cell: Cell, passage: Passage) -> Instant:
        mass, scale = passage.alive.mass[:, 0], passage.alive.scale
        alpha = mass * jnp.exp(scale)
        beta = passage.weight[:, 0] * jnp.exp(-scale) * alpha.sum()
        return Instant((alpha / alpha.sum())[:, None] * self._rates(cell), beta, beta)
