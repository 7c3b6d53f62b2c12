"""From one row to the next, with an estimate of the error that this leaves.

Two filters of neighbouring orders cross the same cells. The higher is reported, and the lower tells
how far it can be trusted. A gap over which they part is crossed again on finer cells.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from .._compile import lenient
from .._engine.cohorts.equilibrium import equilibrium
from .._engine.cohorts.steps import State
from .._engine.layout.items import Items
from .._engine.layout.page import Group, Page
from .._engine.loops import recomputed
from .._engine.scaled import EMPTY
from .._mesh.grading import cells_per_tick, order_for
from .._model.covariates.trend import is_smooth
from .cell import YOUNG_BLOCKS, across, after_reading, by_state, jumped, plan_merge
from .conditions import InForce, WaysOut
from .pace import Pace

MAX_CELLS = 4096
# A gap is tried this often, each time for a tolerance that is smaller by this factor.
_TRIES, _FINER = 4, 100.0
# The same under a smooth trend, where each try also halves every cell.
_TRIES_WITH_TREND, _FINER_WITH_TREND = 8, 8.0
# A first try has this share of a mesh's cells, and lets a singular hazard cost this many `tol`.
_LEAN, _ROUGH = 0.65, 15.0
# Across a spline's knots a higher order gains little. So there are more cells and blocks by these
# factors, and the two filters' difference counts for more.
_CELLS_WITH_KNOTS, _BLOCKS_WITH_KNOTS, _DOUBT_WITH_KNOTS = 3.0, 8, 2.0


class Past(NamedTuple):
    """Both filters, lower order first; each one's total mass; and the widths of their blocks."""

    filters: State
    totals: Float[Array, " two"]
    widths: Float[Array, " block+1"]


class Row(NamedTuple):
    """What a row leaves. `term` is log P(the row | earlier rows), and the errors are estimates."""

    past: Any
    probs: Float[Array, " state"]
    term: Float[Array, ""]
    probs_error: Float[Array, ""]
    term_error: Float[Array, ""]


class Leg(NamedTuple):
    """A gap, and the row that ends it at the time `end`. `exact` is None if it never is."""

    conditions: InForce
    pace: Pace
    past: Past
    gap: Float[Array, ""]
    end: Float[Array, ""]
    exact: Bool[Array, ""] | None
    reading: Float[Array, " state"]
    tol: float
    knotted: bool


def lower_order(tol: float) -> int:
    return max(order_for(tol), 4)


def default_blocks(tol: float, knotted: bool) -> int:
    older = 16 + 8 * math.ceil(max(-math.log10(tol) - 6.01, 0))
    return YOUNG_BLOCKS + min(older * (_BLOCKS_WITH_KNOTS if knotted else 1), 400)


def _under_way(exits: WaysOut, means: Array, widths: Array, order: int) -> Array:
    """The engine's equilibrium law of the age, on a page of one step."""
    edges, step = jnp.cumsum(widths) - widths, jnp.zeros(1, jnp.int32)
    items = Items(np.ones((1, len(widths) + 1, 1), int), None, None, None, None, None)
    edges, widths = (jnp.append(each, 0)[None] for each in (edges, widths))
    page = Page(step, None, None, step, None, Group(*[None] * 5, edges, widths, items, None))  # pyright: ignore
    local = jax.tree.map(lambda leaf: leaf[None], exits.local)
    return equilibrium(exits.hazards, local, means[None], page, order)


def begin(
    exits: WaysOut, pace: Pace, reading: Array, means: Array | None, tol: float, blocks: int
) -> Row:
    """The first stay begins now, or is under way if the `means` of the stays are given."""
    (states, ways, _), dtype, order = exits.route.shape, reading.dtype, lower_order(tol) + 1
    widths, zeros, filters = jnp.zeros(blocks, dtype), jnp.zeros(states, dtype), []
    if means is not None:
        widths = pace.widths_before(len(widths), order - 1)
    for size in order - 1, order:
        mass = jnp.zeros((1, len(widths), states, size), dtype)
        mass = mass if means is None else _under_way(exits, means, widths, size)
        mass = jnp.pad(mass, [(0, 0)] * 3 + [(0, order - size)])
        born = jnp.zeros((states, order), dtype).at[:, :size].set((means is None) / size)
        left = jnp.zeros((states, ways, order), dtype)
        filters.append(State(mass, zeros[None], born, zeros, zeros, left, zeros, zeros + EMPTY))
    both = jax.tree.map(lambda *pair: jnp.stack(pair), *filters)
    return _read(Past(both, jnp.ones(2, dtype), jnp.append(0, widths)), 0, reading)


