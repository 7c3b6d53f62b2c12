"""The arithmetic from a vector theta of free numbers to the numbers of a model, and its gradient.

A *slot* is a place in the model's float arrays, laid end to end.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._arrays import AnyArray, is_traced, namespace
from .covariances import Slots, assembled, to_free_slopes


class Recipe(NamedTuple):
    """How each slot follows from theta. As arrays, so that models of one size share a program."""

    base: Float[AnyArray, " slot"]
    source: Int[AnyArray, " slot"]  # Its place in theta, or -1 for the value in `base`.
    logged: Bool[AnyArray, " slot"]
    squashed: Bool[AnyArray, " slot"]
    row: Int[AnyArray, " slot"]  # The slot that names its row of probabilities, or -1.
    mass: Float[AnyArray, " slot"]  # What the free members of that row sum to.
    total: Int[AnyArray, " slot"]  # The slot that takes the sum of this rate and its like, or -1.
    sign: Float[AnyArray, " slot"]
    matrices: Slots = ()

    def natural(self, theta: AnyArray) -> Float[AnyArray, " slot"]:
        """The parameters as the summary shows them."""
        return assembled(self._linked(theta), self.matrices)

    def _linked(self, theta: AnyArray) -> Float[AnyArray, " slot"]:
        xp = namespace(self, theta)
        value = xp.where(self.source >= 0, xp.append(theta, 0.0)[self.source], self.base)
        value = xp.where(self.logged, xp.exp(xp.where(self.logged, value, 0.0)), value)
        value = value / xp.where(self.squashed, 1 + value, 1.0)
        sums = xp.where(self.row >= 0, _sums(value, self.row)[self.row], 1.0)
        return self.mass * value / sums

    def flat(self, theta: AnyArray) -> Float[AnyArray, " slot"]:
        """The numbers that the model keeps."""
        xp = namespace(self, theta)
        value = self.natural(theta)
        sums = _sums(value, self.total)
        shared = (self.total >= 0) & (self.sign[self.total] > 0)
        value = value / xp.where(shared, sums[self.total], 1.0)
        return xp.where(self.sign != 0, self.sign * sums, value)

    def pull_back(
        self, theta: Float[np.ndarray, " free"], by_slot: Float[np.ndarray, "... slot"]
    ) -> Float[np.ndarray, "... free"]:
        """In NumPy: a gradient in the numbers of `flat`, as the gradient in theta."""
        by_slot, value = np.asarray(by_slot, np.float64), self._linked(theta)
        by_slot = to_free_slopes(value, by_slot, self.matrices)
        # A rate counts in its total, and in a Markov chain in every share of that total.
        summed, shared = self.total >= 0, (self.total >= 0) & (self.sign[self.total] > 0)
        kept = np.where(self.sign == 0, by_slot, 0.0)
        sums = np.where(shared, _sums(value, self.total)[self.total], 1.0)
        shares = _sums(np.where(shared, kept * (value / sums), 0.0), self.total)[..., self.total]
        slope = (kept - shares) / sums
        slope = np.where(summed, slope + self.sign[self.total] * by_slot[..., self.total], kept)
        # What one probability of a row gains, the others lose.
        mean = _sums(slope * value, self.row)[..., self.row] / self.mass
        slope = np.where(self.row >= 0, slope - mean, slope)
        link = np.where(self.logged, value, 1.0) * np.where(self.squashed, 1 - value, 1.0)
        return _sums(slope * link, self.source)[..., : len(theta)]


def _sums(value: AnyArray, group: AnyArray) -> AnyArray:
    """The sum of each group's values along the last axis, in the place that names the group."""
    if is_traced(value, group):
        return jnp.zeros_like(value).at[group].add(jnp.where(group >= 0, value, 0.0))
    sums = np.zeros_like(value)
    np.add.at(sums.T, group[group >= 0], value.T[group >= 0])
    return sums
