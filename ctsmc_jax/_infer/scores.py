"""On the host: log-likelihoods with their derivatives in a model's numbers, as a fit needs them.

The backward sweep gives derivatives in the engine's inputs, and the chain rule takes them from
there to the slots: the model's float arrays, laid end to end.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._compile import compiled
from .._data.table import Data
from .._engine.hazards import gather
from .._engine.method import Inputs
from .._engine.sweeps import scores
from .._mesh.comparison import Outcome
from .._mesh.division import SLOTS_IN_A_FIT
from .._mesh.stops import make_record
from .._model.channels import channels
from .._model.model import Model
from .._model.waiting import is_built_in
from .problem import Problem
from .query import (
    long_run,
    make_inputs,
    make_query,
    mean_stays,
    of_regression,
    rows_at_stops,
    summed,
    under_covariates,
)
from .regressed import initial_at, numbered, of_numbers, pull_back, reading_at, ways_at
from .sweeper import Sweeper

# A block of rows holds about this many derivatives, and at most this many rows.
_ROOM, _MOST_ROWS = 1 << 20, 4096
# An emission with more numbers is differentiated row by row only where that is asked for.
_MANY = 256


def _floats(tree: Any) -> list[Any]:
    return jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))


def _slots(tree: Any) -> np.ndarray:
    return np.concatenate([np.zeros(0), *map(np.ravel, _floats(tree))]).astype(int) - 2


@compiled
def _emission_scores(emission: Any, values: Any, posterior: Any, by_row: bool) -> Array:
    def expected(emission: Any) -> Array:
        logs = emission._log_probs(values, posterior.shape[1])
        return (jnp.where(posterior != 0, logs, 0) * posterior).sum(1 if by_row else None)

    function, flat = of_numbers(expected, emission)
    return jax.jacfwd(function)(flat) if by_row else jax.grad(function)(flat)[None]


@functools.cache
def _jacobian(function: Callable[[Model, Any], Array]) -> Callable[[Model, Any], Array]:
    def slopes(model: Model, covariates: Any) -> Array:
        finite = lambda model: jnp.nan_to_num(function(model, covariates), posinf=0)  # noqa: E731
        of_flat, flat = of_numbers(finite, model)
        return jax.jacrev(of_flat)(flat)

    return slopes


class Scorer:
    """For one data set, and models that differ from this one only in numbers that are not 0."""

    def __init__(self, model: Model, data: Data, compact: bool = False) -> None:
        self.data, self.record = data, make_record(model, data, compact=compact)
        self._query = query = make_query(model, data, self.record)
        self.weights = (
            np.ones(data.n_subjects) if data.weights is None else np.asarray(data.weights)
        )
        slots = numbered(model)
        self.size, self._emission = len(_slots(slots)), _slots(slots.emission)
        self._ways = _slots(gather(channels(slots.chain)).ways)
        self._initial = _slots(slots.initial)
        self._effects = _slots([slots.effects[name] for name in sorted(model.effects or ())])  # pyright: ignore
        self._rows = None if self._emission.size else rows_at_stops(model, query)
        # What a user's own emission rules out may depend on its parameters.
        parts, rows = model.emission._columns() or (model.emission,), self._rows
        if rows is None and not all(is_built_in(type(part)) for part in parts):
            rows = np.zeros((len(query.stops.gap), len(model.chain.states)))
            if query.allowed is not None:
                np.add.at(rows, query.row_stop, np.where(query.allowed, 0, -np.inf))
        self._allowed = make_inputs(model, query, rows).reading > -np.inf

    def problem(self, model: Model) -> Problem:
        return Problem(
            model,
            self._query,
            make_inputs(model, self._query, self._rows),
            self._allowed,
            SLOTS_IN_A_FIT,
        )

    def apart(self, by_subject: bool) -> np.ndarray | None:
        """For a `Sweeper`: work may be shared only among subjects of one weight."""
        subject = self._query.stops.subject
        return subject if by_subject else self.weights[subject] if np.ptp(self.weights) else None

    def checking(self, sweep: Sweeper) -> Outcome:
        """A kernel for choosing a mesh, which runs the program that gives the scores."""
        totals = sweep.problem.totals(sweep(scores, both=False)[0])
        return Outcome(totals, np.zeros((len(totals.total), 0)), None)

    def __call__(
        self, sweep: Sweeper, by_subject: bool
    ) -> tuple[Float[np.ndarray, " subject"], Float[np.ndarray, "#subject slot"]]:
        """The log-likelihoods; and each subject's own score, or else their weighted sum."""
        (seen, (by_stop, by_ways, _)), query = sweep(scores), self._query
        model, values = sweep.problem.model, sweep.problem.totals(seen).log_likelihood
        counted = (self.weights > 0) & np.isfinite(values)
        total = np.zeros((len(values) if by_subject else 1, self.size + 2))

        def add(slots: np.ndarray, parts: np.ndarray) -> None:
            """`parts[subject, ...]` belong to these slots; negative ones are constants."""
            parts = np.where(counted[:, None], parts.reshape(len(parts), -1), 0)
            np.add.at(total.T, slots, parts.T if by_subject else (self.weights @ parts)[:, None])

        def through(function: Any, owner: np.ndarray, slopes: Any, *given: Any) -> None:
            by_row = pull_back(function, model, self.size, slopes, *given)
            add(np.arange(self.size), summed(by_row, owner, len(values)))

        stops = query.stops
        if by_stop.ways is None:
            leaves = jax.tree.leaves(by_ways)
            add(self._ways, np.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves]))
        else:
            through(ways_at, stops.subject, by_stop.ways, of_regression(model, stops.covariates))
        if model.effects:
            add(self._effects, self._of_effects(by_stop, len(model.effects)))
        posterior, first = by_stop.reading, by_stop.reading[query.first_stop]
        if model.initial is None:
            posterior[query.first_stop] -= np.exp(sweep.problem.inputs.reading[query.first_stop])
        elif query.of_subjects is not None:
            initial = initial_at(model, query.of_subjects)
            slopes = first / np.where(initial > 0, initial, np.inf)
            through(initial_at, np.arange(len(values)), slopes, query.of_subjects)
        elif not isinstance(model.initial, str):
            add(self._initial, first / np.where(model.initial > 0, model.initial, np.inf))
        else:
            initial = under_covariates(long_run, model, query, query.first_stop)
            add(
                np.arange(self.size),
                self._through(long_run, model, first / np.where(initial > 0, initial, np.inf)),
            )
        if by_stop.means is not None:
            add(
                np.arange(self.size),
                self._through(mean_stays, model, by_stop.means[query.first_stop]),
            )
        if query.of_rows is not None:
            rows = query.row_stop
            through(reading_at, stops.subject[rows], posterior[rows], query.of_rows, query.values)
        elif self._emission.size:
            subject = query.stops.subject[query.row_stop]
            posterior = np.where(counted[subject, None], posterior[query.row_stop], 0)
            posterior = posterior if by_subject else posterior * self.weights[subject, None]
            total[:, self._emission] += self._of_emission(
                model, posterior, subject if by_subject else None
            )
        return values, total[:, : self.size]

    def _of_effects(self, by_stop: Inputs, count: int) -> np.ndarray:
        """`[subject, covariate, from, to]`."""
        stops, found = self._query.stops, []
        assert stops.covariates is not None
        for column in range(count):
            own = by_stop.log_ratios * stops.covariates[:, column, None, None]
            if stops.slopes is not None and stops.slopes[..., column].any():
                own += (by_stop.slopes * stops.slopes[..., column, None, None]).sum(1)
            found.append(np.add.reduceat(own, self._query.first_stop))
        return np.stack(found, 1)

    def _through(self, function: Any, model: Model, slopes: np.ndarray) -> np.ndarray:
        """From each subject's derivative in what `function` gives for it."""
        jacobian = under_covariates(_jacobian(function), model, self._query, self._query.first_stop)
        return np.einsum("sx,sxk->sk", slopes, jacobian)

    def _of_emission(
        self, model: Model, posterior: np.ndarray, subject: np.ndarray | None
    ) -> np.ndarray:
        values, count = self._query.values, self._emission.size
        by_row = subject is not None or count <= _MANY
        size = int(
            np.clip(_ROOM // (posterior.shape[1] * (count if by_row else 1)), 16, _MOST_ROWS)
        )
        total = np.zeros((1 if subject is None else len(self.weights), count))
        for start in range(0, len(values), size):
            rows, room = slice(start, start + size), max(start + size - len(values), 0)
            block = np.concatenate([values[rows], np.full((room, *values.shape[1:]), np.nan)])
            weights = np.pad(posterior[rows], ((0, room), (0, 0)))
            found = np.asarray(_emission_scores(model.emission, block, weights, by_row))
            if subject is None:
                total += found.sum(0)
            else:
                total += summed(found[: size - room], subject[rows], len(total))
        return total
