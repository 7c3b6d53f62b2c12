"""Choosing a mesh: compare it with a finer one, and refine where the two differ.

Gaps that hold the difference get more cells, and the history more blocks. If that does not help,
the error lies in the quadrature, and the whole scheme goes up a level.
"""

import contextlib
import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._arrays import float_dtype, is_staging, is_traced
from .._data.table import Data
from .._errors import ModelError
from .._mesh.grading import BLOCK_SIZES, FINEST_LEVEL, more_blocks
from .._mesh.mesh import Mesh
from .._mesh.planning import Planner
from .._mesh.stops import Record, make_record
from .comparison import MEAN_SHARE, Comparison, Kernel, Trial, scheduled
from .inputs import Totals
from .kernels import Outcome, filtering
from .matching.pair import matched
from .precision import check_tol, on_host, widened

_MOST_ROUNDS = 24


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
    for distance in range(1, min(4 ** int(repeats.max(initial=0)), 32, len(gain))):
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


def _finer(planner: Planner, counts: np.ndarray) -> np.ndarray:
    return np.where(planner.cuttable, np.ceil(1.5 * counts).astype(int), counts)


def _estimated(mesh: Mesh, found: Comparison, tol: float) -> Mesh:
    error = np.array(min(1.25 * MEAN_SHARE * found.mean.sum(), 1) * tol)
    return eqx.tree_at(lambda mesh: mesh.error, mesh, error)


def refine(planner: Planner, kernel: Kernel, slack: float = 1) -> tuple[Mesh, Mesh, Outcome]:
    """A mesh that meets the tolerance, the finer one that checked it, and the latter's outcome."""
    trial, stops = Trial(planner, kernel, slack), planner.record.stops
    counts, level, blocks = planner.first_counts(), 0, planner.sizes.blocks
    repeats, before = np.zeros(len(counts), int), np.inf
    for _ in range(_MOST_ROUNDS):
        room = planner.room(blocks)
        finer, fine = trial.run(planner.build(_finer(planner, counts), level, room, room))
        mesh, coarse = trial.run(planner.build(counts, level, blocks, room))
        found = trial.compare(coarse, fine)
        if found.excess <= 1:
            return _estimated(mesh, found, slack * planner.tol), finer, fine

        merges = planner.sizes.prehistory or planner.longest(counts) > blocks
        if merges and not planner.markov and not found.lost.any():
            # The same cells with the longer history tell the two sources of error apart.
            coarse_cells = trial.run(planner.build(counts, level, room, room))[1]
            history = trial.compare(coarse, coarse_cells).excess
            found = trial.compare(coarse_cells, fine)
            # While the cells are at fault too, another round is due and may settle it.
            matters = history > (0.4 if found.excess < 1 else 0.7) and history > found.excess / 30
            if matters and blocks < BLOCK_SIZES[-2]:
                growth = min(2 * history, 1e4) ** (1 / (2 * mesh._recipe.order + 3))
                blocks = min(more_blocks(blocks * max(growth, 1.2)), BLOCK_SIZES[-2])
                if history > found.excess * 3 or found.excess < 0.6:
                    continue

        gain = _wanted_gain(found)
        gain = np.maximum(gain, _owed_to_peeks(gain, planner.record))
        worst = int(gain.argmax())
        vanished = found.lost & (repeats > 2) & (fine.totals.total[: len(counts)] == 0)
        if vanished.any():
            if not planner.has_dead_ages:
                raise planner.refusal(int(vanished.argmax()), "its probability underflows")
            trial.rule_out(vanished)
            counts = np.where(vanished, planner.first_counts(), counts)
            continue
        stalled = found.excess > before / 2 and repeats[worst] > 2 and not found.lost.any()
        if stalled or (found.lost.any() and repeats[worst] > 3 and not planner.markov):
            if level >= FINEST_LEVEL:
                break
            level, repeats, before = level + 1, np.zeros_like(repeats), np.inf
            continue
        repeats = np.where(gain > 1, np.maximum(repeats, ~planner.cuttable), 0)
        growth = _spread(gain, repeats, stops.subject) ** (1 / (mesh._recipe.order + 2))
        grown = np.ceil(counts * np.minimum(growth, 3)).astype(int)
        counts = np.where(planner.cuttable & (growth > 1), grown, counts)
        repeats, before = repeats + (gain > 1), found.excess
    cause = "its probability is lost" if found.lost.any() else "finer meshes still disagree"
    raise planner.refusal(int(_wanted_gain(found).argmax()), cause)


def require_concrete(verb: str, *trees: object) -> None:
    """A mesh is chosen from values, which a transformation hides."""
    if is_traced(*trees):
        raise ModelError(
            f"{verb} cannot choose a mesh under jit, grad or vmap. Add this line outside,\n\n"
            "    mesh = ct.make_mesh(model, data)\n\n"
            f"and pass the mesh third. For traced times use ct.Mesh.uniform(data, cells_per_gap)."
        )


def make_mesh(model: Any, data: Any, tol: float = 1e-6) -> Mesh:
    """A mesh on which the log-likelihood errs by less than `tol` for each row.

    State probabilities on it are good to ten times `tol`. It also serves nearby parameters, and
    other readings at the same times. `make_mesh(chain, at)` gives the mesh for predictions.

    Raises:
        AccuracyError: No mesh within the limits meets `tol`.
    """
    require_concrete("make_mesh", model, data)
    check_tol(tol)
    if not isinstance(data, Data):
        from .._predict.predict import scenario

        model, data = scenario(model, data, None)
    model, data = matched(model, data)
    with on_host():
        model, data = widened((model, data))
        planner = Planner(model, data, make_record(model, data), tol)
        mesh, _, fine = refine(planner, filtering)
    return mesh if float_dtype() == np.float64 else _with_rounding(planner, mesh, fine.totals)


def _with_rounding(planner: Planner, mesh: Mesh, exact: Totals) -> Mesh:
    """The mesh was chosen in float64. Add what float32 loses, beyond the last digits of a sum."""
    with jax.ensure_compile_time_eval() if is_staging() else contextlib.nullcontext():
        rounded = np.asarray(
            filtering(planner.model, scheduled(planner, mesh)[1]).totals.log_likelihood
        )
    possible = np.isfinite(exact.log_likelihood)
    lost = np.abs(rounded[possible] - exact.log_likelihood[possible]).sum()
    error = (lost - 3e-7 * np.abs(exact.offset).sum()) / len(planner.data.times)
    if not error <= planner.tol:
        warnings.warn(
            f"in float32 the log-likelihood errs by {error:.1g} a row, more than tol="
            f'{planner.tol:g}; call jax.config.update("jax_enable_x64", True) first',
            RuntimeWarning,
            stacklevel=3,
        )
    return eqx.tree_at(lambda mesh: mesh.error, mesh, np.array(np.maximum(mesh.error, error)))


def improve(planner: Planner, mesh: Mesh | None, slack: float = 1) -> Mesh:
    """The mesh itself if it meets the tolerance for the planner's model, and else a new one."""
    if mesh is not None and mesh._plan is not None:
        planner.keep_up_with(mesh)
        trial = Trial(planner, filtering, slack)
        counts = np.maximum(mesh._plan.counts, planner.first_counts())
        level = max(mesh._recipe.order - planner.sizes.order, 0)
        room = max(mesh._recipe.room, planner.room(planner.sizes.blocks))
        fine = trial.run(planner.build(_finer(planner, counts), level, room, room))[1]
        if trial.compare(trial.run(mesh)[1], fine).excess <= 1.3:
            return mesh
    return refine(planner, filtering, slack)[0]
