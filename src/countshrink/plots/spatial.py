"""Maps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
from matplotlib import cm, colormaps, colors, ticker

from countshrink.common.arrays import Array
from countshrink.common.messages import listing
from countshrink.common.options import takes
from countshrink.data.placing.geometry import locate
from countshrink.decisions.alerts import alert_table
from countshrink.decisions.clusters import cluster_numbers
from countshrink.decisions.contrasts import standing_out
from countshrink.decisions.options import TableKeywords, TableOptions
from countshrink.errors import InputError
from countshrink.plots import style
from countshrink.plots.names import name_marks
from countshrink.plots.places import join, rows_to_map
from countshrink.plots.view import View
from countshrink.result import Fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes


#: Among more points than this, a ring would hide the colour that it surrounds.
_MOST_RINGED = 5000
_RATIOS = ("relative_risk", "smooth_rr", "departure")


def colour_scale(
    value: str, values: Array, limits: tuple[float, float] | None = None
) -> cm.ScalarMappable:
    """For a map of this column: around 1 if it is a ratio, and otherwise from light to dark."""
    known = values[np.isfinite(values)] if np.isfinite(values).any() else np.ones(1)
    if value in _RATIOS:
        high = max(np.quantile(known, 0.999), 1 / max(np.quantile(known, 0.02), 0.01), 1.25)
        return cm.ScalarMappable(colors.LogNorm(*(limits or (1 / high, high)), clip=True), "RdBu_r")
    whole = (0, 1) if value in ("prob_exceed", "q_value") else (known.min(), known.max())
    low, high = limits or whole
    kind = colors.LogNorm if low > 0 and high > 20 * low else colors.Normalize
    # It darkens steadily, and starts past the shades that vanish on white.
    ramp = colors.ListedColormap(colormaps["YlOrRd"](np.linspace(0.15, 1, 256)))
    return cm.ScalarMappable(kind(low, high, clip=True), ramp)


@takes(TableOptions, TableKeywords, fdr=0.05)
def map(
    fit: Fitted,
    places: pd.DataFrame,
    value: str | None = None,
    *,
    on: str | Sequence[str] | None = None,
    xy: tuple[str, str] | None = None,
    limits: tuple[float, float] | None = None,
    period: Any = None,
    mask_below: int | None = None,
    ax: Axes | None = None,
    **options: Unpack[TableKeywords],
) -> Axes:
    """A map of a column of the table, with hotspots outlined unless ``fdr=None``.

    Parameters
    ----------
    fit
        A fit.
    places
        A GeoDataFrame, or any frame with coordinates. Ids that do not match are reported.
    on
        Its columns that hold the ids, by default those named as the fit's are.
    xy
        Its two columns of coordinates, if it has no geometry.
    value
        A column of the table, or ``"lam"``. The default is ``"relative_risk"``, or with strata
        ``"std_rate"``. Beside effects, ``"smooth_rr"`` is the smooth surface, and ``"departure"``
        is each rate over it, with the units that stand out outlined.
    limits
        The ends of the colour scale.
    period
        Over time, the period to show, by default the latest.
    mask_below
        Leave out the rows that :func:`masked_table` would hide.
    ax
        The axes to draw on, by default new ones.
    **options
        The table's, as in :meth:`Fit.table`.

    Examples
    --------
    >>> ax = cs.plots.map(fit, counties, "rate", per=1000)
    """
    rows = View(fit, mask_below, TableOptions(**options))
    value = value or rows.lead
    offered = [*rows.table.loc[:, "count":].columns.drop(["grade", "note"], errors="ignore"), "lam"]
    offered += ["departure"] * bool(rows.counts.structure)
    if value not in offered:
        raise InputError(f"value is one of {listing(offered, 20)}, not {value!r}.")
    outlined, outline_name = rows.flagged, rows.flag_name
    if value == "departure":
        unlisted = replace(rows.options, fdr=None)
        if rows.counts.calendar:
            every = alert_table(rows.result, unlisted, None, one_sided=False)
            every["prob"] = every["prob_alert"]
        else:
            every = standing_out(rows.result, unlisted, False, "prob", rows.shown)
        column = np.where(rows.shown, every["departure"], np.nan)
        outline_name = "Stands out"
        outlined = (every["q_value"] <= (rows.options.fdr or -1)) & (
            every["prob"] >= rows.options.min_prob
        )
    elif value in ("lam", "rate", "relative_risk", "std_rate"):
        column = rows.estimate(value)[0]
    else:
        column = rows[value]
        outlined = outlined & (value != "smooth_rr")
    when, structure = "", rows.counts.structure
    if structure and structure.calendar:
        mapped = structure.ids.iloc[rows_to_map(rows.counts, period)]
        when = f", {style.literal(structure.labels_of(mapped).iloc[0])}"
    layer = _Layer(value, column, np.asarray(outlined), outline_name, when)
    return _draw(rows, layer, places, on, xy, period, limits, ax)


def clusters(
    fit: Fitted,
    places: pd.DataFrame,
    threshold: float = 1.0,
    *,
    prob: float = 0.95,
    direction: str = "high",
    on: str | Sequence[str] | None = None,
    xy: tuple[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The smooth surface, with clusters outlined. Over time, it is that of an average period.

    Parameters
    ----------
    fit
        A fit on a map.
    places, on, xy
        As in :func:`map`.
    threshold, prob, direction
        As in :meth:`Fit.clusters`.
    ax
        The axes to draw on, by default new ones.

    Examples
    --------
    >>> ax = cs.plots.clusters(mapped, counties)
    """
    rows = View(fit, None, TableOptions(threshold=threshold))
    result = rows.result
    structure = rows.result.structure_with("spatial")
    inside = cluster_numbers(result, threshold, prob, direction)[0][structure.unit_of] > 0
    means = result.posterior.theta["effects"].mean(0, dtype=float)
    surface = np.exp(structure.effects.lasting.at(means, centred=True))
    surface = result.data.likelihood.rate_ratio(surface, result.baseline_rates)
    layer = _Layer("smooth_rr", surface, inside, "In a cluster")
    return _draw(rows, layer, places, on, xy, None, None, ax)


