"""The cell step where every law is exponential: no history, and a matrix exponential a cell."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, Inexact

from .cell import Cell, Instant, Passage, log_ratios, side_by_side
from .exponential import Series, exponential
from .scaled import EMPTY, Alive, capped_exp, from_log, log_size


class Operator(NamedTuple):
    """The matrix of one cell, as `mantissa * exp(scale)`."""

    mantissa: Inexact[Array, "state state cell"]
    scale: Float[Array, "state state cell"]
    first: Bool[Array, " cell"]


class Markov(eqx.Module):
    """A Markov chain, by its rates. `tilt` is a factor on every counted jump.

    Without effects or a tilt, all cells have one generator and share its `series`.
    """

    rates: Float[Array, "state state"]
    effects: Float[Array, "covariate state state"] | None
    series: Series | None
    tilt: Inexact[Array, ""] | None = None

    @property
    def footprint(self) -> int:
        return 256 + 20 * self.rates.size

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

    def _operator(self, cell: Cell, matrix: Array, log_stay: Array, rates: Array) -> Operator:
        diagonal = jnp.eye(len(matrix), dtype=bool)[..., None]
        # Staying put has a closed form, which outlasts the underflow of the matrix.
        closed = diagonal & (jnp.abs(matrix) < 1e6 * jnp.finfo(matrix.dtype).tiny)
        if cell.watched is not None:
            closed |= cell.watched
        if cell.jump is not None:
            matrix, closed = jnp.where(cell.jump, rates, matrix), closed & ~cell.jump
        size = jnp.abs(stop_gradient(matrix))
        mantissa, scale = from_log(log_stay)
        return Operator(
            jnp.where(
                closed, diagonal * mantissa, matrix * (1 / jnp.where(size > 0, size, jnp.inf))
            ),
            jnp.where(closed, jnp.where(diagonal, scale, EMPTY), log_size(matrix)),
            cell.first,
        )

    def _from_generator(self, cell: Cell, generator: Array, rates: Array) -> Operator:
        log_stay = (generator.real * jnp.eye(len(rates))[..., None]).sum(1)
        return self._operator(cell, exponential(generator, self.tilt is None), log_stay, rates)

    def operators(self, history: None, cells: Cell) -> tuple[None, Operator]:
        cells = side_by_side(cells)
        if self.series is None or self.tilt is not None:
            return None, self._from_generator(cells, *self._generator(cells))
        log_stay = -self.rates.sum(1)[:, None] * cells.width
        matrix = self.series.over(cells.width)
        return None, self._operator(cells, matrix, log_stay, self.rates[..., None])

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
        _, pull = jax.vjp(
            lambda *both: self._from_generator(cell, *both).mantissa, generator, rates
        )
        by_generator, by_rates = pull(passage.probe)
        time = jnp.diagonal(by_generator).T * cell.width
        return time, (by_generator * cell.width + by_rates) * rates

    def instant(self, operator: Operator, cell: Cell, passage: Passage) -> Instant:
        mass, scale = passage.alive
        alpha = mass * jnp.exp(scale)[:, None] / passage.alive.total
        beta = passage.weight[:, 0] * jnp.exp(-scale) * passage.alive.total
        return Instant(alpha * self._rates(cell), beta, beta)
