"""Text and HTML for laws, emissions, chains and models, and for trees of their gradients."""

import abc
import dataclasses
import html
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._arrays import is_traced

_MAX_ROWS = 40
_MAX_NUMBERS = 64

Rows = Sequence[tuple[str, str]]


def value_text(value: Any) -> str:
    if isinstance(value, jax.Array | np.ndarray):
        if is_traced(value) or value.size > _MAX_NUMBERS or value.dtype.kind not in "fiu":
            return f"{value.dtype}{list(value.shape)}"
        return value_text(np.asarray(value).tolist())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(value_text, value))}]"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)


def public_name(kind: type) -> str:
    """A family's name under `ctsmc_jax`, such as "emissions.Gamma"; a user's class's own."""
    return vars(kind).get("_public_name", kind.__name__)


def call_text(module: Any) -> str:
    """The call that would make a law or an emission, to six digits."""
    values = {field.name: getattr(module, field.name, None) for field in dataclasses.fields(module)}
    shown = (f"{name}={value_text(value)}" for name, value in values.items() if value is not None)
    return f"{public_name(type(module))}({', '.join(shown)})"


class Tabular(eqx.Module):
    """A module that is shown as a title and rows, in a terminal and in a notebook."""

    @abc.abstractmethod
    def _title(self) -> str: ...

    @abc.abstractmethod
    def _rows(self) -> Rows: ...

    def __repr__(self) -> str:
        rows = _shortened(self._rows())
        width = max((len(name) for name, _ in rows), default=0)
        return "\n".join([self._title(), *(f"  {name:<{width}}  {text}" for name, text in rows)])

    def _repr_html_(self) -> str:
        """A table in which labels are neither markup nor, for a notebook's MathJax, mathematics."""
        cell = 'style="text-align: left"'
        body = "".join(
            f"<tr><th {cell}>{_escaped(name)}</th><td {cell}>{_escaped(text)}</td></tr>"
            for name, text in _shortened(self._rows())
        )
        return (
            '<table class="tex2jax_ignore mathjax_ignore">'
            f"<caption {cell}>{_escaped(self._title())}</caption>{body}</table>"
        )


def _escaped(text: str) -> str:
    return f"<code>{html.escape(text)}</code>"


def _shortened(rows: Rows) -> Rows:
    if len(rows) <= _MAX_ROWS:
        return rows
    half = _MAX_ROWS // 2
    return [*rows[:half], ("...", f"{len(rows) - 2 * half} more rows"), *rows[-half:]]
