"""Pictures of waiting-time laws."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from .._data.labels import listing
from .._data.table import Data
from .._errors import ModelError
from .._fit.result import Fit
from .._model.chains import AnyChain, Chain, CompetingRisks
from .._model.channels import channels
from .._model.model import Model
from .._model.waiting import Waiting
from .._paths.density.curves import Curves, law_curve
from .axes import (
    AGE,
    STYLES,
    axes,
    caption,
    checked_ages,
    colour,
    label_axes,
    legend,
    need_panels,
    panels,
    per_unit,
    with_unit,
)
from .subject import subject_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KINDS = ("density", "hazard", "survival")
_LOG_AGES, _POINTS, _RARE = (-80.0, 80.0), 400, 1e-3


class _Line(NamedTuple):
    """A law with a factor on its hazard. Those of one `group` share a colour, and may compete."""

    group: int
    label: object
    law: Waiting
    factor: float = 1.0


def laws(
    source: Any,
    kind: Literal["density", "hazard", "survival"] = "density",
    *,
    at: Any = None,
    covariates: Any = None,
    start_time: Any = None,
    data: Data | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Laws of stay, each by itself: without its competitors.

    Those of a fit get a panel each if they are many or of unlike sizes, unless `ax` is given.

    Args:
        source: A fit, a model, a chain, one law, or `{label: law}`.
        kind: What to show of each.
        at: The ages. The default spans the stays, as far as any data reach.
        covariates: For a model or a fit, as in `hazards`. The default is a typical subject.
        start_time: The time at which a trend is held, by default the median of the first rows.
        data: The data that say what is typical, and the unit of time. A new fit knows them.
        ax: Axes on which to draw them all.

    Returns:
        The axes, or the first of the panels in its `.figure`.

    Example:
        >>> ct.plot.laws(ct.Weibull(shape=2, scale=1), "survival").get_ylabel()
        'survival'
    """
    if kind not in _KINDS:
        raise ModelError(f"kind is {kind!r:.60}; choose one of {listing(_KINDS)}")
    text, unit, longest, racing = "", "", np.inf, False
    if isinstance(source, Chain | CompetingRisks | Model | Fit):
        known = source if isinstance(source, Model | Fit) else Model(source)
        model, subject = subject_of(known, data, covariates, start_time)
        lines, racing = (
            _of_chain(subject.chain(model), subject.log_ratios(model)),
            channels(model.chain).weight is None,
        )
        text, unit, longest = subject.caption, subject.sketch.unit, subject.sketch.longest or np.inf
        text += "; the trend held there" * bool(model.trend)
        if model.effects and not racing:
            text += "; before any effects, which plot.hazards shows"
    elif any(option is not None for option in (covariates, start_time, data)):
        raise ModelError("covariates, start_time and data go with a model or a fit; leave them out")
    else:
        lines = _of_laws(source)
    curves = Curves([law_curve(line.law, *_LOG_AGES) for line in lines], *_LOG_AGES)
    index, groups = np.arange(len(lines))[:, None], np.array([line.group for line in lines])
    factors = np.array([line.factor for line in lines])[:, None]
    median, late = curves.age(index, np.log([[2.0, 100.0]]) / factors).T
    ends = np.minimum(late, 6 * median)
    # A stay is over once the first of its clocks has rung.
    ends = np.minimum([ends[groups == x].min() for x in groups] if racing else ends, longest)
    ends = np.where(np.isfinite(ends), ends, ends[np.isfinite(ends)].max(initial=0) or 1)
    fitted = isinstance(source, Fit) or data is not None
    apart = ax is None and fitted and need_panels(ends, median)
    steps = np.linspace(0, 1, _POINTS + 1)[1:]
    ages = np.outer(ends if apart else ends.max(), steps) if at is None else checked_ages(at)
    ages = np.broadcast_to(ages, (len(lines), ages.shape[-1]))
    hazard = factors * np.exp(curves.log_hazard(index, ages))
    survival = np.exp(-factors * curves.total(index, ages))
    values = {"density": hazard * survival, "hazard": hazard, "survival": survival}[kind]

    names = [line.label for line in lines]
    labels = with_unit(AGE, unit), kind if kind == "survival" else per_unit(kind, unit)
    places, drawn = panels(names, *labels) if apart else [axes(ax)] * len(lines), []
    for place, (own, group) in enumerate(zip(places, groups, strict=True)):
        style = STYLES[0 if apart else (groups[:place] == group).sum() % len(STYLES)]
        drawn += own.plot(ages[place], values[place], style, color=colour(group))
        own.margins(x=0)
        own.set_xlim(left=0 if at is None else None)
        shown = slice(place, place + 1) if apart else slice(None)
        own.set_ylim(0, _top(ages[shown], values[shown], survival[shown]))
    if not apart:
        label_axes(places[0], *labels)
        legend(places[0], drawn, names)
    caption(places, text, apart)
    return places[0]


def _top(ages: np.ndarray, values: np.ndarray, survival: np.ndarray) -> float:
    """Neither a pole at age 0 nor a hazard at ages that no stay reaches may flatten the rest."""
    lived = np.where(survival >= np.minimum(_RARE, survival[:, :1]), values, 0)
    falling = lived[:, :1] >= lived.max(axis=1, keepdims=True)
    body = np.where(falling & (ages < ages[:, -1:] / 50), 0, lived).max()
    return 1.05 * min(lived.max(), 2 * body) or 1


def _of_laws(source: Any) -> list[_Line]:
    named = {type(source).__name__: source} if isinstance(source, Waiting) else source
    if not (
        isinstance(named, Mapping) and named and all(isinstance(x, Waiting) for x in named.values())
    ):
        raise TypeError(
            f"this picture takes a law, a chain, a model or a fit, not a {type(source).__name__}"
        )
    return [_Line(index, *item) for index, item in enumerate(named.items())]


def _of_chain(chain: AnyChain, log_ratios: np.ndarray) -> list[_Line]:
    ways, lines = channels(chain), []
    for x, law, route in zip(ways.source, ways.laws, ways.route, strict=True):
        directed = isinstance(chain, CompetingRisks) or isinstance(chain.waiting[x], dict)
        label = (
            f"{chain.states[x]} → {chain.states[route.argmax()]}" if directed else chain.states[x]
        )
        # Where the way is drawn first, effects leave no law to each destination.
        factor = route @ np.exp(log_ratios[x]) / route.sum() if ways.weight is None else 1.0
        lines.append(_Line(x, label, law, factor))
    if not lines:
        raise ModelError("every state of this chain absorbs, so it has no law to show")
    return lines
