"""A model as plain JSON values, and back.

A built-in law or emission is saved under its public name, with its constructor's keywords, which
hold numbers, other parts or labels. The constructor rebuilds it, and checks it like typed input.
A user's own class is looked up among those passed to `load`, and its fields are set as saved.
"""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..._errors import ModelError
from ..._model.chains import Chain, CompetingRisks
from ..._model.display import public_name
from ..._model.emissions import EMISSIONS
from ..._model.family import Declared, declarations
from ..._model.labels import distinct_labels, state_index
from ..._model.laws import LAWS
from ..._model.model import Model, with_known_levels
from .covariates import COVARIATE_KEYS, read_options, with_saved_structure, write_covariates
from .json_text import check_depth
from .values import (
    entries,
    expect,
    read_array,
    read_number,
    read_numbers,
    write_array,
    write_number,
    write_numbers,
)

_BUILT_IN = {public_name(kind): kind for kind in (*LAWS.values(), *EMISSIONS.values())}


def _field_names(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


class ModelWriter:
    """Turns a model into JSON values, noting the user's own `classes` that it meets.

    `version` is the oldest format that can hold all that it met.
    """

    def __init__(self) -> None:
        self.classes: dict[str, type] = {}
        self.version = 1

    def model(self, model: Model) -> dict[str, Any]:
        initial, effects = model.initial, model.effects
        levels = {name: list(own) for name, own in model.known_levels.by_factor.items()}
        later = {key: value for key, value in write_covariates(model).items() if value}
        self.version = max(self.version, 2 if later else 1)
        optional = ({"levels": levels} if levels else {}) | later
        return optional | {
            "chain": self._chain(model.chain),
            "emission": self._part(model.emission, 0),
            "initial": initial if isinstance(initial, str | None) else write_numbers(initial),
            "start": model.start,
            "end": model.end,
            "effects": effects and {name: write_numbers(b) for name, b in effects.items()},
        }

    def _chain(self, chain: Any) -> dict[str, Any]:
        saved = {"type": type(chain).__name__, "states": list(chain.states)}
        if isinstance(chain, CompetingRisks):
            laws = chain.laws.items()
            return saved | {"laws": [{"from": x, **self._leg(y, law)} for (x, y), law in laws]}
        waiting = [
            [self._leg(y, law) for y, law in wait.items()]
            if isinstance(wait, dict)
            else None
            if wait is None
            else self._part(wait, 0)
            for wait in chain.waiting
        ]
        return saved | {"jump": write_numbers(chain.jump), "waiting": waiting}

    def _leg(self, destination: Any, law: Any) -> dict[str, Any]:
        return {"to": destination, "law": self._part(law, 0)}

    def _part(self, part: Any, depth: int) -> dict[str, Any]:
        check_depth(depth)
        kind, name = type(part), public_name(type(part))
        fields = {key: getattr(part, key) for key in _field_names(kind)}
        if _BUILT_IN.get(name) is not kind:
            if self.classes.setdefault(name, kind) is not kind:
                raise ModelError(f"the model has two classes named {name}; rename one")
            own = {k: self._value(v, f"{name}'s {k}", depth + 1) for k, v in fields.items()}
            return {"class": name, "fields": own}
        saved: dict[str, Any] = {"type": name}
        self.version = max(self.version, part._format_version)
        for key, value in fields.items():
            if (field := declarations(kind).get(key)) is None:
                saved[key] = value and [self._value(label, key, depth) for label in value]
            elif field.support == "parts":
                saved[key] = [self._part(inner, depth + 1) for inner in value]
            else:
                saved[key] = write_numbers(value)
        return saved

    def _value(self, value: Any, where: str, depth: int) -> Any:
        """Anything in a field of a user's class."""
        check_depth(depth)
        if isinstance(value, eqx.Module):
            return self._part(value, depth)
        if isinstance(value, np.ndarray | np.generic | jax.Array) and isinstance(
            value.dtype, np.dtype
        ):
            return write_array(np.asarray(value))
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": write_number(value)}
        if isinstance(value, bool | int | float | str | None):
            return value
        if isinstance(value, list | tuple | dict) and type(value) in (list, tuple, dict):
            items = map(list, value.items()) if isinstance(value, dict) else value
            return {type(value).__name__: [self._value(x, where, depth + 1) for x in items]}
        raise ModelError(
            f"{where} holds a {type(value).__name__}, but a file keeps only numbers, arrays, "
            "strings, containers and Equinox modules; for the weights of a network, use "
            "equinox.tree_serialise_leaves"
        )


class ModelReader:
    """Makes a model of JSON values. `where` is the place in the file, for messages."""

    def __init__(self, classes: dict[str, type]) -> None:
        self._classes = classes

    def model(self, saved: Any, version: int) -> Model:
        required = ("chain", "emission", "initial", "start", "end", "effects")
        entries(
            saved, "model", required, ("levels", *COVARIATE_KEYS) if version > 1 else ("levels",)
        )
        initial, effects = saved["initial"], saved["effects"]
        if not isinstance(initial, str | None):
            initial = read_numbers(initial, "model.initial")
        if effects is not None:
            named = expect(effects, dict, "model.effects").items()
            effects = {name: read_numbers(b, f"the effect of {name!r:.80}") for name, b in named}
        model = Model(
            self._chain(saved["chain"], "model.chain"),
            self._part(saved["emission"], "model.emission"),
            initial=initial,
            start=saved["start"],
            end=saved["end"],
            effects=effects,
            **read_options(saved),
        )
        model = with_saved_structure(model, saved)
        levels = {
            name: tuple(expect(x, str, "model.levels") for x in expect(own, list, "model.levels"))
            for name, own in expect(saved.get("levels", {}), dict, "model.levels").items()
        }
        return with_known_levels(model, levels)

    def _chain(self, saved: Any, where: str) -> Chain | CompetingRisks:
        name = expect(saved, dict, where).get("type")
        if name not in ("Chain", "CompetingRisks"):
            raise ModelError(f"{where} has the type {name!r:.80}, not Chain or CompetingRisks")
        own = ("jump", "waiting") if name == "Chain" else ("laws",)
        entries(saved, where, ("type", "states", *own))
        states = distinct_labels(expect(saved["states"], list, f"{where}.states"), "states")
        if name == "CompetingRisks":
            laws = self._legs(saved["laws"], ("from", "to"), states, f"{where}.laws")
            return CompetingRisks(laws, states)
        waiting = []
        for x, wait in enumerate(expect(saved["waiting"], list, f"{where}.waiting")):
            place = f"{where}.waiting[{x}]"
            if isinstance(wait, list):
                legs = self._legs(wait, ("to",), states, place)
                waiting.append({y: law for (y,), law in legs.items()})
            else:
                waiting.append(None if wait is None else self._part(wait, place))
        return Chain(read_numbers(saved["jump"], f"{where}.jump"), waiting, states)

    def _legs(self, saved: Any, ends: tuple[str, ...], states: tuple, where: str) -> dict[Any, Any]:
        """The laws of transitions, by the labels at their `ends`."""
        laws = {}
        for position, leg in enumerate(expect(saved, list, where)):
            place = f"{where}[{position}]"
            entries(leg, place, (*ends, "law"))
            key = tuple(states[state_index(leg[end], states, place)] for end in ends)
            if key in laws:
                raise ModelError(f"{place} repeats an earlier transition; keep one")
            laws[key] = self._part(leg["law"], f"{place}.law")
        return laws

    def _part(self, saved: Any, where: str) -> Any:
        if "class" in expect(saved, dict, where):
            return self._own_part(entries(saved, where, ("class", "fields")), where)
        name = expect(saved.get("type"), str, f"{where}.type")
        if name not in _BUILT_IN:
            raise ModelError(f"{where} has the type {name!r:.80}; the types are {list(_BUILT_IN)}")
        kind = _BUILT_IN[name]
        entries(saved, where, ("type", *_field_names(kind)))
        arguments = {
            key: self._argument(declarations(kind).get(key), saved[key], f"{where}.{key}")
            for key in _field_names(kind)
        }
        try:
            return kind._from_fields(**arguments)
        except ModelError as error:
            raise ModelError(f"{where}: {error}") from None

    def _argument(self, field: Declared | None, saved: Any, where: str) -> Any:
        if field is not None and field.support != "parts":
            return read_numbers(saved, where)
        if field is None and saved is None:
            return None
        read = self._value if field is None else self._part
        return [read(item, f"{where}[{i}]") for i, item in enumerate(expect(saved, list, where))]

    def _own_part(self, saved: dict[str, Any], where: str) -> Any:
        name = expect(saved["class"], str, f"{where}.class")
        if name not in self._classes:
            raise ModelError(
                f"{where} is a {name!r:.80}, which is not built in, and loading imports nothing; "
                f"pass the class, as in load(path, classes=[{name if name.isidentifier() else ''}])"
            )
        kind = self._classes[name]
        fields = entries(saved["fields"], f"{where}.fields", _field_names(kind))
        # The arguments of a user's __init__ need not be the fields, so it is not called.
        part = object.__new__(kind)
        for key in _field_names(kind):
            object.__setattr__(part, key, self._value(fields[key], f"{where}.fields.{key}"))
        return part

    def _value(self, saved: Any, where: str) -> Any:
        if isinstance(saved, bool | int | float | str | None):
            return saved
        if "dtype" in expect(saved, dict, where):
            return jax.device_put(read_array(saved, where))
        if list(saved) == ["float"]:
            return read_number(saved["float"], where)
        for kind in (list, tuple, dict):
            if list(saved) == [kind.__name__]:
                items = [self._value(x, where) for x in expect(saved[kind.__name__], list, where)]
                try:
                    return kind(items)
                except (TypeError, ValueError):
                    raise ModelError(f"{where} must list pairs of a key and a value") from None
        return self._part(saved, where)
