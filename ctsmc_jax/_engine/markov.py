"""The method where every law is exponential: no history, and a matrix exponential for a cell."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float, Inexact

from .._arrays import AnyArray, float_dtype
from .exponential import exponential, shared_exponential
from .hazards import Hazards, Ways
from .layout.page import Page
from .layout.pages import Shape
from .linear import added
from .loops import scan_lanes
from .method import Expected, Inputs, Instant
from .scaled import EMPTY, Seen, capped_exp, from_log, log_size, normalised


class Alive(NamedTuple):
    """Each state's mass is `mass * exp(scale)`."""

    mass: Inexact[Array, " state"]
    scale: Float[Array, " state"]


class Crossing(NamedTuple):
    """A page as the sweeps saw it. `moves` takes the masses `before` a step to those after it."""

    rates: Float[Array, "step state state"]
    matrix: Float[Array, "step state state"]
    closed: AnyArray
    moves: Float[Array, "step state state"]
    before: Alive
    after: Alive
    weight: Float[Array, "step state"] | None = None


def _rates(ways: Ways, log_ratios: Array | None) -> Float[Array, "*step state state"]:
    count = ways.route.shape[-2]
    rates = added(ways.parameters[..., w, :1] * ways.route[..., w, :] for w in range(count))
    return rates if log_ratios is None else rates * jnp.exp(log_ratios)


def _total(rates: Array) -> Array:
    return (
        added(rates[..., y] for y in range(rates.shape[-1]))
        if rates.shape[-1] < 9
        else rates.sum(-1)
    )


