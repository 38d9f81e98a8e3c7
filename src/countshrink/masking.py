"""A table that is safe to publish, for a fit or for a group of fits."""

from __future__ import annotations

from dataclasses import asdict
from typing import Unpack

import pandas as pd

from countshrink.decisions.options import TableKeywords, TableOptions
from countshrink.fit import Fit
from countshrink.groups import GroupFits
from countshrink.sampling import masked_result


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
    the note ``masked``. The model is fitted again with each such count as a range, so that no
    figure depends on it; ``Model(..., mask_below=)`` saves the first fit. Hotspots are listed among
    the other rows. ``fit`` may be the result of :func:`fit_groups`.
    """
    chosen = asdict(TableOptions.given_to("masked_table", options))
    if isinstance(fit, GroupFits):
        fit = fit.masked(below)
    else:
        fit = Fit(fit.model, masked_result(fit.result, below))
    if signals:
        table = fit.signals(min_eb05=min_eb05, min_reports=min_reports, **chosen)
    else:
        table = fit.table(**chosen)
    return table.reset_index(drop=True)
