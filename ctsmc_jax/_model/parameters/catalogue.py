"""Every number in a model that could be estimated, with its name and its constraint.

A model's float arrays are laid end to end, and a *slot* is a place in that vector. Two kinds of
slot hold a rate instead of what the model keeps there: the `jump` of a Markov chain, and the
diagonal of a phase-type generator, which holds the rate of ending.
"""

import dataclasses
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ..._arrays import AnyArray
from ..._errors import ModelError
from ..chains import Chain, CompetingRisks
from ..channels import is_markov, transitions
from ..effects import Limits, acts_on
from ..family import Declared, Family, declarations, is_built_in
from ..regression import Target
from ..waiting import Waiting

SUPPORTS = ("real", "positive", "probability", "simplex", "fixed")
# Without a declared support, these names decide it for the fields of a user's own class.
_LOCATIONS = ("mu", "mean", "loc", "location", "intercept", "slope", "drift")
_SPREADS = ("sd", "sigma", "scale", "variance", "rate", "shape", "concentration", "df")
_RATIOS = {"real": "", "probability": "odds ratio", "simplex": "odds ratio"}

Tree = TypeVar("Tree")


class Parts(NamedTuple):
    """What a `Catalogue` reads of a `Model`, for one that is still being made."""

    chain: Any
    emission: Any
    initial: Any
    effects: None = None
    regression: None = None
    targets: tuple[()] = ()
    limits: tuple[()] = ()


