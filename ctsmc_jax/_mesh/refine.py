"""Choosing a mesh: compare it with a finer one, and refine where the two differ.

Gaps that hold the difference get more cells, and the history around them narrower blocks. If that
does not help, the error lies in the quadrature, and the whole scheme goes up a level.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from .._engine.workers import in_background
from .comparison import MEAN_SHARE, PEAK_SLACK, Comparison, Judge, Outcome, Runner
from .division import MAX_BLOCKS, Division
from .grading import FINEST_LEVEL
from .mesh import Resolution
from .planning import Planner
from .stops import Record

_MOST_ROUNDS, _MOST_MENDS = 24, 4
_FINER = 1.5
# Where no more than this share of the stops fail, only the places around them are run again.
_FEW = 0.02
# In tolerances at a stop: a difference that may be extrapolated, and the error that may be left.
_TRUSTED, _LEFT = 4.0, 0.7
# The first guess is meant to pass at once. A mesh that is to be used often starts from this share.
LEAN = 0.6


class Chosen(NamedTuple):
    """A resolution that meets the tolerance, with its division and its error for each row; and the
    finer division that checked it, with the latter's outcome."""

    resolution: Resolution
    division: Division
    error: float
    finer: Division
    outcome: Outcome


def _wanted_gain(found: Comparison) -> np.ndarray:
    """By how much each stop's error should fall: all are cut down to one height."""
    gain = 2 * found.peak
    if found.mean.sum() > 0.6:
        ordered = np.sort(found.mean)
        kept = np.cumsum(ordered) + ordered * np.arange(len(ordered) - 1, -1, -1)
        index = int(np.searchsorted(kept, 0.5))
        height = (0.5 - ordered[:index].sum()) / (len(ordered) - index)
        gain = np.maximum(gain, found.mean / height)
    return np.where(found.lost, 1e9, gain)


def _spread(gain: np.ndarray, repeats: np.ndarray, subject: np.ndarray) -> np.ndarray:
    """An error that refining its own gap did not cure comes from the gaps around it."""
    spread = gain.copy()
    for distance in range(1, min(int(4.0 ** repeats.max(initial=0)), 32, len(gain))):
        source = np.where(4.0**repeats > distance, gain, 0)
        same = subject[distance:] == subject[:-distance]
        spread[:-distance] = np.maximum(spread[:-distance], source[distance:] * same)
        later = source[:-distance] * same * (repeats[:-distance] > 1)
        spread[distance:] = np.maximum(spread[distance:], later)
    return spread


def _owed_to_peeks(gain: np.ndarray, record: Record) -> np.ndarray:
    """The backward currents at a peek take their error from the gap after it."""
    owed, later = np.zeros_like(gain), np.flatnonzero(record.after_peek)
    if record.stops.peek is not None and len(later):
        peeks = np.flatnonzero(record.stops.peek[: later[-1]])
        np.maximum.at(owed, later[np.searchsorted(later, peeks, side="right")], gain[peeks])
    return owed


def _around(gain: np.ndarray, planner: Planner, reach: float) -> np.ndarray:
    """A history's error was made while the stays lasted, so a gain is wanted for `reach` around."""
    if not planner.large or planner.sizes.prehistory:
        return np.full(len(gain), max(gain.max(), 1))
    stops, around = planner.record.stops, np.ones(len(gain))
    time = np.cumsum(np.minimum(stops.gap, 2 * reach) + 2 * reach * stops.first)
    for least in (1, 4, 30, 1000):
        if len(failed := np.flatnonzero(gain > least)):
            later = np.searchsorted(failed, np.arange(len(gain))).clip(0, len(failed) - 1)
            for nearest in failed[later], failed[np.maximum(later - 1, 0)]:
                near = np.abs(time[nearest] - time) <= reach + stops.gap[nearest]
                around = np.maximum(around, near * gain[nearest])
    return around


def _where(stops: np.ndarray, new: Any, kept: Any) -> Any:
    """`new` at these stops, in each leaf that has a row for every stop."""

    def one(new: np.ndarray, kept: np.ndarray) -> np.ndarray:
        return np.where(stops, new.T, kept.T).T if len(new) == len(stops) else kept

    return jax.tree.map(one, new, kept)


def finer(planner: Planner, resolution: Resolution) -> Resolution:
    counts = resolution.counts
    counts = np.where(planner.cuttable, np.ceil(_FINER * counts).astype(int), counts)
    return Resolution(counts, _FINER * resolution.fineness, resolution.level)


class _Swept(NamedTuple):
    resolution: Resolution
    division: Division
    outcome: Outcome


