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
    "xla_backend_optimization_level": 1,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The cores go to the pages. Waking another for each small loop costs more than the loop.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


@functools.cache
def compiler_options() -> dict[str, Any]:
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


def lenient(function: Function) -> Function:
    """The engine broadcasts as NumPy does, whatever rules of promotion the caller has chosen."""

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **named)

    return cast(Function, call)


def compiled(function: Function) -> Function:
    """`eqx.filter_jit`. Inside a caller's own transformation, the caller's options hold."""
    nested = eqx.filter_jit(lenient(function))
    outermost = functools.cache(
        lambda: cast(Any, eqx.filter_jit)(lenient(function), compiler_options=compiler_options())
    )

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        inside = is_traced(arguments, named) or is_staging()
        return (nested if inside else outermost())(*arguments, **named)

    return cast(Function, call)
