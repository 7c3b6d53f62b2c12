"""The states and transitions as SVG: those that can be left in a row, and the ends below them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .markup import Html, tag

_HEIGHT, _GAP, _DROP, _RISE, _MARGIN = 44, 70, 130, 26, 14
_LETTER, _LONGEST = 8.5, 18


def diagram(
    states: Sequence[Any], edges: Bool[np.ndarray, "state state"], chances: Float[np.ndarray, "x y"]
) -> Html:
    """Each arrow carries its entry of `chances`, unless that is NaN."""
    names = [str(state) for state in states]
    shown = [name if len(name) <= _LONGEST else name[: _LONGEST - 1] + "…" for name in names]
    width = max(70, 24 + _LETTER * max(sum(1 + (c > "\u2e80") for c in name) for name in shown))
    low: Any = ~edges.any(1)
    if low.sum() == 1 and edges[:, low].sum() <= 1:
        low = np.zeros_like(low)
    place = np.where(low, np.cumsum(low), np.cumsum(~low)) - 1
    count = np.where(low, low.sum(), (~low).sum())
    x = (place + (count.max() - count) / 2) * (width + _GAP) + width / 2
    y = np.where(low, float(_DROP), 0.0)
    arrows, labels, heights = [], [], [-_HEIGHT / 2, y.max() + _HEIGHT / 2]
    for a, b in np.argwhere(edges).tolist():
        steps = int(place[b] - place[a])
        way = np.sign(x[b] - x[a])
        if low[b]:
            lean = np.clip((x[b] - x[a]) / 8, 8 - width / 2, width / 2 - 8)
            start, end = (x[a] + lean, _HEIGHT / 2), (x[b] - lean, _DROP - _HEIGHT / 2)
            bend = np.mean([start, end], 0)
        elif abs(steps) == 1:
            level = -10 * way * edges[b, a]
            start, end = (x[a] + way * width / 2, level), (x[b] - way * width / 2, level)
            bend = np.mean([start, end], 0)
        else:
            # Arcs that lead back go below the row, unless the ends are there.
            above, crowded = steps > 0 or low.any(), steps < 0 and low.any()
            side, inset = -1 if above else 1, width * (0.8 / abs(steps) - 0.14 * crowded)
            start, end = (
                (x[z] + s * way * inset, side * _HEIGHT / 2) for z, s in ((a, 1), (b, -1))
            )
            rise = _RISE * (abs(steps) - 1 + 0.7 * crowded)
            bend = np.array([(x[a] + x[b]) / 2, side * (_HEIGHT / 2 + 2 * rise)])
        middle = (np.add(start, end) + 2 * bend) / 4
        heights += [middle[1] - 8, middle[1] + 8]
        path = "M{:.1f},{:.1f} Q{:.1f},{:.1f} {:.1f},{:.1f}".format(*start, *bend, *end)
        title = tag("title", f"{names[a]} → {names[b]}")
        arrows.append(tag("path", title, d=path, class_="arrow", marker_end="url(#head)"))
        if not np.isnan(chances[a, b]):
            at = {"x": f"{middle[0]:.1f}", "y": f"{middle[1]:.1f}"}
            labels.append(tag("text", f"{chances[a, b]:.2f}", class_="chance", **at))
    boxes = [
        tag(
            "g",
            tag("title", names[z]),
            tag("rect", x=-width / 2, y=-_HEIGHT / 2, width=width, height=_HEIGHT, rx=7),
            tag("text", shown[z]),
            class_="state" if edges[z].any() else "state end",
            transform=f"translate({x[z]:.1f} {y[z]:.1f})",
        )
        for z in range(len(names))
    ]
    head = Html(
        '<marker id="head" viewBox="0 0 10 10" refX="10" refY="5" markerWidth="7" '
        'markerHeight="7" orient="auto"><path d="M0,0 L10,5 L0,10 z"></path></marker>'
    )
    top, across = min(heights) - _MARGIN, x.max() + width / 2 + 2 * _MARGIN
    return tag(
        "svg",
        head,
        *arrows,
        *labels,
        *boxes,
        viewBox=f"{-_MARGIN} {top:.0f} {across:.0f} {max(heights) + _MARGIN - top:.0f}",
        role="img",
        aria_label="The states and their transitions",
        class_="diagram",
        style=f"max-width:{across:.0f}px;min-width:{0.6 * across:.0f}px",
    )
