"""Both sweeps over one page, and the same over all pages inside a caller's JAX program.

The forward sweep stores only the state between pages. Going back, each page is crossed forwards
once more and then backwards, and a `Report` says what to keep of it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Int

from .._arrays import AnyArray, namespace
from .layout.page import Itemising, Page, page_of
from .layout.pages import Pages, Steps
from .layout.timeline import Schedule
from .loops import recomputed
from .method import Inputs, Method
from .scaled import Seen
from .trend import in_cells


class Sums(NamedTuple):
    """Trees of `[step, ...]` arrays to add up by stop, by subject and by cell; or their sums."""

    by_stop: Any = None
    by_subject: Any = None
    by_cell: Any = None


Report = Callable[[Any, Page, Inputs, Any], Sums]


class Course(NamedTuple):
    """What the sweeps cross. `subject` is each stop's, and `chained` says that a page continues."""

    timeline: Schedule
    pages: Pages
    subject: Int[AnyArray, " stop"]
    subjects: int
    chained: bool
    itemising: Itemising | None

    def owners(self, page: Page, steps: Steps) -> Sums:
        """Where each step counts. Padding counts past the end."""
        xp, places = namespace(page), (page.stop, self.subject[page.stop], steps.cell)
        return Sums(
            *(xp.where(page.stop < 0, *pair) for pair in zip(self.sizes, places, strict=True))
        )

    @property
    def sizes(self) -> Sums:
        return Sums(len(self.subject), self.subjects, len(self.timeline.stop))


def at_steps(inputs: Inputs, page: Page) -> Inputs:
    """The inputs of each step's stop. Only the cell that closes a gap has its reading."""
    taken = jax.tree.map(lambda each: each[page.stop], inputs)
    return taken._replace(
        reading=namespace(taken, page).where(page.closes[:, None], taken.reading, 0)
    )


def in_lanes(tree: Any, lanes: int) -> Any:
    return tree if lanes == 1 else jax.tree.map(lambda one: np.stack([one] * lanes), tree)


def cross(method: Method, state: Any, page: Page, inputs: Inputs) -> tuple[Any, Seen, Any]:
    """The forward sweep. A stop's mass is that after the step which closes it."""
    state, seen, trace = method.forward(state, page, in_cells(inputs, page))
    mass = jnp.where((page.closes & page.closing)[:, None], seen.mass, 0)
    return state, Seen(mass, seen.offset), trace


def scores(method: Method, page: Page, inputs: Inputs, passage: Any) -> Sums:
    """The report of the derivatives in each stop's inputs, and each subject's in the chain."""
    by_inputs, by_ways = method.scores(page, in_cells(inputs, page), passage)
    if inputs.slopes is not None:
        pull = jax.vjp(lambda inputs: in_cells(inputs, page).log_ratios, inputs)[1]
        by_inputs = by_inputs._replace(slopes=pull(by_inputs.log_ratios)[0].slopes)
    if inputs.ways is not None:
        by_inputs, by_ways = by_inputs._replace(ways=by_ways), None
    reading = jnp.where(page.closes[:, None], by_inputs.reading, 0)
    return Sums(by_inputs._replace(reading=reading), by_ways)


def _zeros(shapes: Any) -> Any:
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)


def unless_idle(busy: Array, work: Callable[..., Any], carry: Any, *given: Any) -> tuple[Any, Any]:
    """`work(carry, *given)` if `busy`, and else the same carry with zeros for the rest."""
    shapes = []

    def noted(*arguments: Any) -> Any:
        shapes.append(work(*arguments))
        return shapes[0]

    # Branches are traced in order, so the first tells the second its shapes.
    branches = noted, lambda same, *_: (same, _zeros(shapes[0][1]))
    return lax.switch(jnp.logical_not(busy).astype(jnp.int32), branches, carry, *given)


def _add(sums: Any, owner: Array, parts: Any) -> Any:
    return jax.tree.map(lambda total, part: total.at[owner].add(part, mode="drop"), sums, parts)


def _summed(parts: Any, owner: Array, size: int) -> Any:
    def one(part: Array) -> Array:
        return jax.ops.segment_sum(part.reshape(owner.size, *part.shape[2:]), owner.ravel(), size)

    return jax.tree.map(one, parts)


