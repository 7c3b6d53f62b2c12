"""The two ways to state a semi-Markov chain: jumps and waits, or competing hazards."""

from collections import OrderedDict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._arrays import is_traced
from .._errors import ModelError
from .display import Rows, Tabular, value_text
from .family import built_in_base
from .labels import (
    Label,
    check_pair,
    check_state_count,
    distinct_labels,
    edge_index,
    plain,
    state_index,
    state_labels,
)
from .laws import Exponential
from .logspace import quotient
from .values import SUM_TOLERANCE, as_floats, check_probabilities
from .waiting import Waiting, require_law

Wait = Waiting | dict[Label, Waiting] | None


class _BaseChain(Tabular):
    states: eqx.AbstractVar[tuple[Label, ...]]

    def _title(self) -> str:
        return f"{built_in_base(type(self)).__name__} with the states {value_text(self.states)}"


class Chain(_BaseChain):
    """A stay in x lasts as `waiting[x]` says, and then goes to y with probability `jump[x, y]`.

    Args:
        jump: A matrix with a zero diagonal, whose rows sum to 1, or to 0 for an absorbing state.
        waiting: For each state a law, `None` if it absorbs, or `{destination: law}` if the wait
            depends on where it leads. A list in the states' order, or a dict by label.
        states: Labels, as strings or integers. The default is 0, 1, ...

    Example:
        >>> laws = [ct.Gamma(shape=2, scale=3), ct.Exponential(rate=1)]
        >>> ct.Chain(jump=[[0, 1], [1, 0]], waiting=laws, states=["up", "down"]).states
        ('up', 'down')
    """

    jump: Float[Array, "state state"]
    waiting: tuple[Wait, ...]
    states: tuple[Label, ...] = eqx.field(static=True)

    def __init__(
        self,
        jump: ArrayLike | Sequence[Any],
        waiting: Sequence[Any] | Mapping[Any, Any],
        states: Iterable[Label] | None = None,
    ) -> None:
        self.jump = _square_matrix(jump, "jump")
        self.states = state_labels(states, len(self.jump))
        self.waiting = _waits(waiting, self.states)
        if not is_traced(self.jump):
            for x, row in enumerate(np.asarray(self.jump)):
                _check_jump_row(x, row, self.waiting[x], self.states)

    @classmethod
    def from_generator(
        cls, Q: ArrayLike | Sequence[Any], states: Iterable[Label] | None = None
    ) -> "Chain":
        """The Markov chain with the rate `Q[x, y]` from x to y.

        The diagonal may be zeros, or minus the rest of each row.

        Args:
            Q: The square matrix of rates (transition intensities).
            states: Labels, as strings or integers. The default is 0, 1, ...

        Returns:
            A chain whose laws are `Exponential`.

        Example:
            >>> ct.Chain.from_generator([[0, 2], [0, 0]]).waiting
            (Exponential(rate=2), None)
        """
        matrix = _square_matrix(Q, "Q")
        labels = state_labels(states, len(matrix))
        off_diagonal = ~np.eye(len(labels), dtype=bool)
        if is_traced(matrix):
            rates = jnp.where(off_diagonal, matrix, 0.0)
            totals = rates.sum(1)
            jump = quotient(rates, totals[:, None])
            absorbing = _concrete_zero_rows(Q, len(labels))
        else:
            _check_generator(np.asarray(matrix, np.float64), labels)
            rates = np.where(off_diagonal, np.asarray(matrix), 0.0)
            totals = rates.sum(1)
            jump = rates / np.where(totals == 0, 1.0, totals)[:, None]
            absorbing = [not row.any() for row in rates]
        waiting = [
            None if idle else Exponential(rate=totals[x]) for x, idle in enumerate(absorbing)
        ]
        return cls(jump, waiting, labels)

    def _rows(self) -> Rows:
        rows = []
        for x, (state, wait) in enumerate(zip(self.states, self.waiting, strict=True)):
            if wait is None:
                rows.append((repr(state), "absorbing"))
            elif isinstance(wait, dict):
                rows.append((repr(state), f"goes to {self._destinations(x)}"))
                rows += [(f"{state!r} → {y!r}", repr(law)) for y, law in wait.items()]
            else:
                rows.append((repr(state), f"{wait!r}, then to {self._destinations(x)}"))
        return rows

    def _destinations(self, x: int) -> str:
        if is_traced(self.jump) or not eqx.is_array(self.jump) or self.jump.ndim != 2:
            return f"jump={value_text(self.jump)}"
        row = zip(self.states, np.asarray(self.jump)[x].tolist(), strict=True)
        return ", ".join(f"{state!r} ({value_text(p)})" for state, p in row if p != 0)


