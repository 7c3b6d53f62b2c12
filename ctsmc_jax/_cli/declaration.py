"""The `Model` that a model file's tables declare.

A parameter that the file leaves out takes a placeholder, which `fit` replaces. Placeholders are a
hair off round numbers, so that they can be told from the file's own in the finished model.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._data.labels import folded, listing, match, quote, suggestion
from .._errors import ModelError
from .._model.chains import AnyChain, Chain, CompetingRisks
from .._model.channels import transitions
from .._model.covariates.effects import as_effects, check_covariate_count
from .._model.emissions import EMISSIONS, Categorical, Emission, Independent
from .._model.family import Declared, declarations, replace
from .._model.labels import Label, check_state_count, distinct_labels
from .._model.laws import LAWS
from .._model.model import Model
from .._model.waiting import Waiting
from .data_keys import section_reading
from .predictors import read_regression, read_trend
from .sections import CODE, LABEL, Section, choose, expect, numbers, one_number, several, tagged

_LAW_KEYS = {name: list(declarations(kind)) for name, kind in LAWS.items()}
# The laws that can be named alone, since each parameter is one number.
FAMILIES = [
    name
    for name, kind in LAWS.items()
    if all(field.ndim == (0,) and field.support != "parts" for field in declarations(kind).values())
]
_EMISSION_KEYS = {
    name: list(declarations(kind))
    for name, kind in EMISSIONS.items()
    if name not in ("Given", "Independent")
}
_EMISSION_KEYS["Categorical"] += ["levels", "misread"]
_ARROW = re.compile("->|→")
_MISREAD = 0.1
_OFF = 1 + np.pi * 1e-10
MAX_PROBABILITIES = 2**20

Edge = tuple[Label, Label]


@contextmanager
def within(place: str) -> Iterator[None]:
    """Say where in the file a `ModelError` arose."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{place}: {error}") from None


