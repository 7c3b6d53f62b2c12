"""Data drawn from a model, with the hidden paths behind them."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._arrays import in_chunks, random_generator, to_numpy
from .._compile import compiled
from .._data.columns import MAX_ROWS, read_values
from .._data.table import Data, replace
from .._errors import DataError
from .._infer.readings import row_covariates
from .._model import family
from .._model.covariates.regression import regressors
from .._model.covariates.trend import is_smooth
from .._model.emissions import Emission
from .._model.model import Model, require_model
from .arguments import require_concrete, whole_number
from .density.conditions import with_knots
from .density.start import FirstStay
from .density.timeline import Timeline
from .draw.design import blind, first_states, matched_design, readings
from .draw.prior import draw_prior
from .draw.walked import draw_walked
from .path import Paths, PathStore
from .sampling import posterior_stays
from .stays import Stays

_CHUNK = 4096


def simulate(
    key: PRNGKeyArray,
    model: Model,
    times: Any,
    subjects: Any = None,
    *,
    covariates: Mapping[str, Any] | None = None,
    time_unit: str = "days",
    elapsed: Any = None,
) -> tuple[Data, Paths]:
    """Draw a path for each subject and a reading at each row: `(data, paths)`.

    Args:
        key: A JAX key.
        model: The model. With `initial=None` every state is an equally likely start.
        times: The time of each row, as `Data` takes them.
        subjects: The subject of each row; or a number of subjects, each seen at all the `times`.
        covariates: `{name: column}`. Beside a number of subjects, a column may also be anything
            that broadcasts to `[subject, time]`.
        time_unit: The unit in which dates and durations are counted.
        elapsed: How long the first stay has already lasted at the first row: one length for all,
            one for each subject, or a column as `Data` takes it. The data keep it.

    Returns:
        `(data, paths)`: a `Data` of the rows, and a sequence with each subject's `Path`.

    Example:
        >>> model = ct.Model(ct.Chain.from_generator([[0, 1], [0, 0]]), initial=[1, 0])
        >>> data, paths = ct.simulate(jax.random.key(0), model, [0, 1, 50], subjects=3)
        >>> data, paths[0].states.tolist()
        (Data(9 rows, 3 subjects), [0, 1])
    """
    require_concrete("simulate", key, model, times, subjects, covariates, elapsed)
    rng = random_generator(key)
    require_model(model)
    model, design = matched_design(model, _design(times, subjects, covariates, time_unit, elapsed))
    knotted = with_knots(model, design)
    stays = _stays(rng, blind(model), knotted)
    # A stay covers the visits after the place at which it is entered, and a first stay that too.
    covers = stays.entry.visit + ~stays.opens
    state = stays.state[np.searchsorted(covers, knotted.visit_index, side="right") - 1]
    values, levels = read_values(_readings(rng, model, state, row_covariates(model, design)))
    data, knotted = (replace(each, values=values, levels=levels) for each in (design, knotted))
    return data, Paths(PathStore(model, knotted, stays), range(data.n_subjects))


def _stays(rng: np.random.Generator, model: Model, design: Data) -> Stays:
    if model.end == "exit":
        # The jump that must follow the last row is evidence about the whole path.
        return posterior_stays(rng, model, design, 1)[0]
    if regressors(model, "chain") or is_smooth(model.trend):
        elapsed = np.full(design.n_subjects, np.nan) if design.elapsed is None else design.elapsed
        initial = first_states(model, design)
        return draw_walked(rng, to_numpy(model), design, *to_numpy((initial, elapsed)))
    timeline = Timeline(model, design)
    silent = np.zeros((design.n_subjects, timeline.hazards.states))
    return draw_prior(rng, timeline, FirstStay(model, design, timeline, silent))


def _design(
    times: Any, subjects: Any, covariates: Mapping[str, Any] | None, time_unit: str, elapsed: Any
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
    blank, options = np.full(rows, np.nan), {"covariates": covariates, "time_unit": time_unit}
    design = Data(times, blank, subjects=subjects, **options)
    if elapsed is None:
        return design
    if np.shape(elapsed) in ((design.n_subjects,), (design.n_subjects, 1)):
        elapsed = np.ravel(elapsed)[design.subject_index]
    elif np.shape(elapsed) not in ((), (rows,)):
        raise DataError(
            f"elapsed has the shape {np.shape(elapsed)}; give one length, or one for each of the "
            f"{design.n_subjects} subjects"
        )
    return Data(times, blank, subjects=subjects, elapsed=elapsed, **options)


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


@compiled
def _draw_chunk(model: Model, seed: Any, states: Any, covariates: Any) -> Array:
    return readings(jax.random.wrap_key_data(seed, impl="threefry2x32"), model, states, covariates)


def _readings(
    rng: np.random.Generator, model: Model, state: np.ndarray, covariates: np.ndarray | None
) -> np.ndarray:
    """A reading in each of these states, as the user would type it."""
    # With nothing of the chain in it, one program serves all chains.
    reader = family.replace(model, chain=None, effects=None, initial=None)

    def drawn(rows: np.ndarray) -> Array:
        seed, own = rng.integers(2**32, size=2, dtype=np.uint32), state[rows].astype(np.int32)
        return _draw_chunk(reader, seed, own, None if covariates is None else covariates[rows])

    values, parts = in_chunks(drawn, np.arange(len(state)), _CHUNK), model.emission._columns()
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
