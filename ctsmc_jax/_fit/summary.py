"""A fit as text."""

import html
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

_WIDTH = 88


class Summary(str):
    """Text that a terminal and a notebook both show as it is laid out."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        # The classes keep a notebook from reading dollar signs as mathematics.
        return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(self)}</pre>'


def summarise(
    heading: list[str],
    message: str,
    rows: list[tuple],
    effects: dict[str, str],
    level: float,
    robust: bool,
) -> Summary:
    """`rows` are those of `Fit.to_frame`. `effects` name the ratio that each is shown as."""
    lines = textwrap.wrap(
        _printable(message), _WIDTH, break_long_words=False, break_on_hyphens=False
    )
    blocks = ["\n".join([*heading, *lines])]
    blocks += [_table(*each) for each in tables(rows, effects, level, robust)]
    return Summary("\n\n".join(blocks))


def tables(
    rows: list[tuple], effects: dict[str, str], level: float, robust: bool
) -> list[tuple[list[str], list[tuple]]]:
    """The header and the rows of each table that a summary has."""
    error, ends = "robust se" if robust else "se", [f"{100 * level:g}% lower", "upper"]
    plain = [row for row in rows if row[0] not in effects]
    found = [(["parameter", "estimate", error, *ends, ""], plain)]
    for ratio in dict.fromkeys(effects.values()):
        own = [_effect(ratio, *row) for row in rows if effects.get(row[0]) == ratio]
        scales = [ratio, *ends, "log ratio"] if ratio else ["difference", *ends]
        found.append((["effect", *scales, error, "p", ""], own))
    return [each for each in found if each[1]]


def _effect(ratio: str, name: str, value: float, se: float, *rest: Any) -> tuple:
    """With the p-value of the Wald test that it is 0."""
    *ends, note = rest
    with np.errstate(all="ignore"):
        p = math.erfc(abs(np.divide(value, se)) / math.sqrt(2))
        shown = [*np.exp([value, *ends]), value] if ratio else [value, *ends]
    return name, *shown, se, "<1e-16" if p < 1e-16 else p if math.isnan(p) else f"{p:.2g}", note


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _table(header: list[str], rows: Sequence[tuple]) -> str:
    cells = [header, *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]

    def line(row: list[str]) -> str:
        numbers = (cell.rjust(width) for cell, width in zip(row[1:-1], widths[1:-1], strict=True))
        return "  ".join([row[0].ljust(widths[0]), *numbers, row[-1]]).rstrip()

    return "\n".join(map(line, cells))


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        return _printable(value)
    return "-" if np.isnan(value) else f"{value:.5g}"


def _printable(text: str) -> str:
    """Text without line breaks or terminal codes, which a label may hold."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
