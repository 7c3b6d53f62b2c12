"""Which models a mesh suits: one first guess for several, and a warning for one that it does not.

A mesh that suits must cost nothing to pass. So the warning has three stages, of which most calls
end in the first: parameters near some that were judged before; a first guess much like the mesh's
own; and only then a sweep on another division.
"""

import weakref
from collections import deque
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np

from .._errors import AccuracyError, warn
from .._model.model import Model
from .comparison import Runner, Totals, row_error
from .grading import Grading, Sizes
from .mesh import Mesh, Plan, Resolution, plan_of
from .planning import Planner
from .refine import finer

# Parameters within this share of each other get one verdict, of which a mesh keeps so many.
_NEAR, _VERDICTS = 0.1, 16
# A model is suspect if it wants cells or blocks this many times narrower than the mesh's did.
_NARROWER = 1.4
# An error of this many times the tolerance is plain.
_PLAIN = 20

_verdicts: dict[int, deque[tuple[np.ndarray, float]]] = {}


def _steepest(curves: list[np.ndarray]) -> np.ndarray:
    return np.diff(curves, prepend=0).max(0).clip(1e-300).cumsum()


def share_first_guess(planners: Sequence[Planner]) -> None:
    """Give planners of one record the same grading and sizes: at each age, the finest of theirs."""
    gradings, sizes = [each.grading for each in planners], [each.sizes for each in planners]
    block = min(each.block for each in sizes)
    grading = Grading(
        gradings[0].log_age,
        np.log(_steepest([np.exp(each.clock) for each in gradings])),
        _steepest([each.grading.marks * (block / each.sizes.block) for each in planners]),
        np.asarray(max(each.lifetime for each in gradings)),
        np.asarray(max(each.horizon for each in gradings)),
    )
    shared = Sizes(*map(max, zip(*sizes, strict=True)))._replace(block=block)  # pyright: ignore
    for planner in planners:
        planner.grading, planner.sizes = grading, shared
        planner.lengths = grading.length(planner.record.stops.gap, planner.record.fresh)


def is_suspect(plan: Plan, sizes: Sizes, planner: Planner) -> bool:
    """Whether the planner's first guess is much finer somewhere than the plan's was."""
    old, new, record = plan.grading, planner.grading, planner.record
    longer = planner.lengths > _NARROWER * old.length(record.stops.gap, record.fresh)
    oldest = new.lifetime if sizes.prehistory else min(new.lifetime, record.stops.longest_span())
    ages = new.log_age[new.log_age < np.log(oldest)]
    marks = np.interp(ages, old.log_age, old.marks)
    block_ends = np.interp(marks + sizes.block, old.marks, old.log_age)
    blocks = np.interp(block_ends, new.log_age, new.marks) - new.marks[: len(ages)]
    return bool(
        (longer & planner.cuttable).any()
        or (blocks > _NARROWER * sizes.block).any()
        or planner.sizes.bunch > sizes.bunch
    )


def _measured(plan: Plan, sizes: Sizes, planner: Planner, run: Runner, totals: Totals) -> float:
    if not planner.paired and (planner.markov or not is_suspect(plan, sizes, planner)):
        return 0.0
    counts = np.maximum(plan.counts, planner.record.stops.gap > 0)
    other = planner.divide(finer(planner, Resolution(counts, np.ones(len(counts)), 0)))
    return float(row_error(totals, run(other, None).totals, planner.data, planner.record.stops))


def warn_if_unsuited(
    mesh: Mesh, model: Model, planner: Callable[..., Planner], run: Runner, totals: Totals
) -> None:
    """On the host, after a sweep on the mesh gave these totals. `planner(tol, order=)` is lazy."""
    plan, settings = plan_of(mesh)
    if (
        plan is None
        or (plan.division.scheme or plan.twice) is None
        or not settings.sizes
        or not settings.tol
    ):
        return
    if id(mesh) not in _verdicts:
        _verdicts[id(mesh)] = deque(maxlen=_VERDICTS)
        weakref.finalize(mesh, _verdicts.pop, id(mesh))
    parts = [part for name, part in vars(model).items() if name not in ("emission", "initial")]
    leaves = filter(eqx.is_inexact_array, jax.tree.leaves(parts))
    numbers, verdicts = np.concatenate([[], *map(np.ravel, leaves)]), _verdicts[id(mesh)]
    for known, verdict in tuple(verdicts):
        if len(known) == len(numbers) and (abs(numbers - known) <= _NEAR * abs(known)).all():
            error = verdict
            break
    else:
        try:
            own = planner(settings.tol, order=settings.sizes.order)
            error = _measured(jax.tree.map(np.asarray, plan), settings.sizes, own, run, totals)
        except AccuracyError:
            error = np.inf
        verdicts.appendleft((numbers, error))
    if error > _PLAIN * settings.tol:
        size = f"about {error:.0e} a row" if error < np.inf else "any amount"
        warn(
            f"the mesh does not suit this model: the log-likelihood may err by {size}, where the "
            f"mesh was made for tol={settings.tol:g}. Pass no mesh, or make one for all the models "
            "that it is to serve, with make_mesh([model, ...], data)",
            RuntimeWarning,
        )
