"""The compiled sweep of the adaptive HSMM.

An implicit step finds the affine piece of the exit current that has the right mass over its cell
and the right value at the cell's end. Each attempt takes two steps, and one across both, and is
kept if they agree.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray
from .._compile import compiled
from .pieces import Response, SurvivalTable, look_up, response
from .problem import Direction

# The paper's s_min: a step shrinks by at most this factor at a time.
MIN_SCALING = 0.2
BLOCK = 64
# No step is short enough to remove an error of this share of the whole mass.
_TABLE_NOISE = 1e-11


class Control(NamedTuple):
    """The error of an attempt is measured against each state's alive mass plus `floor`."""

    tol: AnyArray
    floor: Float[AnyArray, " state"]
    first_step: AnyArray
    min_step: AnyArray
    max_step: AnyArray
    max_growth: AnyArray
    max_steps: AnyArray
    window: AnyArray
    absorbing: Bool[AnyArray, " state"]


class AdaptiveSweep(NamedTuple):
    """For each cell, the exit current's mass and tilt, and the alive mass at its end."""

    edges: Float[AnyArray, " edge"]
    cells: Float[AnyArray, "cell 3 state"]
    stops: Int[AnyArray, " visit"]
    alive: Float[AnyArray, "visit state"]
    normalisers: Float[AnyArray, " visit"]
    forgotten: Float[AnyArray, " visit"]


class _Progress(NamedTuple):
    edges: Float[Array, " edge"]
    cells: Float[Array, "cell 3 state"]
    count: Int[Array, ""]
    oldest: Int[Array, ""]
    step: Float[Array, ""]
    # The rest is weighted by the readings since.
    entries: Float[Array, "cell 2 state"]
    staying: Float[Array, " state"]
    older: Float[Array, " state"]
    alive: Float[Array, " state"]


def _block(array: Array, block: Array, shift: int = 0) -> Array:
    return lax.dynamic_slice_in_dim(array, block * BLOCK + shift, BLOCK)


