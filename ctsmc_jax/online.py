"""The filter one row at a time, in constant memory, under `lax.scan`, `vmap` and `grad`."""

from ._online.calls import forecast, start, update
from ._online.state import FilterState

__all__ = ["FilterState", "forecast", "start", "update"]
