"""The meshes of one fit. The optimiser knows nothing of them.

A search runs on a *working* mesh, which is the planner's guess at a loose tolerance and is renewed
as the laws change. Where it has come to rest, an *accurate* mesh is checked against a finer one.
All share the one compiled program.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import AccuracyError
from .._infer.scores import Scorer
from .._infer.solve import choose, plan
from .._infer.sweeper import PathSweeper, Sweeper, path_is_known
from .._mesh.comparison import Outcome
from .._mesh.division import Division
from .._mesh.grading import order_for
from .._mesh.mesh import Mesh, Resolution, plan_of
from .._mesh.planning import Planner
from .._mesh.ratios import check_ratios
from .._mesh.refine import LEAN
from .._mesh.serving import serve
from .._model.channels import is_markov
from .._model.covariates.trend import is_smooth
from .._model.model import Model

# The tolerance of a working mesh: for each row, and at most in all.
_WORKING_TOL, _HARMLESS = 1e-4, 0.25
# A working mesh is renewed if the planner would now make it this much finer, or this much coarser.
_TOO_COARSE, _TOO_FINE = 1.3, 2.5
# A working mesh that errs by less than this share of its tolerance has too many cells.
_NEEDLESS = 0.03


class Choice(NamedTuple):
    """A division ready to sweep. `guess` tells how fine the planner's was when it was chosen, and
    `checked` is the resolution from which to check it again, if its error was measured."""

    sweeper: Sweeper
    guess: np.ndarray = np.ones(3)
    checked: Resolution | None = None

    @property
    def cost(self) -> int:
        return self.sweeper.steps

    def suits(self, guess: np.ndarray) -> bool:
        change = guess / self.guess
        return bool(change.max() <= _TOO_COARSE and change.prod() >= 1 / _TOO_FINE)


def _demands(planner: Planner) -> np.ndarray:
    """How many cells, quadrature nodes and blocks the planner's first guess has, roughly."""
    grading, sizes = planner.grading, planner.sizes
    oldest = np.log(min(float(grading.lifetime), planner.record.stops.longest_span() or 1))
    blocks = 4 + np.interp(oldest, grading.log_age, grading.marks) / sizes.block
    return np.array([max(planner.first_guess().counts.sum(), 1), sizes.scheme(0).nodes, blocks])


class Meshes:
    """`exact` is a mesh that serves all parameters without error. `tick` precedes each sweep
    that checks a mesh, and `spent` counts their steps."""

    def __init__(
        self, scorer: Scorer, model: Model, given: Mesh | None, tol: float, tick: Callable[[], None]
    ) -> None:
        self._scorer, self._tol, self._tick = scorer, tol, tick
        self._working_tol, self._given = max(tol, _WORKING_TOL), None
        self._sound_tol = max(min(self._working_tol, _HARMLESS / len(scorer.data.times)), tol)
        if given is not None:
            serve(given, model, scorer.record, scorer.data.n_subjects).require_fit()
            if (made := plan_of(given)[0]) is not None:
                self._given = Resolution(
                    np.asarray(made.counts), np.asarray(made.fineness, float), 0
                )
        self.spent, self.exact, self._last_sound = 0, None, None
        self._known_path = path_is_known(problem := scorer.problem(model))
        if is_smooth(model.trend):
            return
        if self._known_path:
            self.exact = Choice(PathSweeper(problem, again=True))
        elif is_markov(model.chain):
            planner = self._planner(model, tol)
            self.exact = Choice(self._ready(model, planner.divide(planner.first_guess())))

    def _planner(self, model: Model, tol: float) -> Planner:
        scorer, order = self._scorer, order_for(self._tol)
        options = {"total_only": True, "order": order, "known_path": self._known_path}
        return plan(scorer.problem(model), scorer.data, scorer.record, tol, **options)

    def _ready(self, model: Model, division: Division) -> Sweeper:
        apart = self._scorer.apart(by_subject=False)
        sweeper = PathSweeper if self._known_path else Sweeper
        return sweeper(self._scorer.problem(model), division, again=True, apart=apart)

    def _checked(
        self, model: Model, tol: float, earlier: Choice | None, most: float = np.inf
    ) -> Choice:
        """The check begins from an `earlier` choice, if that was checked and is not too fine. It
        gives up at a sweep of more than the `most` steps."""
        planner, guess = (
            self._planner(model, tol),
            _demands(self._planner(model, self._working_tol)),
        )
        start = self._given if tol == self._tol else None
        if earlier and earlier.checked and (guess / earlier.guess).prod() >= 1 / _TOO_FINE:
            start = earlier.checked._replace(level=0)
        if start is not None:
            least = planner.first_guess(LEAN).counts
            start = start._replace(counts=np.maximum(start.counts * planner.cuttable, least))

        def checking(sweep: Sweeper) -> Outcome:
            self._tick()
            if sweep.steps > most:
                raise AccuracyError(
                    f"a mesh that meets tol={tol:g} would take long so near a boundary, and the "
                    f"log-likelihood is good only to about {self._sound_tol:.1g} a row"
                )
            self.spent += sweep.steps
            return self._scorer.checking(sweep)

        chosen = choose(self._scorer.problem(model), planner, checking, start, lean=True)
        # One that was made for laws which the search has left behind must not stay with it.
        counts, fineness, level = chosen.resolution
        needless = tol == self._sound_tol > self._tol and chosen.error < _NEEDLESS * tol
        again = Resolution(-(-counts // 2) if needless else counts, fineness, level)
        return Choice(self._ready(model, chosen.division), guess, again)

    def working(self, model: Model, current: Choice | None) -> Choice:
        """The current mesh if it roughly suits the model. A measured one is measured again."""
        if self.exact:
            check_ratios(model, self._scorer.record.stops)
            return self.exact
        if current and current.checked:
            return self.sound(model, current)
        planner = self._planner(model, self._working_tol)
        if current and current.suits(_demands(planner)):
            return current
        return Choice(self._ready(model, planner.divide(planner.first_guess())), _demands(planner))

    def cells_for(self, model: Model) -> int:
        """Roughly how many a working mesh would have, without making one."""
        if self.exact:
            return self.exact.cost
        return int(self._planner(model, self._working_tol).first_guess().counts.sum())

    def sound(self, model: Model, current: Choice | None) -> Choice:
        """A mesh whose error has been measured, and is too small to lead a search astray."""
        if self.exact:
            return self.exact
        earlier = current if current and current.checked else self._last_sound
        self._last_sound = self._checked(model, self._sound_tol, earlier)
        return self._last_sound

    def forget(self) -> None:
        """The next check is for laws far from the last one's."""
        self._last_sound = None

    def accurate(self, model: Model, earlier: Choice | None, most: float) -> Choice:
        return self.exact or self._checked(model, self._tol, earlier, most)
