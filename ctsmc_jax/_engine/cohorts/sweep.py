"""The method for any waiting law: a page's laws are evaluated first, and a scan then crosses it."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from ..._arrays import AnyArray, float_dtype
from ..._model.graph import reachable
from ..hazards import Hazards, Ways, modify
from ..layout.items import Items
from ..layout.page import Page
from ..layout.pages import Shape
from ..linear import added, invert
from ..loops import scan_lanes, stacked
from ..method import Expected, Inputs, Instant
from ..quadrature import basis, gauss
from ..scaled import EMPTY, Seen, capped_exp, from_log
from ..scheme import Rules
from .equilibrium import equilibrium
from .operators import Demand, Kernel, fetch
from .steps import (
    BORN,
    KEPT,
    MERGED,
    NOTHING,
    Fixed,
    Retreat,
    Scales,
    State,
    Step,
    Trace,
    Weights,
    advance,
    links,
    retreat,
)

# A larger renewal system is not inverted, which takes the cube of its size.
_LARGEST_INVERTED = 40


class Passage(NamedTuple):
    """A page as the forward sweep saw it, and then the backward one."""

    kernel: Kernel
    shares: Array | None
    fixed: Fixed
    steps: Step
    route: Float[Array, "step state way state"]
    own_exits: Float[Array, "step state way cohort node"]
    ahead: Trace
    back: Retreat | None = None

    @property
    def scales(self) -> Scales:
        return Scales(*self.ahead.scales.swapaxes(0, 1))

    @property
    def born(self) -> Array:
        return self.ahead.entries * self.steps.own_stay + self.steps.origin[:, None, None]

    @property
    def mass(self) -> Array:
        """Each state's, after a step that closes its cell."""
        scales = self.scales
        born = added(jnp.moveaxis(self.born, 2, 0)) * scales.born * self.steps.gain[:, 1]
        return (self.ahead.kept * capped_exp(scales.top + scales.shift) + born) * jnp.exp(
            scales.after
        )


