"""A model's view of the data as plain arrays, with no labels, and the engine's inputs from it.

Everything here is worked out in NumPy on the host, and traced under a caller's transformation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import AnyArray, is_traced, module_of, namespace
from .._compile import compiled
from .._data.table import Data
from .._engine.layout.timeline import Gaps
from .._engine.method import Inputs
from .._mesh.stops import Record, Stops
from .._model.chains import AnyChain
from .._model.channels import is_markov
from .._model.covariates.centre import from_centre
from .._model.covariates.effects import acts_on
from .._model.covariates.regression import regressors
from .._model.model import Model
from .._model.moments import embedded, stationary
from .readings import encode, reading_table, row_covariates, row_log_likelihoods
from .regressed import initial_at, part_at, ways_at

# The host gives a program this many sets of covariates at a time.
_BATCH = 16


class Query(NamedTuple):
    """`elapsed` is each first stay's age, NaN for the equilibrium law, or None if all are 0.

    The last two hold the covariates of the emission's regression, and of the initial law's.
    """

    stops: Stops
    values: Float[AnyArray, "row ..."]
    allowed: Bool[AnyArray, "row state"] | None
    row_stop: Int[AnyArray, " row"]
    first_stop: Int[AnyArray, " subject"]
    last_stop: Int[AnyArray, " subject"]
    elapsed: Float[AnyArray, " subject"] | None
    of_rows: Float[AnyArray, "row covariate"] | None = None
    of_subjects: Float[AnyArray, "subject covariate"] | None = None

    @property
    def gaps(self) -> Gaps:
        stops, xp = self.stops, namespace(self)
        elapsed = None if self.elapsed is None else xp.asarray(self.elapsed)[stops.subject]
        flags = stops.jump, stops.peek, stops.watched, stops.counted
        return Gaps(stops.gap, stops.first, xp.roll(stops.first, -1), *flags, elapsed)

    def head(self, count: int) -> "Query":
        """On the host: the first stops alone."""
        rows, subjects = self.row_stop < count, self.stops.subject[count - 1] + 1
        return Query(
            jax.tree.map(lambda column: column[:count], self.stops),
            self.values[rows],
            None if self.allowed is None else self.allowed[rows],
            self.row_stop[rows],
            self.first_stop[:subjects],
            np.minimum(self.last_stop[:subjects], count - 1),
            None if self.elapsed is None else self.elapsed[:subjects],
            None if self.of_rows is None else self.of_rows[rows],
            None if self.of_subjects is None else self.of_subjects[:subjects],
        )


def _elapsed(model: Model, data: Data) -> AnyArray:
    visits = data.visits
    if model.start == "entry" and data.elapsed is None:
        return None
    xp = namespace(data.elapsed, visits.exact, visits.subject)
    elapsed = np.full(data.n_subjects, np.nan) if data.elapsed is None else data.elapsed
    if visits.exact is not None:
        first = xp.searchsorted(
            visits.subject, np.arange(data.n_subjects, dtype=visits.subject.dtype)
        )
        elapsed = xp.where(xp.asarray(visits.exact)[first] & xp.isnan(elapsed), 0, elapsed)
    return xp.where(xp.isnan(elapsed), 0, elapsed) if model.start == "entry" else elapsed


def _first_covariates(model: Model, data: Data) -> AnyArray:
    visits, names = data.visits, regressors(model, "initial")
    if not names:
        return None
    xp = namespace(visits)
    first = xp.searchsorted(visits.subject, np.arange(data.n_subjects, dtype=visits.subject.dtype))
    return xp.stack([from_centre(model.centre, k, visits.covariates[k]) for k in names], 1)[first]


def make_query(model: Model, data: Data, record: Record) -> Query:
    stops = record.stops
    subjects = np.arange(data.n_subjects, dtype=stops.subject.dtype)
    xp = namespace(stops.subject, record.of_visit, data.visit_index)
    return Query(
        stops,
        encode(model, data),
        data.allowed,
        xp.asarray(record.of_visit)[data.visit_index],
        xp.searchsorted(stops.subject, subjects),
        xp.searchsorted(stops.subject, subjects, side="right") - 1,
        _elapsed(model, data),
        row_covariates(model, data),
        _first_covariates(model, data),
    )


def summed(values: AnyArray, owner: AnyArray, size: int) -> AnyArray:
    """The sum of each owner's rows."""
    if is_traced(values, owner):
        return jax.ops.segment_sum(values, owner, size)
    columns = [np.bincount(owner, column, size) for column in values.reshape(len(owner), -1).T]
    return np.stack(columns, 1).reshape(size, *values.shape[1:])


def log_ratios(model: Model, covariates: AnyArray) -> Float[AnyArray, "... state state"] | None:
    if not model.effects:
        return None
    effects, limits = dict(sorted(model.effects.items())), model.limits
    for name, _ in limits:  # The other transitions then get no gradient either.
        acts = acts_on(limits, name, len(model.chain.states))
        effects[name] = module_of(effects[name]).where(acts, effects[name], 0)
    terms = enumerate(b[(None,) * (covariates.ndim - 1)] for b in effects.values())
    return sum(covariates[..., column, None, None] * effect for column, effect in terms)


