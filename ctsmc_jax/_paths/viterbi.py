"""The best path of each subject, and the best with other numbers of jumps."""

import functools
import warnings
from typing import Any, Literal

import numpy as np
from jaxtyping import Float, Int

from .._data.labels import listing
from .._data.select import take_subjects
from .._data.table import Data
from .._errors import DataError, ModelError
from .._infer.matching.pair import matched
from .._infer.precision import check_tol
from .._infer.verbs.counts import jump_counts, likeliest_counts
from .._mesh.mesh import Mesh
from .._model.model import Model
from .arguments import checked_readings, require_concrete, whole_number
from .density.conditions import with_knots
from .density.joint import JointDensity
from .path import Path, Paths, PathStore
from .sampling import posterior_stays
from .search.segments import Preference, at_most, exactly, is_unbounded_near, search_segments
from .search.whole import is_short, is_unbounded, search_whole
from .stays import Points, Stays, ragged

MAX_JUMPS = 1_000_000
Rule = Literal["count", "paper", "density"]
_RULES = ("count", "paper", "density")
# The runners-up of a long record have a count within this of the best path's.
_NEIGHBOURS = 2
# Where a density is unbounded, a stay is brief below this share of the subject's median gap.
_BRIEF = 1 / 2
# The draw from which a long record's search starts need only be plausible.
_START_TOL = 1e-3
# The counts of a record this long are so spread that neighbours are nearly equally likely.
_LONG_ROWS, _LONG_TOL = 2000, 1e-4


def viterbi(
    model: Model,
    data: Data,
    mesh: Mesh | int | None = None,
    *,
    jumps: Any = None,
    rule: Rule = "count",
    tol: float = 1e-6,
) -> Paths:
    """The path of highest density for each subject, among those with its number of jumps.

    Where the rows allow a stay of no length under a shape below 1, the density has no maximum.
    The path then maximises the density times min(length, δ) for each stay, where δ is half the
    subject's median time between rows. That is about its probability when times are read to within
    δ, so no stay has the length 0 unless the rows force it. Unless `jumps` is given, it may have
    fewer jumps than `rule` chose. A warning names such subjects, and their `log_density` is inf.

    Args:
        model: The model.
        data: The rows of one subject or many.
        mesh: From `make_mesh`, for P(count | rows). It saves choosing one.
        jumps: The number of jumps, for all subjects or for each. By default `rule` chooses it.
            It may also stand third, in place of a mesh.
        rule: "count" takes the likeliest number of jumps, which does not depend on the unit of
            time. "paper" ranks by density times P(count | rows), and "density" by density alone.
        tol: The accuracy of P(count | rows). The counts that hold all but `tol` are ranked.

    Returns:
        A sequence with a `Path` for each subject. Its `to_frame()` has a row for each stay.

    Example:
        >>> model = ct.Model(ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"]))
        >>> path = ct.viterbi(model, ct.Data([0, 1, 2], ["well", "well", "ill"]), jumps=1)[0]
        >>> path.states.tolist(), path.jump_times.round(3).tolist()
        (['well', 'ill'], [1.0])
    """
    require_concrete("viterbi", model, data, mesh, jumps)
    if not isinstance(rule, str) or rule not in _RULES:
        raise ModelError(f"rule is {rule!r:.60}; choose one of {listing(_RULES)}")
    if mesh is not None and not isinstance(mesh, Mesh):
        if jumps is not None or isinstance(mesh, str):
            raise TypeError(f"mesh is {mesh!r:.60}; pass a Mesh, and jumps= or rule= by name")
        mesh, jumps = None, mesh
    check_tol(tol)
    model, data = matched(model, data, compact=True)
    data = with_knots(model, data)
    search = _BestPaths(model, data, mesh, rule, tol)
    if jumps is not None:
        paths, log_density = search.with_counts(
            search.subjects, _read_jumps(jumps, data)[search.subjects]
        )
    elif rule == "count":
        paths, log_density = search.with_counts(search.subjects, search.likeliest(), or_fewer=True)
    else:
        paths, log_density = search.by_density()
    store = search.store(paths, log_density)
    if len(unbounded := np.flatnonzero(np.isposinf(log_density))):
        warnings.warn(
            f"{search.name(paths.subject[unbounded])}: no path is best, since a stay of no length "
            "has unbounded density (a shape below 1). The path returned has log_density inf. It "
            "maximises the density times each stay's length, counted up to half the median time "
            "between rows; use sample_paths to see typical paths",
            stacklevel=2,
        )
    return Paths(store, range(data.n_subjects))


def _read_jumps(jumps: Any, data: Data) -> Int[np.ndarray, " subject"]:
    counts = whole_number(jumps, "jumps", 0)
    if counts.shape not in ((), (data.n_subjects,)):
        raise DataError(
            f"jumps has the shape {counts.shape}; give one number, or one for each of the "
            f"{data.n_subjects} subjects"
        )
    if counts.max() > MAX_JUMPS:
        raise DataError(f"jumps is {counts.max():,}, over the limit of {MAX_JUMPS:,}; give fewer")
    return np.broadcast_to(counts, data.n_subjects)


