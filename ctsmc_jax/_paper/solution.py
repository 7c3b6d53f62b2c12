"""The result of an HSMM, put together from each subject's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from .problem import PaperProblem, SubjectRows


@dataclass(frozen=True)
class Solution:
    """An HSMM's marginals at the rows, and the paper's quantities on its grid.

    The quantities mean what they do in `ct.currents`, and at a row's time they are those just
    after it. The subjects' grids follow one another.

    Attributes:
        log_likelihood: The log-likelihood of all the rows.
        filtered: `[row, state]`, given the rows so far.
        smoothed: `[row, state]`, given all rows.
        grid: The time of each point.
        subjects: The subject of each point.
        alpha: α, `[point, state]`, like all that follow.
        beta: β.
        forward_in: φ_α.
        forward_out: ψ_α.
        backward_in: φ_β.
        backward_out: ψ_β.
    """

    log_likelihood: float
    filtered: Float[np.ndarray, "row state"]
    """P(state at the row's time | rows up to then)."""
    smoothed: Float[np.ndarray, "row state"]
    """P(state at the row's time | all rows)."""
    grid: Shaped[np.ndarray, " point"]
    subjects: Shaped[np.ndarray, " point"]
    """The subject to which each point of the grid belongs."""
    alpha: Float[np.ndarray, "point state"]
    beta: Float[np.ndarray, "point state"]
    forward_in: Float[np.ndarray, "point state"]
    forward_out: Float[np.ndarray, "point state"]
    backward_in: Float[np.ndarray, "point state"]
    backward_out: Float[np.ndarray, "point state"]


class Part(NamedTuple):
    """One subject's share of a `Solution`."""

    log_likelihood: float
    filtered: Float[np.ndarray, "visit state"]
    smoothed: Float[np.ndarray, "visit state"]
    grid: Float[np.ndarray, " point"]
    alpha: Float[np.ndarray, "point state"]
    beta: Float[np.ndarray, "point state"]
    forward_out: Float[np.ndarray, "point state"]
    backward_in: Float[np.ndarray, "point state"]


def _routed(current: np.ndarray, jump: np.ndarray) -> np.ndarray:
    """`current @ jump`, where an infinite current adds nothing along a jump of probability 0."""
    unbounded = np.isinf(current)
    return np.where(unbounded @ (jump > 0), np.inf, np.where(unbounded, 0, current) @ jump)


def solution(problem: PaperProblem, solve: Callable[[SubjectRows], Part]) -> Solution:
    """Solve each subject, and give the answers in the caller's order and labels."""
    parts, labels = dict(problem.solve_each(solve)), problem.data.labels

    def by_subject(field: str) -> dict:
        return {subject: getattr(part, field) for subject, part in parts.items()}

    def on_grid(field: str) -> np.ndarray:
        values = np.concatenate([np.empty((0, len(problem.jump))), *by_subject(field).values()])
        return np.maximum(values, 0)

    grids = by_subject("grid")
    owners = np.repeat(np.array(list(grids), int), [len(grid) for grid in grids.values()])
    forward_out, backward_in = on_grid("forward_out"), on_grid("backward_in")
    return Solution(
        log_likelihood=problem.total(by_subject("log_likelihood")),
        filtered=problem.at_rows(by_subject("filtered")),
        smoothed=problem.at_rows(by_subject("smoothed")),
        grid=labels.from_numbers(np.concatenate([np.empty(0), *grids.values()])),
        subjects=np.asarray(labels.subjects)[owners],
        alpha=on_grid("alpha"),
        beta=on_grid("beta"),
        forward_in=_routed(forward_out, problem.jump),
        forward_out=forward_out,
        backward_in=backward_in,
        backward_out=_routed(backward_in, problem.jump.T),
    )
