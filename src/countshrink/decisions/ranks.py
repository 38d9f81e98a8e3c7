"""Where each unit stands among the others."""

from __future__ import annotations

import numpy as np
import pandas as pd

from countshrink.common import memory
from countshrink.common.arguments import require_between
from countshrink.custom_samplers.interface import Stream
from countshrink.decisions.table import with_ids
from countshrink.errors import InputError
from countshrink.result import Result

_LEAST_DRAWS = 200


def rank_table(result: Result, top: int, ci_prob: float, by: str) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.ranks`."""
    require_between("ci_prob", ci_prob, 0, 1)
    require_between("top", top, 0, np.inf)
    if by not in ("relative_risk", "rate"):
        raise InputError(f"by is 'relative_risk' or 'rate', not {by!r}.")
    posterior, counts = result.posterior, result.counts
    data = posterior.data
    size = len(posterior.data)
    rows = posterior.spread_rows(max(memory.MOST_UNIT_DRAWS // size, _LEAST_DRAWS))
    step = max(memory.CHUNK // (4 * size), 1)
    numbers = (len(rows) + 4 * min(step, len(rows))) * size
    memory.require(numbers, f"Ranking {size:,} units", "Fit them in groups, with by=.")
    ranks = np.empty((len(rows), size), dtype=np.int32)
    for start in range(0, len(rows), step):
        some = rows[start : start + step]
        stream = result.settings.stream(Stream.RANKS, start)
        values = posterior.draw(data, some, stream)["lam"]
        # A baseline that follows the covariates cancels them from the relative risk.
        if by == "rate" or isinstance(result.settings.baseline, float):
            values = posterior.rate(data, some, values)
        elif data.effects:
            values = values * np.exp(
                data.effects.beyond_baseline.at(posterior.theta["effects"][some])
            )
        # A discrete posterior has ties, which must not favour the earlier row.
        values = values * (1 + 1e-12 * np.random.default_rng(stream).random(values.shape))
        order = np.argsort(-values, axis=1)
        np.put_along_axis(ranks[start : start + step], order, np.arange(1, size + 1), axis=1)
    prob_top = (ranks <= top).mean(0)
    spare = (1 - ci_prob) / 2
    median, lower, upper = np.quantile(
        ranks, [0.5, spare, 1 - spare], axis=0, method="inverted_cdf", overwrite_input=True
    )
    columns = {"rank": median, "rank_lower": lower, "rank_upper": upper, "prob_top": prob_top}
    return with_ids(
        counts.titled(counts.ids), {name: counts.by_row(values) for name, values in columns.items()}
    )