def _history(
    direction: Direction, table: SurvivalTable, carry: _Progress, times: Array
) -> tuple[Array, Array]:
    """The alive mass and the exit current at these times, if nothing more were to enter."""

    def add_block(block: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        starts, ends = _block(carry.edges, block), _block(carry.edges, block, 1)
        used = block * BLOCK + jnp.arange(BLOCK) < carry.count
        ages = jnp.where(used[None], times[:, None] - ends[None], 0)
        widths = jnp.broadcast_to(jnp.where(used, ends - starts, times[-1]), ages.shape)
        entries = jnp.where(used[:, None, None], _block(carry.entries, block), 0)[None]
        alive, exits = response(table, ages, widths).of(entries[:, :, 0], entries[:, :, 1])
        return totals[0] + alive.sum(axis=1), totals[1] + exits.sum(axis=1)

    law = look_up(table, times)
    fresh, steady = (
        (carry.staying * direction.fresh)[None],
        (carry.staying * direction.steady)[None],
    )
    first = (
        fresh * law.survival + steady * law.remaining,
        fresh * law.density + steady * law.survival,
    )
    return lax.fori_loop(carry.oldest, (carry.count + BLOCK - 1) // BLOCK, add_block, first)


def _implicit(jump: Array, own: Response, width: Array, left: Array, current: Array) -> Array:
    """The exit current's [mass, tilt], given what the history alone makes of its mass and end."""
    leaving = 1 - own.alive_by_mass, -own.alive_by_tilt
    ending = width * own.exits_by_mass - leaving[0], width * own.exits_by_tilt - leaving[1]
    feedback = jnp.block([[x[:, None] * jump.T for x in row] for row in (leaving, ending)])
    known = jnp.concatenate([left, width * current - left])
    return jnp.linalg.solve(jnp.eye(len(known)) - feedback, known).reshape(2, -1)


def _attempt(
    direction: Direction, table: SurvivalTable, carry: _Progress, times: Float[Array, "3"]
) -> tuple[Float[Array, "2 3 state"], Float[Array, " state"]]:
    """Two cells between these times, and the mass that one cell across both would misplace."""
    alive, current = _history(direction, table, carry, times)
    early, late, both = times[1] - times[0], times[2] - times[1], times[2] - times[0]
    responses = response(table, jnp.array([0, 0, 0, late]), jnp.array([early, late, both, early]))
    first, second, whole, carried = (Response(*(x[i] for x in responses)) for i in range(4))

    def entering(exits: Array) -> Array:
        return jnp.dot(exits, direction.jump, precision="highest")

    one = _implicit(direction.jump, first, early, alive[0] - alive[1], current[1])
    middle = alive[1] + first.of(*entering(one))[0]
    kept, leaving = carried.of(*entering(one))
    two = _implicit(direction.jump, second, late, middle - alive[2] - kept, current[2] + leaving)
    end = alive[2] + kept + second.of(*entering(two))[0]
    mass, tilt = _implicit(direction.jump, whole, both, alive[0] - alive[2], current[2])

    # The paper compares the ends alone, which cannot differ while a step is shorter than any stay.
    errors = jnp.stack([mass / 2 - tilt / 4 - one[0], mass / 2 + tilt / 4 - two[0]])
    errors = jnp.vstack([errors, ((mass + tilt) / 2 - two.sum(axis=0)) / 4])
    cells = jnp.stack([jnp.vstack([one, middle]), jnp.vstack([two, end])])
    return cells, jnp.abs(entering(errors)).max(axis=0)


def _forget(carry: _Progress, window: Array) -> _Progress:
    """Drop the oldest block of cells once all of it is older than the window."""
    end = (carry.oldest + 1) * BLOCK
    old = (end <= carry.count) & (carry.edges[carry.count] - carry.edges[end] > window)
    mass = _block(carry.entries, carry.oldest)[:, 0].sum(axis=0)
    return carry._replace(
        oldest=carry.oldest + old.astype(int), older=carry.older + jnp.where(old, mass, 0)
    )


def _advance(
    direction: Direction, table: SurvivalTable, control: Control, stop: Array, carry: _Progress
) -> _Progress:
    """One attempt towards the row at `stop`, and the step to try next."""
    carry = _forget(carry, control.window)
    time, reach = carry.edges[carry.count], 2 * carry.step
    end = jnp.where(stop - time <= reach, stop, time + jnp.minimum(reach, (stop - time) / 2))
    times = jnp.stack([time, (time + end) / 2, end])
    cells, misplaced = _attempt(direction, table, carry, times)
    cells = cells.at[:, 2].add(jnp.where(control.absorbing, carry.older, 0)[None])

    alive = jnp.abs(cells[1, 2])
    allowed = control.tol * (alive + control.floor) + _TABLE_NOISE * alive.sum()
    excess = jnp.nan_to_num((misplaced / allowed).max(), nan=jnp.inf)
    taken = (end - time) / 2
    keep = (excess <= 1) | (jnp.minimum(taken, carry.step) <= control.min_step)
    scaling = 0.9 * excess ** (-1 / 3)
    # A step that was cut short to land on a row says nothing against the longer one.
    step = jnp.minimum(taken * jnp.maximum(scaling, MIN_SCALING), carry.step * control.max_growth)
    step = jnp.where(keep & (scaling >= 1), jnp.maximum(step, carry.step), step)

    # A rejected attempt is written too, past the count, where the next one overwrites it.
    entries = jnp.dot(cells[:, :2], direction.jump, precision="highest")
    return carry._replace(
        edges=lax.dynamic_update_slice_in_dim(carry.edges, times, carry.count, 0),
        cells=lax.dynamic_update_slice_in_dim(carry.cells, cells, carry.count, 0),
        entries=lax.dynamic_update_slice_in_dim(carry.entries, entries, carry.count, 0),
        count=carry.count + 2 * keep.astype(int),
        step=jnp.clip(step, control.min_step, control.max_step),
        alive=jnp.where(keep, cells[1, 2], carry.alive),
    )


@compiled
def sweep(
    direction: Direction,
    times: Float[AnyArray, " visit"],
    longest: Float[AnyArray, " visit"],
    table: SurvivalTable,
    control: Control,
    capacity: int,
) -> AdaptiveSweep:
    """Step from visit to visit, by at most `longest` on the way to each.

    It stalls once it has `capacity` or `max_steps` cells.
    """
    limit = jnp.minimum(capacity, control.max_steps)
    outlasting = jnp.where(control.absorbing, 0, look_up(table, control.window).survival)

    def interval(carry: _Progress, visit: tuple[Array, ...]) -> tuple[_Progress, tuple[Array, ...]]:
        stop, bound, reading = visit
        bounded = control._replace(max_step=jnp.clip(bound, control.min_step, control.max_step))
        carry = carry._replace(step=jnp.minimum(carry.step, bounded.max_step))

        def unfinished(carry: _Progress) -> Array:
            # A gap of a few roundings has no middle, and nothing happens in it.
            short = carry.edges[carry.count] < stop * (1 - 1e-15)
            return short & (carry.count + 2 <= limit)

        carry = lax.while_loop(
            unfinished, lambda c: _advance(direction, table, bounded, stop, c), carry
        )
        normaliser = jnp.where(direction.normalise, (carry.alive * reading).sum(), 1)
        factor = reading / normaliser

        def weigh(block: Array, entries: Array) -> Array:
            weighted = _block(entries, block) * factor[None, None]
            return lax.dynamic_update_slice_in_dim(entries, weighted, block * BLOCK, 0)

        read = carry._replace(
            entries=lax.fori_loop(carry.oldest, carry.count // BLOCK + 1, weigh, carry.entries),
            staying=carry.staying * factor,
            older=carry.older * factor,
            alive=carry.alive * factor,
        )
        return read, (carry.count, carry.alive, normaliser, (read.older * outlasting).sum())

    states, zero = len(direction.jump), jnp.zeros((), int)
    carry = _Progress(
        edges=jnp.zeros(capacity + BLOCK + 1),
        cells=jnp.zeros((capacity + BLOCK, 3, states)),
        count=zero,
        oldest=zero,
        step=jnp.clip(control.first_step, control.min_step, control.max_step),
        entries=jnp.zeros((capacity + BLOCK, 2, states)),
        staying=jnp.ones(states),
        older=jnp.zeros(states),
        alive=direction.fresh + direction.steady * look_up(table, jnp.asarray(times[0])).remaining,
    )
    carry, outputs = lax.scan(interval, carry, (times, longest, direction.readings))
    return AdaptiveSweep(carry.edges, carry.cells, *outputs)
