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
from .chains import AnyChain
from .channels import channels, transitions
from .covariates.centre import Centre, as_centre
from .covariates.effects import Limits, as_effects
from .covariates.regression import Target, covariates_of, regressors
from .covariates.trend import Trend, trend_names
from .display import Rows, Tabular, value_text
from .emissions import Emission, Observed
from .emissions.base import require_emission
from .graph import reachable
from .labels import Label, state_index
from .parameters.catalogue import Parts
from .parameters.targets import as_regression
from .values import as_floats, check_probabilities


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
            matrix or `{(x, y): number}`. A list of names starts every effect at 0, and a set `{(x,
            y), ...}` in B's place does so on those transitions alone.
        regression: `{parameter: {covariate: coefficient}}`, or a list of covariates to start at 0.
            A parameter is named as in a fit's summary, or by a prefix. A real one gains coefficient
            × value. Any other is multiplied by the exponential of that, and a row of probabilities
            is then normalised.
        trend: A `Trend`, whose covariates are functions of the time column. They take `effects`.
        centre: `{covariate: value}` at which the model is the baseline, so that the factor is
            `exp(B[x, y] * (value - centre))`. The default is 0 for each.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
        >>> model = ct.Model(chain, ct.Normal(mean=[0, 2], sd=1), initial=[1, 0], effects=["age"])
        >>> model.effects["age"].shape
        (2, 2)
    """

    chain: AnyChain
    emission: Emission
    initial: Float[Array, " state"] | str | None
    start: Literal["entry", "equilibrium"] = eqx.field(static=True)
    end: Literal["open", "exit"] = eqx.field(static=True)
    effects: dict[str, Float[Array, "state state"]] | None
    known_levels: KnownLevels = eqx.field(static=True)
    centre: Centre | None = eqx.field(static=True, default=None)
    regression: dict[str, dict[str, Float[Array, ""]]] | None = None
    trend: Trend | None = eqx.field(static=True, default=None)
    # For the library: where the regression's parameters lie, and the effects' chosen transitions.
    targets: tuple[Target, ...] = eqx.field(static=True, default=())
    limits: Limits = eqx.field(static=True, default=())

    def __init__(
        self,
        chain: AnyChain,
        emission: Emission = Observed(),  # noqa: B008
        *,
        initial: ArrayLike | Sequence[Any] | Mapping[Any, Any] | str | None = None,
        start: Literal["entry", "equilibrium"] = "entry",
        end: Literal["open", "exit"] = "open",
        effects: Mapping[str, Any] | Iterable[str] | None = None,
        regression: Mapping[str, Mapping[str, Any] | Iterable[str]] | None = None,
        trend: Trend | None = None,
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
        if not isinstance(trend, Trend | None):
            raise ModelError(f"trend is {trend!r:.80}; give a Trend, such as Trend(degree=1)")
        self.trend, (self.effects, self.limits) = trend, as_effects(effects, chain, trend)
        parts = Parts(chain, emission, self.initial)
        self.regression, self.targets = as_regression(regression, parts)
        for name in {"trend", *trend_names(trend)} & {*regressors(self)} if trend else ():
            raise ModelError(
                f"regression names {name!r}, but a trend acts only through effects; for a reading "
                "that changes with time, give the time column as a covariate too"
            )
        self.known_levels = KnownLevels()
        self.centre = as_centre(centre, covariates_of(self))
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
            *([("trend", repr(self.trend))] if self.trend else []),
            *(
                (f"{k!r} on {target.name}", value_text(b))
                for target in self.targets
                for k, b in (self.regression or {})[target.name].items()
            ),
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
