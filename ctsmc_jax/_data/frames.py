"""Results as pandas tables."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


def to_frame(columns: Mapping[Any, Any]) -> "pd.DataFrame":
    """A table of these columns, in this order, with JAX arrays brought to the host."""
    import pandas as pd

    return pd.DataFrame({name: _host(column) for name, column in columns.items()}).infer_objects()


def state_columns(states: tuple[Hashable, ...], table: Any) -> dict[Hashable, np.ndarray]:
    """A column of `[row, state]` for each state, named by its label.

    A state that is itself called "subject" or "time" gets the column "state subject" or
    "state time", so that it does not take the place of that column.
    """
    names = [f"state {state}" if state in ("subject", "time") else state for state in states]
    return dict(zip(names, np.asarray(table).T, strict=True))


def _host(column: Any) -> Any:
    return np.asarray(column) if hasattr(column, "devices") else column
