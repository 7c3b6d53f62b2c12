"""The blocks whose laws a page must evaluate, sorted by rule into tiles.

An entry is a slot of a step, for a unit of states. Those that the data rule out get no item, and
on the host entries with the same ages and covariates share one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from ..._arrays import AnyArray, is_traced
from ..linear import added, matmul
from ..scheme import RULES

# In the place of a rule: an entry that holds no mass, and one whose mass cannot leave.
DEAD, STILL = -2, -1
_MOST_SHARERS = 16


class Items(NamedTuple):
    """`index` is 0 for a dead entry, 1 for a still one, and else its item, counted from tile 1.

    A tile's items are used by the entries in `rounds` rows of `users`, from the row `start` on.
    Both are None if each tile has one row. Places that no entry takes are past the last one.
    """

    index: Int[AnyArray, "step slot unit"]
    users: Int[AnyArray, "row item"]
    start: Int[AnyArray, " tile"] | None
    rounds: Int[AnyArray, " tile"] | None
    rule: Int[AnyArray, " tile"]
    count: Int[AnyArray, ""]

    def first_row(self, tile: AnyArray) -> AnyArray:
        return tile if self.start is None else self.start[tile]


def list_items(rule: Int[AnyArray, "step slot unit"], size: int, alike: AnyArray = None) -> Items:
    """In tiles of this `size`. Entries of one rule that have the same number in `alike` share."""
    tiles = -(-rule.size // size) + RULES
    return _traced(rule, size, tiles) if is_traced(rule) else _concrete(rule, size, tiles, alike)


def _counted(counts: AnyArray) -> AnyArray:
    """Running sums along the last axis. A short one compiles much sooner as a matrix product."""
    length = counts.shape[-1]
    if length > 512 or jax.default_backend() != "cpu":
        return jnp.cumsum(counts, -1, dtype=jnp.int32)
    upper = jnp.tri(length, dtype=jnp.float32).T
    return matmul(counts.astype(jnp.float32), upper).astype(jnp.int32)


def _traced(rule: AnyArray, size: int, tiles: int) -> Items:
    flat, every = rule.ravel(), np.arange(tiles, dtype=np.int32)
    chosen = rule.reshape(len(rule), -1) == np.arange(RULES, dtype=np.int32)[:, None, None]
    within = _counted(chosen)
    steps = _counted(within[..., -1])
    used = -(-steps[:, -1] // size)
    ends = _counted(used)
    before = steps - within[..., -1] + ((ends - used) * size - 1)[:, None]
    place = added(jnp.where(chosen, within + before[..., None], 0)).ravel()
    users = jnp.full(tiles * size, flat.size, jnp.int32)
    users = users.at[jnp.where(flat < 0, users.size, place)].set(
        jnp.arange(flat.size, dtype=jnp.int32), mode="drop"
    )
    index = jnp.where(flat < 0, flat - DEAD, size + place).reshape(rule.shape)
    rules = (every[:, None] >= ends[:-1]).sum(1, dtype=jnp.int32)
    return Items(index, users.reshape(tiles, size), None, None, rules, ends[-1])


def _concrete(rule: np.ndarray, size: int, tiles: int, alike: np.ndarray | None) -> Items:
    flat = rule.ravel()
    entry = np.flatnonzero(flat >= 0)
    turn, sharers = np.zeros(len(entry), int), np.ones(len(entry), int)
    if alike is None:
        entry = entry[np.argsort(flat[entry].astype(np.int8), kind="stable")]
        item, kind = np.arange(len(entry)), flat[entry]
    else:
        key = alike.ravel()[entry] * RULES + flat[entry]
        order, place = np.argsort(key, kind="stable"), np.arange(len(entry))
        entry, new = entry[order], np.diff(key[order], prepend=-1) != 0
        turn = (place - np.maximum.accumulate(new * place)) % _MOST_SHARERS
        item, kind = np.cumsum(turn == 0) - 1, flat[entry[turn == 0]]
        sharers = np.bincount(item)
        order = np.lexsort((-sharers, kind))
        item, kind, sharers = np.argsort(order)[item], kind[order], sharers[order]
    counts = np.bincount(kind, minlength=RULES)
    used = -(-counts // size)
    place = np.arange(len(kind)) + (size * (used.cumsum() - used) - counts.cumsum() + counts)[kind]
    rounds, rules = np.zeros((2, tiles), np.int32)
    leads = place % size == 0
    rounds[: used.sum()], rules[: used.sum()] = sharers[leads], kind[leads]
    start, place = np.cumsum(rounds, dtype=np.int32) - rounds, place[item]
    users = np.full((tiles + RULES * _MOST_SHARERS, size), flat.size, np.int32)
    users[start[place // size] + turn, place % size] = entry
    index = (flat - DEAD).astype(np.int32)
    index[entry] = size + place
    return Items(index.reshape(rule.shape), users, start, rounds, rules, np.int32(used.sum()))
