"""Where a plot has put each row: to name some beside their marks, and for the report to find."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.transforms import Bbox

from countshrink.common.arrays import Array
from countshrink.plots.style import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_NAMED = 15
#: The names' size in points, and a letter's width in that size.
_FONT, _LETTER = 7.5, 0.6


class Placed(NamedTuple):
    """The fit's ``rows``, at ``points`` in the axes' own units.

    On a map they may have ``shapes``. If ``listed``, each has a line across the axes to itself.
    """

    rows: np.ndarray
    points: Array
    shapes: Any = None
    listed: bool = False


_PLACED: WeakKeyDictionary[Axes, Placed] = WeakKeyDictionary()


def record(ax: Axes, rows: Any, x: Any, y: Any, shapes: Any = None, listed: bool = False) -> None:
    """Note where these rows are. Those with no position, such as masked ones, are left out."""
    points = np.column_stack([x, y]).astype(float)
    drawn = np.isfinite(points).all(1) & (np.asarray(rows) >= 0)
    shapes = None if shapes is None else shapes[drawn]
    _PLACED[ax] = Placed(np.asarray(rows)[drawn], points[drawn], shapes, listed)


def placed(ax: Axes) -> Placed | None:
    """What was noted of these axes."""
    return _PLACED.get(ax)


def _spots(width: float, height: float) -> Iterator[tuple[float, float]]:
    """Where a name's middle may go, in points from its mark, nearest first."""
    for reach in (4, 13, 24, 36):
        for across, up in ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)):
            yield across * (reach + width / 2), up * (reach + height / 2)


def name_marks(ax: Axes, rows: np.ndarray, names: Iterable[Any]) -> None:
    """Name the first of these rows, wherever a name covers no other, nor any of their marks."""
    own = _PLACED[ax]
    to_points = 72 / ax.figure.dpi
    ax.apply_aspect()
    wanted = [(row, name) for row, name in zip(rows[:MOST_NAMED], names, strict=False)]
    marks = [(name, own.points[own.rows == row][0]) for row, name in wanted if row in own.rows]
    centres = [ax.transData.transform(point) * to_points for _, point in marks]
    taken = [Bbox([centre - 2.5, centre + 2.5]) for centre in centres]
    frame = Bbox(ax.bbox.get_points() * to_points).padded(6)
    for (name, point), centre in zip(marks, centres, strict=True):
        text = literal(name, 22)
        half = np.array([_LETTER * _FONT * len(text), 1.3 * _FONT]) / 2
        for offset in _spots(*2 * half):
            box = Bbox([centre + offset - half, centre + offset + half])
            if (
                frame.contains(*box.min)
                and frame.contains(*box.max)
                and not box.count_overlaps(taken)
            ):
                taken.append(box)
                label = ax.annotate(
                    text,
                    point,
                    offset,
                    textcoords="offset points",
                    ha="center",
                    va="center",
                    fontsize=_FONT,
                    bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 0.5},
                    arrowprops={"arrowstyle": "-", "linewidth": 0.4, "shrinkA": 0, "shrinkB": 1},
                )
                label.set_in_layout(False)
                break
