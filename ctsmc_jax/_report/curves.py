"""A picture of a prediction over time, with a panel for each state that it may begin in."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from .._fit.parameters.links import Interval
from .._model.channels import transitions
from .._model.model import Model
from .._plot.axes import MOST_PANELS, caption, colour, literal, panels, with_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

POINTS = 61
_MOST_NAMED = 24


def curves(
    model: Model,
    times: Float[np.ndarray, " time"],
    found: Float[np.ndarray, "time origin column"] | Interval,
    labels: tuple[Sequence[Any], Sequence[Any]],
    quantity: str,
    unit: str,
    whom: str,
) -> "Figure":
    """`labels` are those of the origins and of the columns."""
    (origins, columns), states = labels, model.chain.states
    living = np.asarray(transitions(model.chain).any(1))
    shown = [k for k, origin in enumerate(origins) if living[states.index(origin)]] or [0]
    titles = [f"from {origins[k]}" for k in shown[:MOST_PANELS]]
    places, lines = panels(titles, with_unit("time from now", unit), quantity), []
    estimate = found.estimate if isinstance(found, Interval) else found
    for ax, k in zip(places, shown, strict=False):
        lines = []
        for place, column in enumerate(columns):
            shade = colour(states.index(column)) if column in states else "0.2"
            lines += ax.plot(times, estimate[:, k, place], color=shade)
            if isinstance(found, Interval):
                band = found.lower[:, k, place], found.upper[:, k, place]
                ax.fill_between(times, *band, color=shade, alpha=0.15, linewidth=0)
        ax.margins(x=0)
        ax.set_ylim(0, 1 if quantity == "probability" else 1.15 * estimate[:, k].max() or 1)
    figure: Any = places[0].figure
    if 1 < len(columns) <= _MOST_NAMED:
        options = {"loc": "outside lower center", "ncols": min(len(lines), 6), "frameon": False}
        texts = figure.legend(lines, ["?"] * len(lines), **options).get_texts()
        for text, column in zip(texts, columns, strict=True):
            text.set_text(str(column))
        literal(*texts)
    caption(places, whom, True)
    return figure
