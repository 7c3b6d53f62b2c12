"""The cell step for any waiting law.

What enters a state during a cell is carried as p cohorts, born at the cell's Gauss nodes. The laws
are evaluated for a whole chunk of cells first, so that the step itself is multiply-adds.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Inexact, Int

from . import history
from .cell import Cell, Instant, Passage, either, log_ratios
from .equilibrium import equilibrium
from .exits import hazard, leave, share_out
from .hazards import Hazards, modify
from .linear import invert
from .quadrature import Spread, gauss, spread
from .scaled import EMPTY, Alive, capped_exp, log_size
from .scheme import Scheme


class Past(NamedTuple):
    """The shape of the history: the age of the stay that began at a known time, and the blocks."""

    origin: Float[Array, ""]
    widths: Float[Array, " block"]


class Operator(NamedTuple):
    """The linear map of one cell, in pieces."""

    exits: Float[Array, "channel order cohort"]
    log_stay: Float[Array, "state cohort"]
    own_exits: Float[Array, "channel order born"]
    own_stay: Float[Array, "state born"]
    route: Inexact[Array, "channel state"]
    renewal: Inexact[Array, "entry entry"]
    merging: Float[Array, "two order"]
    pair: Int[Array, ""]
    first: Bool[Array, ""]
    jump: Bool[Array, ""] | None
    start: Float[Array, "state cohort"] | None
    widths: Float[Array, " block"]


class Trace(NamedTuple):
    """The old cohorts' exits, the cell's entries, and the log scale of those entries."""

    left: Inexact[Array, "channel order"]
    entries: Inexact[Array, "state order"]
    scale: Float[Array, " state"]


class Cohorts(eqx.Module):
    """The cohort scheme. `tilt` is a factor on every counted jump, for generating functions."""

    hazards: Hazards
    effects: Float[Array, "covariate state state"] | None
    before: Float[Array, " block"]
    scheme: Scheme = eqx.field(static=True)
    tilt: Inexact[Array, ""] | None = None

    @property
    def footprint(self) -> int:
        scheme, states = self.scheme, self.hazards.states
        points = scheme.cohorts * (scheme.order + 2) + (scheme.young + 1) * scheme.order * scheme.nodes
        return len(self.hazards.source) * points + (states * scheme.order) ** 2

    def begin(self) -> tuple[Past, Alive, Array]:
        states = self.hazards.states
        dtype = (self.before if self.tilt is None else self.tilt).dtype
        alive = Alive(jnp.zeros((states, self.scheme.cohorts), dtype), jnp.zeros(states))
        past = Past(jnp.zeros(()), self.before)
        return past, alive, jnp.zeros((states, self.scheme.order), dtype)

    def operators(self, history: Past, cells: Cell) -> tuple[Past, Operator]:
        def age(past: Past, cell: Cell) -> tuple[Past, Past]:
            return jax.vmap(self._age)(past, cell), past

        history, pasts = lax.scan(age, history, cells)
        operators = jax.vmap(jax.vmap(self._operator))(pasts, cells)
        return history, operators._replace(renewal=invert(operators.renewal))

    def _age(self, past: Past, cell: Cell) -> Past:
        assert cell.pair is not None
        jump = jnp.array(False) if cell.jump is None else cell.jump
        elapsed = 0.0 if cell.elapsed is None else jnp.nan_to_num(cell.elapsed)
        origin = jnp.where(cell.first, elapsed, jnp.where(jump, 0, past.origin + cell.width))
        widths = history.push(past.widths, cell.width, cell.pair)
        return Past(origin, history.restart(self.scheme, widths, self.before, cell.first, jump))

    def _operator(self, past: Past, cell: Cell) -> Operator:
        """With `renewal` not yet inverted."""
        assert cell.pair is not None
        hazards, order = self.hazards, self.scheme.order
        factor, route = modify(hazards, log_ratios(self.effects, cell.covariates))
        ages = history.cohort_ages(order, *past)
        exits, log_stay = self._old_cohorts(factor, ages, cell.width)
        own_exits, own_stay = self._own_cohorts(factor, cell.width)
        if (instant := either(cell.jump, cell.peek)) is not None:
            rates = self._rates(factor, jnp.where(instant, ages, 1), past.widths)
            exits = jnp.where(instant, rates[:, None] / order, exits)
        if cell.watched is not None:
            route = route * ~(cell.watched if cell.jump is None else cell.watched & ~cell.jump)
        if cell.peek is not None:
            route = route * ~cell.peek
        if self.tilt is not None:
            route = route * (self.tilt if cell.counted is None else self.tilt**cell.counted)
        again = hazards.by_state(route[:, :, None, None] * own_exits[:, None])
        size = hazards.states * order
        start = None
        if cell.means is not None and cell.elapsed is not None:
            start = equilibrium(hazards, factor, cell.means, self.before, order)
            start = jnp.where(jnp.isnan(cell.elapsed), start, self._newborn)
        return Operator(
            exits,
            log_stay,
            own_exits,
            own_stay,
            route,
            jnp.eye(size) - again.transpose(1, 2, 0, 3).reshape(size, size),
            history.merging(order, past.widths, cell.width, cell.pair),
            cell.pair,
            cell.first,
            cell.jump,
            start,
            past.widths,
        )

    @property
    def _newborn(self) -> np.ndarray:
        return np.eye(1, self.scheme.cohorts)

    def _old_cohorts(self, factor: Array | None, ages: Array, width: Array) -> tuple[Array, Array]:
        """Exits at the cell's nodes, and log P(staying). A block's coordinate runs back in time."""
        scheme = self.scheme
        split = 1 + scheme.young * scheme.order
        parts = [(ages[:split], gauss(scheme.nodes, scheme.bunch))]
        if split < len(ages):
            parts.append((ages[split:], gauss(scheme.order)))
        exits, log_stay = [], []
        for part, rule in parts:
            leaving = leave(self.hazards, factor, part, width, rule)
            exits.append(share_out(leaving, spread(scheme.order, rule, 1, 0)))
            log_stay.append(leaving.log_stay[:, -1])
        return jnp.concatenate(exits, -1), jnp.concatenate(log_stay, -1)

    def _own_cohorts(self, factor: Array | None, width: Array) -> tuple[Array, Array]:
        """The same for cohorts born in the cell, with the probability of staying itself."""
        order, rule = self.scheme.order, gauss(self.scheme.nodes, self.scheme.bunch)
        born = gauss(order).nodes
        spreads = zip(*(spread(order, rule, node, 0) for node in born), strict=True)
        leaving = leave(self.hazards, factor, jnp.zeros(order), width * born, rule)
        exits = share_out(leaving, Spread(*(np.stack(each, -1) for each in spreads)))
        return exits, jnp.exp(leaving.log_stay[:, -1])

    def _rates(self, factor: Array | None, ages: Array, widths: Array) -> Array:
        """Each cohort's rate of leaving now.

        A hazard may be unbounded at age 0, so a young block counts as a polynomial density times
        the survival function. Where merging may have bent that shape, the hazard is tempered until
        survival falls by a factor e at most, or dividing by it would magnify the error.
        """
        hazards, scheme = self.hazards, self.scheme
        block, rule = gauss(scheme.order), gauss(scheme.nodes, scheme.bunch)
        rates = hazard(hazards, factor, ages)
        real, edges = widths[: scheme.young] > 0, history.young_edges(widths)[: scheme.young]
        widths = jnp.where(real, widths[: scheme.young], 1)
        log_stay = hazards.of_source(leave(hazards, factor, edges, widths, block).log_stay)
        temper = 1 / (1 - log_stay[:, -1] * (np.arange(scheme.young) > 0))
        tempered = temper if factor is None else temper * factor[:, None]
        exits = share_out(leave(hazards, tempered, edges, widths, rule), spread(scheme.order, rule, 0, 1))
        young = exits * capped_exp(-temper[:, None] * log_stay[:, :-1])
        young = young / (temper[:, None] * widths * block.weights[:, None])
        split = 1 + scheme.young * scheme.order
        young = young.swapaxes(1, 2).reshape(len(rates), split - 1)
        young = jnp.where(real.repeat(scheme.order), young, rates[:, 1:split])
        return jnp.concatenate([rates[:, :1], young, rates[:, split:]], 1)

    def advance(
        self, operator: Operator, alive: Alive, probe: Array | None, complete: bool
    ) -> tuple[Array, Array, Trace]:
        hazards, (mass, scale) = self.hazards, alive
        states, order = hazards.states, self.scheme.order

        # Old cohorts leave, and the newborn may leave again: the renewal system.
        left = (hazards.of_source(mass)[:, None] * operator.exits).sum(-1)
        feeds = hazards.reach | np.eye(states, dtype=bool) if complete else hazards.reach
        entry_scale = jnp.where(feeds, scale[:, None], EMPTY).max(0)
        inflow = (self._routing(operator, scale, entry_scale)[..., None] * left[:, None]).sum(0)
        if probe is not None:
            inflow = inflow + probe
        linked = hazards.reach.T | np.eye(states, dtype=bool)
        link = jnp.where(linked, capped_exp(entry_scale - entry_scale[:, None]), 0)
        renewal = operator.renewal.reshape(states, order, states, order)
        entries = (renewal * (link[:, :, None] * inflow)[:, None]).sum((2, 3))

        # Each state takes the scale of its survivors or of its newborn, whichever is the larger.
        born = entries * operator.own_stay
        decay = lax.stop_gradient(jnp.where(mass != 0, operator.log_stay, EMPTY).max(1))
        old_scale = scale if operator.jump is None else jnp.where(operator.jump, EMPTY, scale)
        new_scale = jnp.maximum(old_scale + decay, entry_scale + log_size(jnp.abs(born).max(1)))
        if complete:
            new_scale = jnp.where(new_scale > EMPTY / 2, new_scale, entry_scale)
        born = born * capped_exp(entry_scale - new_scale)[:, None]
        stayed = mass * capped_exp(operator.log_stay + (old_scale - new_scale)[:, None])

        blocks = jnp.concatenate([born, stayed[:, 1:]], 1)
        blocks = history.merge(blocks, operator.pair, operator.merging)
        mass = jnp.concatenate([stayed[:, :1], blocks], 1)
        if operator.jump is not None:
            mass = jnp.where(operator.jump, born.sum(1, keepdims=True) * self._newborn, mass)
        start = self._newborn if operator.start is None else operator.start
        return (
            jnp.where(operator.first, start, mass),
            jnp.where(operator.first, 0, new_scale),
            Trace(left, entries, entry_scale),
        )

    def _routing(self, operator: Operator, scale: Array, entry_scale: Array) -> Array:
        """`route`, from the scale of each channel's source to that of each state's entries."""
        return operator.route * capped_exp(self.hazards.of_source(scale)[:, None] - entry_scale)

    def expected(self, operators: Operator, cells: Cell, passages: Passage) -> tuple[Array, Array]:
        return jax.vmap(jax.vmap(self._expected))(operators, cells, passages)

    def _expected(self, operator: Operator, cell: Cell, passage: Passage) -> tuple[Array, Array]:
        hazards, (left, entries, entry_scale) = self.hazards, passage.trace
        own = (operator.own_exits * hazards.of_source(entries)[:, None]).sum(-1)
        flow = self._routing(operator, passage.alive.scale, entry_scale)[..., None] * left[:, None]
        flow += self._routing(operator, entry_scale, entry_scale)[..., None] * own[:, None]
        flow = hazards.by_state(flow * passage.probe)
        waited = 1 - gauss(self.scheme.order).nodes
        time = passage.posterior - ((flow.sum(0) - flow.sum(1)) * waited).sum(-1)
        return time * cell.width, flow.sum(-1)

    def instant(self, operator: Operator, cell: Cell, passage: Passage) -> Instant:
        assert cell.means is not None
        hazards, (mass, scale) = self.hazards, passage.alive
        factor, route = modify(hazards, log_ratios(self.effects, cell.covariates))
        total = (mass.sum(1) * jnp.exp(scale)).sum()
        leaving = passage.trace.left.sum(1) * hazards.of_source(jnp.exp(scale)) / total
        aged = equilibrium(hazards, factor, cell.means, operator.widths, self.scheme.order)
        return Instant(
            hazards.by_state(leaving[:, None] * route),
            passage.probe.mean(1) * jnp.exp(-passage.trace.scale) * total,
            (passage.weight * aged).sum(1) * jnp.exp(-scale) * total,
        )
