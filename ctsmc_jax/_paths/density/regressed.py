"""Hazards under a regression on the chain, where each visit may have laws of its own.

A few sets of covariates get tables. For more, the laws themselves are evaluated.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, Float

from ..._arrays import AnyArray
from ..._infer.regressed import part_at
from ..._model.chains import AnyChain
from ..._model.model import Model
from ..batches import exp, filled, leading, log, log_sum, module_for, run
from .exits import Exits
from .hazards import ByChannel, HazardCurves, Index, is_singular

# Where a way is drawn on entry, panels of log age below a stay's own share out its hazard.
_EDGES = -np.array([40, 22, 13, 8, 5, 3, 1.75, 1, 0.5, 0.25, 0.1, 0])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
# The ages that the host evaluates in one call: for few, and for many.
_FEW, _MANY = 256, 1 << 14
_MOST_TABLES, _LAW_COST, _NEWTON_STEPS, _TRIALS = 16, 3, 6, 17


def regressed_hazards(
    model: Model, covariates: Float[np.ndarray, "visit covariate"], horizon: float
) -> HazardCurves:
    """For the covariates of the model's regression on its chain."""
    distinct, kind = np.unique(covariates, axis=0, return_inverse=True)
    typical = part_at(model, "chain", np.median(covariates, axis=0))
    if len(distinct) > _MOST_TABLES:
        return _Evaluated(model, typical, distinct, kind.ravel(), horizon)
    chains = [typical, *(part_at(model, "chain", own) for own in distinct)]
    return HazardCurves(chains, horizon, True, kind.ravel() + 1)


class _Evaluated(HazardCurves):
    """Only the typical chain has curves."""

    def __init__(
        self, model: Model, typical: AnyChain, distinct: np.ndarray, kind: Index, horizon: float
    ) -> None:
        super().__init__([typical], horizon, True, kind)
        chunks = np.split(np.arange(len(distinct)), range(_FEW, len(distinct), _FEW))
        parts = [run(_exits, True, model, distinct[filled(rows, _FEW)]) for rows in chunks]
        self._exits = jax.tree.map(_joined, *parts).take(slice(len(distinct) * self.states))
        self._route = self._exits.route.transpose(1, 2, 0).copy()
        self.channels, drawn = len(self._route), self._exits.weight is not None
        self.cost = _LAW_COST * self.channels * (len(_EDGES) * len(_NODES) if drawn else 1)
        rows = np.arange(len(self._exits.route))
        young = self._logs(rows[:, None], self.youngest[None])[1]
        self._singular = is_singular(young)
        self.may_be_singular = bool(self._singular.any())
        self._stretch = self._median_ratios(rows)

    def _median_ratios(self, rows: np.ndarray) -> Float[np.ndarray, " row"]:
        """Each median stay over the typical one, roughly, by Newton's method in log age."""
        typical = self.milestones(np.log([2.0]))[rows % self.states, 0]
        known = np.isfinite(typical)
        typical, shift = np.where(known, typical, 1), np.zeros(len(rows))
        for _ in range(_NEWTON_STEPS):
            total, log_hazard = self._logs(rows, typical * np.exp(shift))
            with np.errstate(all="ignore"):
                power = np.exp(log_hazard + shift).sum(axis=0) * typical / total.sum(axis=0)
                step = np.log(np.log(2) / total.sum(axis=0)) / power
            shift += np.clip(np.nan_to_num(step), -2, 2) * known
        return np.exp(shift - np.median(shift.reshape(-1, self.states), axis=0)[rows % self.states])

    def _logs(self, row: Index, age: AnyArray, alone: bool = False) -> Float[AnyArray, "2 way ..."]:
        xp = module_for(age)
        row, age = xp.broadcast_arrays(row, age)
        shape, row, age = (2, self.channels, *age.shape), row.ravel(), age.ravel()
        exits = dataclasses.replace(self._exits, weight=None) if alone else self._exits
        if xp is jnp:
            return _evaluated(exits.take(row), age).reshape(shape)
        size, found = _FEW if len(row) <= 8 * _FEW else _MANY, np.zeros((*shape[:2], len(row)))
        for start in range(0, len(row), size):
            part = np.arange(start, min(start + size, len(row)))
            own = exits.take(row[filled(part, size)]), age[filled(part, size)]
            found[..., part] = run(_evaluated, True, *own)[..., : len(part)]
        return found.reshape(shape)

    def total(self, state: Index, age: AnyArray, visit: Index) -> ByChannel:
        return self._logs(self._row(state, visit), age)[0]

    def log_hazard(self, state: Index, age: AnyArray, visit: Index) -> ByChannel:
        age = module_for(age).maximum(age, module_for(age).exp(self.curves.low))
        return self._logs(self._row(state, visit), age)[1]

    def steps(self, state: Index, ages: AnyArray, visit: Index) -> ByChannel:
        """Where a way is drawn, it takes its share of the stays that end."""
        xp, row = module_for(ages), self._row(state, visit)
        both = self._logs(row[None], xp.stack([ages[:-1], ages[1:]]), alone=True)[0]
        if self._exits.weight is None:
            return both[:, 1] - both[:, 0]
        lasting = xp.maximum(log(self._exits.weight.T[:, None, row]) - both, -1e300)
        early, late = log_sum(lasting)
        ending = exp(lasting[:, 0] - early) * -xp.expm1(both[:, 0] - both[:, 1])
        return (early - late) * ending / xp.maximum(ending.sum(axis=0), 1e-300)

    def age(
        self, state: Index, channel: Index, total: np.ndarray, visit: Index, *bounds: np.ndarray
    ) -> np.ndarray:
        """The bounds are close, so two rounds of trials and a straight line will do."""
        (low, high), stays = bounds, np.arange(len(state))
        for _ in range(2):
            ages = low + (high - low) * leading(np.linspace(0, 1, _TRIALS), low)
            totals = self.total(state[None], ages, visit[None])[channel, :, stays].T
            below = np.clip((totals < total).sum(axis=0) - 1, 0, _TRIALS - 2)
            low, high = ages[below, stays], ages[below + 1, stays]
        early, late = totals[below, stays], totals[below + 1, stays]  # pyright: ignore
        return low + (high - low) * np.clip(
            (total - early) / np.maximum(late - early, 1e-300), 0, 1
        )