class _Refinement:
    """The rounds of one choice. `repeats` counts each stop's failures in a row."""

    def __init__(
        self, planner: Planner, run: Runner, judge: Judge, start: Resolution, lean: bool
    ) -> None:
        self.planner, self.run, self.judge, self.resolution = planner, run, judge, start
        self.repeats, self.before = np.zeros(len(start.counts), int), np.inf
        self.lean, self.reach = lean, float(planner.grading.lifetime) / 2

    def sweep(self, resolution: Resolution, earlier: _Swept | None = None) -> _Swept:
        """Only the subjects for which the resolution differs from an `earlier` one are run."""
        division, subject = self.planner.divide(resolution), self.planner.record.stops.subject
        if earlier is None or earlier.resolution.level != resolution.level:
            return _Swept(resolution, division, self.run(division, None))
        old = earlier.resolution
        only = (
            np.bincount(
                subject, (old.counts != resolution.counts) | (old.fineness != resolution.fineness)
            )
            > 0
        )
        if not only.any():
            return earlier

        def merged(new: np.ndarray, kept: np.ndarray) -> np.ndarray:
            return np.where(only if len(new) == len(only) else only[subject], new.T, kept.T).T

        return _Swept(
            resolution, division, jax.tree.map(merged, self.run(division, only), earlier.outcome)
        )

    def choose(self) -> Chosen:
        planner, found, coarse, fine = self.planner, None, None, None
        for _ in range(_MOST_ROUNDS):
            pending = in_background(functools.partial(self.sweep, self.resolution, coarse))
            fine, coarse = self.sweep(finer(planner, self.resolution), fine), pending.result()
            found = self.judge.compare(coarse.outcome, fine.outcome)
            if found.excess <= 1:
                return self.chosen(coarse, found, fine)
            if mended := self.mend(found, coarse, fine):
                return mended
            # The cells are the likelier cause, so the history is suspect only once they failed.
            suspect = self.before < np.inf or planner.sizes.prehistory
            if suspect and coarse.division.merges:
                found = self.lengthen_history(found, coarse, fine)
            if found is not None and not self.cut(found, fine.outcome):
                break
        lost = found is not None and found.lost.any()
        cause = "its probability is lost" if lost else "finer meshes still disagree"
        raise planner.refusal(0 if found is None else int(_wanted_gain(found).argmax()), cause)

    def mend(self, found: Comparison, coarse: _Swept, fine: _Swept) -> Chosen | None:
        """Where a few stops of many fail, go past the finer mesh there, and run only one mesh."""
        planner, stops, failing = self.planner, self.planner.record.stops, found.peak > 1
        if not planner.large or planner.sizes.prehistory or found.lost.any():
            return None
        answer, latest, other, before = fine.outcome.answer, coarse, fine, found.peak
        for turn in range(_MOST_MENDS):
            if (
                found.mean.sum() > 1
                or failing.mean() > _FEW
                or _FINER * other.division.slots > MAX_BLOCKS
            ):
                return None
            old, wider = latest.resolution, _spread(2.0 * failing, 1.2 * failing, stops.subject) > 1
            new = finer(planner, jax.tree.map(np.maximum, old, fine.resolution))
            near = _around(2.0 * failing, planner, self.reach) > 1
            resolution = old._replace(
                counts=np.where(wider, new.counts, old.counts),
                fineness=np.where(near, new.fineness, old.fineness),
            )
            latest = self.sweep(resolution, latest)
            answer = _where(wider, latest.outcome.answer, answer)
            compared = self.judge.compare(latest.outcome, other.outcome)
            peak = compared.peak
            # Three meshes show how fast the differences fall, and so what is left after the last.
            falling = (peak < _TRUSTED) & (peak**2 < _LEFT * (before - peak))
            failing = ((peak > 1) & ~falling) | compared.lost
            failing &= wider | (self.lean and not turn)
            found, other, before = found if turn else compared, latest, peak
            if not failing.any() and found.mean.sum() <= 1:
                return self.chosen(
                    latest, found, fine._replace(outcome=fine.outcome._replace(answer=answer))
                )
        return None

    def chosen(self, coarse: _Swept, found: Comparison, fine: _Swept) -> Chosen:
        error = min(1.25 * MEAN_SHARE * found.mean.sum(), 1) * self.planner.tol
        return Chosen(coarse.resolution, coarse.division, error, fine.division, fine.outcome)

    def lengthen_history(
        self, found: Comparison, coarse: _Swept, fine: _Swept
    ) -> Comparison | None:
        """Gives the cells' own part of the error, or None if it is too small to matter yet."""
        if found.lost.any():
            return found
        # The same cells with the longer history tell the two sources of error apart.
        counts, fineness, level = self.resolution
        longer = self.sweep(Resolution(counts, _FINER * fineness, level)).outcome
        history = self.judge.compare(coarse.outcome, longer)
        found = self.judge.compare(longer, fine.outcome)
        # While the cells are at fault too, another round is due and may settle it.
        matters = history.excess > max(0.4 if found.excess < 1 else 0.7, found.excess / 30)
        room = MAX_BLOCKS / fine.division.slots
        if not matters or room < 1.2 or history.lost.any():
            return found
        gain = _wanted_gain(Comparison(1.5 * history.mean, 1.5 * history.peak, history.lost))
        growth = _around(np.minimum(gain, 1e4), self.planner, self.reach)
        growth = np.where(
            growth > 1, np.maximum(growth ** (1 / (self.planner.sizes.order + 3)), 1.2), 1
        )
        self.resolution = Resolution(counts, fineness * np.minimum(growth, room), level)
        self.reach *= 2
        return None if history.excess > 3 * found.excess or found.excess < 0.6 else found

    def cut(self, found: Comparison, fine: Outcome) -> bool:
        """Give the gaps at fault more cells, or go up a level. False if nothing is left to try."""
        planner, repeats, (counts, fineness, level) = self.planner, self.repeats, self.resolution
        gain = _wanted_gain(found)
        gain = np.maximum(gain, _owed_to_peeks(gain, planner.record))
        worst = int(gain.argmax())
        vanished = found.lost & (repeats > 2) & (fine.totals.total == 0)
        stalled = found.excess > self.before / 2 and repeats[worst] > 2 and not found.lost.any()
        if vanished.any():
            if not planner.has_dead_ages:
                raise planner.refusal(int(vanished.argmax()), "its probability underflows")
            self.judge.rule_out(vanished)
            counts = np.where(vanished, planner.first_guess().counts, counts)
        elif stalled or (found.lost.any() and repeats[worst] > 3 and not planner.markov):
            if level >= FINEST_LEVEL:
                return False
            level, self.repeats, self.before = level + 1, np.zeros_like(repeats), np.inf
        else:
            repeats = np.where(gain > 1, np.maximum(repeats, ~planner.cuttable), 0)
            power = 1 / (3 if planner.paired else planner.sizes.scheme(level).order + 2)
            growth = _spread(gain, repeats, planner.record.stops.subject) ** power
            grown = np.ceil(counts * np.minimum(growth, 3)).astype(int)
            counts = np.where(planner.cuttable & (growth > 1), grown, counts)
            self.repeats, self.before = repeats + (gain > 1), found.excess
        self.resolution = Resolution(counts, fineness, level)
        return True


