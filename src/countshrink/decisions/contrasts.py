"""A unit against its baseline, the ordinary spread, or another unit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from countshrink.common.arguments import require_between
from countshrink.custom_samplers.interface import Stream
from countshrink.decisions.flags import q_values
from countshrink.decisions.joint import joint_draws
from countshrink.decisions.options import TableOptions
from countshrink.decisions.table import rate_table, with_columns, with_ends, with_ids
from countshrink.errors import InputError
from countshrink.inference_data import unit_draws
from countshrink.models.igeh import IGEH
from countshrink.models.prior import Prior
from countshrink.result import Result


def outlier_table(result: Result, options: TableOptions, one_sided: bool) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.outliers`. Only ``one_sided`` heeds the direction."""
    if not isinstance(result.prior, IGEH):
        raise InputError(
            f"Outliers are the units in IGEH's tail, and this fit used {result.prior.name}. "
            "Refit with prior='igeh', or use hotspots()."
        )
    if type(result.prior).components is Prior.components:
        raise InputError("This subclass of IGEH has no tail component. Use hotspots().")
    return standing_out(result, options, one_sided, "prob_outlier", result.counts.fitted)


def standing_out(
    result: Result, options: TableOptions, one_sided: bool, name: str, among: np.ndarray
) -> pd.DataFrame:
    """The table with the tail's probability as ``name``, listed ``among`` these rows."""
    counts = result.counts
    table = rate_table(result, replace(options, fdr=None))
    summary = result.summarise(options.probs, options.threshold)
    prob = counts.by_row(summary.tail)
    ratio = table["rr_median"].to_numpy()
    if summary.departure is not None:
        ratio = counts.by_row(summary.departure)
        table = with_columns(table, {"departure": ratio})
    eligible = among & counts.listable(options.min_count)
    if one_sided:
        eligible &= ratio > 1 if options.direction == "high" else ~(ratio > 1)
    q = q_values(np.where(eligible, prob, np.nan))
    table = with_columns(table, {name: prob, "q_value": q})
    return table if options.fdr is None else table[(q <= options.fdr) & (prob >= options.min_prob)]


def excess_table(result: Result, ci_prob: float) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.excess`."""
    require_between("ci_prob", ci_prob, 0, 1)
    counts = result.counts
    spare = (1 - ci_prob) / 2
    ends = np.empty((2, len(result.data)))
    exposure = counts.exposure[counts.fitted]
    for draws in joint_draws(result, Stream.EXCESS):
        excess = (draws.rate - draws.baseline) * exposure[draws.span]
        ends[:, draws.span] = np.quantile(excess, [spare, 1 - spare], axis=0)
    ends[:, np.isnan(result.baseline.rates(result.data))] = np.nan
    table = rate_table(result, TableOptions())
    expected = result.baseline_rates * counts.exposure
    columns = {
        "count": table["count"].to_numpy(),
        "baseline_count": expected,
        "excess": table["rate"].to_numpy() * counts.exposure - expected,
        "excess_lower": counts.by_row(ends[0]),
        "excess_upper": counts.by_row(ends[1]),
    }
    return with_ids(counts.titled(counts.ids), columns)


def compare_units(result: Result, a: Any, b: Any, ci_prob: float) -> pd.Series:
    """See :meth:`countshrink.Fit.compare_units`."""
    require_between("ci_prob", ci_prob, 0, 1)
    if len(set(result.locate([a, b]))) == 1:
        raise InputError(f"Both units are {a!r}. Name two.")
    draws = np.concatenate([chunk["rate"].values for chunk in unit_draws(result, [a, b])], axis=2)
    first, second = draws.reshape(-1, 2).T
    probs = [0.5, (1 - ci_prob) / 2, (1 + ci_prob) / 2]
    figures = {"prob_higher": np.mean(first > second) + np.mean(first == second) / 2}
    for name, values in (("ratio", first / second), ("difference", first - second)):
        figures |= with_ends(name, np.quantile(values, probs))
    return pd.Series(figures, name=f"{a} against {b}")
