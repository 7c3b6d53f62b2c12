"""Meshes are chosen in float64, whatever the caller's float type and whatever it is tracing."""

import contextlib
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._arrays import float_dtype, is_staging
from .._errors import AccuracyError, ModelError

_LEAST_TOL = {64: 1e-12, 32: 1e-7}


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Compute now and in float64, even where a caller is tracing other values or uses float32."""
    with contextlib.ExitStack() as stack:
        if is_staging():
            stack.enter_context(jax.ensure_compile_time_eval())
        stack.enter_context(jax.enable_x64(True))
        yield


def widened(tree: Any) -> Any:
    """With float64 NumPy copies of all float arrays. JAX may hold the originals as float32."""
    return jax.tree.map(lambda x: np.array(x, np.float64) if eqx.is_inexact_array(x) else x, tree)


def check_tol(tol: float) -> None:
    """Refuse a tolerance that rounding in the present float type would break."""
    if not isinstance(tol, (int, float, np.floating)) or not 0 < tol < np.inf:
        raise ModelError(f"tol is {tol!r}; give a positive number, such as 1e-6")
    bits = 8 * float_dtype().itemsize
    if tol < _LEAST_TOL[bits]:
        remedy = ', or call jax.config.update("jax_enable_x64", True) first' if bits == 32 else ""
        raise AccuracyError(
            f"tol={tol:g} is below the rounding error of float{bits}; "
            f"use {_LEAST_TOL[bits]:g} or more{remedy}"
        )
