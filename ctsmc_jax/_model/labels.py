"""The labels of states and of levels."""

import reprlib
from collections import Counter
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from .._errors import ModelError

MAX_STATES = 1024

Label = str | int


def plain(label: Any) -> Any:
    """The Python value of a NumPy or JAX scalar."""
    if isinstance(label, np.generic | np.ndarray | jax.Array) and np.ndim(label) == 0:
        return label.item()
    return label


def check_state_count(count: int) -> None:
    if not 1 <= count <= MAX_STATES:
        raise ModelError(f"a chain must have 1 to {MAX_STATES} states, but this one has {count}")


def distinct_labels(labels: Any, name: str, kinds: tuple[type, ...] = (str, int)) -> tuple:
    """An ordered collection of different labels, as plain Python values."""
    if isinstance(labels, str | bytes | set | frozenset) or not isinstance(labels, Iterable):
        raise ModelError(f"{name} must be a list of labels, but is {reprlib.repr(labels)}")
    found = tuple(map(plain, np.asarray(labels) if isinstance(labels, jax.Array) else labels))
    for label in found:
        if not isinstance(label, kinds) or label != label:
            raise ModelError(f"{name} holds {reprlib.repr(label)}; use strings or integers")
    for label, count in Counter(found).items():
        if count > 1:
            raise ModelError(f"{name} holds {label!r} {count} times; labels must differ")
    return found


def state_labels(states: Any, count: int) -> tuple[Label, ...]:
    check_state_count(count)
    labels = tuple(range(count)) if states is None else distinct_labels(states, "states")
    if len(labels) != count:
        raise ModelError(f"states has {len(labels)} labels, but the chain has {count} states")
    return labels


def state_index(label: Any, states: tuple[Label, ...], name: str) -> int:
    """The position of a label that `name` uses."""
    label = plain(label)
    if isinstance(label, str | int | float) and label in states:
        return states.index(label)
    raise ModelError(
        f"{name} names the state {reprlib.repr(label)}, but the states are "
        f"{reprlib.repr(list(states))}; use one of these, or label the chain with states=[...]"
    )


def edge_index(edge: Any, states: tuple[Label, ...], name: str) -> tuple[int, int]:
    """The positions of the two different states in a key (from, to)."""
    check_pair(edge, name)
    source, target = (state_index(label, states, name) for label in edge)
    if source == target:
        raise ModelError(f"{name} has the key {edge!r}, but a state cannot jump to itself")
    return source, target


def check_pair(edge: Any, name: str) -> None:
    if not isinstance(edge, tuple) or len(edge) != 2:
        raise ModelError(f"{name} has the key {edge!r}; each key must be a pair (from, to)")
