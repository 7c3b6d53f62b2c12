"""Every number in a model that could be estimated, with its name and its constraint.

A model's float arrays are laid end to end, and a *slot* is a place in that vector. Two kinds of
slot hold a rate instead of what the model keeps there: the `jump` of a Markov chain, and the
diagonal of a phase-type generator, which holds the rate of ending.
"""

import dataclasses
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ..._arrays import AnyArray
from ..._errors import ModelError
from ..._model.chains import Chain, CompetingRisks
from ..._model.channels import is_markov, transitions
from ..._model.emissions import Categorical, Independent, Normal, Poisson, levels_of
from ..._model.laws import Gompertz, LogLogistic, Weibull
from ..._model.mixture import Mixture
from ..._model.model import Model
from ..._model.phase_type import PhaseType
from ..._model.waiting import Waiting, is_built_in

SUPPORTS = ("real", "positive", "probability", "simplex", "fixed")
# Without a declared support, these names decide it for the fields of a user's own class.
_LOCATIONS = ("mu", "mean", "loc", "location", "intercept", "slope", "drift")
_SPREADS = ("sd", "sigma", "scale", "variance", "rate", "shape", "concentration", "df")


class Parameter(NamedTuple):
    """One number of a model.

    Attributes:
        name: As the summary prints it.
        path: The attribute of the model that holds it.
        row: Slots with the same row are probabilities that sum to 1.
        reference: Whether it is the natural one to take its row's odds against.
        role: What decides its unit and its limits: "effect", "sd", "shape", "scale", "own" or "".
        source: An effect's covariate, the column of readings that an sd describes, or the slot of
            the shape that goes with a scale.
        gauges: Slots whose size is its natural unit.
        state: The state that is left, for the parameter of a law that competes with others.
    """

    name: str
    path: str
    slot: int
    support: str
    row: int | None = None
    reference: bool = False
    role: str = ""
    source: str | int | None = None
    gauges: tuple[int, ...] = ()
    state: Hashable = None


class Total(NamedTuple):
    """Rates whose sum, times `sign`, belongs in `slot`. If positive, they become its shares."""

    slot: int
    members: tuple[int, ...]
    sign: int


def flatten(model: Model) -> Float[np.ndarray, " slot"]:
    leaves = jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array))
    return np.concatenate([np.zeros(0), *(np.asarray(leaf, float).ravel() for leaf in leaves)])


def unflatten(like: Model, flat: Float[AnyArray, " slot"]) -> Model:
    """A model of the same structure, with these numbers. Nothing is checked."""
    leaves, structure = jax.tree.flatten(like)
    end = 0
    for place, leaf in enumerate(leaves):
        if eqx.is_inexact_array(leaf):
            start, end = end, end + leaf.size
            leaves[place] = flat[start:end].reshape(leaf.shape)
    return jax.tree.unflatten(structure, leaves)


