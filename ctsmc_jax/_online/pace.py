"""How wide a cell or a block may be, judged inside a JAX program from the laws alone.

This is the traced counterpart of a mesh's grading, and as there it is only a first guess.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._engine.hazards import Hazards, Local
from .._model.graph import reachable
from .._model.laws import Exponential

# The laws are looked at on an even grid of log ages, which covers any unit of time in use.
_YOUNGEST, _STEP, _AGES = -48.0, 0.25, 384
# A cell next to a singular hazard ends at most this many times nearer to the row than it begins.
_STEEPEST = 8.0


def _on_grid(table: Array, age: Array) -> Array:
    """The last axis of a table, interpolated at these ages."""
    place = jnp.clip((jnp.log(age) - _YOUNGEST) / _STEP, 0, _AGES - 1.001)
    left = place.astype(jnp.int32)
    low, high = (jnp.take(table, index, axis=-1, mode="clip") for index in (left, left + 1))
    return low + (high - low) * (place - left)


def _age_where(rising: Array, level: Array) -> Array:
    """The inverse of `_on_grid`."""
    left = jnp.clip((rising <= level[..., None]).sum(-1) - 1, 0, _AGES - 2)
    low, high = rising[left], rising[left + 1]
    part = jnp.clip((level - low) / jnp.maximum(high - low, 1e-30), 0, 1)
    return jnp.exp(_YOUNGEST + _STEP * (left + part))


class Pace(NamedTuple):
    """Tables of logs by age.

    Attributes:
        clock: Ticks from a row back to this distance. Cells are equal on this clock.
        roughness: The Gauss rule's error for survival over the last cell before a row.
        detail: How fast the future of a stay in each state changes with its age.
        survival: Of each state.
        longest: The longest median stay.
    """

    clock: Float[Array, " age"]
    roughness: Float[Array, " age"]
    detail: Float[Array, "state age"]
    survival: Float[Array, "state age"]
    longest: Float[Array, ""]

    def detail_at(self, age: Float[Array, " block"]) -> Float[Array, "state block"]:
        return _on_grid(self.detail, age)

    def next_edge(self, left: Array, gap: Array, density: Array, tol: Array, order: int) -> Array:
        """The time that is left until the row after the next cell, with `density` cells a tick."""
        ticks = _on_grid(self.clock, left)
        cells = jnp.maximum(jnp.ceil(density * jnp.exp(ticks) - 1e-3), 1)
        even = jnp.where(cells > 1, _age_where(self.clock, ticks + jnp.log1p(-1 / cells)), 0)
        at_stake = jnp.minimum(left / jnp.minimum(gap, self.longest), 1)
        excess = _on_grid(self.roughness, left) + jnp.log(at_stake / tol)
        # A cell that stops short of the row converges at the rate of its Bernstein ellipse.
        short = jnp.maximum(jnp.tanh(excess / (4 * order)) ** 2, 1 / _STEEPEST)
        return jnp.maximum(even, jnp.where(excess > 0, left * short, 0))

    def widths_before(self, blocks: int, order: int) -> Float[Array, " block"]:
        """Of blocks that reach back over all ages that a stay under way may have."""
        log_age = _log_ages(self.clock)
        older = jnp.where(jnp.isfinite(self.survival), self.survival + log_age, -jnp.inf)
        older = lax.cummax(older, 1, reverse=True)
        older = older - older[:, :1]
        density = jnp.maximum(
            self.detail + log_age, jnp.minimum(log_age - jnp.log(self.longest), 0)
        )
        marks = jnp.exp(jnp.nanmax(density + older / (1.5 * order), 0)).cumsum()
        shares = np.linspace(0, 0.999, blocks + 1, dtype=marks.dtype)[1:]
        return jnp.diff(_age_where(marks, marks[-1] * shares), prepend=0)


def _log_ages(like: Array) -> Array:
    return _YOUNGEST + _STEP * jnp.arange(_AGES, dtype=like.dtype)


def _remembers(hazards: Hazards) -> np.ndarray:
    """Which ways out depend on the age of the stay."""
    found = np.zeros(math.prod(hazards.ways.route.shape[:2]), bool)
    for laws in hazards.families:
        found[list(laws.ways)] = laws.kind is not Exponential or hazards.kind == "drawn"
    return found.reshape(*hazards.ways.route.shape[:2], 1)


def pace_of(hazards: Hazards, local: Local, order: int) -> Pace:
    """For a scheme of this order, under one row's covariates."""
    hazards, local = lax.stop_gradient((hazards, local))
    log_age, power = _log_ages(local.parameters), order + 1.5
    factor = None if local.log_factor is None else local.log_factor[..., None]
    ages = jnp.exp(jnp.append(log_age, log_age[-1] + _STEP))[None, :, None]
    hazard = -hazards.log_survival(local.parameters[..., None], factor, None, ages)[:, :, 0, :, 0]
    hazard, exists = jnp.clip(hazard, 1e-30, 1e20), (hazards.ways.route.sum(2) > 0)[..., None]
    shape = jnp.diff(jnp.log(hazard)) / _STEP
    sharp, begun = jnp.log(jnp.clip(shape, 1, 1e3)), jnp.log(jnp.minimum(hazard[..., 1:], 1))
    spent = total = jnp.minimum(hazard[..., :-1].sum(1, keepdims=True), 1e3)
    if hazards.kind == "drawn":
        spent = jnp.minimum(hazard[..., :-1], 1e3)
        total = jnp.where(exists, spent, 1e3).min(1, keepdims=True)

    def age_at(level: float) -> Array:
        return _YOUNGEST + _STEP * (spent < level).sum(2, keepdims=True).astype(spent.dtype)

    median, ends = age_at(math.log(2)), exists & (spent[..., -1:] > math.log(2))
    longest = jnp.where(ends, median, jnp.where(ends.any(), -jnp.inf, -_YOUNGEST)).max()

    # A sharp law's need for fine cells lasts for several stays, and then falls as the age squared.
    need = (begun + jnp.minimum(log_age - median, 0) - spent) / power + sharp - log_age
    until = jnp.where(begun > math.log(0.1), 2 * sharp / _STEP, 0).astype(jnp.int32)
    until = jnp.minimum(until + jnp.arange(_AGES, dtype=jnp.int32), _AGES - 1)
    held = jnp.full_like(log_age, -jnp.inf).at[until].max(jnp.where(exists, need, -jnp.inf))
    held = jnp.maximum(lax.cummax(held, reverse=True), lax.cummax(held + 2 * log_age) - 2 * log_age)
    edges = hazards.ways.route.sum(1) > 0
    cyclic = (edges & reachable(edges).T).any()
    floor = -jnp.where(cyclic, longest, jnp.logaddexp(longest, log_age - math.log(4)))
    clock = jnp.log((jnp.exp(jnp.maximum(held, floor) + log_age) * _STEP).cumsum())

    # The Gauss rule's error for a power of age. A whole power has none, but its derivative does.
    remembers, shape = _remembers(hazards) & exists, jnp.clip(shape, 0.05, 4)
    rough = jnp.log(2 * jnp.maximum(jnp.abs(jnp.sin(np.pi * shape)), 0.05)) + begun
    rough += (shape - 1) * shape / 1.5 - (2 * shape + 2) * math.log(2 * order + 1)
    rough = jnp.where(remembers & (spent < 0.3), rough, -1e3).max((0, 1))

    detail = begun / power + 0.3 * jnp.log(jnp.maximum(spent, 1)) + sharp - log_age
    detail = lax.cummax(jnp.where(remembers, detail - spent / power, -1e3), 2, reverse=True)
    survival = jnp.where(exists.any(1), -total[:, 0], -jnp.inf)
    return Pace(
        clock, lax.cummax(rough), (detail + total / power).max(1), survival, jnp.exp(longest)
    )
