"""Covariance matrices from free numbers, so that every vector gives a positive definite one.

The free form of a matrix has its variances on the diagonal. Below it are the entries of a
triangular factor with ones on its diagonal, whose rows are then scaled to give those variances.
`slots` are the places of some matrices among a model's numbers.
"""

from collections.abc import Collection, Sequence

import numpy as np
from jaxtyping import Float, Int

from ..._arrays import AnyArray, namespace
from ..._errors import ModelError

Slots = Sequence[Int[AnyArray, "matrix column column"]]


def _factor(free: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The Cholesky factor, and the scale that each of its rows was given."""
    xp = namespace(free)
    unit = xp.tril(free, -1) + xp.eye(free.shape[-1], dtype=free.dtype)[None]
    scale = xp.sqrt(xp.diagonal(free, 0, -2, -1) / (unit**2).sum(-1))[..., None]
    return scale * unit, scale


def assembled(values: Float[AnyArray, " slot"], slots: Slots) -> Float[AnyArray, " slot"]:
    """With covariances in place of the free forms."""
    for own in slots:
        xp, factor = namespace(values, own), _factor(values[own])[0]
        cov = (factor[:, :, None] * factor[:, None]).sum(-1)
        if xp is np:
            values = values.copy()
            values[own] = cov
        else:
            values = xp.asarray(values).at[own].set(cov)
    return values


def free_forms(values: Float[np.ndarray, " slot"], slots: Slots) -> Float[np.ndarray, " slot"]:
    """The inverse of `assembled`."""
    values = values.copy()
    for own in slots:
        try:
            factor = np.linalg.cholesky(values[own])
        except np.linalg.LinAlgError:  # A fit has run to the boundary.
            factor = np.full(own.shape, np.nan)
        unit = factor / np.diagonal(factor, 0, -2, -1)[..., None]
        values[own] = np.where(np.tri(own.shape[-1], k=-1, dtype=bool), unit, values[own])
    return values


def to_free_slopes(
    values: Float[np.ndarray, " slot"], slopes: Float[np.ndarray, "... slot"], slots: Slots
) -> Float[np.ndarray, "... slot"]:
    """A gradient in the covariances as one in the free forms, which `values` hold."""
    slopes = slopes.copy()
    for own in slots:
        (factor, scale), given = _factor(values[own]), slopes[..., own]
        by_factor = (given + given.swapaxes(-1, -2)) @ factor
        along = (by_factor * factor).sum(-1, keepdims=True) / (factor**2).sum(-1, keepdims=True)
        below = np.tril(scale * (by_factor - along * factor), -1)
        slopes[..., own] = below + along / 2 * np.eye(own.shape[-1])
    return slopes


def check_held(
    values: np.ndarray, slots: Slots, fixed: Collection[int], tied: Collection[int]
) -> None:
    """Holding a free form holds its covariance only in a fixed matrix, or at leading zeros."""
    for matrix in (matrix for own in slots for matrix in own):
        lower = np.tri(len(matrix), dtype=bool)
        held, below = np.isin(matrix, list(fixed)), lower & ~np.eye(len(matrix), dtype=bool)
        leading = np.logical_and.accumulate(held & (values[matrix] == 0), 1)
        loose = np.isin(matrix, list(tied)) | (held & ~leading & ~held[lower].all())
        if (below & loose).any():
            raise ModelError(
                "fixed or tied names only some covariances of a matrix, which could then cease to "
                "be positive definite. Fix all of a matrix, or zeros with which its rows begin; "
                "for states to share one, give the emission a single matrix"
            )
