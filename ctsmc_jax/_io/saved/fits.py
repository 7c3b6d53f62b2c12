"""What a fit holds beside its model, as plain JSON values, and back."""

from typing import Any

import numpy as np

from ..._errors import ModelError
from ..._fit.result import Fit
from ..._model.model import Model
from .values import entries, expect, read_array, read_number, write_array, write_number

# The format: each key of a file, the attribute of `Fit` that it fills, and its form. A form is a
# type, a list or a dict of one form, or the axes of an array. A key never changes.
_FIELDS: dict[str, tuple[str, Any]] = {
    "log_likelihood": ("log_likelihood", float),
    "converged": ("converged", bool),
    "message": ("message", str),
    "names": ("names", [str]),
    "n_parameters": ("n_parameters", int),
    "starts": ("starts", [float]),
    "fixed": ("_fixed", [str]),
    "tied": ("_tied", [[str]]),
    "fit_initial": ("_fit_initial", bool),
    "supports": ("_supports", {str: str}),
    "penalised": ("_penalised", bool),
    "n_subjects": ("_n_subjects", int),
    "n_rows": ("_n_rows", int),
    "weighted_rows": ("_weighted_rows", float),
    "digest": ("_digest", str),
    "theta": ("_theta", ("free",)),
    "steps": ("_steps", ("free",)),
    "inverse": ("_inverse", ("free", "free")),
    "sandwich": ("_sandwich", ("free", "free")),
    "flat": ("_flat", ("free", "direction")),
    "notes": ("_notes", {str: str}),
}


def write_fit(fit: Fit) -> dict[str, Any]:
    return {key: _write(getattr(fit, name), form) for key, (name, form) in _FIELDS.items()}


def read_fit(saved: Any, model: Model) -> Fit:
    count = len(expect(entries(saved, "fit", _FIELDS)["names"], list, "fit.names"))
    fields = {name: _read(saved[k], form, f"fit.{k}", count) for k, (name, form) in _FIELDS.items()}
    return Fit(model=model, **fields)


def _write(value: Any, form: Any) -> Any:
    if isinstance(form, list):
        return [_write(item, form[0]) for item in value]
    if isinstance(form, dict):
        return {key: _write(item, form[str]) for key, item in value.items()}
    if isinstance(form, tuple):
        return write_array(np.asarray(value))
    return write_number(float(value)) if form is float else form(value)


def _read(saved: Any, form: Any, where: str, count: int) -> Any:
    """`count` is the length of the axis "free"."""
    if isinstance(form, list):
        return tuple(_read(item, form[0], where, count) for item in expect(saved, list, where))
    if isinstance(form, dict):
        return {k: _read(v, form[str], where, count) for k, v in expect(saved, dict, where).items()}
    if not isinstance(form, tuple):
        return read_number(saved, where) if form is float else expect(saved, form, where)
    array = read_array(saved, where)
    sizes = (size for axis, size in zip(form, array.shape, strict=False) if axis == "free")
    if array.ndim != len(form) or any(size != count for size in sizes):
        raise ModelError(f"{where} has the shape {array.shape}, but there are {count} names")
    return array
