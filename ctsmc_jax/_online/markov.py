"""From one row to the next where every law is exponential, which is exact over any gap."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._engine.hazards import in_steps
from .._engine.layout.page import Page
from .._engine.layout.pages import Shape
from .._engine.layout.timeline import Gaps
from .._engine.markov import Alive, Markov
from .._engine.method import Inputs
from .conditions import InForce
from .crossing import Row


def cross_exactly(
    conditions: InForce,
    alive: Alive | None,
    gap: Array,
    exact: Array | None,
    reading: Float[Array, " state"],
) -> Row:
    """A page of one step for the gap, and one for any jump. A first row has nothing `alive`."""
    count = 1 + (exact is not None)
    last, every = np.arange(count) == count - 1, np.ones(count, bool)
    method = Markov(conditions.hazards, None, Shape(count, 1, 1, 1), False, False, fixed=True)
    jump = None if exact is None else last & exact
    width = jnp.where(np.arange(count) == 0, gap, 0)
    cell = Gaps(width, every & (alive is None), last, jump, None, None, None, None)
    log_ratios, ways = in_steps((conditions.log_ratios, conditions.ways), count)  # pyright: ignore
    inputs = Inputs(jnp.where(last[:, None], reading, 0), log_ratios, None, ways)
    before = 1 if alive is None else (alive.mass * jnp.exp(alive.scale)).sum()
    alive = method.begin()[0] if alive is None else alive
    alive, seen, _ = method.forward(alive, Page(None, every, every, None, cell, None), inputs)
    total, zero = seen.mass[-1].sum(), jnp.zeros_like(gap)
    total, before, impossible = *(jnp.where(total == 0, 1, x) for x in (total, before)), total == 0
    term = jnp.where(impossible, -jnp.inf, seen.offset.sum() + jnp.log(total / before))
    return Row(alive, jnp.where(impossible, jnp.nan, seen.mass[-1] / total), term, zero, zero)
