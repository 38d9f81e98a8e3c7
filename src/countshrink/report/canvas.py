"""A plot as an image, with where each row lies on it, so that the page can answer a pointer."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.text import Text

from countshrink.common.arrays import Array
from countshrink.plots.placed import Placed, placed
from countshrink.report.subject import Subject

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.transforms import Bbox

#: An image is this wide in the whole numbers that give places on it.
_WIDTH = 4000
#: Past this many shapes, each is too small to point at, and its middle serves.
_MOST_SHAPES = 20_000
_SIZE, _WIDE_SIZE = (5.6, 4.3), (8.0, 5.2)


def _outlines(shapes: Any, on_image: Callable[[Array], Array]) -> list[list[list[int]]]:
    """Each shape's rings, as x and y in turn, with no more detail than a screen shows."""
    import shapely

    simple = shapely.simplify(shapely.transform(np.asarray(shapes.array), on_image), 2)
    parts, shape_of = shapely.get_parts(simple, return_index=True)
    rings, part_of = shapely.get_rings(parts, return_index=True)
    found: list[list[list[int]]] = [[] for _ in simple]
    for ring, shape in zip(rings, shape_of[part_of], strict=True):
        found[shape].append(np.rint(shapely.get_coordinates(ring)).astype(int).ravel().tolist())
    return found


def _layer(subject: Subject, ax: Axes, marks: Placed, crop: Bbox) -> dict[str, Any]:
    def on_image(points: Array) -> Array:
        pixels = ax.transData.transform(points)
        if marks.shapes is None:  # A zero on a log axis, or a mark past its end, is at the edge.
            pixels = np.clip(np.nan_to_num(pixels), ax.bbox.min, ax.bbox.max)
        inches = pixels / ax.figure.dpi - [crop.x0, crop.y1]
        return inches * [1, -1] * _WIDTH / crop.width

    x, y = np.rint(on_image(marks.points)).astype(int).T.tolist()
    layer = {"rows": subject.position[marks.rows].tolist(), "x": x, "y": y, "listed": marks.listed}
    if marks.shapes is not None and len(x) <= _MOST_SHAPES:
        layer["shapes"] = _outlines(marks.shapes, on_image)
    return layer


class Canvas:
    """Draws a page's figures, and keeps the ``layers`` of those that show rows."""

    def __init__(self, subject: Subject) -> None:
        self.subject = subject
        self.layers: list[dict[str, Any]] = []

    def figure(self, draw: Callable[..., Any], caption: str, wide: bool = False) -> str:
        """An SVG image. Its text stays text, so the browser's fonts serve any script."""
        figure = Figure(figsize=_WIDE_SIZE if wide else _SIZE, layout="constrained")
        ax = figure.subplots()
        file = io.BytesIO()
        with rc_context({"svg.fonttype": "none", "svg.hashsalt": "0"}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            draw(ax=ax)
            for text in figure.findobj(Text):
                text.set_text(self.subject.worded(text.get_text()))
            for text in key.get_texts() if (key := ax.get_legend()) else ():
                if text.get_text() == self.subject.flag_name:  # The page has its own words.
                    word = "Likely" if self.subject.rule else "Flagged as"
                    text.set_text(f"{word} {self.subject.options.direction}")
            figure.draw_without_rendering()
            figure.set_layout_engine("none")
            crop = figure.get_tightbbox().padded(0.15) if wide else figure.bbox_inches.frozen()
            figure.savefig(file, format="svg", dpi=150, bbox_inches=crop, metadata={"Date": None})
        name, rest = (self.subject.html(part) for part in caption.split(". ", 1))
        source = f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"
        plot = f'<img alt="{name}" src="{source}">'
        shape = crop.width / crop.height
        attributes = f'class="plot" style="--shape: {shape:.5f}"'
        if (marks := placed(ax)) and len(marks.rows):
            attributes += (
                f' data-layer="{len(self.layers)}" tabindex="0" role="application" '
                f'aria-label="{name}. The arrow keys move, and Enter selects." '
                'aria-describedby="tip"'
            )
            plot += f'<svg viewBox="0 0 {_WIDTH} {_WIDTH / shape:.0f}" aria-hidden="true"></svg>'
            self.layers.append(_layer(self.subject, ax, marks, crop))
        return (
            f'<figure class="{"wide" * wide}"><div {attributes}>{plot}</div>'
            f"<figcaption><strong>{name}.</strong> {rest} "
            '<em class="absent"></em></figcaption></figure>'
        )