class CompetingRisks(_BaseChain):
    """Each transition has a clock with its own law. All start on entry, and the earliest wins.

    Args:
        laws: `{(from, to): law}`. A state that no transition leaves is absorbing.
        states: Labels, as strings or integers. The default is 0, 1, ... if the keys hold integers,
            and otherwise their labels in order of appearance.

    Example:
        >>> onset, death = ct.Weibull(shape=2, scale=3), ct.Exponential(rate=0.1)
        >>> ct.CompetingRisks({("well", "ill"): onset, ("well", "dead"): death}).states
        ('well', 'ill', 'dead')
    """

    # Ordered, because JAX sorts the keys of a plain dict, and labels may be of mixed types.
    laws: dict[tuple[Label, Label], Waiting]
    states: tuple[Label, ...] = eqx.field(static=True)

    def __init__(
        self, laws: Mapping[tuple[Any, Any], Waiting], states: Iterable[Label] | None = None
    ) -> None:
        if not isinstance(laws, Mapping) or (not laws and states is None):
            raise ModelError("CompetingRisks takes a dict {(from, to): law} of transitions")
        labels = distinct_labels(_implied_states(laws) if states is None else states, "states")
        check_state_count(len(labels))
        by_edge = {
            edge_index(edge, labels, "CompetingRisks"): require_law(law, f"the law of {edge!r}")
            for edge, law in laws.items()
        }
        self.states = labels
        self.laws = OrderedDict(((labels[x], labels[y]), by_edge[x, y]) for x, y in sorted(by_edge))

    def _rows(self) -> Rows:
        living = {x for x, _ in self.laws}
        rows = [(f"{x!r} → {y!r}", repr(law)) for (x, y), law in self.laws.items()]
        return rows + [(repr(state), "absorbing") for state in self.states if state not in living]


AnyChain = Chain | CompetingRisks


def _implied_states(edges: Iterable[Any]) -> Iterable[Label]:
    seen = {}
    for edge in edges:
        check_pair(edge, "CompetingRisks")
        seen.update(dict.fromkeys(map(plain, edge)))
    if not all(isinstance(label, int) for label in seen):
        return list(seen)
    count = max(max(seen) + 1, 1)
    check_state_count(count)
    return range(count)


def _square_matrix(value: Any, name: str) -> Array:
    if isinstance(value, Sequence) or getattr(value, "ndim", 0) > 0:
        check_state_count(len(value))
    matrix = as_floats(value, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ModelError(
            f"{name} has the shape {matrix.shape}; it needs a row and a column for each state"
        )
    return matrix


def _waits(waiting: Any, states: tuple[Label, ...]) -> tuple[Wait, ...]:
    if isinstance(waiting, Mapping):
        by_index = {state_index(x, states, "waiting"): wait for x, wait in waiting.items()}
        waiting = [by_index.get(x) for x in range(len(states))]
    if not isinstance(waiting, Sequence | np.ndarray) or len(waiting) != len(states):
        raise ModelError(
            f"waiting must be a list with an entry for each of the {len(states)} states (a law, "
            "or None for an absorbing state), or a dict by label"
        )
    return tuple(_wait(wait, state, states) for wait, state in zip(waiting, states, strict=True))


def _wait(wait: Any, state: Label, states: tuple[Label, ...]) -> Wait:
    name = f"waiting for state {state!r}"
    if not isinstance(wait, Mapping):
        return None if wait is None else require_law(wait, name)
    laws = {
        edge_index((state, y), states, name)[1]: require_law(law, f"{name}, on the way to {y!r},")
        for y, law in wait.items()
    }
    return OrderedDict((states[y], laws[y]) for y in sorted(laws)) or None


def _check_jump_row(x: int, row: np.ndarray, wait: Wait, states: tuple[Label, ...]) -> None:
    name = f"jump's row for state {states[x]!r}"
    if row[x] != 0:
        raise ModelError(
            f"{name} has {row[x]:.8g} on the diagonal, but a state cannot jump to itself; make it "
            "0. An absorbing state has a zero row, and rates go to Chain.from_generator"
        )
    if not row.any():
        if wait is not None:
            raise ModelError(
                f"{name} sums to 0, yet the state has a waiting law; give it destinations that "
                "sum to 1, or the law None if it is absorbing"
            )
        return
    check_probabilities(row, name, states)
    if wait is None:
        raise ModelError(
            f"state {states[x]!r} has no waiting law, yet its row of jump leads elsewhere; "
            "give it a law, or a zero row if it is absorbing"
        )
    for y in np.flatnonzero(row) if isinstance(wait, dict) else ():
        if states[y] not in wait:  # pyright: ignore[reportOperatorIssue]
            raise ModelError(
                f"state {states[x]!r} jumps to {states[y]!r} with probability {row[y]:.8g}, but "
                "its dict in waiting has no law for that destination; add one"
            )


def _check_generator(matrix: np.ndarray, states: tuple[Label, ...]) -> None:
    diagonal = np.diag(matrix)
    rates = np.where(np.eye(len(states), dtype=bool), 0.0, matrix)
    for x, y in np.argwhere(~(np.isfinite(rates) & (rates >= 0))):
        raise ModelError(
            f"Q has {rates[x, y]:.8g} from state {states[x]!r} to {states[y]!r}; "
            "a rate must be non-negative and finite"
        )
    totals = rates.sum(1)
    balanced = np.abs(diagonal + totals) <= SUM_TOLERANCE * totals
    for x in np.flatnonzero((diagonal != 0) & ~balanced):
        raise ModelError(
            f"Q has {diagonal[x]:.8g} on the diagonal for state {states[x]!r}, whose rates sum to "
            f"{totals[x]:.8g}; make it minus that sum, or 0"
        )


def _concrete_zero_rows(matrix: Any, count: int) -> list[bool]:
    """The rows of a traced generator that are known to absorb. Others may get the rate 0."""
    if not isinstance(matrix, Sequence):
        return [False] * count
    return [not is_traced(row) and not np.any(row) for row in matrix]
