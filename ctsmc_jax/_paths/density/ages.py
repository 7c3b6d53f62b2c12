"""A quadrature rule for the age of a stay that is under way in equilibrium.

A stay of any age may later meet the sharpest part of its law, so a panel is no wider than what
the density needs anywhere at a greater age.
"""

import numpy as np
from jaxtyping import Float

from .hazards import HazardCurves

_LEVELS = np.concatenate([np.geomspace(1e-8, 0.3, 12), [0.6, 1, 1.6, 2.5, 4, 7, 12, 25, 60, 200]])
_LOG_STEPS = np.array([0.7, 1.5, 2.5, 4, 6, 9, 13, 18, 25, 35, 50, 70])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_OCTAVES, _HALVINGS, _FEWEST_PANELS, _MOST_PANELS = 12, 10, 12, 512
# Covariates move a sharp feature a little, so narrow panels reach this far beyond it.
_OVERREACH = 1.1


def age_rule(
    hazards: HazardCurves,
) -> tuple[Float[np.ndarray, "state node"], Float[np.ndarray, "state node"]]:
    """Ages and weights. The last age stands for all greater ones, and has itself as its weight."""
    low, high = hazards.curves.low, hazards.curves.high
    median = np.where(hazards.living, hazards.milestones(np.log([2.0]))[:, 0], 1)
    median = np.minimum(median, np.exp(high))
    ladders = [_ladder(hazards, state, middle) for state, middle in enumerate(median)]
    panels = min(round(max(count[-1] for _, count in ladders)), _MOST_PANELS)
    shares = np.arange(1, panels + 1) / panels
    even = np.array([np.interp(shares * count[-1], count, ages) for ages, count in ladders])
    spaced = median[:, None] * np.exp(np.append(-_LOG_STEPS[:-4], _LOG_STEPS))
    with np.errstate(divide="ignore"):
        edges = np.log(np.hstack([hazards.milestones(_LEVELS), even, spaced]))
    edges = np.sort(np.clip(edges, low, high), axis=1)
    half = np.diff(edges)[..., None] / 2
    ages = np.exp(edges[:, :-1, None] + half * (_NODES + 1))
    ages, weights = (
        np.hstack([part.reshape(hazards.states, -1), np.exp(edges[:, -1:])])
        for part in (ages, ages * half * _WEIGHTS)
    )
    return ages, weights


def _ladder(hazards: HazardCurves, state: int, median: float) -> tuple[np.ndarray, np.ndarray]:
    """Increasing ages, and the number of panels that are needed up to each."""
    left = width = median * 2.0 ** np.arange(-_OCTAVES, _OCTAVES)
    reaches, widths = [np.array([median])], [np.array([median / _FEWEST_PANELS])]
    for _ in range(_HALVINGS):
        missed = _is_missed(hazards, state, left, width)
        left, width = left[missed], width[missed] / 2
        left, width = np.append(left, left + width), np.tile(width, 2)
        reaches.append(_OVERREACH * (left + width))
        widths.append(width)
    reach, width = np.concatenate(reaches), np.concatenate(widths)
    order = np.argsort(reach)
    ages, needed = np.append(0, reach[order]), np.minimum.accumulate(width[order][::-1])[::-1]
    return ages, np.append(0, np.cumsum(np.diff(ages) / needed))


def _is_missed(
    hazards: HazardCurves, state: int, left: np.ndarray, width: np.ndarray
) -> np.ndarray:
    """Whether one panel's integral of the density differs from the fall in the survival."""
    ages = left[:, None] + width[:, None] * (np.concatenate([[-1], _NODES, [1]]) + 1) / 2
    survival, density = hazards.typical(state, ages)
    fall = survival[:, 0] - survival[:, -1]
    return np.abs(density[:, 1:-1] @ _WEIGHTS * width / 2 - fall) > 1e-5 * fall + 1e-7
