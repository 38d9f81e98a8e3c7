"""Change over time: the shared trend, each unit's own, and the rows that leave their course."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array
from countshrink.decisions.contrasts import standing_out
from countshrink.decisions.options import TableOptions
from countshrink.decisions.table import with_ids
from countshrink.models.terms.unit import UnitSlope
from countshrink.result import Result


def _shared_course(result: Result) -> Array:
    """The log of what all units share, shaped (draw, period)."""
    structure = result.structure_with("time")
    a_row_each = np.unique(structure.position_of, return_index=True)[1]
    return structure.effects[a_row_each].in_baseline.at(result.posterior.theta["effects"])


def _named(name: str, values: Array, ends: str = "") -> dict[str, Array]:
    """A median and an interval, under ``name`` and ``ends`` with ``_lower`` and ``_upper``."""
    names = name, f"{ends or name}_lower", f"{ends or name}_upper"
    return dict(zip(names, values, strict=True))


def _percent(log_changes: Array, probs: tuple[float, ...]) -> Array:
    return 100 * np.expm1(np.quantile(log_changes, probs, axis=0))


def shared_trend(result: Result, ci_prob: float) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.trends`, with ``shared=True``."""
    periods = result.structure_with("time").periods
    probs = TableOptions(ci_prob=ci_prob).probs
    draws = _shared_course(result)
    changes = _percent(np.diff(draws) / np.diff(periods.index), probs)
    columns = _named("ratio", np.exp(np.quantile(draws, probs, axis=0)))
    columns |= _named("change", np.insert(changes, 0, np.nan, axis=1))
    return with_ids(periods, columns)


def trend_table(result: Result, ci_prob: float) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.trends`."""
    structure = result.structure_with("time")
    probs = TableOptions(ci_prob=ci_prob).probs
    positions = structure.periods.index.to_numpy()
    slopes = result.posterior.theta["effects"][:, structure.effects.spans[UnitSlope.kind]]
    # The shared trend's part is its least-squares line through the periods.
    shared = _shared_course(result) @ UnitSlope.weights(positions, structure) / len(positions)
    shared = shared[:, None] / positions.std()
    parts = []
    for span in result.chunks(len(structure.units)):
        own = slopes[:, span] / positions.std()
        columns = _named("change", _percent(shared + own, probs))
        columns["prob_rising"] = (shared + own > 0).mean(0)
        columns |= _named("own_change", _percent(own, probs), "own")
        parts.append(columns | {"prob_above_shared": (own > 0).mean(0)})
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    everyone = _percent(shared, probs).repeat(len(structure.units), axis=1)
    columns |= _named("shared_change", everyone, "shared")
    latest = structure.latest_rows()
    return with_ids(result.counts.titled(structure.unit_ids.iloc[latest], latest), columns)


def alert_table(
    result: Result, options: TableOptions, period: Any, one_sided: bool
) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.alerts`."""
    structure = result.structure_with("time")
    among = np.ones(len(result.counts), bool) if period is None else structure.rows_in(period)
    table = standing_out(result, options, one_sided, "prob_alert", among)
    return table[among[table.index]]
