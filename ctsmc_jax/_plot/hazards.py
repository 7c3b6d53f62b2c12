"""A fit's hazards against the age of the stay, with their uncertainty."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.table import Data
from .._errors import ModelError
from .._fit.result import Fit
from .._model.channels import channels, transitions
from .._model.hazards import transition_hazards
from .._model.labels import edge_index
from .._model.model import Model
from .axes import (
    AGE,
    axes,
    caption,
    checked_ages,
    colour,
    label_axes,
    legend,
    need_panels,
    panels,
    per_unit,
    require_result,
    with_unit,
)
from .subject import Subject, subject_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 200
_MOST_STAYS = 0.95


def hazards(
    fit: Fit,
    at: Any = None,
    *,
    edges: Any = None,
    covariates: Any = None,
    start_time: Any = None,
    data: Data | None = None,
    level: float = 0.95,
    robust: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each transition's hazard against the age of the stay, with a pointwise confidence band.

    Transitions that are many, or of unlike sizes, get a panel each, unless `ax` is given.

    Args:
        fit: A result of `fit`.
        at: The ages. The default spans 95% of the stays in each state, as far as the data reach.
        edges: The transitions to show, as pairs (from, to). The default is all.
        covariates: `{name: value}`, or a row of a frame. Those not named are typical of the data:
            the median, or the commonest label. The title states them all.
        start_time: Under a trend, the time at which the stay begins; the trend runs on as it ages.
            The default is the median time of a first row.
        data: The data that say what is typical. Only a fit that was loaded needs them.
        level: The band's confidence level.
        robust: Whether the band comes from the sandwich covariance.
        ax: Axes on which to draw them all, on a log scale.

    Returns:
        The axes, or the first of the panels in its `.figure`.

    Example:
        >>> model = ct.Model(ct.Chain.from_generator([[0, 1], [2, 0]]))
        >>> seen = ct.Data([0, 0.5, 2, 3], [0, 1, 0, 0], exact=[0, 1, 1, 0], watched=True)
        >>> ct.plot.hazards(ct.fit(model, seen)).get_xlabel()
        'age of the stay'
    """
    require_result(fit, Fit, "ct.fit")
    chain, subject = fit.model.chain, subject_of(fit, data, covariates, start_time)[1]
    pairs = np.argwhere(transitions(chain)).tolist()
    if edges is not None:
        pairs = [list(edge_index(edge, chain.states, "edges")) for edge in edges]
    if not pairs or not transitions(chain)[tuple(np.transpose(pairs))].all():
        raise ModelError("hazards needs transitions that can happen; name some in edges")
    sources = sorted({x for x, _ in pairs})
    if at is None:
        ends, sizes = _spans(fit.model, subject, pairs)
        apart = ax is None and need_panels(ends, sizes)
        steps = np.linspace(0, 1, _POINTS + 1)[1:]
        own = {x: end if apart else ends.max() for (x, _), end in zip(pairs, ends, strict=True)}
        ages = {x: own[x] * steps for x in sources}
    else:
        ages = dict.fromkeys(sources, checked_ages(at))
        sizes = np.median(_rates(fit.model, subject, pairs, ages), 1)
        apart = ax is None and need_panels(sizes)
    band = fit.interval(
        lambda model: _rates(model, subject, pairs, ages), level, scale="log", robust=robust
    )
    names = [f"{chain.states[x]} → {chain.states[y]}" for x, y in pairs]
    unit = subject.sketch.unit
    labels = with_unit(AGE, unit), per_unit("hazard", unit)
    places = panels(names, *labels) if apart else [axes(ax)] * len(pairs)
    lines = []
    for index, (own, (x, y)) in enumerate(zip(places, pairs, strict=True)):
        shade = colour(y if apart else index)
        lines += own.plot(ages[x], band.estimate[index], color=shade)
        ends = band.lower[index], band.upper[index]
        own.fill_between(ages[x], *ends, color=shade, alpha=0.15, linewidth=0)
        own.set_xlim(0 if at is None else ages[x][0], ages[x][-1] if np.ptp(ages[x]) else None)
        if apart:
            own.set_ylim(0, _top(band.estimate[index], band.upper[index]))
    if not apart:
        # The curves set the range, since one wide band would flatten them all.
        shown = band.estimate[np.isfinite(band.estimate) & (band.estimate > 0)]
        places[0].set_yscale("log")
        if shown.size:
            places[0].set_ylim(max(shown.min(), 1e-4 * shown.max()) / 3, 3 * shown.max())
        label_axes(places[0], *labels)
        legend(places[0], lines, names)
    caption(places, subject.caption, apart)
    return places[0]


def _rates(
    model: Model, subject: Subject, pairs: list[list[int]], ages: dict[int, np.ndarray]
) -> np.ndarray:
    """[pair, age]: each transition's hazard at the ages of the state that it leaves."""
    chain, rates = subject.chain(model), {}
    for x, own in ages.items():
        with np.errstate(over="ignore", invalid="ignore"):
            rates[x] = (
                np.asarray(transition_hazards(chain, own)) * np.exp(subject.log_ratios(model, own))
            )[:, x]
    return np.array([rates[x][:, y] for x, y in pairs])


def _spans(model: Model, subject: Subject, pairs: list[list[int]]) -> tuple[np.ndarray, np.ndarray]:
    """For each pair, the age by which its state's stays are over, and its mean hazard till then."""
    edges, ends, sizes = transitions(model.chain), {}, {}
    for x, own in channels(subject.chain(model)).by_source().items():
        ways = [[x, y] for y in np.flatnonzero(edges[x]).tolist()]
        centre = min(law._log_typical_age() for law in own.laws)
        centre -= subject.log_ratios(model)[x, edges[x]].mean()
        ages = np.exp(centre + np.linspace(-12, 12, _POINTS))
        ages = np.minimum(ages, subject.sketch.longest or np.inf)
        rates = np.nan_to_num(_rates(model, subject, ways, {x: ages}), posinf=1e100)
        totals = np.cumsum(rates * np.gradient(ages), 1)
        # Where some stays never end, the others count.
        ended = -np.expm1(-totals.sum(0))
        limit = 1.0 if ages[-1] == subject.sketch.longest else ended[-1]
        last = min(int(np.searchsorted(ended, _MOST_STAYS * limit)), _POINTS - 1)
        ends[x], sizes[x] = ages[last], np.zeros(len(edges))
        sizes[x][edges[x]] = totals[:, last] / ages[last]
    return np.array([ends[x] for x, _ in pairs]), np.array([sizes[x][y] for x, y in pairs])


def _top(estimate: np.ndarray, upper: np.ndarray) -> float:
    """Neither a pole at age 0 nor a wide band may flatten the curve."""
    body = slice(len(estimate) // 40, None)
    curve, band = (np.nan_to_num(each[body], posinf=0).max() for each in (estimate, upper))
    return 1.05 * max(curve, min(band, 2.5 * curve)) or 1.0
