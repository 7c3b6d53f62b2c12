"""Paths drawn from a chain whose laws have a regression, or whose trend is smooth.

No table can invert such hazards, so a compiled program walks many subjects side by side.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import AnyArray
from ..._data.labels import describe_visit
from ..._data.table import Data
from ..._errors import DataError
from ..._model.model import Model
from ..batches import filled, run
from ..density.conditions import Conditions
from ..density.exits import Exits
from ..stays import Points, Stays
from .prior import MAX_STAYS, require_room
from .walk import Walker, begin, step

# The subjects side by side and the steps of one call: for a few subjects, and for many.
_FEW, _MANY = (1, 512), (256, 16)


def draw_walked(
    rng: np.random.Generator,
    model: Model,
    data: Data,
    initial: Float[np.ndarray, "subject state"],
    elapsed: Float[np.ndarray, " subject"],
) -> Stays:
    """One path a subject, from its first visit to its last. `elapsed` is NaN where not given."""
    conditions, first = Conditions.of(model, data), np.flatnonzero(data.visits.first)
    last, gaps = np.append(first[1:], len(conditions.clock)) - 1, np.roll(data.visits.gap, -1)
    time = conditions.clock - conditions.clock[first][data.visits.subject]
    lanes, steps = _FEW if len(first) < 16 else _MANY

    def walk(kernel: Any, rows: np.ndarray, *columns: Any) -> Any:
        parts = []
        for start in range(0, len(rows), lanes):
            some = filled(np.arange(start, min(start + lanes, len(rows))), lanes)
            own = jax.tree.map(lambda column, some=some: column[some], columns)
            parts.append(
                run(kernel, True, rng.integers(2**32, size=2, dtype=np.uint32), model, *own)
            )
        return jax.tree.map(lambda *part: np.concatenate(part)[: len(rows)], *parts)

    path, visit = np.arange(len(first)), first
    walker = walk(_begin, path, conditions.take(first), initial, elapsed)
    parts, drawn = [(path, walker.state.astype(int), Points(0.0 * path, 2 * first))], 0
    while len(path):
        ahead = np.minimum(visit[:, None] + np.arange(steps), last[path, None])
        before, left = walker.state, last[path] - visit
        walker, passed, (state, gap, when) = walk(
            _walk, path, walker, conditions.take(ahead), gaps[ahead], left
        )
        for failed in np.flatnonzero(walker.state < 0)[:1]:
            raise DataError(
                f"{describe_visit(data, int(visit[failed] + passed[failed]))}: the hazards here "
                "are not numbers; check the coefficients, and centre or rescale the covariates"
            )
        row, rank = np.nonzero(state != np.column_stack([before, state[:, :-1]]))
        since = visit[row] + gap[row, rank]
        entry = Points(np.minimum(time[since] + when[row, rank], time[since + 1]), 2 * since)
        parts.append((path[row], state[row, rank].astype(int), entry))
        visit, drawn = visit + passed, drawn + len(row)
        ahead = (time[last[path]] - time[visit] - walker.time).sum()
        require_room(drawn, time[last].sum() - ahead, time[last].sum(), MAX_STAYS)
        going = np.flatnonzero(visit < last[path])
        path, visit, walker = path[going], visit[going], Walker(*(each[going] for each in walker))
    return Stays.gather(np.arange(len(first)), parts)


def _keys(seed: AnyArray, *shape: int) -> Array:
    return jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"), shape)


def _begin(seed: AnyArray, model: Model, now: Conditions, *given: AnyArray) -> Walker:
    keys = _keys(seed, len(now.clock))
    return jax.vmap(lambda key, *own: begin(key, model, *own))(keys, now, *given)


def _walk(
    seed: AnyArray, model: Model, walker: Walker, ahead: Conditions, gaps: Array, left: Array
) -> tuple[Walker, Array, tuple[Array, ...]]:
    """The walkers after a step for each of the gaps `ahead`, and how many of those they passed.

    Also each step's state, gap and time. A walker rests once it has passed all that are `left`.
    """

    def lane(keys: Array, walker: Walker, ahead: Conditions, gaps: Array, left: Array) -> Any:
        def advance(carry: tuple[Walker, Array], key: Array) -> Any:
            (old, passed), now = carry, ahead.take(carry[1])
            gap = jnp.where((passed < left) & (old.state >= 0), gaps[passed], 0)
            new = step(key, model, now, Exits.of(now.chain(model)), old, gap)
            new = new._replace(state=jnp.where(gap > 0, new.state, old.state))
            over = (new.time >= gap) & (passed < left) & (new.state >= 0)
            onward = new._replace(time=jnp.where(over, 0, new.time)), passed + over
            return onward, (new.state, passed, new.time)

        (walker, passed), trail = jax.lax.scan(advance, (walker, jnp.zeros_like(left)), keys)
        return walker, passed, trail

    return jax.vmap(lane)(_keys(seed, *gaps.shape), walker, ahead, gaps, left)
