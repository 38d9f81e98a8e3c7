"""Names on a plot, each on its own shape or joined to its mark."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.transforms import Bbox

from countshrink.common.arrays import Array
from countshrink.plots.style import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_NAMED = 15
#: The names' size in points, and a letter's width in that size.
_FONT, _LETTER = 7.5, 0.6


def _spots(half: Array) -> Iterator[Array]:
    """Where the middle of a name of twice this size may go, from its mark, nearest first."""
    for reach in (8, 15, 24, 36):
        for way in ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)):
            yield np.array(way) * (reach + half)


def _holds(shape: Any, ax: Axes, box: Bbox) -> bool:
    """Whether a box, in points, lies within a shape."""
    import shapely

    corners = ax.transData.inverted().transform(box.get_points() * ax.figure.dpi / 72)
    return bool(shapely.contains(shape, shapely.box(*corners.ravel())))


def name_marks(ax: Axes, points: Array, names: np.ndarray, shapes: Any = None) -> None:
    """Name the first of these points, wherever a name covers no other, nor any of their marks."""
    to_points = 72 / ax.figure.dpi
    ax.apply_aspect()
    named = np.flatnonzero(np.isfinite(points).all(1))[:MOST_NAMED]
    centres = ax.transData.transform(points[named]) * to_points
    marks = [Bbox([centre - 2.5, centre + 2.5]) for centre in centres]
    taken: list[Bbox] = []
    frame = Bbox(ax.bbox.get_points() * to_points).padded(6)
    for k, centre in zip(named, centres, strict=True):
        text = literal(names[k], 22)
        half = np.array([_LETTER * _FONT * len(text), 1.3 * _FONT]) / 2
        box, offset = Bbox([centre - half, centre + half]), np.zeros(2)
        if shapes is None or box.count_overlaps(taken) or not _holds(shapes[k], ax, box):
            for offset in _spots(half):
                box = Bbox([centre + offset - half, centre + offset + half])
                inside = frame.contains(*box.min) and frame.contains(*box.max)
                if inside and not box.count_overlaps(taken + marks):
                    break
            else:
                continue
        taken.append(box)
        leader = {"arrowstyle": "-", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0}
        label = ax.annotate(
            text,
            points[k],
            (offset[0], offset[1]),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=_FONT,
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 0.5},
            arrowprops=leader if offset.any() else None,
        )
        label.set_in_layout(False)
        if shapes is not None and offset.any():
            ax.plot(*points[k], "o", color="black", markersize=2)