class Parameter(NamedTuple):
    """One number of a model.

    Attributes:
        name: As the summary prints it.
        path: The attribute of the model that holds it.
        row: Slots with the same row are probabilities that sum to 1.
        reference: Whether it is the natural one to take its row's odds against.
        role: What decides its unit and its limits: "effect", "coefficient", "sd", "shape",
            "scale", "covariance", "own" or "".
        source: The covariate of an effect or a coefficient, the column of readings that an sd
            describes, or the slot of the shape that goes with a scale.
        gauges: Slots whose size, to the `power`, is its natural unit.
        state: The state that is left, for the parameter of a law that competes with others.
        ratio: What the exponential of a coefficient on it is called; "" if it is a difference.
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
    ratio: str = ""

    @property
    def is_slope(self) -> bool:
        """Whether it multiplies a covariate."""
        return self.role in ("effect", "coefficient")

    power: float = 1.0


class Total(NamedTuple):
    """Rates whose sum, times `sign`, belongs in `slot`. If positive, they become its shares."""

    slot: int
    members: tuple[int, ...]
    sign: int


def flatten(model: Any) -> Float[np.ndarray, " slot"]:
    leaves = jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array))
    return np.concatenate([np.zeros(0), *(np.asarray(leaf, float).ravel() for leaf in leaves)])


def unflatten(like: Tree, flat: Float[AnyArray, " slot"]) -> Tree:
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
        traced: Whether values are stand-ins, so that any rate between phases may be positive.
    """

    def __init__(
        self, model: Any, as_rates: bool, supports: Mapping[str, str], traced: bool = False
    ) -> None:
        self.values = flatten(model)
        self.totals: list[Total] = []
        self.matrices: list[np.ndarray] = []
        self._states, self._supports, self._traced = model.chain.states, supports, traced
        floats = eqx.filter(model, eqx.is_inexact_array)
        slots = unflatten(floats, np.arange(len(self.values)))
        edges = np.argwhere(transitions(model.chain)).tolist()
        self.parameters = [
            *self._chain(slots.chain, edges, as_rates and is_markov(model.chain)),
            *self._family(slots.emission, "", "emission"),
            *self._initial(slots.initial),
            *self._effects(slots.effects or {}, edges, model.limits),
        ]
        self.parameters += self._coefficients(slots, model.targets)

    def _edge(self, x: int, y: int) -> str:
        return f"[{self._states[x]}->{self._states[y]}]"

    def _chain(self, chain: Any, edges: list[list[int]], as_rates: bool) -> Iterator[Parameter]:
        if isinstance(chain, CompetingRisks):
            for (x, y), law in chain.laws.items():
                for found in self._family(law, f"[{x}->{y}]", f"chain.laws[{x!r}, {y!r}]"):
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
                        yield from self._family(law, f"[{label}->{y}]", f"{path}[{y!r}]")
            elif wait is not None:
                yield from self._family(wait, f"[{label}]", path)
            yield from self._row({s: f"jump{edge}" for s, edge in names.items()}, "chain.jump")

    def _rates(self, chain: Chain, x: int, names: dict[int, str]) -> Iterator[Parameter]:
        total = int(chain.waiting[x].rate)  # pyright: ignore
        self.values[list(names)] *= self.values[total]
        self.totals.append(Total(total, tuple(names), 1))
        for slot, edge in names.items():
            yield Parameter(f"rate{edge}", "chain", slot, "positive")

    def _row(self, names: dict[int, str], path: str) -> Iterator[Parameter]:
        for slot, name in names.items():
            if self.values[slot] > 0:
                yield Parameter(name, path, int(slot), "simplex", min(names))

    def _family(
        self, family: Family, place: str, path: str, column: int = 0
    ) -> Iterator[Parameter]:
        """A law's parameters are named by its `place` in the chain, an emission's by its path."""
        is_law = isinstance(family, Waiting)
        prefix, declared = "" if is_law else f"{path}.", declarations(type(family))
        for field in dataclasses.fields(family):
            known, value = declared.get(field.name), getattr(family, field.name)
            if field.metadata.get("static"):
                continue
            if known is None or not self._follows(family, known, prefix + field.name + place):
                yield from self._own(family, field, prefix, place, path)
                continue
            name, inner = prefix + (known.name or field.name) + place, f"{path}.{field.name}"
            if known.support == "parts":
                for i, part in enumerate(value):
                    yield from self._family(part, f"{place}[{i}]" * is_law, f"{inner}[{i}]", i)
            elif known.support == "generator":
                yield from self._phases(value, name, inner)
            elif known.support == "covariance":
                yield from self._covariances(value, name, inner)
            else:
                yield from self._declared(family, value, known, name, inner, column)

    def _follows(self, family: Family, known: Declared, name: str) -> bool:
        """Whether a field is named as in the built-in family. A subclass's arrays are numbered."""
        if known.support == "parts" and not isinstance(family, Waiting):
            return True
        inherited = known.support in ("generator", "covariance") and name not in self._supports
        return inherited or is_built_in(type(family))

    def _declared(
        self, family: Family, slots: np.ndarray, known: Declared, name: str, path: str, column: int
    ) -> Iterator[Parameter]:
        def beside(field: str, index: tuple[int, ...]) -> int:
            others = getattr(family, field)
            others = np.diagonal(others, 0, -2, -1) if field in variances else others
            return int(np.broadcast_arrays(others, slots)[0][..., *index].flat[0])

        variances = {k for k, v in declarations(type(family)).items() if v.support == "covariance"}
        # With fewer axes than it may have, it is shared by the states.
        axes = family._axis_labels(self._states) if slots.ndim == max(known.ndim) else ()
        for index, found in self._array(slots, name, path, _support(known), axes):
            labels = [axis[i] for axis, i in zip(axes, index, strict=False)]
            source = beside(known.source, index) if known.source else None
            yield found._replace(
                # A row's odds are taken against the correct reading.
                reference=len(labels) == 2 and labels[0] == labels[1],
                role=known.role,
                source=column if known.role == "sd" else source,
                gauges=tuple(beside(field, index) for field in known.gauges),
                ratio=_ratio(family, known),
                power=0.5 if variances else 1.0,
            )

    def _covariances(self, slots: np.ndarray, name: str, path: str) -> Iterator[Parameter]:
        self.matrices.append(slots.reshape(-1, *slots.shape[-2:]))
        axes = (self._states,) * (slots.ndim - 2)
        for (*_, i, j), found in self._array(slots, name, path, "real", axes):
            if i >= j:
                yield found._replace(support="positive" if i == j else "real", role="covariance")

    def _phases(self, generator: np.ndarray, name: str, path: str) -> Iterator[Parameter]:
        for i, row in enumerate(generator.tolist()):
            ending = -self.values[row].sum()
            self.values[row[i]] = ending if ending > -1e-6 * self.values[row[i]] else 0.0
            if self._traced and ending < 0:
                self.values[row[i]] = 1.0
            self.totals.append(Total(row[i], tuple(row), -1))
            for j in np.flatnonzero(self.values[row]):
                yield Parameter(f"{name}[{i}->{'end' if i == j else j}]", path, row[j], "positive")

    def _initial(self, slots: Any) -> Iterator[Parameter]:
        if isinstance(slots, np.ndarray):
            names = [f"initial[{state}]" for state in self._states]
            yield from self._row(dict(zip(slots.tolist(), names, strict=True)), "initial")

    def _effects(
        self, effects: dict[str, Any], edges: list[list[int]], limits: Limits
    ) -> Iterator[Parameter]:
        for covariate, slots in effects.items():
            acts = acts_on(limits, covariate, len(slots))
            for x, y in (edge for edge in edges if acts[tuple(edge)]):
                name, path = f"effects.{covariate}{self._edge(x, y)}", f"effects[{covariate!r}]"
                found = Parameter(name, path, int(slots[x, y]), "real", ratio="hazard ratio")
                yield found._replace(role="effect", source=covariate)

    def _coefficients(self, slots: Any, targets: Sequence[Target]) -> list[Parameter]:
        """By covariate. Each has the unit of the parameter on which it acts."""
        by_name, found = {p.name: p for p in self.parameters}, []
        for name, *_, link in targets:
            on = by_name.get(name, Parameter(name, "", 0, link))
            ratio = "hazard ratio" if link == "rates" else on.ratio or _RATIOS.get(link, "ratio")
            for covariate, slot in slots.regression[name].items():
                path = f"regression[{name!r}][{covariate!r}]"
                own = Parameter(f"{covariate}:{name}", path, int(slot), "real", ratio=ratio)
                own = own._replace(role="coefficient", source=covariate)
                found.append(own._replace(gauges=on.gauges, power=on.power))
        return sorted(found, key=lambda p: str(p.source))

    def _own(
        self, family: Family, field: dataclasses.Field, prefix: str, place: str, path: str
    ) -> Iterator[Parameter]:
        """A field of a user's own law or emission."""
        value, stated = getattr(family, field.name), field.metadata.get("support")
        if isinstance(value, Waiting) and stated is None:
            for found in self._family(value, place, f"{path}.{field.name}"):
                yield found._replace(name=f"{prefix}{field.name}.{found.name}")
            return
        for keys, slots in jax.tree.leaves_with_path(value):
            if not slots.size:
                continue
            leaf = field.name + jax.tree_util.keystr(keys)
            name = prefix + leaf + place
            support = stated or self._supports.get(name) or _guess(family, leaf, self.values[slots])
            _check_support(name, support, self.values[slots])
            for _, found in self._array(slots, name, f"{path}.{leaf}", support):
                yield found._replace(role="own", source=name)

    def _array(
        self, slots: np.ndarray, name: str, path: str, support: str, axes: Sequence[Any] = ()
    ) -> Iterator[tuple[tuple[int, ...], Parameter]]:
        """The entries with their indices, but for zeros and certainties that must stay so."""
        for index in np.ndindex(slots.shape):
            slot = int(slots[index])
            certain = support == "probability" and self.values[slot] == 1
            if support in ("real", "fixed") or (self.values[slot] > 0 and not certain):
                labels = [axes[k][i] if k < len(axes) else i for k, i in enumerate(index)]
                place = f"[{','.join(map(str, labels))}]" if index else ""
                row = int(slots[index[:-1]][0]) if support == "simplex" else None
                yield index, Parameter(name + place, path, slot, support, row)


def _support(known: Declared) -> str:
    return "positive" if known.support == "non-negative" else known.support


def _ratio(family: Family, known: Declared) -> str:
    if not isinstance(family, Waiting):
        return ""
    if known.support == "real":
        return "time ratio" if known.role == "log scale" else ""
    return {1: "time ratio", -1: "hazard ratio"}.get(known.time_power, "")


def _guess(family: Family, field: str, values: np.ndarray) -> str:
    """The support of a field that a user's class inherits, or else the one its name implies."""
    if known := declarations(type(family)).get(field):
        return _support(known)
    if isinstance(family, Waiting):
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
