"""The fits of several groups, and their tables as one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from countshrink.common.arguments import whole
from countshrink.common.options import takes
from countshrink.data.counts import Counts
from countshrink.data.hidden.masking import mask_together
from countshrink.data.rows import Rows
from countshrink.decisions.masking import hide
from countshrink.decisions.options import TableKeywords, TableOptions
from countshrink.fit import Fit
from countshrink.fitting.refits import fit_again
from countshrink.model import Model


class EmptyGroup(NamedTuple):
    """A group with no row to fit, and the places of its rows in the input."""

    key: Any
    places: np.ndarray
    rows: Rows
    reason: str

    def table(self, like: pd.DataFrame) -> pd.DataFrame:
        """Its rows in the columns of another group's table, with no estimates."""
        own = self.rows
        width = self.rows.ids.shape[1]
        count = np.where(own.lower == own.upper, own.lower, np.nan)
        given = {"count": count, "exposure": own.exposure, "note": own.notes}
        blanks = {"b": False, "f": np.nan, "i": pd.array([pd.NA] * len(count), "Int64")}
        results = {k: given.get(k, blanks.get(v.kind, "")) for k, v in like.dtypes[width:].items()}
        return own.ids.set_axis(like.columns[:width], axis=1).assign(**results)


class GroupFits(dict[Any, Fit[Model]]):
    """Fits by group. Each group has its own population, baseline and false-discovery list.

    A group with no row to fit has no fit, and its rows stay in the table with their notes.
    """

    def __init__(
        self,
        fits: dict[Any, Fit[Model]],
        by: list[str],
        rows: list[np.ndarray],
        empty: Sequence[EmptyGroup] = (),
    ) -> None:
        super().__init__(fits)
        self._by, self._rows, self._empty = by, rows, empty

    def _stack(self, method: str, options: Mapping[str, Any]) -> pd.DataFrame:
        parts: list[tuple[Any, np.ndarray, pd.DataFrame, Counts | Rows]] = [
            (key, rows, getattr(fit, method)(**options), fit.result.counts)
            for (key, fit), rows in zip(self.items(), self._rows, strict=True)
        ]
        if method in ("table", "signals"):
            like = parts[0][2]
            below = next(iter(self.values())).result.counts.mask_below
            parts += [(e.key, e.places, hide(e.table(like), below), e.rows) for e in self._empty]
        tables = []
        for key, rows, table, counts in parts:
            values = key if len(self._by) > 1 else (key,)
            for name, value in reversed(list(zip(self._by, values, strict=True))):
                if name not in counts.ids:
                    table.insert(0, f"{name}_id" if name in table else name, value)
            # Summed repeats and dropped totals leave fewer rows than came in.
            whole_group = len(counts.ids) == len(rows)
            tables.append(
                table.set_axis(rows[table.index] if whole_group else rows[:1].repeat(len(table)))
            )
        return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)

    def masked(self, below: int) -> GroupFits:
        """The groups fitted again, with each count under ``below`` as a range."""
        tables = [fit.result.counts for fit in self.values()]
        if whole("mask_below", below, 1) <= tables[0].mask_below:
            return self
        masked = mask_together(tables, group_labels(self, self._by), below)
        fits = {}
        for (key, fit), counts in zip(self.items(), masked, strict=True):
            result = fit_again(fit.result, counts)
            fits[key] = Fit(
                Model.from_counts(counts, prior=result.prior, hyperpriors=result.hyperpriors),
                result,
            )
        return GroupFits(fits, self._by, self._rows, self._empty)

    @takes(TableOptions, TableKeywords)
    def table(self, **options: Unpack[TableKeywords]) -> pd.DataFrame:
        """Every group's :meth:`Fit.table`, in the order of the input."""
        return self._stack("table", options)

    @takes(TableOptions, TableKeywords, fdr=0.05)
    def units(self, **options: Unpack[TableKeywords]) -> pd.DataFrame:
        """Every fitted group's :meth:`Fit.units`."""
        return self._stack("units", options)

    def hotspots(self, fdr: float = 0.05, threshold: float = 1.0, **options: Any) -> pd.DataFrame:
        """Every group's :meth:`Fit.hotspots`."""
        return self._stack("hotspots", {"fdr": fdr, "threshold": threshold, **options})

    def signals(
        self, *, min_eb05: float = 2.0, min_reports: float = 3, **options: Unpack[TableKeywords]
    ) -> pd.DataFrame:
        """Every group's :meth:`Fit.signals`, ranked together."""
        table = self._stack(
            "signals", {"min_eb05": min_eb05, "min_reports": min_reports, **options}
        )
        return table.sort_values("eb05", ascending=False, kind="stable")


def group_labels(keys: Iterable[Any], by: list[str]) -> pd.DataFrame:
    """A row for each group."""
    return pd.DataFrame([key if len(by) > 1 else (key,) for key in keys], columns=by)