class Declaration:
    """The `model`, its `placeholders`, and the names of the effects that are `idle`, being on
    transitions that the file does not list."""

    def __init__(self, file: Section) -> None:
        options = Section(
            file.get("model", default={}),
            "[model]",
            ("states", "initial", "start", "end", "centre"),
        )
        if "states" not in options:
            raise ModelError("[model] needs the states, as in states = [1, 2, 3]")
        self.states = distinct_labels(options.several("states", *LABEL), "states in [model]")
        check_state_count(len(self.states))
        self._places, self._numbers, self.idle = {}, 0, set()
        self.placeholders: set[float] = set()
        self._columns = len(section_reading(file.get("data", default={})).get("value", [])) or 1
        chain = self._chain(file)
        trend, covariates = read_trend(file), file.get("covariates", dict, default={})
        effects, chosen = self._effects(({"trend": "all"} if trend else {}) | covariates, chain)
        model = Model(
            chain,
            self._emissions(file.get("emission", default="Observed")),
            initial=self._initial(options),
            start=choose(options.get("start", default="entry"), "start", ("entry", "equilibrium")),  # pyright: ignore
            end=choose(options.get("end", default="open"), "end", ("open", "exit")),  # pyright: ignore
            effects=effects,
            regression=read_regression(file, lambda: self._placeholder(_OFF - 1)),
            trend=trend,
            centre=options.get("centre", dict),
        )
        self.model = replace(model, limits=as_effects(chosen, chain, trend)[1])

    def _find(self, word: Label) -> int:
        if word not in self._places:
            self._places[word] = match([word], self.states, fold=True)[0]
        return self._places[word]

    def _state(self, word: Any, name: str) -> Label:
        if (place := self._find(expect(word, name, *LABEL))) < 0:
            raise ModelError(
                f"{name} names the state {quote(word)}, but the states are {listing(self.states)}"
                + suggestion(word, self.states)
            )
        return self.states[place]

    def _edge(self, key: Any, name: str) -> Edge:
        """A label may itself hold an arrow, so every arrow is tried."""
        arrows = list(_ARROW.finditer(expect(key, name, str)))[:8]
        sides = [(key[: arrow.start()].strip(), key[arrow.end() :].strip()) for arrow in arrows]
        if not sides:
            raise ModelError(f'{name} has {quote(key)}; write a transition as "from -> to"')
        source, target = next((pair for pair in sides if min(map(self._find, pair)) >= 0), sides[0])
        return self._state(source, name), self._state(target, name)

    def _keyed(self, table: Any, name: str, read: Callable[[Any, str], Any]) -> dict[Any, Any]:
        """A table by state or by transition, none of which may come twice."""
        entries = {}
        for key, value in expect(table, name, dict).items():
            if (known := read(key, name)) in entries:
                raise ModelError(f"{name} has {quote(key)} twice, spelled differently; delete one")
            entries[known] = value
        return entries

    def _by_state(self, value: Any, name: str, rest: float | None = None) -> Any:
        """Numbers in the states' order, from a list or from a table by state."""
        if not isinstance(value, dict):
            return numbers(value, name)
        given = self._keyed(value, name, self._state)
        if rest is None and (absent := [state for state in self.states if state not in given]):
            raise ModelError(f"{name} lacks {listing(absent)}; give a number for every state")
        return numbers([given.get(state, rest) for state in self.states], name)

    def _placeholder(self, values: Any) -> Any:
        # The only share of a whole is no guess.
        self.placeholders |= set(np.ravel(values).tolist()) - {1.0}
        return values

    def _shares(self, count: int) -> np.ndarray:
        shares = np.append(_OFF, np.ones(max(count - 1, 0)))
        return self._placeholder(shares / shares.sum())

    def _chain(self, file: Section) -> AnyChain:
        if bool(file.get("transitions", dict)) == bool(file.get("stays", dict)):
            raise ModelError(
                'give either [transitions], with lines such as "1 -> 2" = "Weibull", or [stays]'
            )
        if table := file.get("transitions"):
            entries = self._keyed(table, "[transitions]", self._edge)
            laws = {(x, y): self._law(law, f'"{x} -> {y}"')[0] for (x, y), law in entries.items()}
            return CompetingRisks(laws, self.states)
        jump, waiting = np.zeros((len(self.states),) * 2), {}
        for state, entry in self._keyed(file.get("stays"), "[stays]", self._state).items():
            name = f"the stay in {quote(state)}"
            waiting[state], section = self._law(entry, name, "to")
            if not (targets := section.get("to", default=[])) and targets != 0:
                raise ModelError(f'{name} needs destinations: {{ law = "Gamma", to = [...] }}')
            row = jump[self.states.index(state)]
            if isinstance(targets, dict):
                row[:] = [one_number(p, name) for p in self._by_state(targets, name, rest=0)]
            else:
                places = sorted({self._find(self._state(y, name)) for y in several(targets, name)})
                row[places] = self._shares(len(places))
        return Chain(jump, waiting, self.states)

    def _law(
        self, entry: Any, name: str, *other_keys: str, offset: float = 0.0
    ) -> tuple[Waiting, Section]:
        """`offset` sets a mixture's placeholders apart, since no gradient parts equal laws."""
        family, section = tagged(entry, name, "law", _LAW_KEYS, other_keys)
        fields, given, parts = declarations(LAWS[family]), {}, []
        for key in (key for key, field in fields.items() if field.support == "parts"):
            given[key] = parts = [
                self._law(part, f"a law in {name}", offset=offset + place)[0]
                for place, part in enumerate(section.several(key))
            ]
        for key, field in fields.items():
            if 0 in field.ndim and field.support != "fixed" and key not in given:
                # A factor must change it, so it is not 0.
                start = field.start or (0.01 if field.support == "real" else 1)
                given[key] = section.numbers(key, self._placeholder(_OFF * (1 + offset) * start))
            elif key not in given:
                given[key] = section.numbers(key, self._shares(len(parts)) if parts else None)
        if absent := [key for key, value in given.items() if value is None]:
            raise ModelError(f"{name} needs {' and '.join(absent)}, for which there is no default")
        with within(name):
            return LAWS[family](**given), section

    def _emissions(self, entry: Any) -> Emission:
        if not isinstance(entry, list):
            return self._emission(entry)
        parts = [self._emission(part) for part in entry]
        return parts[0] if len(parts) == 1 else Independent(*parts)

    def _emission(self, entry: Any) -> Emission:
        kind, section = tagged(entry, "[emission]", "type", _EMISSION_KEYS)
        ones = np.ones(len(self.states))
        if kind != "Categorical":
            given = {
                key: self._by_state(section.get(key), f"{key} in [emission]")
                if key in section
                else self._unset(key, field)
                for key, field in declarations(EMISSIONS[kind]).items()
            }
            return EMISSIONS[kind](**given)
        levels = section.several("levels", *CODE) or None
        if "misread" in section and ("probs" in section or levels):
            raise ModelError(
                "misread in [emission] goes without probs and levels; delete it or them"
            )
        if "misread" in section:
            self._count_numbers(len(self.states) ** 2)
            return Categorical(probs=self._misreading(section.get("misread")))
        if "probs" not in section and not levels:
            raise ModelError(
                "a Categorical [emission] needs misread = { state = [what it may be read as] }, "
                "or levels, or probs"
            )
        self._count_numbers(len(self.states) * len(levels or ()))
        even = np.outer(ones, self._shares(len(levels or ())))
        return Categorical(probs=section.numbers("probs", even), levels=levels)

    def _unset(self, key: str, field: Declared) -> np.ndarray:
        """An emission's parameter for each state, and for each column if it reads several."""
        if field.support == "fixed":
            raise ModelError(f"[emission] needs {key}, for which there is no default")
        shape = (len(self.states), self._columns, self._columns)[: max(field.ndim)]
        self._count_numbers(int(np.prod(shape)))
        start = np.eye(self._columns) + 0.01 if field.support == "covariance" else field.start or 1
        return self._placeholder(_OFF * start * np.ones(shape))

    def _count_numbers(self, count: int) -> None:
        """A short line can stand for a large matrix."""
        self._numbers += count
        if self._numbers > MAX_PROBABILITIES:
            raise ModelError(
                f"[emission] has over {MAX_PROBABILITIES:,} probabilities, which is the limit; "
                "merge some levels or states"
            )

    def _misreading(self, table: Any) -> np.ndarray:
        name, probs = "misread in [emission]", np.zeros((len(self.states),) * 2)
        for state, readings in self._keyed(table, name, self._state).items():
            row = probs[self.states.index(state)]
            if isinstance(readings, dict):
                row[:] = [one_number(p, name) for p in self._by_state(readings, name, rest=0)]
            else:
                places = [self._find(self._state(y, name)) for y in several(readings, name)]
                row[places] = self._placeholder(_OFF * _MISREAD / max(len(places), 1))
        np.fill_diagonal(probs, 0)
        correct = 1 - probs.sum(axis=1)
        self._placeholder(correct[np.isin(probs, list(self.placeholders)).any(axis=1)])
        return probs + np.diag(correct)

    def _initial(self, options: Section) -> Any:
        initial = options.get("initial")
        if isinstance(initial, str):
            return choose(initial, "initial, if it is not a list or a table,", ["stationary"])
        return None if initial is None else self._by_state(initial, "initial in [model]", rest=0)

    def _effects(self, table: dict[str, Any], chain: AnyChain) -> tuple[dict, dict]:
        """The values; and the same with a set for each covariate that has only some transitions."""
        with within("[covariates]"):
            check_covariate_count(len(table), len(self.states))
        edges = [(self.states[x], self.states[y]) for x, y in np.argwhere(transitions(chain))]
        effects, chosen = {}, {}
        for covariate, entry in table.items():
            name = f"{quote(covariate)} in [covariates]"
            if isinstance(entry, dict):
                given = {
                    e: one_number(b, name) for e, b in self._keyed(entry, name, self._edge).items()
                }
            elif isinstance(entry, list):
                given = dict.fromkeys(
                    (self._edge(key, name) for key in entry), self._placeholder(_OFF - 1)
                )
            elif folded(entry) == "all":
                given = dict.fromkeys(edges, self._placeholder(_OFF - 1))
            else:
                raise ModelError(f'{name} is {quote(entry)}; give "all", or a list of transitions')
            for x, y in given.keys() - set(edges):
                raise ModelError(f'{name} acts on "{x} -> {y}", which is not a transition')
            effects[covariate] = given
            chosen[covariate] = set(given) if len(given) < len(edges) else given
            idle = [f"{covariate}[{x}->{y}]" for x, y in edges if (x, y) not in given]
            self.idle |= {*idle, *(f"effects.{each}" for each in idle)}
        return effects, chosen
