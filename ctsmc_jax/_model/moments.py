"""Where a stay leads, how long it lasts on average, and the long-run share of each state."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .chains import AnyChain
from .channels import channels
from .graph import reachable
from .hazards import cumulative_hazards, log_survivor_ratios
from .laws import Exponential
from .laws.mixture import weighted_mean
from .logspace import floats, masked_log, quotient, scaled_terms
from .quadrature import Panels, panels
from .waiting import Waiting

Laws = tuple[Waiting, ...]


@eqx.filter_jit
def embedded(
    chain: AnyChain, log_ratios: Float[Array, "state state"] | None = None
) -> tuple[Float[Array, "state state"], Float[Array, " state"]]:
    """The jump probabilities and the mean stays, with each hazard times `exp(log_ratios)`.

    The mean is inf for an absorbing state, whose row is 0, and for too heavy a tail.
    """
    count = len(chain.states)
    rows, means = [floats(np.zeros(count))] * count, [floats(np.inf)] * count
    for x, own in channels(chain).by_source().items():
        route, log_factors = own.route, None
        if log_ratios is not None:
            route, shift = scaled_terms(route, log_ratios[x][None])
            log_factors = masked_log(route.sum(1), 0.0) + shift
            route = quotient(route, route.sum(1, keepdims=True))
        if own.weight is None:
            shares, means[x] = _race(own.laws, log_factors)
        else:
            shares, means[x] = _draw(own.laws, own.weight, log_factors)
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
    time = jnp.where((recurrent & endless).any(), floats(recurrent & endless), time)
    unique = recurrent.any() & ((recurrent & endless).sum() <= 1)
    return jnp.where(unique, quotient(time, time.sum()), jnp.nan)


def _race(laws: Laws, log_factors: Array | None) -> tuple[Float[Array, " law"], Array]:
    """The chance that each clock rings first, and the mean time until one does."""
    if len(laws) == 1 and log_factors is None:
        return floats(np.ones(1)), floats(laws[0].mean())
    logs = floats(np.zeros(len(laws))) if log_factors is None else log_factors
    rates = [law.rate for law in laws if type(law) is Exponential]
    if len(rates) == len(laws):
        scaled = jnp.exp(logs) * jnp.stack(rates)
        total = scaled.sum()
        return quotient(scaled, total), jnp.where(total == 0, jnp.inf, quotient(floats(1), total))
    edges = [law._edges(log_factor) for law, log_factor in zip(laws, logs, strict=True)]
    rule = panels(jnp.concatenate(edges), jnp.stack([own.max() for own in edges]).min())
    hazards, slopes = cumulative_hazards(laws, rule.log_ages, log_factors)
    shares, mean = shares_and_mean(rule, hazards.sum(0), hazards[:, 0], slopes)
    return (shares if len(laws) > 1 else jnp.ones_like(shares)), mean


def _draw(
    laws: Laws, weights: Array, log_factors: Array | None
) -> tuple[Float[Array, " law"], Array]:
    """The same for a clock drawn on entry, where the factors scale the cause-specific hazards."""
    if log_factors is None:
        return weights, weighted_mean(weights, jnp.stack([law.mean() for law in laws]))
    smallest = jnp.minimum(log_factors.min(), 0.0)
    edges = [law._edges(shift) for law in laws for shift in (smallest, log_factors.max())]
    edges = jnp.concatenate(edges)
    rule = panels(edges, edges.max())
    hazards = cumulative_hazards(laws, rule.log_ages, None)[0]
    scaled, slopes = cumulative_hazards(laws, rule.log_ages, log_factors)
    slopes *= (weights[None] * jnp.exp(log_survivor_ratios(weights[None], hazards.T))).T
    early = weights * scaled[:, 0]  # so few have left that the weights still hold
    return shares_and_mean(rule, early.sum() + rule.running_integral(slopes.sum(0)), early, slopes)


def shares_and_mean(
    rule: Panels,
    hazard: Float[Array, " point"],
    early: Float[Array, " law"],
    slopes: Float[Array, "law point"],
) -> tuple[Float[Array, " law"], Array]:
    """Exits by each cause and the mean stay, from the total cumulative hazard.

    `early` is each cause's part of it at the first edge, and `slopes` its growth in log age.
    """
    survival = jnp.exp(-hazard)
    shares = rule.integral(slopes * survival[None])
    shares += -jnp.expm1(-hazard[0]) * _proportions(early)
    shares += survival[-1] * _proportions(slopes[:, -1])
    return shares, rule.mean(hazard, slopes[:, -1].sum())


def _proportions(parts: Array) -> Array:
    negligible = parts.sum() < 1e-18
    return jnp.where(negligible, 0.0, parts / jnp.where(negligible, 1.0, parts.sum()))
