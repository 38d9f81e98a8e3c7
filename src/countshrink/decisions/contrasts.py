"""A unit against its baseline, the ordinary spread, or another unit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from countshrink.decisions.flags import q_values
from countshrink.errors import InputError
from countshrink.models.igeh import IGEH
from countshrink.models.prior import Prior
from countshrink.table import TableOptions, require_between, spread, with_ids

if TYPE_CHECKING:
    from countshrink.fit import Fit


def _before_note(table: pd.DataFrame, **columns: np.ndarray) -> pd.DataFrame:
    for name, values in columns.items():
        table.insert(table.shape[1] - 1, name, values)
    return table


def outlier_table(fit: Fit, fdr: float | None, options: dict[str, Any]) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.outliers`."""
    if not isinstance(fit.model.prior, IGEH):
        raise InputError(
            f"Outliers are the units in IGEH's tail, and this fit used {fit.model.prior.name}. "
            "Refit with prior='igeh', or use hotspots()."
        )
    if type(fit.model.prior).components is Prior.components:
        raise InputError("This subclass of IGEH has no tail component. Use hotspots().")
    if fdr is not None:
        require_between("fdr", fdr, 0, 1)
    chosen = TableOptions(**options)
    counts, table = fit.model.counts, fit.table(**options)
    prob = spread(counts, fit._summarise(chosen.probs, chosen.threshold).tail)
    eligible = counts.lower >= chosen.min_count
    if "direction" in options:
        high = table["rr_median"].to_numpy() > 1
        eligible &= high if chosen.direction == "high" else ~high
    q = q_values(np.where(eligible, prob, np.nan))
    table = _before_note(table, prob_outlier=prob, q_value=q)
    return table if fdr is None else table[(q <= fdr) & (prob >= chosen.min_prob)]


def excess_table(fit: Fit, ci_prob: float) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.excess`."""
    require_between("ci_prob", ci_prob, 0, 1)
    counts, posterior, baseline = fit.model.counts, fit._posterior, fit._baseline
    data, theta, spare = posterior.data, posterior.members.theta, (1 - ci_prob) / 2
    # The baseline is known for the members only, so units are drawn given those.
    rng = np.random.default_rng(fit.settings.stream(4))
    which = np.sort(rng.choice(len(theta["coef"]), posterior.size, p=posterior.members.weights))
    hyper = {name: values[which][None] for name, values in theta.items()}
    given = type(posterior)(posterior.hierarchy, hyper, data, posterior.cores)
    ends = np.empty((2, len(data)))
    for span in fit._chunks(len(data)):
        some, every = data[span], slice(None)
        rates = given.draw(some, every, fit.settings.stream(4, span.start))["lam"]
        base = np.exp(baseline.draws.level[which, None] + baseline.draws.slopes[which] @ some.X.T)
        excess = (rates * given.factor(some, every) - base) * some.exposure
        ends[:, span] = np.quantile(excess, [spare, 1 - spare], axis=0)
    ends[:, np.isnan(baseline.rates(data.X))] = np.nan
    table, expected = fit.table(), fit.baseline_rates * counts.exposure
    columns = {
        "count": table["count"].to_numpy(),
        "baseline_count": expected,
        "excess": table["rate"].to_numpy() * counts.exposure - expected,
        "excess_lower": spread(counts, ends[0]),
        "excess_upper": spread(counts, ends[1]),
    }
    return with_ids(counts, columns)


def compare_units(fit: Fit, a: Any, b: Any, ci_prob: float) -> pd.Series:
    """See :meth:`countshrink.Fit.compare_units`."""
    require_between("ci_prob", ci_prob, 0, 1)
    if len(set(fit._locate([a, b]))) == 1:
        raise InputError(f"Both units are {a!r}. Name two.")
    draws = np.concatenate([chunk["rate"].values for chunk in fit.unit_draws([a, b])], axis=2)
    first, second = draws.reshape(-1, 2).T
    probs = [0.5, (1 - ci_prob) / 2, (1 + ci_prob) / 2]
    figures = {"prob_higher": np.mean(first > second) + np.mean(first == second) / 2}
    for name, values in (("ratio", first / second), ("difference", first - second)):
        names = (name, f"{name}_lower", f"{name}_upper")
        figures |= dict(zip(names, np.quantile(values, probs), strict=True))
    return pd.Series(figures, name=f"{a} against {b}")


def with_signals(fit: Fit, options: dict[str, Any]) -> pd.DataFrame:
    """The table with the drug-safety columns, in input order."""
    counts, chosen = fit.model.counts, TableOptions(**options)
    summary = fit._summarise((0.05, 0.95), chosen.threshold)
    values = np.column_stack([np.exp(summary.mean_log), summary.quantiles])
    ebgm, eb05, eb95 = (spread(counts, column) / fit.baseline_rates for column in values.T)
    return _before_note(fit.table(**options), ebgm=ebgm, eb05=eb05, eb95=eb95)
