"""The plots that do not answer the reader: those of ``cs.plots``, as images."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.text import Text

from countshrink.report.subject import Subject


def image(subject: Subject, draw: Callable[..., Any], caption: str) -> str:
    """A figure with an SVG image. Its text stays text, so the browser's fonts serve any script."""
    figure = Figure(figsize=(5.6, 4.3), layout="constrained")
    file = io.BytesIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "0"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw(ax=figure.subplots())
        for text in figure.findobj(Text):
            text.set_text(subject.worded(text.get_text()))
        figure.savefig(file, format="svg", dpi=150, metadata={"Date": None})
    name, rest = (subject.html(part) for part in caption.split(". ", 1))
    source = f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"
    return (
        f'<figure><img alt="{name}" src="{source}">'
        f"<figcaption><strong>{name}.</strong> {rest}</figcaption></figure>"
    )
