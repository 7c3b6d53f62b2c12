"""Pictures of one subject's state probabilities, currents and jump count."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.labels import listing, match, quote
from .._data.table import Data
from .._errors import DataError
from .axes import (
    STYLES,
    axes,
    colour,
    label_axes,
    label_rows,
    legend,
    require_result,
    time_axis,
    time_label,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURRENTS = (
    "forward_in",
    "forward_out",
    "backward_in",
    "backward_out",
    "posterior_in",
    "posterior_out",
)
# Counts less likely than this share of the likeliest are left out at either end.
_VISIBLE = 1e-4


def probabilities(
    result: Any, data: Data | None = None, *, subject: Hashable = None, ax: "Axes | None" = None
) -> "Axes":
    """One subject's state probabilities, stacked.

    Args:
        result: From `filter` or `smooth`. Its times are joined by straight lines, so ask for a
            fine grid as `at` to see what happens between rows.
        data: The data, whose readings are then shown too, and whose exact jumps are steps.
        subject: A subject's label. The default is the first.
        ax: The axes to draw on. The default is those of a new figure.

    Returns:
        The axes.

    Example:
        >>> model = ct.Model(ct.Chain.from_generator([[0, 1], [2, 0]]))
        >>> data = ct.Data([0, 1], [0, 1])
        >>> ct.plot.probabilities(ct.smooth(model, data), data).get_ylabel()
        'probability'
    """
    require_result(result, ("probs", "times"), "filter or smooth")
    rows = _rows_in_time(result, subject)
    ax = axes(ax)
    times, probs = time_axis(ax, np.asarray(result.times)[rows]), np.asarray(result.probs)[rows]
    if data is not None and data.visits.exact is not None:
        # A state that is entered at a known time does not grow likelier on the way there.
        own = data.visits.subject == _position(data.labels.subjects, result.subjects[rows[0]])
        jumps = data.labels.from_numbers(data.visits.time[own & data.visits.exact])
        steps = np.flatnonzero(np.isin(times[1:], time_axis(ax, jumps) if len(jumps) else []))
        times = np.insert(times, steps + 1, times[steps + 1])
        probs = np.insert(probs, steps + 1, probs[steps], 0)
    colours = [colour(index) for index in range(probs.shape[1])]
    if times[0] == times[-1]:
        below = np.cumsum(probs[-1]) - probs[-1]
        handles = list(ax.bar(times[-1], probs[-1], bottom=below, color=colours, alpha=0.6))
        ax.set_xticks(times[-1:])
    else:
        handles = ax.stackplot(times, probs.T, colors=colours, alpha=0.6, linewidth=0)
    ax.set_ylim(0, 1)
    ax.margins(x=0.015)
    label_axes(ax, time_label(result._places.labels), "probability")
    labels = list(result.states)
    if data is not None:
        handles.append(_readings(ax, data, np.asarray(result.subjects)[rows[0]], result.states))
        labels.append("reading")
    legend(ax, handles, labels, above=True)
    return ax


def _readings(ax: "Axes", data: Data, subject: Any, states: Sequence[Hashable]) -> Any:
    """One value a row gets an axis of its own. Otherwise only the rows' times are marked."""
    from matplotlib.ticker import MaxNLocator

    rows = np.asarray(data.subject_index) == _position(data.labels.subjects, subject)
    times = time_axis(ax, data.labels.from_numbers(np.asarray(data.times)[rows]))
    values = np.asarray(data.values)[rows].reshape(len(times), -1)
    if values.shape[1] > 1:
        return ax.plot(times, np.full(len(times), 0.02), "k|")[0]
    twin, values = ax.twinx(), values[:, 0]
    if data.levels and (levels := data.levels[0]):
        # Readings that name states are put in the states' order.
        order = np.argsort(np.array(match(levels, states)) % (len(states) + 1), kind="stable")
        values = np.append(np.argsort(order), np.nan)[np.nan_to_num(values, nan=-1).astype(int)]
        label_rows(twin, [levels[index] for index in order])
        twin.set_ylim(-0.5, len(levels) - 0.5)
    elif not np.any(values % 1 > 0):
        twin.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    twin.set_ylabel("reading")
    twin.margins(x=0.015)
    return twin.plot(times, values, "ko", markersize=4 if len(times) < 200 else 1.5)[0]


