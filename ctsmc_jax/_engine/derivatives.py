"""The sweeps inside a caller's transformation, with the rules by which JAX differentiates them.

A log-likelihood's tangent is the scores of the backward sweep times the inputs' tangents, which
serves forward and reverse mode alike. Every other derivative, such as that of the scores or one in
the times, is JAX's own, through the same sweeps with loops of fixed length.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._compile import lenient
from .method import Inputs, Method
from .scaled import Seen
from .sweeps import Course, Report, Sums, scores, sweep

Given = tuple[Method, Course, Inputs]
Rule = Callable[[Given, Given], tuple[Any, Any]]


def _is_none(leaf: object) -> bool:
    return leaf is None


def _with_rule(function: Callable[[Given], Any], rule: Rule, given: Given) -> Any:
    """`rule(given, tangents)` gets None for each leaf that does not change."""
    arrays, rest = eqx.partition(given, eqx.is_array)
    call = jax.custom_jvp(lenient(lambda arrays: function(eqx.combine(arrays, rest))))

    def differentiate(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        changes = jax.tree.map(lambda t: t if eqx.is_inexact_array(t) else None, tangents[0])
        return rule(eqx.combine(primals[0], rest), changes)

    call.defjvp(lenient(differentiate), symbolic_zeros=True)
    return call(arrays)


def _through_fixed_loops(function: Callable[[Given], Any], given: Given, changes: Given) -> Any:
    leaves, structure = jax.tree.flatten(given, is_leaf=_is_none)
    tangents = jax.tree.leaves(changes, is_leaf=_is_none)
    moving = [place for place, tangent in enumerate(tangents) if tangent is not None]

    def at(*values: Array) -> Any:
        new = dict(zip(moving, values, strict=True))
        method, *others = structure.unflatten([new.get(n, leaf) for n, leaf in enumerate(leaves)])
        return function((dataclasses.replace(method, fixed=True), *others))  # pyright: ignore

    return jax.jvp(at, [leaves[n] for n in moving], [tangents[n] for n in moving])


def _run(report: Report | None, given: Given) -> tuple[Seen, Sums]:
    method, course, inputs = given
    degree = course.itemising.scheme.order + 2 if course.itemising else 0
    method = dataclasses.replace(method, hazards=method.hazards.tabulated(degree))  # pyright: ignore
    if jax.default_backend() != "cpu":  # where a loop of unknown length waits for the host
        method = dataclasses.replace(method, fixed=True)
    return sweep(method, course, inputs, report)


def _one_at_a_time(report: Report | None, given: Given) -> tuple[Seen, Sums]:
    """Under `vmap`, loops of unequal lengths would copy all that they carry in every round."""
    if jax.default_backend() != "cpu" or jax.local_device_count() > 1 or given[1].itemising is None:
        return _run(report, given)
    arrays, rest = eqx.partition(given, eqx.is_array)
    run = lenient(lambda arrays: _run(report, eqx.combine(arrays, rest)))
    return jax.custom_batching.sequential_vmap(run)(arrays)


def traced_sweep(given: Given, report: Report | None) -> tuple[Seen, Sums]:
    """As `sweeps.sweep`, under any transformation."""

    def rule(given: Given, changes: Given) -> Any:
        return _through_fixed_loops(lambda given: _run(report, given), given, changes)

    return _with_rule(lambda given: _one_at_a_time(report, given), rule, given)


def traced_likelihood(
    given: Given, finish: Callable[[Seen, Array], Array]
) -> Float[Array, " subject"]:
    """`finish(seen, each stop's subject)` gives the subjects' log-likelihoods."""

    def value(given: Given) -> Array:
        return finish(_one_at_a_time(None, given)[0], given[1].subject)

    def rule(given: Given, changes: Given) -> tuple[Array, Array]:
        (method, course, _), (by_method, by_course, by_inputs) = given, changes
        ways = by_method.hazards.ways
        others = len(jax.tree.leaves((by_method, by_course))) - len(jax.tree.leaves(ways))
        if others or method.pools_scores:
            slow = lambda given: finish(_run(None, given)[0], given[1].subject)  # noqa: E731
            return _through_fixed_loops(slow, given, changes)
        seen, found = traced_sweep(given, scores)
        found_value = finish(seen, course.subject)
        possible = jnp.isfinite(found_value)

        def products(slopes: Any, tangents: Any, counts: Array) -> Array:
            total = jnp.zeros(len(counts), found_value.dtype)
            for slope, tangent in [] if slopes is None else zip(slopes, tangents, strict=True):
                if isinstance(tangent, tuple):
                    total += products(slope, tangent, counts)
                elif tangent is not None:
                    slope = jnp.where(counts.reshape(-1, *[1] * (slope.ndim - 1)), slope, 0)
                    total += (slope * tangent).reshape(len(slope), -1).sum(1)
            return total

        by_stop = products(found.by_stop, by_inputs, possible[course.subject])
        change = jax.ops.segment_sum(by_stop, course.subject, course.subjects)
        return found_value, change + products(found.by_subject, ways, possible)

    return _with_rule(value, rule, given)
