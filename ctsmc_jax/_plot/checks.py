"""Pictures that check a fit."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from .._data.labels import listing
from .._diagnostics.checks import transition_hazards
from .._diagnostics.prevalence import Prevalence
from .._diagnostics.residuals import Residuals
from .._errors import DataError, ModelError
from .._fit.result import Fit
from .._model.channels import channels, transitions
from .._model.labels import edge_index
from .axes import axes, colour, label_axes, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS, _MOST_DOTS = 200, 2000


def residuals(result: Residuals, *, ax: "Axes | None" = None) -> "Axes":
    """Sorted residuals against normal quantiles, with a pointwise 95% band for a true model."""
    _require(result, Residuals, "residuals")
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


def _ranks(count: int) -> np.ndarray:
    """All ranks, or of very many those evenly spaced in normal quantile, which keeps the tails."""
    if count <= _MOST_DOTS:
        return np.arange(count)
    reach = special.ndtri(0.5 / count)
    return np.unique((special.ndtr(np.linspace(reach, -reach, _MOST_DOTS)) * count).astype(int))


def prevalence(result: Prevalence, *, ax: "Axes | None" = None) -> "Axes":
    """The observed share of each level as dots, and the expected share as a line."""
    _require(result, Prevalence, "prevalence")
    ax, lines, order = axes(ax), [], np.argsort(result.times)
    for index in range(len(result.levels)):
        lines += ax.plot(result.times[order], result.expected[order, index], color=colour(index))
        ax.plot(result.times, result.observed[:, index], "o", markersize=3.5, color=colour(index))
    ax.set_ylim(-0.02, 1.02)
    label_axes(ax, "time since the first row", "share (dots seen, lines expected)")
    legend(ax, lines, result.levels)
    return ax


def hazards(
    fit: Fit,
    at: Any = None,
    *,
    edges: Any = None,
    covariates: Mapping[str, float] | None = None,
    level: float = 0.95,
    robust: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each transition's hazard against the age of the stay, with a pointwise confidence band.

    Args:
        at: The ages. The default reaches past the typical stay of every state.
        edges: The transitions to show, as pairs (from, to). The default is all.
        covariates: `{name: value}`; those not named are 0.
    """
    _require(fit, Fit, "fit")
    chain, values = fit.model.chain, _covariates(fit, covariates or {})
    pairs = np.argwhere(transitions(chain)).tolist()
    if edges is not None:
        pairs = [list(edge_index(edge, chain.states, "edges")) for edge in edges]
    if not pairs or not transitions(chain)[tuple(np.transpose(pairs))].all():
        raise ModelError("hazards needs transitions that can happen; name some in edges")
    ages = _ages(fit) if at is None else np.sort(np.asarray(at, float).ravel())
    if not len(ages) or not (np.isfinite(ages) & (ages >= 0)).all():
        raise DataError("at must be a list of finite ages, 0 or more")
    band = fit.interval(
        lambda model: transition_hazards(model, ages, values), level, scale="log", robust=robust
    )
    ax, lines = axes(ax), []
    for index, (x, y) in enumerate(pairs):
        lines += ax.plot(ages, band.estimate[:, x, y], color=colour(index))
    # The curves set the range, since one wide band would flatten them all.
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    for index, (x, y) in enumerate(pairs):
        ends = band.lower[:, x, y], band.upper[:, x, y]
        ax.fill_between(ages, *ends, color=colour(index), alpha=0.15, linewidth=0)
    ax.set_ylim(max(low, 1e-4 * high) / 2, 2 * high)
    ax.margins(x=0)
    label_axes(ax, "age of the stay", "hazard")
    legend(ax, lines, [f"{chain.states[x]} → {chain.states[y]}" for x, y in pairs])
    return ax


def _ages(fit: Fit) -> np.ndarray:
    ways, typical = channels(fit.model.chain), {}
    for state, law in zip(ways.source, ways.laws, strict=True):
        typical[state] = min(typical.get(state, np.inf), float(law._log_age_window()[0]))
    return np.linspace(0, 2 * np.exp(max(typical.values())), _POINTS + 1)[1:]


def _covariates(fit: Fit, given: Mapping[str, float]) -> dict[str, Any]:
    for name in given.keys() - (fit.model.effects or {}).keys():
        known = listing(fit.model.effects or ()) or "none"
        raise ModelError(f"covariates names {name!r}, but the model has effects of {known}")
    return {name: np.array(value, float) for name, value in given.items()}


def _require(result: object, kind: type, verb: str) -> None:
    if not isinstance(result, kind):
        raise TypeError(
            f"this picture takes the result of ct.{verb}, not a {type(result).__name__}"
        )