def _read(past: Past, offsets: Any, reading: Array) -> Row:
    # What both filters share is kept out of their difference, where float32 would round it.
    top = lax.stop_gradient(jnp.where(reading.max() > -jnp.inf, reading.max(), 0))
    filters, more = jax.vmap(after_reading, (0, None))(past.filters, reading - top)
    mass = jax.vmap(by_state)(filters)
    totals = mass.sum(1)
    impossible = (totals == 0).all()
    safe, before = (jnp.where(impossible, 1, each) for each in (totals, past.totals))
    probs, terms = mass / safe[:, None], offsets + more + jnp.log(safe / before)
    errors = jnp.abs(probs[0] - probs[1]).max(), jnp.abs(terms[0] - terms[1])
    return Row(
        Past(filters, totals, past.widths),
        jnp.where(impossible, jnp.nan, probs[1]),
        jnp.where(impossible, -jnp.inf, top + terms[1]),
        *lax.stop_gradient([jnp.where(impossible, 0, each) for each in errors]),
    )


class _March(NamedTuple):
    """`left` is the time to the row, which the next `parts` cells bring down to `edge`."""

    past: Past
    offsets: Float[Array, " two"]
    left: Float[Array, ""]
    edge: Float[Array, ""]
    parts: Int[Array, ""]
    cells: Int[Array, ""]


def _attempt(leg: Leg, number: Array, fixed: bool) -> Row:
    """With `fixed`, the loop is one that JAX can differentiate in both directions."""
    conditions, pace, order, gap = leg.conditions, leg.pace, lower_order(leg.tol), leg.gap
    smooth, living = is_smooth(conditions.trend), conditions.ways.route.sum((1, 2)) > 0
    finer = (_FINER_WITH_TREND if smooth else _FINER) ** number.astype(gap.dtype)
    tol = leg.tol / finer
    density = _LEAN * float(cells_per_tick(leg.tol, order)) * finer ** (0.75 / order)
    density *= _CELLS_WITH_KNOTS if leg.knotted else 1
    # No cell crosses a knot. These are the distances from the row at which a piece begins or ends.
    knots = np.array(conditions.trend.knots if conditions.trend else (), gap.dtype)
    cuts = jnp.concatenate([0 * gap[None], jnp.clip(leg.end - knots, 0, gap), gap[None]])
    known = lax.stop_gradient(cuts)

    def cell(march: _March) -> _March:
        past, left = march.past, march.left
        far = jnp.argmin(jnp.where(known >= left, known, jnp.inf))
        near = jnp.argmax(jnp.where(known < left, known, 0))
        merge, widest = plan_merge(pace, past.filters, past.widths, living, tol)
        span, rest = known[far] - known[near], left - known[near]
        width = rest - pace.next_edge(rest, span, density, _ROUGH * tol, order)
        widest = jnp.maximum(widest, 8 * jnp.finfo(left.dtype).eps * left)
        width = jnp.where(width > widest, jnp.minimum(widest, 0.6 * width), width)
        edge = jnp.where(width < rest, left - width, known[near])
        after, parts = edge, march.parts
        if smooth:
            edge = jnp.where(parts > 0, march.edge, edge)
            parts = jnp.where(parts > 0, parts, 2 << number) - 1
            after = edge + (left - edge) * parts / (parts + 1)
        # The cells keep their shares of a piece as the gap changes, which gives its derivative.
        stretch = jnp.where(span > 0, (cuts[far] - cuts[near]) / jnp.where(span > 0, span, 1), 1)
        width, end = (
            (left - after) * stretch,
            leg.end - cuts[near] - (after - known[near]) * stretch,
        )
        exits = conditions.in_cell(end, width, (1 - 2 * (parts % 2)).astype(end.dtype))
        filters, offsets = across(exits, past.filters, merge, width, fixed)
        past = Past(filters, past.totals, jnp.append(width, merge.widths))
        return _March(past, march.offsets + offsets, after, edge, parts, march.cells + 1)

    def unfinished(march: _March) -> Array:
        return (march.left > 0) & (march.cells < MAX_CELLS)

    def jump(exact: Array, past: Past, offsets: Array) -> tuple[Past, Array]:
        merge = plan_merge(pace, past.filters, past.widths, living, tol)[0]
        filters, more = jumped(conditions.at(leg.end), past.filters, merge)
        after = Past(filters, past.totals, 0 * past.widths), offsets + more
        return jax.tree.map(lambda *both: jnp.where(exact, *both), after, (past, offsets))

    zero = jnp.zeros((), jnp.int32)
    march = _March(leg.past, jnp.zeros(2, gap.dtype), known[-1], known[-1], zero, zero)
    if fixed:
        options: Any = {"max_steps": MAX_CELLS, "kind": "bounded", "base": 64}
        loop = functools.partial(eqxi.while_loop, unfinished, recomputed(cell), **options)
        march = recomputed(loop)(march)
    else:  # Within a branch, XLA does not wake other cores for each of these small loops.
        loop = functools.partial(lax.while_loop, unfinished, cell)
        march = lax.cond(gap > 0, loop, lambda same: same, march)
    found = march.past, jnp.where(march.left == 0, march.offsets, jnp.nan)
    if leg.exact is not None:  # Under vmap, a row at which nobody jumps is spared this too.
        found = lax.cond(eqxi.unvmap_any(leg.exact), jump, lambda _, *same: same, leg.exact, *found)
    return _read(found[0], found[1], leg.reading)


