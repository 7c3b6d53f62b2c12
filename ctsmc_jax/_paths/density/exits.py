"""A chain's laws as arrays over its states, so that JAX can evaluate those of a traced state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._model.chains import AnyChain
from ..._model.channels import channels
from ..._model.hazards import log_hazards, log_survivor_ratios
from ..._model.laws import Exponential
from ..._model.logspace import by_precision, floats
from ..._model.waiting import Waiting


class LawLogs(NamedTuple):
    """Logs of each law's own cumulative hazard and hazard, and of the share of stays that follow
    it. The share is 1 for laws that compete, and 0 for padding."""

    total: Float[Array, "way age"]
    hazard: Float[Array, "way age"]
    share: Float[Array, "way age"]


class Exits(eqx.Module):
    """The ways out of each state. The laws of one structure are stacked as `[state, way]`.

    `take` leaves those of one state, which the other methods need. `weight` is each way's chance
    of being drawn on entry, if that is how a way is chosen.
    """

    families: tuple[Waiting, ...]
    route: Float[Array, "*state way target"]
    weight: Float[Array, "*state way"] | None
    widths: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, chain: AnyChain) -> "Exits":
        ways, states = channels(chain), len(chain.states)
        members: dict[Any, list[int]] = {}
        for index, law in enumerate(ways.laws):
            leaves, structure = jax.tree.flatten(law)
            shapes = tuple(leaf.shape if eqx.is_array(leaf) else id(leaf) for leaf in leaves)
            members.setdefault((structure, shapes), []).append(index)
        families, tables = [], []
        for indices in members.values():
            rows = [[i for i in indices if ways.source[i] == x] for x in range(states)]
            width = max(map(len, rows))
            tables.append(np.array([row + [-1] * (width - len(row)) for row in rows]))
            laws = [ways.laws[i if i >= 0 else indices[0]] for i in tables[-1].ravel()]
            families.append(_stacked(laws, (states, width)))
        if not families:
            idle = _stacked([Exponential(rate=1)] * states, (states, 1))
            return cls((idle,), floats(np.zeros((states, 1, states))), None, (1,))
        table = np.hstack(tables)
        route = jnp.where(table[..., None] < 0, 0, floats(ways.route)[table])
        weight = (
            None if ways.weight is None else jnp.where(table < 0, 0, floats(ways.weight)[table])
        )
        return cls(tuple(families), route, weight, tuple(own.shape[1] for own in tables))

    def take(self, index: Any) -> "Exits":
        return jax.tree.map(lambda leaf: leaf[index] if eqx.is_array(leaf) else leaf, self)

    def logs(self, log_ages: Float[Array, " age"]) -> LawLogs:
        """The cumulative hazard is NaN for parameters that make no law."""
        both = self._each(lambda law, _: log_hazards(law, log_ages), self.route)
        both = jnp.concatenate(both)
        used, most = (self.route.sum(-1) != 0)[:, None], by_precision(600.0, 70.0)
        total = jnp.where(used, jnp.minimum(both[..., 0], most), -np.inf)
        # Past the end of a law's support its hazard has no value.
        hazard = jnp.where(jnp.isnan(both[..., 1]), -np.inf, both[..., 1])
        hazard = jnp.where(total >= most, most, jnp.minimum(hazard, most))
        share = jnp.zeros_like(total)
        if self.weight is not None:
            ratios = log_survivor_ratios(self.weight[None], jnp.exp(total).T).T
            share = jnp.log(self.weight)[:, None] + ratios
        return LawLogs(total, *(jnp.where(used, logs, -np.inf) for logs in (hazard, share)))

    def edges(self, log_factors: Float[Array, " way"]) -> Float[Array, " edge"]:
        """Log ages between which the laws, with their hazards so scaled, are easy to integrate."""
        found = self._each(lambda law, factor: law._edges(factor), log_factors)
        return jnp.concatenate([edges.ravel() for edges in found])

    def _each(self, function: Callable[[Waiting, Array], Array], by_way: Array) -> list[Array]:
        parts = jnp.split(by_way, np.cumsum(self.widths[:-1], dtype=int))
        return list(map(eqx.filter_vmap(function), self.families, parts))


def _stacked(laws: list[Waiting], shape: tuple[int, int]) -> Waiting:
    def stack(*leaves: Any) -> Any:
        if not eqx.is_array(leaves[0]):
            return leaves[0]
        array = jnp.stack(leaves).reshape(*shape, *leaves[0].shape)
        return floats(array) if eqx.is_inexact_array(array) else array

    return jax.tree.map(stack, *laws)
