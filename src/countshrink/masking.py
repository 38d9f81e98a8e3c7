"""A table that is safe to publish, for a fit or for a group of fits."""

from __future__ import annotations

from dataclasses import asdict
from typing import Unpack

import pandas as pd

from countshrink.decisions import masking
from countshrink.decisions.options import TableKeywords, TableOptions
from countshrink.fit import Fit
from countshrink.groups import GroupFits


def masked_table(
    fit: Fit | GroupFits,
    below: int,
    *,
    signals: bool = False,
    min_eb05: float = 2.0,
    min_reports: float = 3,
    **options: Unpack[TableKeywords],
) -> pd.DataFrame:
    """:meth:`Fit.table`, or :meth:`Fit.signals`, with small counts hidden.

    A row whose count is under ``below``, or is known only as a range, keeps nothing but its id and
    the note ``masked``. Hotspots are listed among the other rows. ``fit`` may be the result of
    :func:`fit_groups`.
    """
    results = [one.result for one in (fit.values() if isinstance(fit, GroupFits) else [fit])]
    chosen = masking.options_for(results, below, TableOptions.given_to("masked_table", options))
    if signals:
        table = fit.signals(min_eb05=min_eb05, min_reports=min_reports, **asdict(chosen))
    else:
        table = fit.table(**asdict(chosen))
    table = masking.hide(table, below)
    masking.warn_of_leaks(results, table, below)
    return table.reset_index(drop=True)
