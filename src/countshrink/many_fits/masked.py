"""A table that is safe to publish, for a fit or for a group of fits."""

from __future__ import annotations

from typing import Unpack

import pandas as pd

from countshrink.common.options import takes
from countshrink.decisions.options import TableKeywords, TableOptions
from countshrink.fit import Fit
from countshrink.fitting.refits import masked_result
from countshrink.many_fits.group_fits import GroupFits


@takes(TableOptions, TableKeywords)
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

    A row whose count is small, or is known only as a range, keeps nothing but its id and the note
    ``masked``. The model is fitted again with each such count as a range, so that no figure depends
    on it; ``Model(..., mask_below=)`` saves the first fit. Hotspots are listed among the other
    rows.

    Parameters
    ----------
    fit
        A fit, or the result of :func:`fit_groups`.
    below
        Counts under this are hidden.
    signals
        Give :meth:`Fit.signals`.
    min_eb05, min_reports
        A ``signal`` has an ``eb05`` above the first, and a count of at least the second.
    **options
        The table's, as in :meth:`Fit.table`.

    Examples
    --------
    >>> int(cs.masked_table(fit, below=5)["count"].min())
    5
    """
    TableOptions(**options)  # A wrong one is refused before the second fit.
    if isinstance(fit, GroupFits):
        fit = fit.masked(below)
    else:
        fit = Fit(fit.model, masked_result(fit.result, below))
    if signals:
        table = fit.signals(min_eb05=min_eb05, min_reports=min_reports, **options)
    else:
        table = fit.table(**options)
    return table.reset_index(drop=True)
