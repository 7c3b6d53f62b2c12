"""Checks of the arguments of the calls that return paths, which run on concrete values only."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._arrays import is_traced
from .._data.table import Data
from .._errors import DataError, ModelError
from .._infer.possible import first_impossible, require_possible
from .._infer.readings import check, visit_log_likelihoods
from .._model.model import Model


def require_concrete(verb: str, *arguments: object) -> None:
    if is_traced(*arguments):
        raise ModelError(
            f"{verb} returns paths of unequal length, so it cannot run under jit, grad or vmap; "
            "call it outside, where it is vectorised over subjects and draws"
        )


def checked_readings(
    model: Model, data: Data
) -> tuple[Float[np.ndarray, "visit state"], Bool[np.ndarray, " subject"]]:
    """Each visit's log-likelihoods, and who has a path. Only subjects of weight 0 may have none."""
    check(model, data)
    log_likelihoods = visit_log_likelihoods(model, data)
    possible = first_impossible(model, data, log_likelihoods) < 0
    if not possible.all():
        require_possible(model, data)
    return log_likelihoods, possible


def whole_number(value: Any, name: str, least: int) -> np.ndarray:
    """Whole numbers of at least this size, as an integer array."""
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or not np.all(
        (array >= least) & (array < 2**62) & (array == np.floor(array))
    ):
        raise DataError(f"{name} is {value!r:.60}; give a whole number, {least} or more")
    return array.astype(np.int64)
