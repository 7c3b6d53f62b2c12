"""The loss that a fit lowers: minus the log-likelihood plus the penalty, on a working mesh.

`correct` adds the constant and the slope by which an accurate mesh differs at one point. Near that
point the cheap loss then has the accurate one's optimum, so few sweeps are made on a fine mesh.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._compile import compiled
from ..._data.table import Data
from ..._errors import ModelError
from ..._infer.devices import sum_over_processes
from ..._infer.problem import weighted_total
from ..._infer.scores import Scorer
from ..._infer.sweeper import Sweeper
from ..._mesh.mesh import Mesh
from ..._model.model import Model
from ..meshes import Choice, Meshes
from ..parameters.free import Layout
from ..parameters.links import differences
from ..processes import mean_over_processes, together
from ..progress import OutOfTime, Progress
from .descent import Point
from .space import Space, Vector

Penalty = Callable[[Model], Any]

# Each subject's score comes with every evaluation, unless that would be more numbers than this.
_MOST_SCORES = 2_000_000
# An accurate mesh becomes the working one if it has no more steps than this, or few more.
_CHEAP, _LITTLE_DEARER = 2048, 1.5
# In a hurry, a sweep may have this many steps, and this many times the working mesh's.
_AFFORDABLE, _FAR_DEARER = 10_000, 4
# With fewer subjects, each one's score may vanish at an optimum.
_SEVERAL = 10


class Objective:
    """The loss is divided by the subjects' mean weight.

    Attributes:
        felt: Which entries of theta the loss has been seen to depend on.
        informed: Likewise for the likelihood alone.
        mesh: The working one, which only `resume` is to read.
        spent: The steps that have been swept, as a measure of work.
        correction: The slope that `correct` has added.
    """

    def __init__(
        self,
        layout: Layout,
        data: Data,
        mesh: Mesh | None,
        tol: float,
        penalty: Penalty | None,
        progress: Progress,
    ) -> None:
        self.layout, self.data, self.progress = layout, data, progress
        with together():
            self._scorer = Scorer(layout.model, data, compact=mesh is None)
            self._meshes = Meshes(self._scorer, layout.model, mesh, tol, progress.tick)
        self.weights = self._scorer.weights
        self.mean_weight = mean_over_processes(self.weights[self.weights > 0])
        self.felt, self.informed = np.zeros((2, len(layout.theta)), bool)
        self.spent, self.mesh, self._accurate = 0, None, None
        self._penalty = None if penalty is None else _compiled_penalty(penalty, layout)
        self._untried = np.array([p.is_slope for p, *_ in layout.free], bool)
        self._uncorrect()

    def _uncorrect(self) -> None:
        self._anchor, self._offset, self.correction = self.layout.theta, 0.0, 0 * self.layout.theta

    def _choose(self, theta: Vector, choose: Callable[[Model], Choice]) -> Choice:
        before = self._meshes.spent
        with together(), np.errstate(all="ignore"):
            choice = choose(self.layout.build(theta))
        # A forward sweep is about a third of an evaluation.
        self.spent += int(sum_over_processes(np.array(self._meshes.spent - before))) // 3
        return choice

    def _work_on(self, choice: Choice) -> bool:
        changed = bool(sum_over_processes(np.array(int(choice is not self.mesh))))
        if changed:
            self.mesh = choice
            self._uncorrect()
        return changed

    @property
    def cost(self) -> int:
        """Of one evaluation, in steps."""
        return int(sum_over_processes(np.array(self.mesh.cost if self.mesh else 0)))

    def cost_at(self, theta: Vector) -> int:
        """Roughly, what it would be if the mesh were to `follow`."""
        with together(), np.errstate(all="ignore"):
            cells = self._meshes.cells_for(self.layout.build(theta))
        return int(sum_over_processes(np.array(cells)))

    def follow(self, theta: Vector) -> bool:
        """See that the mesh roughly suits theta. True if the loss has changed with it."""
        return self._work_on(self._choose(theta, lambda m: self._meshes.working(m, self.mesh)))

    @property
    def measured(self) -> bool:
        """Whether the working mesh's error is known to be small."""
        return bool(self._meshes.exact or (self.mesh and self.mesh.checked))

    def begin(self, theta: Vector) -> None:
        """As `follow`, for a search that is not near the last one's end."""
        self._uncorrect()
        self.mesh = None if self.mesh and self.mesh.checked else self.mesh
        self.follow(theta)

    def resume(self, mesh: Any) -> None:
        """Go back to what was the `mesh` when a search was left."""
        if mesh is not self.mesh:
            self._meshes.forget()
        self._work_on(mesh)

    def audit(self, theta: Vector) -> bool:
        """Measure that the mesh roughly suits theta. True if the loss has changed with it."""
        return self._work_on(self._choose(theta, lambda m: self._meshes.sound(m, self.mesh)))

    def correct(self, point: Point, recheck: bool, hurry: bool, fading: np.ndarray) -> Point:
        """The point on a mesh that meets the tolerance; without `recheck`, the last that did.

        In a `hurry`, a mesh far dearer than the working one is an `AccuracyError`. Entries that
        are `fading` get no slope, since one that did not fade with them would lead them astray.
        """
        if self._meshes.exact:
            return point
        if recheck or self._accurate is None:
            most = _AFFORDABLE + _FAR_DEARER * self.mesh.cost if hurry and self.mesh else np.inf
            self._accurate = self._choose(
                point.theta, lambda m: self._meshes.accurate(m, self._accurate or self.mesh, most)
            )
        dear = self._accurate.cost > max(_CHEAP, _LITTLE_DEARER * self.mesh.cost)  # pyright: ignore
        if not sum_over_processes(np.array(int(dear))):
            return self(point.theta) if self.sharpen() else point
        exact = self.accurately(point.theta)
        moved = self.correction @ (point.theta - self._anchor)
        self._anchor, self._offset = point.theta, self._offset + moved + exact.loss - point.loss
        self.correction = np.where(fading, 0, self.correction + exact.gradient - point.gradient)
        return exact

    def accurately(self, theta: Vector) -> Point:
        """The loss on the mesh that `correct` last used."""
        assert self._accurate is not None
        return self._evaluate(theta, self._accurate.sweeper)

    def sharpen(self) -> bool:
        """Work on the accurate mesh itself. True if the loss has changed with it."""
        return self._accurate is not None and self._work_on(self._accurate)

    def __call__(self, theta: Vector) -> Point:
        assert self.mesh is not None
        point = self._evaluate(theta, self.mesh.sweeper)
        if point.finite and (level := self._untried & ~self.informed).any():
            # An effect has no slope at 0 between groups that fare alike, yet the rows inform it.
            self._untried[:] = False
            units = Space(self.layout, self.data).units(theta)
            self._evaluate(theta + 0.01 * units * level, self.mesh.sweeper)
        extra = self._offset + self.correction @ (theta - self._anchor)
        return point._replace(
            loss=point.loss + extra,
            gradient=point.gradient + self.correction,
            log_likelihood=point.log_likelihood - extra * self.mean_weight,
        )

    def scores(self, point: Point) -> Float[np.ndarray, "subject free"]:
        """The derivative of each of this process's subjects' log-likelihoods."""
        if point.scores is not None:
            return point.scores
        assert self.mesh is not None
        sweeper, problem = self.mesh.sweeper, self._scorer.problem(self.layout.build(point.theta))
        if sweeper.shares_work:
            apart = self._scorer.apart(by_subject=True)
            sweeper = Sweeper(problem, sweeper.division, apart=apart)
        with np.errstate(all="ignore"):
            return self.layout.recipe.pull_back(
                point.theta, self._scorer(sweeper.moved_to(problem), True)[1]
            )

    def influence(self, point: Point) -> Vector:
        """The sum of the sizes of the subjects' scores, which is small only for an entry of theta
        that hardly matters. It is inf where that cannot be told so."""
        unknown = np.full(len(point.theta), np.inf)
        own = unknown if point.scores is None else self.weights @ np.abs(point.scores)
        *sizes, subjects = sum_over_processes(np.append(own, np.count_nonzero(self.weights)))
        clear = subjects >= _SEVERAL and self._penalty is None
        return np.array(sizes) / self.mean_weight if clear else unknown

    def information(self, point: Point) -> Float[np.ndarray, "free free"] | None:
        """The sum of the scores' outer products: near an optimum, about the Hessian.

        It includes the penalty's curvature. None where the subjects are too few for that.
        """
        if sum_over_processes(np.array(np.count_nonzero(self.weights))) < 3 * len(point.theta) + 10:
            return None
        scores = self.scores(point)
        found = sum_over_processes((scores.T * self.weights) @ scores) + self._bend(point.theta)
        return found / self.mean_weight if np.isfinite(found).all() else None

    def _bend(self, theta: Vector) -> Float[np.ndarray, "free free"] | float:
        """The positive part of the penalty's Hessian."""
        if (penalty := self._penalty) is None:
            return 0.0
        steps = 1e-4 * Space(self.layout, self.data).units(theta)
        found = np.nan_to_num(differences(lambda at: np.asarray(penalty(at)[1]), theta, steps))
        values, axes = np.linalg.eigh(found + found.T)
        return (axes * values.clip(0) / 2) @ axes.T

    def _evaluate(self, theta: Vector, sweeper: Sweeper) -> Point:
        scorer, recipe, scale = self._scorer, self.layout.recipe, self.mean_weight
        late = self.progress.is_late() and self.progress.can_stop
        if sum_over_processes(np.array(int(late))):
            raise OutOfTime
        with np.errstate(all="ignore"):
            sweeper = sweeper.moved_to(scorer.problem(self.layout.build(theta)))
            each = len(self.weights) * scorer.size <= _MOST_SCORES and not sweeper.shares_work
            values, by_slot = scorer(sweeper, each)
            scores = recipe.pull_back(theta, by_slot)
            slope = self.weights @ scores if each else scores[0]
            own = np.append(slope, [weighted_total(values, self.weights), sweeper.steps])
        *slope, value, steps = sum_over_processes(own).tolist()
        loss, gradient, self.spent = -value, -np.array(slope), self.spent + int(steps)
        self.informed |= np.abs(gradient) > 1e-12 * scale
        if self._penalty is not None:
            cost, slope = self._penalty(theta)
            loss, gradient = loss + float(cost), gradient + np.asarray(slope)
        self.felt |= np.abs(gradient) > 1e-12 * scale
        self.progress.evaluated(value)
        return Point(theta, loss / scale, gradient / scale, value, scores if each else None)


def _compiled_penalty(penalty: Penalty, layout: Layout) -> Callable[[Vector], tuple[Array, Array]]:
    if not callable(penalty):
        raise ModelError(f"penalty is {penalty!r:.80}; give a function from a model to a number")

    def cost(theta: Array) -> Array:
        value = jax.numpy.asarray(penalty(layout.build(theta)), float)
        if value.shape != ():
            raise ModelError(f"penalty gives the shape {value.shape}; sum it to one number")
        return value

    return compiled(jax.value_and_grad(cost))
