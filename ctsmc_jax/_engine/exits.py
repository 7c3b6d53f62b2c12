"""The kernel: how the cohorts of some blocks leave over one panel of a rule.

An item is one block in one cell, for one unit of states. Items lie on the last axis, which
vectorises. Exits are integrals against a distribution function and are taken by parts, so they
conserve mass exactly and are finite where a density is not.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float, Int

from .._model.logspace import quotient
from .elementary import exp, gone
from .hazards import Hazards, Local
from .linear import added, stored
from .quadrature import gauss
from .scaled import EMPTY, headroom
from .scheme import OLD_RATE, YOUNG_RATE, Panel

# Where the relative errors of a difference and of the trapezoid rule meet, in float32.
_BRIEF = 4e-3


class Tile(NamedTuple):
    """Items that share a rule: the age of each block's young edge, its width, and its cell's."""

    unit: Int[Array, " item"] | None
    edge: Float[Array, " item"]
    block: Float[Array, " item"]
    cell: Float[Array, " item"]
    rule: Int[Array, ""] | None  # None where no rate is ever wanted


class Leaving(NamedTuple):
    """P(a cohort has left by a way by each point) is `cdf` plus the integral of `density`.

    `log_stay` is log P(it has not left by the last point).
    """

    cdf: Float[Array, "member way point cohort item"]
    density: Float[Array, "member way point cohort item"] | None
    log_stay: Float[Array, "member cohort item"]


def pooled(by_way: Array) -> Array:
    """The sum over each state's ways, which keeps their axis."""
    return added(by_way[:, way : way + 1] for way in range(by_way.shape[1]))


def _part(part: Array, whole: Array) -> Array:
    """A share that serves as a point of expansion. Any will do where next to nothing happens."""
    felt = jnp.abs(whole) > math.exp(-headroom(whole) / 2)
    return quotient(jnp.where(felt, part, 0), jnp.where(felt, whole, 0))


def mixed(logs: Array) -> tuple[Array, Array]:
    """From the log of each way's weight times its survival: their shares, and their log sum."""
    top = stop_gradient(logs.max(1, keepdims=True))
    relative = exp(logs - top)
    total = pooled(relative)
    return relative / total, jnp.where(top == EMPTY, 0, top + jnp.log(total))


def with_slope(
    hazards: Hazards, local: Local, unit: Array | None, ages: Array, stretch: Array | None
) -> tuple[Array, Array]:
    """Each way's log survival, and its derivative in age times `stretch` (or itself again)."""
    factor = None if hazards.kind == "drawn" else local.log_factor

    def at(ages: Array) -> Array:
        return hazards.log_survival(local.parameters, factor, unit, ages)

    if stretch is None:
        return (logs := at(ages)), logs
    return jax.jvp(at, (ages,), (jnp.broadcast_to(stretch, ages.shape),))


def cause_specific(local: Local, logs: Array, slope: Array, partial: Array) -> tuple[Array, Array]:
    """Ways that are drawn on entry, restated as competing hazards on which the factors act.

    Gives their drops since the first point, and their slopes. A factor that changed within the
    cell would enter here too, since only its departure from a constant needs quadrature.
    """
    assert local.log_weight is not None and local.log_factor is not None
    chance, log_stay = mixed(logs + local.log_weight[:, :, None, None])
    slope = (chance * slope)[:, :, 1:]
    total = pooled(slope)
    share = _part(slope[:, :, -1:], total[:, :, -1:])
    excess = jnp.einsum("pqc,mwqci->mwpci", partial, slope - share * total, precision="highest")
    factor = jnp.exp(local.log_factor)[:, :, None, None]
    return (share * (log_stay[:, :, 1:] - log_stay[:, :, :1]) + excess) * factor, slope * factor


def _drops(hazards: Hazards, logs: Array, slope: Array, ages: Array, along: Array) -> Array:
    """Over a stretch that is brief for its age, float32 keeps more digits of the slope."""
    drop = logs[:, :, 1:]
    drop = drop - hazards.spread(logs[:, :, :1], drop.shape)
    if jnp.finfo(ages.dtype).bits == 64:
        return drop
    brief = jnp.abs(ages[1:] - ages[:1]) < _BRIEF * ages[:1]
    brief = brief & (jnp.abs(drop) < -_BRIEF * logs[:, :, :1])
    return jnp.where(brief, (slope[:, :, 1:] + slope[:, :, :1]) * along[1:, :, None] / 2, drop)


