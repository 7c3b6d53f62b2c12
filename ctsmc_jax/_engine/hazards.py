"""A chain's laws, stacked by family and evaluated on arrays of ages.

A channel is one way out of a state: a law, and a row of `route` that says where it leads.
"""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from .._model.channels import Channels
from .._model.laws import Weibull
from .._model.logspace import quotient
from .elementary import exp, positive_log
from .linear import combine, reachable
from .scaled import EMPTY
from .tables import Table, tabulate

# For few channels a matrix product beats gathering, and so does its transpose.
_MOST_POOLED_BY_PRODUCT = 64


class Hazards(eqx.Module):
    """The channels of a chain, ordered so that laws of one family lie together.

    Last come the channels of states that no jump enters, which need no history. `before_those`
    counts how many laws of each family come before them.
    """

    families: tuple[Any, ...]
    route: Float[Array, "channel state"]
    log_weight: Float[Array, " channel"] | None
    reach: Bool[Array, "state state"]
    source: tuple[int, ...] = eqx.field(static=True)
    drawn: bool = eqx.field(static=True)
    before_those: tuple[int, ...] = eqx.field(static=True)

    @property
    def kind(self) -> str:
        """With one channel a state, nothing competes."""
        several = len(set(self.source)) < len(self.source)
        return "single" if not several else "drawn" if self.drawn else "competing"

    @property
    def entered(self) -> "Hazards":
        """The channels of the states that can be entered."""
        count = sum(self.before_those)
        if count == len(self.source):
            return self
        kept = zip(self.families, self.before_those, strict=True)
        return dataclasses.replace(
            self,
            families=tuple(_first(family, size) for family, size in kept if size),
            route=self.route[:count],
            log_weight=None if self.log_weight is None else self.log_weight[:count],
            source=self.source[:count],
        )

    def filled(self, by_first_channels: Array) -> Array:
        """With zeros for the channels that `entered` leaves out."""
        missing = len(self.source) - len(by_first_channels)
        return jnp.pad(by_first_channels, [(0, missing)] + [(0, 0)] * (by_first_channels.ndim - 1))

    @property
    def states(self) -> int:
        return self.route.shape[1]

    def log_survival(self, ages: Array) -> Float[Array, "channel *ages"]:
        """Each channel's own law. A law never sees age 0, where its gradient may be NaN."""
        values = [_evaluate(family, ages) for family in self.families]
        return jnp.concatenate(values) if values else jnp.zeros((0, *ages.shape))

    def with_slope(self, ages: Array) -> tuple[Array, Array]:
        """`log_survival`, and its derivative in age."""
        return jax.jvp(self.log_survival, (ages,), (jnp.ones_like(ages),))

    def of_source(self, by_state: Array) -> Array:
        """[state, ...] -> [channel, ...]"""
        if self.source == tuple(range(len(self.source))):
            return by_state[: len(self.source)]
        return by_state[np.array(self.source)]

    def members(self, by_channel: Array, fill: float) -> list[Array]:
        """[channel, ...] -> each state's first channel, its second, ...; `fill` if it has none."""
        if self.source == tuple(range(self.states)):
            return [by_channel]
        owned = [np.flatnonzero(np.equal(self.source, x)) for x in range(self.states)]
        columns = []
        for rank in range(max(map(len, owned))):
            index = np.array([own[rank] if rank < len(own) else -1 for own in owned])
            present = (index >= 0).reshape(-1, *[1] * (by_channel.ndim - 1))
            columns.append(jnp.where(present, by_channel[np.maximum(index, 0)], fill))
        return columns or [jnp.full((self.states, *by_channel.shape[1:]), fill)]

    def by_state(self, by_channel: Array) -> Array:
        """[channel, ...] -> [state, ...], summed over each state's channels."""
        first, *others = self.members(by_channel, 0.0)
        return sum(others, first)

    def pooled(self, by_channel: Array) -> Array:
        """Each channel's value replaced by the sum over its state."""
        if len(self.source) > _MOST_POOLED_BY_PRODUCT:
            return self.of_source(self.by_state(by_channel))
        return combine(np.equal.outer(self.source, self.source), by_channel[None])[0]


