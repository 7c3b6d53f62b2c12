"""From a table's values to the log-likelihood of each row in each state.

`check` and `encode` work on the host, where labels can be read and faults named.
`row_log_likelihoods` is pure JAX.
"""

from collections.abc import Hashable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import AnyArray, float_dtype, is_traced, namespace, to_numpy
from .._data.labels import (
    as_number,
    describe_row,
    listing,
    match,
    quote,
    suggestion,
)
from .._data.table import Data
from .._errors import DataError
from .._model.covariates.centre import from_centre
from .._model.covariates.regression import regressors
from .._model.display import public_name
from .._model.emissions import Emission
from .._model.labels import Label
from .._model.model import Model, require_model
from .regressed import readings_at


def check(model: Model, data: Data) -> None:
    """Raise a `DataError` if the data do not suit the model. What is traced is passed over."""
    require_model(model)
    if not isinstance(data, Data):
        raise DataError(f"the data are a {type(data).__name__}; give a Data(times, values)")
    if np.ndim(data.times) != 1:
        raise DataError("the data are a stack of several tables; map over them with jax.vmap")
    _check_allowed(model, data)
    encode(model, data)


def encode(model: Model, data: Data) -> Float[AnyArray, "row ..."]:
    """The values as the emission reads them: numbers, or the index of a level; NaN if missing."""
    emission, states, values = model.emission, model.chain.states, data.values
    if not is_traced(values):
        values = np.asarray(values, np.float64)
    values = _shaped(emission, len(states), values)
    if values.ndim > 2 or not (data.levels or emission._columns()):
        _check_numbers(emission, data, values)
        return values
    table = values.reshape(len(values), -1)
    parts = emission._columns() or [emission] * table.shape[1]
    texts = data.levels or [None] * len(parts)
    columns = [
        _encode_column(part, states, data, table[:, place], text)
        for place, (part, text) in enumerate(zip(parts, texts, strict=True))
    ]
    return namespace(values).stack(columns, axis=1).reshape(values.shape)


def row_covariates(model: Model, data: Data) -> Float[AnyArray, "row covariate"] | None:
    """Those of the emission's regression, less the centre. A missing reading may lack them."""
    columns = [
        from_centre(model.centre, name, own_column(data, name))
        for name in regressors(model, "emission")
    ]
    xp = namespace(columns)
    return xp.nan_to_num(xp.stack(columns, 1)) if columns else None


def own_column(data: Data, name: str) -> Float[AnyArray, " row"]:
    """A covariate as each row has it, which need not be as other rows of that time do."""
    if name in data.by_row:
        return data.by_row[name]
    column = data.visits.covariates[name]
    return namespace(column, data.visit_index).asarray(column)[data.visit_index]


def row_log_likelihoods(
    model: Model,
    values: Float[AnyArray, "row ..."],
    allowed: Bool[AnyArray, "row state"] | None,
    covariates: Float[AnyArray, "row covariate"] | None = None,
) -> Float[Array, "row state"]:
    """log p(reading | state) of encoded values: 0 for a missing one, -inf where ruled out."""
    result = reading_table(model, jnp.asarray(values, float_dtype()), covariates)
    return result if allowed is None else jnp.where(allowed, result, -jnp.inf)


def reading_table(model: Model, values: AnyArray, covariates: AnyArray) -> AnyArray:
    """`[row, state]`, with the `row_covariates`. NumPy values and parameters give NumPy's."""
    if covariates is None:
        return model.emission._log_probs(values, len(model.chain.states))
    return readings_at(model, covariates, values)


def by_row_on_host(model: Model, data: Data) -> Float[np.ndarray, "row state"]:
    """As `row_log_likelihoods`, with every number checked."""
    with np.errstate(all="ignore"):
        table = reading_table(to_numpy(model), encode(model, data), row_covariates(model, data))
    if (wrong := ~(table < np.inf)).any():
        row, state = np.argwhere(wrong)[0]
        raise DataError(
            f"{describe_row(data, row)}: the emission's log_prob is {table[row, state]} in state "
            f"{quote(model.chain.states[state])}; correct the value, or mark all of it as missing"
        )
    return table if data.allowed is None else np.where(data.allowed, table, -np.inf)


def visit_log_likelihoods(model: Model, data: Data) -> Float[np.ndarray, "visit state"]:
    """The sum over each visit's rows, on the host."""
    table = by_row_on_host(model, data)
    return np.stack([np.bincount(data.visit_index, column) for column in table.T], axis=1)


