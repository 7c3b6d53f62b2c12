"""One cell of the engine's cohort scheme, on a history whose blocks are chosen as it goes.

The blocks lie side by side, youngest first. Each cell adds one, and the two neighbours whose union
loses least become one, so the history keeps its size.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from .._engine.cohorts.operators import Operators
from .._engine.cohorts.steps import BORN, KEPT, MERGED, Fixed, Scales, State, Step, advance
from .._engine.exits import Tile, leave, share_out
from .._engine.linear import added, invert, matmul, stored
from .._engine.quadrature import basis, gauss
from .._engine.scaled import EMPTY, capped_exp, from_log, normalised
from .._engine.scheme import NEWBORN, OLD, OLD_RATE, OWN, YOUNG_RATE, Panel, Scheme, rules_of
from .conditions import WaysOut
from .pace import Pace

# So many blocks get the rule for young cohorts. The others must be this many cell widths old.
YOUNG_BLOCKS, _NEAR = 3, 1.0
# A merge's loss counts mass to this power, since an unlikely row may rest on very little.
_BY_MASS = 0.7


class Merge(NamedTuple):
    """The blocks `pair` and `pair + 1` become one. `widths` and `edges` are those that result, and
    `cuts` says where each part begins in the union, and which share of it it covers."""

    pair: Int[Array, ""]
    cuts: Float[Array, "two two"]
    widths: Float[Array, " block"]
    edges: Float[Array, " block"]


def _edges(widths: Array) -> Array:
    return matmul(np.tri(len(widths), k=-1, dtype=widths.dtype), widths)


def _closed_up(by_block: Array, pair: Array, union: Array) -> Array:
    """From one entry for the newborn and each block, to one for each block after the merge."""
    slot = jnp.arange(len(by_block) - 1, dtype=pair.dtype)
    return jnp.where(slot <= pair, by_block[:-1], jnp.where(slot == pair + 1, union, by_block[1:]))


def plan_merge(
    pace: Pace, states: State, widths: Float[Array, " block+1"], living: Array, tol: Array
) -> tuple[Merge, Array]:
    """`widths` begins with the newborn's. Also gives the widest cell that the rules then allow."""
    state = jax.tree.map(lambda both: both[1], states)
    order, known = state.born.shape[1], lax.stop_gradient((state, widths))
    held = jnp.abs(known[0].mass[0]).sum(2) * capped_exp(state.level + state.shift)
    held = lax.stop_gradient(jnp.concatenate([jnp.abs(known[0].born).sum(1)[None], held]))
    held = jnp.where(living, held / jnp.maximum(held.sum(0), 1e-30), 0)
    edge, span, both = _edges(known[1])[1:-1], known[1][1:-1] + known[1][2:], held[1:-1] + held[2:]
    loss = pace.detail_at(edge + 0.15 * span).T + jnp.log(both) * (_BY_MASS / (order + 1.5))
    pair = jnp.argmin(loss.max(1) + jnp.log(span)).astype(jnp.int32)

    parts = lax.dynamic_slice_in_dim(widths, pair + 1, 2)
    share = jnp.where(parts.sum() > 0, parts / jnp.where(parts.sum() > 0, parts.sum(), 1), 0.5)
    cuts = jnp.stack([share[0] * np.arange(2, dtype=share.dtype), share])
    widths = _closed_up(widths, pair, parts.sum())
    merge = Merge(pair, cuts, widths, _edges(widths))
    felt = _closed_up(held.max(1), pair, both.max(1)[pair]) > tol
    age = jnp.where(felt, merge.edges + float(gauss(order).nodes[0]) * widths, jnp.inf)
    return merge, lax.stop_gradient(age[YOUNG_BLOCKS:].min() / _NEAR)


