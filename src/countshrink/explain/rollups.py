"""A rollup in words, and as lines of figures."""

from __future__ import annotations

import numpy as np
import pandas as pd

from countshrink.common.messages import shown
from countshrink.decisions.rollups import Rollup
from countshrink.explain.measures import compared_with, figure, lead_measure, per_to_show, percent
from countshrink.explain.periods import time_span


def _latest(rollup: Rollup) -> np.ndarray:
    """The sums of the last period, which are all of them unless they are by period."""
    return rollup.period_of == rollup.period_of.max()


def _start(rollup: Rollup) -> str:
    """That of the names of the figure to publish."""
    return "std" if "std_rate" in rollup.table else "rate"


def _published(rollup: Rollup) -> pd.Series:
    table = rollup.table
    return table["std_rate"] if "std_rate" in table else table["rate"].fillna(table["rate_median"])


def _written(rollup: Rollup, rate: float) -> str:
    per = rollup.options.per
    return (
        percent(rate / per) if rollup.result.counts.has_trials and per in (1, 100) else figure(rate)
    )


def _when(rollup: Rollup) -> str:
    structure = rollup.result.counts.structure
    if structure and rollup.by_period:
        return f" in {shown(structure.period_labels.iloc[-1])}"
    return time_span(rollup.result.counts)


def title(rollup: Rollup) -> str:
    """What :func:`figures` are of, and what they are compared with."""
    result = rollup.result
    counts, per = result.counts, rollup.options.per
    measure = lead_measure(counts, per_to_show(counts, per))
    against = compared_with(result, summed=True)
    kind = "standardised " * (_start(rollup) == "std")
    return (
        f"By {shown(rollup.levels.name)}{_when(rollup)}: {kind}{measure}. Each relative risk is "
        f"against {against}."
    )


def figures(rollup: Rollup) -> pd.DataFrame:
    """As text, with a line for each level under its name."""
    latest = _latest(rollup)
    table, start = rollup.table[latest], _start(rollup)

    def intervals(start: str, rates: bool) -> list[str]:
        pairs = table[[f"{start}_lower", f"{start}_upper"]].to_numpy(float)
        ends = ([_written(rollup, v) if rates else figure(v) for v in pair] for pair in pairs)
        return [f"{low} to {high}" * bool(low) for low, high in ends]

    columns = {
        "count": [f"{count:,.13g}".replace("nan", "") for count in table["count"]],
        "estimate": [_written(rollup, rate) for rate in _published(rollup)[latest]],
        f"{rollup.options.percent} interval": intervals(start, rates=True),
        "rel. risk": [*map(figure, table["relative_risk"].fillna(table["rr_median"]))],
        "its interval": intervals("rr", rates=False),
    }
    names = [shown(text) or "(empty)" for text in rollup.levels.text[rollup.level_of[latest]]]
    return pd.DataFrame(columns, names)


def gap_lines(rollup: Rollup) -> list[str]:
    """The widest gap, unless there is none."""
    table, counts = rollup.table, rollup.result.counts
    others = rollup.comparable & _latest(rollup) & (rollup.level_of != rollup.reference)
    if rollup.reference is None or (gaps := table["gap"][others].dropna()).empty:
        return []
    top = gaps.abs().idxmax()
    name, other = map(shown, rollup.levels.text[[rollup.level_of[top], rollup.reference]])
    scale, measure = 1.0, f" {lead_measure(counts, rollup.options.per)}"
    if counts.has_trials and rollup.options.per in (1, 100):
        scale, measure = 100 / rollup.options.per, " percentage points"
    elif counts.expected and not counts.reference:
        measure = f" in the{measure}"

    def with_interval(key: str, scale: float = 1.0) -> tuple[str, str]:
        middle, low, high = (
            figure(scale * table.at[top, key + k]) for k in ("", "_lower", "_upper")
        )
        return middle, f"({low} to {high})"

    gap, gap_ends = with_interval("gap", scale)
    ratio, ratio_ends = with_interval("gap_ratio")
    unclear = table.at[top, "gap_lower"] <= 0 <= table.at[top, "gap_upper"]
    return [
        f"The widest gap{_when(rollup)}: {shown(rollup.levels.name)} '{name}' is {ratio} times "
        f"as high as '{other}' {ratio_ends}. The difference is {gap}{measure} {gap_ends}. Both "
        f"have {rollup.options.percent} intervals"
        + (", which include no difference, so the gap is not clear." if unclear else ".")
    ]
