"""A chain as arrays: for each state its ways out, each a law and a row of `route`.

The laws' numbers lie in one array, so a law may have other numbers in each step of a sweep, and
each step gets its own derivative in them. Only the families' structures are compiled in.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from .._arrays import AnyArray, float_dtype, namespace
from .._model.channels import Channels
from .._model.family import declarations
from .._model.laws import Weibull
from .._model.logspace import quotient
from .._model.waiting import is_built_in
from .elementary import exp, positive_log
from .linear import spread
from .scaled import EMPTY
from .tables import Table, tabulate


class Ways(NamedTuple):
    """Everything in a chain that has a derivative. A state with fewer ways has zeros for the rest.

    Where the way is drawn on entry, `weight` is its probability.
    """

    parameters: Float[AnyArray, "*step state way parameter"]
    route: Float[AnyArray, "*step state way state"]
    weight: Float[AnyArray, "*step state way"] | None


class Laws(eqx.Module):
    """The laws of one structure. `ways` are their flat places, and `rest` their other leaves.

    Costly laws have a table, unless they are `direct` because covariates change their shape. Where
    covariates change only the parameter `stretch`, which scales time, the table is for scale 1.
    """

    rest: list[Any]
    table: Table | None
    ways: tuple[int, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...] | None, ...] = eqx.field(static=True)
    kind: type = eqx.field(static=True)
    direct: bool = eqx.field(static=True, default=False)
    stretch: int | None = eqx.field(static=True, default=None)

    @property
    def costly(self) -> bool:
        return self.kind._tabulate and not self.direct

    def varying(self, changes: AnyArray) -> "Laws":
        """For a sweep in which these of its parameters differ from step to step."""
        if not (self.kind._tabulate and changes.any()):
            return self
        fields, place = list(declarations(self.kind).values()), int(changes.argmax())
        alone = changes.sum() == 1 and len(fields) == self.size
        if alone and (fields[place].time_power == 1 or fields[place].role == "log scale"):
            return dataclasses.replace(self, stretch=place)
        return dataclasses.replace(self, direct=True)

    @property
    def stretches_by_log(self) -> bool:
        return list(declarations(self.kind).values())[self.stretch or 0].support == "real"

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes if shape is not None)

    @property
    def broadcasts(self) -> bool:
        """Whether the law is a formula in its numbers, each of which may be an array."""
        if not is_built_in(self.kind) or self.kind._tabulate:
            return False
        plain = len(self.structure.children()) == len(self.shapes)
        return self.kind._broadcasts or (plain and all(each == () for each in self.shapes))

    def of_scalars(self, numbers: list[Array]) -> Any:
        """The law with an array for each number. A vector becomes a list of them."""
        rest = iter(numbers)
        leaves = [[next(rest) for _ in range(*n)] if n else next(rest) for n in self.shapes]
        return jax.tree.unflatten(self.structure, leaves)

    def build(self, parameters: Float[Array, "parameter ..."]) -> Any:
        """The law with these numbers. Further axes become those of its scalar leaves."""
        leaves, end = list(self.rest), 0
        for place, shape in enumerate(self.shapes):
            if shape is not None:
                start, end = end, end + math.prod(shape)
                leaves[place] = parameters[start:end].reshape(shape + parameters.shape[1:])
        return jax.tree.unflatten(self.structure, leaves)


class Hazards(eqx.Module):
    """A chain's ways out. Its states are worked on in `units`: all in one, or each in its own."""

    ways: Ways
    families: tuple[Laws, ...]
    kind: str = eqx.field(static=True)
    units: int = eqx.field(static=True)
    backwards: bool = eqx.field(static=True, default=False)

    def spread(self, values: Array, shape: tuple[int, ...]) -> Array:
        """As it is, to be broadcast; but for a kernel that is transposed, quickly summed."""
        return spread(values, shape) if self.backwards else values

    @property
    def living(self) -> np.ndarray:
        """Which units hold a state that can be left."""
        ways = [way for family in self.families for way in family.ways]
        per_unit = math.prod(self.ways.route.shape[:2]) // self.units
        return np.isin(np.arange(self.units), np.array(ways, int) // per_unit)

    @property
    def costly(self) -> bool:
        return any(family.costly for family in self.families)

    def varying(self, changes: Bool[np.ndarray, "state way parameter"]) -> "Hazards":
        """For a sweep in which these parameters differ from step to step."""
        flat = changes.reshape(-1, changes.shape[-1])
        families = (laws.varying(flat[list(laws.ways)].any(0)) for laws in self.families)
        return dataclasses.replace(self, families=tuple(families))

    def tabulated(self, degree: int) -> "Hazards":
        """With tables of this degree in place of the costly laws."""
        flat = self.ways.parameters.reshape(-1, self.ways.parameters.shape[-1])

        def with_table(laws: Laws) -> Laws:
            if not laws.costly:
                return laws
            own = flat[np.array(laws.ways), : laws.size]
            if laws.stretch is not None:
                own = jnp.asarray(own).at[:, laws.stretch].set(0 if laws.stretches_by_log else 1)
            return dataclasses.replace(laws, table=tabulate(laws.build, own, degree))

        return dataclasses.replace(self, families=tuple(map(with_table, self.families)))

    def log_survival(
        self,
        parameters: Float[Array, "member way parameter item"],
        log_factor: Float[Array, "member way item"] | None,
        unit: Int[Array, " item"] | None,
        ages: Float[Array, "point cohort item"],
    ) -> Float[Array, "member way point cohort item"]:
        """Of each way's own law, with its hazard times the factor. Finite, and 0 at age 0."""
        members, ways = parameters.shape[:2]
        count, units = members * ways, 1 if unit is None else self.units
        parameters, parts = parameters.reshape(count, *parameters.shape[2:]), []
        every = self.ways.parameters.reshape(count * units, parameters.shape[1])
        for laws in self.families:
            index = np.full(count * units, -1, np.int32)
            index[list(laws.ways)] = np.arange(len(laws.ways))
            places = np.flatnonzero((index.reshape(units, count) >= 0).any(0))
            index, own = index.reshape(units, count).T[places], _some(parameters, places)
            which = index if unit is None else jnp.asarray(index)[:, unit]
            own, present = own[:, : laws.size], (ages > 0)[None]
            if (index < 0).any():  # Another unit's numbers would make no sense to this law.
                spare = jax.lax.stop_gradient(every[laws.ways[0], : laws.size, None])
                own = jnp.where(which[:, None] >= 0, own, spare)
                present = present & (which >= 0)[:, None, None]
            factor = None if log_factor is None else _some(log_factor.reshape(count, -1), places)
            parts.append((places, _evaluate(self.spread, laws, own, which, factor, ages, present)))
        return _joined(parts, count, ages).reshape(members, ways, *ages.shape)


def _some(by_way: Array, places: np.ndarray) -> Array:
    consecutive = places[-1] - places[0] + 1 == len(places)
    return by_way[places[0] : places[-1] + 1] if consecutive else by_way[places]


def _joined(parts: list[tuple[np.ndarray, Array]], count: int, like: Array) -> Array:
    """Each family's values in their places, and zeros in any other."""
    total = jnp.zeros((count, *like.shape), like.dtype)
    for number, (places, values) in enumerate(parts):
        if places[-1] - places[0] + 1 == len(places):
            room = [(int(places[0]), int(count - 1 - places[-1]))] + [(0, 0)] * like.ndim
            values = values if len(places) == count else jnp.pad(values, room)
        else:
            nearest = np.searchsorted(places, np.arange(count)).clip(0, len(places) - 1)
            there = np.isin(np.arange(count), places).reshape(-1, *[1] * like.ndim)
            values = jnp.where(there, values[nearest], 0)
        total = total + values if number else values
    return total


def _evaluate(
    widen: Callable[[Array, tuple[int, ...]], Array],
    laws: Laws,
    parameters: Float[Array, "law parameter item"],
    which: Int[AnyArray, "law #item"],
    log_factor: Float[Array, "law item"] | None,
    ages: Float[Array, "point cohort item"],
    present: Array,
) -> Float[Array, "law point cohort item"]:
    """A law never sees age 0, where its gradient may be NaN."""
    safe, shape = jnp.where(ages > 0, ages, 1), (len(parameters), *ages.shape)
    numbers = (
        [widen(own[:, None, None], shape) for own in parameters.swapaxes(0, 1)]
        if laws.broadcasts or laws.table
        else []
    )
    # Beyond this the hazard is absurd, and there is room left for its slope.
    largest = 1e250 if jnp.finfo(ages.dtype).bits == 64 else 1e22
    factor = None if log_factor is None else widen(log_factor[:, None, None], shape)
    if laws.table is not None or laws.kind is Weibull:
        log_age = positive_log(safe)[None]
        if laws.table is None:
            logs = laws.of_scalars(numbers)._log_cumulative_hazard(log_age)
        else:
            if (k := laws.stretch) is not None:
                scale = parameters[:, k, None, None]
                log_age = log_age - widen(scale if laws.stretches_by_log else jnp.log(scale), shape)
                numbers[k] = jax.lax.stop_gradient(numbers[k])
            logs = laws.table.look_up(jnp.maximum(which, 0)[:, None, None], tuple(numbers), log_age)
        # With the guards before the exponential, each loop that reads it need not repeat them.
        logs, bend = logs if factor is None else logs + factor, math.log(largest) - 10
        logs = jnp.where(logs < bend, logs, bend + jnp.minimum(1e-3 * (logs - bend), 10))
        return -exp(jnp.where(present, logs, -jnp.inf))
    if laws.broadcasts:
        logs = laws.of_scalars(numbers).log_survival(safe[None])
    else:
        by_item = jax.vmap(lambda own, age: laws.build(own).log_survival(age), -1, -1)
        logs = jax.vmap(by_item, (0, None))(parameters, safe)
    logs = jnp.where(logs < -largest, -largest, logs)
    if factor is not None:
        logs = logs * jnp.exp(factor)
        logs = jnp.where(logs < -largest, -largest, logs)
    return jnp.where(present, logs, 0)


def gather(channels: Channels, apart: bool = False) -> Hazards:
    """In NumPy unless traced. With `apart` each state is a unit, so that it can be left out."""
    xp, states, source = (
        namespace(channels),
        channels.route.shape[1],
        np.array(channels.source, int),
    )
    rank = np.arange(len(source)) - np.searchsorted(source, source)
    ways = int(rank.max(initial=0)) + 1
    families: dict[Any, Laws] = {}
    numbers, sizes = [xp.zeros(1, float_dtype())], []
    for place, law in zip((source * ways + rank).tolist(), channels.laws, strict=True):
        leaves, structure = jax.tree.flatten(law)
        shapes = tuple(leaf.shape if eqx.is_inexact_array(leaf) else None for leaf in leaves)
        # A user's law may hold anything besides, and then stands alone.
        key = place if None in shapes or not shapes else (structure, shapes)
        rest = [None if eqx.is_inexact_array(leaf) else leaf for leaf in leaves]
        others = families[key].ways if key in families else ()
        families[key] = Laws(rest, None, (*others, place), structure, shapes, type(law))
        numbers += [xp.ravel(xp.asarray(leaf)) for leaf in leaves if eqx.is_inexact_array(leaf)]
        sizes.append(families[key].size)
    index = np.zeros((states, ways, max(sizes, default=1) or 1), int)
    for x, way, size, end in zip(source, rank, sizes, np.cumsum(sizes, dtype=int), strict=True):
        index[x, way, :size] = np.arange(end - size, end) + 1
    channel = np.zeros((states, ways), int)
    channel[source, rank] = np.arange(len(source)) + 1

    def by_way(values: AnyArray) -> AnyArray:
        return xp.concatenate([xp.zeros((1, *values.shape[1:]), values.dtype), values])[channel]

    kind = "single" if ways == 1 else "drawn" if channels.kind == "drawn" else "competing"
    weight = by_way(channels.weight) if kind == "drawn" else None
    found = Ways(xp.concatenate(numbers)[index], by_way(channels.route), weight)
    # Apart, every family is evaluated for every state.
    return Hazards(
        found, tuple(families.values()), kind, states if apart and len(families) < 3 else 1
    )


class Local(NamedTuple):
    """A way's numbers in one step, under that step's covariates."""

    parameters: Float[Array, "... way parameter"]
    log_factor: Float[Array, "... way"] | None
    log_weight: Float[Array, "... way"] | None


def in_steps(ways: Ways, steps: int) -> Ways:
    """The same numbers for each step."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (steps, *leaf.shape)), ways)


def modify(ways: Ways, log_ratios: Float[Array, "step state state"] | None) -> tuple[Local, Array]:
    """Apply `log_ratios[x, y]` to the hazard of each jump x -> y. Also gives the new routes."""
    route, log_weight = ways.route, ways.weight
    if log_weight is not None:
        log_weight = jnp.where(
            log_weight > 0, jnp.log(jnp.where(log_weight > 0, log_weight, 1)), EMPTY
        )
    if log_ratios is None:
        return Local(ways.parameters, None, log_weight), route
    ratios, before = log_ratios[..., None, :], route.sum(-1)
    shift = jax.lax.stop_gradient(jnp.where(route > 0, ratios, EMPTY).max(-1))
    shift = jnp.where(before > 0, shift, 0)
    scaled = route * jnp.exp(jnp.where(route > 0, ratios - shift[..., None], 0))
    factor = jnp.where(before > 0, scaled.sum(-1), 1) / jnp.where(before > 0, before, 1)
    local = Local(ways.parameters, jnp.log(factor) + shift, log_weight)
    return local, quotient(scaled, factor[..., None])
