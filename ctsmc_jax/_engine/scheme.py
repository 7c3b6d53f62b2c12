"""The quadrature rules of a cell, as arrays, so that one compiled kernel serves them all.

A rule says at which ages a block's cohorts are looked at, and with which weights the values there
become exits at the cell's nodes. Every rule is cut into panels of equally many points, whose
results add up. A longer or more bunched rule is then more data, and no more code.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._arrays import AnyArray
from .quadrature import gauss, lagrange

# The rules: for cohorts that are old, young and very young beside the cell's width; for those born
# in the cell; and for the rate of leaving at an instant, of a young block and of an old one.
OLD, YOUNG, NEWBORN, OWN, YOUNG_RATE, OLD_RATE = range(6)
RULES = 6


@dataclass(frozen=True)
class Scheme:
    """How finely one cell is resolved. Only the order shapes a compiled program.

    Attributes:
        order: Cohorts in a block, p. The error falls as the cell's width to the power 2p.
        nodes: The least number of nodes for cohorts near age 0.
        bunch: The power that crowds those nodes towards age 0.
        near: Up to this many cell widths of age a cohort is young.
        rough: How many steps finer than usual the rules for all other cohorts are.
        prehistory: Whether the blocks reach back before the first row, to all ages.
    """

    order: int
    nodes: int
    bunch: int
    near: float
    rough: int
    prehistory: bool


class Panel(NamedTuple):
    """Points at the ages `edge + block width * in_block + cell width * in_cell`.

    The first is the cohort's own age, from which survival is measured, and the last of a rule's
    first panel is the stretch's end. `along` is each point's distance from the first, and `reach`
    the stretch's length, in cell widths. `by_parts` takes a distribution function to exits, and
    `direct` a density. `partial` integrates from the first point; only a rule in one panel has it.
    """

    in_block: Float[AnyArray, "*rule point cohort"]
    in_cell: Float[AnyArray, "*rule point cohort"]
    along: Float[AnyArray, "*rule point cohort"]
    reach: Float[AnyArray, "*rule cohort"]
    by_parts: Float[AnyArray, "*rule later cohort node"]
    direct: Float[AnyArray, "*rule later cohort node"]
    partial: Float[AnyArray, "*rule later later cohort"] | None


class Rules(NamedTuple):
    """`panels` has the leading axes `[rule, panel]`, of which `counts` are in use."""

    panels: Panel
    counts: Int[AnyArray, " rule"]


def _one_rule(kind: int, order: int, size: int, bunch: int, whole: bool) -> Panel:
    """All of a rule's points in one row: the cohort's age, the end, the start, and the nodes."""
    block, rule = gauss(order), gauss(size, bunch)
    at = np.r_[1.0, 0.0, rule.nodes]
    weights, ones = np.r_[0.0, 0.0, rule.weights], np.ones((len(at), order))
    boundary = np.r_[1.0, -1.0, 0 * rule.nodes]
    start = np.zeros(order)
    if kind in (YOUNG_RATE, OLD_RATE):
        # A cohort's rate is its own basis function's exits over the block, for each unit of mass.
        start, reach = block.nodes, np.zeros(order)
        in_block = np.vstack([start, at[:, None] * ones if kind == YOUNG_RATE else start * ones])
        share = 1 / (order * block.weights)
        value, slope = (
            (lagrange(order, at, derivative).T * share)[..., None] * np.ones(order)
            for derivative in (0, 1)
        )
    else:
        # A block's coordinate runs back in time, so the stretch goes from `reach` down to 0.
        reach = block.nodes if kind == OWN else np.ones(order)
        in_block = np.tile(block.nodes, (len(at) + 1, 1))
        place = (1 - at[:, None]) * reach
        value = np.moveaxis(lagrange(order, place), 0, -1)
        slope = -np.moveaxis(lagrange(order, place, 1), 0, -1) * reach[:, None]
    along = np.vstack([0 * start, at[:, None] - start])
    partial = None
    if whole:
        integrals = rule.integrals(at)[..., None] - rule.integrals(start).T
        partial = np.pad(integrals, ((0, 0), (2, 0), (0, 0)))
    by_parts = boundary[:, None, None] * value - weights[:, None, None] * slope
    direct = weights[:, None, None] * value
    if kind == OLD_RATE:  # The kernel puts the hazard itself in the distribution function's place.
        by_parts, direct = (at == 1)[:, None, None] / order + 0 * value, 0 * value
    return Panel(in_block, along * reach, along, reach, by_parts, direct, partial)


def _cut(rule: Panel, kind: int, points: int, room: int) -> Panel:
    """Into `room` panels. The start is left out where nothing has happened by then."""
    kept = np.arange(len(rule.by_parts))
    if kind < YOUNG_RATE and rule.partial is None:
        kept = np.delete(kept, 1)
    index = np.resize(kept, (room, points))[:, ::-1]
    with_first = np.pad(index + 1, ((0, 0), (1, 0)))
    return Panel(
        rule.in_block[with_first],
        rule.in_cell[with_first],
        rule.along[with_first],
        np.tile(rule.reach, (room, 1)),
        rule.by_parts[index],
        rule.direct[index],
        None if rule.partial is None else rule.partial[index[:, :, None], index[:, None]],
    )


@lru_cache(maxsize=64)
def rules_of(scheme: Scheme, whole: bool, room: int = 0) -> Rules:
    """With `room` for at least that many panels. With `whole`, each rule is one wide panel."""
    order, rough = scheme.order, scheme.rough
    wanted = {
        OLD: (order * (1 + (rough > 0)), 1 + (rough > 0)),
        YOUNG: (scheme.nodes, scheme.bunch) if rough > 1 else (2 * order + 1, 1 + (rough > 0)),
        NEWBORN: (scheme.nodes, scheme.bunch),
        OWN: (scheme.nodes, scheme.bunch),
        YOUNG_RATE: (scheme.nodes, scheme.bunch),
        OLD_RATE: (1, 1),
    }
    points = 2 + 8 * -(-max(scheme.nodes, 24) // 8) if whole else order + 1
    ends = {kind: 1 + (whole or kind >= YOUNG_RATE) for kind in wanted}
    counts = [-(-(size + ends[kind]) // points) for kind, (size, _) in wanted.items()]
    room, cut = 1 if whole else max(room, *counts), []
    for (kind, (_, bunch)), count in zip(wanted.items(), counts, strict=True):
        size = max(count * points - ends[kind], 1)
        cut.append(_cut(_one_rule(kind, order, size, bunch, whole), kind, points, room))
    stacked = (None if parts[0] is None else np.stack(parts) for parts in zip(*cut, strict=True))
    return Rules(Panel(*stacked), np.array(counts, np.int32))  # pyright: ignore
