"""Pictures of waiting-time laws."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._data.labels import listing
from .._errors import ModelError
from .._model.chains import Chain, CompetingRisks
from .._model.channels import channels
from .._model.waiting import Waiting
from .._paths.density.curves import Curves, law_curve
from .axes import STYLES, axes, checked_ages, colour, label_axes, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KINDS = ("density", "hazard", "survival")
_LOG_AGES, _POINTS, _RARE = (-80.0, 80.0), 400, 1e-3


def laws(
    source: Any,
    kind: Literal["density", "hazard", "survival"] = "density",
    *,
    at: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The laws of a chain, model or fit, or one law, or `{label: law}`, at the ages `at`.

    Each law is shown as it is declared: without covariates, and without its competitors.
    """
    if kind not in _KINDS:
        raise ModelError(f"kind is {kind!r:.60}; choose one of {listing(_KINDS)}")
    named = _named(source)
    curves = Curves([law_curve(law, *_LOG_AGES) for _, _, law in named], *_LOG_AGES)
    index = np.arange(len(named))[:, None]
    if at is None:
        median, late = curves.age(index, np.log([[2.0, 100.0]])).T
        reach = np.minimum(late, 6 * median)
        at = np.linspace(0, reach[np.isfinite(reach)].max(initial=0) or 1, _POINTS + 1)[1:]
    ages = checked_ages(at)
    hazard, survival = np.exp(curves.log_hazard(index, ages)), np.exp(-curves.total(index, ages))
    values = {"density": hazard * survival, "hazard": hazard, "survival": survival}[kind]
    ax, lines = axes(ax), []
    for place, ((group, _, _), row) in enumerate(zip(named, values, strict=True)):
        style = STYLES[sum(other == group for other, _, _ in named[:place]) % len(STYLES)]
        lines += ax.plot(ages, row, style, color=colour(group))
    # Neither a pole at age 0 nor a hazard at ages that no stay reaches may flatten the rest.
    lived = np.where(survival >= np.minimum(_RARE, survival[:, :1]), values, 0)
    falling = lived[:, :1] >= lived.max(axis=1, keepdims=True)
    body = np.where(falling & (ages < ages[-1] / 50), 0, lived).max()
    ax.set_ylim(0, 1.05 * min(lived.max(), 2 * body) or 1)
    ax.margins(x=0)
    label_axes(ax, "age of the stay", kind)
    legend(ax, lines, [label for _, label, _ in named])
    return ax


def _named(source: Any) -> list[tuple[int, object, Waiting]]:
    """The colour, label and law of each line."""
    source = getattr(source, "model", source)
    source = getattr(source, "chain", source)
    if isinstance(source, Waiting):
        return [(0, type(source).__name__, source)]
    if (
        isinstance(source, Mapping)
        and source
        and all(isinstance(law, Waiting) for law in source.values())
    ):
        return [(index, *item) for index, item in enumerate(source.items())]
    if not isinstance(source, Chain | CompetingRisks):
        raise TypeError(
            f"this picture takes a law, a chain, a model or a fit, not a {type(source).__name__}"
        )
    ways, states, named = channels(source), source.states, []
    for state, law, route in zip(ways.source, ways.laws, ways.route, strict=True):
        directed = isinstance(source, CompetingRisks) or isinstance(source.waiting[state], dict)
        label = f"{states[state]} → {states[route.argmax()]}" if directed else states[state]
        named.append((state, label, law))
    if not named:
        raise ModelError("every state of this chain absorbs, so it has no law to show")
    return named