class Cohorts(eqx.Module):
    """`tilt` is a factor on every counted jump, for generating functions.

    With `complete`, states that hold no mass get their backward weights too.
    """

    hazards: Hazards
    rules: Rules
    tilt: Inexact[AnyArray, ""] | None
    shape: Shape = eqx.field(static=True)
    equilibrium: bool = eqx.field(static=True)
    complete: bool = eqx.field(static=True)
    traced: bool = eqx.field(static=True)
    fixed: bool = eqx.field(static=True, default=False)

    @property
    def pools_scores(self) -> bool:
        return False

    @property
    def order(self) -> int:
        return self.rules.panels.reach.shape[-1]

    def begin(self) -> tuple[State, Weights]:
        (states, ways, _), order, real = self.hazards.ways.route.shape, self.order, float_dtype()
        dtype = real if self.tilt is None else self.tilt.dtype
        groups = self.shape.groups + (self.shape.groups > 1)  # Padding has a spare one.
        zeros: Any = np.zeros
        mass = zeros((groups, self.shape.slots, states, order), dtype)
        born, left = zeros((states, order), dtype), zeros((states, ways, order), dtype)
        scale, level = zeros(states, real), zeros((groups, states), real)
        state = State(mass, level, born, scale, scale, left, born[:, 0], scale + EMPTY)
        return state, Weights(mass.reshape(-1, states, order), born, left)

    def forward(self, state: State, page: Page, inputs: Inputs) -> tuple[State, Seen, Passage]:
        assert page.slots is not None
        hazards, slots, cell, order = self.hazards, page.slots, page.cell, self.order
        count, states = inputs.reading.shape
        local, route = modify(inputs.ways_or(hazards), inputs.log_ratios)
        kernel = Kernel(hazards, self.rules, page, local, self.fixed)
        (operators, shares), index = kernel.operators(), slots.items.index

        gather = functools.partial(fetch, operators)
        live, merging = (index > 0)[..., None], slots.target[:, None] == np.arange(self.shape.slots)
        source = jnp.where(slots.take, BORN, jnp.where(merging, MERGED, KEPT))[..., None, None]
        here = slots.group * self.shape.slots if self.shape.groups > 1 else 0
        parts = jnp.stack([here + jnp.maximum(slots.target, 0), jnp.maximum(slots.other, 0)], 1)
        own, opened = gather(index[:, -1]), self._opened(page, route)
        varies = opened is not route or inputs.log_ratios is not None or inputs.ways is not None
        feeds = reachable(hazards.ways.route.sum(1) > 0)
        if not self.complete:  # A state feeds itself only by way of others.
            feeds = (feeds[:, :, None] & (hazards.ways.route.sum(1) > 0)).any(1)
        # In a caller's program a step would wake other cores to gather from so large an array.
        gathered = (lambda same: same) if self.traced else gather
        fixed = Fixed(gathered, None if varies else hazards.ways.route, feeds, self.complete)

        gain, reading = from_log(inputs.reading)
        surviving = gain if cell.jump is None else jnp.where(cell.jump[:, None], 0, gain)
        origin, start = jnp.where(cell.first, 1 / order, 0).astype(reading.dtype), None
        if self.equilibrium and cell.elapsed is not None and inputs.means is not None:
            origin = jnp.where(jnp.isnan(cell.elapsed), 0, origin)
            start = self._start(page, local, inputs.means)
        elif self.complete:
            start = jnp.zeros((count, 1, 1, 1), reading.dtype)
        nodes = gauss(order).nodes.astype(reading.dtype)
        inverts = states * order <= _LARGEST_INVERTED
        steps = Step(
            None if self.shape.groups == 1 else slots.group,
            jnp.where(live[:, :-1], source, NOTHING).astype(jnp.int32),
            parts,
            slots.other,
            basis(order, slots.cuts[:, 0, :, None] + slots.cuts[:, 1, :, None] * nodes),
            gather(index[:, :-1]) if self.traced else index[:, :-1],
            jnp.where(live[:, -1], jnp.exp(own.log_stay), 0),
            own.exits if self.fixed or not inverts else None,
            _renewal(opened, own.exits, slots.renewals, self.fixed) if inverts else None,
            opened if varies else None,
            page.closing,
            cell.first,
            jnp.stack([surviving, gain], 1),
            reading,
            origin,
            start,
        )
        state, trace = scan_lanes(functools.partial(advance, fixed), state, steps, self.shape.lanes)
        passage = Passage(kernel, shares, fixed, steps, route, own.exits, trace)
        mass = jnp.where(page.closing[:, None], passage.mass, 0)
        return state, Seen(mass, jnp.where(page.closing, passage.scales.offset[:, 0], 0)), passage

    def _start(self, page: Page, local: object, means: Array) -> Array:
        aged = equilibrium(self.hazards, local, means, page, self.order)  # pyright: ignore
        return jnp.where(jnp.isnan(page.cell.elapsed)[:, None, None, None], aged, 0)  # pyright: ignore

    def _opened(self, page: Page, route: Array) -> Array:
        """The routes, closed at a peek and tilted where jumps are counted."""
        cell = page.cell
        if cell.peek is not None:
            route = jnp.where(cell.peek[:, None, None, None], 0, route)
        if self.tilt is not None:
            counted = True if cell.counted is None else cell.counted[:, None, None, None]
            route = route * jnp.where(counted, self.tilt, 1)
        return route

    def backward(self, weights: Weights, page: Page, trace: Passage) -> tuple[Weights, Passage]:
        scales, closer = trace.scales, page.closer
        final, total = jnp.exp(scales.after), trace.mass.sum(1, keepdims=True)
        final = jnp.where(total != 0, final / jnp.where(total != 0, total, 1), 0)
        ends = jnp.stack([final[closer] * capped_exp(scales.top + scales.shift[closer]), final], 1)
        items = trace.steps, trace.ahead.stay, trace.ahead.scales, page.cell.last, ends
        step = functools.partial(retreat, trace.fixed)
        weights, back = scan_lanes(step, weights, items, self.shape.lanes, reverse=True)
        return weights, trace._replace(back=back)

    def _shares(self, page: Page, passage: Passage) -> tuple[Array, Array]:
        """The posterior mass of each cohort that stays: in the group's slots, and newborn."""
        assert passage.back is not None
        return passage.ahead.held * passage.back.stayed, passage.born * passage.back.born

    def _flows(self, passage: Passage) -> tuple[Array, Array]:
        """`[step, x, way, y, node]`: the posterior flow for each unit of `route`. And the weight
        of the exits of a cell's own entries, before the routes."""
        ahead, scales = passage.ahead, passage.scales
        assert passage.back is not None
        link, own_link = links(passage.fixed.feeds, scales.before, scales.entry)
        cohorts = range(self.order)
        again = added(
            passage.own_exits[:, :, :, c] * ahead.entries[:, :, None, c, None] for c in cohorts
        )
        flow = ahead.left[:, :, :, None] * link[:, :, None, :, None]
        flow += again[:, :, :, None] * own_link[:, :, None, :, None]
        arriving = passage.back.inflow[:, None, None]
        return flow * arriving, own_link[:, :, None, :, None] * arriving

    def scores(self, page: Page, inputs: Inputs, passage: Passage) -> tuple[Inputs, Ways]:
        ahead, back, kernel = passage.ahead, passage.back, passage.kernel
        assert back is not None
        (stayed, born), (flow, arriving) = self._shares(page, passage), self._flows(passage)
        by_local = kernel.pull_back(
            Demand(
                jnp.concatenate([ahead.held, ahead.entries[:, None]], 1),
                jnp.concatenate([stayed, born[:, None]], 1),
                jnp.stack([back.left, (passage.route[..., None] * arriving).sum(3)], 1),
            ),
            passage.shares,
        )
        by_means = None
        if passage.steps.start is not None:
            pull = jax.vjp(functools.partial(self._start, page), kernel.local, inputs.means)[1]
            more, by_means = pull(jnp.where(page.cell.first[:, None, None, None], back.held, 0))
            by_local = jax.tree.map(jnp.add, by_local, more)
        pull = jax.vjp(modify, inputs.ways_or(self.hazards), inputs.log_ratios)[1]
        by_ways, by_ratios = pull((by_local, added(flow[..., n] for n in range(self.order))))
        return Inputs(stayed.sum((1, 3)) + born.sum(2), by_ratios, by_means), by_ways

    def expected(self, page: Page, inputs: Inputs, passage: Passage) -> Expected:
        stayed, born = self._shares(page, passage)
        posterior = stayed.sum((1, 3)) + born.sum(2)
        flow = (self._flows(passage)[0] * passage.route[..., None]).sum(2)
        waited = (1 - gauss(self.order).nodes).astype(flow.dtype)
        late = added(flow[..., n] * waited[n] for n in range(self.order))
        time = (posterior - late.sum(1) + late.sum(2)) * page.cell.width[:, None]
        return Expected(posterior, time, added(flow[..., n] for n in range(self.order)))

    def entry(self, passage: Passage) -> tuple[Array, Array, Array]:
        """The weight of an entry at each node, its log scale, and the mass at the cell's end."""
        assert passage.back is not None
        return passage.back.inflow, -passage.scales.entry, passage.mass.sum(1)

    def instant(self, page: Page, inputs: Inputs, passage: Passage) -> Instant:
        ahead, back, scales, peek = passage.ahead, passage.back, passage.scales, page.cell.peek
        assert back is not None and inputs.means is not None and peek is not None
        # Elsewhere than at a peek there may be no mass, and dividing by it would spoil gradients.
        total = (passage.mass.sum(1) * jnp.exp(jnp.where(peek, scales.offset[:, 0], 0)))[
            page.closer
        ]
        total = jnp.where(peek & (total != 0), total, 1)[:, None]
        before = jnp.where(peek[:, None], scales.before, 0)
        leaving = jnp.where(page.closing[:, None, None], ahead.left.sum(3), 0)
        leaving *= (jnp.exp(before) / total)[..., None]
        aged = equilibrium(self.hazards, passage.kernel.local, inputs.means, page, self.order)
        return Instant(
            (leaving[..., None] * passage.route).sum(2),
            back.inflow.mean(2) * capped_exp(-scales.entry) * total,
            (back.held * aged).sum((1, 3)) * jnp.exp(-before) * total,
        )


