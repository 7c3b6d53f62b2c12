"""Numbers and arrays in a saved file, and checks that an entry is of the kind expected."""

import math
import reprlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._errors import ModelError

_NOT_FINITE = ("inf", "-inf", "nan", "-nan")
_DTYPES = ("bool", "float16", "float32", "float64")
_DTYPES += tuple(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))
_KIND_NAMES = {
    bool: "true or false",
    int: "an integer",
    str: "a string",
    list: "a list",
    dict: "an object",
}


def expect(saved: Any, kind: type, where: str) -> Any:
    if type(saved) is not kind:
        raise ModelError(f"{where} must be {_KIND_NAMES[kind]}, but is {reprlib.repr(saved)}")
    return saved


def entries(
    saved: Any, where: str, required: Iterable[str], optional: Iterable[str] = ()
) -> dict[str, Any]:
    """An object with all of the required keys, and no unknown one."""
    required = list(required)
    known = list(dict.fromkeys([*required, *optional]))
    for key in expect(saved, dict, where):
        if key not in known:
            raise ModelError(f"{where} has the unknown key {key!r:.80}; its keys are {known}")
    for key in required:
        if key not in saved:
            raise ModelError(f"{where} lacks the key {key!r}")
    return saved


def write_number(number: float) -> float | str:
    """JSON has no infinity or NaN, so those are strings. Other floats print exactly."""
    if math.isnan(number):
        return "-nan" if math.copysign(1, number) < 0 else "nan"
    return str(number) if math.isinf(number) else number


def read_number(saved: Any, where: str) -> float:
    if type(saved) is float or saved in _NOT_FINITE or (type(saved) is int and abs(saved) < 1e308):
        return float(saved)
    raise ModelError(f"{where} must hold numbers, but has {reprlib.repr(saved)}")


def write_numbers(array: Any) -> Any:
    """A parameter, as a number or nested lists."""
    if array is None:
        raise ModelError("a parameter is None; combine a partitioned model before saving it")
    host = np.asarray(array, np.float64)
    if np.isfinite(host).all():
        return host.tolist()
    return [write_numbers(row) for row in host] if host.ndim else write_number(float(host))


def read_numbers(saved: Any, where: str) -> Any:
    if isinstance(saved, list):
        return [read_numbers(item, where) for item in saved]
    return read_number(saved, where)


def write_array(array: np.ndarray) -> dict[str, Any]:
    """An array of any shape, an empty one too, with its type."""
    if array.dtype.name not in _DTYPES:
        raise ModelError(f"an array of {array.dtype} cannot be saved; use real numbers")
    values = write_numbers(array.ravel()) if array.dtype.kind == "f" else array.ravel().tolist()
    return {"dtype": array.dtype.name, "shape": list(array.shape), "values": values}


def read_array(saved: Any, where: str) -> np.ndarray:
    entries(saved, where, ("dtype", "shape", "values"))
    if saved["dtype"] not in _DTYPES:
        raise ModelError(f"{where} has the dtype {saved['dtype']!r:.80}; use one of {_DTYPES}")
    dtype = np.dtype(saved["dtype"])
    shape = [expect(size, int, f"{where}.shape") for size in expect(saved["shape"], list, where)]
    values = [
        read_number(value, where)
        if dtype.kind == "f"
        else expect(value, bool if dtype.kind == "b" else int, f"each of {where}.values")
        for value in expect(saved["values"], list, f"{where}.values")
    ]
    try:
        if not all(0 <= size < 2**20 for size in shape) and shape != [len(values)]:
            raise ValueError
        return np.array(values, dtype).reshape(shape)
    except (ValueError, OverflowError):
        raise ModelError(
            f"{where} has {len(values)} values, which do not make an array of {dtype} "
            f"with the shape {reprlib.repr(shape)}"
        ) from None