class _Layer(NamedTuple):
    """What a map shows, with an entry for each of the fit's rows."""

    value: str
    column: Array
    outlined: np.ndarray
    outline_name: str
    when: str = ""


def _draw(
    rows: View,
    layer: _Layer,
    places: pd.DataFrame,
    on: Any,
    xy: Any,
    period: Any,
    limits: Any,
    ax: Axes | None,
) -> Axes:
    located = locate(places, xy)
    shapes, points, aspect = located.shapes, located.points, located.aspect
    at = join(rows.counts, places, on, rows_to_map(rows.counts, period))
    value = layer.value
    values = np.where(at >= 0, layer.column[at], np.nan)
    flagged = (at >= 0) & layer.outlined[at]
    width, height = np.nanmax(points, 0) - np.nanmin(points, 0)
    tall = np.clip(aspect * height / width, 0.35, 1.1) if width else 1
    ax = style.axes(ax, (7.0, 0.6 + 5.6 * tall))
    scale = colour_scale(value, values, limits)
    placed = np.isfinite(points).all(1)
    blank = placed & np.isnan(values)
    many = len(places) > 500
    order = np.flatnonzero(placed & ~blank)
    order = order[np.argsort(values[order], kind="stable")]  # The highest are drawn on top.
    fill = scale.to_rgba(np.maximum(values[order], 1e-300)) if len(order) else None
    empty = "Masked or no estimate" if rows.masked.any() else "No estimate"
    if shapes is None:
        inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
        area = np.clip(1400 * inches**2 / len(places), 1, 60)
        sizes = np.full(len(places), area)
        if many and len(order):  # In a crowd, the few points at the top of the scale are larger.
            shade = np.asarray(scale.norm(np.maximum(values[order], 1e-300)))
            sizes[order] *= 1 + (2 if value in _RATIOS else 8) * shade**3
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
        ax.plot([], [], shape, color="black", fillstyle="none", label=layer.outline_name)
    if blank.any():
        ax.plot([], [], "x" if shapes is None else "s", color="0.7", label=empty)
    ax.set_aspect(aspect)
    ax.set_axis_off()
    low, high = scale.get_clim()
    beyond = int((values < low).any()) + 2 * int((values > high).any())
    bar = ax.figure.colorbar(
        scale,
        cax=ax.inset_axes((1.02, 0.05, 0.025, 0.9)),
        label=rows.label(value) + layer.when,
        extend=("neither", "min", "max", "both")[beyond],
        format=ticker.FuncFormatter(style.number),
    )
    if isinstance(scale.norm, colors.LogNorm):
        bar.set_ticks(list(style.log_ticks(low, high)))
        bar.minorticks_off()
    style.legend(ax)
    if layer.outline_name == rows.flag_name and flagged.any():
        ax.set_title(rows.flags_against(), loc="right", fontsize="small", color=style.GREY)
    mapped, first_place = np.unique(at, return_index=True)
    named = rows.surest(layer.outlined & np.isin(np.arange(len(rows.counts)), mapped))
    chosen = first_place[mapped.searchsorted(named)]
    own_shapes = None if shapes is None else shapes.array[chosen]
    name_marks(ax, located.anchors[chosen], rows.counts.unit_names[named], own_shapes)
    return ax
