"""Where one stay leads and how long it has left to run, by quadrature over the time from now.

This adds to `_model/moments.py` a stay that is already under way, a discount, and a trend.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._arrays import AnyArray, float_dtype, is_traced, namespace
from .._compile import compiled
from .._infer.scenario import People
from .._model.chains import AnyChain
from .._model.channels import Channels, channels, is_markov
from .._model.covariates.centre import from_centre
from .._model.covariates.trend import trend_values
from .._model.hazards import cumulative_hazards, log_survivor_ratios
from .._model.logspace import by_precision, floats, masked_log, quotient, scaled_terms
from .._model.model import Model
from .._model.moments import embedded, shares_and_mean
from .._model.quadrature import LEVELS, panels

# The host gives a program this many people at a time.
_BATCH = 16
# The step in log time of the grid on which the panels' edges are found.
_STEP = 0.1


class Departures(NamedTuple):
    """Each state's chance of each next state, and its mean time left, both discounted."""

    jump: Float[AnyArray, "person state state"]
    mean: Float[AnyArray, "person state"]


def log_ratios(model: Model, people: People) -> Float[AnyArray, "person state state"] | None:
    """Of each hazard, just after the start."""
    effects, values = model.effects or {}, dict(people.covariates)
    if model.trend:
        now = trend_values(model.trend, people.start_time, after=True)
        values |= {name: from_centre(model.centre, name, value) for name, value in now.items()}
    xp = namespace(effects, people)
    terms = [xp.asarray(v)[:, None, None] * xp.asarray(effects[k])[None] for k, v in values.items()]
    return sum(terms) if terms else None


