"""The map between a model and a vector theta of free, unconstrained numbers.

Positive numbers are taken as logs, and the probabilities of a row as log odds against one of them.
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._arrays import AnyArray, is_traced
from ..._errors import ModelError
from ..._model.model import Model, require_model
from ..._model.parameters.catalogue import Catalogue
from ..._model.parameters.naming import as_names, listed, matches, select
from ..._model.parameters.slots import Parameter, unflatten
from ..._model.values import as_floats
from .covariances import check_held, free_forms
from .recipe import Recipe

Names = str | Iterable[str]
Ties = str | Iterable[Names]


class Layout:
    """The free parameters of a model.

    Attributes:
        parameters: All that have a name, fixed ones too.
        free: For each entry of theta, the parameters that it sets: several if they are tied.
        estimated: The slots of the parameters that depend on theta.
        theta: The free vector of the model itself.
    """

    def __init__(
        self,
        model: Model,
        fixed: Names = (),
        tied: Ties = (),
        fit_initial: bool = False,
        supports: Mapping[str, str] | None = None,
    ) -> None:
        _check_model(model, fit_initial)
        fixed, groups = as_names(fixed, "fixed"), _as_groups(tied)
        patterns = [*fixed, *(pattern for group in groups for pattern in group)]
        # A Markov chain is described by its rates, unless the user speaks of its jumps and stays.
        patterns += [target.name for target in model.targets if target.link != "rates"]
        for self._as_rates in (True, False):
            catalogue = Catalogue(model, self._as_rates, supports or {})
            if all(matches(pattern, catalogue.parameters) for pattern in patterns):
                break
        else:
            self._as_rates, catalogue = True, Catalogue(model, True, supports or {})
        self.model, self.parameters = model, catalogue.parameters
        self.supports = {str(p.source): p.support for p in self.parameters if p.role == "own"}
        self.fixed = _selected(fixed, self.parameters, "fixed")
        self.tied = _ties(groups, self.parameters, self.fixed)
        held = {p.slot for p in self.fixed} | {
            p.slot
            for p in self.parameters
            if p.support == "fixed" or (p.path == "initial" and not fit_initial)
        }
        check_held(
            catalogue.values, catalogue.matrices, held, [p.slot for g in self.tied for p in g]
        )
        self._arrange([p for p in self.parameters if p.slot not in held])
        self.recipe = self._recipe(catalogue)
        self.theta = self._theta(catalogue.values)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(group[0].name for group in self.free)

    def build(self, theta: AnyArray) -> Model:
        """The model at theta. Its arrays are NumPy's unless theta is traced."""
        return unflatten(self.model, self.recipe.flat(theta))

    def theta_of(self, model: Model) -> Float[np.ndarray, " free"]:
        """The free vector of another model of this structure; not finite where it has a zero."""
        if jax.tree.map(np.shape, _floats(model)) != jax.tree.map(np.shape, _floats(self.model)):
            raise ModelError(
                "a model in starts differs in its structure from the model to fit; give it the "
                "same states, families of laws, emission and effects"
            )
        return self._theta(Catalogue(model, self._as_rates, self.supports).values)

    def _arrange(self, moving: list[Parameter]) -> None:
        """Choose the reference of each row of probabilities, and the order of theta."""
        partners = {p.slot: group for group in self.tied for p in group}
        self._rows: dict[int, list[Parameter]] = {}
        for p in moving:
            if p.row is not None:
                self._rows.setdefault(p.row, []).append(p)
        for row in self._rows.values():
            row.sort(key=lambda p: (p.slot in partners, not p.reference))
            if row[0].slot in partners:
                raise ModelError(
                    f"tied takes in every free probability beside {row[0].name}, but they must "
                    "sum to 1; leave one of them out, or fix them"
                )
        references = {row[0].slot for row in self._rows.values()}
        self._rows = {key: row for key, row in self._rows.items() if len(row) > 1}
        groups = (partners.get(p.slot, (p,)) for p in moving if p.slot not in references)
        self.free = list(dict.fromkeys(groups))
        members = (*self.free, *self._rows.values())
        self.estimated = {p.slot for group in members for p in group}

    def _recipe(self, catalogue: Catalogue) -> Recipe:
        size = len(catalogue.values)
        base, mass, sign = (
            free_forms(catalogue.values, catalogue.matrices),
            np.ones(size),
            np.zeros(size),
        )
        source, row, total = np.full((3, size), -1, np.int32)
        logged, squashed = np.zeros((2, size), bool)
        for place, group in enumerate(self.free):
            slots, support = [p.slot for p in group], group[0].support
            source[slots], logged[slots] = place, support != "real"
            squashed[slots] = support == "probability"
        for key, members in self._rows.items():
            slots = [p.slot for p in members]
            held = [p.slot for p in self.parameters if p.row == key and p not in members]
            row[slots], mass[slots], base[slots[0]] = key, 1 - base[held].sum(), 1.0
        for slot, rates, total_sign in catalogue.totals:
            total[list(rates)], sign[slot] = slot, total_sign
        return Recipe(
            base, source, logged, squashed, row, mass, total, sign, tuple(catalogue.matrices)
        )

    def _theta(self, values: Float[np.ndarray, " slot"]) -> Float[np.ndarray, " free"]:
        values = free_forms(values, self.recipe.matrices)

        def free_value(p: Parameter) -> float:
            value = values[p.slot]
            if p.row is not None:
                return np.log(value / values[self._rows[p.row][0].slot])
            odds = value / (1 - value) if p.support == "probability" else value
            return value if p.support == "real" else np.log(odds)

        with np.errstate(all="ignore"):
            return np.array([np.mean([free_value(p) for p in group]) for group in self.free])


