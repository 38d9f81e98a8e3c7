"""The same units' counts in a new period, if their rates stay as they are."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from countshrink.errors import InputError
from countshrink.input import Counts
from countshrink.input.messages import listing
from countshrink.models.observations import LARGEST_COUNT, Array
from countshrink.table import require_between, spread, with_ids

if TYPE_CHECKING:
    from countshrink.fit import Fit


def per_unit(counts: Counts, name: str, values: Any) -> Array:
    """A number for each fitted unit, from one number, an array by row, or a Series by id."""
    if isinstance(values, pd.Series):
        wanted = pd.Index(counts.labels)
        index = values.index
        if isinstance(index, pd.MultiIndex):
            index = pd.Index([" / ".join(map(str, key)) for key in index])
        if index.is_unique and wanted[counts.fitted].isin(index).all():
            values = values.set_axis(index).reindex(wanted)
        elif not index.equals(pd.RangeIndex(len(counts))):
            raise InputError(
                f"The index of {name} is neither the units' ids nor their row numbers. Index it "
                "by id, or pass .to_numpy() to pair it by position."
            )
    try:
        values = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers: one, or one for each row.") from None
    if values.ndim and values.shape != (len(counts),):
        raise InputError(f"{name} has shape {values.shape}, and the fit has {len(counts)} rows.")
    values = np.broadcast_to(values, len(counts))[counts.fitted]
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise InputError(f"{name} is missing or negative for {listing(counts.units[bad])}.")
    return values


def forecast_table(fit: Fit, exposure: Any, observed: Any, ci_prob: float) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.forecast`."""
    require_between("ci_prob", ci_prob, 0, 1)
    counts = fit.model.counts
    exposure = per_unit(counts, "exposure", exposure)
    y = None if observed is None else per_unit(counts, "observed", observed)
    rng, spare = np.random.default_rng(fit.settings.stream(5)), (1 - ci_prob) / 2
    results = np.empty((3, len(exposure)))
    for span, chunk in zip(fit._chunks(len(exposure)), fit.unit_draws(), strict=True):
        rates = chunk["rate"].values.reshape(-1, span.stop - span.start)
        mean = np.minimum(rates * exposure[span], LARGEST_COUNT)
        future = rng.poisson(mean)
        results[:2, span] = np.quantile(future, [spare, 1 - spare], axis=0, method="inverted_cdf")
        if y is not None:
            log_mass = special.xlogy(y[span], mean) - mean - special.gammaln(y[span] + 1)
            results[2, span] = special.logsumexp(log_mass, axis=0) - np.log(len(mean))
    columns = {
        "exposure": exposure,
        "forecast": fit.table()["rate"].to_numpy()[counts.fitted] * exposure,
        "forecast_lower": results[0],
        "forecast_upper": results[1],
        **({} if y is None else {"observed": y, "log_score": results[2]}),
    }
    return with_ids(counts, {name: spread(counts, values) for name, values in columns.items()})
