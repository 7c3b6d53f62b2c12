"""A problem's sweeps on one division, ready to be run again for other parameters."""

import copy
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import AnyArray
from .._engine.derivatives import traced_likelihood, traced_sweep
from .._engine.known_path import KnownPath
from .._engine.layout.timeline import between, running
from .._engine.method import Method
from .._engine.scaled import Seen
from .._engine.sweeps import Report, Sums
from .._engine.workers import Workers
from .._mesh.division import Division, Paged, even_cells
from .problem import Problem, totals

# Tables of this order are as exact as the least tolerance asks.
_EXACT_ORDER = 6


class Sweeper:
    """A traced problem needs its pages. The other options are for the host.

    Args:
        only: The subjects to sweep.
        again: Whether to keep the pages for further sweeps.
        apart: For each stop, a number. Where these differ, no work is shared, so that each part
            has its own scores.
    """

    def __init__(
        self,
        problem: Problem,
        division: Division,
        paged: Paged | None = None,
        *,
        only: AnyArray = None,
        again: bool = False,
        apart: AnyArray = None,
    ) -> None:
        self.problem, self.division, self._pooling = problem, division, apart is None
        self._paged = problem.paged(division, only) if paged is None else paged
        kinds = None if problem.traced else problem.kinds(division, apart)
        self._course = self._with_gaps(problem.course(division, self._paged, kinds))
        self._workers = (
            None if problem.traced else Workers(self._course, self._paged.shape.lanes, again)
        )

    def _with_gaps(self, course: Any) -> Any:
        return course

    def _method(self, tilt: Any = None) -> Method:
        return self.problem.method(self.division, self._paged, tilt, self._pooling)

    @property
    def shares_work(self) -> bool:
        """Whether one subject's scores may be counted for another."""
        itemising = self._course.itemising
        return self._method().pools_scores if itemising is None else itemising.kinds is not None

    @property
    def steps(self) -> int:
        return self._paged.pages.steps.cell.size

    def moved_to(self, problem: Problem) -> "Sweeper":
        """For a problem that differs only in its parameters."""
        moved = copy.copy(self)
        moved.problem = problem
        return moved

    def __call__(
        self, report: Report | None = None, tilt: Any = None, both: bool = True
    ) -> tuple[Seen, Sums]:
        """Without `both`, the host runs the report's program, but only forwards."""
        if self._workers is None:
            return traced_sweep((self._method(tilt), self._course, self.problem.inputs), report)
        return self._workers.sweep(self._method(tilt), self.problem.inputs, report, both)

    def log_likelihoods(self) -> Float[AnyArray, " subject"]:
        """Traced, with the backward sweep for its derivative."""
        subjects = self._course.subjects

        def finish(seen: Seen, subject: AnyArray) -> AnyArray:
            every = jnp.arange(subjects, dtype=subject.dtype)
            return totals(
                seen, subject, jnp.searchsorted(subject, every, side="right") - 1
            ).log_likelihood

        return traced_likelihood((self._method(), self._course, self.problem.inputs), finish)


def path_is_known(problem: Problem) -> bool:
    """On the host: whether every jump is seen, with the state that it enters."""
    gaps = problem.query.gaps
    if problem.traced or gaps.watched is None or problem.complete or problem.whole:
        return False
    entering = (gaps.first if gaps.jump is None else gaps.first | gaps.jump) & ~gaps.last
    timed = gaps.elapsed is None or not np.isnan(gaps.elapsed).any()
    seen = (gaps.watched | (gaps.width == 0)).all()
    return bool(seen and timed and (problem.allowed[entering].sum(1) <= 1).all())


class PathSweeper(Sweeper):
    """Where the `path_is_known`: only likelihoods and scores. Only a smooth trend needs cells."""

    def __init__(self, problem: Problem, division: Division | None = None, **options: Any) -> None:
        if division is None:
            gap = problem.query.stops.gap
            cells = even_cells((gap > 0).astype(int), np.zeros(len(gap), bool))[0]
            division = Division(cells, None, None)
        super().__init__(problem, division, **options)

    def _with_gaps(self, course: Any) -> Any:
        gaps = course.timeline.gaps
        time, latest = running(
            gaps.width, (gaps.first if gaps.jump is None else gaps.first | gaps.jump)[:, None]
        )
        entry = latest[:-1, 0]
        age = between(time[entry + 1], time[:-1])
        if gaps.elapsed is not None:
            age += np.where(gaps.first[entry], gaps.elapsed, 0)
        state = self.problem.allowed.argmax(1)[course.timeline.stop[entry]].astype(np.int32)
        gaps = gaps._replace(elapsed=np.where(gaps.first, 0, age), state=state)
        return course._replace(timeline=course.timeline._replace(gaps=gaps))

    def _method(self, tilt: Any = None) -> Any:
        return KnownPath(self.problem.tabulated(_EXACT_ORDER), self._paged.shape)

    def __call__(
        self, report: Report | None = None, tilt: Any = None, both: bool = True
    ) -> tuple[Seen, Sums]:
        seen, sums = super().__call__(report, tilt, both)
        query, impossible = self.problem.query, seen.mass[:, 0] == 0
        so_far = np.cumsum(impossible)
        possible = so_far == (so_far - impossible)[query.first_stop][query.stops.subject]
        return seen._replace(mass=1.0 * possible[:, None]), sums
