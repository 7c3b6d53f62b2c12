"""Find the parameters that a user means by a name or a prefix."""

import difflib
import re
from collections.abc import Iterable, Sequence
from typing import Any

from ..._errors import ModelError
from .slots import Parameter

_LISTED = 12


def as_names(names: Any, option: str) -> list[str]:
    """A list of names; a single name stands for a list of one."""
    if isinstance(names, str):
        return [names]
    found = list(names) if isinstance(names, Iterable) else [] if names is None else [names]
    for name in found:
        if not isinstance(name, str):
            raise ModelError(f"{option} holds {name!r:.80}; give parameters' names, as strings")
    return found


def matches(pattern: str, parameters: Sequence[Parameter]) -> list[Parameter]:
    """The first reading that finds any: whole words of a name, of its tail, of a path; any prefix.

    So "effects.age" does not take in "effects.age2", nor "rate[1" the rates of state 10.
    """
    text = _plain(pattern)
    whole = re.escape(text) + (r"(?!\w)" if re.search(r"\w$", text) else "")
    readings = (
        lambda p: re.match(whole, _plain(p.name)) and p.role != "coefficient",
        lambda p: _is_coefficient(p, whole) if p.role == "coefficient" else _is_tail(p, whole),
        lambda p: re.match(whole, _plain(p.path)),
        lambda p: _plain(p.name).startswith(text),
    )
    exact = [p for p in parameters if p.name == pattern]
    found = (list(filter(reading, parameters)) for reading in readings if text)
    return exact or next(filter(None, found), [])


def _is_tail(p: Parameter, whole: str) -> bool:
    return bool(re.search(r"\." + whole, _plain(p.name)))


def _is_coefficient(p: Parameter, whole: str) -> bool:
    """A factor's name stands for each of its levels, and a parameter's for its prefix or tail."""
    covariate, name = _plain(str(p.source)), _plain(p.name[len(str(p.source)) + 1 :])
    spellings = (
        f"{each}:{tail}"
        for each in (covariate, covariate.split("=")[0])
        for tail in (name, name.split(".", 1)[-1])
    )
    return any(re.match(whole, spelling) for spelling in spellings)


def select(pattern: str, parameters: Sequence[Parameter], option: str) -> list[Parameter]:
    if found := matches(pattern, parameters):
        return found
    names = [p.name for p in parameters]
    stems = dict.fromkeys(name.split("[")[0] for name in names)
    near = difflib.get_close_matches(pattern, list({**stems, **dict.fromkeys(names)}), n=2)
    guess = f"did you mean {' or '.join(map(repr, near))}? " if near else ""
    raise ModelError(
        f"{option} names {pattern!r:.80}, which is no parameter of this model; "
        f"{guess}The parameters are {listed(names) or 'none'}"
    )


def listed(names: Sequence[str]) -> str:
    """The first few names, for a message."""
    if len(names) > _LISTED:
        return f"{', '.join(names[:_LISTED])} and {len(names) - _LISTED} more"
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))


def _plain(name: str) -> str:
    return name.replace(" ", "").replace("→", "->").replace('"', "'")