def _whole_rule(order: int, kind: int, whole: bool) -> Panel:
    """The engine's rule with its panels joined, since their number is fixed here."""
    rules = rules_of(Scheme(order, 3 * order + 2, 4, _NEAR, 0, False), whole)
    panels = jax.tree.map(lambda leaf: leaf[kind, : rules.counts[kind]][::-1], rules.panels)
    points = (np.vstack([each[0, :1], *each[:, 1:]]) for each in panels[:3])
    weights = (np.vstack(each) for each in (panels.by_parts, panels.direct))
    return Panel._make([*points, panels.reach[0], *weights, panels.partial[0] if whole else None])


@cache
def _panel(order: int, kinds: tuple[int, ...], whole: bool) -> Panel:
    """These rules for both filters, side by side as if they were one rule with more cohorts.

    The lower order repeats its last cohort and its last point, with no weight on the first of each.
    """
    sides = []
    for kind in kinds:
        low, high = (_whole_rule(each, kind, whole) for each in (order - 1, order))
        extra = len(high.along) - len(low.along)
        point = np.r_[0, [1] * extra, 1 : len(low.along)].astype(int)
        cohort = np.minimum(np.arange(order), order - 2)
        weights = (
            np.pad(each, ((extra, 0), (0, 1), (0, 1))) for each in (low.by_parts, low.direct)
        )
        partial = None if low.partial is None else low.partial[..., cohort]
        places = (each[point][:, cohort] for each in low[:3])
        sides += [Panel._make([*places, low.reach[cohort], *weights, partial]), high]
    axes = Panel(1, 1, 1, 0, 1, 1, 2 if whole else None)
    return jax.tree.map(lambda axis, *parts: np.concatenate(parts, axis), axes, *sides)


def _operators(
    exits: WaysOut, order: int, kinds: tuple[int, ...], edge: Array, block: Array, cell: Array
) -> Operators:
    """`[filter, block, ...]`, for blocks that share one rule or have one each."""
    hazards, dtype = exits.hazards, edge.dtype
    whole = hazards.kind == "drawn" and exits.local.log_factor is not None
    panel = jax.tree.map(lambda leaf: jnp.asarray(leaf.astype(dtype)), _panel(order, kinds, whole))
    if len(kinds) > 1:  # Each block's ages go into its own part of the panel.
        edge, block = (jnp.repeat(each, 2 * order) for each in (edge, block))
        panel = panel._replace(in_block=edge + block * panel.in_block)
        edge, block = jnp.zeros(1, dtype), jnp.ones(1, dtype)
    local = jax.tree.map(lambda leaf: jnp.repeat(leaf[..., None], len(edge), -1), exits.local)
    rule = jnp.int32(max(kinds)) if max(kinds) >= YOUNG_RATE else None
    tile = Tile(None, edge, block, jnp.full(len(edge), cell), rule)
    share = jnp.zeros((), dtype) if whole or hazards.kind == "competing" else None
    leaving = leave(hazards, local, tile, panel, jnp.array(True), share)[0]

    def by_filter(found: Array, axis: int) -> Array:
        found = found.reshape(*found.shape[:axis], len(kinds), 2, order, *found.shape[axis + 1 :])
        found = jnp.moveaxis(found, (axis + 1, axis, -1), (0, 1, 2))
        return found.reshape(2, -1, *found.shape[3:])

    return Operators(by_filter(share_out(leaving, panel), 2), by_filter(leaving.log_stay, 1))


def _merging(order: int, cuts: Array) -> Float[Array, "filter two cohort cohort"]:
    """Each part's nodes, on the union's basis."""
    both = []
    for size in order - 1, order:
        nodes = gauss(size).nodes.astype(cuts.dtype)
        found = basis(size, cuts[0, :, None] + cuts[1, :, None] * nodes)
        both.append(jnp.pad(found, ((0, 0), (0, order - size), (0, order - size))))
    return jnp.stack(both)


