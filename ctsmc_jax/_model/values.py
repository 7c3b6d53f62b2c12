"""Turn what a user typed into float arrays, and check those that are concrete, with NumPy."""

import dataclasses
import re
import reprlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._arrays import float_dtype, is_traced
from .._errors import ModelError

# Wide enough for float32 rounding and for probabilities typed to six places.
SUM_TOLERANCE = 2e-6

Numbers = ArrayLike | Sequence[Any]


def as_floats(value: Any, name: str) -> Array:
    """A float array, which stays concrete inside a trace unless `value` holds a tracer."""
    if is_traced(value):
        try:
            return jnp.asarray(value, dtype=float_dtype())
        except (TypeError, ValueError) as error:
            raise ModelError(f"{name} must be numbers, in rows of equal length") from error
    try:
        host = np.asarray(value)
        if host.dtype.kind in "USMmc" or (host.dtype == object and None in host.ravel().tolist()):
            raise TypeError
        with np.errstate(over="ignore"):
            host = host.astype(float_dtype())
    except (TypeError, ValueError, OverflowError):
        raise ModelError(
            f"{name} must be a number, or numbers in rows of equal length, "
            f"but is {reprlib.repr(value)}"
        ) from None
    with jax.ensure_compile_time_eval():
        return jax.device_put(host)


def parameter(
    value: Any, name: str, support: str, ndim: tuple[int, ...], noun: str = "state"
) -> Array:
    """A finite parameter with one of these numbers of axes, and the sign that `support` says."""
    array = as_floats(value, name)
    if array.ndim not in ndim or array.size == 0:
        forms = ("one number", "a list of numbers", "a matrix", "a list of matrices")
        wanted = " or ".join(forms[n] for n in ndim)
        raise ModelError(f"{name} must be {wanted}, but has the shape {array.shape}")
    if is_traced(array):
        return array
    host = np.asarray(array)
    signs = {"positive": host > 0, "non-negative": host >= 0}
    signs["probability"] = (host >= 0) & (host <= 1)
    valid = np.isfinite(host) & signs.get(support, True)
    if not valid.all():
        index = [int(i) for i in np.argwhere(~valid)[0]]
        place = (
            "" if not index else f" for {noun} {index[0]}" if len(index) == 1 else f" at {index}"
        )
        wanted = f"{support} and finite" if support in signs else "finite"
        wanted = "between 0 and 1" if support == "probability" else wanted
        raise ModelError(f"{name} must be {wanted}, but is {host[tuple(index)]:.8g}{place}")
    return array


def setting(value: Any, name: str, ndim: tuple[int, ...]) -> float | tuple[float, ...]:
    """Numbers that are part of a family's structure, so that no optimiser can move them."""
    if is_traced(value):
        raise ModelError(
            f"{name} is traced, but it is no parameter; give plain numbers, from outside jit, "
            "grad or vmap"
        )
    parameter(value, name, "real", ndim, "entry")
    numbers = np.asarray(value, float).tolist()
    return tuple(numbers) if isinstance(numbers, list) else numbers


def check_probabilities(row: Any, name: str, labels: Sequence[object], noun: str = "state") -> None:
    """Refuse a concrete vector that is not a distribution over `labels`."""
    if is_traced(row):
        return
    host = np.asarray(row, np.float64)
    for index in np.flatnonzero(~(np.isfinite(host) & (host >= 0))).tolist():
        raise ModelError(
            f"{name} has {host[index]:.8g} for {noun} {labels[index]!r}; "
            "a probability must be between 0 and 1"
        )
    if abs(host.sum() - 1) > SUM_TOLERANCE:
        shown = ", ".join(f"{entry:.8g}" for entry in host[:8]) + ", ..." * (len(host) > 8)
        raise ModelError(
            f"{name} is ({shown}), which sums to {host.sum():.8g}; "
            "make these probabilities sum to 1"
        )


def convert_number_fields(module: Any) -> None:
    """Make float arrays of the plain numbers in a user's module, so that they have gradients.

    Static fields, and those annotated as integers, flags or containers, are left alone.
    """
    for field in dataclasses.fields(module):
        value = getattr(module, field.name, None)
        kept = re.search(r"\b(int|bool|tuple|list|Sequence|Int\w*|Bool)\b", str(field.type))
        if field.metadata.get("static") or kept or not _is_plain_numbers(value):
            continue
        name = f"{type(module).__name__}'s {field.name}"
        object.__setattr__(module, field.name, as_floats(value, name))


def _is_plain_numbers(value: object) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(map(_is_plain_numbers, value))
    if isinstance(value, np.ndarray):
        return value.dtype.kind == "f"
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
