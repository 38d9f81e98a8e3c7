"""Plots with a mark for each unit."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from countshrink.common.arguments import whole
from countshrink.common.arrays import Array
from countshrink.common.options import takes
from countshrink.custom_samplers.interface import Stream
from countshrink.decisions.options import TableKeywords, TableOptions
from countshrink.decisions.ranks import rank_table
from countshrink.errors import InputError
from countshrink.models.observations import Observations
from countshrink.plots import style
from countshrink.plots.placed import name_marks, record
from countshrink.plots.style import BLUE, GREY, RED, literal
from countshrink.plots.view import View, has_population
from countshrink.result import Fitted, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_LISTED, _MOST_HEADROOM = 200, 5
_LIMITS = {"95% limits": (0.025, "--"), "99.8% limits": (0.001, ":")}


def _raw(rows: View, data: Observations, divisor: Array) -> tuple[Array, Array, Array]:
    """Each count over ``divisor``: the middle of its range, and the two ends."""
    lower, upper = data.lower, data.upper
    ends = np.array([lower, np.where(np.isinf(upper), lower, upper)])
    ends = ends / np.where(rows.shown, divisor, np.nan)
    return ends.mean(0), ends[0], ends[1]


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
    ax.set_title(rows.left_out(), loc="right", fontsize="small", color=GREY)
    record(ax, np.flatnonzero(rows.shown), x[rows.shown], y[rows.shown])


def _axis(rows: View) -> Callable[..., tuple[float, float]]:
    return style.even_axis if rows.counts.has_trials else style.log_axis


def _name_flagged(ax: Axes, rows: View) -> None:
    surest = rows.surest()
    if structure := rows.counts.structure:  # Over time, each unit is named once.
        surest = surest[np.sort(np.unique(structure.unit_of[surest], return_index=True)[1])]
    name_marks(ax, surest, rows.counts.row_names[surest])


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
    data, reference = rows.counts.every_row, rows.counts.reference
    scale = rows.options.per * (reference.overall_rate if reference else 1)
    value = "std_rate" if reference else "rate"
    (raw, *ends) = _raw(rows, data, data.exposure / scale)
    rate = rows.estimate(value)
    _marks(ax, rows, raw, rate[0], "x", ends)
    _axis(rows)(ax, "x", *ends, rate[0])
    low, high = _axis(rows)(ax, "y", raw[raw > 0], rate[0])
    line = np.geomspace(low or high * 1e-15, high, 200)
    ax.plot(line, line, color=GREY, linewidth=0.8, zorder=1, label="No shrinkage")
    unshrunk = "The same, with no shrinkage" if reference else rows.label("raw_rate")
    ax.set(xlabel=unshrunk, ylabel=rows.label(value))
    style.legend(ax, 4)
    _name_flagged(ax, rows)
    return ax


def funnel_limits(result: Result, sizes: Array, probs: Sequence[float]) -> Array:
    """Quantiles of count over baseline count, for new units with rising baseline ``sizes``."""
    posterior = result.posterior
    rng = result.settings.rng(Stream.FUNNEL)
    data = posterior.data[rng.integers(len(posterior.data), size=300)]
    draws = np.arange(400) * posterior.size // 400
    risks = np.ones(len(draws) * len(data))
    if has_population(result):
        rates = posterior.rate(data, draws, posterior.draw_population(data, draws, rng))
        risks = (rates / result.baseline.rates(data)).ravel()
    baselines = np.tile(result.baseline.rates(data), len(draws))
    # Spreading each count over its unit interval joins the steps into a curve.
    jitter = rng.random(len(risks)) - 0.5
    limits = np.full((len(probs), len(sizes)), np.nan)
    counts, exposure = np.zeros((2, len(risks)))
    whole = rng.random(len(risks)) if data.likelihood.has_trials else None
    # Each simulated unit keeps its events as it grows, so that the curves are smooth.
    for k, size in enumerate(sizes):
        grown = size / baselines if whole is None else np.floor(size / baselines + whole).clip(1)
        growth, exposure = grown - exposure, grown
        counts += data.likelihood.out_of(growth).draw(rng, risks * baselines * growth)
        spread = np.clip(counts + jitter, 0, None if whole is None else exposure)
        if (listed := counts >= data.truncated).sum() >= 2000:
            limits[:, k] = np.quantile((spread / (baselines * exposure))[listed], probs)
    return limits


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
    data = rows.counts.every_row
    size = np.where(rows.shown, rows.result.baseline_rates * data.exposure, np.nan)
    name = "effective " * bool(rows.counts.direct) + literal(rows.counts.count_name, 24)
    labels = f"{name} expected at the baseline", f"Observed / expected {name}"
    baselines = rows.result.baseline_rates[rows.counts.fitted]
    across, centre = 1.0, 1.0
    if rows.counts.has_trials and not np.ptp(baselines):
        across, centre = 1 / baselines[0], baselines[0] * rows.options.per
        labels = rows.label("exposure"), rows.label("raw_rate")
    ratio, *ends = _raw(rows, data, size / centre)
    _marks(ax, rows, size * across, ratio, "y", ends)
    low, high = style.log_axis(ax, "x", size * across)
    grid = np.geomspace(low or high * 1e-15, high, 36)
    probs = [p for tail, _ in _LIMITS.values() for p in (tail, 1 - tail)]
    limits = centre * funnel_limits(rows.result, grid / across, probs).reshape(len(_LIMITS), 2, -1)
    # A heavy tail can put the outer limit so high that an axis to hold it would flatten the units.
    inner, outer = limits[:, 1, -1]
    reached = [outer] if outer < _MOST_HEADROOM * np.nanmax([*ends[1], inner, 1]) else []
    held = [limits[0].ravel()] if rows.counts.has_trials else [[0.8, 1.25], inner, reached]
    bottom, top = _axis(rows)(ax, "y", *ends, *held)
    for (label, (_, dashes)), (lower, upper) in zip(_LIMITS.items(), limits, strict=True):
        look: dict[str, Any] = {"color": "black", "linestyle": dashes, "linewidth": 0.9}
        if (upper <= top).any():
            ax.plot(grid, upper, label=label, **look)
            ax.plot(grid, lower, **look)
        elif (lower > bottom).any():
            ax.plot(grid, lower, label=label.replace("limits", "lower limit"), **look)
    ax.axhline(centre, color=GREY, linewidth=0.8, zorder=1)
    ax.set(xlabel=labels[0], ylabel=labels[1])
    style.legend(ax, 5)
    _name_flagged(ax, rows)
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
        record(ax, chosen, middle, y, listed=True)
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
    record(ax, chosen, table["rank"], y, listed=True)
    style.log_axis(ax, "x", table["rank_upper"], [1, 5])
    side = ax.secondary_yaxis("right")
    side.set_yticks(y, [f"{p:.0%}" for p in table["prob_top"]], fontsize="small")
    side.tick_params(length=0)
    side.spines["right"].set_visible(False)
    side.set_ylabel(f"Chance of the top {top}")
    ax.set_xlabel(f"Rank of {rows.shown.sum():,} (1 is highest), with {ci_prob * 100:g}% interval")
    return ax
