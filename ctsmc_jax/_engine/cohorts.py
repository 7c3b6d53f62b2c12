"""The cell step for any waiting law.

What enters a state during a cell is carried as p cohorts, born at the cell's Gauss nodes. The laws
are evaluated for a whole chunk of cells first, so that the step itself is multiply-adds.
"""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Inexact, Int

from . import history
from .cell import Cell, Instant, Passage, either, log_ratios, side_by_side
from .equilibrium import equilibrium
from .fates import old_cohorts, own_cohorts, rates
from .hazards import Hazards, modify
from .linear import dot, invert, solve_by_series
from .quadrature import gauss
from .scaled import EMPTY, Alive, capped_exp
from .scheme import Scheme

# A larger renewal system is not inverted, which takes the cube of its size.
_LARGEST_INVERTED = 40


class Past(NamedTuple):
    """The shape of the history: the age of the stay that began at a known time, and the blocks."""

    origin: Float[Array, " cell"]
    widths: Float[Array, "block cell"]


class Operator(NamedTuple):
    """The linear map of a cell, in pieces. `renewal` solves for entries that lead to entries."""

    exits: list[Float[Array, "channel order cohort cell"]]
    log_stay: Float[Array, "state cohort cell"]
    own_exits: Float[Array, "channel order born cell"]
    own_stay: Float[Array, "state born cell"]
    route: Inexact[Array, "channel state cell"]
    renewal: Inexact[Array, "state order state order cell"] | None
    merging: Float[Array, "two order cell"]
    pair: Int[Array, " cell"]
    first: Bool[Array, " cell"]
    jump: Bool[Array, " cell"] | None
    start: Float[Array, "state cohort cell"] | None
    widths: Float[Array, "block cell"]


class Trace(NamedTuple):
    """The old cohorts' exits, the cell's entries, and the log scale of those entries."""

    left: Inexact[Array, "channel order cell"]
    entries: Inexact[Array, "state order cell"]
    scale: Float[Array, "state cell"]


def _beside(exits: list[Array], by_cohort: Array) -> Iterator[tuple[Array, Array]]:
    """Each part of the exits with its own cohorts of a `[channel, cohort, cell]` array."""
    edges = np.cumsum([part.shape[2] for part in exits])[:-1]
    for part, own in zip(exits, jnp.split(by_cohort[:, None], edges, axis=2), strict=True):
        yield part, own[: len(part)]