class Markov(eqx.Module):
    """`tilt` is a factor on every counted jump. With `pools_scores` all cells share one series.

    With `complete`, states that hold no mass get their backward weights too.
    """

    hazards: Hazards
    tilt: Inexact[AnyArray, ""] | None
    shape: Shape = eqx.field(static=True)
    pools_scores: bool = eqx.field(static=True)
    complete: bool = eqx.field(static=True)
    fixed: bool = eqx.field(static=True, default=False)

    def begin(self) -> tuple[Alive, np.ndarray]:
        zeros: AnyArray = np.zeros(len(self.hazards.ways.route), float_dtype())
        return Alive(zeros if self.tilt is None else zeros.astype(self.tilt.dtype), zeros), zeros

    def _exponentials(self, generator: Array) -> Array:
        found = exponential(jnp.moveaxis(generator, 0, -1), self.tilt is None, self.fixed)
        return jnp.moveaxis(found, -1, 0)

    def _shared(self, rates: Array, width: Array, fixed: bool) -> Array:
        return jnp.moveaxis(shared_exponential(rates, width, fixed), -1, 0)

    def forward(self, state: Alive, page: Page, inputs: Inputs) -> tuple[Alive, Seen, Crossing]:
        cell, ways, states = page.cell, self.hazards.ways, inputs.reading.shape[1]
        rates = moving = _rates(inputs.ways_or(self.hazards), inputs.log_ratios)
        diagonal, width = np.eye(states, dtype=bool), cell.width[:, None, None]
        log_stay = -_total(rates)[..., None] * width
        if self.tilt is not None:
            counted = True if cell.counted is None else cell.counted[:, None, None]
            moving = rates * jnp.where(counted, self.tilt, 1)
        if self.pools_scores:
            matrix = self._shared(_rates(ways, None), cell.width, self.fixed)
        else:
            matrix = self._exponentials(jnp.where(diagonal, log_stay, moving * width))

        # Staying put has a closed form, which outlasts the underflow of the matrix.
        closed = diagonal & (jnp.abs(matrix) < 1e6 * jnp.finfo(width.dtype).tiny)
        if cell.watched is not None:
            closed |= cell.watched[:, None, None]
        if cell.jump is not None:
            jump = (cell.jump & page.closing)[:, None, None]
            matrix, closed = jnp.where(jump, moving, matrix), closed & ~jump
        size = jnp.abs(stop_gradient(matrix))
        (stays, log_stay), (gain, reading) = from_log(log_stay), from_log(inputs.reading)
        mantissa = jnp.where(closed, stays, matrix * (1 / jnp.where(size > 0, size, jnp.inf)))
        scale = jnp.where(closed, jnp.where(diagonal, log_stay, EMPTY), log_size(matrix))
        first = (cell.first & page.closing)[:, None, None]
        gain, reading = (
            jnp.where(page.closing[:, None], a, b) for a, b in ((gain, 1), (reading, 0))
        )
        mantissa = jnp.where(first, diagonal, jnp.where(closed & ~diagonal, 0, mantissa))
        items = mantissa * gain[:, None], jnp.where(first, 0, scale), reading, first[:, 0, 0]
        state, (moves, before, after, offset) = scan_lanes(
            lambda *given: self._step(*given), state, items, self.shape.lanes
        )
        seen = Seen(after.mass * jnp.exp(after.scale), offset)
        return state, seen, Crossing(rates, matrix, closed, moves, before, after)

    def _step(self, alive: Alive, item: tuple[Array, ...]) -> tuple[Alive, tuple]:
        mantissa, scale, reading, first = item
        alive = Alive(jnp.where(first, 1, alive.mass), jnp.where(first, 0, alive.scale))
        levels = alive.scale[:, None] + scale
        top = jnp.maximum(jnp.where(alive.mass[:, None] != 0, levels, EMPTY).max(0), EMPTY)
        if self.complete:
            top = jnp.where(top > EMPTY / 2, top, levels.max(0))
        moves = mantissa * capped_exp(levels - top)
        mass = (alive.mass[:, None] * moves).sum(0)
        size = jnp.abs(stop_gradient(mass))
        level = top + reading + jnp.log(jnp.where(size > 0, size, 1))
        after, offset = normalised(level, size > 0, self.complete)
        factor = jnp.where(size > 0, 1 / jnp.where(size > 0, size, 1), 0)
        if self.complete:
            factor = capped_exp(top + reading - offset - after)
        else:
            after = jnp.where(size > 0, after, EMPTY)
        settled = Alive(mass * factor, after)
        return settled, (moves * factor, alive, settled, offset)

    def backward(self, weights: Array, page: Page, trace: Crossing) -> tuple[Array, Crossing]:
        final = jnp.exp(trace.after.scale)
        total = _total(trace.after.mass * final)[:, None]
        final = jnp.where(total != 0, final / jnp.where(total != 0, total, 1), 0)

        def step(weight: Array, item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            moves, last, final = item
            weight = jnp.where(last, final, weight)
            return (moves * weight).sum(1), weight

        items = trace.moves, page.cell.last & page.closing, final
        weights, weight = scan_lanes(step, weights, items, self.shape.lanes, reverse=True)
        return weights, trace._replace(weight=weight)

    def _slopes(self, page: Page, passage: Crossing, pooled: bool) -> tuple[Array, Array, Array]:
        """The posterior, the time in each state, and the derivative in each rate but for that time.

        With `pooled`, the first step has the whole page's derivative through the exponentials.
        """
        assert passage.weight is not None
        cell, rates, closed = page.cell, passage.rates, passage.closed
        diagonal, width = np.eye(rates.shape[1], dtype=bool), cell.width[:, None, None]
        pairs = passage.before.mass[:, :, None] * passage.moves * passage.weight[:, None]
        pairs = jnp.where(cell.first[:, None, None] | (page.stop < 0)[:, None, None], 0, pairs)
        known = closed | (passage.matrix == 0)
        by_matrix = jnp.where(known, 0, pairs / jnp.where(known, 1, passage.matrix))
        by_rates = jnp.zeros_like(rates)
        if cell.jump is not None:
            jump = (cell.jump & page.closing)[:, None, None]
            by_rates, by_matrix = jnp.where(jump, by_matrix, 0), jnp.where(jump, 0, by_matrix)
        stays = jnp.where(closed, pairs, 0)
        if pooled:
            pull = jax.vjp(lambda rates: self._shared(rates, cell.width, True), rates[0])[1]
            by_rates = by_rates.at[0].add(pull(by_matrix)[0])
        else:
            # The transpose of the exponential's derivative is that derivative, transposed.
            generator = jnp.where(diagonal, -_total(rates)[..., None], rates) * width
            change = jax.jvp(self._exponentials, (generator,), (by_matrix.swapaxes(1, 2),))[1]
            by_rates, stays = by_rates + change.swapaxes(1, 2) * width, stays + change
        time = _total(jnp.where(diagonal, stays, 0)) * width[..., 0]
        posterior = jnp.where(page.closing[:, None], passage.after.mass * passage.weight, 0)
        return posterior, time, jnp.where(diagonal, 0, by_rates)

    def scores(self, page: Page, inputs: Inputs, passage: Crossing) -> tuple[Inputs, Ways]:
        posterior, time, by_rates = self._slopes(page, passage, self.pools_scores)
        pull = jax.vjp(_rates, inputs.ways_or(self.hazards), inputs.log_ratios)[1]
        by_ways, by_ratios = pull(by_rates - time[..., None])
        return Inputs(posterior, by_ratios, None), by_ways

    def expected(self, page: Page, inputs: Inputs, passage: Crossing) -> Expected:
        posterior, time, by_rates = self._slopes(page, passage, False)
        return Expected(posterior, time, by_rates * passage.rates)

    def instant(self, page: Page, inputs: Inputs, passage: Crossing) -> Instant:
        assert passage.weight is not None
        mass, scale = passage.after
        total = _total(mass * jnp.exp(scale))[:, None]
        total = jnp.where(total != 0, total, 1)
        beta = passage.weight * jnp.exp(-scale) * total
        return Instant((mass * jnp.exp(scale) / total)[..., None] * passage.rates, beta, beta)
