"""A page's items through the kernel, tile by tile, and their derivatives back through it.

The law is traced once in each direction. How many tiles there are, and how many panels a tile's
rule has, are values.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..exits import Leaving, Tile, leave, share_back, share_out
from ..hazards import Hazards, Local
from ..layout.items import Items
from ..layout.page import Group, Page
from ..loops import repeat, stacked
from ..scheme import Panel, Rules


class Operators(NamedTuple):
    """For each cohort of an item: its exits at the cell's nodes, and log P(it stays)."""

    exits: Float[Array, "item member way cohort node"]
    log_stay: Float[Array, "item member cohort"]


def fetch(operators: Operators, index: Array) -> Operators:
    """The operators of `index[..., unit]`, by state."""

    def by_state(by_item: Array) -> Array:
        rows = by_item.reshape(len(by_item), -1)
        taken = rows.at[index.ravel()].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return taken.reshape(*index.shape[:-1], -1, *by_item.shape[2:])

    return Operators(*map(by_state, operators))


class Demand(NamedTuple):
    """The derivative in an entry's exits is `mass` times `leaving`, which is for old cohorts (0)
    or for those born in the cell (1)."""

    mass: Float[Array, "step slot state cohort"]
    by_log_stay: Float[Array, "step slot state cohort"]
    leaving: Float[Array, "step two state way node"]


