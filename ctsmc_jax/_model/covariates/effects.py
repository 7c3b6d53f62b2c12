"""Proportional hazards: each covariate's matrix of log hazard ratios, from what a user writes."""

from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
from jaxtyping import Array

from ..._arrays import is_traced
from ..._errors import ModelError
from ..chains import AnyChain
from ..channels import transitions
from ..labels import Label, distinct_labels, edge_index
from ..values import as_floats
from .trend import Trend, trend_names

MAX_COVARIATES = 1024
# Covariates times states squared.
MAX_EFFECTS = 2**24

# The covariates that act on chosen transitions alone, each with the positions of those.
Limits = tuple[tuple[str, tuple[tuple[int, int], ...]], ...]


def as_effects(
    effects: Any, chain: AnyChain, trend: Trend | None
) -> tuple[dict[str, Array] | None, Limits]:
    """A trend's covariates that are not named start at 0. "trend" stands for all of them."""
    if effects is not None and (isinstance(effects, str) or not isinstance(effects, Iterable)):
        raise ModelError(
            f"effects is {effects!r:.80}; give a list of covariates' names, or {{name: matrix}}"
        )
    names = () if effects is None else distinct_labels(effects, "effects")
    for name in names:
        if not isinstance(name, str):
            raise ModelError(f"effects holds {name!r}; a covariate's name must be a string")
    given = {name: effects[name] if isinstance(effects, Mapping) else {} for name in names}
    if trend is not None:
        every = given.pop("trend", {})
        given |= {name: given.get(name, every) for name in trend_names(trend)}
    check_covariate_count(len(given), len(chain.states))
    matrices, limits = {}, {}
    for name, effect in given.items():
        described = f"the effect of {name!r}"
        if isinstance(effect, Set):
            limits[name], effect = chosen_edges(effect, described, chain), {}
        matrices[name] = _matrix(effect, described, chain.states)
    return matrices or None, tuple(sorted(limits.items()))


def check_covariate_count(count: int, n_states: int) -> None:
    limit = min(MAX_COVARIATES, MAX_EFFECTS // n_states**2)
    if count > limit:
        raise ModelError(
            f"effects names {count} covariates; the limit for {n_states} states is {limit}"
        )


def acts_on(limits: Limits, name: str, n_states: int) -> np.ndarray:
    """`[from, to]`: where this covariate may have an effect."""
    edges = dict(limits).get(name)
    mask = np.full((n_states, n_states), edges is None)
    for edge in edges or ():
        mask[edge] = True
    return mask


def chosen_edges(edges: Iterable[Any], name: str, chain: AnyChain) -> tuple[tuple[int, int], ...]:
    found, states = sorted({edge_index(edge, chain.states, name) for edge in edges}), chain.states
    for x, y in (edge for edge in found if not transitions(chain)[edge]):
        raise ModelError(
            f"{name} is on the jump from {states[x]!r} to {states[y]!r}, which the chain does not "
            "have; leave it out, or add that transition"
        )
    return tuple(found)


def _matrix(effect: Any, name: str, states: tuple[Label, ...]) -> Array:
    count = len(states)
    if isinstance(effect, Mapping):
        by_edge = {edge_index(edge, states, name): value for edge, value in effect.items()}
        effect = [[by_edge.get((x, y), 0.0) for y in range(count)] for x in range(count)]
    matrix = as_floats(effect, name)
    if matrix.shape != (count, count):
        raise ModelError(
            f"{name} has the shape {matrix.shape}; give a {count} by {count} matrix of log hazard "
            "ratios, {(from, to): number}, or a set {(from, to), ...} of transitions"
        )
    for x, y in () if is_traced(matrix) else np.argwhere(~np.isfinite(np.asarray(matrix))):
        raise ModelError(
            f"{name} is {np.asarray(matrix)[x, y]} from state {states[x]!r} to {states[y]!r}; "
            "it must be finite, and 0 for no effect"
        )
    return matrix
