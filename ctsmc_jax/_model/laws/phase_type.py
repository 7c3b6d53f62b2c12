"""The phase-type law: the time until a small Markov chain is absorbed.

An age is a whole number of short steps and a remainder. The chain's moves over 1, 2, 4, ... steps
come from repeated squaring, and each age applies those that its binary digits name. Survival is
carried as a logarithm and absorption as a sum of positive terms, so both tails keep their digits.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._arrays import float_dtype, is_traced, module_of
from ..._errors import ModelError
from ..family import declare
from ..graph import reachable
from ..logspace import (
    by_precision,
    floats,
    log_hazard_of_tail,
    log_weighted_sum,
    masked_log,
    scaled_terms,
    split_at,
)
from ..values import SUM_TOLERANCE, check_probabilities
from ..waiting import LogHazardLaw

MAX_PHASES = 64
# Terms of the Taylor series of one step, beyond one for each phase.
_EXTRA_TERMS = 16


class PhaseType(LogHazardLaw):
    """The stay passes through hidden phases, beginning in phase i with probability `initial[i]`.

    `generator[i, j]` is the rate from phase i to phase j. Its diagonal is minus the total rate out
    of each phase, so minus a row's sum is the rate at which the stay ends from that phase.

    Args:
        initial: Each phase's probability at the start of a stay.
        generator: The rates between the phases, with the absorbing one left out.

    Example:
        >>> float(ct.PhaseType(initial=[1, 0], generator=[[-1, 1], [0, -2]]).mean())
        1.5
    """

    initial: Float[Array, " phase"] = declare("simplex", ndim=(1,), name="phase_initial")
    generator: Float[Array, "phase phase"] = declare(
        "generator", ndim=(2,), time_power=-1, name="phase_rate"
    )
    _tabulate: ClassVar[bool] = True

    def __init__(
        self, *, initial: ArrayLike | Sequence[Any], generator: ArrayLike | Sequence[Any]
    ) -> None:
        self._assign(initial=initial, generator=generator)
        count = len(self.initial)
        if count > MAX_PHASES:
            raise ModelError(f"PhaseType has {count} phases; the limit is {MAX_PHASES}")
        if self.generator.shape != (count, count):
            raise ModelError(
                f"PhaseType's generator has the shape {self.generator.shape}, but initial has "
                f"{count} phases; give a row and a column for each phase"
            )
        check_probabilities(self.initial, "PhaseType's initial", range(count), "phase")
        if not is_traced(self.generator):
            _check_generator(np.asarray(self.generator, np.float64))

    def mean(self) -> Float[Array, ""]:
        return _mean(floats(self.initial), floats(self.generator))

    def _log_cumulative_hazard(self, log_age: Array) -> Array:
        initial = self.initial / self.initial.sum()
        flat = _log_cumulative_hazard(initial, self.generator, jnp.ravel(log_age))
        return flat.reshape(jnp.shape(log_age))

    def _log_age_window(self) -> tuple[Array, Array]:
        xp = module_of(self)
        rates, mean = -xp.diagonal(self.generator), _mean(self.initial, self.generator)
        low, high = -xp.log(rates.max()), xp.log(xp.maximum(mean, 1 / rates.min()))
        return (low + high) / 2, (high - low) / 2 + len(rates) ** -0.5


def _mean(initial: Array, generator: Array) -> Array:
    xp = module_of(initial, generator)
    return (initial * xp.linalg.solve(-generator, xp.ones_like(initial))).sum() / initial.sum()


def _check_generator(generator: np.ndarray) -> None:
    between = generator - np.diag(np.diag(generator))
    for i, j in np.argwhere(between < 0):
        raise ModelError(
            f"PhaseType's generator has {generator[i, j]:.8g} from phase {i} to phase {j}; "
            "a rate cannot be negative"
        )
    exits, onward = -generator.sum(1), between.sum(1)
    for i in np.flatnonzero(exits < -SUM_TOLERANCE * onward):
        raise ModelError(
            f"PhaseType's generator has a row for phase {i} that sums to {-exits[i]:.8g}; make "
            "its diagonal minus the total rate out of the phase, the rate of ending included"
        )
    for i in np.flatnonzero(~reachable(between > 0)[:, exits > _rounding() * onward].any(1)):
        raise ModelError(
            f"PhaseType's generator never ends the stay from phase {i}; leave the absorbing phase "
            "out, so that some row sums to minus its rate of ending"
        )


def _rounding() -> float:
    return 4 * float(np.finfo(float_dtype()).eps)


class _Move(NamedTuple):
    """What a stretch of time does to each of some starting distributions over the phases."""

    absorbed: Float[Array, " start"]
    log_survival: Float[Array, " start"]
    phases: Float[Array, "start phase"]  # given survival


def _dot(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


def _then(first: _Move, second: _Move) -> _Move:
    """One move after another; the second starts from each phase."""
    absorbed = first.absorbed + jnp.exp(first.log_survival) * _dot(first.phases, second.absorbed)
    terms, shift = scaled_terms(first.phases, second.log_survival[None])
    total = terms.sum(-1)
    early = absorbed < 0.5
    log_survival = jnp.where(
        early,
        jnp.log1p(-jnp.where(early, absorbed, 0.0)),
        first.log_survival + shift + jnp.log(total),
    )
    phases = _dot(terms / total[:, None], second.phases)
    # Far in the tail, the derivative in a rate that is exactly 0 would overflow.
    dropped = (phases == 0) & (log_survival < -by_precision(40.0, 8.0))[:, None]
    return _Move(absorbed, log_survival, jnp.where(dropped, 0.0, phases))


def _one_step(rates: Float[Array, "phase phase"]) -> tuple[_Move, Float[Array, "term phase"]]:
    """The move over unit time, and the coefficients of time, time², ... in its absorption."""
    count = len(rates)
    exits = -rates.sum(1)
    # A row that should sum to 0 must not end the stay by rounding, but keeps its derivative.
    exits -= jax.lax.stop_gradient(
        jnp.where(exits < -_rounding() * jnp.diagonal(rates), exits, 0.0)
    )

    def next_term(term: Array, order: Array) -> tuple[Array, Array]:
        return _dot(term, rates) / order, term

    orders = floats(np.arange(1, count + _EXTRA_TERMS + 1))
    terms = jax.lax.scan(next_term, floats(np.eye(count)), orders)[1]
    coefficients = _dot(terms, exits) / orders[:, None]
    absorbed, alive = coefficients.sum(0), terms.sum(0)
    return _Move(absorbed, jnp.log1p(-absorbed), alive / alive.sum(1)[:, None]), coefficients


def _whole_steps(initial: Array, step: _Move, counts: Float[Array, " age"], digits: int) -> _Move:
    def apply_digit(carry: tuple[_Move, _Move, Array], _: None) -> tuple[Any, None]:
        so_far, stride, left = carry
        half = jnp.floor(left / 2)
        odd = left > 2 * half
        moved = jax.tree.map(
            lambda new, old: jnp.where(odd.reshape(-1, *[1] * (new.ndim - 1)), new, old),
            _then(so_far, stride),
            so_far,
        )
        return (moved, _then(stride, stride), half), None

    nothing = jnp.zeros_like(counts)
    start = _Move(nothing, nothing, nothing[:, None] + initial[None])
    return jax.lax.scan(apply_digit, (start, step, counts), length=digits)[0][0]


@jax.jit
def _log_cumulative_hazard(initial: Array, generator: Array, log_age: Array) -> Array:
    digits = int(by_precision(50, 26))
    step_length = jax.lax.stop_gradient(-0.5 / jnp.diagonal(generator).min())
    step, coefficients = _one_step(generator * step_length)
    # Past the last digit the cumulative hazard is proportional to age.
    log_steps, excess = split_at(log_age - jnp.log(step_length), (digits - 0.1) * float(np.log(2)))
    steps = jnp.exp(log_steps)
    counts = jnp.floor(jax.lax.stop_gradient(steps))
    whole = _whole_steps(initial, step, counts, digits)

    coefficients = _dot(whole.phases, coefficients.T)
    rest = steps - counts
    last = rest * jnp.polyval(coefficients.T[::-1], rest, unroll=1)
    absorbed = whole.absorbed + jnp.exp(whole.log_survival) * last
    # Within the first step a high power of the age could underflow.
    powers = jnp.outer(jnp.minimum(log_steps, 1.0), floats(np.arange(coefficients.shape[1]) + 1))
    # Dozens of phases in a row can underflow for several steps; the curve then levels off.
    floor = by_precision(1e-150, 1e-16)
    first_step = (counts == 0) & (_dot(initial, step.absorbed) > floor)
    log_absorbed = jnp.where(
        first_step,
        log_weighted_sum(coefficients, powers),
        masked_log(jnp.where(first_step, 1.0, absorbed), float(np.log(floor)), floor),
    )
    late = absorbed > 0.5
    log_tail = jnp.where(late, whole.log_survival + jnp.log1p(-last), log_absorbed)
    return log_hazard_of_tail(log_tail, late) + excess
