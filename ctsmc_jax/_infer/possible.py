"""Whether the data can have come from the model at all, and if not, where and why.

Only the jump graph matters: the set of states that a subject can be in is carried from visit to
visit. Most subjects are cleared at once, because each visit's states can all be reached from the
previous visit's. The rest are walked through, with a set of states held as the bits of an integer.
"""

import functools

import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import is_traced
from .._data.labels import describe_visit, listing, quote
from .._data.table import Data
from .._errors import DataError
from .._model.channels import transitions
from .._model.graph import reachable
from .._model.model import Model
from .readings import visit_log_likelihoods

_SUBJECTS_NAMED = 10
# What may happen on the way to a visit: the index of `_moves`.
_ANYTHING, _EXACT, _WATCHED, _EXACT_AND_WATCHED, _BEGINNING = range(5)


def first_impossible(
    model: Model, data: Data, visit_log_likelihoods: Float[np.ndarray, "visit state"]
) -> Int[np.ndarray, " subject"]:
    """For each subject the first visit that cannot have happened, or -1."""
    return _trace(model, data, visit_log_likelihoods)[0]


def require_possible(model: Model, data: Data) -> None:
    """Raise a `DataError` that names the impossible subjects, unless their weight is 0."""
    if is_traced(model, data):
        return
    log_likelihoods = visit_log_likelihoods(model, data)
    visits, before = _trace(model, data, log_likelihoods)
    wrong = visits >= 0
    if data.weights is not None:
        wrong &= np.asarray(data.weights) != 0
    subjects = np.flatnonzero(wrong).tolist()
    if not subjects:
        return
    lines = [
        f"{describe_visit(data, visits[subject])}: "
        + _reason(model, data, visits[subject], before[subject], log_likelihoods[visits[subject]])
        for subject in subjects[:_SUBJECTS_NAMED]
    ]
    if len(subjects) > _SUBJECTS_NAMED:
        lines.append(f"and {len(subjects) - _SUBJECTS_NAMED} more subjects")
    if len(subjects) > 1:
        lines.insert(0, f"the rows of {len(subjects)} subjects are impossible under this model:")
    raise DataError("\n".join(lines))


def _moves(model: Model) -> Bool[np.ndarray, "kind state state"]:
    """For each kind of visit, the states that can follow each state."""
    jump = np.asarray(transitions(model.chain), bool)
    stay = np.eye(len(jump), dtype=bool)
    reach = reachable(jump) | stay
    if model.initial is None or is_traced(model.initial):
        start = np.ones(len(jump), bool)
    elif hasattr(model.initial, "shape"):
        start = np.asarray(model.initial) > 0
    else:
        # In the long run, only the states that can always be returned to are occupied.
        start = (reach <= reach.T).all(axis=1)
    return np.stack([reach, _follow(reach, jump), stay, jump, np.broadcast_to(start, jump.shape)])


def _follow(
    states: Bool[np.ndarray, "set state"], move: Bool[np.ndarray, "state state"]
) -> Bool[np.ndarray, "set state"]:
    return states.astype(np.float32) @ move.astype(np.float32) > 0


def _kinds(data: Data) -> Int[np.ndarray, " visit"]:
    visits = data.visits
    kinds = np.where(np.asarray(visits.gap) > 0, _ANYTHING, _WATCHED)
    if visits.watched is not None:
        kinds[np.asarray(visits.watched)] = _WATCHED
    if visits.exact is not None:
        kinds += _EXACT * np.asarray(visits.exact)
    return np.where(visits.first, _BEGINNING, kinds)


