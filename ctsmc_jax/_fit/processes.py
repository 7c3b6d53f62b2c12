"""One fit over several processes, each of which holds its own subjects.

Whatever a fit decides on is summed or pooled first, so that all take the same steps.
"""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np

from .._errors import AccuracyError, DataError, ModelError
from .._infer.devices import sum_over_processes

_ERRORS = (AccuracyError, DataError, ModelError)


def pooled(rows: np.ndarray) -> np.ndarray:
    """The rows of every process, one after another."""
    mine = np.arange(jax.process_count()) == jax.process_index()
    counts = sum_over_processes(mine * len(rows))
    whole = np.zeros((counts.sum(), *rows.shape[1:]))
    whole[mine.repeat(counts)] = rows
    return sum_over_processes(whole).astype(rows.dtype)


def mean_over_processes(column: np.ndarray) -> float:
    """The mean of all the processes' numbers, or NaN if there are none."""
    total, count = sum_over_processes(np.array([column.sum(), len(column)], float))
    return float(total / count) if count else np.nan


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Raise one process's refusal in all of them, since the others would wait for it for ever."""
    if jax.process_count() == 1:
        yield
        return
    report = ""
    try:
        yield
    except _ERRORS as error:
        kind = [isinstance(error, kind) for kind in _ERRORS].index(True)
        report = f"{kind}process {jax.process_index()}: {error}\0"
    reports = pooled(np.frombuffer(report.encode(errors="replace"), np.uint8)).tobytes()
    if first := reports.decode().partition("\0")[0]:
        raise _ERRORS[int(first[0])](first[1:])
