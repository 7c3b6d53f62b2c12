"""From `Model(regression=)` as a user writes it to coefficients by full name, and their targets."""

from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arrays import is_traced
from ..._errors import ModelError
from ..chains import Chain
from ..channels import is_markov
from ..covariates.regression import LINKS, PARTS, Target
from ..labels import distinct_labels
from ..values import as_floats
from .catalogue import Catalogue, Parts
from .naming import listed, matches, select
from .slots import Parameter

MAX_COEFFICIENTS = 20_000

Coefficients = dict[str, dict[str, Array]]


def as_regression(regression: Any, parts: Parts) -> tuple[Coefficients | None, tuple[Target, ...]]:
    """A full name overrides a prefix. Entries of a traced leaf count as not 0."""
    if regression is not None and not (
        isinstance(regression, Mapping) and all(isinstance(key, str) for key in regression)
    ):
        raise ModelError(
            f"regression is {regression!r:.80}; give {{parameter: covariates}}, such as "
            '{"emission.mean": ["age"]} or {"scale": {"treated": 0.3}}'
        )
    if not regression:
        return None, ()
    finder = _Finder(parts, list(regression))
    coefficients: dict[Parameter, dict[str, Array]] = {}
    for pattern in sorted(regression, key=finder.is_full_name):
        chosen = finder.chosen(pattern)
        for covariate, given in _by_covariate(regression[pattern], pattern).items():
            described = f"the coefficient of {covariate!r} on {pattern!r}"
            for p, value in zip(chosen, finder.spread(given, chosen, described), strict=True):
                own = value if finder.is_full_name(pattern) else finder.unless_reference(p, value)
                coefficients.setdefault(p, {})[covariate] = own
    if (count := sum(map(len, coefficients.values()))) > MAX_COEFFICIENTS:
        raise ModelError(
            f"regression has {count:,} coefficients; the limit is {MAX_COEFFICIENTS:,}"
        )
    ordered = [p for p in finder.parameters if p in coefficients]
    return {p.name: coefficients[p] for p in ordered} or None, tuple(map(finder.target, ordered))


def _by_covariate(given: Any, pattern: str) -> dict[str, Any]:
    where = f"regression[{pattern!r}]"
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ModelError(
            f"{where} is {given!r:.80}; give a list of covariates, or {{covariate: coefficient}}"
        )
    names: Any = distinct_labels(given, where)
    for name in (name for name in names if not isinstance(name, str)):
        raise ModelError(f"{where} holds {name!r}; a covariate's name must be a string")
    return {name: given[name] if isinstance(given, Mapping) else 0.0 for name in names}


def _stand_in(leaf: Any) -> Any:
    """Concrete values that a family's checks of support accept, in place of traced ones."""
    if not (eqx.is_inexact_array(leaf) and is_traced(leaf)):
        return leaf
    return np.full(leaf.shape, 1 / leaf.shape[-1] if leaf.ndim and leaf.shape[-1] > 1 else 0.5)


class _Finder:
    """The parameters of a model that is being made, which may be traced."""

    def __init__(self, parts: Parts, patterns: list[str]) -> None:
        self._places = [
            (part, place, leaf)
            for part in PARTS
            for place, leaf in enumerate(jax.tree.leaves(getattr(parts, part)))
            if eqx.is_inexact_array(leaf)
        ]
        self._starts = np.cumsum([0, *(leaf.size for *_, leaf in self._places)])
        known = jax.tree.map(_stand_in, parts)
        for self._as_rates in (True, False, True):
            self._catalogue = Catalogue(known, self._as_rates, {}, traced=is_traced(parts))
            if all(matches(pattern, self._catalogue.parameters) for pattern in patterns):
                break
        self._as_rates &= isinstance(parts.chain, Chain) and is_markov(parts.chain)
        self.parameters = self._catalogue.parameters
        self._names = {p.name for p in self.parameters}
        self._references = {p.row: p for p in reversed(self.parameters) if p.row is not None}
        self._references |= {p.row: p for p in self.parameters if p.reference and p.row is not None}

    def is_full_name(self, pattern: str) -> bool:
        return pattern.replace(" ", "").replace("→", "->") in self._names or pattern in self._names

    def _place(self, p: Parameter) -> tuple[str, int, Any, int]:
        """The part, the leaf's place in it, the leaf, and the entry."""
        number = int(np.searchsorted(self._starts, p.slot, side="right")) - 1
        return *self._places[number], int(p.slot - self._starts[number])

    def target(self, p: Parameter) -> Target:
        part, place, _, entry = self._place(p)
        link = p.support
        if any(p.slot in total.members for total in self._catalogue.totals):
            link = "rates" if self._as_rates and part == "chain" else "generator"
        return Target(p.name, part, place, entry, link)

    def chosen(self, pattern: str) -> list[Parameter]:
        found = select(pattern, self.parameters, "regression")
        able = [p for p in found if p.support in LINKS and p.role != "covariance"]
        if not self.is_full_name(pattern):
            references = set(self._references.values())
            able = [p for p in able if p not in references or self._unsure(p)]
        if not able:
            raise ModelError(
                f"regression names {pattern!r}, but {listed([p.name for p in found])} cannot "
                "depend on a covariate, being constant, a covariance or the reference of a row "
                "of probabilities; name another parameter"
            )
        return able

    def _unsure(self, p: Parameter) -> bool:
        """Whether only a traced row's values can tell which entry is its reference."""
        known = p.row is None or self._references[p.row].reference
        return not known and is_traced(self._place(p)[2])

    def unless_reference(self, p: Parameter, value: Array) -> Array:
        if not self._unsure(p):
            return value
        *_, leaf, entry = self._place(p)
        row, column = divmod(entry, leaf.shape[-1])
        first = jnp.argmax(leaf.reshape(-1, leaf.shape[-1])[row] > 0)
        return jnp.where(first == column, 0, value)

    def spread(self, given: Any, chosen: list[Parameter], described: str) -> list[Array]:
        """One number for all, one for each, or an array of the field's own shape."""
        values = as_floats(given, described)
        host = values if is_traced(values) else np.asarray(values)
        if not is_traced(values) and not np.isfinite(host).all():
            raise ModelError(f"{described} is {given!r:.80}; it must be finite, and 0 for none")
        if values.ndim == 0:
            return [values] * len(chosen)
        places = [self._place(p) for p in chosen]
        entries = list(range(len(chosen)))
        if len({each[:2] for each in places}) == 1 and values.shape == places[0][2].shape:
            entries = [each[3] for each in places]
        elif values.shape != (len(chosen),):
            entries = []
        if not entries or (not is_traced(values) and np.delete(host, entries).any()):
            raise ModelError(
                f"{described} is {given!r:.80}; give one number, or one for each of "
                f"{listed([p.name for p in chosen])}, with 0 for a row's reference and its zeros"
            )
        return [as_floats(host.ravel()[entry], described) for entry in entries]
