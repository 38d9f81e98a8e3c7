"""The first few hotspots or signals, for the terminal."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

import pandas as pd

from countshrink.common.messages import shown
from countshrink.data.counts import Counts
from countshrink.decisions.flags import strongest_first
from countshrink.decisions.options import TableOptions
from countshrink.decisions.signals import SignalRule
from countshrink.explain.measures import compared_with, figure, lead_measure, percent
from countshrink.explain.method import roles
from countshrink.explain.nouns import unit_periods
from countshrink.explain.periods import period_noun, time_span
from countshrink.result import Result

_LISTED = 10


def scale_lines(counts: Counts, per: float) -> list[str]:
    """What the figures that follow are of."""
    times = f" The columns rate and raw_rate are ratios to expected, times {per:,.10g}." * (
        per != 1
    )
    if counts.reference:
        return [f"Below, and in the column std_rate, rates are {lead_measure(counts, per)}.{times}"]
    if per == 1:
        return ["Percentages below are proportions in the table."] * counts.has_trials
    if counts.expected:
        return [f"From here on, and in the table, ratios to expected are times {per:,.10g}."]
    return [f"From here on, and in the table, rates are per {per:,.10g}."]


def lined_up(names: Iterable[str], columns: Mapping[str, list[str]], total: int) -> list[str]:
    """The first few of ``total`` rows, with their cells under their headings."""
    names = ["", *names]
    lines = [f"  {name:{max(map(len, names))}}" for name in names]
    for heading, cells in columns.items():
        width = max(map(len, [heading, *cells]))
        align = "<" if heading == "grade" else ">"
        lines = [
            f"{line}  {cell:{align}{width}}"
            for line, cell in zip(lines, [heading, *cells], strict=True)
        ]
    more = total - len(lines) + 1
    return [*map(str.rstrip, lines), *[f"  and {more:,} more"] * (more > 0)]


def _listing(rows: pd.DataFrame, columns: dict[str, list[str]], total: int) -> list[str]:
    """Each row's ids and count, and then ``columns``."""
    if rows.empty:
        return []
    ids = rows.iloc[:, : list(rows.columns).index("count")]
    names = (" / ".join(map(shown, row)) for row in ids.itertuples(index=False))
    counts = [f"{v:,.13g}".replace("nan", "") for v in rows["count"]]
    return lined_up(names, {"count": counts, **columns}, total)


def _figures(
    rows: pd.DataFrame, names: dict[str, str], written: Callable[[float], str] = figure
) -> dict[str, list[str]]:
    return {
        heading: list(map(written, rows[name])) for name, heading in names.items() if name in rows
    }


def _tally(table: pd.DataFrame, options: TableOptions, nouns: str = "", when: str = "") -> str:
    side = options.side
    grades = table["grade"].value_counts()
    kinds = {"outlier": "outlier" + "s" * int(grades.get("outlier") != 1)}
    kinds |= {name: name for name in (f"clearly {side}", f"probably {side}")}
    graded = ", ".join(f"{grades[key]:,} {name}" for key, name in kinds.items() if key in grades)
    return (
        f"{table['hotspot'].sum():,} of {len(table):,}{nouns} have a relative risk "
        f"{side} {options.threshold:g}{when}, {'by exact tests ' * (options.method == 'exact')}"
        f"at a false-discovery rate of {(options.fdr or 0) * 100:g}%{f': {graded}' * bool(graded)}."
    )


def _hotspot_title(table: pd.DataFrame, result: Result, options: TableOptions) -> str:
    counts = result.counts
    nouns = f" {found.many}" if (found := unit_periods(counts)) else " rows" * bool(counts.calendar)
    title = f"Hotspots: {_tally(table, options, nouns)} {_each_is_compared(result)}"
    flagged = table[table["hotspot"].astype(bool)]
    high = options.direction == "high"
    against = ((flagged["exposure"] - flagged["count"]) * (1 if high else -1) > 0).sum()
    if counts.expected and result.baseline.estimated and against:
        title += f" Flagged rows {'under' if high else 'over'} their expected count: {against:,}."
    return title


def _each_is_compared(result: Result) -> str:
    return f"Each is compared with {compared_with(result)}."


def _strongest(table: pd.DataFrame, counts: Counts, options: TableOptions) -> list[str]:
    """The flagged rows or units whose intervals lie furthest out."""
    flagged = table[table["hotspot"].astype(bool)]
    top = flagged.iloc[strongest_first(flagged, options.direction)[:_LISTED]]
    noun = "ratio" if counts.expected else "rate"
    ends = "std" if counts.reference else "rate"
    names = {"raw_rate": f"raw {noun}", "rate": noun}
    if counts.reference:
        names = {"direct_rate": "direct rate", "std_rate": "std. rate"}
    written: Callable[[float], str] = figure
    columns = {}
    if counts.has_trials:
        names = {"raw_rate": "raw", "std_rate": "standardised", "rate": "estimate"}
        written = percent if options.per == 1 else figure
        columns["out of"] = [f"{trials:,.0f}" for trials in top["exposure"]]
    if counts.has_trials or counts.cases:
        columns |= _figures(top, {"baseline_count": "expected"})

    def intervals(start: str, written: Callable[[float], str] = figure) -> list[str]:
        pairs = top[[f"{start}_lower", f"{start}_upper"]].to_numpy()
        return [f"{written(low)} to {written(high)}" for low, high in pairs]

    columns |= _figures(top, names, written)
    columns[f"{options.percent} interval"] = intervals(ends, written)
    if intervals("rr") != intervals(ends) and (counts.covariates or not counts.has_trials):
        columns["rel. risk"] = [*map(figure, top["relative_risk"].fillna(top["rr_median"]))]
        columns["its interval"] = intervals("rr")
    if counts.calendar and "hotspot_periods" in top:
        columns[f"change per {shown(counts.calendar.length)}"] = [
            f"{v:+.2f}%" for v in top["change"]
        ]
        periods = top[["hotspot_periods", "periods"]].to_numpy(int)
        columns[f"{period_noun(counts)}s flagged"] = [f"{a:,} of {b:,}" for a, b in periods]
    return _listing(top, columns | {"grade": top["grade"].tolist()}, len(flagged))


def hotspot_lines(table: pd.DataFrame, result: Result, options: TableOptions) -> list[str]:
    """How many there are of each grade, and the strongest."""
    return [_hotspot_title(table, result, options), *_strongest(table, result.counts, options)]


def unit_lines(
    units: pd.DataFrame, rows: pd.DataFrame, result: Result, options: TableOptions
) -> list[str]:
    """The same for units over all their periods, and then how many of their rows are flagged."""
    tally = _tally(units, options, when=time_span(result.counts))
    return [
        f"Units: {tally} {_each_is_compared(result)}",
        *_strongest(units, result.counts, options),
        _hotspot_title(rows, result, options),
    ]


def signal_lines(
    table: pd.DataFrame, result: Result, options: TableOptions, rule: SignalRule
) -> list[str]:
    """The signals of highest EB05, from a table in that order, and the number of hotspots."""
    found = table[table["signal"].astype(bool)]
    top = found.head(_LISTED)
    names = {
        "baseline_count": "baseline",
        **{n: n.upper() for n in ("ebgm", "eb05", "eb95", "prr", "ror")},
    }
    columns = _figures(top, names | {"ic025": "IC025"})
    title = f"Signals: {len(found):,} of {len(table):,} have {rule}."
    return [
        title,
        *_listing(top, columns, len(found)),
        *roles(result),
        _hotspot_title(table, result, options),
    ]
