"""HTML in which all that is not marked as `Html` is escaped, so a user's labels stay text."""

import html
import io
import math
import numbers
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from .._plot.axes import pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 2000


class Html(str):
    """Text that is markup already."""


class Numeral(str):
    """Text that a table aligns as a number."""


def printable(text: str) -> str:
    """With control codes spelled out, those that would reorder the text around them too."""
    return "".join(c if c.isprintable() or c.isspace() else repr(c)[1:-1] for c in text)


def joined(parts: Iterable[Any]) -> Html:
    texts = (p if isinstance(p, Html) else html.escape(printable(str(p))) for p in parts)
    return Html("".join(texts))


def tag(name: str, /, *children: Any, **attributes: Any) -> Html:
    """An attribute is spelled with _ for -, and may end in _, as `class_` must."""
    pairs = ((key.rstrip("_").replace("_", "-"), value) for key, value in attributes.items())
    spelled = "".join(f' {key}="{joined([value])}"' for key, value in pairs if value is not None)
    return Html(f"<{name}{spelled}>{joined(children)}</{name}>")


def number(value: float, digits: int = 4) -> Numeral:
    if not math.isfinite(value):
        return Numeral("–" if math.isnan(value) else "−∞" if value < 0 else "∞")
    whole = 10 ** (digits - 1) <= abs(value) < 1e9
    return Numeral((f"{value:,.0f}" if whole else f"{value + 0.0:.{digits}g}").replace("-", "−"))


def fixed(value: float, decimals: int) -> Numeral:
    text = f"{round(value, decimals) + 0.0:,.{decimals}f}".replace("-", "−")
    return Numeral(text) if abs(value) < 1e12 else number(value)


def table(caption: str, header: Sequence[Any], rows: Sequence[Sequence[Any]]) -> Html:
    """The first cell of a row is its heading."""
    if len(rows) > _MOST_ROWS:
        caption += f" These are the first {_MOST_ROWS:,} of {len(rows):,} rows."
    cells = [
        [number(float(c)) if isinstance(c, numbers.Real) else c for c in row]
        for row in rows[:_MOST_ROWS]
    ]
    kinds = [
        "number" if any(isinstance(row[place], Numeral) for row in cells) else None
        for place in range(len(header))
    ]

    def line(row: Sequence[Any], scope: str) -> Html:
        return tag(
            "tr",
            *(
                tag("td", cell, class_=kind)
                if place and scope == "row"
                else tag("th", cell, scope=scope, class_=kind)
                for place, (cell, kind) in enumerate(zip(row, kinds, strict=True))
            ),
        )

    body = tag("tbody", *(line(row, "row") for row in cells))
    whole = tag("div", tag("table", tag("thead", line(header, "col")), body), class_="scroll")
    return tag("figure", tag("figcaption", caption), whole)


def picture(figure: "Figure", caption: str) -> Html:
    """The figure as inline SVG, whose text the browser sets in its own fonts. It is then closed."""
    plt, stream = pyplot(), io.StringIO()
    from matplotlib.text import Text

    for text in figure.findobj(Text):
        text.set_text(printable(text.get_text()))
    settings = {"svg.fonttype": "none", "svg.hashsalt": caption, "svg.image_inline": True}
    try:
        with plt.rc_context(settings), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            figure.savefig(stream, format="svg")
    finally:
        plt.close(figure)
    svg = stream.getvalue()
    size = re.search(r'viewBox="0 0 ([\d.]+) [\d.]+"', svg)
    assert size is not None
    # Groups are numbered afresh in each figure, and a page may hold each id only once.
    inner = re.sub(r'<g id="[^"]*"', "<g", svg.partition("</metadata>")[2])
    start = f'<svg {size[0]} role="img" aria-label="{joined([caption])}" '
    start += f'style="max-width:{1.5 * float(size[1]):.0f}px">'
    return tag(
        "figure", tag("figcaption", caption), tag("div", Html(start + inner), class_="scroll")
    )
