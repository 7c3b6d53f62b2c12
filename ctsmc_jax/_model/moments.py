"""Where a stay leads, how long it lasts on average, and the long-run share of each state."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .chains import AnyChain
from .channels import channels
from .graph import reachable
from .laws import Exponential, weighted_mean
from .logspace import floats, scaled_terms
from .quadrature import Panels, panels, with_slope
from .waiting import Waiting

Laws = tuple[Waiting, ...]


@eqx.filter_jit
def embedded(
    chain: AnyChain, log_ratios: Float[Array, "state state"] | None = None
) -> tuple[Float[Array, "state state"], Float[Array, " state"]]:
    """The jump probabilities and the mean stays, with each hazard times `exp(log_ratios)`.

    The mean is inf for an absorbing state, whose row is 0, and for too heavy a tail.
    """
    exits = channels(chain)
    count = len(chain.states)
    rows, means = [floats(np.zeros(count))] * count, [floats(np.inf)] * count
    for x in sorted(set(exits.source)):
        own = slice(exits.source.index(x), exits.source.index(x) + exits.source.count(x))
        route, ratios = exits.route[own], None
        if log_ratios is not None:
            route = route * jnp.exp(log_ratios[x])
            ratios = route.sum(1)
            ratios = jnp.where(ratios == 0, 1.0, ratios)
            route = route / ratios[:, None]
        if exits.weight is None or len(route) == 1:
            shares, means[x] = _race(exits.laws[own], ratios)
        else:
            shares, means[x] = _draw(exits.laws[own], exits.weight[own], ratios)
        rows[x] = (shares[:, None] * route).sum(0)
    return jnp.stack(rows), jnp.stack(means)


@eqx.filter_jit
def stationary(
    chain: AnyChain, log_ratios: Float[Array, "state state"] | None = None
) -> Float[Array, " state"]:
    """The long-run share of time in each state; NaN if that depends on the start or on chance."""
    jump, means = embedded(chain, log_ratios)
    identity = floats(np.eye(len(means)))
    jump = jnp.where(jump.sum(1, keepdims=True) == 0, identity, jump)
    recurrent = reachable(jump > 0).all(0)
    visits = jnp.linalg.solve((identity - jump + 1).T, jnp.ones_like(means))
    endless = jnp.isinf(means)
    time = jnp.where(recurrent, visits * jnp.where(endless, 1.0, means), 0.0)
    time = jnp.where((recurrent & endless).any(), recurrent & endless, time)
    unique = recurrent.any() & ((recurrent & endless).sum() <= 1)
    return jnp.where(unique, time / time.sum(), jnp.nan)


def _race(laws: Laws, ratios: Array | None) -> tuple[Float[Array, " law"], Array]:
    """The chance that each clock rings first, and the mean time until one does."""
    if len(laws) == 1 and ratios is None:
        return floats(np.ones(1)), floats(laws[0].mean())
    ratios = floats(np.ones(len(laws))) if ratios is None else ratios
    rates = [law.rate for law in laws if type(law) is Exponential]
    if len(rates) == len(laws):
        scaled = ratios * jnp.stack(rates)
        total = jnp.where(scaled.sum() == 0, 1.0, scaled.sum())
        return scaled / total, jnp.where(scaled.sum() == 0, jnp.inf, 1 / total)
    edges = [law._edges(jnp.log(ratio)) for law, ratio in zip(laws, ratios, strict=True)]
    rule = panels(jnp.concatenate(edges), jnp.stack([own.max() for own in edges]).min())
    hazards, slopes = (ratios[:, None] * part for part in _cumulative_hazards(laws, rule))
    shares, mean = _outcome(rule, hazards.sum(0), hazards[:, 0], slopes)
    return (shares if len(laws) > 1 else jnp.ones_like(shares)), mean


def _draw(laws: Laws, weights: Array, ratios: Array | None) -> tuple[Float[Array, " law"], Array]:
    """The same for a clock drawn on entry, where `ratios` scale the cause-specific hazards."""
    if ratios is None:
        return weights, weighted_mean(weights, jnp.stack([law.mean() for law in laws]))
    smallest = jnp.minimum(jnp.log(ratios).min(), 0.0)
    edges = [law._edges(shift) for law in laws for shift in (smallest, jnp.log(ratios).max())]
    edges = jnp.concatenate(edges)
    rule = panels(edges, edges.max())
    hazards, slopes = _cumulative_hazards(laws, rule)
    alive = scaled_terms(weights, -hazards.T)[0].T
    slopes = ratios[:, None] * slopes * alive / alive.sum(0)
    early = ratios * weights * -jnp.expm1(-hazards[:, 0])
    return _outcome(rule, early.sum() + rule.running_integral(slopes.sum(0)), early, slopes)


def _cumulative_hazards(laws: Laws, rule: Panels) -> tuple[Array, Array]:
    """Each law's cumulative hazard and its derivative in log age, `[law, point]`."""
    return with_slope(
        lambda log_age: -jnp.stack([law.log_survival(jnp.exp(log_age)) for law in laws]),
        rule.log_ages,
    )


def _outcome(
    rule: Panels,
    hazard: Float[Array, " point"],
    early: Float[Array, " law"],
    slopes: Float[Array, "law point"],
) -> tuple[Float[Array, " law"], Array]:
    """Exits by each cause and the mean stay, from the total cumulative hazard.

    `early` is each cause's part of it at the first edge, and `slopes` its growth in log age.
    """
    survival = jnp.exp(-hazard)
    shares = rule.integral(slopes * survival)
    shares += -jnp.expm1(-hazard[0]) * _proportions(early)
    shares += survival[-1] * _proportions(slopes[:, -1])
    return shares, rule.mean(hazard, slopes[:, -1].sum())


def _proportions(parts: Array) -> Array:
    negligible = parts.sum() < 1e-18
    return jnp.where(negligible, 0.0, parts / jnp.where(negligible, 1.0, parts.sum()))
