"""One subject's states and readings at given times, as a pure JAX function."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._arrays import AnyArray, is_staging, is_traced, random_generator
from .._compile import compiled
from .._data.table import Data
from .._errors import DataError, ModelError
from .._infer.readings import row_covariates
from .._model.logspace import floats
from .._model.model import Model, require_model
from .density.conditions import Conditions
from .density.exits import Exits
from .draw.design import first_states, matched_design, readings
from .draw.walk import Walker, begin, step

MAX_JUMPS_A_GAP = 1_000_000


def sample(
    key: PRNGKeyArray, model: Model, times: Any, *, covariates: Mapping[str, Any] | None = None
) -> tuple[Int[Array, " time"], Float[Array, "time ..."]]:
    """Draw one subject's states and readings at these times, under `jit` and `vmap` too.

    Every jump between the times is drawn, so the result is exact. If the parameters make no law,
    or one gap holds over a million jumps, the states from there on are -1 and the values NaN.
    Outside a transformation that is an error.

    Args:
        key: A JAX key. Map over keys for many subjects.
        model: The model, with `end="open"`. With `initial=None` every state is as likely a start.
        times: The time of each reading. The path begins at the earliest.
        covariates: `{name: value}`, with one value for all times or one for each.

    Returns:
        `(states, values)`, in the order of `times`. A state, and a level of a categorical reading,
        is given by its position.

    Example:
        >>> model = ct.Model(ct.Chain.from_generator([[0, 1], [0, 0]]), initial=[1, 0])
        >>> states, values = ct.sample(jax.random.key(0), model, [0, 50])
        >>> states.tolist()
        [0, 1]
    """
    require_model(model)
    if not is_traced(key) and not is_staging():
        random_generator(key)
    if model.end == "exit":
        raise ModelError(
            'sample cannot condition on the jump of end="exit"; use end="open", or ct.simulate'
        )
    if not is_traced(times) and np.ndim(times) != 1:
        raise DataError(
            f"times has the shape {np.shape(times)}; give one subject's list of times, and "
            "map over several with jax.vmap"
        )
    rows = len(times) if getattr(times, "ndim", 1) else 1
    model, data = matched_design(model, Data(times, np.full(rows, np.nan), covariates=covariates))
    path = Conditions.of(model, data), first_states(model, data)[0], data.visits.gap
    states, values = _sample(key, model, *path, data.visit_index, row_covariates(model, data))
    if not is_traced(states) and np.asarray(states).min() < 0:
        raise DataError(
            f"the path has over {MAX_JUMPS_A_GAP:,} jumps between two times, or its hazards are "
            "not numbers; check the parameters, and that the times are in the model's unit"
        )
    return states, values


@compiled
def _sample(
    key: PRNGKeyArray,
    model: Model,
    conditions: Conditions,
    initial: AnyArray,
    gaps: AnyArray,
    visit: AnyArray,
    covariates: AnyArray,
) -> tuple[Array, Array]:
    first_key, walk_key, reading_key = jax.random.split(key, 3)
    # A path has no derivative, though a reading given the state may have one.
    fixed, held, initial, gaps = jax.tree.map(
        _constant, (model, conditions, initial, gaps.astype(float))
    )

    def cross(carry: tuple[Walker, Array], item: tuple[Conditions, Array]) -> tuple[Any, Array]:
        (walker, before), (now, gap) = carry, item
        exits = Exits.of(now.chain(fixed))

        def unfinished(carry: tuple[Walker, Array]) -> Array:
            return (
                (carry[0].time < gap)
                & (carry[0].state >= 0)
                & (carry[1] - before < MAX_JUMPS_A_GAP)
            )

        def advance(carry: tuple[Walker, Array]) -> tuple[Walker, Array]:
            own = jax.random.fold_in(walk_key, carry[1])
            return step(own, fixed, now, exits, carry[0], gap), carry[1] + 1

        walker = walker._replace(state=jnp.where(jnp.isfinite(gap), walker.state, -1))
        walker, steps = jax.lax.while_loop(unfinished, advance, (walker, before))
        state = jnp.where(walker.time >= gap, walker.state, -1)
        return (walker._replace(state=state, time=floats(0)), steps), state

    first, items = begin(first_key, fixed, held.take(0), initial), (held.take(slice(-1)), gaps[1:])
    later = jax.lax.scan(cross, (first, jnp.zeros((), np.uint32)), items)[1]
    states = jnp.concatenate([first.state[None], later])[visit]
    values = readings(reading_key, model, jnp.maximum(states, 0), covariates)
    return states, jnp.where((states < 0).reshape(-1, *[1] * (values.ndim - 1)), np.nan, values)


def _constant(leaf: Any) -> Any:
    return floats(jax.lax.stop_gradient(leaf)) if eqx.is_inexact_array(leaf) else leaf
