"""The base of the waiting-time laws: everything follows from `log_survival`."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._arrays import AnyArray, float_dtype, to_numpy
from .family import Family, built_in_base, declarations, replace, require
from .family import is_built_in as is_built_in
from .logspace import by_precision, finite_log, floats, largest_exponent, saturating_exp
from .quadrature import LEVELS, crossing, log_age_range, panels, with_slope

# The log cumulative hazards at the start, the centre and the end of the bulk of a law.
_BULK = (-2.0, -0.4, 0.7)
# The fields by which a user's own law is stretched in time, with their powers of time.
_OWN_TIME_POWERS = {"scale": 1, "rate": -1, "generator": -1}


class Waiting(Family):
    """The law of a stay's length (its sojourn time).

    A subclass declares its parameters as fields, and defines `log_survival`.

    Example:
        >>> class Rayleigh(ct.Waiting):
        ...     scale: jax.Array
        ...
        ...     def log_survival(self, age):
        ...         return -0.5 * (age / self.scale) ** 2
        >>> float(Rayleigh(scale=2).hazard(1))
        0.25
    """

    # Whether the law costs so much that the engine should interpolate `_log_cumulative_hazard`.
    _tabulate: ClassVar[bool] = False
    # Whether `log_survival` only indexes its vector parameter, so that each entry may be an array.
    _broadcasts: ClassVar[bool] = False
    _entry = "entry"
    _defining = ("log_survival",)
    _shortcuts = (
        *("hazard", "log_density", "mean", "quantile", "sample", "_tabulate", "_edges"),
        *("_log_cumulative_hazard", "_log_age_window", "_log_age_at", "_tail_power"),
        *("_log_typical_age", "_neutral", "_with_hazard_times", "_at_rate", "_broadcasts"),
    )

    @abc.abstractmethod
    def log_survival(self, age: ArrayLike) -> Float[Array, "..."]:
        """log P(stay > age), elementwise. It is 0 at age 0.

        Args:
            age: Ages of the stay, in any shape.

        Returns:
            An array of the shape of `age`.

        Example:
            >>> float(ct.Exponential(rate=2).log_survival(3))
            -6.0
        """

    def hazard(self, age: ArrayLike) -> Float[Array, "..."]:
        """The rate of leaving at this age, given that the stay has lasted so long.

        Args:
            age: Ages of the stay, in any shape.

        Returns:
            An array of the shape of `age`.

        Example:
            >>> float(ct.Exponential(rate=2).hazard(3))
            2.0
        """
        return -with_slope(self.log_survival, floats(age))[1]

    def log_density(self, age: ArrayLike) -> Float[Array, "..."]:
        """The log density of a stay of this length.

        Args:
            age: Ages of the stay, in any shape.

        Returns:
            An array of the shape of `age`.

        Example:
            >>> float(ct.Exponential(rate=1).log_density(3))
            -3.0
        """
        log_survival = self.log_survival(floats(age))
        hazard = self.hazard(age)
        never = (hazard <= 0) | jnp.isneginf(log_survival)
        return jnp.where(never, -jnp.inf, jnp.log(jnp.where(never, 1.0, hazard)) + log_survival)

    def mean(self) -> Float[Array, ""]:
        """The mean stay, which is inf if the tail is too heavy.

        Returns:
            One number.

        Example:
            >>> float(ct.Lomax(shape=0.5, scale=1).mean())
            inf
        """
        return _integrated_mean(self)

    def quantile(self, p: ArrayLike) -> Float[Array, "..."]:
        """The age by which a stay has ended with probability `p`; inf if there is none.

        Args:
            p: Probabilities, in any shape.

        Returns:
            An age for each.

        Example:
            >>> round(float(ct.Exponential(rate=1).quantile(0.5)), 3)
            0.693
        """
        p = floats(p)
        inside = (p > 0) & (p < 1)
        age = jnp.exp(self._log_age_at(jnp.log(-jnp.log1p(-jnp.where(inside, p, 0.5)))))
        return jnp.where(inside, age, jnp.where(p == 0, 0.0, jnp.where(p == 1, jnp.inf, jnp.nan)))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Independent lengths of stay.

        Args:
            key: A JAX random key, such as `jax.random.key(0)`.
            shape: The shape of the result.

        Returns:
            An array of ages.

        Example:
            >>> ct.Exponential(rate=1).sample(jax.random.key(0), (3,)).shape
            (3,)
        """
        return self.quantile(jax.random.uniform(key, shape, minval=by_precision(1e-17, 1e-8)))

    def _log_cumulative_hazard(self, log_age: Array) -> Array:
        """log(-log_survival), as a function of log age."""
        return finite_log(-self.log_survival(jnp.exp(log_age)))

    def _log_age_window(self) -> tuple[Array, Array]:
        """The centre and the spread of the log ages at which `_log_cumulative_hazard` bends."""
        low, centre, high = self._log_age_at(np.array(_BULK, float_dtype()))
        return centre, (high - low) / 2

    def _log_age_at(self, log_hazard: AnyArray) -> Array:
        """The inverse of `_log_cumulative_hazard`."""
        return _solved_log_age(self, log_hazard)

    def _edges(self, log_ratio: ArrayLike = 0.0) -> Float[Array, " edge"]:
        """Log ages between which the law, with its hazard scaled, is easy to integrate."""
        law, levels = jax.tree.map(_constant, (self, floats(LEVELS) - log_ratio))
        return crossing(law._log_cumulative_hazard, levels, by_precision(230.0, 60.0))

    def _knots(self) -> tuple[float, ...]:
        """The ages at which the hazard is not smooth."""
        return ()

    def _tail_power(self) -> float:
        """On the host: the power of age at which the survival falls in the end; inf if faster."""
        log_ages = by_precision(100.0, 34.0) + np.arange(2.0)
        with jax.ensure_compile_time_eval():
            near, far = np.asarray(self.log_survival(floats(np.exp(log_ages)))).tolist()
        return near - far if near > -largest_exponent() * 10 else np.inf

    def _log_typical_age(self) -> float:
        """On the host: the log of an age by which about half of the stays have ended."""
        return float(to_numpy(self)._log_age_window()[0])

    def _neutral(self) -> Self:
        """On the host: the member of the family from which a fit should begin, in any unit."""
        return self

    def _stretched(self, log_factor: float) -> Self:
        """On the host: the law with every stay longer by a factor."""
        declared = {name: field.time_power for name, field in declarations(type(self)).items()}
        fields = {
            name: np.asarray(np.asarray(getattr(self, name)) * np.exp(power * log_factor))
            for name, power in (_OWN_TIME_POWERS | declared).items()
            if power and eqx.is_inexact_array(getattr(self, name, None))
        }
        return replace(self, **fields)

    def _with_hazard_times(self, log_factor: AnyArray) -> Self | None:
        """The member of the family with this factor on its hazard at every age, if there is one."""
        return None

    def _at_rate(self, rate: float) -> Self:
        """On the host: stretched to last about as long as the exponential law of this rate."""
        return self._stretched(_BULK[1] - np.log(rate) - self._log_typical_age())


