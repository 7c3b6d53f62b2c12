"""What every picture shares: its axes, a colour for each state, and labels that stay text."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A legend with more entries than this would hide the picture.
_MOST_ENTRIES = 24


def pyplot() -> Any:
    """`matplotlib.pyplot`, or an error that says how to get it."""
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError(
            "plots need matplotlib; install it with: pip install 'ctsmc-jax[plot]'"
        ) from error
    return matplotlib.pyplot


def axes(ax: "Axes | None") -> "Axes":
    """The caller's axes, or those of a new figure."""
    if ax is not None:
        return ax
    return pyplot().subplots(figsize=(7, 3.6), layout="constrained")[1]


def colour(index: int) -> str:
    """The colour of the state at this position, the same in every picture."""
    return f"C{index}"


def literal(*texts: Any) -> None:
    """Show these matplotlib texts as typed, and never as mathematics or TeX."""
    for text in texts:
        text.set_parse_math(False)
        text.set_usetex(False)


def label_axes(ax: "Axes", x: str, y: str, title: str | None = None) -> None:
    literal(ax.set_xlabel(x), ax.set_ylabel(y))
    if title is not None:
        literal(ax.set_title(title))


def legend(ax: "Axes", handles: Sequence[Any], labels: Sequence[object]) -> None:
    """A legend beside the axes. Its labels are set last, since matplotlib hides `_name`."""
    if not 0 < len(handles) <= _MOST_ENTRIES:
        return
    box = ax.legend(
        handles,
        ["?"] * len(handles),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        ncols=-(-len(handles) // 12),
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(str(label))
        literal(text)