def _trace(
    model: Model, data: Data, log_likelihoods: Float[np.ndarray, "visit state"]
) -> tuple[Int[np.ndarray, " subject"], dict[int, int]]:
    """`first_impossible`, and for each such subject the states possible one visit earlier."""
    moves, kinds = _moves(model), _kinds(data)
    fits = ~np.isneginf(log_likelihoods)
    first = np.asarray(data.visits.first)
    if model.end == "exit":
        fits[np.roll(first, -1)] &= moves[_EXACT_AND_WATCHED].any(axis=1)
    found, before = np.full(data.n_subjects, -1), {}
    if fits.all() and np.isin(kinds, (_ANYTHING, _BEGINNING)).all():
        return found, before

    fits[first] &= moves[_BEGINNING, 0]
    doubtful = np.asarray(~fits.any(axis=1))
    for kind in range(_BEGINNING):
        these = np.flatnonzero(kinds == kind)
        doubtful[these] |= (fits[these] > _follow(fits[these - 1], moves[kind])).any(axis=1)
    subject = np.asarray(data.visits.subject)
    walked = np.flatnonzero(np.isin(subject, subject[doubtful]))
    targets = [_as_bits(move) for move in moves]

    @functools.lru_cache(maxsize=2**16)
    def step(kind: int, states: int) -> int:
        reached = (bits for state, bits in enumerate(targets[kind]) if states >> state & 1)
        return functools.reduce(int.__or__, reached, 0)

    states = 0
    steps = zip(walked.tolist(), kinds[walked].tolist(), _as_bits(fits[walked]), strict=True)
    for visit, kind, fitting in steps:
        previous, states = states, (fitting if kind == _BEGINNING else step(kind, states) & fitting)
        if not states and (previous or kind == _BEGINNING):
            found[subject[visit]], before[int(subject[visit])] = visit, previous
    return found, before


def _as_bits(sets: Bool[np.ndarray, "set state"]) -> list[int]:
    if sets.shape[1] < 63:
        return (sets @ (1 << np.arange(sets.shape[1], dtype=np.int64))).tolist()
    return [int.from_bytes(row, "little") for row in np.packbits(sets, 1, bitorder="little")]


def _reason(
    model: Model, data: Data, visit: int, before: int, log_likelihood: Float[np.ndarray, " state"]
) -> str:
    labels, moves, kind = model.chain.states, _moves(model), _kinds(data)[visit]
    fits = ~np.isneginf(log_likelihood)
    if not fits.any() and np.sum(np.asarray(data.visit_index) == visit) > 1:
        return (
            "no state agrees with all the rows at this time; delete the wrong one or correct its "
            "time, or, if one is a jump at exactly this time, name its value in exact_values= "
            "(with all_jumps_seen=True, every change is one)"
        )
    if not fits.any():
        return "no state agrees with this row; correct it, or mark its value as missing"
    now = listing((label for label, fit in zip(labels, fits, strict=True) if fit), " or ")
    earlier = [state for state in range(len(labels)) if kind == _BEGINNING or before >> state & 1]
    then = " or ".join(quote(labels[state]) for state in earlier)
    if (moves[kind, earlier] & fits).any():
        return f'end="exit" says that a jump follows, but {now} cannot be left; use end="open"'
    if kind == _BEGINNING:
        return (
            f"the subject starts in {now}, which has the initial probability 0; change initial, "
            "or use initial=None to condition on the first row"
        )
    if kind == _WATCHED:
        return (
            f"{now} follows {then}, but watched says that no jump happened; mark the row as "
            "exact if the jump happened at this time"
        )
    tied = np.asarray(data.visits.gap)[visit] == 0
    if tied and (moves[_EXACT_AND_WATCHED, fits][:, earlier]).any():
        return (
            f"{now} cannot follow {then}, and jumps at one time happen in the order of their "
            "rows; put the rows in the order of the jumps"
        )
    if kind == _ANYTHING:
        return (
            f"{now} cannot follow {then}; correct the row, allow that transition, or, if readings "
            f"may be wrong, use a Categorical emission in which {then} may be read as {now}"
        )
    if (fits[earlier]).any():
        return (
            f"exact says that a jump into {now} happened at this time, but the subject was there "
            "already; mark only the row at which the state is entered"
        )
    reached = (moves[_ANYTHING, earlier] & fits).any()
    between = ", or add a row for each state between" if reached else ""
    return (
        f"exact says that a jump into {now} happened at this time, which cannot follow {then}"
        f"{' directly' * bool(between)}; correct the row, allow that transition{between}"
    )
