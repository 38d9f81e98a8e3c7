"""Plots over time: trends, alerts and forecasts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from countshrink.common.arguments import whole
from countshrink.common.messages import listing
from countshrink.data.placing.structure import Structure
from countshrink.decisions.alerts import alert_table
from countshrink.decisions.forecast import forecast_table
from countshrink.decisions.options import TableOptions
from countshrink.decisions.trends import shared_trend, trend_table
from countshrink.errors import InputError
from countshrink.plots import style
from countshrink.plots.names import name_marks
from countshrink.plots.style import BLUE, GREY, RED, literal
from countshrink.result import Fitted, result_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def period_axis(ax: Axes, periods: pd.Series, name: str | None) -> None:
    """Label some of these periods, which are indexed by their positions."""
    every = -(-len(periods) // (8 if periods.str.len().max() < 6 else 5))
    labels = [literal(text, 12) for text in periods.iloc[::every]]
    ax.set_xticks(periods.index[::every], labels)
    ax.set_xlabel(literal(name))


def numbers_of(structure: Structure, units: Sequence[Any]) -> np.ndarray:
    """The numbers of the units with these ids."""
    names = [units] if isinstance(units, str) else units
    names = [" / ".join(map(str, u)) if isinstance(u, tuple) else str(u) for u in names]
    if ((found := structure.units.get_indexer(names)) < 0).any():
        raise InputError(f"No unit has the id {listing(np.array(names)[found < 0])}.")
    return found


def trends(
    fit: Fitted,
    units: Sequence[Any] | None = None,
    *,
    ci_prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The shared trend with its interval, and the smooth course of some units.

    Parameters
    ----------
    fit
        A fit over time.
    units
        Their ids. By default, the two that most surely rise against the shared trend, and the two
        that most surely fall.
    ci_prob
        The probability of each interval.
    ax
        The axes to draw on, by default new ones.

    Examples
    --------
    >>> ax = cs.plots.trends(yearly, ["Anson", "Wake"])
    """
    result = result_of(fit)
    structure = result.structure_with("time")
    shared = shared_trend(result, ci_prob)
    if units is None:
        table = trend_table(result, ci_prob)
        rising = np.argsort(-table["own_lower"])
        falling = np.argsort(table["own_upper"])
        chosen = np.array(list(dict.fromkeys([*rising[:2], *falling[:2]])))
    else:
        chosen = numbers_of(structure, units)
    ax = style.axes(ax)
    x = structure.periods.index
    ax.fill_between(x, shared["ratio_lower"], shared["ratio_upper"], color="0.85", linewidth=0)
    ax.plot(x, shared["ratio"], color="black", label=f"All, with {ci_prob * 100:g}% interval")
    drawn = [shared["ratio_lower"], shared["ratio_upper"]]
    for k, unit in enumerate(chosen):
        rows = np.flatnonzero(structure.unit_of == unit)
        rows = rows[np.argsort(structure.position_of[rows])]
        at = structure.position_of[rows]
        drawn.append(result.smooth_factor[rows] * shared["ratio"].to_numpy()[x.searchsorted(at)])
        color = (BLUE, RED, "#009E73", "#CC79A7")[k % 4]
        marker = style.MARKERS[k % 7]
        name = literal(result.counts.names_by_unit[unit], 24)
        marks: dict[str, Any] = {"marker": marker, "markersize": 3, "markevery": -(-len(at) // 40)}
        ax.plot(at, drawn[-1], color=color, linewidth=1, label=name, **marks)
    style.log_axis(ax, "y", *drawn)
    period_axis(ax, structure.period_labels, structure.time)
    against = "Odds against" if result.counts.has_trials else "Against"
    ax.set_ylabel(f"{against} a typical unit in an average period")
    style.legend(ax)
    return ax


def alerts(
    fit: Fitted, fdr: float = 0.05, *, direction: str | None = None, ax: Axes | None = None
) -> Axes:
    """Each row's count over its usual count, by period, with the alerts named.

    Parameters
    ----------
    fit
        A fit over time.
    fdr, direction
        As in :meth:`Fit.alerts`.
    ax
        The axes to draw on, by default new ones.

    Examples
    --------
    >>> ax = cs.plots.alerts(yearly)
    """
    result = result_of(fit)
    options = TableOptions(fdr=fdr, direction=direction or "high")
    structure = result.structure_with("time")
    counts = result.counts
    listed = alert_table(result, options, None, direction is not None).sort_values("q_value").index
    table = alert_table(result, replace(options, fdr=None), None, one_sided=False)
    course = table["usual"].to_numpy()
    ratio = table["count"].to_numpy() / course
    x = structure.position_of
    gap = np.diff(structure.periods.index).min()
    x = x + gap * 0.5 * (structure.unit_of / len(structure.units) - 0.5)
    # Rows that expect little scatter widely by chance, so they are drawn faintly.
    ax = style.axes(ax)
    size = np.sqrt(np.nan_to_num(course / np.nanmax(course)))
    look: dict[str, Any] = {"linewidths": 0, "rasterized": len(x) > 500}
    ax.scatter(x, ratio, 2 + 30 * size, BLUE, alpha=0.3, label="Rows, by usual count", **look)
    if len(listed):
        ax.scatter(x[listed], ratio[listed], 40, RED, marker="^", label="Alert", zorder=3)
    ax.axhline(1, color=GREY, linewidth=0.8, zorder=1)
    style.log_axis(ax, "y", ratio)
    period_axis(ax, structure.period_labels, structure.time)
    ax.set_ylabel(f"Observed {literal(counts.count_name, 24)} / usual")
    style.legend(ax)
    name_marks(ax, np.column_stack([x, ratio])[listed], counts.unit_names[listed])
    return ax


def forecast(
    fit: Fitted,
    exposure: Any = None,
    observed: Any = None,
    *,
    period: Any = None,
    top: int = 20,
    ci_prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The ``top`` largest of :meth:`Fit.forecast`, with their intervals and any observed counts.

    Parameters
    ----------
    fit
        A fit.
    exposure, observed, period, ci_prob
        As in :meth:`Fit.forecast`.
    top
        How many units to show.
    ax
        The axes to draw on, by default new ones.

    Examples
    --------
    >>> ax = cs.plots.forecast(yearly, top=10)
    """
    result = result_of(fit)
    table = forecast_table(result, exposure, observed, period, ci_prob)
    when = ""
    if (structure := result.counts.structure) and structure.calendar:
        when = f" in {literal(structure.labels_of(table[:1]).iloc[0])}"
    table = table.nlargest(whole("top", top, 1), "forecast")
    ax = style.axes(ax, (6.0, 1.4 + 0.23 * len(table)))
    y = np.arange(len(table))
    ax.hlines(y, table["forecast_lower"], table["forecast_upper"], color=BLUE, linewidth=1.4)
    ax.plot(table["forecast"], y, "o", color=BLUE, markersize=4.5, label="Forecast")
    if observed is not None:
        ax.plot(table["observed"], y, "x", color=RED, label="Observed")
    names = result.counts.names_by_unit[table.index]
    ax.set_yticks(y, [literal(name, 44) for name in names], fontsize="small")
    ax.set_ylim(max(len(table), 1) - 0.4, -0.6)
    drawn = table.filter(["forecast", "forecast_lower", "forecast_upper", "observed"])
    style.log_axis(ax, "x", drawn.to_numpy())
    name = literal(result.counts.count_name, 24)
    ax.set_xlabel(f"Number of {name}{when}, with {ci_prob * 100:g}% interval")
    style.legend(ax)
    return ax
