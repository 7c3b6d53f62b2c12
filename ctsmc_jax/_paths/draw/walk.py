"""The chain in pure JAX, one proposed jump at a time.

Over the next stretch of time each way out has a hazard of at most a constant times its law's own.
A jump is proposed from those bounds, by inverting their cumulative hazard, and is kept with the
true hazard's share of them (thinning). So the walk is exact, for any law, effect and trend.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._model.logspace import by_precision, floats
from ..._model.model import Model
from ..._model.quadrature import log_age_range, panels
from ..density.conditions import Conditions
from ..density.exits import Exits

# Where in a stretch a trend is looked at, and from there to the Bernstein coefficients of the
# cubic through those values, of which the largest is a bound on it.
_PROBES = np.array([0.05, 0.35, 0.65, 0.95])
_TO_BERNSTEIN = np.linalg.inv(
    [[c * u**k * (1 - u) ** (3 - k) for k, c in enumerate((1, 3, 3, 1))] for u in _PROBES]
)
_NEWTON_STEPS, _MOST_STEPS = 8, 160


class Walker(NamedTuple):
    """In `state`, at this `age` and this `time` into a gap. The state -1 marks a failure.

    `reach` is the length of the next stretch, which shrinks while proposals are refused.
    """

    state: Int[Array, ""]
    age: Float[Array, ""]
    time: Float[Array, ""]
    reach: Float[Array, ""]


def begin(
    key: PRNGKeyArray,
    model: Model,
    now: Conditions,
    initial: Float[Array, " state"],
    elapsed: Float[Array, ""] | None = None,
) -> Walker:
    """The first stay. Its age is `elapsed`, unless that is NaN."""
    chances = jax.random.uniform(key, (3,))
    state, age = _pick(chances[0], jnp.maximum(initial, 0)), floats(0)
    if model.start == "equilibrium":
        log_ratios = now.log_ratios(model, floats(np.zeros(1)))[0]
        edges, masses = eqx.filter_vmap(_equilibrium)(Exits.of(now.chain(model)), log_ratios)
        cell = _pick(chances[1], masses[state])
        age = edges[state, cell] + chances[2] * (edges[state, cell + 1] - edges[state, cell])
    if elapsed is not None:
        age = jnp.where(jnp.isnan(elapsed), age, elapsed)
    return Walker(state, age, floats(0), floats(np.inf))


def _pick(chance: Array, weights: Float[Array, " option"]) -> Int[Array, ""]:
    """In proportion to the weights; -1 if they are NaN."""
    totals = jnp.cumsum(weights)
    index = jnp.argmax(
        (totals >= (1 - chance) * totals[-1] * (1 - by_precision(1e-14, 1e-6))) & (weights > 0)
    )
    return jnp.where(jnp.isnan(totals[-1]), -1, index).astype(np.int32)


def _equilibrium(exits: Exits, log_ratios: Float[Array, " target"]) -> tuple[Array, Array]:
    """The edges of many cells of age, and in each the area under the survival."""
    log_factors = logsumexp(jnp.log(exits.route) + log_ratios[None], axis=1)
    scaled = jnp.where(jnp.isfinite(log_factors), log_factors, 0)
    ends = exits.edges(scaled)
    if exits.weight is not None:
        ends = jnp.concatenate([ends, exits.edges(0 * scaled)])
    rule = panels(ends, ends.max())
    logs = exits.logs(rule.log_ages)
    if exits.weight is None:
        spent = jnp.exp(logs.total + scaled[:, None]).sum(0)
    else:  # The stays' own hazard, times the mean factor of the causes.
        plain = -logsumexp(jnp.log(exits.weight)[:, None] - jnp.exp(logs.total), axis=0)
        rates = jnp.maximum(logs.hazard + logs.share, -1e4)
        factor = jnp.exp(logsumexp(rates + log_factors[:, None], 0) - logsumexp(rates, 0))
        means = (factor + jnp.concatenate([factor[:1], factor[:-1]])) / 2
        spent = jnp.cumsum(jnp.maximum(jnp.diff(plain, prepend=0), 0) * means)
    area = jnp.exp(rule.log_ages - jnp.where(exits.route.any(), spent, 0))
    widths = jax.grad(rule.integral)(area)[1:-1]
    # Past the last edge the survival falls as a power of age, and no such stay soon ends.
    power = jnp.exp(
        logsumexp(logs.hazard[:, -1] + logs.share[:, -1] + log_factors) + rule.log_ages[-1]
    )
    tail = jnp.where(power > 1, area[-1] / (power - 1), 0)
    edges = jnp.exp(rule.log_ages[0] + jnp.cumsum(jnp.pad(widths, (1, 1))))
    return jnp.pad(edges, (1, 0)), jnp.concatenate([area[:1], area[1:-1] * widths, tail[None]])


def step(
    key: PRNGKeyArray, model: Model, now: Conditions, exits: Exits, walker: Walker, gap: Array
) -> Walker:
    """On to the next proposal, or to the end of the stretch. `exits` are those in force."""
    (state, age, time, reach), chances = walker, jax.random.uniform(key, (2,))
    own, end = (
        exits.take(state),
        jnp.minimum(jnp.minimum(time + reach, gap), now.next_knot(model, time)),
    )
    routes, length = jnp.log(own.route), end - time
    probed = now.log_ratios(model, time + length * floats(_PROBES))[:, state]
    highest = probed[0] + (floats(_TO_BERNSTEIN)[..., None] * (probed - probed[:1])[None]).sum(
        1
    ).max(0)
    log_bound = logsumexp(routes + highest[None], axis=1)
    log_ages = jnp.maximum(jnp.log(jnp.stack([age, age + length])), -log_age_range())
    ends = own.logs(log_ages).total
    ends = ends.at[:, 0].set(jnp.where(age > 0, ends[:, 0], -np.inf))
    if own.weight is not None:
        lasting = jnp.log(own.weight)[:, None] - jnp.exp(ends)
        share = jnp.minimum(lasting[:, 0] - logsumexp(lasting[:, 1]), 0)
        log_bound += jnp.where(own.weight > 0, share, -np.inf)
    early, late = logsumexp(log_bound[:, None] + ends, axis=0)
    level = jnp.logaddexp(early, jnp.log(-jnp.log1p(-chances[0])))
    proposed = (level < late) & (length > 0)
    log_age, rates, bound = _crossing(own, log_bound, level, log_ages, proposed)

    passed = jnp.where(proposed, jnp.clip(jnp.exp(log_age) - age, 0, length), length)
    ratios = now.log_ratios(model, (time + passed)[None])[0, state]
    weights = jnp.exp(logsumexp(rates[:, None] + routes, axis=0) + ratios - bound)
    weights = jnp.where(proposed & (bound > -np.inf), weights, 0)
    target = _pick(chances[1], jnp.append(weights, jnp.maximum(1 - weights.sum(), 0)))
    jumps = target < len(weights)
    return Walker(
        jnp.where(jnp.isnan(late) | jnp.isnan(level), -1, jnp.where(jumps, target, state)),
        jnp.where(jumps, 0, age + passed),
        jnp.where(proposed, jnp.minimum(time + passed, end), end),
        jnp.where(proposed & ~jumps, length / 2, 2 * reach),
    )


def _crossing(
    exits: Exits, log_bound: Array, level: Array, bracket: Array, wanted: Bool[Array, ""]
) -> tuple[Array, Array, Array]:
    """The log age at which the bounding cumulative hazard reaches the level, by Newton's method
    within a bracket; and there the logs of each way's true hazard and of the bounding one."""
    tolerance = by_precision(1e-12, 1e-6)

    def improve(carry: tuple) -> tuple:
        count, _, low, high, trial, _ = carry
        total, hazard, share = (part[:, 0] for part in exits.logs(trial[None]))
        value, bound = logsumexp(log_bound + total), logsumexp(log_bound + hazard)
        low, high = jnp.where(value < level, trial, low), jnp.where(value < level, high, trial)
        change = (level - value) * jnp.exp(value - bound - trial)
        close = tolerance * (1 + abs(trial))
        done = (abs(change) < close) & (abs(level - value) < 1e-2) | (high - low < close)
        trusted = (low < trial + change) & (trial + change < high)
        trusted &= (count < _NEWTON_STEPS) | (count % 2 == 0)
        following = jnp.where(trusted, trial + change, (low + high) / 2)
        going = ~done & (count < _MOST_STEPS)
        return count + 1, going, low, high, following, (trial, hazard + share, bound)

    blank = bracket[1], jnp.zeros_like(log_bound), jnp.zeros_like(level)
    start = 0, wanted, bracket[0], bracket[1], bracket[1], blank
    return jax.lax.while_loop(lambda carry: carry[1], improve, start)[-1]