def _advanced(
    exits: WaysOut, states: State, merge: Merge, old: Operators, own: Operators | None, fixed: bool
) -> tuple[State, Array]:
    """With no `own` operators the cell has no width, and every stay ends in it."""
    (*_, blocks, count, order), dtype = states.mass.shape, states.mass.dtype
    slot, union = jnp.arange(blocks, dtype=jnp.int32), merge.pair + 1
    source = jnp.where(slot == 0, BORN, jnp.where(slot == union, MERGED, KEPT))[:, None, None]
    # The older part of the union moves to the front, where the newborn then take its slot.
    moved = jnp.where(slot == 0, union, jnp.where(slot <= union, slot - 1, slot))
    ones, shared = jnp.ones(count, dtype), Fixed(lambda same: same, exits.route, exits.feeds, False)

    def one(state: State, merging: Array, old: Operators, own: Operators | None) -> tuple:
        renewal = jnp.eye(count * order, dtype=dtype)
        if own is not None:
            ways = zip(exits.route.swapaxes(0, 1), own.exits.swapaxes(0, 1), strict=True)
            again = added(route[:, None, :, None] * left[:, :, None] for route, left in ways)
            renewal = invert((renewal - again.reshape(renewal.shape))[..., None])
        step = Step(
            group=None,
            source=source,
            parts=jnp.stack([union, 0]),
            other=jnp.int32(0),
            merging=merging,
            old=old,
            own_stay=jnp.ones_like(state.born) if own is None else jnp.exp(own.log_stay),
            own_exits=own.exits if fixed and own is not None else None,
            renewal=renewal.reshape(count, order, count, order),
            route=None,
            closing=jnp.array(True),
            first=jnp.array(False),
            gain=jnp.stack([ones * (own is not None), ones]),
            reading=0 * ones,
            origin=jnp.zeros((), dtype),
            start=None,
        )
        state, trace = advance(shared, state._replace(mass=state.mass[:, moved]), step)
        return state, Scales(*trace.scales).offset[0]

    return jax.vmap(one)(states, _merging(order, merge.cuts), old, own)


def across(
    exits: WaysOut, states: State, merge: Merge, width: Array, fixed: bool
) -> tuple[State, Array]:
    """Both filters after a cell, and the log factors taken out. `fixed` is for derivatives."""
    order, rules = states.born.shape[-1], (NEWBORN,) * YOUNG_BLOCKS + (OWN,)
    places = (jnp.append(each[:YOUNG_BLOCKS], 0) for each in (merge.edges, merge.widths))
    young = jax.tree.map(stored, _operators(exits, order, rules, *places, width))  # pyright: ignore
    edges, widths = merge.edges[YOUNG_BLOCKS:], merge.widths[YOUNG_BLOCKS:]
    old = _operators(exits, order, (OLD,), edges, widths, width)
    old = jax.tree.map(lambda a, b: jnp.concatenate([a[:, :-1], b], 1), young, old)
    return _advanced(exits, states, merge, old, jax.tree.map(lambda a: a[:, -1], young), fixed)


def jumped(exits: WaysOut, states: State, merge: Merge) -> tuple[State, Array]:
    """The same after a jump at this instant, whose rate is in the log factors."""
    order, none = states.born.shape[-1], jnp.zeros((), merge.edges.dtype)
    young, old = (
        _operators(exits, order, (kind,), merge.edges, merge.widths, none)
        for kind in (YOUNG_RATE, OLD_RATE)
    )
    near = (merge.edges < 2 * merge.widths)[:, None, None, None, None]
    rates = old._replace(exits=jnp.where(near, young.exits, old.exits))
    return _advanced(exits, states, merge, rates, None, False)


def after_reading(state: State, reading: Float[Array, " state"]) -> tuple[State, Array]:
    """The same after a row with this log-likelihood in each state."""
    gain, level = from_log(reading)
    there = (state.scale > EMPTY / 2) & (level > EMPTY / 2)
    scale, offset = normalised(state.scale + level, there, False)
    return state._replace(
        mass=state.mass * gain[:, None],
        born=state.born * gain[:, None],
        scale=jnp.where(there, scale, EMPTY),
    ), offset


def by_state(state: State) -> Float[Array, " state"]:
    """The mass in each state."""
    held = state.mass[0].sum((0, 2)) * capped_exp(state.level[0] + state.shift)
    return (held + state.born.sum(1)) * jnp.exp(state.scale)