class Cohorts(eqx.Module):
    """The cohort scheme. `tilt` is a factor on every counted jump, for generating functions."""

    hazards: Hazards
    effects: Float[Array, "covariate state state"] | None
    before: Float[Array, " block"]
    scheme: Scheme = eqx.field(static=True)
    tilt: Inexact[Array, ""] | None = None

    @property
    def footprint(self) -> int:
        renewal = (self.hazards.states * self.scheme.order) ** 2 if self._inverts else 0
        return (
            len(self.hazards.entered.source) * self.scheme.ages + self.hazards.route.size + renewal
        )

    @property
    def _inverts(self) -> bool:
        return self.hazards.states * self.scheme.order <= _LARGEST_INVERTED

    @property
    def _newborn(self) -> np.ndarray:
        return np.eye(self.scheme.cohorts, 1)

    def begin(self, lanes: int) -> tuple[Past, Alive, Array]:
        states = self.hazards.states
        dtype = (self.before if self.tilt is None else self.tilt).dtype
        mass = jnp.zeros((states, self.scheme.cohorts, lanes), dtype)
        past = Past(jnp.zeros(lanes), jnp.tile(self.before[:, None], (1, lanes)))
        probe = jnp.zeros((states, self.scheme.order, lanes), dtype)
        return past, Alive(mass, jnp.zeros((states, lanes))), probe

    def operators(self, history: Past, cells: Cell) -> tuple[Past, Operator]:
        history, pasts = lax.scan(lambda past, cell: (self._age(past, cell), past), history, cells)
        return history, self._operator(*side_by_side((pasts, cells)))

    def _age(self, past: Past, cell: Cell) -> Past:
        assert cell.pair is not None
        jump = jnp.array(False) if cell.jump is None else cell.jump
        elapsed = 0.0 if cell.elapsed is None else jnp.nan_to_num(cell.elapsed)
        origin = jnp.where(cell.first, elapsed, jnp.where(jump, 0, past.origin + cell.width))
        widths = history.push(past.widths, cell.width, cell.pair)
        return Past(origin, history.restart(self.scheme, widths, self.before, cell.first, jump))

    def _operator(self, past: Past, cell: Cell) -> Operator:
        assert cell.pair is not None
        hazards, scheme, order = self.hazards, self.scheme, self.scheme.order
        factor, route = modify(hazards, log_ratios(self.effects, cell.covariates))
        ages = history.cohort_ages(order, *past)
        exits, log_stay = old_cohorts(hazards, scheme, factor, ages, cell.width)
        own_exits, own_stay = own_cohorts(hazards, scheme, factor, cell.width)
        if (instant := either(cell.jump, cell.peek)) is not None:
            now = rates(hazards, scheme, factor, jnp.where(instant, ages, 1), past.widths)
            exits = [jnp.where(instant, rate / order, part) for part, rate in _beside(exits, now)]
        route = self._open(route, cell)
        start = None
        if cell.means is not None and cell.elapsed is not None:
            start = equilibrium(hazards, factor, cell.means, self.before[:, None], order)
            start = jnp.where(jnp.isnan(cell.elapsed), start, self._newborn)
        return Operator(
            exits,
            log_stay,
            own_exits,
            own_stay,
            route,
            self._inverse(route, own_exits) if self._inverts else None,
            history.merging(order, past.widths, cell.width, cell.pair),
            cell.pair,
            cell.first,
            cell.jump,
            start,
            past.widths,
        )

    def _inverse(self, route: Array, own_exits: Array) -> Array:
        states, order = self.hazards.states, self.scheme.order
        again = self.hazards.by_state(route[:, :, None, None] * own_exits[:, None])
        again = again.transpose(1, 2, 0, 3, 4).reshape(states * order, states * order, -1)
        return invert(jnp.eye(len(again))[..., None] - again).reshape(*(states, order) * 2, -1)

    def _open(self, route: Array, cell: Cell) -> Array:
        """The routes, closed where no jump may happen and tilted where jumps are counted."""
        if cell.watched is not None:
            route = route * ~(cell.watched if cell.jump is None else cell.watched & ~cell.jump)
        if cell.peek is not None:
            route = route * ~cell.peek
        if self.tilt is not None:
            route = route * (self.tilt if cell.counted is None else self.tilt**cell.counted)
        return jnp.broadcast_to(route, (*route.shape[:2], len(cell.width)))

    def advance(
        self, operator: Operator, alive: Alive, probe: Array | None, complete: bool
    ) -> tuple[Array, Array, Array, Trace]:
        hazards, (mass, scale) = self.hazards, alive

        # Old cohorts leave, and the newborn may leave again.
        parts = _beside(operator.exits, hazards.of_source(mass))
        left = reduce(jnp.add, (hazards.filled(dot(exits, held, 2)) for exits, held in parts))
        feeds = hazards.reach | np.eye(hazards.states, dtype=bool) if complete else hazards.reach
        entry_scale = jnp.where(feeds[..., None], scale[:, None], EMPTY).max(0)
        inflow = dot(self._routes(operator, scale, entry_scale), left[:, None], 0)
        entries = self._renew(operator, inflow if probe is None else inflow + probe, entry_scale)

        # Each state takes the scale of its survivors or of its newborn, whichever is the larger.
        born = entries * operator.own_stay
        decay = lax.stop_gradient(jnp.where(mass != 0, operator.log_stay, EMPTY).max(1))
        old_scale = scale if operator.jump is None else jnp.where(operator.jump, EMPTY, scale)
        size = lax.stop_gradient(jnp.abs(born).max(1))
        level = entry_scale + jnp.log(jnp.where(size > 0, size, 1))
        new_scale = jnp.maximum(old_scale + decay, jnp.where(size > 0, level, EMPTY))
        if complete:
            new_scale = jnp.where(new_scale > EMPTY / 2, new_scale, entry_scale)
        born = born * (capped_exp(level - new_scale) / jnp.where(size > 0, size, 1))[:, None]
        stayed = mass * capped_exp(operator.log_stay + (old_scale - new_scale)[:, None])

        blocks = history.merge(born, stayed[:, 1:], operator.pair, operator.merging)
        mass = jnp.concatenate([stayed[:, :1], blocks], 1)
        if operator.jump is not None:
            mass = jnp.where(operator.jump, born.sum(1, keepdims=True) * self._newborn, mass)
        start = self._newborn if operator.start is None else operator.start
        mass = jnp.where(operator.first, start, mass)
        trace = Trace(left, entries, entry_scale)
        return mass, mass.sum(1), jnp.where(operator.first, 0, new_scale), trace

    def _routes(self, operator: Operator, scale: Array, entry_scale: Array) -> Array:
        """[channel, state, 1, cell]: from exits on their sources' scale to entries on their own."""
        rescale = capped_exp(self.hazards.of_source(scale)[:, None] - entry_scale)
        return (operator.route * rescale)[:, :, None]

    def _again(self, operator: Operator, entries: Array) -> Array:
        """[channel, 1, order, cell]: the exits of the cell's own entries."""
        return dot(operator.own_exits, self.hazards.of_source(entries)[:, None], 2)[:, None]

    def _renew(self, operator: Operator, inflow: Array, scale: Array) -> Array:
        """Solve entries = inflow + the flow out of those entries. The inverse needs no gradient."""
        routes, inverse = self._routes(operator, scale, scale), operator.renewal

        def excess(entries: Array) -> Array:
            return entries - dot(routes, self._again(operator, entries), 0)

        if inverse is None:
            return lax.custom_linear_solve(excess, inflow, solve_by_series, solve_by_series)
        linked = self.hazards.reach.T | np.eye(self.hazards.states, dtype=bool)
        link = jnp.where(linked[..., None], capped_exp(scale - scale[:, None]), 0)

        def solve(_: object, inflow: Array) -> Array:
            return dot(inverse, (link[:, :, None] * inflow)[:, None], 2, 3)

        def solve_transposed(_: object, weight: Array) -> Array:
            return dot(inverse, (link[:, None] * weight[:, :, None])[:, :, :, None], 0, 1)

        return lax.custom_linear_solve(excess, inflow, solve, solve_transposed)

    def expected(self, operator: Operator, cell: Cell, passage: Passage) -> tuple[Array, Array]:
        left, entries, entry_scale = passage.trace
        flow = self._routes(operator, passage.alive.scale, entry_scale) * left[:, None]
        flow += self._routes(operator, entry_scale, entry_scale) * self._again(operator, entries)
        flow = self.hazards.by_state(flow * passage.probe)
        waited = 1 - gauss(self.scheme.order).nodes[:, None]
        time = passage.posterior - ((flow.sum(0) - flow.sum(1)) * waited).sum(1)
        return time * cell.width, flow.sum(2)

    def instant(self, operator: Operator, cell: Cell, passage: Passage) -> Instant:
        assert cell.means is not None
        hazards, scale, total = self.hazards, passage.alive.scale, passage.alive.total
        factor, route = modify(hazards, log_ratios(self.effects, cell.covariates))
        leaving = passage.trace.left.sum(1) * hazards.of_source(jnp.exp(scale)) / total
        aged = equilibrium(hazards, factor, cell.means, operator.widths, self.scheme.order)
        return Instant(
            hazards.by_state(leaving[:, None] * route),
            passage.probe.mean(1) * capped_exp(-passage.trace.scale) * total,
            (passage.weight * aged).sum(1) * jnp.exp(-scale) * total,
        )
