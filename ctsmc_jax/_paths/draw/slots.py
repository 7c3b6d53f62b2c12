"""The backward current φ_β, cut into slots so narrow that it is linear within each.

A slot is part of a cell of the mesh, or a known jump, or the end of a subject's record.
"""

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial.legendre import legvander

from ..._arrays import AnyArray
from ..batches import Tables, module_for
from ..density.timeline import Timeline
from ..stays import ragged

_SLOTS_A_CELL = 8


class Slots(Tables):
    """By subject and time. p(later rows | an entry into a state) is `mean * exp(log_scale)`.

    Attributes:
        rise: From the middle of the slot to its end.
        ceiling: A value that the true current is not expected to pass.
        promise: About the most that any stay alive here can expect of the later rows, as a log.
        final: Each subject's last slot.
    """

    def __init__(self, columns: list[np.ndarray], final: Int[np.ndarray, " subject"]) -> None:
        self.start, self.place, *by_state, self.log_scale, self.promise = columns
        self.mean, self.rise, self.ceiling = by_state
        self.final, self.has_known_jumps = final, bool((self.place & 1).any())
        self._per_width = 2 / np.maximum(np.diff(self.start, append=0), 1e-200)

    def weight(self, slot: AnyArray, time: AnyArray) -> Float[AnyArray, "state ..."]:
        """φ_β at times within these slots, without the slot's scale."""
        xp = module_for(time)
        along = xp.clip((time - self.start[slot]) * self._per_width[slot], 0, 2) - 1
        return xp.stack(
            [
                mean[slot] + rise[slot] * along
                for mean, rise in zip(self.mean, self.rise, strict=True)
            ]
        )


def cut_slots(
    timeline: Timeline,
    visit: Int[np.ndarray, " cell"],
    width: Float[np.ndarray, " cell"],
    nodes: Float[np.ndarray, " node"],
    weight: Float[np.ndarray, "cell state node"],
    log_scale: Float[np.ndarray, "cell state"],
    log_normaliser: Float[np.ndarray, " visit"],
    log_exit: Float[np.ndarray, " subject"],
) -> Slots:
    """From the backward sweep's cells, each of which leads up to a `visit`.

    The weights of known jumps are left at 0, to be filled in from the slots that follow them.
    """
    wide = width > 0
    visit, width, weight, log_scale = visit[wide], width[wide], weight[wide], log_scale[wide]
    # An impossible subject has no weights.
    weight = np.where(np.isfinite(weight) & np.isfinite(log_scale)[..., None], weight, 0)
    totals = np.cumsum(np.where(np.isfinite(log_normaliser), log_normaliser, 0))
    later = (totals[timeline.last] + np.where(np.isfinite(log_exit), log_exit, 0))[
        timeline.subject
    ] - totals
    size = np.abs(weight).max(axis=2, initial=0)
    with np.errstate(divide="ignore"):
        logs = np.where(size > 0, np.log(size) + log_scale, -np.inf)
    top = logs.max(axis=1)
    top[np.isneginf(top)] = 0
    shares = np.exp(logs - top[:, None]) * ~timeline.watched[visit, None]
    weight = weight / np.where(size > 0, size, 1)[..., None] * shares[..., None]
    cells = (
        _starts(timeline, visit, width).ravel(),
        np.repeat(2 * visit - 2, _SLOTS_A_CELL),
        *_linear_pieces(nodes, weight),
        np.repeat(top + later[visit - 1], _SLOTS_A_CELL),
        np.repeat(np.maximum(top, 0) + later[visit - 1], _SLOTS_A_CELL),
    )

    known = np.setdiff1d(np.flatnonzero(timeline.exact), timeline.first)
    ends = np.append(known, timeline.last)
    nothing = np.zeros((timeline.hazards.states, len(ends)))
    places = np.append(2 * known - 1, 2 * timeline.last)
    instants = (
        timeline.time[ends],
        places,
        nothing,
        nothing,
        nothing,
        np.zeros(len(ends)),
        later[places >> 1],
    )
    order = np.argsort(np.append(cells[1], places), kind="stable")
    columns = [
        np.concatenate(pair, -1).take(order, -1) for pair in zip(cells, instants, strict=True)
    ]
    return Slots(columns, np.searchsorted(columns[1], 2 * timeline.last))


def _starts(
    timeline: Timeline, visit: np.ndarray, width: np.ndarray
) -> Float[np.ndarray, "cell slot"]:
    begin, end = timeline.time[visit - 1], timeline.time[visit]
    share = width / np.bincount(visit, width)[visit]
    before = np.cumsum(share) - share
    before -= before[np.arange(len(visit)) - ragged(np.bincount(visit))[1]]
    shares = before[:, None] + share[:, None] * np.arange(_SLOTS_A_CELL) / _SLOTS_A_CELL
    # Rounding must not put a slot before its predecessor, or beyond its gap.
    starts = np.minimum(begin[:, None] + shares * (end - begin)[:, None], end[:, None])
    for _ in range(2):
        starts[1:] = np.where(
            (visit[1:] == visit[:-1])[:, None], np.maximum(starts[1:], starts[:-1, -1:]), starts[1:]
        )
    return starts


def _linear_pieces(nodes: np.ndarray, weight: np.ndarray) -> list[Float[np.ndarray, "state slot"]]:
    """Each slot's mean, rise and ceiling. The pieces are never negative."""
    degree = len(nodes) - 1
    series = weight @ np.linalg.inv(legvander(2 * nodes - 1, degree)).T
    middles = 2 * np.arange(_SLOTS_A_CELL) + 1
    early, late = (
        series @ legvander((middles + side / np.sqrt(3)) / _SLOTS_A_CELL - 1, degree).T
        for side in (-1, 1)
    )
    mean = np.maximum((early + late) / 2, 0)
    rise = np.clip((late - early) * np.sqrt(3) / 2, -mean, mean)
    # The last term of the series measures what the polynomial leaves out.
    ceiling = mean + np.abs(rise) + np.abs(series[..., -1:])
    return [part.swapaxes(0, 1).reshape(weight.shape[1], -1) for part in (mean, rise, ceiling)]
