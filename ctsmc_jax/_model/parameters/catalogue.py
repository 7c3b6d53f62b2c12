"""Every number in a model that could be estimated, with its name and its constraint."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..chains import Chain, CompetingRisks
from ..channels import is_markov, transitions
from ..covariates.effects import Limits, acts_on
from ..covariates.regression import Target
from ..family import Declared, Family, declarations, is_built_in
from ..waiting import Waiting
from .slots import Parameter, Total, flatten, unflatten
from .supports import check_support, declared_support, guess_support

_RATIOS = {"real": "", "probability": "odds ratio", "simplex": "odds ratio"}


class Parts(NamedTuple):
    """What a `Catalogue` reads of a `Model`, for one that is still being made."""

    chain: Any
    emission: Any
    initial: Any
    effects: None = None
    regression: None = None
    targets: tuple[()] = ()
    limits: tuple[()] = ()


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
        for index, found in self._array(slots, name, path, declared_support(known), axes):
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
            support = (
                stated
                or self._supports.get(name)
                or guess_support(family, leaf, self.values[slots])
            )
            check_support(name, support, self.values[slots])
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


def _ratio(family: Family, known: Declared) -> str:
    if not isinstance(family, Waiting):
        return ""
    if known.support == "real":
        return "time ratio" if known.role == "log scale" else ""
    return {1: "time ratio", -1: "hazard ratio"}.get(known.time_power, "")
