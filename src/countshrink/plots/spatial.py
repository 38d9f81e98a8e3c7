"""Maps, and the spatial pattern that a fit leaves unexplained."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd
from matplotlib import cm, colormaps, colors, ticker

from countshrink.checks.predictive import check
from countshrink.decisions.table import TableKeywords
from countshrink.errors import InputError
from countshrink.input.messages import listing
from countshrink.models.observations import Array
from countshrink.plots import style
from countshrink.plots.places import join, locate, neighbours
from countshrink.plots.rows import Rows, plot_options
from countshrink.result import Fitted, Result, result_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


#: Among more points than this, a ring would hide the colour that it surrounds.
_MOST_RINGED = 5000


def _scale(value: str, values: Array, limits: tuple[float, float] | None) -> cm.ScalarMappable:
    known = values[np.isfinite(values)] if np.isfinite(values).any() else np.ones(1)
    if value == "relative_risk":
        high = max(np.quantile(known, 0.999), 1 / max(np.quantile(known, 0.02), 0.01), 1.25)
        return cm.ScalarMappable(colors.LogNorm(*(limits or (1 / high, high)), clip=True), "RdBu_r")
    whole = (0, 1) if value in ("prob_exceed", "q_value") else (known.min(), known.max())
    low, high = limits or whole
    kind = colors.LogNorm if low > 0 and high > 20 * low else colors.Normalize
    # It darkens steadily, and starts past the shades that vanish on white.
    ramp = colors.ListedColormap(colormaps["YlOrRd"](np.linspace(0.15, 1, 256)))
    return cm.ScalarMappable(kind(low, high, clip=True), ramp)


def map(
    fit: Fitted,
    places: pd.DataFrame,
    value: str = "relative_risk",
    *,
    on: str | Sequence[str] | None = None,
    xy: tuple[str, str] | None = None,
    limits: tuple[float, float] | None = None,
    mask_below: int | None = None,
    ax: Axes | None = None,
    **options: Unpack[TableKeywords],
) -> Axes:
    """A map of a column of the table, or of ``"lam"``, with hotspots outlined unless ``fdr=None``.

    ``places`` is a GeoDataFrame, or any frame with the coordinates named in ``xy``. It is joined by
    the fit's id columns, or by its own columns ``on``, and ids that do not match are reported.
    ``limits`` fixes the ends of the colour scale.
    """
    rows = Rows(fit, mask_below, plot_options("map", options))
    offered = [*rows.table.loc[:, "count":].columns[:-1], "lam"]
    if value not in offered:
        raise InputError(f"value is one of {listing(offered, 20)}, not {value!r}.")
    shapes, points, aspect = locate(places, xy)
    at = join(rows.counts, places, on)
    column = rows.estimate(value)[0] if value in ("lam", "rate", "relative_risk") else rows[value]
    values, flagged = np.where(at >= 0, column[at], np.nan), (at >= 0) & rows.flagged[at]
    width, height = np.nanmax(points, 0) - np.nanmin(points, 0)
    tall = np.clip(aspect * height / width, 0.35, 1.1) if width else 1
    ax, scale = style.axes(ax, (7.0, 0.6 + 5.6 * tall)), _scale(value, values, limits)
    placed = np.isfinite(points).all(1)
    blank, many = placed & np.isnan(values), len(places) > 500
    order = np.flatnonzero(placed & ~blank)
    order = order[np.argsort(values[order], kind="stable")]  # The highest are drawn on top.
    fill = scale.to_rgba(np.maximum(values[order], 1e-300)) if len(order) else None
    empty = "Masked or no estimate" if rows.masked.any() else "No estimate"
    if shapes is None:
        inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
        area = np.clip(1400 * inches**2 / len(places), 1, 60)
        sizes = np.full(len(places), area)
        if many and len(order):  # In a crowd, the few points at the top of the scale are larger.
            level = np.asarray(scale.norm(np.maximum(values[order], 1e-300)))
            sizes[order] *= 1 + (2 if value == "relative_risk" else 8) * level**3
        look: dict[str, Any] = {"rasterized": many, "linewidths": 0 if many else 0.3}
        x, y = points.T
        ax.scatter(
            x[blank], y[blank], area, color="0.6", marker="x", linewidths=0.6, rasterized=many
        )
        ax.scatter(x[order], y[order], sizes[order], c=fill, edgecolors="0.4", **look)
        look["linewidths"] = 0.4 if many else 1.3
        flagged &= len(places) <= _MOST_RINGED
        ax.scatter(
            x[flagged], y[flagged], sizes[flagged], facecolors="none", edgecolors="black", **look
        )
    else:
        look = {"ax": ax, "aspect": None, "rasterized": many}
        edge: dict[str, Any] = {"edgecolor": "0.55"}
        if (shapes.dropna().geom_type.str.contains("Polygon")).all():
            edge["linewidth"] = min(0.3, 300 / len(places))
        if blank.any():
            shapes[blank].plot(color="0.88", hatch="////", **edge, **look)
        if len(order):
            shapes.iloc[order].plot(color=fill, **edge, **look)
        if (flagged := flagged & placed).any():
            outline = 0.4 if many else 1.3
            shapes[flagged].boundary.plot(color="black", linewidth=outline, **look)
    shape = "o" if shapes is None else "s"
    if flagged.any():
        ax.plot([], [], shape, color="black", fillstyle="none", label=rows.flag_name)
    if blank.any():
        ax.plot([], [], "x" if shapes is None else "s", color="0.7", label=empty)
    ax.set_aspect(aspect)
    ax.set_axis_off()
    low, high = scale.get_clim()
    beyond = int((values < low).any()) + 2 * int((values > high).any())
    bar = ax.figure.colorbar(
        scale,
        cax=ax.inset_axes((1.02, 0.05, 0.025, 0.9)),
        label=rows.label(value),
        extend=("neither", "min", "max", "both")[beyond],
        format=ticker.FuncFormatter(style.number),
    )
    if isinstance(scale.norm, colors.LogNorm):
        bar.set_ticks(list(style.log_ticks(low, high)))
        bar.minorticks_off()
    style.legend(ax)
    return ax


def autocorrelation(
    result: Result, pit: Array, places: pd.DataFrame, on: Any = None, xy: Any = None
) -> tuple[pd.Series, Array, Array]:
    """Moran's I, with the residuals and the mean of each one's neighbours."""
    from scipy.special import ndtri

    try:
        from esda.moran import Moran
        from libpysal.weights import W
    except ImportError:
        raise ImportError("Moran's I needs esda: pip install 'countshrink[geo]'.") from None
    counts, (shapes, points, aspect) = result.counts, locate(places, xy)
    at = join(counts, places, on)
    used = (at >= 0) & counts.fitted[at] & np.isfinite(points).all(1)
    rows, unit = np.unique(at[used], return_inverse=True)
    if len(rows) < 8:
        raise InputError(f"Moran's I needs 8 fitted units on the map, and there are {len(rows)}.")
    shapes = None if shapes is None else shapes[used]
    near, islands = neighbours(shapes, points[used] * [1, aspect], unit)
    residuals, weights = counts.by_row(ndtri(pit))[rows], W(near, silence_warnings=True)
    test = Moran(residuals, weights, permutations=0)
    figures = {"I": test.I, "expected": test.EI, "z": test.z_rand, "p_value": test.p_rand}
    series = pd.Series(figures | {"units": len(rows), "islands": islands}, name="Moran's I")
    return series, residuals, np.array([residuals[others].mean() for others in near.values()])


def morans_i(
    fit: Fitted,
    places: pd.DataFrame,
    *,
    on: str | Sequence[str] | None = None,
    xy: tuple[str, str] | None = None,
) -> pd.Series:
    """Moran's I of the residuals, from esda, with its two-sided p-value under randomisation.

    A residual is the normal score of a unit's PIT. Shapes that touch are neighbours, an island is
    joined to the nearest unit, and a point has its six nearest. ``places`` is as in :func:`map`.
    """
    result = result_of(fit)
    return autocorrelation(result, check(result).pit, places, on, xy)[0]


def moran(
    fit: Fitted,
    places: pd.DataFrame,
    *,
    on: str | Sequence[str] | None = None,
    xy: tuple[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each residual against the mean of its neighbours'. The slope is :func:`morans_i`."""
    result = result_of(fit)
    figures, own, around = autocorrelation(result, check(result).pit, places, on, xy)
    ax, ends = style.axes(ax), np.array([own.min(), own.max()])
    area = np.clip(600 / len(own) ** 0.65, 2, 24)
    ax.scatter(own, around, area, style.BLUE, alpha=0.6, linewidths=0, rasterized=len(own) > 500)
    label = f"Moran's I = {figures['I']:.2f}, p = {figures['p_value']:.2g}"
    ax.plot(ends, around.mean() + figures["I"] * (ends - own.mean()), color="black", label=label)
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.set(xlabel="A unit's residual", ylabel="Its neighbours' mean residual")
    style.legend(ax)
    return ax
