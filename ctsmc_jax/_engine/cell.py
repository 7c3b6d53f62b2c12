"""What the sweeps know about a cell, and what they ask of a method that crosses it.

The last axis of every array runs over cells that are worked on together: the lanes of one step, or
all the steps and lanes of a chunk. That axis is long and regular, so it is the one that vectorises.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from .scaled import Alive


class Cell(NamedTuple):
    """One cell of a mesh, with what the data say about it. A field is None where no cell has it.

    Attributes:
        width: Its length. Padding, first rows, jumps and peeks have length 0.
        pair: The blocks of history to merge.
        first, last: A subject begins, or ends, at the right edge.
        reading: The log-likelihood of the rows at the right edge.
        counted: Its time and its jumps lie within the subject's record.
        jump: A jump happens at this instant.
        peek: The currents are wanted at this instant.
        watched: No jump happens in it.
        covariates: The values in force.
        elapsed: The age of the first stay; NaN for the equilibrium law.
        means: The mean stays, where the equilibrium law is needed.
    """

    width: Float[Array, " cell"]
    pair: Int[Array, " cell"] | None
    first: Bool[Array, " cell"]
    last: Bool[Array, " cell"]
    reading: Float[Array, "state cell"]
    counted: Bool[Array, " cell"] | None
    jump: Bool[Array, " cell"] | None
    peek: Bool[Array, " cell"] | None
    watched: Bool[Array, " cell"] | None
    covariates: Float[Array, "covariate cell"] | None
    elapsed: Float[Array, " cell"] | None
    means: Float[Array, "state cell"] | None


def either(*flags: Array | None) -> Array | None:
    """The logical or of the flags that exist."""
    result = None
    for flag in flags:
        if flag is not None:
            result = flag if result is None else result | flag
    return result


def log_ratios(effects: Array | None, covariates: Array | None) -> Array | None:
    """[state, state, cell]: the log of the factor on each jump's hazard."""
    if effects is None or covariates is None:
        return None
    return (effects[..., None] * covariates[:, None, None]).sum(0)


class Passage(NamedTuple):
    """One cell as the two sweeps saw it.

    Attributes:
        alive: The forward state at the left edge.
        weight: The derivative of the log-likelihood in `alive.mass`.
        trace: Whatever the method's `advance` set aside.
        probe: The derivative of the log-likelihood in the probe of `advance`.
        posterior: P(state at the right edge | all rows).
    """

    alive: Alive
    weight: Float[Array, "state cohort cell"]
    trace: Any
    probe: Array
    posterior: Float[Array, "state cell"]


class Instant(NamedTuple):
    """The currents at a peek. Backward ones are normalised by the forward normalisers."""

    flow: Float[Array, "state state cell"]
    backward_in: Float[Array, "state cell"]
    beta: Float[Array, "state cell"]


def side_by_side(tree: Any) -> Any:
    """[step, ..., lane] -> [..., cell]"""

    def join(leaf: Array) -> Array:
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], len(leaf) * leaf.shape[-1])

    return jax.tree.map(join, tree)


def step_by_step(tree: Any, lanes: int) -> Any:
    """[..., cell] -> [step, ..., lane]"""

    def split(leaf: Array) -> Array:
        steps = leaf.shape[-1] // lanes
        flat = leaf.reshape(leaf.size // leaf.shape[-1], steps, lanes)
        return flat.swapaxes(0, 1).reshape(steps, *leaf.shape[:-1], lanes)

    return jax.tree.map(split, tree)


class Method(Protocol):
    """A way across cells."""

    @property
    def footprint(self) -> int:
        """Roughly how many numbers the work of one cell holds."""
        ...

    def begin(self, lanes: int) -> tuple[Any, Alive, Array]:
        """The history's shape, the state before any cell, and a probe of zeros."""
        ...

    def operators(self, history: Any, cells: Cell) -> tuple[Any, Any]:
        """From `[step, ..., lane]` cells: the history after them, and what `advance` needs."""
        ...

    def advance(
        self, operator: Any, alive: Alive, probe: Array | None, complete: bool
    ) -> tuple[Array, Array, Array, Any]:
        """At the right edge: the mass, its sum over cohorts, its scale; and a trace.

        The mass is linear in `alive.mass` and the probe.
        """
        ...

    def expected(self, operator: Any, cell: Cell, passage: Passage) -> tuple[Array, Array]:
        """Posterior time in each state, and jumps between each two."""
        ...

    def instant(self, operator: Any, cell: Cell, passage: Passage) -> Instant:
        """The currents, where the cell is a peek."""
        ...
