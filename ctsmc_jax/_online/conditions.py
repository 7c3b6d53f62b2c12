"""A model's chain as the engine takes it, under the covariates of one row and at any time."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from .._arrays import AnyArray, float_dtype, is_traced
from .._compile import compiled
from .._engine.hazards import Hazards, Local, Ways, gather, modify
from .._engine.layout.page import Page
from .._engine.layout.timeline import Gaps
from .._engine.method import Inputs
from .._engine.trend import in_cells
from .._infer.problem import with_tables
from .._infer.query import log_ratios, of_regression
from .._infer.regressed import varying, ways_at
from .._mesh.stops import columns_of
from .._model.channels import channels
from .._model.covariates.regression import regressors
from .._model.covariates.trend import Trend, is_smooth, trend_names, trend_terms
from .._model.graph import reachable
from .._model.model import Model

Values = Mapping[str, AnyArray]


class WaysOut(NamedTuple):
    """The ways out within one cell. `feeds[x, y]`: mass in x can reach y."""

    hazards: Hazards
    local: Local
    route: Float[Array, "state way state"]
    feeds: Bool[Array, "state state"]


class InForce(eqx.Module):
    """`log_ratios` leave out the trend, each of whose covariates has its effects in `by_trend`."""

    hazards: Hazards
    ways: Ways
    feeds: Bool[Array, "state state"]
    log_ratios: Float[Array, "state state"] | None
    by_trend: Float[Array, "covariate state state"] | None
    trend: Trend | None = eqx.field(static=True)

    def _terms(self, time: Array) -> Float[Array, "power state state"]:
        assert self.trend is not None
        terms = (trend_terms(self.trend, time)[..., None, None] * self.by_trend).sum(1)
        return terms.at[0].add(self.log_ratios)

    def _exits(self, log_ratios: Array | None) -> WaysOut:
        return WaysOut(self.hazards, *modify(self.ways, log_ratios), self.feeds)

    def at(self, time: Array, after: bool = False) -> WaysOut:
        """At a knot, or within rounding of one, those of the earlier period unless `after`."""
        if self.trend is None:
            return self._exits(self.log_ratios)
        slack = 2 * jnp.finfo(time.dtype).eps * jnp.abs(time) + jnp.finfo(time.dtype).tiny
        return self._exits(self._terms(time + slack if after else time - slack)[0])

    def in_cell(self, end: Array, width: Array, half: Array) -> WaysOut:
        """Under a smooth trend the cell is the first (-1) or the second (1) `half` of a pair."""
        if not is_smooth(self.trend):
            return self.at(end - width / 2)
        terms = self._terms(end - jnp.where(half > 0, width, 0))
        cell = Gaps(width[None], *[None] * 7, lead=jnp.zeros_like(width)[None], half=half[None])
        inputs = Inputs(None, terms[:1], None, slopes=terms[None, 1:])
        return self._exits(in_cells(inputs, Page(*[None] * 4, cell, None)).log_ratios[0])  # pyright: ignore


def now(program: Callable[..., Any], *arguments: Any) -> Any:
    """What is known is worked out at once, and not in each round of a caller's loop."""
    if is_traced(arguments):
        return program(*arguments)
    with jax.ensure_compile_time_eval():
        return program(*arguments)


def stacked(values: Values, names: list[str]) -> Float[Array, " covariate"] | None:
    """A covariate that has no value, as a trend's, is 0."""
    return (
        jnp.stack([jnp.asarray(values.get(k, 0), float_dtype()) for k in names]) if names else None
    )


def hazards_of(model: Model, order: int) -> Hazards:
    hazards = gather(channels(model.chain))
    if regressors(model, "chain"):
        hazards = hazards.varying(varying(model))
    return now(lambda hazards: with_tables(hazards, order), hazards)


@compiled
def conditions_of(model: Model, hazards: Hazards, values: Values) -> InForce:
    """`values` are distances from the model's centre."""
    columns, ways = columns_of(model), hazards.ways
    covariates, edges, by_trend = stacked(values, columns), ways.route.sum(1) > 0, None
    if regressors(model, "chain"):
        ways = ways_at(model, of_regression(model, covariates))
    if model.trend is not None:
        chosen = np.array(trend_names(model.trend))[:, None] == np.array(columns)
        by_trend = log_ratios(model, jnp.asarray(chosen, float_dtype()))
    feeds = (reachable(edges)[:, :, None] & edges).any(1)
    return InForce(hazards, ways, feeds, log_ratios(model, covariates), by_trend, model.trend)
