"""The loss that a fit lowers, on a mesh that is refined as the parameters move."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._arrays import AnyArray
from .._compile import compiled
from .._data.table import Data
from .._errors import ModelError
from .._infer.devices import sum_over_processes
from .._infer.inputs import weighted_total
from .._infer.likelihood import subject_log_likelihoods
from .._infer.problem import Problem, prepare
from .._mesh.mesh import Mesh
from .._model.channels import is_markov
from .._model.model import Model
from .meshes import Meshes
from .optimise.lbfgs import Point
from .optimise.reparameterise import Vector
from .parameters.catalogue import flatten
from .parameters.free import Layout, Recipe
from .processes import mean_over_processes, together

Penalty = Callable[[Model], Any]


@compiled
@eqx.filter_value_and_grad(has_aux=True)
def _likelihood(model: Model, problem: Problem) -> tuple[Array, Float[Array, " subject"]]:
    """The one costly program. Every fit of a model of this structure shares it."""
    by_subject = subject_log_likelihoods(model, problem)
    return weighted_total(by_subject, problem.weights), by_subject


@jax.jit
def _pull_back(recipe: Recipe, theta: AnyArray, by_slot: AnyArray) -> Array:
    return jax.vjp(recipe.flat, theta)[1](by_slot)[0]


class Objective:
    """Minus the log-likelihood plus the penalty, divided by the subjects' mean weight.

    Attributes:
        felt: Which entries of theta the loss has been seen to depend on.
        informed: Likewise for the likelihood alone.
    """

    def __init__(
        self, layout: Layout, data: Data, mesh: Mesh | None, tol: float, penalty: Penalty | None
    ) -> None:
        self.layout, self.data, self._meshes = layout, data, Meshes(layout.model, data, mesh, tol)
        self.weights = np.ones(data.n_subjects) if data.weights is None else data.weights
        self.mean_weight = mean_over_processes(self.weights[self.weights > 0])
        self.felt, self.informed = np.zeros((2, len(layout.theta)), bool)
        self._mesh: Mesh | None = None
        self._problem: Problem | None = None
        self._penalty = None if penalty is None else _compiled_penalty(penalty, layout)

    def follow(self, theta: Vector, keep: bool = False, thrifty: bool = False) -> bool:
        """See that the mesh roughly suits theta. True if the loss has changed with it."""
        return self._remesh(theta, lambda model: self._meshes.rough(model, keep, thrifty))

    def audit(self, theta: Vector) -> bool:
        """Measure that the mesh roughly suits theta. True if the loss has changed with it."""
        return self._remesh(theta, self._meshes.sound)

    def sharpen(self, theta: Vector) -> bool:
        """See that the mesh meets the tolerance at theta. True if the loss has changed with it."""
        return self._remesh(theta, self._meshes.accurate)

    def _remesh(self, theta: Vector, choose: Callable[[Model], Mesh]) -> bool:
        model = self.layout.build(theta)
        if self._problem is not None and is_markov(model.chain):
            return False
        with together():
            mesh = choose(model)
            changed = mesh is not self._mesh
            if changed:
                self._problem, self._mesh = jax.device_put(prepare(model, self.data, mesh)), mesh
        return bool(sum_over_processes(np.array(int(changed))))

    def __call__(self, theta: Vector) -> Point:
        assert self._problem is not None
        with np.errstate(all="ignore"):
            model = self.layout.build(theta)
        (value, by_subject), slopes = _likelihood(model, self._problem)
        value, slopes = sum_over_processes((np.asarray(value), flatten(slopes)))
        gradient = -np.asarray(_pull_back(self.layout.recipe, theta, slopes))
        self.informed |= np.abs(gradient) > 1e-12 * self.mean_weight
        loss = -float(value)
        if self._penalty is not None:
            cost, slope = self._penalty(theta)
            loss, gradient = loss + float(cost), gradient + np.asarray(slope)
        self.felt |= np.abs(gradient) > 1e-12 * self.mean_weight
        by_subject = np.where(self.weights > 0, np.asarray(by_subject)[: len(self.weights)], 0.0)
        scale = self.mean_weight
        return Point(theta, loss / scale, gradient / scale, float(value), by_subject)


def _compiled_penalty(penalty: Penalty, layout: Layout) -> Callable[[Vector], tuple[Array, Array]]:
    if not callable(penalty):
        raise ModelError(f"penalty is {penalty!r:.80}; give a function from a model to a number")

    def cost(theta: Array) -> Array:
        value = jax.numpy.asarray(penalty(layout.build(theta)), float)
        if value.shape != ():
            raise ModelError(f"penalty gives the shape {value.shape}; sum it to one number")
        return value

    return jax.jit(jax.value_and_grad(cost))