def _temper(tile: Tile, fall: Array) -> tuple[Array, Array]:
    """For a rate at an instant: a factor on the hazards, and the factor that undoes it.

    A young block counts as a polynomial density times the survival function. Where merging may
    have bent that shape, the hazard is tempered until survival falls by about e over the block, or
    dividing by it would magnify the error.
    """
    young = (tile.rule == YOUNG_RATE) & (tile.block > 0)
    softer = 1 + jnp.where(young & (tile.edge > 0), fall, 0)
    return 1 / softer, softer / jnp.where(young, tile.block, 1)


def leave(
    hazards: Hazards, local: Local, tile: Tile, panel: Panel, first: Array, share: Array | None
) -> tuple[Leaving, Array | None]:
    """Also gives each way's `share` of competing exits, which the `first` panel fixes."""
    ages = tile.edge + tile.block * panel.in_block[..., None] + tile.cell * panel.in_cell[..., None]
    stretch, rough = tile.cell * panel.reach[:, None], jnp.finfo(ages.dtype).bits < 64
    if tile.rule is not None:  # Age 0 is a limit from above.
        least = jnp.where(tile.rule == OLD_RATE, 1e-15 if rough else 1e-50, 0)
        ages = jnp.where(ages > 0, ages, ages + least)
        stretch += jnp.where(tile.rule == YOUNG_RATE, tile.block, tile.rule == OLD_RATE)

    def once(values: Array) -> Array:
        return stored(values) if hazards.backwards else values

    wanted = share is not None or tile.rule is not None or rough
    logs, slope = with_slope(hazards, local, tile.unit, ages, stretch if wanted else None)
    logs, slope = once(logs), once(slope)
    if panel.partial is None:
        drop, rate, slope = (
            _drops(hazards, logs, slope, ages, panel.along),
            slope[:, :, :1],
            slope[:, :, 1:],
        )
    else:
        drop, slope = cause_specific(local, logs, slope, panel.partial)
        rate = slope[:, :, -1:]
    undo, shape = jnp.ones(()), drop.shape
    if tile.rule is not None:
        if panel.partial is None:
            nodes = gauss(ages.shape[1]).nodes
            fall = (logs[:, :, :1, :1] - logs[:, :, :1, -1:]) / (float(nodes[-1] - nodes[0]) or 1)
        else:
            fall = (drop[:, :, -2:-1] - drop[:, :, -1:])[:, :, :, :1]
        temper, undo = _temper(tile, fall if share is None else pooled(fall))
        drop = drop * hazards.spread(temper, shape)
    drop = once(drop)
    total = drop if share is None else once(pooled(drop))
    log_stay = total[:, :, -1:]
    if tile.rule is not None:
        total = jnp.where(total < headroom(total), total, headroom(total))
    cdf, density = gone(total), None
    if share is not None:
        # Only a way's departure from its fixed share needs quadrature, and it sums to 0.
        share = jnp.where(first, _part(drop[:, :, -1:], total[:, :, -1:]), share)
        shares = hazards.spread(share, shape)
        excess = once((drop - shares * total) * exp(total))
        cdf, density = shares * cdf - excess, excess * once(pooled(slope))
        if tile.rule is not None:
            density = density / jnp.where(
                (tile.rule == YOUNG_RATE) & (tile.block > 0), tile.block, 1
            )
    if tile.rule is not None:
        cdf = jnp.where(
            tile.rule == OLD_RATE, -hazards.spread(rate, shape), cdf * hazards.spread(undo, shape)
        )
    if hazards.kind == "drawn" and share is None:
        assert local.log_weight is not None
        joint = logs[:, :, :1] + local.log_weight[:, :, None, None]
        chance, before = mixed(joint)
        cdf, log_stay = chance * cdf, mixed(joint - before + log_stay)[1]
    if tile.rule is not None:
        log_stay = jnp.where(tile.rule < YOUNG_RATE, log_stay, 0)
    if density is not None:  # or XLA would work these out anew for each node that shares them
        cdf, density = stored(cdf), stored(density)
    return Leaving(cdf, density, log_stay[:, 0, 0]), share


def share_out(leaving: Leaving, panel: Panel) -> Float[Array, "member way cohort node item"]:
    """The panel's part of the exits, as masses at the cell's nodes."""
    pairs = [(panel.by_parts, leaving.cdf), (panel.direct, leaving.density)]
    return added(
        weights[point, :, :, None] * values[:, :, point, :, None]
        for weights, values in pairs
        if values is not None
        for point in range(len(weights))
    )


def share_back(by_exits: Array, by_stay: Array, panel: Panel, dense: bool) -> Leaving:
    """The transpose of `share_out`."""

    def back(weights: Array) -> Array:
        nodes = range(weights.shape[-1])
        return added(weights[:, :, n, None] * by_exits[:, :, None, :, n] for n in nodes)

    return Leaving(back(panel.by_parts), back(panel.direct) if dense else None, by_stay)
