"""Running totals: know them, and turn them into each period's counts."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from countshrink.common.arrays import Array, Mask
from countshrink.common.messages import option, rows, shown, warn
from countshrink.data import cells
from countshrink.data.shapes.panel import Panel
from countshrink.data.table import Table
from countshrink.errors import InputError
from countshrink.read.columns import column
from countshrink.read.flags import Flags
from countshrink.read.names import fold
from countshrink.read.ranges import range_text

_NAMED = re.compile(r"\b(cum|cumul\w*|kumul\w*|acumul\w*|running|to date|ytd)\b")
#: Counts that ought to fall so often, and do not, are no counts. Luck does that once in 3,000.
_EXPECTED_FALLS = 8
#: The share of its steps at which a running total may fall, by a correction.
_CORRECTIONS = 0.02
#: Past this share of falls, the user's word that it is one is not taken.
_MOST_FALLS = 0.2
#: Fewer events than this cannot show that a total has started again.
_ENOUGH = 20


def _by_period(panel: Panel, values: Array) -> pd.DataFrame:
    """Each series' known values in order of time, with the one ``before`` each."""
    listed = pd.DataFrame({"series": panel.series, "at": panel.positions, "value": values})
    listed = listed.dropna().groupby(["series", "at"], as_index=False).sum()
    return listed.assign(before=listed.groupby("series")["value"].shift())


def _restarts(listed: pd.DataFrame) -> pd.Index:
    """The periods at which the totals start again, as those for the year to date do."""
    steps = listed[listed["before"] > 0]
    totals = steps.assign(fell=steps["value"] < steps["before"], all=1).groupby("at").sum()
    halved = (totals["value"] <= totals["before"] / 2) & (totals["before"] >= _ENOUGH)
    return totals.index[halved & (totals["fell"] >= 0.6 * totals["all"])]


def _is_too_smooth(steps: pd.DataFrame) -> bool:
    """Whether it falls far less often than Poisson counts on the same course would."""
    rise = steps["value"] - steps["before"]
    near = [rise.groupby(steps["series"]).shift(by) for by in (-1, 0, 1)]
    slope = pd.concat(near, axis=1).mean(axis=1)
    events = steps["value"] + steps["before"]
    expected = special.ndtr(-(slope + 0.5)[events > 0] / np.sqrt(events[events > 0])).sum()
    # Rises that are themselves too even to be counts come from a formula.
    is_noisy = ((rise - near[2]) ** 2).mean() > rise.mean() / 2 > 0
    return bool(is_noisy and expected >= _EXPECTED_FALLS and (rise < 0).sum() <= expected / 10)


def _climbs_from_nothing(listed: pd.DataFrame, restarts: pd.Index) -> bool:
    """Whether it grows as a sum does, ever more slowly for its size. An outbreak does not."""
    totals = listed.groupby("at")["value"].sum()
    totals = totals[totals.index < min(restarts, default=np.inf)].to_numpy()
    if len(totals) < 4 or totals[0] <= 0:
        return False
    first, middle, last = totals[0], np.median(totals), totals[-1]
    slows = middle / first > (last / middle) ** 1.5
    return bool(slows and last >= max(0.6 * len(totals) * first, _ENOUGH))


def refuse_a_running_total(name: str, counts: Array, panel: Panel) -> None:
    """Refuse counts that look like one."""
    listed = _by_period(panel, counts)
    restarts = _restarts(listed)
    if len(restarts) > listed["at"].nunique() / 4:
        return
    steps = listed[listed["before"].notna() & ~listed["at"].isin(restarts)]
    falls = (steps["value"] < steps["before"]).sum()
    rises = (steps["value"] > steps["before"]).sum()
    if not rises > 4 * falls:
        return
    steady = falls <= _CORRECTIONS * len(steps)
    named = _NAMED.search(fold(name))
    climbs = rises >= 12 and _climbs_from_nothing(listed, restarts)
    if (steady and (named or climbs)) or _is_too_smooth(steps):
        raise InputError(
            f"'{shown(name)}' {'almost ' * bool(falls or len(restarts))}never falls from one "
            "period to the next, and looks like a running total. If it is one, give "
            f"{option('cumulative', 'yes')}. If each row counts only its own period, give "
            f"{option('cumulative', 'no')}."
        )


def _starts_late(listed: pd.DataFrame) -> bool:
    """Whether the first period's totals hold events from before it."""
    rises = (listed["value"] - listed["before"]).clip(lower=0).groupby(listed["at"]).sum()
    first = listed["value"][listed["at"] == rises.index[0]].sum()
    usual = rises.iloc[1:4].max()
    return not first <= 2 * usual + 4 * np.sqrt(usual + 1)


def _written(lower: Array, upper: Array) -> Array:
    ranged = lower < upper
    if not ranged.any():
        return lower
    cells = lower.astype(object)
    cells[ranged] = list(map(range_text, lower[ranged], upper[ranged]))
    return cells


def _read_totals(table: Table, panel: Panel) -> tuple[Array, Array]:
    spec = replace(table.spec, cumulative=None)
    count = column(table.frame, spec.count)
    if panel.calendar is None or panel.has_repeats:
        raise InputError(
            f"{option('cumulative', 'yes')} needs one row for each unit and period. Give --time, "
            "and add to --id or --strata any column that parts a unit's rows."
        )
    flags = Flags()
    lower, upper, marked = cells.read_counts(count, panel.ids, table.style, spec, flags)
    flags.notes(panel.ids)
    if (hidden := marked & np.isnan(lower)).any():
        raise InputError(
            f"'{shown(count.name)}' is suppressed in {rows(panel.ids, hidden)}. Give the range "
            f"that the source states, as in {option('suppressed', '1-9')}."
        )
    return lower, upper


def differenced(table: Table, panel: Panel) -> Table:
    """With each period's own count. One that the totals do not give is missing."""
    lower, upper = _read_totals(table, panel)
    listed = _by_period(panel, lower)
    periods, period = np.unique(panel.positions, return_inverse=True)
    rows_in_order = np.lexsort((period, panel.series))
    earlier = pd.Series(rows_in_order).groupby(panel.series[rows_in_order]).shift(fill_value=-1)
    before = earlier.to_numpy()[np.argsort(rows_in_order)]

    starts = (before < 0) | np.isin(panel.positions, _restarts(listed))
    least = np.where(starts, lower, lower - upper[before])
    most = np.where(starts, upper, upper - lower[before])
    if (most < 0).mean() > _MOST_FALLS:
        raise InputError(
            f"'{shown(table.spec.count)}' falls in {(most < 0).sum():,} of {len(most):,} rows, so "
            f"it is no running total. Give {option('cumulative', 'no')}."
        )
    skips = np.where(before < 0, period > 0, period - period[before] > 1)
    unknown: dict[str, Mask] = {
        "the total fell": most < 0,
        "the period before has no row": skips & (most > 0) & (table.spec.absent != "zero"),
        "the total began before the table": (period == 0)
        & (len(periods) < 2 or _starts_late(listed)),
    }
    if found := [f"{why}, in {rows(panel.ids, at)}" for why, at in unknown.items() if at.any()]:
        warn(f"The running total gives no count where {'; and where '.join(found)}.")
    least = np.where(np.any(list(unknown.values()), axis=0), np.nan, np.maximum(least, 0))
    return table.with_column(column(table.frame, table.spec.count).name, _written(least, most))
