"""Draws from the posterior over paths."""

import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import random_generator
from .._data.labels import describe_visit
from .._data.table import Data
from .._errors import AccuracyError, DataError
from .._infer.matching.pair import matched
from .._infer.precision import check_tol
from .._mesh.mesh import Mesh
from .._model.model import Model
from .arguments import checked_readings, require_concrete, whole_number
from .density.conditions import with_knots
from .density.joint import JointDensity
from .draw.entry import entry_weights
from .draw.posterior import draw_posterior
from .draw.prior import MAX_STAYS
from .draw.slots import cut_slots
from .path import Draws, PathStore
from .stays import Stays


def sample_paths(
    key: PRNGKeyArray,
    model: Model,
    data: Data,
    n: int,
    mesh: Mesh | None = None,
    *,
    tol: float = 1e-6,
) -> Draws:
    """`n` independent paths for each subject, given its rows: `draws[subject][draw]` is a `Path`.

    Args:
        key: A JAX key.
        model: The model.
        data: The rows of one subject or many.
        n: The number of draws for each subject.
        mesh: From `make_mesh`, for the backward sweep that guides the draws. It saves choosing one.
        tol: The accuracy of that sweep, where no mesh serves.

    Returns:
        For each subject a sequence of paths, whose jump times are continuous. `to_frame()` has a
        row for each stay.

    Example:
        >>> model = ct.Model(ct.Chain.from_generator([[0, 1], [0, 0]], ["well", "ill"]))
        >>> draws = ct.sample_paths(jax.random.key(0), model, ct.Data([0, 2], ["well", "ill"]), 5)
        >>> [bool(0 < path.jump_times[0] < 2) for path in draws[0]]
        [True, True, True, True, True]
    """
    require_concrete("sample_paths", key, model, data, n, mesh)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh is {mesh!r:.60}; call sample_paths(key, model, data, n, mesh)")
    check_tol(tol)
    rng, count = random_generator(key), whole_number(n, "n", 1)
    if count.ndim:
        raise DataError(f"n is {n!r:.60}; give one number of draws, the same for every subject")
    model, data = matched(model, data, compact=True)
    data = with_knots(model, data)
    stays, joint = posterior_stays(rng, model, data, int(count), mesh, tol)
    return Draws(PathStore(model, data, stays, joint), range(data.n_subjects), int(count))


def posterior_stays(
    rng: np.random.Generator,
    model: Model,
    data: Data,
    n: int,
    mesh: Mesh | None = None,
    tol: float = 1e-6,
) -> tuple[Stays, JointDensity]:
    """`n` paths a subject. Those of an impossible subject of weight 0 are empty."""
    log_likelihoods, possible = checked_readings(model, data)
    joint = JointDensity.of(model, data, log_likelihoods)
    if n * data.n_subjects > MAX_STAYS:
        raise DataError(
            f"{n:,} draws for each of {data.n_subjects:,} subjects are over the limit of "
            f"{MAX_STAYS:,} stays; draw fewer at once"
        )
    weights = entry_weights(model, data, mesh, tol)
    slots = cut_slots(joint.timeline, **weights._asdict())
    subject = np.repeat(np.arange(data.n_subjects), n)
    drawn = draw_posterior(rng, joint, slots, subject[possible[subject]])
    for failed in drawn.subject[drawn.lengths == 0][:1].tolist():
        raise AccuracyError(
            f"{describe_visit(data, int(joint.timeline.first[failed]))}: no path through this "
            "subject's rows was found; use a smaller tol, or a model that makes them less unlikely"
        )
    lengths = np.zeros(len(subject), int)
    lengths[possible[subject]] = drawn.lengths
    return Stays(subject, np.append(0, np.cumsum(lengths)), drawn.state, drawn.entry), joint
