"""One step of the cohort scheme in one lane, and its transpose.

What enters a state during a cell is carried as p cohorts, born at the cell's Gauss nodes. A step
takes one group of slots across the cell, and the cell's last step solves for those births. Each
state's mass has a log scale of its own, so none underflows. Scales carry no gradient: the step is
linear in the masses, and the backward sweep is its transpose.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Inexact, Int

from ..linear import FEW_STATES, added, matmul, solve_by_series, stored
from ..scaled import EMPTY, capped_exp, headroom, normalised
from .operators import Operators

# Where a slot's mass comes from.
NOTHING, KEPT, MERGED, BORN = range(4)


class State(NamedTuple):
    """A slot's mass is `mass * exp(level + shift + scale)`, and the newborn's `born * exp(scale)`.

    `left`, `kept` and `top` gather the exits, the survivors and their level over a cell's steps.
    """

    mass: Inexact[Array, "group slot state cohort"]
    level: Float[Array, "group state"]
    born: Inexact[Array, "state cohort"]
    scale: Float[Array, " state"]
    shift: Float[Array, " state"]
    left: Inexact[Array, "state way node"]
    kept: Inexact[Array, " state"]
    top: Float[Array, " state"]


class Weights(NamedTuple):
    """The derivatives of the log-likelihood in those fields of `State`."""

    mass: Float[Array, "group*slot state cohort"]
    born: Float[Array, "state cohort"]
    left: Float[Array, "state way node"]


class Step(NamedTuple):
    """What both directions read. `group` is None where there is only one.

    `old` is an index for `fetch`. `renewal` solves for entries that lead to entries; without it
    they are summed from `own_exits`. `gain` is the reading's mantissa, for old cohorts and for new.
    """

    group: Int[Array, ""] | None
    source: Int[Array, "slot #state 1"]
    parts: Int[Array, " two"]
    other: Int[Array, ""]
    merging: Float[Array, "two cohort cohort"]
    old: Int[Array, "slot unit"] | Operators
    own_stay: Float[Array, "state cohort"]
    own_exits: Float[Array, "state way cohort node"] | None
    renewal: Inexact[Array, "state node state node"] | None
    route: Inexact[Array, "state way state"] | None
    closing: Bool[Array, ""]
    first: Bool[Array, ""]
    gain: Float[Array, "two state"]
    reading: Float[Array, " state"]
    origin: Float[Array, ""]
    start: Float[Array, "slot state cohort"] | None


class Trace(NamedTuple):
    """What the forward step found. `scales` holds the rows that `Scales` names."""

    held: Inexact[Array, "slot state cohort"]
    stay: Float[Array, "slot state cohort"]
    left: Inexact[Array, "state way node"]
    entries: Inexact[Array, "state node"]
    kept: Inexact[Array, " state"]
    scales: Float[Array, "row state"]


class Scales(NamedTuple):
    """Factors on this group and on the other part of a union, as they were read; then the log
    scales of the cell's start, its entries and this group's survivors; what takes the last two to
    the cell's end; that end's own scale; and the log factor taken out there."""

    mine: Array
    theirs: Array
    before: Array
    entry: Array
    top: Array
    born: Array
    shift: Array
    after: Array
    offset: Array


class Fixed(NamedTuple):
    """What all of a page's steps share. `feeds[x, y]`: mass in x can reach y."""

    fetch: Callable[..., Operators]
    route: Array | None
    feeds: Bool[Array, "state state"]
    complete: bool


def links(feeds: Array, scale: Array, entry: Array) -> tuple[Array, Array]:
    """`[..., x, y]`: from the scale of x's old cohorts, and of its entries, to y's entries."""
    which = jnp.arange(2).reshape(2, *[1] * entry.ndim)
    linked = jnp.minimum(jnp.where(which == 0, scale, entry)[..., None] - entry[..., None, :], 0)
    linked = jnp.exp(jnp.where(feeds | jnp.eye(len(feeds), dtype=bool), linked, EMPTY))
    return linked[0], linked[1]


def _read(by_group: Array, group: Array | None) -> Array:
    return (
        by_group[0]
        if group is None
        else lax.dynamic_index_in_dim(by_group, group, 0, False, allow_negative_indices=False)
    )


