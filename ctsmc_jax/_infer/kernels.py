"""What the verbs ask of the sweeps. Each gives an `Outcome`, which two meshes can compare."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import AnyArray, is_traced, namespace
from .._engine.layout.page import Page
from .._engine.method import Inputs, Method
from .._engine.scaled import Seen
from .._engine.sweeps import Sums
from .._mesh.comparison import Outcome, Totals
from .._model.logspace import quotient
from .query import summed
from .sweeper import Sweeper

Kernel = Callable[[Sweeper], Outcome]


class Posterior(NamedTuple):
    """State probabilities, expected times in each gap and in all, and expected jumps."""

    probs: Float[AnyArray, "stop state"]
    gap_time: Float[AnyArray, "stop state"]
    time: Float[AnyArray, "subject state"]
    jumps: Float[AnyArray, "subject state state"]
    gap_entries: Float[AnyArray, "stop state"]


def ratio(part: AnyArray, whole: AnyArray) -> AnyArray:
    """`quotient`, in NumPy unless traced."""
    return (
        quotient(part, whole) if is_traced(part, whole) else part / np.where(whole == 0, 1, whole)
    )


def filtered(seen: Seen) -> Float[AnyArray, "stop state"]:
    """P(state at each stop | rows up to it); zeros once a subject's rows are impossible."""
    return ratio(seen.mass, seen.mass.sum(1, keepdims=True))


def filtering(sweep: Sweeper) -> Outcome:
    """The forward sweep. The answer is the filtered probabilities."""
    seen, _ = sweep()
    probs = filtered(seen)
    return Outcome(sweep.problem.totals(seen), probs, probs)


def likelihood(sweep: Sweeper) -> Outcome:
    """Under a transformation: only each subject's log-likelihood, whose derivative costs least."""
    if not sweep.problem.traced:
        return filtering(sweep)
    return Outcome(Totals(None, None, sweep.log_likelihoods()), None, None)


def _expectations(method: Method, page: Page, inputs: Inputs, passage: Any) -> Sums:
    posterior, time, jumps = method.expected(page, inputs, passage)
    if (counted := page.cell.counted) is not None:
        time, jumps = (
            jnp.where(counted[:, None], time, 0),
            jnp.where(counted[:, None, None], jumps, 0),
        )
    return Sums((jnp.where(page.closes[:, None], posterior, 0), time, jumps.sum(1)), jumps)


def smoothing(sweep: Sweeper) -> Outcome:
    """Both sweeps. The answer is a `Posterior`."""
    seen, ((probs, time, entries), jumps, _) = sweep(_expectations)
    xp, stops = namespace(seen), sweep.problem.query.stops
    gap = xp.where(stops.gap > 0, stops.gap, 1)[:, None]
    checked = xp.concatenate([probs, time / gap, xp.arcsinh(entries)], 1)
    answer = Posterior(probs, time, summed(time, stops.subject, len(jumps)), jumps, entries)
    return Outcome(sweep.problem.totals(seen), checked, answer)
