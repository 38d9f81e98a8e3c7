"""The same units' counts in a new period, if their rates stay as they are."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from countshrink.arguments import require_between
from countshrink.custom_samplers.interface import Stream
from countshrink.decisions.table import TableOptions, rate_table, with_ids
from countshrink.inference_data import unit_draws
from countshrink.input.align import per_unit
from countshrink.models.observations import LARGEST_COUNT
from countshrink.result import Result


def forecast_table(result: Result, exposure: Any, observed: Any, ci_prob: float) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.forecast`."""
    require_between("ci_prob", ci_prob, 0, 1)
    counts = result.counts
    exposure = per_unit(counts, "exposure", exposure)
    y = None if observed is None else per_unit(counts, "observed", observed)
    rng, spare = result.settings.rng(Stream.FORECAST), (1 - ci_prob) / 2
    results = np.empty((3, len(exposure)))
    for span, chunk in zip(result.chunks(len(exposure)), unit_draws(result), strict=True):
        rates = chunk["rate"].values.reshape(-1, span.stop - span.start)
        mean = np.minimum(rates * exposure[span], LARGEST_COUNT)
        future = rng.poisson(mean)
        results[:2, span] = np.quantile(future, [spare, 1 - spare], axis=0, method="inverted_cdf")
        if y is not None:
            log_mass = special.xlogy(y[span], mean) - mean - special.gammaln(y[span] + 1)
            results[2, span] = special.logsumexp(log_mass, axis=0) - np.log(len(mean))
    columns = {
        "exposure": exposure,
        "forecast": rate_table(result, TableOptions())["rate"].to_numpy()[counts.fitted] * exposure,
        "forecast_lower": results[0],
        "forecast_upper": results[1],
        **({} if y is None else {"observed": y, "log_score": results[2]}),
    }
    return with_ids(counts, {name: counts.by_row(values) for name, values in columns.items()})
