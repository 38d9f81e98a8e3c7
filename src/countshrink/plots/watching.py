"""Monitored periods against their usual level."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from countshrink.data.prepare import load_like
from countshrink.decisions.monitoring import Monitoring
from countshrink.plots import style
from countshrink.plots.courses import numbers_of, period_axis
from countshrink.plots.style import BLUE, RED, literal
from countshrink.result import Fitted, result_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def monitor(
    fit: Fitted,
    data: Any,
    unit: Any = None,
    *,
    fdr: float = 0.05,
    ci_prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The counts of :meth:`Fit.monitor`, with their usual level, limits, alerts and forecasts.

    Parameters
    ----------
    fit
        A fit over time.
    data, fdr, ci_prob
        As in :meth:`Fit.monitor`.
    unit
        Its id. By default, the total of all units is drawn.
    ax
        The axes to draw on, by default new ones.

    Examples
    --------
    >>> new = {"county": ["Wake"] * 2, "year": [84, 89], "deaths": [30, 150], "births": [21000] * 2}
    >>> ax = cs.plots.monitor(yearly, new, "Wake")
    """
    result = result_of(fit)
    monitoring = Monitoring.of(result, load_like(result.counts, data), fdr, ci_prob, min_count=0)
    return draw(monitoring, unit, ax)


def draw(monitoring: Monitoring, unit: Any = None, ax: Axes | None = None) -> Axes:
    """:func:`monitor`, of rows that are already judged."""
    counts = monitoring.counts
    structure, judged = counts.structure, counts.fitted
    assert structure is not None
    if unit is None:
        table = monitoring.totals(True).set_axis(np.unique(structure.position_of[judged]))
        name = "all units"
    else:
        (number,) = numbers_of(structure, [unit])
        own = judged & (structure.unit_of == number)
        table = monitoring.rows[own].set_axis(structure.position_of[own]).sort_index()
        name = literal(f"{structure.unit_ids.columns[-1]} {counts.names_by_unit[number]}", 32)
    ax = style.axes(ax, (7.5, 4.2))
    x, alerts = table.index, table[table["alert"].fillna(False)]
    ends = table["forecast_lower"], table["forecast_upper"]
    label = f"{monitoring.ci_prob * 100:g}% forecast, a period ahead"
    ax.fill_between(x, *ends, step="mid", color=BLUE, alpha=0.15, linewidth=0, label=label)
    ax.plot(x, table["usual"], color=BLUE, label="Usual")
    ax.step(x, table["limit"], where="mid", color=RED, linewidth=1, linestyle="--", label="Limit")
    ax.plot(x, table["count"], "o", color="black", markersize=3, label="Observed")
    if len(alerts):
        ax.plot(alerts.index, alerts["count"], "^", color=RED, markersize=7, label="Alert")
    period_axis(ax, structure.period_labels.loc[x], structure.time)
    ax.set_ylabel(f"{literal(counts.count_name, 24)} in {name}")
    style.legend(ax)
    return ax
