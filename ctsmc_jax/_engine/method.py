"""What the sweeps ask of a way across cells, and what they get from it."""

from typing import Any, NamedTuple, Protocol

from jax import Array
from jaxtyping import Float

from .._arrays import AnyArray
from .hazards import Hazards, Ways, in_steps
from .layout.page import Page
from .layout.pages import Shape
from .scaled import Seen


class Inputs(NamedTuple):
    """What the model says of each stop, or of each step's stop.

    Attributes:
        reading: The log-likelihood of the rows there, and at a first stop of the initial state.
        log_ratios: The log of the factor on each jump's hazard at the end of the gap.
        means: The mean stays, where the equilibrium law is needed.
        ways: The chain's numbers in the gap, where they depend on covariates.
        slopes: Where `log_ratios` change within the gap, the coefficients of the powers of the time
            since its end.
    """

    reading: Float[AnyArray, "stop state"]
    log_ratios: Float[AnyArray, "stop state state"] | None
    means: Float[AnyArray, "stop state"] | None
    ways: Ways | None = None
    slopes: Float[AnyArray, "stop power state state"] | None = None

    def ways_or(self, hazards: Hazards) -> Ways:
        """Each step's own numbers, or else the chain's for each."""
        return in_steps(hazards.ways, len(self.reading)) if self.ways is None else self.ways


class Expected(NamedTuple):
    """A step's part in P(state at its cell's end | all rows), in the time, and in the jumps."""

    posterior: Float[Array, "step state"]
    time: Float[Array, "step state"]
    jumps: Float[Array, "step state state"]


class Instant(NamedTuple):
    """A step's part in the currents at a peek. Backward ones share the forward normalisers."""

    flow: Float[Array, "step state state"]
    backward_in: Float[Array, "step state"]
    beta: Float[Array, "step state"]


class Method(Protocol):
    """A forward sweep over a page, its transpose, and what the two tell together.

    The state that `forward` carries is all that later rows need, so a record can be continued from
    it in another call. With `fixed`, loops have fixed lengths, and JAX can differentiate them.
    """

    hazards: Hazards
    shape: Shape
    fixed: bool

    @property
    def pools_scores(self) -> bool:
        """Whether a page's first step gets the derivatives in the chain of all its steps."""
        ...

    def begin(self) -> tuple[Any, Any]:
        """One lane's state before any page, and its weights after all, in NumPy."""
        ...

    def forward(self, state: Any, page: Page, inputs: Inputs) -> tuple[Any, Seen, Any]:
        """The state after the page, what each step leaves, and a trace for the rest."""
        ...

    def backward(self, weights: Any, page: Page, trace: Any) -> tuple[Any, Any]:
        """The weights before the page, and the passage of both sweeps through it."""
        ...

    def scores(self, page: Page, inputs: Inputs, passage: Any) -> tuple[Inputs, Ways]:
        """Each step's part in the derivative of its subject's log-likelihood."""
        ...

    def expected(self, page: Page, inputs: Inputs, passage: Any) -> Expected: ...

    def instant(self, page: Page, inputs: Inputs, passage: Any) -> Instant: ...
