"""The figure of each command, put together from `ctsmc_jax.plot`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import plot
from .._data.select import take_subjects
from .._data.table import Data
from .._model.model import Model
from .._paths.path import Draws, Paths
from .._plot.axes import literal
from .output import new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

POINTS = 200
_MOST_PANELS, _MOST_PATHS = 4, 30
# After a last row that is a jump, such as death, the picture runs on a little to show its state.
_OVERRUN = 0.05
# A picture cannot show a smaller error than this.
_TOL = 1e-4


def title(ax: "Axes", text: str) -> None:
    """A title at the left, clear of a legend above the axes."""
    literal(ax.set_title(text, loc="left", fontsize="medium"))


def finely(verb: Callable[..., Any], model: Model, data: Data, until: float | None = None) -> Any:
    """The probabilities of data that hold one subject, between the rows too."""
    times, exact = data.visits.time, data.visits.exact
    end = times[-1] + _OVERRUN * np.ptp(times) * (exact is not None and exact[-1])
    grid = np.linspace(times[0], max(end, until or end), POINTS)
    # Probabilities may leap at a row, so each is approached closely.
    grid = np.unique([*grid, *times, *(times - 1e-3 * data.visits.gap)])
    return verb(model, data, at=data.labels.from_numbers(grid), tol=_TOL)


def subjects(verb: Callable[..., Any], model: Model, data: Data, until: float | None) -> "Figure":
    """A panel for each of the first few subjects."""
    figure, axes = new_figure(min(data.n_subjects, _MOST_PANELS), 2.6)
    for place, ax in enumerate(axes):
        one = take_subjects(data, np.array([place]))
        plot.probabilities(finely(verb, model, one, until), one, ax=ax)
        title(ax, f"subject {data.labels.subjects[place]}")
        if place and (box := ax.get_legend()):
            box.remove()
    lift_legend(axes[0])
    return figure


def lift_legend(ax: "Axes") -> None:
    """Make room for a title below a legend that is above the axes."""
    if box := ax.get_legend():
        box.set_bbox_to_anchor((0.5, 1.1))


def paths(found: Paths) -> "Figure":
    """A bar for each of the first subjects, or the steps of a single one."""
    shown = found[:_MOST_PATHS]
    figure, (ax,) = new_figure(1, max(3, 0.22 * len(shown)))
    plot.paths(shown, ax=ax)
    if len(shown) < len(found):
        title(ax, f"the first {len(shown)} of {len(found):,} subjects")
    return figure


def draws(found: Draws, data: Data) -> "Figure":
    """A panel of drawn paths for each of the first few subjects."""
    figure, axes = new_figure(min(len(found), _MOST_PANELS), 2.2)
    for place, ax in enumerate(axes):
        plot.paths(found[place], ax=ax).set_title("")
        title(ax, f"subject {data.labels.subjects[place]}")
    return figure
