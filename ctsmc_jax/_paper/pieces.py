"""What an affine piece of an entry current adds, later on, to the alive mass and the exit current.

A piece on a cell of width w is (mass + tilt ξ) / w, with ξ from −1 at the cell's start to 1 at its
end. Its effects are definite integrals of the survival and the density, from a look-up table.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.interpolate import CubicSpline

from .._arrays import AnyArray
from .laws import CHUNK, StateLaws

# Differences of the tabulated integrals lose their digits on a cell narrower than this share of
# its age, and where the survival is below the next. Two Gauss points serve there.
_NARROW = 0.02
_FAR_TAIL = 1e-9


class SurvivalTable(NamedTuple):
    """Cubics in log age for the survival Λ, ∫Λ and ∫ age Λ from 0, and ∫Λ to infinity."""

    cubics: Float[AnyArray, "knot 4 4 state"]
    lowest: Float[AnyArray, ""]
    spacing: Float[AnyArray, ""]


class Lookup(NamedTuple):
    survival: Float[Array, "*age state"]
    area: Float[Array, "*age state"]
    moment: Float[Array, "*age state"]
    remaining: Float[Array, "*age state"]
    density: Float[Array, "*age state"]


class Response(NamedTuple):
    """The effects of a piece, for each unit of its mass and of its tilt."""

    alive_by_mass: Float[Array, "*piece state"]
    alive_by_tilt: Float[Array, "*piece state"]
    exits_by_mass: Float[Array, "*piece state"]
    exits_by_tilt: Float[Array, "*piece state"]

    def of(self, mass: Array, tilt: Array) -> tuple[Array, Array]:
        """The alive mass and the exit current that this piece leaves."""
        alive = mass * self.alive_by_mass + tilt * self.alive_by_tilt
        return alive, mass * self.exits_by_mass + tilt * self.exits_by_tilt


def tabulate(laws: StateLaws, youngest: float, oldest: float) -> SurvivalTable:
    """The table for ages in this range."""
    log_ages, spacing = np.linspace(np.log(youngest), np.log(oldest), CHUNK, retstep=True)
    knots, ages = np.arange(CHUNK, dtype=float), np.exp(log_ages)[:, None]
    survival = np.exp(laws.log_survival(ages[:, 0]))

    def running(integrand: np.ndarray) -> np.ndarray:
        return spacing * CubicSpline(knots, integrand).antiderivative()(knots)

    area = running(ages * survival) + youngest * survival[0]
    moment = running(ages**2 * survival) + youngest**2 / 2 * survival[0]
    remaining = running((ages * survival)[::-1])[::-1] + laws.beyond(oldest)
    cubics = CubicSpline(knots, np.stack([survival, area, moment, remaining], axis=1)).c
    return SurvivalTable(jnp.asarray(np.moveaxis(cubics, 0, 1)), log_ages[0], spacing)


def look_up(table: SurvivalTable, ages: Float[Array, "*age"]) -> Lookup:
    youngest = jnp.exp(table.lowest)
    clipped = jnp.maximum(ages, youngest)
    position = (jnp.log(clipped) - table.lowest) / table.spacing
    knot = jnp.clip(position.astype(jnp.int32), 0, len(table.cubics) - 1)
    x, rows = (position - knot.astype(position.dtype))[..., None], table.cubics[knot]

    def cubic(column: int) -> Array:
        a, b, c, d = (rows[..., power, column, :] for power in range(4))
        return ((a * x + b) * x + c) * x + d

    a, b, c = (rows[..., power, 0, :] for power in range(3))
    density = -((3 * a * x + 2 * b) * x + c) / (table.spacing * clipped[..., None])
    share = (ages / clipped)[..., None]
    survival = jnp.where(share > 0, cubic(0), 1)
    return Lookup(survival, cubic(1) * share, cubic(2) * share**2, cubic(3), density)


def response(
    table: SurvivalTable, age: Float[Array, "*piece"], width: Float[Array, "*piece"]
) -> Response:
    """The effects of a piece whose cell ended `age` ago."""
    narrow = width < _NARROW * age
    inset = jnp.where(narrow, (1 - 3**-0.5) / 2 * width, 0)
    young, old = look_up(table, age + inset), look_up(table, age + width - inset)
    age, width = age[..., None], width[..., None]

    mean = (old.area - young.area) / width
    from_integrals = (
        mean,
        ((2 * age + width) * mean - 2 * (old.moment - young.moment) / width) / width,
        (young.survival - old.survival) / width,
        (young.survival + old.survival - 2 * mean) / width,
    )
    from_points = (
        (young.survival + old.survival) / 2,
        (young.survival - old.survival) / 12**0.5,
        (young.density + old.density) / 2,
        (young.density - old.density) / 12**0.5,
    )
    pointwise = narrow[..., None] | (young.survival < _FAR_TAIL)
    pairs = zip(from_points, from_integrals, strict=True)
    return Response(*(jnp.where(pointwise, point, integral) for point, integral in pairs))
