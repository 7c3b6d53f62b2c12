"""What the sweeps know about one cell, and what they ask of a method that crosses it."""

from typing import Any, NamedTuple, Protocol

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

    width: Float[Array, ""]
    pair: Int[Array, ""] | None
    first: Bool[Array, ""]
    last: Bool[Array, ""]
    reading: Float[Array, " state"]
    counted: Bool[Array, ""] | None
    jump: Bool[Array, ""] | None
    peek: Bool[Array, ""] | None
    watched: Bool[Array, ""] | None
    covariates: Float[Array, " covariate"] | None
    elapsed: Float[Array, ""] | None
    means: Float[Array, " state"] | None


def either(*flags: Array | None) -> Array | None:
    """The logical or of the flags that exist."""
    result = None
    for flag in flags:
        if flag is not None:
            result = flag if result is None else result | flag
    return result


def log_ratios(effects: Array | None, covariates: Array | None) -> Array | None:
    """[state, state]: the log of the factor on each jump's hazard."""
    if effects is None or covariates is None:
        return None
    return (effects * covariates[:, None, None]).sum(0)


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
    weight: Float[Array, "state cohort"]
    trace: Any
    probe: Array
    posterior: Float[Array, " state"]


class Instant(NamedTuple):
    """The currents at a peek. Backward ones are normalised by the forward normalisers."""

    flow: Float[Array, "state state"]
    backward_in: Float[Array, " state"]
    beta: Float[Array, " state"]


class Method(Protocol):
    """A way across cells. `operators` takes [step, lane] arrays of cells; the rest take one."""

    @property
    def footprint(self) -> int:
        """Roughly how many numbers the work of one cell holds."""
        ...

    def begin(self) -> tuple[Any, Alive, Array]:
        """The history's shape, the state before any cell, and a probe of zeros."""
        ...

    def operators(self, history: Any, cells: Cell) -> tuple[Any, Any]:
        """The history after these cells, and everything that `advance` needs for each."""
        ...

    def advance(
        self, operator: Any, alive: Alive, probe: Array | None, complete: bool
    ) -> tuple[Array, Array, Any]:
        """Mass and scale at the right edge, linear in `alive.mass` and the probe, and a trace."""
        ...

    def expected(self, operators: Any, cells: Cell, passages: Passage) -> tuple[Array, Array]:
        """Posterior time in each state, and jumps between each two, for [step, lane] cells."""
        ...

    def instant(self, operator: Any, cell: Cell, passage: Passage) -> Instant:
        """The currents, if the cell is a peek."""
        ...