def for_each(function: Any, common: Any, by_person: Any, count: int) -> Any:
    """`function(common, one person's)`, stacked. Any number of people share two programs."""
    if not jax.tree.leaves(by_person):
        once = _mapped(function, common, None)
        xp = namespace(once)
        return jax.tree.map(lambda x: xp.broadcast_to(xp.asarray(x), (count, *x.shape)), once)
    if is_traced(common, by_person):
        return _mapped(function, common, by_person)
    size = 1 if count == 1 else _BATCH
    parts = [
        _mapped(function, common, jax.tree.map(lambda x, at=at: x[at], by_person))
        for at in np.resize(np.arange(count), (-(-count // size), size))
    ]
    return jax.tree.map(lambda *each: np.concatenate(each)[:count], *parts)


@compiled
def _mapped(function: Any, common: Any, by_person: Any) -> Any:
    if by_person is None:
        return function(common, None)
    return jax.lax.map(lambda own: function(common, own), by_person)


def departures(model: Model, people: People, discount: Any = None) -> Departures:
    """In NumPy unless traced. `discount` is None for 0."""
    chain, ratios = model.chain, log_ratios(model, people)
    if is_markov(chain) and not model.trend and not is_traced(chain, ratios, discount):
        return _of_constant_rates(chain, ratios, discount, people.size)
    if people.elapsed is None and discount is None and not model.trend:
        return Departures(*for_each(embedded, chain, ratios, people.size))
    elapsed = np.zeros(people.size) if people.elapsed is None else people.elapsed
    discount = 0.0 if discount is None else discount
    common = model, namespace(discount).asarray(discount, float_dtype())
    return Departures(
        *for_each(_by_quadrature, common, (ratios, elapsed, people.start_time), people.size)
    )


def _of_constant_rates(chain: AnyChain, ratios: AnyArray, discount: Any, count: int) -> Departures:
    exits, rates = channels(chain), np.zeros((count, *[len(chain.states)] * 2))
    for law, x, route in zip(exits.laws, exits.source, exits.route, strict=True):
        rates[:, x] += float(law.rate) * route  # pyright: ignore[reportAttributeAccessIssue]
    with np.errstate(divide="ignore", over="ignore"):
        # In logs, since a covariate far from 0 gives a ratio that only the baseline makes up for.
        rates = rates if ratios is None else np.exp(np.minimum(np.log(rates) + ratios, 700))
        total = rates.sum(2) + (discount or 0)
        return Departures(rates / np.where(total > 0, total, 1)[..., None], 1 / total)


def _by_quadrature(common: tuple, person: tuple) -> tuple[Array, Array]:
    (model, discount), (ratios, elapsed, start) = common, person
    chain, count = model.chain, len(model.chain.states)
    ratios = floats(np.zeros((count, count)) if ratios is None else ratios)
    rows = [floats(np.zeros(count))] * count
    means = [jnp.where(discount > 0, quotient(floats(1), discount), jnp.inf)] * count
    for x, own in channels(chain).by_source().items():
        drift = _Drift(model, x, floats(start)) if model.trend else None
        rows[x], means[x] = _one_stay(own, ratios[x], floats(elapsed), discount, drift)
    return jnp.stack(rows), jnp.stack(means)


class _Drift(NamedTuple):
    """How a trend changes the hazards out of one state, from the time `start` on."""

    model: Any
    state: int
    start: Array

    def factors(self, wait: Float[Array, " point"]) -> Float[Array, "state point"]:
        times = self.start + jnp.append(0, jnp.minimum(wait, by_precision(1e30, 1e9)))
        logs = sum(
            self.model.effects[name][self.state][:, None] * (values[1:] - values[0])[None]
            for name, values in trend_values(self.model.trend, times, after=True).items()
        )
        return jnp.exp(jnp.minimum(logs, by_precision(200.0, 30.0)))

    def bends(self) -> Float[Array, " wait"]:
        """The waits to each knot and a little beyond, where a far greater hazard may set in."""
        ahead = floats(np.array(self.model.trend.knots)) - self.start
        return (ahead[:, None] * floats(1 + np.append(0, np.geomspace(1e-6, 1, 10)))[None]).ravel()


def _one_stay(
    own: Channels, ratios: Array, elapsed: Array, discount: Array, drift: _Drift | None
) -> tuple[Array, Array]:
    reach = by_precision(230.0, 60.0)
    route, shift = scaled_terms(floats(own.route), ratios[None])
    log_factors = masked_log(route.sum(1), 0.0) + shift
    route = quotient(route, route.sum(1, keepdims=True))

    def hazards(log_wait: Array) -> tuple[Array, Float[Array, "end point"]]:
        """For each next state and the discount: the cumulative hazard from now to the first point,
        and its slope in log time at each."""
        wait = jnp.exp(jnp.append(log_wait[0], log_wait))
        log_age = jnp.logaddexp(masked_log(elapsed, -10 * reach), log_wait)
        totals, slopes = cumulative_hazards(own.laws, log_age, log_factors)
        slopes *= jnp.exp(log_wait - log_age)[None]
        both = jnp.concatenate([jnp.where(elapsed > 0, slopes, totals)[:, :1], slopes], 1)
        if own.weight is not None:
            plain, weight = cumulative_hazards(own.laws, log_age, None)[0], floats(own.weight)[None]
            share = (weight * jnp.exp(log_survivor_ratios(weight, plain.T))).T
            both *= jnp.concatenate([share[:, :1], share], 1)
        both = jnp.matmul(route.T, both, precision="highest")
        both = both if drift is None else both * drift.factors(wait)
        both = jnp.concatenate([both, discount * wait[None]])
        return both[:, 0], both[:, 1:]

    # A rough pass finds where the total crosses each level. A sharp law brings its own edges.
    shifts = log_factors if own.weight is None else jnp.zeros_like(log_factors)
    ages = jnp.exp(
        jnp.concatenate([law._edges(s) for law, s in zip(own.laws, shifts, strict=True)])
    )
    waits = ages - elapsed if drift is None else jnp.append(ages - elapsed, drift.bends())
    bends = masked_log(jax.lax.stop_gradient(waits), -reach).clip(-reach, reach)
    grid = jnp.sort(jnp.concatenate([bends, floats(np.arange(-reach, reach + _STEP / 2, _STEP))]))
    early, slopes = jax.lax.stop_gradient(hazards(grid))
    slope = slopes.sum(0).clip(0, by_precision(1e100, 1e20))
    steps = jnp.diff(grid) * (slope[1:] + slope[:-1]) / 2
    rough = jnp.cumsum(jnp.concatenate([early.sum()[None], steps]))
    edges = jnp.interp(floats(LEVELS), masked_log(rough, -1e3), grid)
    rule = panels(jnp.concatenate([edges, jnp.maximum(bends, edges[0])]), edges.max())
    early, slopes = hazards(rule.log_ages)
    total = early.sum() + rule.running_integral(slopes.sum(0))
    shares, mean = shares_and_mean(rule, total, early, slopes)
    return shares[:-1], mean