class Catalogue:
    """The `parameters` of a model, the `values` in its slots, and the `totals` of its rates.

    Args:
        as_rates: Whether a Markov `Chain` is described by its transition rates.
        supports: The supports of users' own parameters by name, where they are already settled.
    """

    def __init__(self, model: Model, as_rates: bool, supports: Mapping[str, str]) -> None:
        self.values = flatten(model)
        self.totals: list[Total] = []
        self._states, self._supports = model.chain.states, supports
        floats = eqx.filter(model, eqx.is_inexact_array)
        slots = unflatten(floats, np.arange(len(self.values)))
        edges = np.argwhere(transitions(model.chain)).tolist()
        self.parameters = [
            *self._chain(slots.chain, edges, as_rates and is_markov(model.chain)),
            *self._emission(slots.emission, "emission", 0),
            *self._initial(slots.initial),
            *self._effects(slots.effects or {}, edges),
        ]

    def _edge(self, x: int, y: int) -> str:
        return f"[{self._states[x]}->{self._states[y]}]"

    def _chain(self, chain: Any, edges: list[list[int]], as_rates: bool) -> Iterator[Parameter]:
        if isinstance(chain, CompetingRisks):
            for (x, y), law in chain.laws.items():
                for found in self._law(law, f"[{x}->{y}]", f"chain.laws[{x!r}, {y!r}]"):
                    yield found._replace(state=x)
            return
        for x, wait in enumerate(chain.waiting):
            names = {int(chain.jump[x, y]): self._edge(x, y) for start, y in edges if start == x}
            if wait is not None and as_rates:
                yield from self._rates(chain, x, names)
                continue
            label, path = self._states[x], f"chain.waiting[{x}]"
            if isinstance(wait, dict):
                for y, law in wait.items():
                    if int(chain.jump[x, self._states.index(y)]) in names:
                        yield from self._law(law, f"[{label}->{y}]", f"{path}[{y!r}]")
            elif wait is not None:
                yield from self._law(wait, f"[{label}]", path)
            yield from self._row({s: f"jump{edge}" for s, edge in names.items()}, "chain.jump")

    def _rates(self, chain: Chain, x: int, names: dict[int, str]) -> Iterator[Parameter]:
        total = int(chain.waiting[x].rate)  # pyright: ignore
        self.values[list(names)] *= self.values[total]
        self.totals.append(Total(total, tuple(names), 1))
        for slot, edge in names.items():
            yield Parameter(f"rate{edge}", "chain", slot, "positive")

    def _row(self, names: dict[int, str], path: str, reference: int = -1) -> Iterator[Parameter]:
        for slot, name in names.items():
            if self.values[slot] > 0:
                yield Parameter(name, path, int(slot), "simplex", min(names), slot == reference)

    def _law(self, law: Any, place: str, path: str) -> Iterator[Parameter]:
        if not is_built_in(type(law)):
            yield from self._own(law, "", place, path)
        elif isinstance(law, Mixture):
            slots = np.asarray(law.weights).tolist()
            names = {slot: f"weights{place}[{i}]" for i, slot in enumerate(slots)}
            yield from self._row(names, f"{path}.weights")
            for i, part in enumerate(law.laws):
                yield from self._law(part, f"{place}[{i}]", f"{path}.laws[{i}]")
        elif isinstance(law, PhaseType):
            yield from self._phases(law, place, path)
        else:
            for name in (field.name for field in dataclasses.fields(law)):
                slot = int(getattr(law, name))
                found = Parameter(name + place, f"{path}.{name}", slot, "positive")
                if isinstance(law, Gompertz) and name == "shape":
                    yield found._replace(support="real", gauges=(slot, int(law.rate)))
                elif name == "scale" and isinstance(law, Weibull | LogLogistic):
                    yield found._replace(role="scale", source=int(law.shape))
                elif name == "mu":
                    yield found._replace(support="real")
                else:
                    yield found._replace(role="shape" if name in ("shape", "sigma") else "")

    def _phases(self, law: PhaseType, place: str, path: str) -> Iterator[Parameter]:
        slots = np.asarray(law.initial).tolist()
        names = {slot: f"phase_initial{place}[{i}]" for i, slot in enumerate(slots)}
        yield from self._row(names, f"{path}.initial")
        for i, row in enumerate(np.asarray(law.generator).tolist()):
            ending = -self.values[row].sum()
            self.values[row[i]] = ending if ending > -1e-6 * self.values[row[i]] else 0.0
            self.totals.append(Total(row[i], tuple(row), -1))
            for j in np.flatnonzero(self.values[row]):
                name = f"phase_rate{place}[{i}->{'end' if i == j else j}]"
                yield Parameter(name, f"{path}.generator", row[j], "positive")

    def _emission(self, emission: Any, path: str, column: int) -> Iterator[Parameter]:
        def by_state(field: str, support: str) -> Iterator[Parameter]:
            slots = np.asarray(getattr(emission, field))
            for x, slot in enumerate(slots.ravel().tolist()):
                place = f"[{self._states[x]}]" if slots.ndim else ""
                yield Parameter(f"{path}.{field}{place}", f"{path}.{field}", slot, support)

        if isinstance(emission, Independent):
            for part, inner in enumerate(emission.parts):
                yield from self._emission(inner, f"{path}.parts[{part}]", part)
        elif type(emission) is Normal:
            sds = np.broadcast_to(np.asarray(emission.sd), len(self._states)).tolist()
            for mean, sd in zip(by_state("mean", "real"), sds, strict=False):
                yield mean._replace(gauges=(sd,))
            yield from (p._replace(role="sd", source=column) for p in by_state("sd", "positive"))
        elif type(emission) is Poisson:
            yield from (p for p in by_state("rate", "positive") if self.values[p.slot] > 0)
        elif type(emission) is Categorical:
            levels = levels_of(emission, self._states) or ()
            for state, row in zip(self._states, np.asarray(emission.probs).tolist(), strict=True):
                names = {row[k]: f"{path}.probs[{state},{level}]" for k, level in enumerate(levels)}
                correct = row[levels.index(state)] if state in levels else -1
                yield from self._row(names, f"{path}.probs", correct)
        else:
            yield from self._own(emission, f"{path}.", "", path)

    def _initial(self, slots: Any) -> Iterator[Parameter]:
        if isinstance(slots, np.ndarray):
            names = [f"initial[{state}]" for state in self._states]
            yield from self._row(dict(zip(slots.tolist(), names, strict=True)), "initial")

    def _effects(self, effects: dict[str, Any], edges: list[list[int]]) -> Iterator[Parameter]:
        for covariate, slots in effects.items():
            for x, y in edges:
                name, path = f"effects.{covariate}{self._edge(x, y)}", f"effects[{covariate!r}]"
                yield Parameter(
                    name, path, int(slots[x, y]), "real", role="effect", source=covariate
                )

    def _own(self, module: Any, prefix: str, place: str, path: str) -> Iterator[Parameter]:
        """The fields of a user's own law or emission."""
        for field in dataclasses.fields(module):
            value = getattr(module, field.name)
            declared = field.metadata.get("support")
            if isinstance(value, Waiting) and declared is None:
                for found in self._law(value, place, f"{path}.{field.name}"):
                    yield found._replace(name=f"{prefix}{field.name}.{found.name}")
                continue
            for keys, slots in jax.tree.leaves_with_path(value):
                if slots.size:
                    leaf = field.name + jax.tree_util.keystr(keys)
                    name = prefix + leaf + place
                    guess = _guess(module, leaf, self.values[slots])
                    support = declared or self._supports.get(name, guess)
                    yield from self._array(slots, name, f"{path}.{leaf}", support)

    def _array(self, slots: np.ndarray, name: str, path: str, support: str) -> Iterator[Parameter]:
        _check_support(name, support, self.values[slots])
        for index in np.ndindex(slots.shape):
            slot = int(slots[index])
            if support in ("real", "fixed") or self.values[slot] > 0:
                place = f"[{','.join(map(str, index))}]" if index else ""
                row = int(slots[index[:-1]].min()) if support == "simplex" else None
                yield Parameter(name + place, path, slot, support, row, role="own", source=name)


def _guess(module: Any, field: str, values: np.ndarray) -> str:
    if isinstance(module, Waiting):
        positive = field not in _LOCATIONS and not field.startswith("log_") and "." not in field
    else:
        positive = field in _SPREADS
    return "positive" if positive and np.all(values > 0) else "real"


def _check_support(name: str, support: str, values: np.ndarray) -> None:
    if support not in SUPPORTS:
        raise ModelError(f"{name} declares the support {support!r}; use one of {SUPPORTS}")
    valid = np.isfinite(values).all() or support == "fixed"
    if support in ("positive", "probability", "simplex"):
        valid &= np.all(values >= 0) and (support != "probability" or np.all(values < 1))
    if support == "simplex":
        valid &= np.ndim(values) > 0 and np.allclose(values.sum(-1), 1)
    if not valid:
        raise ModelError(f"{name} is {values}, outside its support {support!r}; start it inside")
