"""What the times and the rows say about each cell, and a page's share of that.

Nothing here depends on a law's numbers. The host works it out once in NumPy. Under a caller's
transformation the same code is traced, so that a mesh can serve other times and readings.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..._arrays import AnyArray, namespace
from ..._model.graph import reachable
from .history import Blocks, Cells


class Gaps(NamedTuple):
    """What is known of each stop and the gap before it. A flag is None where no stop has it.

    Attributes:
        first, last: A subject begins, or ends, at the stop.
        jump: A jump happens at the stop.
        peek: The currents are wanted there.
        watched: No jump happens in the gap.
        counted: The gap lies within the subject's record.
        elapsed: The age of the subject's first stay; NaN for the equilibrium law.
        state: Where the whole path is known, the state in the gap. `elapsed` is then its age.
        lead, half: Where cells come in pairs, the time from the middle of a cell's pair to the
            stop; and -1 for the pair's first cell, or 1 for its second.
    """

    width: Float[AnyArray, " stop"]
    first: Bool[AnyArray, " stop"]
    last: Bool[AnyArray, " stop"]
    jump: Bool[AnyArray, " stop"] | None
    peek: Bool[AnyArray, " stop"] | None
    watched: Bool[AnyArray, " stop"] | None
    counted: Bool[AnyArray, " stop"] | None
    elapsed: Float[AnyArray, " stop"] | None
    state: Int[AnyArray, " stop"] | None = None
    lead: Float[AnyArray, " stop"] | None = None
    half: Float[AnyArray, " stop"] | None = None


class Possible(NamedTuple):
    """The units of states that the rows allow: at a stop, in its gap, and to be entered there."""

    allowed: Bool[AnyArray, "stop unit"]
    present: Bool[AnyArray, "stop unit"]
    entered: Bool[AnyArray, "stop unit"]


def possible_states(gaps: Gaps, allowed: AnyArray, edges: AnyArray) -> Possible:
    """From the rows at both ends of each gap, and the graph of jumps."""
    xp = namespace(gaps, allowed, edges)

    def follow(states: AnyArray, moves: AnyArray) -> AnyArray:
        pair = states.astype(np.float32), moves.astype(np.float32)
        return (np.matmul(*pair) if xp is np else jnp.matmul(*pair, precision="highest")) > 0

    reach, goal = reachable(edges), allowed
    if gaps.jump is not None:
        goal = xp.where(gaps.jump[:, None], follow(allowed, edges.T), allowed)
    present = follow(goal, reach.T)
    entered = follow(xp.roll(allowed, 1, 0), follow(edges, reach)) & present
    if gaps.watched is not None:
        present = xp.where(gaps.watched[:, None], goal, present)
        entered = entered & ~gaps.watched[:, None]
    return Possible(allowed, present, entered)


def anything(gaps: Gaps) -> Possible:
    """For all states as one unit, which no row rules out."""
    every = np.ones((len(gaps.width), 1), bool)
    return Possible(every, every, every if gaps.watched is None else ~gaps.watched[:, None])


class Ages(NamedTuple):
    """The cells' and the blocks' places in time, and which blocks can hold mass.

    A time is a sum of three terms, so that differences keep their digits on a long record. A block
    holds mass in a cell if its `newest` entry is `since` the state was last ruled out.
    """

    time: Float[AnyArray, "cell term"]
    origin: Float[AnyArray, " cell"]
    restarted: Bool[AnyArray, " cell"]
    origin_live: Bool[AnyArray, "cell unit"]
    since: Int[AnyArray, "cell unit"]
    entered: Bool[AnyArray, "cell unit"]
    end: Float[AnyArray, "block term"]
    width: Float[AnyArray, " block"]
    newest: Int[AnyArray, "block unit"]
    parts: Int[AnyArray, "block two"]


class Schedule(NamedTuple):
    """`gaps`, with each flag on the cells that it holds for. Markov chains have no `ages`."""

    stop: Int[AnyArray, " cell"]
    closes: Bool[AnyArray, " cell"]
    wide: Bool[AnyArray, " cell"]
    gaps: Gaps
    ages: Ages | None


def between(earlier: AnyArray, later: AnyArray) -> AnyArray:
    """The length from one time to another."""
    terms = later - earlier
    length = terms[..., 0] + terms[..., 1] + terms[..., 2]
    return namespace(length).where(length < 0, 0, length)


def running(widths: AnyArray, flags: Bool[AnyArray, "cell flag"]) -> tuple[AnyArray, AnyArray]:
    """At each edge of the cells: the time, and the last cell before it with each flag, or -1.

    Each term of a time sums what rounding lost from the one before.
    """
    xp = namespace(widths, flags)
    marks = xp.where(flags, xp.arange(len(flags), dtype=np.int32)[:, None], -1)
    if xp is np:
        terms = []
        for _ in range(3):
            terms.append(np.append(0, np.cumsum(widths)))
            widths = widths - np.diff(terms[-1])
        marks = np.maximum.accumulate(np.pad(marks.T, ((0, 0), (1, 0)), constant_values=-1), 1).T
        return np.stack(terms, 1), marks

    def step(carry: tuple[Array, Array], cell: tuple[Array, Array]) -> tuple[tuple, tuple]:
        terms, width = [], cell[0]
        for term in carry[0]:
            terms.append(term + width)
            width = jax.lax.stop_gradient(width - (terms[-1] - term))
        return (jnp.stack(terms), jnp.maximum(carry[1], cell[1])), carry

    start = jnp.zeros(3, widths.dtype), jnp.full(marks.shape[1], -1, np.int32)
    return jax.lax.scan(step, start, (widths, marks))[1]


def _in_pairs(own: Gaps, cells: Cells, gap: AnyArray) -> Gaps:
    """With `lead` and `half`. `gap` is the width of the gap that each cell lies in."""
    xp, wide = namespace(own, cells), cells.share > 0
    time, closed = (each[: len(wide)] for each in running(own.width, cells.closes[:, None]))
    opens = xp.cumsum(wide) % 2 == 1
    lead = gap - between(time[closed[:, 0] + 1], time) - xp.where(opens, own.width, 0)
    return own._replace(lead=xp.where(wide, lead, 0), half=1 - 2 * opens.astype(lead.dtype))


def timeline(
    gaps: Gaps,
    cells: Cells,
    blocks: Blocks | None,
    possible: Possible | None,
    prehistory: bool,
    paired: bool = False,
) -> Schedule:
    """With a `prehistory` every block holds mass. Cells are `paired` under a smooth trend."""
    stop, closes, wide = cells.stop, cells.closes, cells.share > 0

    def within(by_stop: AnyArray) -> AnyArray:
        return None if by_stop is None else by_stop[stop]

    def closing(by_stop: AnyArray) -> AnyArray:
        return None if by_stop is None else by_stop[stop] & closes

    flags = (*map(closing, gaps[1:5]), *map(within, gaps[5:]))
    own = Gaps(gaps.width[stop] * cells.share.astype(gaps.width.dtype), *flags)
    own = _in_pairs(own, cells, gaps.width[stop]) if paired else own
    if blocks is None or possible is None:
        return Schedule(stop, closes, wide, own, None)

    xp = namespace(gaps, cells)
    restarts = own.first if own.jump is None else own.first | own.jump
    allowed, present, entered = (xp.asarray(each)[stop] for each in possible)
    present, entered = present & ~own.first[:, None], entered & (wide & ~own.first)[:, None]
    flags = xp.concatenate([restarts[:, None], closes[:, None] & ~allowed, entered], 1)
    time, latest = running(own.width + cells.before.astype(own.width.dtype), flags)
    time, latest, units = time[: len(stop)], latest[: len(stop)], allowed.shape[1]
    restart, excluded = latest[:, 0], latest[:, 1 : 1 + units]
    origin = between(time[restart + 1], time)
    if own.elapsed is not None:
        origin += xp.where(own.first[restart] & ~xp.isnan(own.elapsed), own.elapsed, 0)
    since = xp.where(present, xp.maximum(excluded, restart[:, None]) + 1, len(stop))
    newest = latest[:, 1 + units :][blocks.end]
    newest = xp.where(newest >= blocks.begin[:, None], newest, -1)
    if own.jump is not None:
        entered = xp.where(own.jump[:, None], allowed, entered)
    if own.peek is not None:
        entered = entered | own.peek[:, None]
    ages = Ages(
        time,
        origin,
        xp.roll(restarts, 1),
        present & (excluded < restart[:, None]),
        xp.full_like(since, -1) if prehistory else since,
        entered,
        time[blocks.end],
        between(time[blocks.begin], time[blocks.end]),
        newest,
        blocks.parts,
    )
    return Schedule(stop, closes, wide, own, ages)
