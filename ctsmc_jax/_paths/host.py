"""What the verbs that return paths share: they run on the host, on concrete models and data."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from .._arrays import is_traced
from .._data.table import Data
from .._errors import DataError, ModelError
from .._infer.possible import first_impossible, require_possible
from .._infer.readings import check, visit_log_likelihoods
from .._model.model import Model
from .record import Record


def require_concrete(verb: str, *arguments: object) -> None:
    if is_traced(*arguments):
        raise ModelError(
            f"{verb} returns paths of unequal length, so it cannot run under jit, grad or vmap; "
            "call it outside, where it is vectorised over subjects and draws"
        )


def record_of(model: Model, data: Data) -> Record:
    return Record.of(model, data, visit_log_likelihoods(model, data))


def possible_record(model: Model, data: Data) -> tuple[Record, Bool[np.ndarray, " subject"]]:
    """The checked record, and which subjects have a path. Only those of weight 0 may have none."""
    check(model, data)
    log_likelihoods = visit_log_likelihoods(model, data)
    possible = first_impossible(model, data, log_likelihoods) < 0
    if not possible.all():
        require_possible(model, data)
    return Record.of(model, data, log_likelihoods), possible


def generator(key: Any) -> np.random.Generator:
    """A NumPy generator that a JAX key determines."""
    try:
        bits = np.asarray(jax.random.key_data(key))
    except (TypeError, ValueError):
        bits = None
    if bits is None or bits.ndim != 1:
        raise ModelError(f"the key is {key!r:.60}; give one key first, such as jax.random.key(0)")
    return np.random.default_rng(bits.tolist())


def whole_number(value: Any, name: str, least: int) -> np.ndarray:
    """Whole numbers of at least this size, as an integer array."""
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or not np.all(
        (array >= least) & (array < 2**62) & (array == np.floor(array))
    ):
        raise DataError(f"{name} is {value!r:.60}; give a whole number, {least} or more")
    return array.astype(np.int64)
