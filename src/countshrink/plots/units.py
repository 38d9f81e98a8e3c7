"""Plots with a mark for each unit."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from countshrink.common.arguments import whole
from countshrink.common.arrays import Array
from countshrink.common.options import takes
from countshrink.decisions.options import TableKeywords, TableOptions
from countshrink.decisions.ranks import rank_table
from countshrink.errors import InputError
from countshrink.plots import style
from countshrink.plots.funnels import LIMITS, Funnel
from countshrink.plots.names import name_marks
from countshrink.plots.style import BLUE, GREY, RED, literal
from countshrink.plots.view import View
from countshrink.result import Fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_LISTED = 200


def _footnote(ax: Axes, rows: View, left_out: bool = True) -> None:
    notes = [rows.flags_against() * bool(rows.flagged.any()), rows.left_out() * left_out]
    ax.set_title("\n".join(filter(None, notes)), loc="right", fontsize="small", color=GREY)


def _marks(ax: Axes, rows: View, x: Array, y: Array, side: str, ends: Sequence[Array]) -> None:
    """Draw the units. A censored one is hollow, with a bar along ``side`` for its range."""
    size = max(int(rows.shown.sum()), 1)
    area = np.clip(600 / size**0.65, 2, 24)
    alpha = np.clip(10 / size**0.38, 0.2, 0.75)
    censored = rows.shown & (rows.counts.lower != rows.counts.upper)
    if censored.any():
        bars, at = (ax.hlines, y) if side == "x" else (ax.vlines, x)
        some = np.flatnonzero(censored)[:: censored.sum() // 300 + 1]
        bars(at[some], ends[0][some], ends[1][some], color=GREY, linewidth=0.6, alpha=0.35)
    kinds: list[tuple[str, Any, dict[str, Any]]] = [
        ("Censored", censored, {"facecolors": "white", "edgecolors": GREY}),
        ("Unit", rows.shown & ~censored, {"color": BLUE, "linewidths": 0}),
    ]
    for label, which, look in kinds:
        if (which := which & ~rows.flagged).any():
            look |= {"alpha": alpha, "rasterized": size > 500, "zorder": 2}
            ax.scatter(x[which], y[which], area, label=label, **look)
    if (which := rows.flagged).any():
        look = {"marker": "^", "color": RED, "linewidths": 0, "rasterized": size > 500, "zorder": 3}
        ax.scatter(x[which], y[which], 1.6 * area, label=rows.flag_name, **look)
    _footnote(ax, rows)


def _axis(rows: View) -> Callable[..., tuple[float, float]]:
    return style.even_axis if rows.counts.has_trials else style.log_axis


def _name_flagged(ax: Axes, rows: View, x: Array, y: Array) -> None:
    surest = rows.surest()
    if structure := rows.counts.structure:  # Over time, each unit is named once.
        surest = surest[np.sort(np.unique(structure.unit_of[surest], return_index=True)[1])]
    name_marks(ax, np.column_stack([x, y])[surest], rows.counts.row_names[surest])


@takes(TableOptions, TableKeywords, fdr=0.05)
def shrinkage(
    fit: Fitted,
    *,
    mask_below: int | None = None,
    ax: Axes | None = None,
    **options: Unpack[TableKeywords],
) -> Axes:
    """Each unit's estimated rate against its raw rate. Units off the diagonal were shrunk.

    With strata, both are standardised.

    Parameters
    ----------
    fit
        A fit.
    mask_below
        Leave out the rows that :func:`masked_table` would hide.
    ax
        The axes to draw on, by default new ones.
    **options
        The table's, as in :meth:`Fit.table`.

    Examples
    --------
    >>> ax = cs.plots.shrinkage(fit, per=1000)
    """
    rows = View(fit, mask_below, TableOptions(**options))
    ax = style.axes(ax)
    reference = rows.counts.reference
    value = "std_rate" if reference else "rate"
    (raw, *ends) = rows.raw(rows.counts.every_row.exposure / rows.rate_scale)
    rate = rows.estimate(value)
    _marks(ax, rows, raw, rate[0], "x", ends)
    _axis(rows)(ax, "x", *ends, rate[0])
    low, high = _axis(rows)(ax, "y", raw[raw > 0], rate[0])
    line = np.geomspace(low or high * 1e-15, high, 200)
    ax.plot(line, line, color=GREY, linewidth=0.8, zorder=1, label="No shrinkage")
    unshrunk = "The same, with no shrinkage" if reference else rows.label("raw_rate")
    ax.set(xlabel=unshrunk, ylabel=rows.label(value))
    style.legend(ax, 4)
    _name_flagged(ax, rows, raw, rate[0])
    return ax


@takes(TableOptions, TableKeywords, fdr=0.05)
def funnel(
    fit: Fitted,
    *,
    mask_below: int | None = None,
    ax: Axes | None = None,
    **options: Unpack[TableKeywords],
) -> Axes:
    """Each count over its baseline count, against that baseline count.

    The limits hold 95% and 99.8% of units drawn from the fitted population, so they allow for real
    differences between units as well as for chance. The baseline count allows for covariates.
    Under ``ml``, which has no population, they are Poisson limits. An upper limit far above every
    unit is left out. Proportions with one baseline are drawn in percent, against their trials.

    Parameters
    ----------
    fit
        A fit.
    mask_below
        Leave out the rows that :func:`masked_table` would hide.
    ax
        The axes to draw on, by default new ones.
    **options
        The table's, as in :meth:`Fit.table`.

    Examples
    --------
    >>> ax = cs.plots.funnel(fit)
    """
    rows = View(fit, mask_below, TableOptions(**options))
    ax = style.axes(ax)
    if not rows.has_baseline:
        ax.set_title("No unit has an event, so there is no baseline", fontsize="small", color=GREY)
        return ax
    drawn = Funnel.of(rows)
    ratio, *ends = drawn.raw
    _marks(ax, rows, drawn.size, ratio, "y", ends)
    low, high = style.log_axis(ax, "x", drawn.size)
    grid = np.geomspace(low or high * 1e-15, high, 36)
    limits = drawn.limits(grid)
    bottom, top = _axis(rows)(ax, "y", *ends, drawn.held(limits))
    for label, dashes, (lower, upper) in zip(LIMITS, ("--", ":"), limits, strict=True):
        look: dict[str, Any] = {"color": "black", "linestyle": dashes, "linewidth": 0.9}
        if (upper <= top).any():
            ax.plot(grid, upper, label=label, **look)
            ax.plot(grid, lower, **look)
        elif (lower > bottom).any():
            ax.plot(grid, lower, label=label.replace("limits", "lower limit"), **look)
    ax.axhline(drawn.centre, color=GREY, linewidth=0.8, zorder=1)
    ax.set(xlabel=drawn.size_label, ylabel=drawn.raw_label)
    style.legend(ax, 5)
    _name_flagged(ax, rows, drawn.size, ratio)
    return ax


def _rows_of(rows: View, units: list[Any]) -> np.ndarray:
    return np.flatnonzero(rows.counts.fitted)[rows.result.locate(units)]


def _choose(rows: View, units: Sequence[Any] | None, top: int, order: Array) -> np.ndarray:
    """The rows of these ids, or else the first ``top`` by ``order``."""
    if units is None:
        shown = np.flatnonzero(rows.shown)
        chosen = shown[np.argsort(order[shown], kind="stable")[: whole("top", top, 1)]]
    else:
        chosen = _rows_of(rows, [units] if isinstance(units, str) else list(units))
    if len(chosen) > _MOST_LISTED:
        raise InputError(f"A plot lists at most {_MOST_LISTED} units, not {len(chosen):,}.")
    return chosen


def _listing(ax: Axes | None, rows: View, chosen: np.ndarray, marks: int) -> Axes:
    """Axes with a named line for each chosen row."""
    ax = style.axes(ax, (6.0, 1.2 + len(chosen) * (0.15 + 0.08 * marks)))
    names = [
        literal(rows.counts.row_names[k], 44) + " (masked)" * int(rows.masked[k]) for k in chosen
    ]
    ax.set_yticks(range(len(chosen)), names, fontsize="small")
    ax.set_ylim(max(len(chosen), 1) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color="0.92")
    ax.set_axisbelow(True)
    return ax


@takes(TableOptions, TableKeywords, fdr=0.05)
def intervals(
    fits: Fitted | Mapping[str, Fitted],
    units: Sequence[Any] | None = None,
    *,
    top: int = 15,
    value: str | None = None,
    mask_below: int | None = None,
    ax: Axes | None = None,
    **options: Unpack[TableKeywords],
) -> Axes:
    """Estimates and intervals for some units.

    Parameters
    ----------
    fits
        A fit, or a dict of fits to draw side by side, whose first picks the units.
    units, top
        Their ids, or else so many with the highest lower ends. With ``direction="low"``, those with
        the lowest upper ends.
    value
        ``"relative_risk"``, ``"rate"`` or ``"lam"``. With strata, the default is ``"std_rate"``,
        and for proportions with no covariates ``"rate"``, in percent.
    mask_below
        Leave out the rows that :func:`masked_table` would hide.
    ax
        The axes to draw on, by default new ones.
    **options
        The table's, as in :meth:`Fit.table`.

    Examples
    --------
    >>> ax = cs.plots.intervals(fit, top=10, value="rate", per=1000)
    """
    named = dict(fits) if isinstance(fits, Mapping) else {"": fits}
    if not named:
        raise InputError("Give at least one fit.")
    every = [View(fit, mask_below, TableOptions(**options)) for fit in named.values()]
    first = every[0]
    value = value or every[0].lead
    estimates = [rows.estimate(value) for rows in every]
    order = -estimates[0][1] if first.options.direction == "high" else estimates[0][2]
    chosen = _choose(first, units, top, order)
    ax = _listing(ax, first, chosen, len(named))
    drawn = []
    for k, (name, rows, estimate) in enumerate(zip(named, every, estimates, strict=True)):
        middle, lower, upper = estimate[:, _rows_of(rows, list(first.counts.labels[chosen]))]
        y = np.arange(len(chosen)) + (k - (len(named) - 1) / 2) * 0.7 / len(named)
        color = style.COLORS[k % len(style.COLORS)]
        marker = style.MARKERS[k % len(style.MARKERS)]
        ax.hlines(y, lower, upper, color=color, linewidth=1.4)
        ax.plot(middle, y, marker, color=color, markersize=4.5, label=literal(name))
        if len(named) == 1 and (flagged := rows.flagged[chosen]).any():
            ax.scatter(
                middle[flagged], y[flagged], 55, RED, marker="^", zorder=3, label=rows.flag_name
            )
        # An interval that reaches far below its estimate runs off the axis.
        drawn += [middle, upper, np.where(lower > 0, np.maximum(lower, middle / 100), lower)]
    if value == "relative_risk":
        ax.axvline(first.options.threshold, color=GREY, linewidth=0.8)
        drawn.append([first.options.threshold])
    elif value == "std_rate" and first.counts.reference:
        overall = first.counts.reference.overall_rate * first.options.per
        ax.axvline(overall, color=GREY, linewidth=0.8, label="Overall rate")
        drawn.append([overall])
    elif value == "rate" and first.counts.has_trials:
        baselines = first.result.baseline_rates[first.counts.fitted] * first.options.per
        if not np.ptp(baselines):
            ax.axvline(baselines[0], color=GREY, linewidth=0.8, label="Baseline")
            drawn.append(baselines[:1])
    _axis(first)(ax, "x", *drawn)
    _footnote(ax, first, left_out=False)
    ax.set_xlabel(f"{first.label(value)}, with {first.options.ci_prob * 100:g}% interval")
    style.legend(ax, 4)
    return ax


def ranks(
    fit: Fitted,
    units: Sequence[Any] | None = None,
    *,
    top: int = 15,
    ci_prob: float = 0.95,
    by: str = "relative_risk",
    ax: Axes | None = None,
) -> Axes:
    """Median ranks and their intervals, with each unit's chance of being in the ``top``.

    Parameters
    ----------
    fit
        A fit.
    units
        Their ids. By default, the ``top``.
    top, ci_prob, by
        As in :meth:`Fit.ranks`.
    ax
        The axes to draw on, by default new ones.

    Examples
    --------
    >>> ax = cs.plots.ranks(fit, top=10)
    """
    rows = View(fit, None, TableOptions())
    table = rank_table(rows.result, top, ci_prob, by)
    chosen = _choose(rows, units, top, (table["rank"] - table["prob_top"] / 2).to_numpy())
    ax = _listing(ax, rows, chosen, 1)
    table = table.iloc[chosen]
    y = np.arange(len(chosen))
    ax.hlines(y, table["rank_lower"], table["rank_upper"], color=BLUE, linewidth=1.4)
    ax.plot(table["rank"], y, "o", color=BLUE, markersize=4.5)
    style.log_axis(ax, "x", table["rank_upper"], [1, 5])
    side = ax.secondary_yaxis("right")
    side.set_yticks(y, [f"{p:.0%}" for p in table["prob_top"]], fontsize="small")
    side.tick_params(length=0)
    side.spines["right"].set_visible(False)
    side.set_ylabel(f"Chance of the top {top}")
    ax.set_xlabel(f"Rank of {rows.shown.sum():,} (1 is highest), with {ci_prob * 100:g}% interval")
    return ax
