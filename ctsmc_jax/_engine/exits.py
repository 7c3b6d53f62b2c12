"""How cohorts leave over a stretch of time, for each kind of chain.

Ages and lengths are `[cohort, cell]`. A factor on the hazards is `[channel, cell]`, or one for each
cohort too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float

from .._model.logspace import quotient
from .elementary import exp
from .hazards import Hazards
from .linear import combine
from .quadrature import Rule, Spread
from .scaled import EMPTY, headroom

# Where the relative errors of a difference and of the midpoint rule meet, in float32.
_BRIEF = 5e-3


class Leaving(NamedTuple):
    """P(a cohort has left by a channel by each point) is `cdf` plus the integral of `density`.

    The density, which is smooth and often None, is per unit of the stretch.
    `log_stay` is log P(it has not left by each point).
    """

    cdf: Float[Array, "channel point cohort cell"]
    density: Float[Array, "channel node cohort cell"] | None
    log_stay: Float[Array, "state point cohort cell"]


def _scale(by_channel: Array, factor: Array | None) -> Array:
    if factor is None:
        return by_channel
    between = range(1, 1 + by_channel.ndim - factor.ndim)
    return by_channel * jnp.expand_dims(factor[: len(by_channel)], between)


@jax.custom_jvp
def _gone(log_stay: Array) -> Array:
    """`-expm1`, at the price of one exponential."""
    series = 1.0
    for term in range(7, 1, -1):
        series = 1 + log_stay * (1 / term) * series
    small = 0.04 if jnp.finfo(log_stay.dtype).bits == 64 else 0.4
    return jnp.where(jnp.abs(log_stay) < small, -log_stay * series, 1 - exp(log_stay))


_gone.defjvps(lambda tangent, _, log_stay: -exp(log_stay) * tangent)


def _since_start(logs: Array) -> Array:
    return logs[:, 1:] - logs[:, :1]


def _ratio(part: Array, whole: Array) -> Array:
    """A share that serves only as a point of expansion, and so needs no gradient."""
    return quotient(*stop_gradient((part, whole)))


def _drawn(hazards: Hazards, logs: Array) -> tuple[Array, Array]:
    """P(each channel was drawn | the stay has lasted), and the state's log survival."""
    assert hazards.log_weight is not None
    joint = logs + hazards.log_weight.reshape(-1, *[1] * (logs.ndim - 1))
    top = stop_gradient(jnp.stack(hazards.members(joint, 10 * EMPTY)).max(0))
    relative = exp(joint - hazards.of_source(top))
    total = hazards.by_state(relative)
    living = total > 0
    total = jnp.where(living, total, 1)
    return relative / hazards.of_source(total), jnp.where(living, top + jnp.log(total), 0)


def _competing(hazards: Hazards, drop: Array, rule: Rule) -> Leaving:
    """From each channel's change of log survival at the points.

    By parts, a channel's exits are `-drop * stay` plus the integral of its part of the total drop
    against `twice`, which is bounded however sharp the laws are. Only the departure of that part
    from a fixed share needs quadrature. It sums to zero over a state, so mass is conserved exactly.
    """
    total = hazards.pooled(drop)
    stay = exp(total)
    twice = _gone(total) + stay * total
    share = _ratio(drop[:, -1:], total[:, -1:])
    felt = total[:, :-1] < -np.exp(-headroom(total) / 2)
    departure = jnp.where(felt, drop[:, :-1] / jnp.where(felt, total[:, :-1], -1) - share, 0)
    density = departure * combine(rule.slope, twice)
    return Leaving(share * twice - stay * drop, density, hazards.by_state(drop))


def _cause_specific(hazards: Hazards, ages: Array, length: Array, rule: Rule) -> Array:
    """Channels that are drawn on entry, restated as the drops of competing hazards."""
    logs, slope = hazards.with_slope(ages)
    chance, log_stay = _drawn(hazards, logs)
    slope = (chance * slope)[:, 1:-1] * length
    total = hazards.pooled(slope)
    share = _ratio(slope[:, :1], total[:, :1])
    excess = combine(rule.partial, slope - share * total)
    return share * hazards.of_source(_since_start(log_stay)) + excess


def _without_cancellation(
    hazards: Hazards, drop: Array, start: Array, age: Array, length: Array, rule: Rule
) -> Array:
    """Over a stretch that is brief for its age, float32 keeps more digits of the slope."""
    brief = (length < _BRIEF * age) & (drop[:, -1:] > _BRIEF * start)
    slope = hazards.with_slope(jnp.where(length < _BRIEF * age, age + length / 2, 1))[1]
    return jnp.where(brief, (slope * length)[:, None] * rule.points[:, None, None], drop)


def leave(hazards: Hazards, factor: Array | None, age: Array, length: Array, rule: Rule) -> Leaving:
    """The fate of each cohort at the rule's points."""
    ages = age + length * np.append(0.0, rule.points)[:, None, None]
    if hazards.kind == "drawn" and factor is not None:
        return _competing(
            hazards, _scale(_cause_specific(hazards, ages, length, rule), factor), rule
        )
    logs = hazards.log_survival(ages)
    drop = _since_start(logs)
    if jnp.finfo(ages.dtype).bits < 64:
        drop = _without_cancellation(hazards, drop, logs[:, :1], age, length, rule)
    drop = _scale(drop, factor)
    if hazards.kind == "competing":
        return _competing(hazards, drop, rule)
    if hazards.kind == "single":
        return Leaving(_gone(drop), None, hazards.by_state(drop))
    chance, log_stay = _drawn(hazards, logs)
    return Leaving(chance[:, :1] * _gone(drop), None, _since_start(log_stay))


def share_out(leaving: Leaving, spread: Spread) -> Float[Array, "channel order ..."]:
    """Exits as masses at the nodes of a block. A spread may span the cohorts' axis too."""

    def apply(weights: np.ndarray, values: Array) -> Array:
        channels, points, cohorts, cells = values.shape
        rest = points * cohorts // weights.shape[1]
        shared = combine(weights, values.reshape(channels, weights.shape[1], rest * cells))
        return shared.reshape(channels, len(weights) * rest // cohorts, cohorts, cells)

    exits = apply(spread.by_parts, leaving.cdf)
    return exits if leaving.density is None else exits + apply(spread.direct, leaving.density)


def hazard(hazards: Hazards, factor: Array | None, age: Array) -> Float[Array, "channel ..."]:
    """The rate of leaving by each channel at these ages. Age 0 is a limit from above."""
    least = 1e-50 if jnp.finfo(age.dtype).bits == 64 else 1e-15
    logs, slope = hazards.with_slope(jnp.where(age > 0, age, least))
    if hazards.kind == "drawn":
        slope = slope * _drawn(hazards, logs)[0]
    return -_scale(slope, factor)
