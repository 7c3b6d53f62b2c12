"""Several correlated readings a row, any of which may be missing.

The density is a product of each component's, given those before it that were read. A missing one
is passed over, which integrates it out.
"""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._arrays import AnyArray, is_traced, module_of
from ..._errors import ModelError
from ..family import declare, replace
from ..labels import Label
from ..logspace import floats
from ..values import SUM_TOLERANCE, Numbers
from .base import ByState, Emission, Refusals
from .clusters import TAILS, Sample, Samples, cluster, fanned, settle
from .normal import Normal, normal_log_density

_NAME = "emissions.MultivariateNormal"
# In a start, the scatter of all clusters counts as this many rows of each.
_PRIOR = 20


class MultivariateNormal(Emission):
    """A row of readings is jointly normal. Those that are missing are integrated out.

    Args:
        mean: `[state, column]`, or `[column]` if the states share it.
        cov: The covariance matrices `[state, column, column]`, or one matrix for all states.

    Example:
        >>> pair = ct.emissions.MultivariateNormal(mean=[[0, 0], [2, 1]], cov=[[1, 0.5], [0.5, 1]])
        >>> print(pair.log_prob(np.array([0.0, np.nan])).round(2))
        [-0.92 -2.92]
    """

    mean: Float[Array, "*state column"] = declare("real", ndim=(1, 2), gauges=("cov",))
    cov: Float[Array, "*state column column"] = declare("covariance", ndim=(2, 3))
    _public_name, _format_version = _NAME, 2

    def __init__(self, mean: Numbers, cov: Numbers) -> None:
        self._assign(mean=mean, cov=cov)
        (*means, size), covs = self.mean.shape, list(self.cov.shape[:-2])
        if self.cov.shape[-2:] != (size, size) or len({*means, *covs}) != 1:
            raise ModelError(
                f"{_NAME}'s mean has the shape {self.mean.shape}, and cov {self.cov.shape}; give a "
                "row of means for each state, and a square matrix for each or one for all"
            )
        if not is_traced(self.cov):
            for state, matrix in enumerate(np.asarray(self.cov, float).reshape(-1, size, size)):
                _check_covariance(matrix, f"{_NAME}'s cov" + f" for state {state}" * len(covs))

    def log_prob(self, value: ArrayLike) -> Float[Array, " state"]:
        return MultivariateNormal._log_probs(self, floats(value)[None], 0)[0]

    def sample(self, key: PRNGKeyArray, state: ArrayLike) -> Float[Array, " column"]:
        mean, cov = (floats(each)[state] for each in self._by_state(jnp))
        return jax.random.multivariate_normal(key, mean, cov, dtype=mean.dtype)

    def _by_state(self, xp: Any) -> tuple[AnyArray, AnyArray]:
        size = self.mean.shape[-1]
        states = np.broadcast_shapes(self.mean.shape[:-1], self.cov.shape[:-2])
        cov = xp.broadcast_to(self.cov, (*states, size, size))
        return xp.broadcast_to(self.mean, (*states, size)), (cov + cov.swapaxes(-1, -2)) / 2

    def _log_probs(self, values: Float[AnyArray, "row column"], n_states: int) -> ByState:
        xp = module_of(values)
        read, (mean, cov) = xp.isfinite(values), self._by_state(xp)
        # On the host, rows that lack the same columns share the work on the matrix.
        patterns, which = (read, slice(None)) if xp is jnp else _distinct(read)
        excess, cov, total = xp.where(read, values, 0.0)[:, None] - mean[None], cov[None], 0.0
        for column in range(values.shape[1]):
            here, variance = excess[..., 0], cov[..., 0, 0]
            cov = xp.broadcast_to(cov, (len(patterns), *cov.shape[1:]))
            slope = xp.where(patterns[:, column, None, None], cov[..., 0, 1:], 0.0)
            slope, sd = slope / variance[..., None], xp.sqrt(cov[..., 0, 0])[which]
            total += xp.where(read[:, column, None], normal_log_density(here, sd), 0.0)
            excess = excess[..., 1:] - slope[which] * here[..., None]
            cov = cov[..., 1:, 1:] - slope[..., None, :] * cov[..., 1:, :1]
        return xp.where(xp.isinf(values).any(1, keepdims=True), -np.inf, total)

    def _reading_shape(self, n_states: int) -> tuple[tuple[int, ...], str]:
        return self.mean.shape[-1:], "a column for each entry of a state's mean"

    def _refusals(self, values: np.ndarray) -> Refusals:
        return [(np.isinf(values), "finite numbers")]

    def _margins(self) -> Sequence[Emission]:
        mean, sd = np.asarray(self.mean), np.sqrt(np.diagonal(np.asarray(self.cov), 0, -2, -1))
        blank = Normal(mean=[0], sd=1)
        return [replace(blank, mean=mean[..., k], sd=sd[..., k]) for k in range(mean.shape[-1])]

    def _check_states(self, states: tuple[Label, ...]) -> None:
        (count,) = np.broadcast_shapes(self.mean.shape[:-1], self.cov.shape[:-2])
        if count != len(states):
            raise ModelError(
                f"{_NAME} has parameters for {count} states, but the chain has {len(states)}; give "
                "a row of means for each state, absorbing ones too"
            )

    def _from_data(self, sample: Samples, reverse: bool) -> Self:
        """Clusters along the readings' principal axis, which then settle in all of them."""
        found = sample(tuple(range(self.mean.shape[-1])))
        readings, seen = np.ma.masked_invalid(found.readings), np.asarray(found.allowed.any(0))
        middle, spread = (np.ma.filled(x, 0.0) for x in (readings.mean(0), readings.std(0)))
        if not (len(readings) and spread.all()):
            return self
        points = np.ma.filled((readings - middle) / spread, 0.0)
        mean, groups, factors = middle, [points], fanned(np.linalg.slogdet(self.cov)[1])
        if self.mean.ndim == 2:
            axis = np.linalg.eigh(points.T @ points)[1][:, -1]
            axis *= np.sign(axis[np.flatnonzero(axis)[0]])
            along = Sample(points @ axis, found.allowed, found.states)
            places = cluster(along, (self.mean - middle) / spread @ axis, reverse)[0]
            centres, nearest = settle(points, found.allowed, places[:, None] * axis)
            mean = np.where(seen[:, None], middle + spread * centres, self.mean)
            points, factors = points - centres[nearest], np.array([TAILS])
            groups = [points[nearest == x] for x in range(len(seen))]
        # Each cluster's own scatter is drawn towards the common one, and that away from singular.
        common = points.T @ points / len(points)
        cov = common = 0.9 * common + np.diag(0.1 * common.diagonal() + 0.05**2)
        if self.cov.ndim == 3:
            cov = np.stack([(g.T @ g + _PRIOR * common) / (len(g) + _PRIOR) for g in groups])
        cov = factors[:, None, None] * cov * np.outer(spread, spread)
        cov = np.where(seen[:, None, None], cov, self.cov) if self.cov.ndim == 3 else cov[0]
        return replace(self, mean=mean, cov=cov)


def _distinct(read: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if read.all():
        return read[:1], np.zeros(len(read), int)
    patterns, which = np.unique(read, axis=0, return_inverse=True)
    return patterns, which.ravel()


def _check_covariance(matrix: np.ndarray, name: str) -> None:
    sds = np.sqrt(np.abs(matrix.diagonal()))
    if (np.abs(matrix - matrix.T) > SUM_TOLERANCE * np.outer(sds, sds)).any():
        raise ModelError(f"{name} is not symmetric; give the whole covariance matrix")
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ModelError(
            f"{name} is not positive definite; give positive variances on the diagonal, and "
            "smaller covariances beside it"
        ) from None
