"""A chain, its emission, its boundary conditions and its covariate effects."""

import copy
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import is_traced
from .._errors import ModelError
from .centre import Centre, as_centre
from .chains import AnyChain
from .channels import channels, transitions
from .display import Rows, Tabular, value_text
from .emissions import Emission, Observed
from .emissions.base import require_emission
from .graph import reachable
from .labels import Label, distinct_labels, edge_index, state_index
from .values import as_floats, check_probabilities

MAX_COVARIATES = 1024
# Covariates times states squared.
MAX_EFFECTS = 2**24


@jax.tree_util.register_static
class _Word(str):
    """A string that is part of a tree's structure, since JAX refuses a string as a leaf."""


@dataclasses.dataclass(frozen=True)
class KnownLevels:
    """The levels that a fit saw of each factor, so that another is not taken for the reference.

    They are left out of comparisons, so a fitted model has the tree structure of its start.
    """

    by_factor: Mapping[str, tuple[str, ...]] = dataclasses.field(
        default_factory=dict, compare=False
    )


class Model(Tabular):
    """A hidden semi-Markov chain.

    Args:
        chain: A `Chain` or a `CompetingRisks`.
        emission: The law of a reading in each state.
        initial: The states' probabilities at each subject's first row, as a list or a dict by
            label; "stationary" for the long-run occupancy; or None, to condition on the first row.
        start: "entry" if the first stay begins at the first row, "equilibrium" if it is under way.
        end: "open" if nothing is known after the last row, "exit" if a jump follows it at once.
        effects: `{covariate: B}` multiplies the hazard of x → y by `exp(B[x, y] * value)`. B is a
            matrix or `{(x, y): number}`. A list of names starts every effect at 0.
        centre: `{covariate: value}` at which the chain is the baseline, so that the factor is
            `exp(B[x, y] * (value - centre))`. The default is 0 for each.
    """

    chain: AnyChain
    emission: Emission
    initial: Float[Array, " state"] | str | None
    start: Literal["entry", "equilibrium"] = eqx.field(static=True)
    end: Literal["open", "exit"] = eqx.field(static=True)
    effects: dict[str, Float[Array, "state state"]] | None
    known_levels: KnownLevels = eqx.field(static=True)
    centre: Centre | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        chain: AnyChain,
        emission: Emission = Observed(),  # noqa: B008
        *,
        initial: ArrayLike | Sequence[Any] | Mapping[Any, Any] | str | None = None,
        start: Literal["entry", "equilibrium"] = "entry",
        end: Literal["open", "exit"] = "open",
        effects: Mapping[str, Any] | Iterable[str] | None = None,
        centre: Mapping[str, float] | None = None,
    ) -> None:
        if not isinstance(chain, AnyChain):
            raise ModelError(
                f"a Model's first argument must be a Chain or a CompetingRisks, not {chain!r:.80}"
            )
        self.chain = chain
        self.emission = require_emission(emission, "a Model's second argument")
        emission._check_states(chain.states)
        self.initial = _initial(initial, chain.states)
        self.start = _choice(start, "start", ("entry", "equilibrium"))
        self.end = _choice(end, "end", ("open", "exit"))
        self.effects = _effects(effects, chain.states)
        self.known_levels = KnownLevels()
        self.centre = as_centre(centre, self.effects or ())
        if isinstance(self.initial, str):
            _require_finite_means(chain, _long_run_states(chain), 'initial="stationary"')
        elif start == "equilibrium" and not is_traced(self.initial):
            anywhere = np.ones(len(chain.states), bool)
            first = anywhere if initial is None else np.asarray(self.initial) > 0
            _require_finite_means(chain, first, 'start="equilibrium"')

    def _title(self) -> str:
        return f"Model of a {self.chain._title()}"

    def _rows(self) -> Rows:
        names = ("emission", "initial", "start", "end")
        return [
            *self.chain._rows(),
            *((name, value_text(getattr(self, name))) for name in names),
            *((f"effect of {k!r}", value_text(b)) for k, b in (self.effects or {}).items()),
            *((f"centre of {k!r}", f"{value:.15g}") for k, value in (self.centre or {}).items()),
        ]


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"the model is a {type(model).__name__}; give a Model(chain, emission)")


def with_known_levels(model: Model, levels: Mapping[str, tuple[str, ...]]) -> Model:
    """A copy of the model that knows these levels of its factors."""
    model = copy.copy(model)
    object.__setattr__(model, "known_levels", KnownLevels(dict(levels)))
    return model