def _rows(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _write(by_group: Array, group: Array | None, new: Array) -> Array:
    return (
        new[None]
        if group is None
        else lax.dynamic_update_index_in_dim(by_group, new, group, 0, allow_negative_indices=False)
    )


def _enter(route: Array, link: Array, left: Array) -> Array:
    """From exits by way, to entries."""
    ways = route * link[:, None]
    if len(route) > FEW_STATES:
        return matmul(left.reshape(-1, left.shape[2]).T, ways.reshape(-1, len(route))).T
    return (ways[..., None] * left[:, :, None]).sum((0, 1))


def _enter_back(route: Array, link: Array, weight: Array) -> Array:
    """The transpose of `_enter`."""
    ways = route * link[:, None]
    return matmul(ways, weight) if len(route) > FEW_STATES else (ways[..., None] * weight).sum(2)


def _renew(step: Step, route: Array, link: Array, inflow: Array, transposed: bool) -> Array:
    """Solve entries = inflow + the flow out of those entries. The inverse needs no gradient."""
    inverse, own_exits = step.renewal, step.own_exits

    def ahead(_: object, inflow: Array) -> Array:
        assert inverse is not None
        return (inverse * (link[:, :, None] * inflow[:, None]).swapaxes(1, 2)[..., None]).sum(
            (0, 1)
        )

    def back(_: object, weight: Array) -> Array:
        assert inverse is not None
        return (inverse * (link[:, :, None] * weight)[:, None]).sum((2, 3))

    if own_exits is None:
        return (back if transposed else ahead)(None, inflow)

    def excess(entries: Array) -> Array:
        return entries - _enter(route, link, (own_exits * entries[:, None, :, None]).sum(2))

    def excess_back(weight: Array) -> Array:
        leaving = _enter_back(route, link, weight)
        return weight - (own_exits * leaving[:, :, None]).sum((1, 3))

    solvers: list[Any] = [solve_by_series] * 2 if inverse is None else [ahead, back]
    if transposed:
        return lax.custom_linear_solve(excess_back, inflow, solvers[1], solvers[0])
    return lax.custom_linear_solve(excess, inflow, solvers[0], solvers[1])


def _held(state: State, step: Step) -> tuple[Array, Array]:
    """The group on the cell's scale, with the union that is due made and the newborn put in.

    Also gives the factors that took the union's two parts to that scale.
    """
    slots = state.mass.shape[1]
    if step.group is None:
        factors = jnp.broadcast_to(capped_exp(state.level + state.shift), (2, len(state.shift)))
    else:
        factors = capped_exp(
            _rows(state.level, lax.div(step.parts, jnp.int32(slots))) + state.shift
        )
    parts = _rows(state.mass.reshape(-1, *state.mass.shape[2:]), step.parts)
    union = ((parts * factors[..., None])[..., None] * step.merging[:, None]).sum((0, 2))
    held = _read(state.mass, step.group) * factors[0][:, None]
    held = jnp.where(step.source == MERGED, union, jnp.where(step.source == BORN, state.born, held))
    if step.start is not None:
        held = jnp.where(step.first, step.start, held)
    return stored(jnp.where(step.source == NOTHING, 0, held)), factors


def advance(fixed: Fixed, state: State, step: Step) -> tuple[State, Trace]:
    """The forward step."""
    route, old = fixed.route if step.route is None else step.route, fixed.fetch(step.old)
    (held, factors), order = _held(state, step), state.born.shape[1]
    assert route is not None

    # Old cohorts leave or stay.
    flows = added(old.exits[:, :, :, c] * held[:, :, None, c, None] for c in range(order))
    left = flows.sum(0) if step.group is None else stored(state.left + flows.sum(0))
    top = lax.stop_gradient(jnp.where(held != 0, old.log_stay, EMPTY).max((0, 2)))
    top = top if step.group is None else jnp.maximum(top, state.top)
    if fixed.complete:
        top = jnp.where(top > EMPTY / 2, top, 0)
    stay = old.log_stay - top[:, None]
    if not fixed.complete:  # The weight of a cohort with no mass could grow without bound.
        stay = jnp.where(held != 0, stay, EMPTY)
    stay = capped_exp(stay)
    stayed = held * stay * step.gain[0][:, None]
    kept = (held * stay).sum((0, 2)) * step.gain[0]
    if step.group is not None:
        kept = stored(kept + state.kept * jnp.exp(state.top - top))

    # They enter other states, and the newborn may leave again.
    scale = jnp.where(step.first, 0, state.scale)
    entry = jnp.where(fixed.feeds | step.first, scale[:, None], EMPTY).max(0)
    link, own_link = links(fixed.feeds, scale, entry)
    entries = _renew(step, route, own_link, _enter(route, link, left), False)
    born = entries * step.own_stay + step.origin

    # Each state takes the scale of its survivors or of its newborn, whichever is the larger.
    def level_of(size: Array, source: Array) -> Array:
        size = lax.stop_gradient(size)
        return jnp.where(
            size > 0, source + jnp.log(jnp.maximum(size, math.exp(-headroom(size)))), EMPTY
        )

    size = added(jnp.abs(born[:, c]) for c in range(order)) * step.gain[1]
    level = stored(jnp.maximum(level_of(jnp.abs(kept), scale + top), level_of(size, entry)))
    there = level > EMPTY / 2
    after, offset = normalised(jnp.where(there, level, entry) + step.reading, there, fixed.complete)
    if fixed.complete:
        level, there = after + offset - jnp.where(step.reading > EMPTY / 2, step.reading, 0), True
    after, shift = (jnp.where(there, each, EMPTY) for each in (after, scale - level))
    to_end = jnp.exp(jnp.where(there, jnp.minimum(entry - level, headroom(level)), EMPTY))
    closed = born * (to_end * step.gain[1])[:, None], after, shift, *state[-3:]
    if step.group is not None:
        going, closed = (*state[2:5], left, kept, top), (*closed[:3], 0, 0, EMPTY)
        closed = tuple(jnp.where(step.closing, a, b) for a, b in zip(closed, going, strict=True))
    scales = Scales(
        factors[0], factors[1], scale, entry, top, to_end, shift, after, offset + 0 * top
    )
    mass, levels = _write(state.mass, step.group, stayed), _write(state.level, step.group, top)
    return State(mass, levels, *closed), Trace(held, stay, left, entries, kept, jnp.stack(scales))


class Retreat(NamedTuple):
    """The derivatives in the cohorts as held, by way of staying and in all; in the newborn; in the
    inflow; and in the old cohorts' exits."""

    stayed: Float[Array, "slot state cohort"]
    held: Float[Array, "slot state cohort"]
    born: Float[Array, "state cohort"]
    inflow: Float[Array, "state node"]
    left: Float[Array, "state way node"]


def retreat(
    fixed: Fixed, weights: Weights, item: tuple[Step, Array, Array, Array, Array]
) -> tuple[Weights, Retreat]:
    """The backward step. In a subject's `last` cell the weights begin with `ends`."""
    step, stay, scales, last, ends = item
    scales = Scales(*scales)
    route, old = fixed.route if step.route is None else step.route, fixed.fetch(step.old)
    assert route is not None

    born = jnp.where(last, ends[1][:, None], weights.born) * (scales.born * step.gain[1])[:, None]
    born = stored(jnp.where(step.closing, born, 0))
    link, own_link = links(fixed.feeds, scales.before, scales.entry)
    inflow = _renew(step, route, own_link, born * step.own_stay, True)
    left = _enter_back(route, link, inflow)
    if step.group is not None:
        left = stored(jnp.where(step.closing, left, weights.left))

    start = 0 if step.group is None else step.group * len(stay)
    stayed = lax.dynamic_slice_in_dim(weights.mass, start, len(stay), allow_negative_indices=False)
    stayed = jnp.where(last, ends[0][:, None], stayed)
    stayed = stored(stayed * stay * step.gain[0][:, None])
    leaving = (old.exits * left[:, :, None]).sum((2, 4))
    held = stored(jnp.where(step.source == NOTHING, 0, stayed + leaving))
    union = _rows(held, lax.rem(step.parts[:1], jnp.int32(len(held))))
    parts = (union[:, :, None] * step.merging[:, None]).sum(3)
    before = jnp.where(step.source == MERGED, parts[0], held) * scales.mine[:, None]
    before = jnp.where((step.source == BORN) | step.first, 0, before)
    theirs = jnp.where(step.first, 0, parts[1] * scales.theirs[:, None])
    if step.group is None:
        slot = jnp.arange(len(held), dtype=jnp.int32)[:, None, None]
        mass = jnp.where(slot == step.other, theirs, before)
    else:  # Where there is no union, this writes to the spare group.
        mass = lax.dynamic_update_slice_in_dim(
            weights.mass, before, start, 0, allow_negative_indices=False
        )
        mass = _write(mass, jnp.where(step.other < 0, len(mass) - 1, step.other), theirs)
    newborn = jnp.where(step.source == BORN, held, 0).sum(0)
    if step.group is not None:
        newborn += jnp.where(step.closing, 0, weights.born)
    return Weights(mass, newborn, left), Retreat(stayed, held, born, inflow, left)