def _shaped(emission: Emission, n_states: int, values: AnyArray) -> AnyArray:
    """The values in the shape that the emission takes. A user's own emission takes any."""
    if (wanted := emission._reading_shape(n_states)) is None:
        return values
    shape, need = wanted
    if values.shape[1:] == shape or {values.shape[1:], shape} == {(), (1,)}:
        return values.reshape(len(values), *shape)
    if values.ndim == 1 and not is_traced(values) and np.isnan(values).all():
        return np.full((len(values), *shape), np.nan)
    raise DataError(
        f"values has the shape {values.shape}, but {public_name(type(emission))} takes "
        f"{(len(values), *shape)}: {need}"
    )


def _encode_column(
    emission: Emission,
    states: tuple[Label, ...],
    data: Data,
    column: Float[AnyArray, " row"],
    text: tuple[Hashable, ...] | None,
) -> Float[AnyArray, " row"]:
    if levels := emission._levels(states):
        return _level_indices(emission, levels, data, column, text)
    if text:
        numbers = np.array([as_number(label) for label in text], float)
        coded, column = column, _look_up(numbers, column)
        if not is_traced(column) and (wrong := np.isnan(column) & ~np.isnan(coded)).any():
            row = int(np.argmax(wrong))
            raise DataError(
                f"{describe_row(data, row)}: the value {quote(text[int(coded[row])])} is not a "
                f"number, which {public_name(type(emission))} needs; correct it or mark it as "
                "missing"
            )
    _check_numbers(emission, data, column)
    return column


def _look_up(table: Float[np.ndarray, " code"], codes: AnyArray) -> AnyArray:
    xp = namespace(codes)
    places = xp.where(xp.isnan(codes), len(table), codes).astype(int)
    return xp.asarray(np.append(table, np.nan))[places]


def _level_indices(
    emission: Emission,
    levels: tuple[Hashable, ...],
    data: Data,
    column: Float[AnyArray, " row"],
    text: tuple[Hashable, ...] | None,
) -> Float[AnyArray, " row"]:
    """A traced value that is no level cannot be refused, so it gets -1: impossible."""
    if text:
        indices = _look_up(np.array(match(text, levels, data.labels.from_file), float), column)
    elif is_traced(column):
        numbers = np.array([as_number(level) for level in levels], float)
        equal = column[:, None] == jnp.asarray(numbers, column.dtype)[None]
        indices = jnp.where(equal.any(axis=1), equal.argmax(axis=1), -1).astype(column.dtype)
        indices = jnp.where(jnp.isnan(column), jnp.nan, indices)
    else:
        distinct, codes = np.unique(column, return_inverse=True)
        found = np.array(match(distinct.tolist(), levels), float)
        indices = np.where(np.isnan(distinct), np.nan, found)[codes]
    if is_traced(indices) or not (indices < 0).any():
        return indices
    row = int(np.argmax(indices < 0))
    value = text[int(column[row])] if text else column[row]
    kind = emission._levels_option
    near = suggestion(value, levels) if isinstance(value, str) else ""
    remedy = f"; correct it, mark it as missing, or name the {kind} with {kind}="
    raise DataError(
        f"{describe_row(data, row)}: the value {quote(value)} is not one of the {kind} "
        f"{listing(levels)}{near or remedy}"
    )


def _check_numbers(emission: Emission, data: Data, values: Float[AnyArray, "row ..."]) -> None:
    for wrong, need in () if is_traced(values) else emission._refusals(values):
        for place in map(tuple, np.argwhere(wrong)):
            raise DataError(
                f"{describe_row(data, place[0])}: the value is {quote(values[place])}, but "
                f"{public_name(type(emission))} takes {need}; correct it or mark the reading as "
                "missing"
            )


def _check_allowed(model: Model, data: Data) -> None:
    states, named = model.chain.states, data.labels.states
    if data.allowed is None:
        return
    if named is not None and match(named, states, True) != list(range(len(states))):
        raise DataError(
            f"the data were read with the states {listing(named)}, but the model has "
            f"{listing(states)}; give the same states in the same order"
        )
    if data.allowed.shape[-1] != len(states):
        raise DataError(
            f"allowed has {data.allowed.shape[-1]} columns, but the model has {len(states)} "
            "states; give a column for each state"
        )