def refine(planner: Planner, run: Runner, judge: Judge, start: Resolution, lean: bool) -> Chosen:
    """With `lean` the division itself is wanted, and else only the finer one's outcome."""
    return _Refinement(planner, run, judge, start, lean).choose()


def calibrate(sample: Planner, run: Runner, judge: Judge, lean: bool) -> tuple[float, float]:
    """From three meshes on a sample of the record: a factor on the first guess, and a slack.

    Unless the mesh itself is wanted, and so is to be `lean`, the answer is the finer mesh's. That
    errs by much less than the two differ, and the slack is a third of the factor that is measured.
    """
    resolutions = [sample.first_guess(LEAN)]
    for _ in range(2):
        resolutions.append(finer(sample, resolutions[-1]))
    pending = [in_background(lambda r=r: run(sample.divide(r), None)) for r in resolutions]
    coarse, fine, finest = (each.result() for each in pending)
    found, after = judge.compare(coarse, fine), judge.compare(fine, finest)
    ratio = found.mean.sum() / max(after.mean.sum(), 1e-3)
    if not np.isfinite(found.excess + after.excess) or (found.excess > 1 and ratio < 3):
        return 1.0, 1.0
    slack = 1.0 if lean else float(np.clip(ratio / 3, 1, 4))
    excess = max(
        found.mean.sum() / (0.7 * slack), np.quantile(found.peak, 0.995) / min(slack, PEAK_SLACK)
    )
    # Where a few gaps hold most of the error, they alone are to be refined.
    spread = np.sort(found.mean)[: int(0.8 * len(found.mean))].sum() > 0.15 * found.mean.sum()
    return LEAN * float(np.clip(excess**0.25, 0.6, 4 if spread else 1)), slack
