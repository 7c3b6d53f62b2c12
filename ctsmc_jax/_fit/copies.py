"""Rows and visits drawn from a table, of which some are blank copies that change no likelihood."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Bool, Int

from .._data.table import Data, replace
from .._data.visits import Visits


def copy_rows(data: Data, rows: Int[np.ndarray, " row"], kept: Bool[np.ndarray, " row"]) -> Data:
    """These rows of the same visits. One that is not `kept` has no reading and allows any state."""
    values = np.array(data.values[rows])
    values[~kept] = np.nan
    return replace(
        data,
        times=data.times[rows],
        values=values,
        allowed=None if data.allowed is None else data.allowed[rows] | ~kept[:, None],
        by_row={name: column[rows] for name, column in data.by_row.items()},
        subject_index=data.subject_index[rows],
        visit_index=data.visit_index[rows],
    )


def copy_visits(
    data: Data, visits: Int[np.ndarray, " visit"], kept: Bool[np.ndarray, " visit"]
) -> Visits:
    """These visits. One that is not `kept` follows the one before it at once, with no event."""
    chosen = jax.tree.map(lambda column: column[visits], data.visits)
    flags = {name: getattr(chosen, name) for name in ("first", "exact", "watched")}
    return dataclasses.replace(
        chosen,
        gap=chosen.gap * kept,
        # Only a subject's last visit may lack a covariate, and no time passes after it.
        covariates={name: np.nan_to_num(column) for name, column in chosen.covariates.items()},
        **{name: flag & kept for name, flag in flags.items() if flag is not None},
    )