def _exits(model: Model, covariates: Float[Array, "kind covariate"]) -> Exits:
    return eqx.filter_vmap(lambda own: Exits.of(part_at(model, "chain", own)))(covariates)


def _joined(*parts: AnyArray) -> AnyArray:
    """Kinds and states on one axis."""
    if not eqx.is_array(parts[0]):
        return parts[0]
    return np.concatenate([part.reshape(-1, *part.shape[2:]) for part in parts])


def _evaluated(exits: Exits, ages: Float[Array, " age"]) -> Float[Array, "2 channel age"]:
    """The cause-specific cumulative hazards and log hazards, each age under its own laws."""

    def one(own: Exits, log_age: Array) -> Array:
        if own.weight is None:
            total, hazard, _ = own.logs(log_age[None])
            return jnp.stack([jnp.exp(total[:, 0]), hazard[:, 0]])
        half = np.diff(_EDGES)[:, None] / 2
        nodes = _EDGES[:-1, None] + half * (_NODES + 1)
        total, hazard, share = own.logs(log_age + np.append(nodes, _EDGES))
        log_weight, total = jnp.log(own.weight)[:, None], total[:, nodes.size :]
        # The whole has a closed form, and quadrature only shares out each panel's part of it.
        spent = jnp.maximum(-logsumexp(log_weight - jnp.exp(total), axis=0), 0)
        rates = (hazard + share)[:, : nodes.size].reshape(-1, *nodes.shape)
        rates = logsumexp(rates + (nodes + np.log(_WEIGHTS)), axis=2)
        rates = jnp.maximum(jnp.hstack([log_weight + total[:, :1], rates]), -1e200)
        parts = (
            jax.nn.softmax(rates, axis=0) * jnp.diff(spent, prepend=0) * (own.weight[:, None] > 0)
        )
        return jnp.stack([jnp.where(own.weight > 0, parts.sum(axis=1), 0), (hazard + share)[:, -1]])

    found = eqx.filter_vmap(one, out_axes=2)(exits, jnp.log(jnp.maximum(ages, 1e-300)))
    return found.at[0].set(jnp.where(ages > 0, found[0], 0))
