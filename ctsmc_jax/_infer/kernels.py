"""The compiled sweeps behind the verbs. Each gives an `Outcome`, which two meshes can compare."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._compile import compiled
from .._engine.cell import Cell, Passage
from .._engine.scaled import Seen
from .._engine.sweeps import forward, forward_backward
from .._model.logspace import quotient
from .._model.model import Model
from .inputs import Totals, at_stops, method_and_cells, over_gaps, totals
from .problem import Problem


class Outcome(NamedTuple):
    """`checked` holds each stop's numbers that must be good to ten times the tolerance."""

    totals: Totals
    checked: Float[Array, "stop number"]
    answer: Any


class Posterior(NamedTuple):
    """State probabilities, expected times in each gap and in all, and expected jumps."""

    probs: Float[Array, "stop state"]
    gap_time: Float[Array, "stop state"]
    time: Float[Array, "subject state"]
    jumps: Float[Array, "subject state state"]


def filtered(problem: Problem, seen: Seen) -> Float[Array, "stop state"]:
    """P(state at each stop | rows up to it); zeros once a subject's rows are impossible."""
    mass = at_stops(problem, seen.mass)
    return quotient(mass, mass.sum(1, keepdims=True))


@compiled
def filtering(model: Model, problem: Problem) -> Outcome:
    """The forward sweep. The answer is the filtered probabilities."""
    seen = forward(*method_and_cells(model, problem), problem.used)
    probs = filtered(problem, seen)
    return Outcome(totals(problem, seen), probs, probs)


@compiled
def smoothing(model: Model, problem: Problem) -> Outcome:
    """Both sweeps. The answer is a `Posterior`."""
    method, cells = method_and_cells(model, problem)
    subjects, states = len(problem.weights), cells.reading.shape[-1]

    def report(
        jumps_so_far: Array, operators: Any, cells: Cell, passages: Passage, subject: Array
    ) -> tuple[Array, Any]:
        time, jumps = method.expected(operators, cells, passages)
        if cells.counted is not None:
            time, jumps = time * cells.counted, jumps * cells.counted
        # Padding within a chunk has the subject 0 and no jumps.
        jumps_so_far = jumps_so_far.at[subject].add(jnp.moveaxis(jumps, -1, 0), mode="drop")
        return jumps_so_far, (passages.posterior, time, jumps.sum(0))

    owner = jnp.take(problem.stops.subject, problem.layout.visit, mode="fill", fill_value=subjects)
    seen, jumps, (posterior, time, entries) = forward_backward(
        method, cells, problem.used, report, jnp.zeros((subjects, states, states)), owner
    )
    probs = at_stops(problem, posterior)
    time, entries = over_gaps(problem, time), over_gaps(problem, entries)
    gap = jnp.where(problem.stops.gap > 0, problem.stops.gap, 1)[:, None]
    checked = jnp.concatenate([probs, time / gap, jnp.arcsinh(entries)], 1)
    by_subject = jnp.zeros((subjects, states)).at[problem.stops.subject].add(time, mode="drop")
    return Outcome(totals(problem, seen), checked, Posterior(probs, time, by_subject, jumps))
