"""Explore from several starts in turn, and finish those that may be the best.

A later start ends where it comes upon an earlier one's optimum, or when it has spent its budget
and is still behind.
"""

from collections.abc import Sequence

import numpy as np

from ..._errors import AccuracyError, ModelError
from ..._infer.precision import widened
from ..._model.model import Model
from ..progress import OutOfTime
from ..starts.rates import from_data, is_hopeless
from .descent import Point
from .objective import Objective
from .search import Search
from .space import Space, Vector

MAX_STARTS = 1000
# Starts that end within this of each other in log-likelihood have reached the same value.
_SAME = 0.01
# A later start has to be better by this much to win, which the error of a mesh seldom explains.
_BETTER = 1e-3
# A start that has spent its budget goes on only if it leads by this much.
_AHEAD = 0.5
# Of the guesses from the data, a later one is taken only if it is this much likelier.
_CLEARLY = 3.0
_SCATTER = 0.7  # units
# A later start may sweep this many times the steps of the first, and this many more.
_BUDGET, _ALLOWANCE = 0.5, 100_000
# The share of that which one evaluation may cost.
_DEAREST = 0.25


class Multistart:
    """The `searches`, one a start. One that came to another's end is that other, and one that
    could not begin is None."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.space = objective, Space(objective.layout, objective.data)
        self.searches: list[Search | None] = []
        self._distinct: list[Search] = []
        self._refusal = AccuracyError(
            "the log-likelihood, the penalty or a gradient is not finite at any start; give other "
            "starting values, and check any law, emission or penalty of your own"
        )

    @property
    def best(self) -> Search:
        """Among equals the start from the data, whose states keep the order of their readings."""
        lowest = min(search.point.loss for search in self._distinct)
        return next(search for search in self._distinct if search.point.loss <= lowest + _BETTER)

    def tally(self) -> str:
        loss, count = self.best.point.loss, len(self.searches)
        reached = sum(search.point.loss <= loss + _SAME for search in self.searches if search)
        return f"{reached} of {count} starts reached the best value." if count > 1 else ""

    def run(self, starts: int | Sequence[Model]) -> str:
        """Gives what cut it short, if anything did."""
        progress = self.objective.progress
        try:
            self._explore(self._choices(starts))
            progress.stage = "finishing"
            self._finish()
        except (KeyboardInterrupt, OutOfTime) as stop:
            if not self._distinct:
                raise
            return (
                f"Stopped after {progress.seconds:g} s"
                if isinstance(stop, OutOfTime)
                else "Interrupted"
            )
        finally:
            progress.can_stop = False
            progress.close()
        return ""

    def _explore(self, choices: list[list[Vector]]) -> None:
        objective, budget = self.objective, np.inf
        self.searches = [None] * len(choices)
        # The start from the data goes first, as the likeliest to lead the others.
        for turn, place in enumerate(sorted(range(len(choices)), key=lambda place: place != 1)):
            objective.progress.stage = f"start {turn + 1} of {len(choices)}"
            limit = objective.spent + budget
            self.searches[place] = search = self._begin(choices[place], budget)
            if search is None:
                continue
            earlier = list(self._distinct)
            self._distinct.append(search)

            def give_up(
                point: Point, earlier: list[Search] = earlier, limit: float = limit
            ) -> bool:
                behind = any(point.loss > other.point.loss - _AHEAD for other in earlier)
                spent = objective.spent + objective.cost > limit
                return (behind and spent) or _joined(point, earlier) is not None

            to_beat = min((other.point.loss for other in earlier), default=np.inf)
            search.explore(give_up, to_beat, _DEAREST * budget)
            if (other := _joined(search.point, earlier)) is not None:
                self.searches[place], self._distinct = other, earlier
            budget = min(budget, _BUDGET * objective.spent + _ALLOWANCE)
        if not self._distinct:
            raise self._refusal

    def _finish(self) -> None:
        """The leader, once a measured mesh confirms its lead; and any rival then ahead."""
        rough = {search: search.point.loss for search in self._distinct}
        while not self.best.audited:
            for search in self._distinct:
                if search is not (best := self.best) and abs(rough[search] - rough[best]) <= _SAME:
                    self.searches = [best if each is search else each for each in self.searches]
            self._distinct = [search for search in self._distinct if search in self.searches]
            self.best.confirm()
        leader = self.best
        rivals = [each for each in self._distinct if each is not leader]
        self._distinct = [leader]
        leader.finish()
        for search in rivals:
            if search.point.loss < leader.point.loss - _SAME:
                search.finish()
                self._distinct.append(search)

    def _choices(self, starts: int | Sequence[Model]) -> list[list[Vector]]:
        """For each start, the vectors of which the likeliest is taken."""
        layout = self.objective.layout
        count, models = _read_starts(starts)
        if count == 1 or not layout.theta.size:
            return [[layout.theta]]
        guesses = from_data(layout, self.objective.data)
        given = [] if is_hopeless(layout.model, layout.build(guesses[0])) else [layout.theta]
        further = [layout.theta_of(widened(model)) for model in models]
        if not np.isfinite(further).all():
            raise ModelError(
                "a model in starts has a 0 where the model to fit has a free parameter"
            )
        random = np.random.default_rng(0)
        for start in range(count - 2 - len(models)):
            centre = guesses[start % len(guesses)]
            scatter = random.normal(0, _SCATTER, len(centre))
            further.append(centre + self.space.units(centre) * scatter)
        return [given, guesses, *([theta] for theta in further)]

    def _begin(self, vectors: list[Vector], budget: float) -> Search | None:
        objective, points = self.objective, []
        vectors = [self.space.clip(theta) for theta in vectors]
        try:
            for prepare in (objective.begin, objective.audit) if vectors else ():
                prepare(vectors[0])
                if objective.cost > _DEAREST * budget:
                    return None
                if points := [point for point in map(objective, vectors) if point.finite]:
                    break
        except AccuracyError as error:
            self._refusal = error
        if not points:
            return None
        lowest = min(point.loss for point in points)
        return Search(objective, self.space, next(p for p in points if p.loss <= lowest + _CLEARLY))


def _joined(point: Point, earlier: list[Search]) -> Search | None:
    """The earlier search whose end this point has come to."""
    near = (each for each in earlier if point.loss > each.point.loss - 0.1 and each.is_near(point))
    return next(near, None)


def _read_starts(starts: int | Sequence[Model]) -> tuple[int, Sequence[Model]]:
    if isinstance(starts, Sequence) and all(isinstance(model, Model) for model in starts):
        count, models = 2 + len(starts), starts
    else:
        count, models = starts, ()
    if not isinstance(count, int | np.integer) or not 1 <= count <= MAX_STARTS:
        raise ModelError(
            f"starts is {starts!r:.80}; give a whole number from 1 to {MAX_STARTS}, or a list of "
            "models"
        )
    return int(count), models
