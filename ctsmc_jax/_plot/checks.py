"""Pictures that check a fit."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.labels import listing
from .._diagnostics.prevalence import Prevalence
from .._diagnostics.residuals import Residuals
from .._errors import DataError, ModelError
from .._fit.result import Fit
from .._model.centre import from_centre
from .._model.channels import channels, transitions
from .._model.hazards import transition_hazards
from .._model.labels import edge_index
from .._model.model import Model
from .axes import axes, checked_ages, colour, label_axes, legend, require_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS, _MOST_DOTS = 200, 2000


def residuals(result: Residuals, *, ax: "Axes | None" = None) -> "Axes":
    """Sorted residuals against normal quantiles, with a pointwise 95% band for a true model."""
    from scipy import special

    require_result(result, Residuals, "ct.residuals")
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
    from scipy import special

    if count <= _MOST_DOTS:
        return np.arange(count)
    reach = special.ndtri(0.5 / count)
    return np.unique((special.ndtr(np.linspace(reach, -reach, _MOST_DOTS)) * count).astype(int))


def prevalence(result: Prevalence, *, ax: "Axes | None" = None) -> "Axes":
    """The observed share of each level as dots, and the expected share as a line."""
    require_result(result, Prevalence, "ct.prevalence")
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
        covariates: `{name: value}`; those not named are 0, or at the model's centre.
    """
    require_result(fit, Fit, "ct.fit")
    chain = fit.model.chain
    pairs = np.argwhere(transitions(chain)).tolist()
    if edges is not None:
        pairs = [list(edge_index(edge, chain.states, "edges")) for edge in edges]
    if not pairs or not transitions(chain)[tuple(np.transpose(pairs))].all():
        raise ModelError("hazards needs transitions that can happen; name some in edges")
    ages = checked_ages(_typical_ages(fit) if at is None else at)

    def rates(model: Model) -> np.ndarray:
        return np.asarray(transition_hazards(model.chain, ages)) * _ratios(model, covariates or {})

    band = fit.interval(rates, level, scale="log", robust=robust)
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


def _typical_ages(fit: Fit) -> np.ndarray:
    states = channels(fit.model.chain).by_source().values()
    log_age = max(min(law._log_typical_age() for law in own.laws) for own in states)
    return np.linspace(0, 2 * np.exp(log_age), _POINTS + 1)[1:]


def _ratios(model: Model, covariates: Mapping[str, float]) -> np.ndarray:
    """The factor on each transition's hazard."""
    effects = model.effects or {}
    for name in covariates.keys() - effects.keys():
        known = listing(effects) or "none"
        raise ModelError(f"covariates names {name!r}, but the model has effects of {known}")
    values = {k: from_centre(model.centre, k, np.array(v, float)) for k, v in covariates.items()}
    return np.exp(sum(np.asarray(effects[k]) * value for k, value in values.items()))
