"""Colours, axes and labels that the plots share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import rcParams
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from countshrink.common.messages import shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours. Whatever differs in colour also differs in shape.
BLUE, RED, GREY = "#0072B2", "#D55E00", "#6B6B6B"
COLORS = (BLUE, RED, "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = "os^Dv<>"


def axes(ax: Axes | None, size: tuple[float, float] = (6.0, 4.2)) -> Axes:
    """``ax``, or new axes."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(value: Any, most: int = 60) -> str:
    """A user's text, short, and safe from being read as mathematics."""
    text = shown(value)
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def number(value: float, _: Any = None) -> str:
    """A figure for a tick."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"


def log_ticks(low: float, high: float, most: int = 7) -> np.ndarray:
    """Round values between two positive ones."""
    if high < 4 * low:
        ticks = np.asarray(MaxNLocator(5).tick_values(low, high))
        return ticks[(ticks >= low) & (ticks <= high)]
    decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    for steps in ([1, 2, 5], [1, 3], [1]):
        ticks = np.outer(decades, steps).ravel()
        ticks = ticks[(ticks >= low * 0.999) & (ticks <= high * 1.001)]
        if len(ticks) <= most:
            break
    return ticks[:: -(-len(ticks) // most) or 1]


class _Spaced(FixedLocator):
    """As many of the ticks as the axis has room to label, at the size that it is drawn."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        ticks = np.asarray(super().__call__())
        across = axis.axis_name == "x"
        scale = axis.get_transform()
        low, high = scale.transform(axis.get_view_interval())
        length = axis.axes.bbox.size[int(not across)] * 72 / axis.figure.dpi
        places = length * scale.transform(ticks) / (high - low)
        font = FontProperties(
            size=rcParams["xtick.labelsize" if across else "ytick.labelsize"]
        ).get_size_in_points()
        room = font * np.array([0.33 * len(number(t)) + 0.3 if across else 0.6 for t in ticks])

        def clear(kept: np.ndarray) -> np.ndarray:
            return np.diff(places[kept]) >= room[kept][1:] + room[kept][:-1]

        positive = kept = np.flatnonzero(ticks > 0)
        for every in range(1, len(positive) + 1):
            if clear(kept := positive[::every]).all():
                break
        if len(positive) < len(ticks):  # Zero has its own place, which the least tick may crowd.
            kept = np.append(0, kept[int(not clear(np.append(0, kept[:1])).all()) :])
        return ticks[kept]


def log_axis(ax: Axes, side: str, *values: Any) -> tuple[float, float]:
    """Give ``side`` a log scale that holds these values, with a place for zero if one is zero."""
    every = np.concatenate([np.ravel(part) for part in values]).astype(float)
    positive = every[np.isfinite(every) & (every > 0)]
    low, high = (positive.min(), positive.max()) if len(positive) else (1.0, 1.0)
    low = max(low, high * 1e-15)
    decades = max(np.log10(high / low), 0.1)
    low = low / 10 ** (0.04 * decades)
    high = high * 10 ** (0.04 * decades)
    ticks = log_ticks(low, high)
    scale = getattr(ax, f"set_{side}scale")
    if (every < low).any():
        scale("symlog", linthresh=low, linscale=0.08 * decades)
        ticks = np.append(0, ticks)
        low = -0.4 * low
    else:
        scale("log")
    getattr(ax, f"set_{side}lim")(low, high)
    axis = getattr(ax, f"{side}axis")
    axis.set_major_locator(_Spaced(list(ticks)))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(number))
    return max(low, 0), high


def even_axis(ax: Axes, side: str, *values: Any) -> tuple[float, float]:
    """Give ``side`` an even scale that holds these values, as suits proportions."""
    every = np.concatenate([np.ravel(part) for part in values]).astype(float)
    known = every[np.isfinite(every)]
    low, high = (known.min(), known.max()) if len(known) else (0.0, 1.0)
    margin = 0.04 * (high - low or high or 1)
    getattr(ax, f"set_{side}lim")(low - margin, high + margin)
    getattr(ax, f"{side}axis").set_major_formatter(FuncFormatter(number))
    return max(low - margin, 0), high + margin


def legend(ax: Axes, columns: int = 3) -> None:
    """A key below the axes, where it covers no unit."""
    from matplotlib.transforms import ScaledTranslation

    if not ax.get_legend_handles_labels()[0]:
        return
    drop = ScaledTranslation(0, -0.5 if ax.axison else 0, ax.figure.dpi_scale_trans)
    key = ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=ax.transAxes + drop,
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        columnspacing=1,
        handletextpad=0.4,
    )
    for handle in key.legend_handles:
        if handle is not None and hasattr(handle, "set_sizes"):
            handle.set_sizes([24])
            handle.set_alpha(1)