@dataclass(frozen=True)
class Kernel:
    """The kernel, with what it reads of one page. `local` is `[step, state, ...]`."""

    hazards: Hazards
    rules: Rules
    page: Page
    local: Local
    fixed: bool

    @property
    def _slots(self) -> Group:
        assert self.page.slots is not None
        return self.page.slots

    @property
    def _items(self) -> Items:
        return self._slots.items

    def _by_unit(self, by_state: Array, axis: int) -> Array:
        """All axes up to the states' become one, with a unit's members after it."""
        members = by_state.shape[axis] // self.hazards.units
        return by_state.reshape(-1, members, *by_state.shape[axis + 1 :])

    def _place(self, entry: Array) -> tuple[Array, Array, Array]:
        """Each entry's step, slot and unit."""
        _, slots, units = self._items.index.shape
        return entry // (slots * units), entry // units % slots, entry % units

    def _tile(self, number: Array) -> tuple[Tile, Local, Array]:
        """Also gives the row of each item's numbers."""
        items, slots, cell, units = self._items, self._slots, self.page.cell, self.hazards.units
        entry = items.users[items.first_row(number)]
        step, _, unit = self._place(entry)
        row, rule = step * units + unit, items.rule[number]
        tile = Tile(
            None if units == 1 else unit,
            _take(slots.edge.ravel(), entry // units),
            _take(slots.width.ravel(), entry // units),
            _take(cell.width, step),
            None if cell.jump is None and cell.peek is None else rule,
        )
        return tile, jax.tree.map(lambda leaf: _take(self._by_unit(leaf, 1), row), self.local), row

    def _over_panels(
        self, work: Callable[..., Any], carry: Any, tile: Array, backwards: bool
    ) -> Any:
        """`carry = work(carry, panel, first)` for each panel of the tile's rule."""
        rule, panels = self._items.rule[tile], self.rules.panels
        count = self.rules.counts[rule]

        def one(turn: Array, carry: Any) -> Any:
            index = count - 1 - turn if backwards else turn
            return work(carry, jax.tree.map(lambda leaf: leaf[rule, index], panels), index == 0)

        return repeat(one, carry, count, panels.reach.shape[1], self.fixed)

    def _zeros(self) -> Operators:
        """With the items last."""
        states, ways = self.hazards.ways.route.shape[:2]
        order, size = self.rules.panels.reach.shape[-1], self._items.users.shape[1]
        members, dtype = states // self.hazards.units, self._slots.edge.dtype
        return Operators(
            jnp.zeros((members, ways, order, order, size), dtype),
            jnp.zeros((members, order, size), dtype),
        )

    def operators(self) -> tuple[Operators, Array | None]:
        """For `fetch`, in the order of `Items.index`; and each tile's shares of competing exits."""
        zeros, share = self._zeros(), None
        if self.hazards.kind == "competing" or self.rules.panels.partial is not None:
            share = jnp.zeros_like(zeros.exits[:, :, None, :, 0])

        def items_first(found: Operators, share: Array | None) -> tuple[list[Array], Array | None]:
            return [each.reshape(-1, each.shape[-1]).T for each in found], share

        def one(number: Array) -> tuple[list[Array], Array | None]:
            tile, local, _ = self._tile(number)

            def add(carry: tuple, panel: Panel, first: Array) -> tuple:
                leaving, share = leave(self.hazards, local, tile, panel, first, carry[1])
                log_stay = jnp.where(first, leaving.log_stay, carry[0].log_stay)
                so_far = carry[0].exits
                if self._items.start is not None:
                    # Under the host's options a sum in place is not vectorised. This index changes
                    # nothing, but XLA cannot tell.
                    same = jnp.arange(log_stay.shape[1], dtype=jnp.int32) + jnp.minimum(number, 0)
                    so_far = so_far.at[:, :, same].get(
                        mode="promise_in_bounds", wrap_negative_indices=False
                    )
                return Operators(so_far + share_out(leaving, panel), log_stay), share

            return items_first(*self._over_panels(add, (zeros, share), number, False))

        count, most = self._items.count, len(self._items.rule)
        rows, shares = stacked(one, items_first(zeros, share), count, most, self.fixed)
        return Operators(
            *(a.reshape(-1, *b.shape[:-1]) for a, b in zip(rows, zeros, strict=True))
        ), shares

    def pull_back(self, demand: Demand, shares: Array | None) -> Local:
        """The derivative in each step's own numbers."""
        items, zeros, units = self._items, self._zeros(), self.hazards.units
        hazards = replace(self.hazards, backwards=not self.fixed)
        mass, by_log_stay, leaving = (self._by_unit(each, 2) for each in demand)

        def wanted(row: Array, total: Operators) -> Operators:
            entry = items.users[row]
            step, slot, unit = self._place(entry)
            own = slot == items.index.shape[1] - 1
            weight = _take(leaving, (2 * step + own) * units + unit)[:, :, None]
            found = _take(mass, entry)[:, None, :, None] * weight, _take(by_log_stay, entry)
            used = entry < items.index.size
            return Operators(
                *(a + jnp.where(used, b, 0) for a, b in zip(total, found, strict=True))
            )

        def one(number: Array, totals: Local) -> Local:
            (tile, local, row), start = self._tile(number), items.first_row(number)
            rounds, most = (start, 1) if items.rounds is None else (items.rounds[number], 2)
            by = repeat(
                lambda turn, so_far: wanted(start + turn, so_far), zeros, rounds, most, False
            )

            share = None if shares is None else shares[number + 1]

            def add(carry: tuple, panel: Panel, first: Array) -> tuple:
                def work(local: Local, share: Array | None) -> tuple[Leaving, Array | None]:
                    return leave(hazards, local, tile, panel, first, share)

                by_stay = jnp.where(first, by.log_stay, 0)
                by_leaving = share_back(by.exits, by_stay, panel, share is not None)
                part, by_share = jax.vjp(work, local, share)[1]((by_leaving, carry[1]))
                return jax.tree.map(jnp.add, carry[0], part), by_share

            part = self._over_panels(
                add, jax.tree.map(jnp.zeros_like, (local, share)), number, True
            )[0]
            return jax.tree.map(
                lambda total, own: total.at[row].add(jnp.moveaxis(own, -1, 0), mode="drop"),
                totals,
                part,
            )

        totals = jax.tree.map(lambda leaf: jnp.zeros_like(self._by_unit(leaf, 1)), self.local)
        totals = repeat(one, totals, items.count, len(items.rule), self.fixed)
        return jax.tree.map(lambda total, like: total.reshape(like.shape), totals, self.local)


def _take(by_row: Array, row: Array) -> Array:
    """These rows, on the last axis."""
    return jnp.moveaxis(jnp.take(by_row, row, axis=0, mode="clip"), 0, -1)
