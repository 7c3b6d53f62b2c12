"""A regression row by row: the chain at each stop, the readings, and the first states.

Each function takes a model and one row's covariates, as distances from the model's centre in the
order of `regressors`. The host maps it over blocks of rows, so any data share one small program.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._arrays import AnyArray, is_traced, namespace, to_numpy
from .._compile import compiled
from .._engine.hazards import Ways, gather
from .._model.channels import channels
from .._model.covariates.regression import moved_part, regressors
from .._model.model import Model

# A block of rows holds about this many numbers, and at most this many rows.
_ROOM, _MOST_ROWS = 1 << 20, 2048


def numbered(tree: Any) -> Any:
    """Each number replaced by its slot plus 2, which no constant 0 or 1 can be taken for."""
    leaves, structure = jax.tree.flatten(tree)
    end = 2
    for place, leaf in enumerate(leaves):
        if eqx.is_inexact_array(leaf):
            leaves[place] = np.arange(end, end := end + leaf.size, dtype=float).reshape(leaf.shape)
    return jax.tree.unflatten(structure, leaves)


def of_numbers(
    function: Callable[[Any], Array], tree: Any
) -> tuple[Callable[[Array], Array], Array]:
    """The function of a tree's numbers laid end to end, and those numbers."""
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    flat, rebuild = ravel_pytree(arrays)
    return lambda flat: function(eqx.combine(rebuild(flat), rest)), flat


def part_at(model: Model, part: str, covariates: Float[AnyArray, "... covariate"]) -> Any:
    columns = {name: covariates[..., k] for k, name in enumerate(regressors(model, part))}
    return moved_part(model, part, columns)


def _sources(model: Model) -> Ways:
    """For each of the engine's numbers: 0 or 1 for that constant, or else its slot plus 2."""
    return jax.tree.map(
        lambda leaf: leaf.astype(np.int32), gather(channels(numbered(model.chain))).ways
    )


def varying(model: Model) -> np.ndarray:
    """`[state, way, parameter]`: the laws' numbers that are a regression's targets."""
    leaves = jax.tree.leaves(numbered(model.chain))
    slots = [leaves[t.leaf].flat[t.entry] for t in model.targets if t.part == "chain"]
    return np.isin(_sources(model).parameters, slots)


def ways_at(model: Model, covariates: Float[AnyArray, "... covariate"]) -> Ways:
    """The engine's numbers for the chain, with the covariates' leading axes."""
    xp, lead = namespace(model, covariates), covariates.shape[:-1]
    model = to_numpy(model) if xp is np else model
    pairs = zip(
        *map(jax.tree.leaves, (model.chain, part_at(model, "chain", covariates))), strict=True
    )
    numbers = [(np.arange(2.0), np.arange(2.0)), *(p for p in pairs if eqx.is_inexact_array(p[0]))]
    columns = [
        xp.broadcast_to(xp.asarray(new, float), (*lead, *old.shape)).reshape(*lead, old.size)
        for old, new in numbers
    ]
    table = xp.concatenate(columns, -1)
    return jax.tree.map(lambda source: table[..., source], _sources(model))


def initial_at(model: Model, covariates: Float[AnyArray, "... covariate"]) -> AnyArray:
    return part_at(
        model if is_traced(model, covariates) else to_numpy(model), "initial", covariates
    )


def reading_at(model: Model, covariates: Array, value: Array) -> Float[Array, " state"]:
    return part_at(model, "emission", covariates)._log_probs(value[None], len(model.chain.states))[
        0
    ]


def _in_blocks(program: Callable[..., Any], width: int, *columns: Any) -> np.ndarray:
    """`program(*blocks)` gives `width` numbers for each row."""
    count = len(jax.tree.leaves(columns)[0])
    size, found = int(np.clip(_ROOM // max(width, 1), 16, _MOST_ROWS)), []
    for start in range(0, count, size):
        rows = np.minimum(np.arange(start, start + size), count - 1)
        found.append(program(*jax.tree.map(lambda column, rows=rows: column[rows], columns)))
    return np.concatenate(found)[:count]


@compiled
def _readings(model: Model, covariates: AnyArray, values: AnyArray) -> Array:
    return jax.vmap(functools.partial(reading_at, model))(covariates, values)


def readings_at(model: Model, covariates: AnyArray, values: AnyArray) -> AnyArray:
    """`[row, state]`: the log-likelihood of each encoded value."""
    if is_traced(model, covariates, values):
        return _readings(model, *(jnp.asarray(each, float) for each in (covariates, values)))
    with jax.ensure_compile_time_eval():
        width = sum(map(np.size, jax.tree.leaves(model.emission))) * len(model.chain.states)
        found = _in_blocks(functools.partial(_readings, model), width, covariates, values)
    return found.astype(np.float64)


@compiled
def _pulled(function: Callable[..., Any], model: Model, slopes: Any, *given: Any) -> Array:
    def one(slopes: Any, *given: Any) -> Array:
        def total(model: Model) -> Array:
            pairs = zip(*map(jax.tree.leaves, (slopes, function(model, *given))), strict=True)
            return jnp.stack([(jnp.where(s != 0, v, 0) * s).sum() for s, v in pairs]).sum()

        of_flat, flat = of_numbers(total, model)
        return jax.grad(of_flat)(flat)

    return jax.vmap(one)(slopes, *given)


def pull_back(
    function: Callable[..., Any], model: Model, size: int, slopes: Any, *given: Any
) -> Float[np.ndarray, "row slot"]:
    """On the host: from each row's derivative in `function(model, *given)`, to its derivative in
    the model's `size` numbers."""
    return _in_blocks(functools.partial(_pulled, function, model), size, slopes, *given)
