"""The report's table, as data for its script."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd

from countshrink.plots.rows import Rows

_NOT_SHOWN = ["rate_median", "rate_sd", "baseline_count", "rr_median", "rr_lower", "rr_upper"]
_NOT_SHOWN += ["prr_lower", "prr_upper", "ror_lower", "ror_upper", "ic975"]
_RATIOS = ["raw_rate", "rate", "rate_lower", "rate_upper"]
_STANDARDISED = ["population", "std_rate", "std_lower", "std_upper"]
_STANDARDISED += ["direct_rate", "direct_lower", "direct_upper"]
_SIGNALS = ["signal", "ebgm", "eb05", "eb95", "prr", "ror", "ic", "ic025"]


def _headings(rows: Rows) -> dict[str, str]:
    counts, percent = rows.counts, f"{rows.options.ci_prob * 100:g}%"
    names = {
        "count": counts.count_name,
        "exposure": counts.exposure_name,
        "std_rate": "Standardised rate",
        "direct_rate": "Classical direct rate",
        "prob_exceed": f"Chance over {rows.options.threshold:g}",
        "p_value": "p-value",
        "q_value": "q-value",
        "hotspot": "Flag",
        "smooth_rr": "Smooth relative risk",
        **{name: name.upper() for name in _SIGNALS[1:]},
    }
    for start in ("rate", "std", "direct"):
        names |= {f"{start}_lower": f"{percent} from", f"{start}_upper": f"{percent} to"}
    return names | ({"raw_rate": "Raw ratio", "rate": "Ratio"} if counts.expected else {})


def _shown(rows: Rows, table: pd.DataFrame, first: int) -> list[Any]:
    """The results' columns, led by the standardised rate or the signal where there is one."""
    hidden = _NOT_SHOWN + _RATIOS * bool(rows.counts.reference)
    names = [name for name in table.columns[first:] if name not in hidden]
    leading = [name for name in ("count", *_STANDARDISED, *_SIGNALS) if name in names]
    return list(dict.fromkeys([*leading, *names]))


def as_json(rows: Rows, table: pd.DataFrame) -> str:
    """The table's columns, as JSON that cannot end its script element."""
    names, first = _headings(rows), list(table.columns).index("count")
    words = {
        "hotspot": "hotspot" if rows.options.direction == "high" else "low",
        "signal": "signal",
    }
    columns = []
    for k, key in enumerate([*table.columns[:first], *_shown(rows, table, first)]):
        column = table[key]
        name = str(key) if k < first else names.get(key, key.replace("_", " ").capitalize())
        values: list[Any]
        if k < first or key == "note":
            kind, values = "text", column.astype(str).tolist()
        elif key == "grade":
            kind, values = "text", column.fillna("").tolist()
        elif key in words:
            flagged = column.to_numpy(bool, na_value=False)
            kind, values = "flag", np.where(flagged, words[key], "").tolist()
        else:
            kind = {"count": "exact", "exposure": "size", "population": "size"}.get(key, "number")
            kind = "share" if key in ("prob_exceed", "p_value", "q_value") else kind
            digits = {"exact": ".15g", "size": ".10g"}.get(kind, ".5g")
            finite = column.where(np.isfinite(column)).tolist()
            values = [float(format(value, digits)) if value == value else None for value in finite]
        columns.append({"name": name, "kind": kind, "values": values})
    return json.dumps(columns, separators=(",", ":")).replace("<", r"\u003c")
