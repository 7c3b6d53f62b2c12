"""A law's renewal function U, and the memory kernel κ = u′ + u(0) δ, where u = U′.

U solves F = survival * dU. With U linear on each cell of an even grid that is a division of power
series, done by FFT. No Laplace transform is inverted, and no density is needed at age 0.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import fft, interpolate, special

from .._arrays import is_traced, to_numpy
from .._compile import compiled
from .._errors import AccuracyError, ModelError
from .._model.laws import Exponential
from .._model.waiting import Waiting
from .laws import StateLaws, density, log_survival, typical_stay

# The kernel's grid has this many cells for each median stay, within these bounds.
CELLS_PER_STAY = 4096
MIN_KERNEL_CELLS = 2**13
MAX_KERNEL_CELLS = 2**20
# The oldest age at which the kernel is given, in median stays.
MAX_KERNEL_AGE = 10_000
# The series does not decay, so it is damped to this share at the grid's end. The fourth power of
# that share wraps round the transform.
DAMPING = 1e-4


class MemoryKernel(NamedTuple):
    """The kernel `regular(t) + delta * δ(t)`.

    Attributes:
        regular: The part that is a function, at each age.
        delta: The weight of the δ at age 0.
    """

    regular: Float[np.ndarray, "*at"]
    """The part that is a function: the slope of the renewal density at each age."""
    delta: float
    """The weight of the δ at age 0: the density there, which is inf for shapes below 1."""


def _renewals(
    law: Waiting | None, spacing: float, cells: int, share: float = DAMPING
) -> tuple[np.ndarray, np.ndarray]:
    """The expected numbers of first renewals, and of later ones, in each cell of an even grid."""
    ended = -np.expm1(log_survival(law, spacing / 2 * np.arange(2 * cells + 1)))
    first = np.diff(ended[::2])
    averages = (ended[:-2:2] + 4 * ended[1::2] + ended[2::2]) / 6
    # Simpson's rule fails on a power of age, so the first cell's nodes are bunched towards 0.
    nodes, weights = special.roots_sh_legendre(24)
    averages[0] = -np.expm1(log_survival(law, spacing * nodes**4)) @ (4 * nodes**3 * weights)

    damping = share ** (np.arange(cells) / cells)
    entering, again = (
        np.fft.rfft(x * damping, 4 * cells) for x in (first, np.diff(averages, prepend=0))
    )
    later = np.fft.irfft(entering * again / (1 - again))[:cells] / damping
    return first, later


class Renewals:
    """The renewal function of each state, on an even grid of ages up to `span`."""

    def __init__(self, laws: StateLaws, span: float, cells: int, damping: float) -> None:
        self.laws, self.spacing = laws, span / (cells - 1)
        by_state = [_renewals(law, self.spacing, cells, damping) for law in laws.by_state]
        first, self._later = np.stack(by_state, -1)
        self._later_sums = np.cumsum(self._later, axis=0) - self._later
        rises = first + self._later
        starts = np.cumsum(rises, axis=0) - rises
        areas = self.spacing * (starts + rises / 2)
        # [cell, 3, state]: ∫U and U at each cell's start, and u within it.
        self.integrals = np.stack([np.cumsum(areas, 0) - areas, starts, rises / self.spacing], 1)

    def function(self, ages: Float[np.ndarray, " age"]) -> Float[np.ndarray, "age state"]:
        """U. The first renewal is taken exactly, since it may rise like a small power of age."""
        position = ages / self.spacing
        cell = np.clip(position.astype(int), 0, len(self._later) - 1)
        later = self._later_sums[cell] + (position - cell)[:, None] * self._later[cell]
        return later - np.expm1(self.laws.log_survival(ages))

    def density(self, age: float) -> Float[np.ndarray, " state"]:
        """u at one age."""
        middles = self.spacing * (np.arange(len(self._later)) + 0.5)
        later = np.array([np.interp(age, middles, x) for x in self._later.T]) / self.spacing
        return self.laws.density(age) + later * (age > 0)


@compiled
def _density_slope(law: Waiting, ages: Float[Array, " age"]) -> Float[Array, " age"]:
    ones = jnp.ones_like(ages)

    def slope(ages: Array) -> Array:
        return jax.jvp(lambda at: jnp.exp(law.log_survival(at)), (ages,), (ones,))[1]

    return -jax.jvp(slope, (ages,), (ones,))[1]


def _regular(law: Waiting, ages: np.ndarray, typical: float) -> np.ndarray:
    """u′ at ages above 0. Each factor of 8 in age has its own grid, so none is near its start."""
    values = np.array(_density_slope(law, jnp.asarray(ages)))
    octaves = np.floor(np.log(ages.max() / ages) / np.log(8))
    for octave in np.unique(octaves):
        chosen = octaves == octave
        reach = 1.01 * ages[chosen].max()
        wanted = np.clip(CELLS_PER_STAY * reach / typical, MIN_KERNEL_CELLS, MAX_KERNEL_CELLS)
        cells = fft.next_fast_len(int(wanted), real=True) or int(wanted)
        spacing = reach / cells
        slopes = np.diff(_renewals(law, spacing, cells)[1]) / spacing / spacing
        values[chosen] += interpolate.CubicSpline(np.arange(1, cells), slopes)(
            ages[chosen] / spacing
        )
    return values


def _regular_at_zero(law: Waiting, typical: float) -> float:
    """The limit of u′ at age 0, where it follows a power of age."""
    near, nearer = _regular(law, typical * np.array([2e-7, 1e-7]), typical)
    if abs(nearer) * typical**2 < 1e-6:
        return 0.0
    power = np.log2(abs(near / nearer))
    if abs(power) < 1e-3:
        return 2 * nearer - near
    return 0.0 if power > 0 else np.sign(nearer) * np.inf


def _checked_ages(at: Any) -> np.ndarray:
    try:
        ages = np.asarray(at, float)
    except (TypeError, ValueError):
        raise ModelError(f"at must hold numbers, the ages of a stay, not {at!r}") from None
    bad = ~(np.isfinite(ages) & (ages >= 0))
    if bad.any():
        raise ModelError(f"at must hold finite ages of 0 or more, not {ages[bad].flat[0]}")
    return ages


def memory_kernel(law: Waiting, at: Any) -> MemoryKernel:
    """The kernel κ of Kolmogorov's equations for a state with this waiting law.

    Its Laplace transform is that of the density over that of the survival. An exponential law has
    only the δ. For shapes below 1 `delta` is inf and `regular` is not integrable at 0.

    Args:
        law: The law of the stay.
        at: The ages.

    Returns:
        A `MemoryKernel`: `(regular, delta)`.

    Example:
        >>> round(ct.kolmogorov.memory_kernel(ct.Exponential(rate=2), [1.0]).delta, 6)
        2.0
    """
    if not isinstance(law, Waiting):
        raise ModelError(f"memory_kernel takes a waiting law, such as ct.Gamma, not {law!r}")
    if is_traced(law, at):
        raise ModelError("memory_kernel cannot run under jit, grad or vmap; call it outside them")
    ages = _checked_ages(at)
    regular = np.zeros(ages.shape)
    if isinstance(law, Exponential):
        return MemoryKernel(regular, float(law.rate))
    with jax.enable_x64(True):
        law = to_numpy(law)
        typical = typical_stay(law)
        if np.any(ages > MAX_KERNEL_AGE * typical):
            raise AccuracyError(
                f"memory_kernel reaches {MAX_KERNEL_AGE} median stays, here the age "
                f"{MAX_KERNEL_AGE * typical:.3g}, but at holds {ages.max():.3g}; ask for less"
            )
        if np.any(ages > 0):
            regular[ages > 0] = _regular(law, ages[ages > 0], typical)
        if np.any(ages == 0):
            regular[ages == 0] = _regular_at_zero(law, typical)
        return MemoryKernel(regular, density(law, 0))
