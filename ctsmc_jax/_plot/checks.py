"""Pictures that check a fit."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._diagnostics.estimators import nelson_aalen
from .._diagnostics.prevalence import Prevalence
from .._diagnostics.residuals import Residuals
from .._diagnostics.transitions import TransitionCheck
from .._errors import DataError
from .axes import (
    AGE,
    MOST_PANELS,
    axes,
    caption,
    colour,
    label_axes,
    legend,
    panels,
    require_result,
    with_unit,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS, _Z = 2000, 1.96
_SINCE = "time since the first row"


def residuals(result: Residuals, *, ax: "Axes | None" = None) -> "Axes":
    """Residuals against the law that they have under a true model, with pointwise 95% bands.

    Normal ones are sorted against normal quantiles. For Cox-Snell residuals, each state has the
    Nelson-Aalen estimate of their cumulative hazard. Either should follow the diagonal.

    Args:
        result: From `residuals`.
        ax: The axes to draw on. Without them, three or more states get a panel each.

    Returns:
        The axes, or the first of the panels in its `.figure`.

    Example:
        >>> model = ct.Model(ct.Chain.from_generator([[0, 1], [2, 0]]))
        >>> ct.plot.residuals(ct.residuals(model, ct.Data([0, 1], [0, 1]))).get_xlabel()
        'normal quantile'
    """
    from scipy import special

    require_result(result, Residuals, "ct.residuals")
    if result.kind == "Cox-Snell":
        return _cox_snell(result, ax)
    parts = [np.sort(part[~np.isnan(part)]) for part in np.atleast_2d(result.residuals.T)]
    if not any(map(len, parts)):
        raise DataError(
            "no row has a residual: all are first, exact, watched or missing, or the emission is "
            "one of your own without a method cdf(value)"
        )
    ax, dots = axes(ax), []
    for index, part in enumerate(parts):
        count = len(part)
        ranks = _ranks(count)
        quantiles = special.ndtri((ranks + 0.5) / max(count, 1))
        band = special.ndtri(special.betaincinv(ranks + 1, count - ranks, [[0.025], [0.975]]))
        ax.fill_between(quantiles, *band, color="0.88", linewidth=0)
        dots += ax.plot(quantiles, part[ranks], ".", markersize=4, color=colour(index))
    ax.axline((0, 0), slope=1, color="0.4", linewidth=0.8, zorder=1)
    label_axes(ax, "normal quantile", "one-step-ahead residual")
    if len(parts) > 1:
        legend(ax, dots, [f"part {index}" for index in range(len(parts))])
    return ax


def _cox_snell(result: Residuals, ax: "Axes | None") -> "Axes":
    assert result.censored is not None and result._left is not None and result._weights is not None
    states, lines = np.unique(result._left[result._left >= 0]), []
    names = [f"stays in {result.states[state]}" for state in states]
    labels = "Cox–Snell residual", "their cumulative hazard"
    apart = ax is None and 2 < len(states) <= MOST_PANELS
    places = panels(names, *labels) if apart else [axes(ax)] * len(states)
    for place, state in zip(places, states, strict=True):
        own = result._left == state
        values, ended, weights = result.residuals[own], ~result.censored[own], result._weights[own]
        at = np.unique(np.append(0, values))
        at = at[_ranks(len(at))]
        total, se = nelson_aalen(0 * values, values, ended, weights, at)
        lines.append(_steps(place, at, total, se, colour(state), positive=True))
        shown = lines[-1:] if apart else lines
        place.set_ylim(0, 1.2 * max(line.get_xydata().max() for line in shown) or 1)
    for place in dict.fromkeys(places):
        place.axline((0, 0), slope=1, color="k", linestyle="--", linewidth=1)
    if not apart:
        label_axes(places[0], *labels)
        legend(places[0], lines, names)
    return places[0]


def _ranks(count: int) -> np.ndarray:
    """All ranks, or of very many those evenly spaced in normal quantile, which keeps the tails."""
    from scipy import special

    if count <= _MOST_DOTS:
        return np.arange(count)
    reach = special.ndtri(0.5 / count)
    return np.unique((special.ndtr(np.linspace(reach, -reach, _MOST_DOTS)) * count).astype(int))


def prevalence(result: Prevalence, *, ax: "Axes | None" = None) -> "Axes":
    """The observed share of each level as dots, and the expected share as a line.

    Args:
        result: From `prevalence`.
        ax: The axes to draw on. The default is those of a new figure.

    Returns:
        The axes.

    Example:
        >>> model = ct.Model(ct.Chain.from_generator([[0, 1], [2, 0]]))
        >>> ct.plot.prevalence(ct.prevalence(model, ct.Data([0, 1], [0, 1]))).get_xlabel()
        'time since the first row'
    """
    require_result(result, Prevalence, "ct.prevalence")
    ax, lines, order = axes(ax), [], np.argsort(result.times)
    for index in range(len(result.levels)):
        lines += ax.plot(result.times[order], result.expected[order, index], color=colour(index))
        ax.plot(result.times, result.observed[:, index], "o", markersize=3.5, color=colour(index))
    ax.set_ylim(-0.02, 1.02)
    label_axes(ax, with_unit(_SINCE, result.unit), "share (dots seen, lines expected)")
    legend(ax, lines, result.levels)
    return ax


def transition_check(result: TransitionCheck, *, ax: "Axes | None" = None) -> "Axes":
    """Each transition as it was seen, in steps with a pointwise 95% band, and as it is expected.

    Where every jump is seen the steps are the Nelson-Aalen estimate of the cumulative hazard, and
    otherwise the count so far. Each transition has a panel, unless `ax` is given.

    Args:
        result: From `transition_check`.
        ax: Axes on which to draw them all.

    Returns:
        The axes, or the first of the panels in its `.figure`.

    Example:
        >>> model = ct.Model(ct.Chain.from_generator([[0, 1], [2, 0]]))
        >>> check = ct.transition_check(model, ct.Data([0, 1], [0, 1]))
        >>> ct.plot.transition_check(check).get_title()
        '0 → 1'
    """
    require_result(result, TransitionCheck, "ct.transition_check")
    if not result.curves:
        raise DataError("no transition was seen or expected, so there is nothing to draw")
    jumps, place = result.kind == "jumps", result.levels.index
    counts = {(x, y): result.observed[place(x), place(y)] for x, y in result.curves}
    most = set(sorted(counts, key=lambda edge: -counts[edge])[:MOST_PANELS])
    curves = {edge: curve for edge, curve in result.curves.items() if edge in most}
    names = [f"{x} → {y}" for x, y in curves]
    labels = (AGE, "cumulative hazard") if jumps else (_SINCE, "count so far")
    labels = with_unit(labels[0], result.unit), labels[1]
    places, lines = panels(names, *labels) if ax is None else [ax] * len(names), []
    for index, (own, ((_, y), curve)) in enumerate(zip(places, curves.items(), strict=True)):
        shade = colour(place(y) if ax is None else index)
        _steps(own, curve.at, curve.observed, curve.se, shade, positive=jumps)
        lines += own.plot(curve.at, curve.expected, "--", color="k" if ax is None else shade)
        if ax is None:
            own.set_ylim(0, 1.2 * max(curve.observed[-1], curve.expected[-1]) or 1)
    if ax is not None:
        label_axes(ax, *labels)
        legend(ax, lines, names)
    seen = "Nelson–Aalen" if jumps else "seen"
    text = f"steps: {seen}, with a 95% band; dashes: expected by the model"
    text += f"; the {len(curves)} commonest of {len(counts)}" * (len(curves) < len(counts))
    caption(places, text, ax is None)
    return places[0]


def _steps(
    ax: "Axes", at: np.ndarray, total: np.ndarray, se: np.ndarray, shade: str, positive: bool
) -> Any:
    """A running total with its band, which is symmetric in the log if it is to stay `positive`."""
    sides = np.array([[-_Z], [_Z]])
    with np.errstate(all="ignore"):
        band = total * np.exp(sides * se / total) if positive else total + sides * se
    ax.fill_between(at, *np.nan_to_num(band), step="post", color=shade, alpha=0.2, linewidth=0)
    ax.margins(x=0.015)
    return ax.step(at, total, where="post", color=shade)[0]