class LogHazardLaw(Waiting):
    """A built-in law, stated as log cumulative hazard against log age, where nothing overflows."""

    def log_survival(self, age: ArrayLike) -> Float[Array, "..."]:
        age = floats(age)
        newborn = age <= 0
        log_age = jnp.log(jnp.where(newborn, 1.0, age))
        # A user's subclass may reach here through super(), and its own curve would lead back.
        log_hazard = built_in_base(type(self))._log_cumulative_hazard(self, log_age)
        return jnp.where(newborn, 0.0, -saturating_exp(log_hazard))

    def hazard(self, age: ArrayLike) -> Float[Array, "..."]:
        log_hazard = self._log_hazard(floats(age))[0]
        ordinary = ~jnp.isinf(log_hazard)
        hazard = saturating_exp(jnp.where(ordinary, log_hazard, 0.0))
        return jnp.where(ordinary, hazard, jnp.where(log_hazard > 0, jnp.inf, 0.0))

    def log_density(self, age: ArrayLike) -> Float[Array, "..."]:
        log_hazard, log_survival = self._log_hazard(floats(age))
        return log_hazard + log_survival

    def _log_hazard(self, age: Array) -> tuple[Array, Array]:
        """The log hazard and the log survival.

        At age 0 the hazard is its limit, which the cumulative hazard's first power decides.
        """
        newborn = age <= 0
        log_age = jnp.log(jnp.where(newborn, by_precision(1e-100, 1e-25), age))
        log_cumulative, power = with_slope(self._log_cumulative_hazard, log_age)
        slack = by_precision(1e-12, 1e-5)
        zero = (age < 0) | (power <= 0) | (newborn & (power > 1 + slack))
        log_hazard = log_cumulative - log_age + jnp.log(jnp.where(zero, 1.0, power))
        log_hazard = jnp.where(newborn & (power < 1 - slack), jnp.inf, log_hazard)
        log_survival = jnp.where(newborn, 0.0, -saturating_exp(log_cumulative))
        return jnp.where(zero, -jnp.inf, log_hazard), log_survival

    def _tail_power(self) -> float:
        return np.inf

    def _neutral(self) -> Self:
        starts = {name: field.start for name, field in declarations(type(self)).items()}
        return replace(self, **{k: np.array(v, float) for k, v in starts.items() if v is not None})


class InvertibleLaw(LogHazardLaw):
    """A law whose `_log_age_at` is a closed form, for NumPy and JAX arrays alike."""

    def _edges(self, log_ratio: ArrayLike = 0.0) -> Float[Array, " edge"]:
        reach = by_precision(230.0, 60.0)
        law, levels = jax.lax.stop_gradient((self, floats(LEVELS) - log_ratio))
        return jnp.clip(law._log_age_at(levels), -reach, reach)


def require_law(law: object, name: str) -> Waiting:
    return require(law, Waiting, name, "a waiting law such as Weibull(shape=2, scale=1)")


def _constant(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf


@eqx.filter_jit
def _integrated_mean(law: Waiting) -> Array:
    edges = law._edges()
    rule = panels(edges, edges.max())
    hazard, slope = with_slope(lambda log_age: -law.log_survival(jnp.exp(log_age)), rule.log_ages)
    return rule.mean(hazard, slope[-1])


@eqx.filter_jit
def _solved_log_age(law: Waiting, log_hazard: Array) -> Array:
    reach = log_age_range()

    def divide(linear: Any, change: Array) -> Array:
        slope = linear(jnp.ones_like(change))
        return change / jnp.where(slope > 0, slope, 1.0)

    root = jax.lax.custom_root(
        lambda log_age: law._log_cumulative_hazard(log_age) - log_hazard,
        jnp.zeros_like(log_hazard),
        lambda excess, guess: crossing(excess, guess, reach),
        divide,
    )
    return jnp.where(root > reach - 1e-3, jnp.inf, root)
