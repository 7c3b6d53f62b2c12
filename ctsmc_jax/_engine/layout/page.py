"""One page as its sweeps take it: each step's flags, ages and items. In NumPy unless traced."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._arrays import AnyArray, namespace
from ..quadrature import gauss
from ..scheme import NEWBORN, OLD, OLD_RATE, OWN, YOUNG, YOUNG_RATE, Scheme
from .items import DEAD, STILL, Items, list_items
from .pages import Steps
from .timeline import Ages, Gaps, Schedule, between

# Below this many cell widths of age a cohort needs the bunched rule.
_NEWBORN = 0.6


class Group(NamedTuple):
    """A step's group of slots. The last `edge` and `width` are those of the cell's own entries.

    The slots that `take` marks get the cohorts born in the last cell. `cuts` says where the two
    parts of a union begin in it, and which share of it they cover. `renewals` lists the steps in
    which entries can lead to entries, or is None if that is not worth finding out.
    """

    group: Int[AnyArray, " step"]
    take: Bool[AnyArray, "step slot"]
    target: Int[AnyArray, " step"]
    other: Int[AnyArray, " step"]
    cuts: Float[AnyArray, "step two two"]
    edge: Float[AnyArray, "step slot+1"]
    width: Float[AnyArray, "step slot+1"]
    items: Items
    renewals: Items | None


class Page(NamedTuple):
    """A step is `closing` if it is its cell's last, and `closer` is that step.

    The cell `closes` its gap if the rows of `stop` lie at its right edge. Padding has the stop -1.
    """

    stop: Int[AnyArray, " step"]
    closes: Bool[AnyArray, " step"]
    closing: Bool[AnyArray, " step"]
    closer: Int[AnyArray, " step"]
    cell: Gaps
    slots: Group | None


class Itemising(NamedTuple):
    """What decides a page's items.

    `living` marks the units that can be left, and `tile` is a tile's size. With `whole`, survival
    itself needs quadrature. Steps share items only if their stops have one number in `kinds`; with
    None none do.
    """

    scheme: Scheme
    living: tuple[bool, ...]
    tile: int
    whole: bool
    kinds: Int[np.ndarray, " stop"] | None = None


def page_of(timeline: Schedule, steps: Steps, lanes: int, itemising: Itemising | None) -> Page:
    """The page with these steps."""
    xp, index, closing = namespace(timeline, steps), steps.cell, steps.to_go == 0
    cell = Gaps(*(None if each is None else each[index] for each in timeline.gaps))
    closer = np.arange(len(index), dtype=np.int32) + xp.maximum(steps.to_go, 0) * lanes
    page = Page(
        xp.where(steps.to_go < 0, -1, timeline.stop[index]),
        timeline.closes[index],
        closing,
        closer,
        cell,
        None,
    )
    if itemising is None or timeline.ages is None:
        return page._replace(cell=cell._replace(width=xp.where(closing, cell.width, 0)))
    return page._replace(slots=_slots(page, timeline.ages, timeline.wide[index], steps, itemising))


def _slots(page: Page, ages: Ages, wide: AnyArray, steps: Steps, itemising: Itemising) -> Group:
    assert steps.block is not None and steps.group is not None and steps.take is not None
    xp, index, block = namespace(page, steps), steps.cell, steps.block
    slot, restarted = np.arange(block.shape[1], dtype=np.int32), ages.restarted[index][:, None]
    origin, take = (steps.group[:, None] == 0) & (slot == 0), steps.take[:, None] == slot
    # What is born at a known time goes to slot 0, and leaves the slot that was kept for it empty.
    there = (block >= 0) & ~(take & restarted)
    live = there[..., None] & (ages.newest[block] >= ages.since[index][:, None])
    live = xp.where(origin[..., None], ages.origin_live[index][:, None], live)
    live = xp.concatenate([live, (ages.entered[index] & page.closing[:, None])[:, None]], 1)
    take = xp.where(restarted, origin, take) & ~page.cell.first[:, None]

    edge = xp.where(block >= 0, between(ages.end[block], ages.time[index][:, None]), 1)
    edge = xp.where(origin, ages.origin[index][:, None], edge)
    edge, width = (xp.concatenate([each, 0 * each[:, :1]], 1) for each in (edge, ages.width[block]))
    parts, span = ages.parts[steps.union], ages.width[steps.union][:, None]
    cuts = xp.stack(
        [between(ages.end[parts], ages.end[steps.union][:, None]), ages.width[parts]], 1
    )
    cuts = cuts / xp.where(span > 0, span, 1)[..., None]

    rule = _rules(page, wide, edge, width, live[:, -1].any(1) | itemising.whole, steps, itemising)
    rule = xp.where(live, xp.where(np.array(itemising.living), rule[..., None], STILL), DEAD)
    alike = None
    if itemising.kinds is not None:
        alike = _alike(itemising.kinds[page.stop], page.cell.width, edge, width, rule.shape[2])
    items = list_items(rule.astype(np.int32), itemising.tile, alike)
    renewals = None
    if xp is np or rule.shape[2] > 1:
        if alike is not None:
            keys = np.column_stack(
                [
                    alike[:, -1, 0],
                    live[:, -1],
                    np.ones(len(wide)) if page.cell.counted is None else page.cell.counted,
                ]
            )
            alike = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        renews = xp.where((rule[:, -1] >= 0).any(1), 0, STILL).astype(np.int32)
        renewals = list_items(renews[:, None, None], itemising.tile, alike)
    return Group(steps.group, take, steps.target, steps.other, cuts, edge, width, items, renewals)


def _rules(
    page: Page,
    wide: AnyArray,
    edge: AnyArray,
    width: AnyArray,
    leaving: AnyArray,
    steps: Steps,
    itemising: Itemising,
) -> Int[AnyArray, "step slot+1"]:
    """Where nothing is `leaving` for another state, survival alone is wanted, at the least cost."""
    xp, scheme, cell = namespace(page, edge), itemising.scheme, page.cell
    age, span = edge + float(gauss(scheme.order).nodes[0]) * width, cell.width[:, None]
    young = (age < scheme.near * span) & leaving[page.closer][:, None]
    own = np.arange(edge.shape[1]) == edge.shape[1] - 1
    rule = xp.where(young, xp.where(age < _NEWBORN * span, NEWBORN, YOUNG), OLD)
    rule = xp.where(wide[:, None], xp.where(own, OWN, rule), STILL)
    for instant in (cell.jump, cell.peek):
        if instant is not None:
            rate = xp.where(edge < (0.5 + scheme.near) * width, YOUNG_RATE, OLD_RATE)
            rule = xp.where(instant[:, None] & ~own, rate, rule)
    return rule


def _alike(
    kind: np.ndarray, cell: np.ndarray, edge: np.ndarray, width: np.ndarray, units: int
) -> Int[np.ndarray, "step slot unit"]:
    """A number for each entry, the same where the lengths agree to about 13 digits."""
    columns = np.broadcast_arrays(cell[:, None], edge, width)
    rounded = [(each.astype(np.float64).view(np.int64) + 256) >> 9 for each in columns]
    keys = np.stack([np.broadcast_to(kind[:, None], edge.shape), *rounded]).reshape(4, -1)
    order, number = np.lexsort(keys), np.empty(edge.size, int)
    number[order] = np.cumsum(np.diff(keys[:, order], prepend=0).any(0))
    return number.reshape(*edge.shape, 1) * units + np.arange(units)
