"""The state that a caller carries from row to row, and the programs that move it."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp
from jaxtyping import Float, Int

from .._compile import compiled
from .._engine.hazards import Hazards
from .._engine.markov import Alive
from .._infer.query import long_run, mean_stays
from .._infer.regressed import initial_at, reading_at
from .._mesh.stops import columns_of
from .._model.channels import is_markov, knots_of
from .._model.covariates.regression import covariates_of, regressors
from .._model.covariates.trend import trend_names, trend_values
from .._model.logspace import masked_log
from .._model.model import Model
from .conditions import Values, conditions_of, hazards_of, now, stacked
from .crossing import Leg, Past, Row, begin, cross, lower_order
from .markov import cross_exactly
from .pace import Pace, pace_of

# The errors are those of the lower order. What is reported errs by about this share of them.
_REPORTED, _FADING = 0.25, 0.7


class FilterState(eqx.Module):
    """All that later rows need to know of the earlier ones. Its size does not grow with them.

    Attributes:
        probs: `[state]`: P(state now | rows so far). NaN if that is not good to ten times `tol`,
            or if the rows are impossible.
        log_likelihood: Of the rows so far. NaN while `error` is above `tol`, and -inf if the rows
            are impossible.
        error: The estimated error of the log-likelihood, divided by the number of rows.
    """

    probs: Float[Array, " state"]
    log_likelihood: Float[Array, ""]
    error: Float[Array, ""]
    _past: Past | Alive
    _covariates: dict[str, Float[Array, ""]]
    # These two are sums, each with what rounding has lost from it.
    _time: Float[Array, " two"]
    _total: Float[Array, " two"]
    # The errors of all the terms of the total, and of the probabilities of the last few rows.
    _drift: Float[Array, ""]
    _doubt: Float[Array, ""]
    _rows: Int[Array, ""]
    _tol: float = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"FilterState(probs={self.probs}, log_likelihood={self.log_likelihood})"

    def _suits(self, model: Model) -> bool:
        names = set(covariates_of(model)) - set(trend_names(model.trend))
        same = len(self.probs) == len(model.chain.states) and names == set(self._covariates)
        return same and isinstance(self._past, Alive) == _is_memoryless(model)


class Prepared(NamedTuple):
    """What the model alone decides. There is no `pace` where that depends on covariates."""

    hazards: Hazards
    pace: Pace | None


def _is_memoryless(model: Model) -> bool:
    return is_markov(model.chain) and model.trend is None


@compiled
def _pace(model: Model, hazards: Hazards, values: Values, time: Array, tol: float) -> Pace:
    return pace_of(hazards, conditions_of(model, hazards, values).at(time).local, lower_order(tol))


def prepared(model: Model, tol: float) -> Prepared:
    hazards = hazards_of(model, lower_order(tol) + 1)
    if _is_memoryless(model) or columns_of(model):
        return Prepared(hazards, None)
    return Prepared(hazards, now(_pace, model, hazards, {}, None, tol))


def _plus(total: Float[Array, " two"], term: Array) -> Float[Array, " two"]:
    high = total[0] + term
    part = high - total[0]
    lost = lax.stop_gradient((total[0] - (high - part)) + (term - part))
    return jnp.stack([high, total[1] + jnp.where(jnp.isfinite(high), lost, 0)])


def _crossed(
    model: Model,
    ready: Prepared,
    state: FilterState,
    gap: Array,
    exact: Array | None,
    reading: Array,
) -> Row:
    values, past, tol = state._covariates, state._past, state._tol
    conditions = conditions_of(model, ready.hazards, values)
    reading = jnp.where((gap >= 0) & (gap < jnp.inf), reading, jnp.nan)
    gap = jnp.where((gap >= 0) & (gap < jnp.inf), gap, 0)
    if isinstance(past, Alive):
        row = cross_exactly(conditions, past, gap, exact, reading)
    else:
        end = _plus(state._time, gap).sum()
        pace = ready.pace or _pace(model, ready.hazards, values, end - gap / 2, tol)
        row = cross(
            Leg(conditions, pace, past, gap, end, exact, reading, tol, bool(knots_of(model.chain)))
        )
    return row._replace(term=jnp.where(jnp.isnan(reading).any(), jnp.nan, row.term))


def _moved(state: FilterState, row: Row) -> FilterState:
    """With the row's past and probabilities. Two filters that have parted may meet by chance, so
    a doubt outlasts its row."""
    doubt = jnp.maximum(row.probs_error, _FADING * state._doubt)
    lately = jnp.maximum(doubt, 3 * state._drift / jnp.maximum(state._rows, 1).astype(doubt.dtype))
    trusted = (_REPORTED * lately <= 10 * state._tol) & ~jnp.isnan(row.term)
    probs = row.probs + lax.stop_gradient(row.probs.clip(0, 1) - row.probs)
    probs *= jnp.where(trusted, 1, jnp.nan)
    return dataclasses.replace(state, probs=probs, _past=row.past, _doubt=doubt)


def _after(model: Model, ready: Prepared, state: FilterState, row: Row) -> FilterState:
    """With one more row, whose time and covariates the state has already."""
    total, drift, rows = (
        _plus(state._total, row.term),
        state._drift + row.term_error,
        state._rows + 1,
    )
    state = dataclasses.replace(_moved(state, row), _total=total, _drift=drift, _rows=rows)
    log_likelihood = total.sum()
    if model.end == "exit":
        leaving = _crossed(
            model, ready, state, 0 * total[1], jnp.array(True), jnp.zeros_like(row.probs)
        )
        log_likelihood, drift = log_likelihood + leaving.term, drift + leaving.term_error
    error = _REPORTED * drift / rows.astype(drift.dtype)
    return dataclasses.replace(
        state,
        log_likelihood=log_likelihood * jnp.where(error <= state._tol, 1, jnp.nan),
        error=error,
    )


def _reading(model: Model, value: Array, values: Values) -> Float[Array, " state"]:
    return reading_at(model, stacked(values, regressors(model, "emission")), value)  # pyright: ignore


def _with_initial(model: Model, reading: Array, values: Values, in_force: Array | None) -> Array:
    """With no `initial` probabilities, the likelihood is conditional on the first row."""
    if model.initial is None:
        return reading - jnp.where(reading.max() > -jnp.inf, logsumexp(reading), 0)
    if isinstance(model.initial, str):
        initial = long_run(model, in_force)
    else:
        initial = initial_at(model, stacked(values, regressors(model, "initial")))
    return reading + masked_log(initial, -np.inf)


@compiled
def started(
    model: Model,
    ready: Prepared,
    value: Array,
    values: Values,
    time: Array,
    tol: float,
    blocks: int,
) -> FilterState:
    """The state after a first row."""
    of_time = {} if model.trend is None else trend_values(model.trend, time, True)
    in_force, zero = stacked({**values, **of_time}, columns_of(model)), jnp.zeros_like(time)
    reading = _with_initial(model, _reading(model, value, values), values, in_force)
    conditions = conditions_of(model, ready.hazards, values)
    if _is_memoryless(model):
        row = cross_exactly(conditions, None, zero, None, reading)
    else:
        exits = conditions.at(time, after=True)
        pace = ready.pace or pace_of(ready.hazards, exits.local, lower_order(tol))
        means = mean_stays(model, in_force) if model.start == "equilibrium" else None
        row = begin(exits, pace, reading, means, tol, blocks)
    sums = jnp.stack([time, zero]), jnp.stack([zero, zero])
    blank = FilterState(
        reading, zero, zero, row.past, dict(values), *sums, zero, zero, jnp.int32(0), tol
    )
    return _after(model, ready, blank, row)


@compiled
def updated(
    model: Model,
    ready: Prepared,
    state: FilterState,
    gap: Array,
    value: Array,
    exact: Array | None,
    values: Values,
) -> FilterState:
    """The state after a later row, whose covariates have these `values`."""
    row = _crossed(model, ready, state, gap, exact, _reading(model, value, values))
    state = dataclasses.replace(state, _time=_plus(state._time, gap), _covariates=dict(values))
    return _after(model, ready, state, row)


@compiled
def ahead_of(
    model: Model, ready: Prepared, state: FilterState, times: Array
) -> Float[Array, "time state"]:
    """The forecast goes through the times in order. Any that are no times come last."""
    times = jnp.where(times >= 0, times, jnp.nan)
    order = jnp.argsort(times)

    def step(state: FilterState, gap: Array) -> tuple[FilterState, Array]:
        row = _crossed(model, ready, state, gap, None, jnp.zeros_like(state.probs))
        state = dataclasses.replace(_moved(state, row), _time=_plus(state._time, gap))
        return state, state.probs

    return lax.scan(step, state, jnp.diff(times[order], prepend=0))[1][jnp.argsort(order)]
