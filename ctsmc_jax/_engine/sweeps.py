"""The forward and backward sweeps, as scans over chunks of a [step, lane] array of cells.

Subjects lie end to end in the lanes, which run side by side. The backward sweep is the transpose
of the forward step, so it is normalised by the forward normalisers.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .cell import Cell, Method, Passage, side_by_side, step_by_step
from .chunks import fold, over_chunks, unfold
from .scaled import Alive, Seen, from_log, settle
from .sharding import over_devices

Report = Callable[[Any, Any, Cell, Passage, Any], tuple[Any, Any]]


def _step(
    method: Method, alive: Alive, operator: Any, reading: Any, probe: Array | None, complete: bool
) -> tuple[Alive, Seen, Any]:
    mass, total, scale, trace = method.advance(operator, alive, probe, complete)
    return (*settle(mass, total, scale, reading, complete), trace)


def _cross(
    method: Method, alive: Alive, operators: Any, cells: Cell, probe: Array | None, complete: bool
) -> tuple[Alive, tuple[Seen, Alive]]:
    """The forward scan through one chunk. It also gives the state at each left edge."""

    def step(alive: Alive, item: tuple[Any, Any]) -> tuple[Alive, tuple[Seen, Alive]]:
        after, seen, _ = _step(method, alive, *item, probe, complete)
        return after, (seen, alive)

    operators = step_by_step(operators, cells.width.shape[1])
    return lax.scan(step, alive, (operators, from_log(cells.reading)))


def forward(method: Method, cells: Cell, used: Array | None = None) -> Seen:
    """Each state's mass after each cell, and the log factors taken out on the way."""

    def work(carry: tuple[Any, Alive], chunk: Cell) -> tuple[tuple[Any, Alive], Seen]:
        history, operators = method.operators(carry[0], chunk)
        alive, (seen, _) = _cross(method, carry[1], operators, chunk, None, False)
        return (history, alive), seen

    def sweep(cells: Cell) -> tuple[Seen, None]:
        steps, lanes = cells.width.shape
        chunks = fold(cells, method.footprint, used is not None)
        _, seen = over_chunks(work, method.begin(lanes)[:2], chunks, used)
        return unfold(seen, steps), None

    return over_devices(sweep, cells)[0]


def _retreat(
    method: Method,
    complete: bool,
    weight: Array,
    probe: Array,
    alive: Alive,
    operator: Any,
    cell: Cell,
) -> tuple[Array, Passage]:
    """The backward step: weights at a cell's right edge become those at its left."""

    def step(mass: Array, probe: Array) -> tuple[Array, Any]:
        start, reading = Alive(mass, alive.scale), from_log(cell.reading)
        after, seen, trace = _step(method, start, operator, reading, probe, complete)
        return after.mass, (after.scale, seen.mass.sum(0), trace)

    mass, transpose, (scale, total, trace) = jax.vjp(step, alive.mass, probe, has_aux=True)
    terminal = jnp.exp(scale) / jnp.where(total != 0, total, jnp.inf)
    weight = jnp.where(cell.last, terminal[:, None], weight)
    before, probe = transpose(weight)
    return before, Passage(alive, before, trace, probe, (mass * weight).sum(1))


def forward_backward(
    method: Method,
    cells: Cell,
    used: Array | None,
    report: Report,
    totals: Any = None,
    tags: Any = None,
    complete: bool = False,
) -> tuple[Seen, Any, Any]:
    """Both sweeps. Only the state between chunks is stored; a chunk is crossed a second time.

    `report(totals, operators, cells, passages, tags)` adds a chunk to the totals, and gives what to
    keep of each cell. With `complete`, states that hold no mass get their backward weights too.
    """

    def sweep(tagged: tuple[Cell, Any]) -> tuple[tuple[Seen, Any], Any]:
        return _both_sweeps(method, tagged[0], tagged[1], used, report, totals, complete)

    (seen, kept), totals = over_devices(sweep, (cells, tags))
    return seen, totals, kept


def _both_sweeps(
    method: Method,
    cells: Cell,
    tags: Any,
    used: Array | None,
    report: Report,
    totals: Any,
    complete: bool,
) -> tuple[tuple[Seen, Any], Any]:
    steps, lanes = cells.width.shape
    history, alive, probe = method.begin(lanes)
    chunks, tags = fold((cells, tags), method.footprint, used is not None)

    def ahead(carry: tuple[Any, Alive], chunk: Cell) -> tuple[tuple[Any, Alive], Any]:
        history, operators = method.operators(carry[0], chunk)
        return (history, _cross(method, carry[1], operators, chunk, probe, complete)[0]), carry

    def back(carry: tuple[Array, Any], item: Any) -> tuple[tuple[Array, Any], Any]:
        chunk, tags, (history, alive) = item
        _, operators = method.operators(history, chunk)
        _, (seen, lefts) = _cross(method, alive, operators, chunk, probe, complete)

        def step(weight: Array, item: Any) -> tuple[Array, Passage]:
            return _retreat(method, complete, weight, probe, *item)

        items = lefts, step_by_step(operators, lanes), chunk
        weight, passages = lax.scan(step, carry[0], items, reverse=True)
        totals, kept = report(carry[1], operators, *side_by_side((chunk, passages, tags)))
        return (weight, totals), (seen, step_by_step(kept, lanes))

    if len(chunks.width) == 1:
        starts = jax.tree.map(lambda leaf: leaf[None], (history, alive))
    else:
        _, starts = over_chunks(ahead, (history, alive), chunks, used)
    carry = jnp.zeros_like(alive.mass), totals
    (_, totals), outputs = over_chunks(back, carry, (chunks, tags, starts), used, True)
    return unfold(outputs, steps), totals
