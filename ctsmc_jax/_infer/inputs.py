"""From a model and a problem to what the sweeps take, and from what they give back to stops."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Inexact

from .._arrays import namespace
from .._engine.cell import Cell, Method
from .._engine.cohorts import Cohorts
from .._engine.exponential import Series
from .._engine.hazards import gather
from .._engine.history import schedule
from .._engine.markov import Markov
from .._engine.scaled import Seen
from .._model.channels import channels, transitions
from .._model.model import Model
from .._model.moments import embedded, stationary
from .problem import Problem
from .readings import row_log_likelihoods


def _take(by_index: Any, index: Array) -> Any:
    return None if by_index is None else jnp.take(by_index, index, axis=0, mode="clip")


def _effects(model: Model) -> Array | None:
    effects = model.effects
    return jnp.stack([effects[name] for name in sorted(effects)]) if effects else None


def under_covariates(model: Model, problem: Problem, stops: Array, function: Any) -> Array:
    """`function(chain, log_ratios)` under the covariates of each of these stops."""
    effects = _effects(model)
    if effects is None:
        value = function(model.chain, None)
        return jnp.broadcast_to(value, (len(stops), *value.shape))

    def one(covariates: Array) -> Array:
        return function(model.chain, (effects * covariates[:, None, None]).sum(0))

    covariates = _take(problem.stops.covariates, stops)
    return jax.lax.map(jax.checkpoint(one), covariates, batch_size=256)  # pyright: ignore


def _readings(model: Model, problem: Problem) -> Float[Array, "stop state"]:
    """Each stop's log-likelihoods. A subject's first stop holds the initial probabilities too."""
    by_row = row_log_likelihoods(model, problem.values, problem.allowed)
    reading = jax.ops.segment_sum(by_row, problem.row_stop, len(problem.stops.gap))
    if model.initial is None:
        first = _take(reading, problem.first_stop)
        possible = (first > -jnp.inf).any(1, keepdims=True)
        initial = -jax.nn.logsumexp(jnp.where(possible, first, 0), axis=1, keepdims=True)
    else:
        initial = model.initial
        if isinstance(initial, str):
            initial = under_covariates(model, problem, problem.first_stop, stationary)
        initial = jnp.where(initial > 0, jnp.log(jnp.where(initial > 0, initial, 1)), -jnp.inf)
    return reading.at[problem.first_stop].add(initial, mode="drop")


def _means(model: Model, problem: Problem) -> Float[Array, "stop state"] | None:
    """The mean stays, where a stop may need the equilibrium law."""

    def means(chain: Any, ratios: Array | None) -> Array:
        return embedded(chain, ratios)[1]

    if problem.scheme is None:
        return None
    if problem.stops.peek is not None:
        return under_covariates(model, problem, jnp.arange(len(problem.stops.gap)), means)
    if model.start == "equilibrium":
        return _take(
            under_covariates(model, problem, problem.first_stop, means), problem.stops.subject
        )
    return None


def geometry(problem: Problem) -> Cell:
    """The cells as far as they do not depend on the model."""
    stops, layout = problem.stops, problem.layout

    def within(by_stop: Any) -> Any:
        return _take(by_stop, layout.visit)

    def closing(by_stop: Any) -> Any:
        return None if by_stop is None else within(by_stop) & layout.closes

    last = jnp.zeros(len(stops.gap), bool).at[problem.last_stop].set(True, mode="drop")
    cells = Cell(
        width=within(stops.gap) * layout.share,
        pair=layout.pair,
        first=closing(stops.first),
        last=closing(last),
        reading=jnp.zeros(layout.visit.shape),
        counted=within(stops.counted),
        jump=closing(stops.jump),
        peek=closing(stops.peek),
        watched=within(stops.watched),
        covariates=within(stops.covariates),
        elapsed=within(_take(problem.elapsed, stops.subject)),
        means=None,
    )
    if problem.scheme is None or layout.pair is not None:
        return cells
    flags = (cells.first, cells.jump, cells.peek)
    flags = tuple(jnp.zeros_like(cells.first) if flag is None else flag for flag in flags)
    used = len(cells.width) if problem.used is None else problem.used
    return cells._replace(pair=schedule(problem.scheme, problem.ruler, cells.width, flags, used))


def method_and_cells(model: Model, problem: Problem) -> tuple[Method, Cell]:
    """The way across cells that suits the chain, and the cells."""
    layout, scheme = problem.layout, problem.scheme
    reading = jnp.where(layout.closes[..., None], _take(_readings(model, problem), layout.visit), 0)
    cells = geometry(problem)._replace(
        reading=reading, means=_take(_means(model, problem), layout.visit)
    )
    if scheme is None:
        hazards = gather(channels(model.chain), None)
        rate = -hazards.log_survival(jnp.ones(()))
        rates = hazards.by_state(rate[:, None] * hazards.route)
        series = None if model.effects else Series.of(rates)
        return Markov(rates, _effects(model), series), cells
    assert problem.ruler is not None
    entered = None if scheme.prehistory else transitions(model.chain).sum(0) > 0
    hazards = gather(channels(model.chain), scheme.order + 2, entered)
    return Cohorts(hazards, _effects(model), jnp.asarray(problem.ruler.before), scheme), cells


def at_stops(problem: Problem, by_cell: Array) -> Array:
    """[step, lane, ...] -> [stop, ...]: the value of each stop's last cell."""
    return _take(by_cell.reshape(-1, *by_cell.shape[2:]), problem.layout.closing)


def over_gaps(problem: Problem, by_cell: Array) -> Array:
    """[step, lane, ...] -> [stop, ...]: the sum over each stop's cells."""
    flat = by_cell.reshape(-1, *by_cell.shape[2:])
    return jax.ops.segment_sum(flat, problem.layout.visit.ravel(), len(problem.stops.gap))


class Totals(NamedTuple):
    """The likelihood up to a stop is `total` times exp of the subject's offsets so far."""

    total: Inexact[Array, " stop"]
    offset: Float[Array, " stop"]
    log_likelihood: Float[Array, " subject"]


def _careful_sum(values: Array, segments: Array, count: int) -> Array:
    """Sums by segment. Whole numbers and 256ths add up exactly, which saves float32 its digits."""
    whole = jnp.round(values)
    part = jnp.round((values - whole) * 256) / 256
    pieces = jnp.stack([values - whole - part, part, whole], 1)
    return jax.ops.segment_sum(pieces, segments, count).sum(1)


def totals(problem: Problem, seen: Seen) -> Totals:
    """A log-likelihood is -inf for impossible data, and NaN where the mesh is too coarse."""
    total, offset = at_stops(problem, seen.mass.sum(-1)), over_gaps(problem, seen.offset)
    final = _take(total, problem.last_stop).real
    log_final = jnp.log(jnp.where(final > 0, final, 1))
    log_final = jnp.where(final > 0, log_final, jnp.where(final == 0, -jnp.inf, jnp.nan))
    value = log_final + _careful_sum(offset, problem.stops.subject, len(final))
    value = jnp.where(problem.last_stop < len(total), value, 0)
    return Totals(total, offset, jnp.where(problem.fits, value, jnp.nan))


def weighted_total(by_subject: Any, weights: Any) -> Any:
    """A subject of weight 0 counts for nothing, even if its data are impossible."""
    xp = namespace(by_subject, weights)
    return (xp.where((weights > 0) | xp.isfinite(by_subject), by_subject, 0) * weights).sum()
