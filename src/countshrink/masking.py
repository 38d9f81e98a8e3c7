"""A table that is safe to publish, for a fit or for a group of fits."""

from __future__ import annotations

from dataclasses import asdict
from typing import Unpack

import pandas as pd

from countshrink.decisions import masking
from countshrink.decisions.table import TableKeywords, TableOptions
from countshrink.fit import Fit
from countshrink.groups import GroupFits


def masked_table(
    fit: Fit | GroupFits, below: int, *, signals: bool = False, **options: Unpack[TableKeywords]
) -> pd.DataFrame:
    """:meth:`Fit.table`, or :meth:`Fit.signals`, with small counts hidden.

    A row whose count is under ``below``, or is known only as a range, keeps nothing but its id and
    the note ``masked``. Hotspots are listed among the other rows. ``fit`` may be the result of
    :func:`fit_groups`.
    """
    results = [one.result for one in (fit.values() if isinstance(fit, GroupFits) else [fit])]
    chosen = masking.options_for(results, below, TableOptions.given_to("masked_table", options))
    table = masking.hide((fit.signals if signals else fit.table)(**asdict(chosen)), below)
    masking.warn_of_leaks(results, table, below)
    return table
