"""Drug safety: the shrunk reporting ratio, the rule for a signal, and the classical ratios."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from countshrink.common.arrays import Array
from countshrink.data.counts import Counts
from countshrink.decisions.options import TableOptions
from countshrink.decisions.table import rate_table, with_columns
from countshrink.errors import InputError
from countshrink.result import Result
from countshrink.standardise.margins import Margins

_Z = float(special.ndtri(0.975))


@dataclass(frozen=True)
class SignalRule:
    """A signal has an EB05 above ``min_eb05``, and at least ``min_reports``."""

    min_eb05: float = 2.0
    min_reports: float = 3

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not value >= 0:
                raise InputError(f"{name} must be 0 or more. Got {value!r}.")

    def __str__(self) -> str:
        reports = f"{self.min_reports:g} report{'s' * (self.min_reports != 1)}"
        return f"an EB05 above {self.min_eb05:g} and at least {reports}"


def _reporting_ratios(a: Array, margins: Margins) -> dict[str, Array]:
    """The PRR (Evans and others 2001) and the ROR (van Puijenbroek and others 2002).

    ``a`` has both drug and event, ``b`` the drug alone, ``c`` the event alone, and ``d`` neither.
    """
    b = margins.drug - a
    c = margins.event - a
    d = margins.total - a - b - c
    columns = dict[str, Array]()
    with np.errstate(divide="ignore", invalid="ignore"):
        for name, ratio, variance in (
            ("prr", a / (a + b) / (c / (c + d)), 1 / a - 1 / (a + b) + 1 / c - 1 / (c + d)),
            ("ror", a * d / (b * c), 1 / a + 1 / b + 1 / c + 1 / d),
        ):
            factor = np.exp(_Z * np.sqrt(np.where(np.isfinite(variance), variance, np.nan)))
            columns |= {
                name: ratio,
                f"{name}_lower": ratio / factor,
                f"{name}_upper": ratio * factor,
            }
    return columns


def _information(observed: Array, expected: Array) -> dict[str, Array]:
    """The information component, with its gamma interval (Norén, Hopstadius and Bate 2013)."""
    shape = observed + 0.5
    rate = expected + 0.5
    ends = (special.gammaincinv(shape, prob) for prob in (0.025, 0.975))
    values = (np.log2(top / rate) for top in (shape, *ends))
    return dict(zip(("ic", "ic025", "ic975"), values, strict=True))


def _classical(counts: Counts) -> dict[str, Array]:
    known = np.where(counts.fitted & (counts.lower == counts.upper), counts.lower, np.nan)
    columns = _reporting_ratios(known, counts.margins) if counts.margins else {}
    return columns | (_information(known, counts.exposure) if counts.expected else {})


def signal_table(result: Result, options: TableOptions, rule: SignalRule) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.signals`."""
    counts = result.counts
    summary = result.summarise((0.05, 0.95), options.threshold)
    values = np.column_stack([np.exp(summary.mean_log), summary.quantiles])
    ebgm, eb05, eb95 = (counts.by_row(column) / result.baseline_rates for column in values.T)
    signal = (eb05 > rule.min_eb05) & counts.listable(rule.min_reports)
    columns = {"ebgm": ebgm, "eb05": eb05, "eb95": eb95, "signal": signal, **_classical(counts)}
    table = with_columns(rate_table(result, options), columns)
    return table.sort_values("eb05", ascending=False, kind="stable")