def unconstrain(
    model: Model, fixed: Names = (), *, tied: Ties = (), fit_initial: bool = False
) -> tuple[Float[Array, " free"], Callable[[ArrayLike], Model]]:
    """A vector of free numbers, and the differentiable function that makes a model of it.

    Every real vector gives a valid model. Its order and scale are those of a fit's `covariance`.

    Args:
        model: The model.
        fixed: Names of parameters that keep their values, or their prefixes.
        tied: Groups of parameters that share one value.
        fit_initial: Whether the initial probabilities are free too.

    Returns:
        `(theta, build)`, where `build(theta)` is the model.

    Example:
        >>> chain = ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"])
        >>> theta, build = ct.unconstrain(ct.Model(chain))
        >>> round(float(build(theta + np.log(3)).chain.waiting[0].rate), 6)
        3.0
    """
    layout = Layout(model, fixed, tied, fit_initial)
    return as_floats(layout.theta, "theta"), functools.partial(_build, layout)


def _build(layout: Layout, theta: ArrayLike) -> Model:
    vector = theta if is_traced(theta) else np.asarray(theta, float)
    if np.shape(vector) != layout.theta.shape:
        raise ModelError(
            f"theta has the shape {np.shape(vector)}, but the model has {len(layout.theta)} "
            "free parameters; for several vectors use jax.vmap(build)"
        )
    return on_device(layout.build(vector))


def on_device(model: Model) -> Model:
    """The model with JAX arrays of the caller's precision, as its constructors would make them."""
    return jax.tree.map(lambda x: as_floats(x, "theta") if eqx.is_inexact_array(x) else x, model)


def _floats(model: Model) -> Any:
    return jax.tree.leaves(eqx.filter(model, eqx.is_inexact_array))


def _check_model(model: Model, fit_initial: bool) -> None:
    require_model(model)
    if is_traced(model):
        raise ModelError(
            "the model is traced, but its zeros decide which parameters are free; call "
            "unconstrain outside jit, grad and vmap, and its build function inside"
        )
    if fit_initial and not eqx.is_array(model.initial):
        raise ModelError(
            f"fit_initial needs initial probabilities to start from, but initial is "
            f"{model.initial!r}; give Model(..., initial=[...]), with 0 where no subject begins"
        )


def _as_groups(tied: Ties) -> list[list[str]]:
    groups = [tied] if isinstance(tied, str) or not isinstance(tied, Iterable) else tied
    return [as_names(group, "tied") for group in groups if group is not None]


def _selected(
    patterns: Sequence[str], parameters: list[Parameter], option: str
) -> tuple[Parameter, ...]:
    chosen = {p.slot for pattern in patterns for p in select(pattern, parameters, option)}
    return tuple(p for p in parameters if p.slot in chosen)


def _ties(
    groups: list[list[str]], parameters: list[Parameter], fixed: tuple[Parameter, ...]
) -> list[tuple[Parameter, ...]]:
    ties, taken = [], {p.slot for p in fixed}
    for patterns in groups:
        group = _selected(patterns, parameters, "tied")
        names = listed([p.name for p in group]) or "nothing"
        if len(group) < 2:
            raise ModelError(
                f"a group in tied holds only {names}; give a list of groups, each a prefix or a "
                "list of names, as in tied=[['shape[A]', 'shape[B]']]"
            )
        if len({p.support for p in group}) > 1:
            raise ModelError(f"tied joins {names}, whose ranges differ; tie like with like")
        for p in group:
            if p.slot in taken or p.support == "fixed":
                raise ModelError(f"tied names {p.name}, which is fixed or in another group already")
            taken.add(p.slot)
        ties.append(group)
    return ties