def of_regression(model: Model, covariates: AnyArray) -> AnyArray:
    """Of the stops' covariates, those of the chain's regression."""
    return covariates[..., len(model.effects or ()) :]


def _in_force(model: Model, covariates: AnyArray) -> tuple[AnyChain, AnyArray]:
    if covariates is None:
        return model.chain, None
    return part_at(model, "chain", of_regression(model, covariates)), log_ratios(model, covariates)


def jump_probabilities(model: Model, covariates: AnyArray) -> AnyArray:
    return embedded(*_in_force(model, covariates))[0]


def mean_stays(model: Model, covariates: AnyArray) -> AnyArray:
    return embedded(*_in_force(model, covariates))[1]


def long_run(model: Model, covariates: AnyArray) -> AnyArray:
    return stationary(*_in_force(model, covariates))


@compiled
def _for_each(function: Callable[..., Any], model: Model, covariates: AnyArray) -> Any:
    if covariates is None:
        return function(model, None)[None]
    one = jax.checkpoint(lambda own: function(model, own))  # pyright: ignore
    return jax.lax.map(one, covariates, batch_size=256)


def under_covariates(
    function: Callable[..., Any], model: Model, query: Query, stops: AnyArray
) -> AnyArray:
    """`function(model, covariates)` at each of these stops. The host does each set once."""
    xp = namespace(model, query)
    if query.stops.covariates is None:
        value = xp.asarray(_for_each(function, model, None))
        return xp.broadcast_to(value, (len(stops), *value.shape[1:]))
    if xp is jnp:
        return _for_each(function, model, query.stops.covariates[stops])  # pyright: ignore
    distinct, index = np.unique(
        np.asarray(query.stops.covariates)[stops], axis=0, return_inverse=True
    )
    batches = np.resize(distinct, (-(-len(distinct) // _BATCH), _BATCH, distinct.shape[1]))
    return np.concatenate([_for_each(function, model, batch) for batch in batches])[index.ravel()]


def rows_at_stops(model: Model, query: Query) -> Float[AnyArray, "stop state"]:
    """The log-likelihood of each stop's rows."""
    if is_traced(model, query):
        by_row = row_log_likelihoods(model, query.values, query.allowed, query.of_rows)
    else:
        by_row = reading_table(model, query.values, query.of_rows)
        by_row = by_row if query.allowed is None else np.where(query.allowed, by_row, -np.inf)
    return summed(by_row, query.row_stop, len(query.stops.gap))


def initial_probabilities(model: Model, query: Query) -> Float[AnyArray, "#subject state"] | None:
    if isinstance(model.initial, str):
        return under_covariates(long_run, model, query, query.first_stop)
    if query.of_subjects is not None:
        return initial_at(model, query.of_subjects)
    return None if model.initial is None else model.initial[None]


def with_initial(reading: AnyArray, initial: AnyArray, query: Query) -> AnyArray:
    """With no `initial` probabilities, the likelihood is conditional on each first stop's rows."""
    xp = namespace(reading, initial, query)
    if initial is None:
        first = reading[query.first_stop]
        first = xp.where((first > -np.inf).any(1, keepdims=True), first, 0)
        top = first.max(1, keepdims=True)
        top = top if xp is np else jax.lax.stop_gradient(top)
        logs = -top - xp.log(xp.exp(first - top).sum(1, keepdims=True))
    else:
        logs = xp.where(initial > 0, xp.log(xp.where(initial > 0, initial, 1)), -np.inf)
        logs = xp.broadcast_to(logs, (len(query.first_stop), reading.shape[1]))
    return reading + xp.where(query.stops.first[:, None], logs[query.stops.subject], 0)


def make_inputs(model: Model, query: Query, rows: AnyArray = None) -> Inputs:
    """`rows` is `rows_at_stops`, if that is known."""
    stops, means = query.stops, None
    with np.errstate(all="ignore"):
        rows = rows_at_stops(model, query) if rows is None else rows
        reading = with_initial(rows, initial_probabilities(model, query), query)
    if stops.peek is not None and not is_markov(model.chain):
        means = under_covariates(mean_stays, model, query, np.arange(len(stops.gap)))
    elif model.start == "equilibrium" and not is_markov(model.chain):
        means = under_covariates(mean_stays, model, query, query.first_stop)[stops.subject]
    inputs = Inputs(reading, log_ratios(model, stops.covariates), means)
    if regressors(model, "chain"):
        inputs = inputs._replace(ways=ways_at(model, of_regression(model, stops.covariates)))
    return (
        inputs if stops.slopes is None else inputs._replace(slopes=log_ratios(model, stops.slopes))
    )
