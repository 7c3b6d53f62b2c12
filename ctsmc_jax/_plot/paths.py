"""Pictures of paths: steps for one subject, and a bar each for many."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import DataError
from .._paths.path import Draws, Path, Paths, contents
from .axes import axes, colour, label_axes, label_rows, legend, time_axis, time_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWS = 200
_WRONG_KIND = "this picture takes paths from viterbi, sample_paths or simulate"


def paths(
    paths: Path | Sequence[Any], *, labels: Sequence[object] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Paths as steps, or a bar for each of many subjects.

    Args:
        paths: One `Path`, a list of them to compare, one subject's draws (of which the first 200
            are shown), or every subject's path.
        labels: The names of the paths in a list, for a legend.
        ax: The axes to draw on. The default is those of a new figure.

    Returns:
        The axes.

    Example:
        >>> model = ct.Model(ct.Chain.from_generator([[0, 1], [2, 0]]), initial=[1, 0])
        >>> ct.plot.paths(ct.simulate(jax.random.key(0), model, [0, 5])[1][0]).get_ylabel()
        'state'
    """
    if isinstance(paths, Draws):
        if len(paths) > 1:
            raise DataError(f"these are draws for {len(paths)} subjects; choose one, as draws[0]")
        paths = paths[0]
    if not isinstance(paths, Path | Sequence):
        raise TypeError(_WRONG_KIND)
    drawn = isinstance(paths, Paths) and contents(paths)[2]
    lanes = isinstance(paths, Paths) and not drawn and len(paths) > 1
    chosen = [paths] if isinstance(paths, Path) else paths[: _MOST_DRAWS if drawn else None]
    if not len(chosen) or not all(isinstance(path, Path) for path in chosen[:_MOST_DRAWS]):
        raise TypeError(_WRONG_KIND)
    if labels is not None and (lanes or drawn or len(labels) != len(chosen)):
        raise DataError("labels go with a list of paths; give one label for each")
    ax = axes(ax)
    if isinstance(chosen, Paths) and lanes:
        _bars(ax, chosen)
    else:
        lines = _steps(ax, list(chosen), drawn)
        if labels is not None:
            legend(ax, lines, labels)
    return ax


def _steps(ax: "Axes", paths: list[Path], drawn: bool) -> list[Any]:
    """Paths are set a little apart in height, so that none hides another."""
    states = list(
        dict.fromkeys(state for path in paths for state in contents(path)[0].states.tolist())
    )
    spread = 0.5 if drawn else min(0.07 * (len(paths) - 1), 0.5)
    shifts = np.linspace(spread / 2, -spread / 2, len(paths)) * (len(paths) > 1)
    faint = {"color": "0.3", "linewidth": 0.6, "alpha": float(np.clip(8 / len(paths), 0.12, 0.8))}
    lines = []
    for path, shift in zip(paths, shifts, strict=True):
        store, index, _ = contents(path)
        numbers = np.append(store.time[store.stays.rows(index)], store.end[index])
        times = store.labels.from_numbers(numbers)
        heights = [states.index(state) + shift for state in path.states.tolist()] or [np.nan]
        heights = np.append(heights, heights[-1])[: len(times)]
        style: dict[str, Any] = (
            faint if drawn else {"marker": "o"} if numbers[0] == numbers[-1] else {}
        )
        lines += ax.step(time_axis(ax, times), heights, where="post", **style)
        label_axes(ax, time_label(store.labels), "state")
    label_rows(ax, states)
    ax.set_ylim(-0.5, len(states) - 0.5)
    return lines


def _bars(ax: "Axes", paths: Paths) -> None:
    from matplotlib.collections import PolyCollection
    from matplotlib.patches import Patch

    store, indices, _ = contents(paths)
    stays, frame = store.stays.take(indices), paths.to_frame()
    start, end = (time_axis(ax, frame[side].to_numpy()) for side in ("start", "end"))
    corners = np.stack([start, end, end, start], 1), stays.path[:, None] + [-0.4, -0.4, 0.4, 0.4]
    colours = np.array([colour(state) for state in range(len(store.states))])
    ax.add_collection(
        PolyCollection(list(np.stack(corners, 2)), facecolors=colours[stays.state], linewidths=0)
    )
    # A state that is entered at the very end, as death often is, would have no width.
    last = stays.closes & (start == end)
    ax.scatter(
        end[last],
        stays.path[last],
        c=colours[stays.state[last]],
        s=min(400 / len(paths), 36),
        zorder=3,
    )
    ax.autoscale_view()
    label_rows(ax, store.labels.subjects[stays.subject].tolist())
    ax.set_ylim(len(paths) - 0.5, -0.5)
    label_axes(ax, time_label(store.labels), "subject")
    legend(ax, [Patch(color=each) for each in colours], store.states.tolist())