class Modified(NamedTuple):
    """What covariates do to the channels: a factor on each hazard (or None), and new routes."""

    factor: Float[Array, "channel cell"] | None
    route: Float[Array, "channel state #cell"]


def modify(hazards: Hazards, log_ratios: Array | None) -> Modified:
    """Apply `log_ratios[x, y, cell]` to the hazard of each jump x -> y."""
    route = hazards.route[..., None]
    if log_ratios is None:
        return Modified(None, route)
    scaled = route * jnp.exp(hazards.of_source(log_ratios))
    before, after = route.sum(1), scaled.sum(1)
    factor = jnp.where(before > 0, after, 1) / jnp.where(before > 0, before, 1)
    return Modified(factor, quotient(scaled, factor[:, None]))


def _evaluate(family: Any, ages: Array) -> Array:
    """Finite, and 0 at age 0."""
    positive = ages > 0
    safe, largest = jnp.where(positive, ages, 1), float(jnp.finfo(ages.dtype).max) / 1e8
    if type(family) in (Weibull, Table):
        log_age = positive_log(safe)
        # With the guards before the exponential, each loop that reads it need not repeat them.
        logs = jax.vmap(lambda law: law._log_cumulative_hazard(log_age))(family)
        bend = math.log(largest) - 10  # beyond it the hazard is absurd, but still not 0
        logs = jnp.where(logs < bend, logs, bend + jnp.minimum(1e-3 * (logs - bend), 10))
        return -exp(jnp.where(positive, logs, -jnp.inf))
    if isinstance(family, list):
        logs = family[0].log_survival(safe)[None]
    else:
        logs = jax.vmap(lambda law: law.log_survival(safe))(family)
    return jnp.where(positive, jnp.where(logs < -largest, -largest, logs), 0)


def _stack(laws: list[Any], degree: int | None) -> Any:
    """One law with a leading axis. A user's law may hold anything, so it stands alone in a list."""
    if not all(map(eqx.is_inexact_array, jax.tree.leaves(laws))) or not jax.tree.leaves(laws):
        return laws
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *laws)
    if degree is not None and laws[0]._tabulate:
        return jax.vmap(lambda law: tabulate(law, degree))(stacked)
    return stacked


def _first(family: Any, size: int) -> Any:
    return family if isinstance(family, list) else jax.tree.map(lambda leaf: leaf[:size], family)


def _groups(channels: Channels, entered: list[bool]) -> list[list[int]]:
    """Runs of one family. Few runs compile quickly, so the two halves meet in a shared one."""
    families = []
    for index, law in enumerate(channels.laws):
        leaves, structure = jax.tree.flatten(law)
        stackable = leaves and all(map(eqx.is_inexact_array, leaves))
        families.append((structure, *map(jnp.shape, leaves)) if stackable else index)
    rank = [families.index(family) for family in families]
    order = sorted(range(len(rank)), key=lambda c: (0, rank[c]) if entered[c] else (1, -rank[c]))
    return [list(run) for _, run in itertools.groupby(order, rank.__getitem__)]


def gather(channels: Channels, degree: int | None, entered: np.ndarray | None = None) -> Hazards:
    """Stack a chain's laws, and replace the costly ones by tables of this degree, if any.

    `entered` marks the states that need a history; by default all do.
    """
    kept = [entered is None or bool(entered[state]) for state in channels.source]
    groups = _groups(channels, kept)
    order = np.array([index for group in groups for index in group], int)
    source = tuple(channels.source[index] for index in order)
    route = jnp.asarray(channels.route)[order]
    log_weight = None
    if channels.weight is not None:
        weight = jnp.asarray(channels.weight)[order]
        log_weight = jnp.where(weight > 0, jnp.log(jnp.where(weight > 0, weight, 1)), EMPTY)
    owner = np.equal.outer(source, np.arange(route.shape[1]))
    return Hazards(
        tuple(_stack([channels.laws[i] for i in group], degree) for group in groups),
        route,
        log_weight,
        reachable((route[:, None] * owner[:, :, None]).sum(0)),
        source,
        channels.kind == "drawn",
        tuple(sum(kept[index] for index in group) for group in groups),
    )
