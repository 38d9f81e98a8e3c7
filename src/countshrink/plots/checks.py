"""Plots of the posterior predictive checks. Each takes a fit, or the result of its ``check()``."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.ticker import MaxNLocator

from countshrink.checks.predictive import LEAST_P_VALUE, TWO_SIDED, PredictiveCheck, cap_for, check
from countshrink.plots import style
from countshrink.plots.style import BLUE, GREY, RED
from countshrink.result import Fitted, result_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_PALE = "#9CCBE8"


def _checked(fit: Fitted | PredictiveCheck) -> PredictiveCheck:
    return fit if isinstance(fit, PredictiveCheck) else check(result_of(fit))


def rootogram(fit: Fitted | PredictiveCheck, *, ax: Axes | None = None) -> Axes:
    """How many units have each count, beside what the model expects, on a square-root scale.

    Parameters
    ----------
    fit
        A fit, or the result of its :meth:`Fit.check`.
    ax
        The axes to draw on, by default new ones.

    Examples
    --------
    >>> ax = cs.plots.rootogram(fit)
    """
    table = _checked(fit).rootogram
    ax = style.axes(ax)
    width = int(table["width"].iloc[0])
    x = table["count"] + (width - 1) / 2
    ax.bar(x, table["observed"], 0.85 * width, color=_PALE, label="Observed")
    ax.vlines(x, table["lower"], table["upper"], color="black", linewidth=0.7, label="95% range")
    ax.plot(x, table["expected"], "o", color="black", markersize=3, label="Expected")
    ax.set_yscale("function", functions=(lambda v: np.sqrt(np.maximum(v, 0)), np.square))
    high = 1.1 * max(table["observed"].max(), table["upper"].max(), 1)
    ticks = style.log_ticks(max(high / 150, 1), high)
    ticks = np.append(0, ticks[ticks % 1 == 0])
    ax.set_yticks(ticks, [style.number(tick) for tick in ticks])
    ax.xaxis.set_major_locator(MaxNLocator(7, integer=True))
    name = "Count"
    if not isinstance(fit, PredictiveCheck):
        name = style.literal(result_of(fit).counts.count_name)
    name += f", in bins of {width:,}" if width > 1 else ""
    ax.set(xlabel=name, ylabel="Units (square-root scale)", ylim=(0, high))
    style.legend(ax)
    return ax


def pit(fit: Fitted | PredictiveCheck, *, ax: Axes | None = None) -> Axes:
    """Where each count falls among its replicates. The bars are level if the model is right.

    A hump means that the model spreads units too widely, and a U that it spreads them too little.

    Parameters
    ----------
    fit
        A fit, or the result of its :meth:`Fit.check`.
    ax
        The axes to draw on, by default new ones.

    Examples
    --------
    >>> ax = cs.plots.pit(fit)
    """
    from scipy.stats import binom

    values = _checked(fit).pit
    ax = style.axes(ax)
    bins = int(np.clip(np.sqrt(len(values)), 4, 20))
    lower, upper = binom.interval(0.95, len(values), 1 / bins)
    ax.hist(100 * values, bins, range=(0, 100), color=_PALE, rwidth=0.92, label="Observed")
    ax.axhline(len(values) / bins, color="black", linewidth=0.9, label="Expected")
    ax.hlines([lower, upper], 0, 100, "black", "--", linewidth=0.7, label="95% range")
    ax.yaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.set(xlabel="Percentile of a count among its replicates (PIT)", ylabel="Units", xlim=(0, 100))
    style.legend(ax)
    return ax


def statistics(fit: Fitted | PredictiveCheck, *, ax: Axes | None = None) -> Axes:
    """Each statistic of the data on the range in which it passes, with its p-value.

    Where only too large a value fails, the range is open to the left.

    Parameters
    ----------
    fit
        A fit, or the result of its :meth:`Fit.check`.
    ax
        The axes to draw on, by default new ones.

    Examples
    --------
    >>> ax = cs.plots.statistics(fit)
    """
    table = _checked(fit).statistics
    ax = style.axes(ax, (6.0, 3.2))
    for y, (name, row) in enumerate(table.iterrows()):
        # Each row has its own scale, on which the range runs from 0 to 1.
        seen, lower, upper = np.log1p(row[["observed", "lower", "upper"]].to_numpy(float))
        place = (seen - lower) / (upper - lower) if upper > lower else 0.5 + np.sign(seen - lower)
        place = np.clip(place, -0.5, 1.5)
        failed = row["p_value"] < LEAST_P_VALUE
        color = RED if failed else BLUE
        one_sided = name not in TWO_SIDED
        capped = one_sided and row["upper"] >= cap_for(row["observed"]) * (1 - 1e-12)
        ax.hlines(y, -0.1 * one_sided, 1, color=_PALE, linewidth=7)
        for x, marker, is_open in ((-0.1, "<", one_sided), (1, ">", capped)):
            if is_open:
                ax.plot(x, y, marker, color=_PALE, markersize=13)
        ax.plot(place, y, "X" if failed else "o", color=color, markersize=8)
        ax.text(place, y - 0.17, style.number(row["observed"]), ha="center", color=color)
        ends = [style.number(row["lower"]), style.number(row["upper"]) + " or more" * bool(capped)]
        for x, text in enumerate(["any less", ends[1]] if one_sided else ends):
            ax.text(x, y + 0.15, text, ha="center", va="top", color=GREY, fontsize="small")
        table_name = str(name).replace(" over", "\nover")
        label = f"{table_name[0].upper()}{table_name[1:]}\np = {row['p_value']:.2g}"
        ax.text(-0.7, y, label, ha="right", va="center", fontsize="small")
    ax.set(xlim=(-0.65, 1.65), ylim=(len(table) - 0.5, -0.6), xticks=[], yticks=[])
    ax.set_xlabel("Observed, on the range that the model allows")
    ax.spines[["left", "bottom"]].set_visible(False)
    return ax