def _choice(value: Any, name: str, choices: tuple[str, str]) -> Any:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f'{name} must be "{choices[0]}" or "{choices[1]}", but is {value!r:.80}')
    return str(value)


def _initial(initial: Any, states: tuple[Label, ...]) -> Array | str | None:
    if initial is None:
        return None
    if isinstance(initial, str):
        if initial != "stationary":
            raise ModelError(
                f'initial is {initial!r:.80}; give probabilities, "stationary" or None. '
                "To begin in one state, write {label: 1}"
            )
        return _Word(initial)
    if isinstance(initial, Mapping):
        by_index = {state_index(x, states, "initial"): p for x, p in initial.items()}
        initial = [by_index.get(x, 0.0) for x in range(len(states))]
    probabilities = as_floats(initial, "initial")
    if probabilities.shape != (len(states),):
        raise ModelError(
            f"initial has the shape {probabilities.shape}, but the chain has {len(states)} states; "
            "give a probability for each"
        )
    check_probabilities(probabilities, "initial", states)
    return probabilities


def _effects(effects: Any, states: tuple[Label, ...]) -> dict[str, Array] | None:
    if effects is None:
        return None
    if isinstance(effects, str) or not isinstance(effects, Iterable):
        raise ModelError(
            f"effects is {effects!r:.80}; give a list of covariates' names, or {{name: matrix}}"
        )
    names = distinct_labels(effects, "effects")
    check_covariate_count(len(names), len(states))
    for name in names:
        if not isinstance(name, str):
            raise ModelError(f"effects holds {name!r}; a covariate's name must be a string")
    given = effects if isinstance(effects, Mapping) else {name: {} for name in names}
    return {name: _effect(given[name], f"the effect of {name!r}", states) for name in names} or None


def check_covariate_count(count: int, n_states: int) -> None:
    limit = min(MAX_COVARIATES, MAX_EFFECTS // n_states**2)
    if count > limit:
        raise ModelError(
            f"effects names {count} covariates; the limit for {n_states} states is {limit}"
        )


def _effect(effect: Any, name: str, states: tuple[Label, ...]) -> Array:
    count = len(states)
    if isinstance(effect, Mapping):
        by_edge = {edge_index(edge, states, name): value for edge, value in effect.items()}
        effect = [[by_edge.get((x, y), 0.0) for y in range(count)] for x in range(count)]
    matrix = as_floats(effect, name)
    if matrix.shape != (count, count):
        raise ModelError(
            f"{name} has the shape {matrix.shape}; give a {count} by {count} matrix of log hazard "
            "ratios, or {(from, to): number}"
        )
    for x, y in () if is_traced(matrix) else np.argwhere(~np.isfinite(np.asarray(matrix))):
        raise ModelError(
            f"{name} is {np.asarray(matrix)[x, y]} from state {states[x]!r} to {states[y]!r}; "
            "it must be finite, and 0 for no effect"
        )
    return matrix


def _long_run_states(chain: AnyChain) -> np.ndarray:
    """The states that are visited for ever, wherever the chain begins."""
    edges = transitions(chain)
    for x in np.flatnonzero(~edges.any(1)) if len(edges) > 1 else ():
        raise ModelError(
            f'initial="stationary" needs a chain that never stops, but state {chain.states[x]!r} '
            "is absorbing; give initial as probabilities, or None"
        )
    reach = reachable(edges)
    if not reach.all(0).any():
        recurrent = np.flatnonzero((reach <= reach.T).all(1))
        x, y = recurrent[0], next(y for y in recurrent if not reach[recurrent[0], y])
        raise ModelError(
            f'initial="stationary" needs one long-run law, but the states {chain.states[x]!r} and '
            f"{chain.states[y]!r} never lead to each other; give initial as probabilities, or None"
        )
    return reach.all(0)


def _require_finite_means(chain: AnyChain, needed: np.ndarray, option: str) -> None:
    if is_traced(chain):
        return
    for x, own in channels(chain).by_source().items():
        drawn = [True] * len(own.laws) if own.weight is None else own.weight > 0
        tails = [
            law._tail_power() for law, w in zip(own.laws, drawn, strict=True) if w and needed[x]
        ]
        if tails and (sum(tails) if own.weight is None else min(tails)) <= 1 + 1e-9:
            raise ModelError(
                f"{option} needs finite mean stays, but the stay in state {chain.states[x]!r} has "
                "none; use a lighter tail (a shape above 1 for Lomax and LogLogistic, and not "
                'below 0 for Gompertz), or start="entry" with initial probabilities'
            )
