"""What every picture shares: its axes, a colour for each state, and labels that stay text."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.labels import Labels
from .._errors import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

STYLES = ("-", "--", ":", "-.")
AGE = "age of the stay"
# More curves than this get a panel each, and so do any that differ by more than this factor.
_FEW, _UNLIKE = 4, 5.0
MOST_PANELS = 36
# A legend with more entries than this would hide the picture.
_MOST_ENTRIES = 24
_TINTS = ((1, 0.55), (0, 0.5), (1, 0.8), (0, 0.25), (1, 0.3), (0, 0.7))


def pyplot() -> Any:
    """`matplotlib.pyplot`, or an error that says how to get it."""
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError("plots need matplotlib; run: pip install matplotlib") from error
    return matplotlib.pyplot


def require_result(result: object, kind: type | tuple[str, ...], verbs: str) -> None:
    """Refuse what is not of this class, or lacks one of these attributes."""
    fits = (
        isinstance(result, kind)
        if isinstance(kind, type)
        else all(hasattr(result, a) for a in kind)
    )
    if not fits:
        raise TypeError(f"this picture takes the result of {verbs}, not a {type(result).__name__}")


def checked_ages(at: Any) -> np.ndarray:
    ages = np.sort(np.asarray(at, np.float64).ravel())
    if not len(ages) or not (np.isfinite(ages) & (ages >= 0)).all():
        raise DataError("at must be a list of finite ages, 0 or more")
    return ages


def axes(ax: "Axes | None") -> "Axes":
    """The caller's axes, or those of a new figure."""
    if ax is not None:
        return ax
    return pyplot().subplots(figsize=(7, 3.6), layout="constrained")[1]


def need_panels(*sizes: np.ndarray) -> bool:
    """Whether curves of these sizes would hide or flatten each other on one pair of axes."""
    unlike = any(each.max() > _UNLIKE * each.min() for each in sizes)
    return (len(sizes[0]) > _FEW or unlike) and len(sizes[0]) <= MOST_PANELS


def panels(titles: Sequence[object], x: str, y: str) -> "list[Axes]":
    """A new figure with a panel for each title. The axes are named along its edges."""
    count = len(titles)
    columns = 2 if count == 4 else min(count, 3 if count <= 9 else 4)
    rows = -(-count // columns)
    size = max(7, 2.8 * columns), 2.1 * rows + 0.8
    figure, made = pyplot().figure(figsize=size, layout="constrained"), []
    for place, title in enumerate(titles):
        made.append(ax := figure.add_subplot(rows, columns, place + 1))
        label_axes(ax, x * (place + columns >= count), y * (place % columns == 0))
        literal(ax.set_title(str(title), fontsize="medium"))
        ax.locator_params(nbins=5)
    return made


def caption(places: "Sequence[Axes]", text: str, are_panels: bool = False) -> None:
    """Say what a picture is of, above its one pair of axes or above all its panels."""
    if not text:
        return
    lines = "\n".join(textwrap.wrap(text, 80, max_lines=4, placeholder=" ..."))
    if are_panels and (figure := places[0].get_figure()):
        literal(figure.suptitle(lines, fontsize="medium"))
    else:
        literal(places[0].set_title(lines, fontsize="medium"))


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def per_unit(name: str, unit: str) -> str:
    word, space, rest = unit.partition(" ")
    return with_unit(name, unit and f"per {word.removesuffix('s')}{space}{rest}")


def colour(index: int) -> str:
    """The colour of the state at this position, the same in every picture."""
    from matplotlib import colors, rcParams

    cycle = len(rcParams["axes.prop_cycle"])
    if index < cycle:
        return f"C{index}"
    # Once the style's colours run out, they come again lighter, darker, and so on.
    towards, share = _TINTS[(index // cycle - 1) % len(_TINTS)]
    mixed = (1 - share) * np.array(colors.to_rgb(f"C{index}")) + share * towards
    return colors.to_hex(tuple(mixed))


def literal(*texts: Any) -> None:
    """Show these matplotlib texts as typed, and never as mathematics or TeX."""
    for text in texts:
        text.set_parse_math(False)
        text.set_usetex(False)


def label_axes(ax: "Axes", x: str, y: str, title: str | None = None) -> None:
    literal(ax.set_xlabel(x), ax.set_ylabel(y))
    if title is not None:
        literal(ax.set_title(title))


def legend(
    ax: "Axes", handles: Sequence[Any], labels: Sequence[object], above: bool = False
) -> None:
    """A legend outside the axes. Its labels are set last, since matplotlib hides `_name`."""
    if not 0 < len(handles) <= _MOST_ENTRIES:
        return
    box = ax.legend(
        handles,
        ["?"] * len(handles),
        loc="lower center" if above else "upper left",
        bbox_to_anchor=(0.5, 1) if above else (1, 1),
        frameon=False,
        ncols=min(len(handles), 6) if above else -(-len(handles) // 12),
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(str(label))
        literal(text)


def label_rows(ax: "Axes", labels: Sequence[object]) -> None:
    """Name the heights 0, 1, ... on the y axis; only some of them if there are many."""
    heights = range(0, len(labels), -(-len(labels) // _MOST_ENTRIES))
    ax.set_yticks(heights, [str(labels[height]) for height in heights])
    literal(*ax.get_yticklabels())


def time_axis(ax: "Axes", times: Any) -> Any:
    """These times as matplotlib can draw them, with short labels if they are dates."""
    times = np.asarray(times)
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "D")
    if times.dtype.kind in "MO":
        from matplotlib import dates

        zone = getattr(times.flat[0], "tzinfo", None)
        locator = dates.AutoDateLocator(zone)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
        return dates.date2num(times)
    return times


def time_label(labels: Labels) -> str:
    """The name of the time column, with the unit in which `time_axis` draws it."""
    name, unit = labels.time_column or "time", labels.unit
    if labels.clock.is_calendar:
        return with_unit(name, "days" * (np.dtype(labels.clock.dtype).kind == "m"))
    return with_unit("time", unit) if unit == name.lower() else with_unit(name, labels.time_unit)