class _Tried(NamedTuple):
    row: Row
    number: Int[Array, ""]
    error: Float[Array, ""]
    again: Bool[Array, ""]


def _best_attempt(leg: Leg) -> _Tried:
    """Trying stops once the error is small, or when finer cells no longer cut it by a third."""
    smooth = is_smooth(leg.conditions.trend)

    def once_more(last: _Tried) -> _Tried:
        row = _attempt(leg, last.number + 1, False)
        if smooth:  # Both filters take the trend alike, so its error shows only between tries.
            moved = jnp.abs(row.probs - last.row.probs).max(), jnp.abs(row.term - last.row.term)
            probs, term = (jnp.where(row.term == -jnp.inf, 0, each / 2) for each in moved)
            row = row._replace(
                probs_error=row.probs_error + probs, term_error=row.term_error + term
            )
        if leg.knotted:
            probs, term = (_DOUBT_WITH_KNOTS * each for each in (row.probs_error, row.term_error))
            row = row._replace(probs_error=probs, term_error=term)
        error = jnp.maximum(row.term_error / 2, row.probs_error / 5) / leg.tol
        done = (error <= 1) | (error > last.error / 1.5) | ~((leg.gap > 0) & (leg.gap < jnp.inf))
        done &= not smooth or last.number >= 0
        return _Tried(row, last.number + 1, error, ~done)

    zero, tries = jnp.zeros_like(leg.gap), _TRIES_WITH_TREND if smooth else _TRIES
    blank = Row(leg.past, jnp.zeros_like(leg.reading), zero + jnp.inf, zero, zero)
    first = _Tried(blank, jnp.int32(-1), zero + jnp.inf, jnp.array(True))
    return lax.while_loop(lambda last: last.again & (last.number + 1 < tries), once_more, first)


@eqx.filter_custom_jvp
def cross(leg: Leg) -> Row:
    """The row at the end of a gap. Its derivative is that of the attempt that was kept."""
    return lenient(_best_attempt)(leg).row


@cross.def_jvp
@lenient
def _cross_again(primals: tuple[Leg], tangents: tuple[Leg]) -> tuple[Row, Row]:
    arrays, rest = eqx.partition(primals[0], eqx.is_array)
    kept = _best_attempt(eqx.combine(lax.stop_gradient(arrays), rest))

    def again(leg: Leg) -> Row:
        row = _attempt(leg, kept.number, True)
        return row._replace(probs_error=kept.row.probs_error, term_error=kept.row.term_error)

    return eqx.filter_jvp(lenient(again), primals, tangents)
