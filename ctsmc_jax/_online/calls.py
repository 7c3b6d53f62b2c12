"""`start`, `update` and `forecast`: the checks of their arguments."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import AnyArray, float_dtype, is_traced, namespace
from .._data.factors import split_indicator
from .._data.labels import listing
from .._errors import DataError, ModelError
from .._infer.precision import check_tol
from .._infer.scenario import covariate_values
from .._mesh.division import MAX_BLOCKS
from .._model.channels import knots_of
from .._model.covariates.regression import covariates_of
from .._model.covariates.trend import trend_names
from .._model.display import public_name
from .._model.model import Model, require_model
from .crossing import default_blocks
from .state import FilterState, ahead_of, prepared, started, updated

# In float32 rounding alone parts the two filters by nearly this much.
_LEAST_IN_FLOAT32 = 1e-5
_FEWEST_BLOCKS = 8


def _numbers(given: Any, name: str, wanted: str) -> AnyArray:
    if is_traced(given):
        return namespace(given).asarray(given).astype(float_dtype())
    if (array := np.asarray(np.nan if given is None else given)).dtype.kind not in "biuf":
        raise DataError(f"{name} is {given!r:.80}; give {wanted}")
    return array.astype(float_dtype())


def _times(given: Any, name: str, ndim: int = 0, least: float = 0) -> AnyArray:
    wanted = ("one finite number", "a list of finite numbers")[ndim] + ", 0 or more" * (least == 0)
    times = _numbers(given, name, wanted)
    if times.ndim > ndim:
        raise DataError(f"{name} has the shape {times.shape}; give {wanted}, or use jax.vmap")
    if not is_traced(times) and not (np.isfinite(times) & (times >= least)).all():
        raise DataError(f"{name} is {given!r:.80}; give {wanted}")
    return times


def _reading(model: Model, given: Any) -> AnyArray:
    emission, states, name = model.emission, model.chain.states, public_name(type(model.emission))
    value = _numbers(given, "value", "numbers, with a state or a level as its position")
    if (wanted := emission._reading_shape(len(states))) is not None:
        if value.shape == () and not is_traced(value) and np.isnan(value):
            value = np.full(wanted[0], value)
        if value.shape != wanted[0] and {value.shape, wanted[0]} != {(), (1,)}:
            raise DataError(
                f"value has the shape {value.shape}, but {name} takes {wanted[0]}; give one row's "
                "reading, and use lax.scan over rows and jax.vmap over subjects"
            )
        value = value.reshape(wanted[0])
    if is_traced(value):
        return value
    parts = emission._columns()
    columns = zip(parts, value.reshape(-1, 1), strict=True) if parts else [(emission, value[None])]
    for part, column in columns:
        refusals = part._refusals(column)
        if levels := part._levels(states):
            outside = ~np.isin(column, np.arange(len(levels))) & ~np.isnan(column)
            refusals = [(outside, f"the position, from 0, of one of {listing(levels)}")]
        for need in (need for wrong, need in refusals if wrong.any()):
            raise DataError(f"value is {given!r:.80}, but {name} takes {need}; or give NaN")
    return value


def _covariates(model: Model, given: Any, kept: Mapping[str, Array] | None) -> dict[str, Any]:
    """As distances from the model's centre."""
    needed = [name for name in covariates_of(model) if name not in trend_names(model.trend)]
    if given is not None and (not hasattr(given, "items") or hasattr(given, "columns")):
        raise DataError(f"covariates is a {type(given).__name__}; give one row's {{name: value}}")
    row = {} if given is None else dict(given.items())
    columns = {k: k if k in row else split_indicator(k, row.__contains__)[0] for k in needed}
    present = [name for name in needed if columns[name] in row]
    unknown = isinstance(given, Mapping) and row.keys() - set(columns.values())
    if unknown or (kept is None and present != needed):
        raise ModelError(
            f"the model reads {listing(needed) or 'no covariate'} and covariates= gives "
            f"{listing(row) or 'none'}; give each at the first row, and later those that change"
        )
    values = covariate_values(model, row, present, False)
    for name in (name for name, value in values.items() if np.ndim(value)):
        raise DataError(f"the covariate {name!r} is a column; give one number, or use jax.vmap")
    return dict(kept or {}) | {k: _numbers(v, k, "a number") for k, v in values.items()}


def _require_state(model: Model, state: Any) -> None:
    require_model(model)
    if not isinstance(state, FilterState):
        raise ModelError(f"the state is a {type(state).__name__}; give one from online.start")
    if state.probs.ndim > 1:
        raise ModelError("the state is a stack of several; map over them with jax.vmap")
    if not state._suits(model):
        raise ModelError(
            "the state was started with a model of other states, covariates or kinds of law; only "
            "the parameters may change, so call online.start with this model"
        )


