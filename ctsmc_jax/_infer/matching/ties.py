"""Which rows are jumps, where the table alone cannot say.

`Data` parts the rows that differ at the time of a jump into visits that are 0 apart. Here they come
together again wherever one state explains them all. A reading that cannot be of the state entered
stays behind, as one of the state left. And a value under `exact_values` that comes again is no
jump if its state cannot be entered twice.

Only the visit of each row and the flags change, never a shape, so this may be traced.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from ..._arrays import AnyArray, is_traced, namespace
from ..._data.labels import describe_visit, quote
from ..._data.table import Data, replace
from ..._errors import DataError
from ..._model import family
from ..._model.chains import Chain
from ..._model.channels import channels, is_markov, transitions
from ..._model.graph import reachable
from ..._model.model import Model
from ..readings import by_row_on_host, encode, row_log_likelihoods

Flags = Bool[AnyArray, " visit"]
Index = Int[AnyArray, " row"]


def settled(model: Model, data: Data) -> Data:
    """The data with each row at the visit whose state it tells of."""
    labels = data.labels
    if data.visits.exact is None or not (labels.has_ties or labels.has_repeats):
        return data
    fits, edges = _row_fits(model, data), transitions(model.chain)
    if isinstance(model.chain, Chain) and is_traced(model.chain.jump):
        edges = edges & model.chain.jump.astype(bool)
    xp = namespace(fits, edges, data.visits, data.visit_index)
    visits = data.visits
    fits, edges, index, exact, first, gap = map(
        xp.asarray, (fits, edges, data.visit_index, visits.exact, visits.first, visits.gap)
    )
    if labels.has_ties:
        index, exact = _merged(fits, edges, index, exact, first, (gap == 0) & ~first)
    if labels.has_repeats:
        exact = exact & ~_repeated(_all_rows(fits, index, len(gap)), edges, exact, first)
    return replace(
        data,
        visit_index=index.astype(np.int32),
        visits=dataclasses.replace(visits, exact=exact),
        labels=dataclasses.replace(labels, has_ties=False, has_repeats=False),
    )


def _row_fits(model: Model, data: Data) -> Bool[AnyArray, "row state"]:
    # Covariates change no built-in emission's zeros, and are not yet checked.
    model = family.replace(model, regression=None, targets=())
    if is_traced(model.emission, data.values, data.allowed, data.visit_index):
        return row_log_likelihoods(model, encode(model, data), data.allowed) > -np.inf
    return by_row_on_host(model, data) > -np.inf


def _all_rows(
    flags: Bool[AnyArray, "row state"], index: Index, visits: int
) -> Bool[AnyArray, "visit state"]:
    if is_traced(flags, index) or isinstance(flags, jax.Array):
        return jax.ops.segment_sum(jnp.asarray(~flags, np.int32), index, visits) == 0
    return np.stack([np.bincount(index, column, visits) == 0 for column in ~flags.T], 1)


def _merged(
    fits: Bool[AnyArray, "row state"],
    edges: Bool[AnyArray, "state state"],
    index: Index,
    exact: Flags,
    first: Flags,
    tied: Flags,
) -> tuple[Index, Flags]:
    """Rows that belong together go to the first of their visits, and leave the others empty."""
    xp, count = namespace(fits, edges, index, tied), len(tied)
    moment = xp.cumsum(~tied)
    opening, closing = xp.searchsorted(moment, moment), xp.searchsorted(moment, moment, "right") - 1
    own = _all_rows(fits, index, count)
    entered = own[closing] & (edges.any(0)[None] | first[opening][:, None])
    before = ~exact & (closing > np.arange(count, dtype=closing.dtype))
    index = xp.where(before[index] & (fits & entered[index]).any(1), closing[index], index)
    emptied = before & _all_rows(np.zeros((len(index), 1), bool), index, count)[:, 0]
    same_jump = xp.roll(exact, 1) & (own & xp.roll(own, 1, 0)).any(1)
    joins = tied & (same_jump | xp.roll(emptied, 1))
    block = xp.cumsum(~joins)
    return xp.searchsorted(block, block)[index], (exact | emptied) & ~joins


def _repeated(
    fits: Bool[AnyArray, "visit state"],
    edges: Bool[AnyArray, "state state"],
    exact: Flags,
    first: Flags,
) -> Flags:
    """The exact visits that can only be in the state that the previous exact visit entered."""
    xp = namespace(fits, edges, exact, first)
    marks = xp.cumsum(exact | first)
    previous = xp.searchsorted(marks, marks - 1)
    known = fits[previous] & (edges.any(0)[None] | first[previous][:, None])
    onward = reachable(edges).astype(np.float32) @ edges.astype(np.float32)
    anew = (known.astype(np.float32) @ onward > 0) & fits
    return ~first & exact[previous] & ~anew.any(1) & (known & fits).any(1)


def without_empty_visits(data: Data) -> Data:
    """On the host. A visit that has no rows hands its covariates to the one before it."""
    filled = np.bincount(data.visit_index, minlength=len(data.visits.gap)) > 0
    if filled.all():
        return data
    kept = np.flatnonzero(filled)
    visits, held = (
        jax.tree.map(lambda column, places=places: np.asarray(column)[places], data.visits)
        for places in (kept, np.append(kept[1:], len(filled)) - 1)
    )
    return replace(
        data,
        visit_index=(np.cumsum(filled, dtype=np.int32) - 1)[np.asarray(data.visit_index)],
        visits=dataclasses.replace(visits, covariates=held.covariates, factors=held.factors),
    )


def instant_stays(model: Model, data: Data, exits: bool = False) -> Int[np.ndarray, " stay"]:
    """On the host: the visits at which a stay ends that is known to have begun at that time.

    With `exits`, the last visits that `end="exit"` follows with such a jump.
    """
    visits, first = data.visits, np.asarray(data.visits.first)
    if (model.end != "exit") if exits else visits.exact is None:
        return np.zeros(0, int)
    exact = np.zeros_like(first) if visits.exact is None else np.asarray(visits.exact)
    elapsed = np.full(data.n_subjects, np.nan) if data.elapsed is None else np.asarray(data.elapsed)
    newborn = (elapsed == 0) | (np.isnan(elapsed) & ((model.start == "entry") | exact[first]))
    fresh = np.where(first, newborn[np.asarray(visits.subject)], exact)
    tied = (np.asarray(visits.gap) == 0) & ~first
    # The entries that are known at this time before each visit.
    earlier, moment = np.cumsum(fresh) - fresh, np.cumsum(~tied)
    entered = earlier > earlier[np.searchsorted(moment, moment)]
    return np.flatnonzero(
        np.roll(first, -1) & (entered | fresh) if exits else exact & tied & entered
    )


def require_instant_stays(model: Model, data: Data, *, fitted: bool = False) -> None:
    """Refuse a stay of length 0 under a law whose density there is 0 or infinite.

    Args:
        fitted: Whether the model is one that a search may move to, and not the user's own.
    """
    if is_traced(model, data) or is_markov(model.chain):
        return
    ends, exits = instant_stays(model, data), instant_stays(model, data, exits=True)
    if not len(ends) + len(exits):
        return
    fits = _all_rows(_row_fits(model, data), np.asarray(data.visit_index), len(data.visits.gap))
    filled = np.unique(data.visit_index)
    left = fits[filled[np.searchsorted(filled, ends) - 1]]
    with jax.ensure_compile_time_eval():
        ways = channels(model.chain)
        hazards = [float(law.hazard(0.0)) for law in ways.laws]
        routes = np.asarray(ways.route) > 0
    for law, state, route, hazard in zip(ways.laws, ways.source, routes, hazards, strict=True):
        wrong = left[:, state] & (fits[ends] & route).any(1)
        if wrong.any() and not 0 < hazard < np.inf:
            density = "infinite" if hazard else "0"
            density = "0 or infinite once it is fitted" if fitted else density
            raise DataError(
                f"{describe_visit(data, int(ends[np.argmax(wrong)]))}: a jump ties with the entry "
                f"into {quote(model.chain.states[state])}, so that stay has the length 0, where "
                f"the density of {type(law).__name__} is {density} "
                f"({len(ends):,} such ties in all); move the jump a little later, which "
                "min_stay= does as a table is read"
            )
        if fits[exits, state].any() and (hazard == np.inf or (fitted and not hazard)):
            raise DataError(
                f"{describe_visit(data, int(exits[np.argmax(fits[exits, state])]))}: "
                'end="exit" puts a jump right after this row, where the stay has only just begun, '
                f"and the density of {type(law).__name__} at 0 {'may be' if fitted else 'is'} "
                'infinite; leave the subject out, or use end="open"'
            )
