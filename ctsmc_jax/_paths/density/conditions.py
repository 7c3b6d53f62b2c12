"""What is in force from one visit to the next: the covariates, and the clock of a trend."""

import dataclasses
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import AnyArray
from ..._data.table import Data, replace
from ..._infer.query import log_ratios, of_regression
from ..._infer.regressed import part_at
from ..._mesh.stops import columns_of, visit_covariates
from ..._model.chains import AnyChain
from ..._model.covariates.trend import trend_names, trend_terms
from ..._model.logspace import floats
from ..._model.model import Model


class Conditions(eqx.Module):
    """Those of one visit, or with first axes those of many. The methods take one.

    `covariates` are the `columns_of` the model, less its centre, and with 0 for a trend's.
    """

    covariates: Float[AnyArray, "*visit covariate"]
    clock: Float[AnyArray, "*visit"]
    epoch: float = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, data: Data) -> "Conditions":
        """For matched data, in which a value is missing only where it is not needed."""
        clock, columns = data.visits.time, visit_covariates(model, data)
        columns = np.zeros((len(clock), 0)) if columns is None else columns
        if isinstance(columns, np.ndarray):
            columns = np.nan_to_num(np.where(np.isnan(columns), np.roll(columns, 1, 0), columns))
        return cls(columns, clock, data.labels.clock.epoch() if model.trend else 0.0)

    def take(self, index: object) -> "Conditions":
        return jax.tree.map(lambda column: column[index], self)

    def chain(self, model: Model) -> AnyChain:
        return part_at(model, "chain", of_regression(model, self.covariates))

    def log_ratios(
        self, model: Model, times: Float[Array, " time"]
    ) -> Float[Array, "time state state"]:
        """The log of the factor on each hazard, just after these times since the visit."""
        if not model.effects:
            return floats(np.zeros((len(times), *[len(model.chain.states)] * 2)))
        covariates = jnp.tile(self.covariates, (len(times), 1))
        if model.trend is not None:
            values = trend_terms(model.trend, self.clock + times, True, self.epoch)[:, 0]
            covariates = covariates.at[:, trend_columns(model)].set(values)
        return floats(cast(Array, log_ratios(model, covariates)))

    def next_knot(self, model: Model, time: Array) -> Array:
        """The first that is later than this time, both counted from the visit; or inf."""
        knots = floats(np.array(model.trend.knots if model.trend else ()) - self.epoch) - self.clock
        return jnp.where(knots > time, knots, np.inf).min(initial=np.inf)


def trend_columns(model: Model) -> np.ndarray:
    return np.array([columns_of(model).index(name) for name in trend_names(model.trend)], int)


def with_knots(model: Model, data: Data) -> Data:
    """On the host: the data with a visit, which has no rows, at each knot within a gap."""
    if model.trend is None or not model.trend.knots:
        return data
    visits, knots = data.visits, np.array(model.trend.knots) - data.labels.clock.epoch()
    time = np.asarray(visits.time, np.float64)
    passed = np.searchsorted(knots, np.roll(time, 1), side="right")
    inside = np.where(visits.first, 0, np.maximum(np.searchsorted(knots, time) - passed, 0))
    following = np.repeat(np.arange(len(time)), inside + 1)
    kept, every = np.cumsum(inside + 1) - 1, np.arange(len(following))
    added = every != kept[following]
    ahead, held = (
        jax.tree.map(lambda column, rows=rows: np.asarray(column)[rows], visits)
        for rows in (following, following - added)
    )
    time = time[following]
    time[added] = knots[(passed + inside - kept)[following[added]] + every[added]]
    visits = dataclasses.replace(
        ahead,
        time=time,
        gap=np.where(inside[following] > 0, time - np.roll(time, 1), ahead.gap),
        exact=None if ahead.exact is None else ahead.exact & ~added,
        covariates=held.covariates,
        factors=held.factors,
    )
    return replace(data, visits=visits, visit_index=kept[data.visit_index].astype(np.int32))