def _inverses(route: Array, own_exits: Array) -> Inexact[Array, "step row"]:
    steps, states, ways, order, _ = own_exits.shape
    route, own_exits = (jnp.moveaxis(each, 0, -1) for each in (route, own_exits))
    again = added(route[:, w, None, :, None] * own_exits[:, w, :, None] for w in range(ways))
    size = states * order
    inverse = invert(jnp.eye(size, dtype=again.dtype)[..., None] - again.reshape(size, size, steps))
    return inverse.reshape(-1, steps).T


def _renewal(
    route: Array, own_exits: Array, steps: Items | None, fixed: bool
) -> Inexact[Array, "step state node state node"]:
    """`[x, c, y, n]`: the entries into y at node n that follow from one into x at node c."""
    (count, states, _, order, _), given = own_exits.shape, jax.lax.stop_gradient((route, own_exits))
    if steps is None:
        return _inverses(*given).reshape(count, states, order, states, order)

    def one(tile: Array) -> Array:
        chosen = steps.users[steps.first_row(tile)]
        return _inverses(*(jnp.take(each, chosen, axis=0, mode="clip") for each in given))

    size = steps.users.shape[1]
    identity = jnp.broadcast_to(
        jnp.eye(states * order, dtype=route.dtype).ravel(), (size, (states * order) ** 2)
    )
    found = stacked(one, identity, steps.count, -(-count // size), fixed)
    found = jnp.take(found.reshape(-1, found.shape[2]), steps.index.ravel(), axis=0, mode="clip")
    return found.reshape(count, states, order, states, order)