def _over_pages(
    method: Method, course: Course, inputs: Inputs, report: Report | None
) -> tuple[Seen, Sums]:
    lanes, (steps, continues) = method.shape.lanes, course.pages
    state, weights = in_lanes(method.begin(), lanes)
    several = len(continues) > 1

    def opened(steps: Steps) -> tuple[Page, Inputs, Sums]:
        page = page_of(course.timeline, steps, lanes, course.itemising)
        return page, at_steps(inputs, page), course.owners(page, steps)

    def scan(
        work: Callable[..., Any], carry: Any, busy: Array, *items: Any, reverse: bool = False
    ) -> Any:
        def one(carry: Any, item: Any) -> Any:
            return (
                unless_idle(item[0], work, carry, *item[1:]) if several else work(carry, *item[1:])
            )

        one = recomputed(one) if method.fixed and several else one
        return lax.scan(one, carry, (busy, *items), reverse=reverse)

    def ahead(state: Any, steps: Steps) -> tuple[Any, Any]:
        page, given, owners = opened(steps)
        after, seen, _ = cross(method, state, page, given)
        return after, (seen, owners) if report is None else after

    used = (steps.to_go >= 0).any(1)
    if report is None:
        seen, owners = scan(ahead, state, used, steps)[1]
        return _summed(seen, owners.by_stop, course.sizes.by_stop), Sums()

    starts = None
    if course.chained:
        starts = scan(ahead, state, continues, steps)[1]
        starts = jax.tree.map(
            lambda one, all_: jnp.where(
                jnp.roll(continues, 1).reshape(-1, *[1] * one.ndim), jnp.roll(all_, 1, 0), one
            ),
            state,
            starts,
        )

    def back(weights: Any, steps: Steps, start: Any) -> tuple[Any, Any]:
        page, given, owners = opened(steps)
        _, seen, trace = cross(method, state if start is None else start, page, given)
        weights, passage = method.backward(weights, page, trace)
        found = report(method, page, given, passage)
        return weights, (seen, found, owners)

    # Sums by subject are made on the way, since a step's part in them may be large.
    back = jax.jit(back)
    one = jax.tree.map(lambda leaf: leaf[0], (steps, starts))
    shapes = jax.eval_shape(back, weights, *one)[1][1].by_subject
    sums = jax.tree.map(lambda s: jnp.zeros((course.subjects, *s.shape[1:]), s.dtype), shapes)

    def adding(carry: tuple[Any, Any], *item: Any) -> tuple[Any, Any]:
        weights, (seen, found, owners) = back(carry[0], *item)
        sums = _add(carry[1], owners.by_subject, found.by_subject)
        return (weights, sums), (seen, found._replace(by_subject=None), owners)

    (_, sums), (seen, found, owners) = scan(
        adding, (weights, sums), used, steps, starts, reverse=True
    )
    found = Sums(*map(_summed, found, owners, course.sizes))._replace(by_subject=sums)
    return _summed(seen, owners.by_stop, course.sizes.by_stop), found


def _devices(lanes: int) -> list[Any]:
    """None where the caller has placed the work: by a default device, a mesh or `pmap`."""
    devices = jax.local_devices()
    placed = jax.default_device.value is not None or not jax.sharding.get_abstract_mesh().empty
    return [] if placed or len(devices) == 1 or lanes % len(devices) else devices


def sweep(
    method: Method, course: Course, inputs: Inputs, report: Report | None
) -> tuple[Seen, Sums]:
    """What the forward sweep leaves at each stop, and the sums of the report if there is one.

    The lanes are shared among this process's devices. No subject crosses lanes.
    """
    shape, devices = method.shape, _devices(method.shape.lanes)
    if not devices:
        return _over_pages(method, course, inputs, report)
    mine = dataclasses.replace(method, shape=shape._replace(lanes=shape.lanes // len(devices)))  # pyright: ignore

    def share(steps: Steps) -> tuple[Seen, Sums]:
        steps = jax.tree.map(lambda leaf: leaf.reshape(len(leaf), -1, *leaf.shape[3:]), steps)
        own = course._replace(pages=course.pages._replace(steps=steps))
        return lax.psum(_over_pages(mine, own, inputs, report), "lane")

    def by_lane(leaf: Array) -> Array:
        return leaf.reshape(len(leaf), -1, shape.lanes, *leaf.shape[2:])

    return jax.shard_map(
        share,
        mesh=Mesh(np.array(devices), ("lane",)),
        in_specs=PartitionSpec(None, None, "lane"),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(jax.tree.map(by_lane, course.pages.steps))
