"""Connected sets of units whose smooth relative risks all pass a threshold together."""

from __future__ import annotations

import numpy as np
import pandas as pd

from countshrink.common.arguments import require_between
from countshrink.common.arrays import Array
from countshrink.decisions.options import TableOptions
from countshrink.decisions.table import rate_table
from countshrink.result import Result

_COLUMNS = ["cluster", "size", "prob", "count", "baseline_count", "relative_risk", "smooth_rr"]
_COLUMNS += ["smooth_lower", "smooth_upper", "units"]
#: Summing a unit's effects holds about this many copies of its draws.
_COPIES = 8


def excursion_set(passes: np.ndarray, prob: float) -> np.ndarray:
    """The most units that all pass in this share of draws, taken surest first.

    ``passes`` is shaped (unit, draw). This is Bolin and Lindgren's (2015) one-parameter family.
    """
    order = np.argsort(-passes.mean(1), kind="stable")
    together = np.logical_and.accumulate(passes[order]).mean(1)
    return np.isin(np.arange(len(passes)), order[together >= prob])


def _smooth_draws(result: Result, units: np.ndarray) -> Array:
    """The log relative risks of these units' lasting effects, shaped (draw, unit)."""
    structure = result.structure_with("spatial")
    rows = structure.latest_rows(result.counts.fitted)[units]
    lasting = structure.effects[rows].lasting
    logs = lasting.at(result.posterior.theta["effects"], centred=True)
    if not result.counts.has_trials:
        return logs
    return np.log(result.data.likelihood.rate_ratio(np.exp(logs), result.baseline_rates[rows]))


def cluster_numbers(
    result: Result, threshold: float, prob: float, direction: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's cluster, from 1 for the largest, or 0; and in which draws each unit passes."""
    TableOptions(threshold=threshold, direction=direction)
    require_between("prob", prob, 0, 1)
    structure = result.structure_with("spatial")
    sign = 1 if direction == "high" else -1
    units = np.arange(len(structure.units))
    spans = result.chunks(len(units), _COPIES)
    draws = (sign * _smooth_draws(result, units[span]).T for span in spans)
    passes = np.concatenate([part > sign * np.log(threshold) for part in draws])
    inside = excursion_set(passes, prob)
    numbers = np.zeros(len(units), int)
    assert structure.graph is not None
    pieces = structure.graph.pieces_among(inside)[inside]
    _, piece, sizes = np.unique(pieces, return_inverse=True, return_counts=True)
    numbers[inside] = 1 + np.argsort(np.argsort(-sizes, kind="stable"))[piece]
    return numbers, passes


def cluster_table(
    result: Result, threshold: float, prob: float, direction: str, ci_prob: float
) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.clusters`."""
    numbers, passes = cluster_numbers(result, threshold, prob, direction)
    counts = result.counts
    structure = result.structure_with("spatial")
    options = TableOptions(ci_prob=ci_prob, threshold=threshold)
    table = rate_table(result, options)[counts.fitted]
    unit_of = structure.unit_of[counts.fitted]
    ids = structure.unit_ids.iloc[structure.latest_rows()]
    names = (ids.iloc[:, 0] if ids.shape[1] == 1 else structure.units).to_numpy()
    expected = np.bincount(unit_of, table["baseline_count"], len(numbers))
    found = []
    for number in range(1, numbers.max() + 1):
        units = np.flatnonzero(numbers == number)
        rows = table[numbers[unit_of] == number]
        total = expected[units].sum() or np.nan
        weights = expected[units] / total if total > 0 else np.full(len(units), 1 / len(units))
        spans = result.chunks(len(units), _COPIES)
        smooth = sum(np.exp(_smooth_draws(result, units[span])) @ weights[span] for span in spans)
        rates = rows["rate"].fillna(rows["rate_median"])
        found.append(
            [
                *(number, len(units), passes[units].all(0).mean()),
                *(rows["count"].sum(skipna=False), total, rates @ rows["exposure"] / total),
                *np.quantile(smooth, options.probs),
                names[units].tolist(),
            ]
        )
    clusters = pd.DataFrame(found, columns=_COLUMNS)
    if counts.own_names is not None:
        clusters["names"] = [
            counts.names_by_unit[numbers == k].tolist() for k in clusters["cluster"]
        ]
    return clusters
