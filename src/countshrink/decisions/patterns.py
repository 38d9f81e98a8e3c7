"""What a model of space or time adds to the table: clusters, changes, alerts and forecasts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from countshrink.decisions.alerts import alert_table
from countshrink.decisions.clusters import cluster_numbers, cluster_table
from countshrink.decisions.forecast import forecast_table
from countshrink.decisions.options import TableOptions
from countshrink.decisions.signals import SignalRule, signal_table
from countshrink.decisions.table import rate_table, with_columns
from countshrink.decisions.trends import trend_table
from countshrink.result import Result

#: The probability with which all the units of all clusters pass the threshold.
CLUSTER_PROB = 0.95


@dataclass(frozen=True, eq=False)
class Patterns:
    """The findings under one set of the table's options. Each is worked out on first use."""

    result: Result
    options: TableOptions

    @classmethod
    def of(cls, result: Result, options: TableOptions) -> Patterns:
        """The fit's last ones, if they had the same options."""
        if options not in result.patterns:
            result.patterns = {options: cls(result, options)}
        return result.patterns[options]

    @cached_property
    def cluster_of(self) -> np.ndarray:
        """Each unit's cluster, from 1, or 0."""
        options = self.options
        return cluster_numbers(self.result, options.threshold, CLUSTER_PROB, options.direction)[0]

    @cached_property
    def clusters(self) -> pd.DataFrame:
        options = self.options
        return cluster_table(
            self.result, options.threshold, CLUSTER_PROB, options.direction, options.ci_prob
        )

    @cached_property
    def trends(self) -> pd.DataFrame:
        return trend_table(self.result, self.options.ci_prob)

    @cached_property
    def alerts(self) -> pd.DataFrame:
        return alert_table(self.result, self.options, period=None, one_sided=True)

    @cached_property
    def forecast(self) -> pd.DataFrame:
        return forecast_table(self.result, None, None, None, self.options.ci_prob)

    def by_unit(self) -> dict[str, pd.Series]:
        """Each unit's cluster, change and forecast, where the model has them."""
        structure = self.result.counts.structure
        columns = {}
        if structure and structure.graph:
            columns["cluster"] = pd.Series(self.cluster_of, dtype="Int64").mask(
                self.cluster_of == 0
            )
        if structure and structure.calendar:
            for name, table in (("change", self.trends), ("forecast", self.forecast)):
                columns |= {key: table[key] for key in (name, f"{name}_lower", f"{name}_upper")}
        return columns

    def columns(self) -> dict[str, pd.Series]:
        """A value for each of the table's rows. A unit's forecast stands in its latest."""
        if (structure := self.result.counts.structure) is None:
            return {}
        every = pd.RangeIndex(len(self.result.counts))
        columns = {}
        for name, values in self.by_unit().items():
            if name == "forecast":
                columns["alert"] = pd.Series(every.isin(self.alerts.index))
            if name.startswith("forecast"):
                columns[name] = values.set_axis(structure.latest_rows()).reindex(every)
            else:
                columns[name] = values.iloc[structure.unit_of].set_axis(every)
        return columns


def full_table(
    result: Result, options: TableOptions, rule: SignalRule | None = None
) -> pd.DataFrame:
    """The table of Python, the command and the report. With a ``rule``, it is ranked by signal."""
    table = rate_table(result, options) if rule is None else signal_table(result, options, rule)
    if options.fdr is None:
        return table
    return with_columns(table, Patterns.of(result, options).columns())
