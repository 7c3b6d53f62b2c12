"""Search from several starts in turn, and finish each that may be the best."""

from collections.abc import Sequence

import numpy as np
from tqdm import tqdm

from ..._errors import AccuracyError, ModelError
from ..._infer.precision import widened
from ..._model.model import Model
from ..objective import Objective
from ..starts.rates import from_data, is_hopeless
from .lbfgs import Point
from .reparameterise import Vector
from .search import Search
from .space import Space

MAX_STARTS = 1000
# Starts that end within this of each other in log-likelihood have reached the same value.
_SAME = 0.01
# A later start has to be better by this much to win, which the error of a mesh seldom explains.
_BETTER = 1e-3
# A start that is further behind than this when its gradient has become small is not pursued.
_BEHIND = 0.5
# Of the guesses from the data, a later one is taken only if it is this much likelier.
_CLEARLY = 3.0
_SCATTER = 0.7  # units


class Contest:
    """The `searches`, one a start and None for one that was given up. They hand on one mesh."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.space = objective, Space(objective.layout, objective.data)
        self.searches: list[Search | None] = []
        self._bar = tqdm(disable=True)
        self._finished: list[Search] = []
        self._refusal = AccuracyError(
            "the log-likelihood, the penalty or a gradient is not finite at any start; give other "
            "starting values, and check any law, emission or penalty of your own"
        )

    @property
    def best(self) -> Search:
        """Among equals the start from the data, whose states keep the order of their readings."""
        lowest = min(search.point.loss for search in self._finished)
        return next(search for search in self._finished if search.point.loss <= lowest + _BETTER)

    def tally(self) -> str:
        loss, count = self.best.point.loss, len(self.searches)
        reached = sum(search.point.loss <= loss + _SAME for search in self.searches if search)
        return f"{reached} of {count} starts reached the best value." if count > 1 else ""

    def run(self, starts: int | Sequence[Model], progress: bool) -> bool:
        """True if the user interrupted it."""
        style = "fit: {n} steps in {elapsed}{postfix}"
        self._bar = tqdm(bar_format=style, disable=not progress, leave=False, delay=1)
        try:
            choices = self._choices(starts)
            self.searches = [None] * len(choices)
            # The start from the data goes first: its mesh is the likeliest to serve to the end.
            for place in sorted(range(len(choices)), key=lambda place: place != 1):
                self.searches[place] = search = self._begin(choices[place])
                guide = self.best if self._finished else None
                if search and search.explore(guide):
                    self._pursue(search, guide)
                else:
                    self.searches[place] = None
        except KeyboardInterrupt:
            if not any(self.searches):
                raise
            self._finished += filter(None, self.searches)
            return True
        finally:
            self._bar.close()
        if not self._finished:
            raise self._refusal
        return False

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

    def _begin(self, vectors: list[Vector]) -> Search | None:
        vectors = [self.space.clip(theta) for theta in vectors]
        points = []
        try:
            # A later start first tries the best one's rough mesh, which is compiled already.
            tries = [(self.objective.follow, self.best.point.theta)] if self._finished else []
            for theta in vectors[:1]:
                tries += [(self.objective.follow, theta), (self.objective.sharpen, theta)]
            for remesh, theta in tries:
                if vectors and not points:
                    remesh(theta)
                    points = [point for point in map(self.objective, vectors) if point.finite]
        except AccuracyError as error:
            self._refusal = error
        if not points:
            return None
        lowest = min(point.loss for point in points)
        point = next(point for point in points if point.loss <= lowest + _CLEARLY)
        return Search(self.objective, self.space, point, self._report)

    def _pursue(self, search: Search, guide: Search | None) -> None:
        """Finish a search unless it is far behind, or has come to where another ended."""
        if guide:
            if search.point is guide.point:
                return
            # It must be behind on its own mesh too, whose error the two then mostly share.
            behind = search.point.loss - _BEHIND
            if behind > guide.point.loss and behind > self.objective(guide.point.theta).loss:
                return
            search.sharpen()
            if any(-_BETTER < search.point.loss - s.point.loss < _SAME for s in self._finished):
                return
        search.finish()
        self._finished.append(search)

    def _report(self, point: Point) -> None:
        self._bar.set_postfix_str(f"log-likelihood {point.log_likelihood:.3f}", refresh=False)
        self._bar.update()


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