def currents(
    result: Any,
    fields: str | Sequence[str] = ("posterior_in", "posterior_out"),
    *,
    subject: Hashable = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Some fields of `currents`: a colour for each state, a line style for each field.

    Args:
        result: From `currents`.
        fields: One to four of its fields.
        subject: A subject's label. The default is the first.
        ax: The axes to draw on. The default is those of a new figure.

    Returns:
        The axes.

    Example:
        >>> model = ct.Model(ct.Chain.from_generator([[0, 1], [2, 0]]))
        >>> ct.plot.currents(ct.currents(model, ct.Data([0, 1], [0, 1]), [0.3, 0.6])).get_ylabel()
        'current'
    """
    require_result(result, ("alpha", "times"), "currents")
    fields = [fields] if isinstance(fields, str) else list(fields)
    known = (*_CURRENTS, "alpha", "beta")
    if not 1 <= len(fields) <= len(STYLES) or not all(field in known for field in fields):
        raise DataError(f"fields is {listing(fields)}; give one to four of {listing(known)}")
    rows = _rows_in_time(result, subject)
    ax = axes(ax)
    from matplotlib.lines import Line2D

    times = time_axis(ax, np.asarray(result.times)[rows])
    for field, style in zip(fields, STYLES, strict=False):
        for state, column in enumerate(np.asarray(getattr(result, field))[rows].T):
            ax.plot(times, column, style, color=colour(state))
    handles = [Line2D([], [], color=colour(state)) for state in range(len(result.states))]
    handles += [Line2D([], [], color="k", linestyle=style) for style in STYLES[: len(fields)]]
    legend(ax, handles, [*result.states, *fields])
    label_axes(
        ax,
        time_label(result._places.labels),
        "current" if set(fields) <= set(_CURRENTS) else "value",
    )
    return ax


def jump_counts(result: Any, *, subject: Hashable = None, ax: "Axes | None" = None) -> "Axes":
    """The posterior of one subject's number of jumps.

    Args:
        result: From `jump_counts`.
        subject: A subject's label. The default is the first.
        ax: The axes to draw on. The default is those of a new figure.

    Returns:
        The axes.

    Example:
        >>> model = ct.Model(ct.Chain.from_generator([[0, 1], [2, 0]]))
        >>> ct.plot.jump_counts(ct.jump_counts(model, ct.Data([0, 1], [0, 1]))).get_xlabel()
        'number of jumps'
    """
    require_result(result, ("probs", "remaining"), "jump_counts")
    probs = np.nan_to_num(np.asarray(result.probs)[_position(result.subjects, subject)])
    ax = axes(ax)
    from matplotlib.ticker import MaxNLocator

    visible = np.flatnonzero(probs >= _VISIBLE * probs.max())
    counts = np.arange(visible[0], visible[-1] + 1)
    ax.bar(counts, probs[counts], width=0.8 if len(counts) < 60 else 1, color="0.4")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    label_axes(ax, "number of jumps", "probability")
    return ax


def _position(subjects: Any, subject: Hashable) -> int:
    """Where a subject first appears. None stands for the first of all."""
    if subject is None:
        return 0
    subjects = np.asarray(subjects)
    if len(equal := np.flatnonzero(subjects == subject)):
        return int(equal[0])
    names = list(dict.fromkeys(subjects.tolist()))
    if (place := match([subject], names)[0]) < 0:
        raise DataError(f"there is no subject {quote(subject)}; the subjects are {listing(names)}")
    return subjects.tolist().index(names[place])


def _rows_in_time(result: Any, subject: Hashable) -> np.ndarray:
    subjects = np.asarray(result.subjects)
    rows = np.flatnonzero(subjects == subjects[_position(subjects, subject)])
    return rows[np.argsort(np.asarray(result.times)[rows], kind="stable")]
