"""The method where every jump is seen: a plain sum of log survivals and log hazards."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .exits import mixed, pooled, with_slope
from .hazards import Hazards, Ways, modify
from .layout.page import Page
from .layout.pages import Shape
from .linear import added
from .method import Inputs
from .scaled import Seen, from_log


class KnownPath(eqx.Module):
    """A step is a stretch of one stay, with any jump that ends it. None depends on another."""

    hazards: Hazards
    shape: Shape = eqx.field(static=True)
    fixed: bool = eqx.field(static=True, default=False)

    pools_scores: ClassVar[bool] = False

    def begin(self) -> tuple[None, None]:
        return None, None

    def _terms(self, ways: Ways, inputs: Inputs, page: Page) -> tuple[Float[Array, " step"], Array]:
        """Each step's log-likelihood, and whether it is possible."""
        cell = page.cell
        assert cell.state is not None and cell.elapsed is not None
        local, route = modify(ways, inputs.log_ratios)
        local = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), local)
        end = cell.elapsed + cell.width
        ages = jnp.stack([cell.elapsed, jnp.where(end > 0, end, 1e-50)])[:, None]
        logs, slope = with_slope(self.hazards, local, None, ages, jnp.ones(()))
        rate, log_stay = -slope[:, :, 1, 0], pooled(logs)
        if local.log_weight is not None:
            chance, log_stay = mixed(logs + local.log_weight[:, :, None, None])
            rate = rate * chance[:, :, 1, 0]
        here = cell.state[:, None] == np.arange(len(rate))
        stayed = jnp.where(
            here & (end > 0)[:, None], (log_stay[:, 0, 1, 0] - log_stay[:, 0, 0, 0]).T, 0
        )
        moves = jnp.where(cell.first[:, None], 1.0, here)
        if cell.jump is not None:
            rate = jnp.where(here[..., None], jnp.moveaxis(rate, -1, 0), 0)
            jumps = added(rate[:, :, w, None] * route[:, :, w] for w in range(rate.shape[2])).sum(1)
            moves = jnp.where(cell.jump[:, None], jumps, moves)
        gain, reading = from_log(inputs.reading)
        top = jnp.where(moves > 0, reading, reading.min()).max(1)
        total = (moves * gain * jnp.exp(jnp.minimum(reading - top[:, None], 0))).sum(1)
        possible = (total > 0) & (page.stop >= 0)
        term = stayed.sum(1) + top + jnp.log(jnp.where(possible, total, 1))
        return jnp.where(possible, term, 0), possible

    def forward(self, state: None, page: Page, inputs: Inputs) -> tuple[None, Seen, None]:
        """The mass is only 1 or 0, for a step that is possible or not."""
        terms, possible = self._terms(inputs.ways_or(self.hazards), inputs, page)
        return None, Seen(jnp.where(possible, 1.0, 0.0)[:, None], terms), None

    def backward(self, weights: None, page: Page, trace: None) -> tuple[None, None]:
        return None, None

    def scores(self, page: Page, inputs: Inputs, passage: None) -> tuple[Inputs, Ways]:
        def total(inputs: Inputs, ways: Ways) -> Array:
            return self._terms(ways, inputs, page)[0].sum()

        return jax.grad(total, (0, 1))(inputs._replace(ways=None), inputs.ways_or(self.hazards))
