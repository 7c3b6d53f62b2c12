"""Checks that users run on their own laws and emissions. A failure says what to fix."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

from .._errors import ModelError
from .emissions.base import Emission, require_emission
from .logspace import by_precision, floats
from .quadrature import crossing, log_age_range
from .waiting import Waiting, require_law

_DRAWS = 2000

Method = Callable[[Any, Array], Array]


def check_law(law: Waiting) -> None:
    """Raise a `ModelError` that says what to fix, unless the law is fit for every verb.

    Its `log_survival` must be elementwise and traceable, 0 at age 0, never rising, finite far into
    the tail, and twice differentiable past age 0. Methods that it overrides must agree with it.

    Args:
        law: An instance of your class, with typical parameters.

    Example:
        >>> ct.testing.check_law(ct.Exponential(rate=2))
    """
    name = f"{type(require_law(law, 'the argument of check_law')).__name__}.log_survival"
    _check_fields(law)

    def log_survival(law: Waiting, ages: Array) -> Array:
        return law.log_survival(ages)

    grid = np.array([[0.0, 0.5, 1.0], [2.0, 3.0, 1.5]])
    values = _run(name, log_survival, law, grid)
    if values.shape != grid.shape or not np.allclose(
        _run(name, log_survival, law, grid[1, 2]), values[1, 2], atol=0, equal_nan=True
    ):
        raise ModelError(
            f"{name} must work on each age alone and keep their shape, but ages of the shape "
            f"{grid.shape} gave {values.shape}, or other values than one by one; use only "
            "elementwise operations, and age[..., None] for a sum over terms"
        )
    if values[0, 0] != 0:
        raise ModelError(
            f"{name} is {values[0, 0]:.6g} at age 0, but must be exactly 0, the log of 1; "
            "if the formula f fails there, write "
            "jnp.where(age > 0, f(jnp.where(age > 0, age, 1.0)), 0.0)"
        )
    typical = _typical_ages(law)
    ages = np.sort(np.r_[0, typical, np.geomspace(1e-12, 1e4, 65) * typical[2]])
    _check_falling(name, ages, _run(name, log_survival, law, ages))
    _check_derivatives(name, log_survival, law, ages[1:], "age")
    _check_differences(name, log_survival, law, typical, "age")
    _check_overrides(law, typical)


def check_emission(emission: Emission, values: ArrayLike) -> None:
    """Raise a `ModelError` that says what to fix, unless the emission is fit for every verb.

    Args:
        emission: Its `log_prob` must be traceable, give one number for each state, never NaN or
            +inf, and be twice differentiable. Its `sample`, if any, must draw possible readings.
        values: Some typical readings, one a row. Missing ones are skipped.

    Example:
        >>> ct.testing.check_emission(ct.Normal(mean=[0, 2], sd=1), values=[-0.3, 1.2])
    """
    kind = type(require_emission(emission, "the first argument of check_emission")).__name__
    name = f"{kind}.log_prob"
    _check_fields(emission)
    readings = _readings(values)

    def log_prob(emission: Emission, readings: Array) -> Array:
        return jax.vmap(emission.log_prob)(readings)

    scores = _run(name, log_prob, emission, readings)
    if scores.ndim != 2:
        raise ModelError(
            f"{name} gave the shape {scores.shape[1:]} for one reading; "
            "return a vector with one number for each state"
        )
    for row, state in np.argwhere(np.isnan(scores) | np.isposinf(scores)):
        raise ModelError(
            f"{name} is {scores[row, state]} in state {state} for the value {readings[row]}; "
            "return a finite log probability, or -inf if the state cannot give that value"
        )
    for row in np.flatnonzero(np.isneginf(scores).all(1)):
        raise ModelError(
            f"{name} is -inf in every state for the value {readings[row]}; if that value can "
            "occur, work with logarithms throughout, so that nothing underflows"
        )

    _check_derivatives(name, log_prob, emission, readings, "the value")
    _check_differences(name, log_prob, emission, readings, "the value")
    if hasattr(emission, "sample"):
        _check_draws(emission, scores.shape[1], readings.shape[1:])


def _run(name: str, method: Method, module: Any, inputs: ArrayLike) -> np.ndarray:
    try:
        return np.asarray(eqx.filter_jit(method)(module, floats(inputs)))
    except ModelError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]}"
        raise ModelError(
            f"{name} fails under JAX's transformations ({cause}); write it for arrays, with "
            "jax.numpy in place of numpy and math, and jnp.where in place of if"
        ) from error


def _check_fields(module: Any) -> None:
    for path, leaf in jax.tree.leaves_with_path(module):
        field = f"{type(module).__name__}{jax.tree_util.keystr(path)}"
        if isinstance(leaf, str):
            raise ModelError(
                f"{field} is a string, which jax.jit refuses; "
                "declare it with equinox.field(static=True)"
            )
        if eqx.is_inexact_array(leaf) and np.isnan(leaf).any():
            raise ModelError(f"{field} holds NaN; give it a number")


def _readings(values: ArrayLike) -> np.ndarray:
    try:
        readings = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError):
        raise ModelError("check_emission's values must be numbers, one reading a row") from None
    readings = readings[~np.isnan(readings).all(tuple(range(1, readings.ndim)))]
    if not len(readings):
        raise ModelError("check_emission needs at least one value that is not missing")
    return readings


def _typical_ages(law: Waiting) -> np.ndarray:
    """Five ages across the bulk of the law, or of those stays that end."""

    def log_ages(law: Waiting, levels: Array) -> Array:
        reach = log_age_range() / 2
        top = jnp.nan_to_num(-law.log_survival(floats(np.exp(reach))), nan=2.0)
        levels *= jnp.minimum(top / 2, 1.0)
        return crossing(lambda log_age: -law.log_survival(jnp.exp(log_age)), levels, reach)

    levels = np.array([0.05, 0.3, 0.7, 1.2, 1.8])
    found = _run(f"{type(law).__name__}.log_survival", log_ages, law, levels).astype(float)
    return np.exp(found) if np.abs(found).max() < log_age_range() / 2 - 1 else levels


def _check_falling(name: str, ages: np.ndarray, values: np.ndarray) -> None:
    for i in np.flatnonzero(~np.isfinite(values)):
        raise ModelError(
            f"{name} is {values[i]} at age {ages[i]:.6g}, but must be finite at every age; work "
            "with logarithms throughout (log1p, logaddexp, not the log of a survival), and cap "
            "any exponent that can overflow"
        )
    slack = by_precision(1e-12, 1e-5)
    for i in np.flatnonzero(np.diff(values) > slack * np.abs(values[1:]) + slack / 100):
        raise ModelError(
            f"{name} rises from {values[i]:.6g} at age {ages[i]:.6g} to {values[i + 1]:.6g} at age "
            f"{ages[i + 1]:.6g}, but it is log P(stay > age), which never rises; check its sign"
        )


def _split(module: Any) -> tuple[Array, Callable[[Array], Any]]:
    """The parameters as one vector, and the function that makes a module of such a vector."""
    parameters, rest = eqx.partition(module, eqx.is_inexact_array)
    vector, rebuild = ravel_pytree(parameters)
    return vector, lambda vector: eqx.combine(rebuild(vector), rest)


def _finite_part(values: Array) -> Array:
    return jnp.where(jnp.isneginf(values), 0.0, values)


def _direction(vector: Array) -> Array:
    """A change of every parameter, in proportion to its size. Zeros may be on a boundary."""
    return vector * floats(np.random.default_rng(0).uniform(0.5, 1.5, vector.shape))


def _check_derivatives(
    name: str, method: Method, module: Any, inputs: np.ndarray, noun: str
) -> None:
    """Reverse mode, as a fit uses it: a NaN at any input spoils the whole gradient."""

    def finite(module: Any, inputs: Array) -> Array:
        vector, build = _split(module)

        def at(single: Array) -> Array:
            gradient = jax.grad(
                lambda vector: _finite_part(method(build(vector), single[None])).sum()
            )
            both = jax.jvp(gradient, (vector,), (_direction(vector),))
            return jnp.isfinite(jnp.stack(both)).all(1)

        return jax.vmap(at)(inputs)

    for order, row in np.argwhere(~_run(name, finite, module, inputs).T):
        raise ModelError(
            f"{name} has a {('first', 'second')[order]} derivative in its parameters that is not "
            f"finite at {noun} {np.array2string(np.asarray(inputs[row]), precision=6)}; "
            "avoid overflow, and give a harmless input to any branch that jnp.where does not take"
        )


def _check_differences(
    name: str, method: Method, module: Any, inputs: np.ndarray, noun: str
) -> None:
    steps = by_precision(1e-4, 1e-2) / np.array([1, 10, 100])

    def slopes(module: Any, inputs: Array) -> Array:
        vector, build = _split(module)

        def along(step: Array) -> Array:
            return _finite_part(method(build(vector + step * _direction(vector)), inputs))

        ahead, behind = jax.vmap(along)(floats(np.r_[steps, -steps])).reshape(2, 3, len(inputs), -1)
        exact = jax.jvp(along, (floats(0.0),), (floats(1.0),))[1].reshape(1, len(inputs), -1)
        differences = (ahead - behind) / floats(2 * steps[:, None, None])
        return jnp.concatenate([ahead[:1], exact, differences])

    size, exact, *differences = _run(name, slopes, module, inputs)
    allowed = by_precision(1e-5, 2e-2) * (np.abs(exact) + np.abs(size) + 1e-2)
    for row, _ in np.argwhere(~(np.abs(np.array(differences) - exact) <= allowed).any(0)):
        raise ModelError(
            f"{name} has a gradient that disagrees with finite differences at {noun} "
            f"{inputs[row]}; remove any stop_gradient, rounding or wrong custom derivative"
        )


def _check_overrides(law: Waiting, ages: np.ndarray) -> None:
    kind = type(law)
    ended = -np.expm1(_run(kind.__name__, kind.log_survival, law, ages))
    for method, inputs in ("hazard", ages), ("log_density", ages), ("quantile", ended), ("mean", 0):
        if getattr(kind, method) is getattr(Waiting, method):
            continue

        def both(law: Waiting, inputs: Array, method: str = method) -> Array:
            arguments = () if method == "mean" else (inputs,)
            return jnp.stack([getattr(owner, method)(law, *arguments) for owner in (kind, Waiting)])

        own, general = _run(f"{kind.__name__}.{method}", both, law, inputs)
        if not np.allclose(
            own, general, by_precision(1e-4, 1e-2), 1e-3 * (method == "log_density")
        ):
            raise ModelError(
                f"{kind.__name__}.{method} gives {own}, but log_survival implies {general}; "
                "correct one of them, or delete the method to use the default"
            )
    if kind.sample is not Waiting.sample:
        name = f"{kind.__name__}.sample"
        draws = _run(name, lambda law, _: law.sample(jax.random.key(0), (_DRAWS,)), law, 0)
        shares = (draws.reshape(-1, 1) <= ages).mean(0)
        if draws.shape != (_DRAWS,) or np.abs(shares - ended).max() > 0.06:
            raise ModelError(
                f"{name}(key, ({_DRAWS},)) gives the shape {draws.shape}, with the shares "
                f"{shares.round(2)} below ages where log_survival implies {ended.round(2)}; "
                "correct it, or delete the method to use the default"
            )


def _check_draws(emission: Any, n_states: int, shape: tuple[int, ...]) -> None:
    name = f"{type(emission).__name__}.sample"

    def draws(emission: Any, _: Array) -> Array:
        keys = jax.random.split(jax.random.key(0), _DRAWS // 4)
        in_state = jax.vmap(emission.sample, (0, None))
        return jax.vmap(in_state, (None, 0))(keys, jnp.arange(n_states))

    drawn = _run(name, draws, emission, 0)
    if drawn.shape[2:] != shape:
        raise ModelError(
            f"{name} gives the shape {drawn.shape[2:]}, but a reading has the shape {shape}; "
            "return one reading, for the state at that position"
        )
    scores = _run(name, lambda own, x: jax.vmap(jax.vmap(own.log_prob))(x), emission, drawn)
    for state, rivals in enumerate(scores):
        if not np.isfinite(rivals[:, state]).all() or _beaten(rivals - rivals[:, state, None]):
            raise ModelError(
                f"{name} draws readings in state {state} that log_prob finds impossible there, "
                "or likelier in another state; make the two describe the same law"
            )


def _beaten(log_ratios: np.ndarray) -> bool:
    """Whether another state explains the draws clearly better, which their own law rules out."""
    gains = np.maximum(log_ratios, -20)
    return bool((gains.mean(0) > 6 * gains.std(0) / len(gains) ** 0.5 + 1e-4).any())