def start(
    model: Model,
    value: ArrayLike,
    *,
    covariates: Mapping[str, Any] | None = None,
    tol: float = 1e-6,
    start_time: ArrayLike = 0.0,
    blocks: int | None = None,
) -> FilterState:
    """The filter's state after a subject's first row. It is a pure JAX function.

    Args:
        model: The model. Its parameters may be traced.
        value: The reading, as `Emission.log_prob` takes it: a state or a level is its position.
            NaN is no reading.
        covariates: `{name: value}` of this row. They hold until a later row gives others.
        tol: The bound on the log-likelihood's error divided by the number of rows. It cannot be
            traced. In float32 it is 1e-5 at the least.
        start_time: The row's time, for a model with a `trend`.
        blocks: The size of the history: 19 by default, and more for a `tol` under 1e-6 or a
            `SplineHazard`. Very regular stays, as with a Weibull shape over 8, need several
            times as many.

    Returns:
        A `FilterState`, with `.probs` and `.log_likelihood`.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 1], [2, 0]])
        >>> model = ct.Model(chain, ct.Normal(mean=[0, 2], sd=1), initial=[0.5, 0.5])
        >>> np.asarray(ct.online.start(model, 1.0).probs).round(2)
        array([0.5, 0.5])
    """
    require_model(model)
    check_tol(tol)
    tol = float(tol if float_dtype() == np.float64 else max(tol, _LEAST_IN_FLOAT32))
    values, time = (
        _covariates(model, covariates, None),
        _times(start_time, "start_time", 0, -np.inf),
    )
    blocks = default_blocks(tol, bool(knots_of(model.chain))) if blocks is None else blocks
    if not isinstance(blocks, int | np.integer) or not _FEWEST_BLOCKS <= blocks <= MAX_BLOCKS:
        raise ModelError(
            f"blocks is {blocks!r:.80}; give a whole number from {_FEWEST_BLOCKS} to {MAX_BLOCKS}"
        )
    first = _reading(model, value)
    return started(model, prepared(model, tol), first, values, time, tol, int(blocks))


def update(
    model: Model,
    state: FilterState,
    gap: ArrayLike,
    value: ArrayLike,
    *,
    covariates: Mapping[str, Any] | None = None,
    exact: ArrayLike = False,
) -> FilterState:
    """The state after one more row. It is a pure JAX function, for `lax.scan`, `vmap` and `grad`.

    Args:
        model: The model that the state was started with, or one with other parameters.
        state: The state after the last row.
        gap: The time since the last row. With 0, this is another reading of the same instant.
        value: The reading, as for `start`.
        covariates: Those that change at this row. The reading has the new values, and the gap
            before it the old ones, as in a table.
        exact: Whether a jump happened at exactly this time, into the state that is read.

    Returns:
        A `FilterState` of the same shapes. What could not be found within `tol` is NaN.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 1], [2, 0]])
        >>> model = ct.Model(chain, ct.Normal(mean=[0, 2], sd=1), initial=[0.5, 0.5])
        >>> state = ct.online.update(model, ct.online.start(model, 0.1), 0.5, 2.3)
        >>> whole = ct.filter(model, ct.Data([0, 0.5], [0.1, 2.3]))
        >>> bool(np.allclose(state.probs, whole.probs[-1]))
        True
    """
    _require_state(model, state)
    jumps = _numbers(exact, "exact", "True or False") > 0
    if jumps.ndim:
        raise DataError(f"exact has the shape {jumps.shape}; give this row's True or False")
    row = _times(gap, "gap"), _reading(model, value), jumps if is_traced(jumps) or jumps else None
    values = _covariates(model, covariates, state._covariates)
    return updated(model, prepared(model, state._tol), state, *row, values)


def forecast(model: Model, state: FilterState, ahead: ArrayLike) -> Float[Array, "time state"]:
    """The states' probabilities at later times, given the rows so far. It is a pure JAX function.

    Args:
        model: As for `update`.
        state: The state after the last row, whose covariates go on holding.
        ahead: Times since that row, in any order.

    Returns:
        `[time, state]`, with NaN for a time that cannot be reached within `tol`.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 1], [2, 0]])
        >>> model = ct.Model(chain, ct.Normal(mean=[0, 2], sd=1), initial=[0.5, 0.5])
        >>> np.asarray(ct.online.forecast(model, ct.online.start(model, 1.0), [0, 50])).round(2)
        array([[0.5 , 0.5 ],
               [0.67, 0.33]])
    """
    _require_state(model, state)
    times = _times(ahead, "ahead", 1).reshape(-1)
    return ahead_of(model, prepared(model, state._tol), state, times)
