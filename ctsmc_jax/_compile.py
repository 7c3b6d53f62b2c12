"""`jit` for the programs that the library runs itself, where compilation is most of the wait."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

from ._arrays import is_staging, is_traced

Function = TypeVar("Function", bound=Callable[..., Any])

# These halve XLA's time to compile a sweep for a CPU, and it runs no slower.
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,
}


@functools.cache
def _options() -> dict[str, Any]:
    """Those that this version of XLA knows: it refuses the others by name."""
    options = dict(_CPU_OPTIONS) if jax.default_backend() == "cpu" else {}
    while options:
        try:
            jax.jit(lambda: None).lower().compile(options)
            break
        except jax.errors.JaxRuntimeError as refusal:
            known = {name: value for name, value in options.items() if name not in str(refusal)}
            options = known if len(known) < len(options) else {}
    return options


def compiled(function: Function) -> Function:
    """`eqx.filter_jit`. Inside a caller's own transformation, the caller's options hold."""
    nested = eqx.filter_jit(function)
    outermost = functools.cache(
        lambda: cast(Any, eqx.filter_jit)(function, compiler_options=_options())
    )

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        inside = is_traced(arguments, named) or is_staging()
        return (nested if inside else outermost())(*arguments, **named)

    return cast(Function, call)