class _BestPaths:
    """Short records are searched whole, together; long ones in segments, one after another."""

    def __init__(self, model: Model, data: Data, mesh: Mesh | None, rule: Rule, tol: float) -> None:
        self.model, self.data, self.mesh, self.rule, self.tol = model, data, mesh, rule, tol
        log_likelihoods, possible = checked_readings(model, data)
        self.joint = JointDensity.of(model, data, log_likelihoods)
        self.subjects = np.flatnonzero(possible)
        self._ranked: dict[int, tuple[Path, ...]] = {}

    @functools.cached_property
    def believing(self) -> JointDensity:
        """What is maximised where the density has no maximum."""
        timeline, gap = self.joint.timeline, np.asarray(self.data.visits.gap, np.float64)
        gaps = np.append(gap[np.lexsort((np.where(gap > 0, gap, np.inf), timeline.subject))], 0)
        median = gaps[timeline.first + np.bincount(timeline.subject, gap > 0).astype(int) // 2]
        return self.joint._replace(brief=np.where(median > 0, _BRIEF * median, 1))

    def _accuracy(self) -> dict[str, Any]:
        if np.bincount(self.data.subject_index).max() > _LONG_ROWS:
            return {"mesh": None, "tol": max(self.tol, _LONG_TOL)}
        return {"mesh": self.mesh, "tol": self.tol}

    def likeliest(self) -> Int[np.ndarray, " possible"]:
        return likeliest_counts(self.model, self.data, **self._accuracy())[self.subjects]

    @functools.cached_property
    def probs(self) -> Float[np.ndarray, "subject count"]:
        """P(count | rows), and 0 beyond the counts that hold all but `tol`."""
        probs = jump_counts(self.model, self.data, **self._accuracy()).probs
        probs = np.maximum(np.nan_to_num(np.asarray(probs, np.float64)), 0)
        return np.where(np.cumsum(probs[:, ::-1], axis=1)[:, ::-1] > min(self.tol, 0.1), probs, 0)

    def most(self, subject: np.ndarray) -> Int[np.ndarray, " chosen"]:
        """The highest count that is ranked."""
        return self.probs.shape[1] - 1 - np.argmax(self.probs[subject, ::-1] > 0, axis=1)

    def name(self, subjects: np.ndarray) -> str:
        return f"subject{'s' * (len(subjects) > 1)} {listing(self.data.labels.subjects[subjects])}"

    def merit(self, subject: Any, jumps: np.ndarray, log_density: np.ndarray) -> np.ndarray:
        """What the rule ranks by. A count beyond those ranked is given the probability `tol`."""
        most = self.most(np.atleast_1d(subject))
        probs = np.where(jumps > most, self.tol, self.probs[subject, np.minimum(jumps, most)])
        log_probs = np.log(np.maximum(probs, 1e-300))
        merits = {"count": log_probs, "paper": log_probs + log_density, "density": log_density}
        # Among unbounded densities the likelier count wins.
        merit = np.where(np.isposinf(merits[self.rule]), 1e12 + log_probs, merits[self.rule])
        return np.where(log_density > -np.inf, merit, -np.inf)

    def _whole(
        self, subject: np.ndarray, jumps: np.ndarray, or_fewer: bool = False
    ) -> tuple[Stays, np.ndarray]:
        """For short records. `or_fewer` applies where the density is unbounded."""
        unbounded = is_unbounded(self.joint, subject, jumps)
        paths, log_density = search_whole(self.joint, subject[~unbounded], jumps[~unbounded])
        if not unbounded.any():
            return paths, log_density
        others = search_whole(self.believing, subject[unbounded], jumps[unbounded], or_fewer)[0]
        order = np.argsort(np.argsort(unbounded, kind="stable"))
        log_density = np.append(log_density, np.where(others.lengths > 0, np.inf, -np.inf))
        return Stays.stack([paths, others]).take(order), log_density[order]

    def _segments(
        self, start: Stays, jumps: int, or_fewer: bool = False, prefer: Preference | None = None
    ) -> tuple[Stays, np.ndarray]:
        """For one long record, from a path that is possible."""
        if not is_unbounded_near(self.joint, start, jumps):
            return search_segments(self.joint, start, prefer or exactly(jumps))
        path, merit = search_segments(
            self.believing, start, (at_most if or_fewer else exactly)(jumps)
        )
        return path, np.where(merit > -np.inf, np.inf, merit)

    def with_counts(
        self, subject: np.ndarray, jumps: np.ndarray, or_fewer: bool = False
    ) -> tuple[Stays, np.ndarray]:
        """The best path of each subject with so many jumps."""
        short = is_short(self.joint, subject, jumps)
        found = [self._whole(subject[short], jumps[short], or_fewer)]
        for start, count in zip(self._drawn(subject[~short]), jumps[~short], strict=True):
            found.append(self._segments(start, count, or_fewer))
        paths, log_density = _in_order(found)
        missed = (paths.lengths - 1 != jumps) & ~(or_fewer & np.isposinf(log_density))
        for index in np.flatnonzero(missed | np.isneginf(log_density))[:1]:
            raise DataError(
                f"{self.name(subject[[index]])}: no path with {jumps[index]} jumps was found that "
                "agrees with the rows; jump_counts shows which numbers are possible"
            )
        return paths, log_density

    def by_density(self) -> tuple[Stays, np.ndarray]:
        """The best path of each subject by a rule that compares densities across counts."""
        most, beyond = self.most(self.subjects), self.joint.timeline.hazards.states
        short = is_short(self.joint, self.subjects, most + beyond)
        owner, jumps = ragged(most[short] + beyond + 1)
        subject = self.subjects[short][owner]
        paths, log_density = self._whole(subject, jumps)
        merit, ranked = self.merit(subject, jumps, log_density), jumps <= most[short][owner]
        best = np.lexsort((-merit, ~ranked, owner))[jumps == 0]
        bounded, unbounded = best[log_density[best] < np.inf], best[log_density[best] == np.inf]
        found = [(paths.take(bounded), log_density[bounded])]
        found.append(self._whole(subject[unbounded], jumps[unbounded], or_fewer=True))
        rising = [np.unique(subject[merit > merit[best][owner] + 1e-9])]
        for start, limit in zip(self._drawn(self.subjects[~short]), most[~short], strict=True):
            count, prefer = self.probs[start.subject[0]].argmax(), self._preference(start, limit)
            found.append(self._segments(start, int(count), True, prefer))
            rising.append(start.subject[found[-1][0].lengths > limit + 1 - beyond])
        paths, log_density = _in_order(found)
        if len(
            rising := np.setdiff1d(np.concatenate(rising), paths.subject[np.isposinf(log_density)])
        ):
            warnings.warn(
                f'{self.name(rising)}: with rule="{self.rule}" paths go on improving as jumps are '
                "added, beyond any likely count, because densities depend on the unit of time; "
                'use rule="count" or sample_paths',
                stacklevel=3,
            )
        return paths, log_density

    def _preference(self, path: Stays, limit: int) -> Preference:
        def prefer(jumps: np.ndarray, scores: np.ndarray) -> int:
            merit = self.merit(path.subject[0], np.maximum(jumps, 0), scores)
            return int(np.lexsort((-merit, np.maximum(jumps, limit), np.isneginf(scores)))[0])

        return prefer

    def _drawn(self, subjects: np.ndarray) -> list[Stays]:
        """A posterior draw for each, with a fixed seed, as a start that agrees with the rows."""
        if not len(subjects):
            return []
        rng, some = np.random.default_rng(0), take_subjects(self.data, subjects)
        drawn, joint = posterior_stays(rng, self.model, some, 1, None, max(self.tol, _START_TOL))
        shift = 2 * (self.joint.timeline.first[subjects] - joint.timeline.first)
        entry = Points(drawn.entry.time, drawn.entry.place + shift[drawn.path])
        drawn = Stays(subjects, drawn.offsets, drawn.state, entry)
        return [drawn.take(np.array([index])) for index in range(len(subjects))]

    def store(self, paths: Stays, log_density: np.ndarray) -> PathStore:
        """These paths, with an empty one for each impossible subject."""
        absent = np.setdiff1d(np.arange(self.data.n_subjects), paths.subject)
        empty = Stays.gather(absent, []), np.full(len(absent), -np.inf)
        paths, log_density = _in_order([(paths, log_density), empty])
        return PathStore(
            self.model, self.data, paths, log_density, functools.partial(self._alternatives, paths)
        )

    def _alternatives(self, best: Stays, subject: int) -> tuple[Path, ...]:
        if subject not in self._ranked and best.lengths[subject]:
            self._ranked[subject] = self._runners_up(best.take(np.array([subject])))
        return self._ranked.get(subject, ())

    def _runners_up(self, best: Stays) -> tuple[Path, ...]:
        count, most = best.lengths[0] - 1, self.most(best.subject)
        if is_short(self.joint, best.subject, most)[0]:
            jumps = np.setdiff1d(np.arange(most[0] + 1), count)
            paths, log_density = self._whole(np.repeat(best.subject, len(jumps)), jumps)
        else:
            jumps = np.setdiff1d(
                np.arange(max(count - _NEIGHBOURS, 0), count + _NEIGHBOURS + 1), count
            )
            paths, log_density = _in_order([self._segments(best, n) for n in jumps])
        merit = self.merit(
            best.subject[0], jumps, np.where(paths.lengths - 1 == jumps, log_density, -np.inf)
        )
        store = PathStore(self.model, self.data, paths, log_density)
        return tuple(
            Path(store, i) for i in np.argsort(-merit, kind="stable") if merit[i] > -np.inf
        )


def _in_order(found: list[tuple[Stays, np.ndarray]]) -> tuple[Stays, np.ndarray]:
    """Paths and their log densities, joined and sorted by subject."""
    paths = Stays.stack([paths for paths, _ in found])
    order = np.argsort(paths.subject, kind="stable")
    return paths.take(order), np.concatenate([density for _, density in found])[order]
