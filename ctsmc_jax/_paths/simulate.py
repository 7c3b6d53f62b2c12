"""Data drawn from a model, with the hidden paths behind them."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._arrays import in_chunks, random_generator
from .._data.columns import MAX_ROWS, read_values
from .._data.table import Data, replace
from .._errors import DataError
from .._infer.matching.pair import matched
from .._model.emissions import Emission, Observed
from .._model.emissions.base import draw
from .._model.model import Model, require_model
from .arguments import require_concrete, whole_number
from .density.start import FirstStay
from .density.timeline import Timeline
from .draw.prior import draw_prior
from .path import Paths, PathStore
from .sampling import posterior_stays

_CHUNK = 4096


def simulate(
    key: PRNGKeyArray,
    model: Model,
    times: Any,
    subjects: Any = None,
    *,
    covariates: Mapping[str, Any] | None = None,
    time_unit: str = "days",
) -> tuple[Data, Paths]:
    """Draw a path for each subject and a reading at each row: `(data, paths)`.

    With `initial=None` every state is an equally likely start.

    Args:
        times: The time of each row, as `Data` takes them.
        subjects: The subject of each row; or a number of subjects, each seen at all the `times`.
        covariates: `{name: column}`. Beside a number of subjects, a column may also be anything
            that broadcasts to `[subject, time]`.
        time_unit: The unit in which dates and durations are counted.
    """
    require_concrete("simulate", key, model, times, subjects, covariates)
    rng = random_generator(key)
    require_model(model)
    design = _design(times, subjects, covariates, time_unit)
    blind = eqx.tree_at(lambda model: model.emission, model, Observed())
    blind, design = matched(blind, design)
    model = eqx.tree_at(lambda model: model.emission, blind, model.emission)
    if model.end == "exit":
        # The jump that must follow the last row is evidence about the whole path.
        stays = posterior_stays(rng, blind, design, 1)[0]
    else:
        timeline = Timeline(model, design)
        silent = np.zeros((design.n_subjects, timeline.hazards.states))
        stays = draw_prior(rng, timeline, FirstStay(model, timeline, silent))
    # A stay covers the visits after the place at which it is entered, and a first stay that too.
    covers = stays.entry.visit + ~stays.opens
    state = stays.state[np.searchsorted(covers, design.visit_index, side="right") - 1]
    values, levels = read_values(_readings(rng, model, state))
    data = replace(design, values=values, levels=levels)
    return data, Paths(PathStore(model, data, stays), range(data.n_subjects))


def _design(
    times: Any, subjects: Any, covariates: Mapping[str, Any] | None, time_unit: str
) -> Data:
    """The rows, without their readings."""
    if np.ndim(times) != 1:
        raise DataError(
            f"times has the shape {np.shape(times)}; give one time for each row, and either the "
            "subject of each row or a number of subjects"
        )
    rows = len(times)
    if subjects is not None and np.ndim(subjects) == 0 and not isinstance(subjects, str):
        count = int(whole_number(subjects, "subjects", 1))
        if count * rows > MAX_ROWS:
            raise DataError(
                f"{count:,} subjects make {count * rows:,} rows, over the limit of {MAX_ROWS:,}; "
                "simulate fewer at once"
            )
        if isinstance(covariates, Mapping):
            covariates = {
                name: _spread(column, name, count, rows) for name, column in covariates.items()
            }
        repeats = np.tile(np.arange(rows), count)
        times = (times if hasattr(times, "take") else np.asarray(times)).take(repeats)
        subjects, rows = np.repeat(np.arange(count), rows), count * rows
    return Data(
        times, np.full(rows, np.nan), subjects=subjects, covariates=covariates, time_unit=time_unit
    )


def _spread(column: Any, name: str, subjects: int, times: int) -> np.ndarray:
    column = np.asarray(column)
    if column.shape == (subjects * times,):
        return column
    try:
        return np.broadcast_to(column, (subjects, times)).ravel()
    except ValueError:
        raise DataError(
            f"the covariate {name!r} has the shape {column.shape}; give ({subjects}, 1) for one "
            f"value a subject, or ({subjects}, {times}) for one a row"
        ) from None


@eqx.filter_jit
def _draw_chunk(emission: Emission, seed: Any, states: Any) -> Array:
    keys = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"), len(states))
    return jax.vmap(lambda key, state: draw(emission, key, state))(keys, states)


def _readings(rng: np.random.Generator, model: Model, state: np.ndarray) -> np.ndarray:
    """A reading in each of these states, as the user would type it."""

    def drawn(states: np.ndarray) -> Array:
        return _draw_chunk(model.emission, rng.integers(2**32, size=2, dtype=np.uint32), states)

    values, parts = in_chunks(drawn, state.astype(np.int32), _CHUNK), model.emission._columns()
    if values.ndim == 1 or not parts:
        return _labelled(model, model.emission, values)
    columns = zip(parts, values.T, strict=True)
    return np.stack([_labelled(model, *column).astype(object) for column in columns], axis=1)


def _labelled(model: Model, emission: Emission, values: np.ndarray) -> np.ndarray:
    levels = emission._levels(model.chain.states)
    if levels is None:
        return values
    text = any(isinstance(level, str) for level in levels)
    return np.array(levels, object if text else None)[values.astype(int)]
