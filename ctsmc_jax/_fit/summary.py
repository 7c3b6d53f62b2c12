"""A fit as text."""

import html
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from .result import Fit

_WIDTH = 88


class Summary(str):
    """Text that a terminal and a notebook both show as it is laid out."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        # The classes keep a notebook from reading dollar signs as mathematics.
        return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(self)}</pre>'


def summarise(fit: "Fit", level: float, robust: bool) -> Summary:
    frame = fit.to_frame(level, robust=robust)
    effects = {p.name for p in fit._layout.parameters if p.role == "effect"}
    rows = list(frame.itertuples(index=False, name=None))
    error, ends = "robust se" if robust else "se", [f"{100 * level:g}% lower", "upper"]
    plain = [row for row in rows if row[0] not in effects]
    with np.errstate(over="ignore"):
        ratios = [
            (name, *np.exp([value, lower, upper]), value, se, note)
            for name, value, se, lower, upper, note in rows
            if name in effects
        ]
    blocks = (
        _heading(fit),
        _table(["parameter", "estimate", error, *ends, ""], plain),
        _table(["effect", "hazard ratio", *ends, "log ratio", error, ""], ratios),
    )
    return Summary("\n\n".join(filter(None, blocks)))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _heading(fit: "Fit") -> str:
    kind = "Penalised fit" if fit._penalised else "Fit"
    sizes = f"{counted(fit._n_rows, 'row')} of {counted(fit._n_subjects, 'subject')}"
    lines = [
        f"{kind} of {counted(fit.n_parameters, 'parameter')} to {sizes}",
        f"log-likelihood {fit.log_likelihood:.3f}   AIC {fit.aic:.2f}   BIC {fit.bic:.2f}",
        *textwrap.wrap(
            _printable(fit.message), _WIDTH, break_long_words=False, break_on_hyphens=False
        ),
    ]
    return "\n".join(lines)


def _table(header: list[str], rows: Sequence[tuple]) -> str:
    if not rows:
        return ""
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
