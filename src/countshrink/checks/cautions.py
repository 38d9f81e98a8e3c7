"""What a user should know about a fit, beyond its convergence."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from countshrink.models.observations import LARGEST_COUNT

if TYPE_CHECKING:
    from countshrink.fit import Fit

#: Fewer units than this cannot show that their spread is narrow.
_ENOUGH_UNITS = 20
#: EH is about 1.2 times too wide on data that suit it, and 2 or more where rates are equal.
_TOO_WIDE = 1.35


def _cannot_shrink(fit: Fit) -> str | None:
    """Compare the spread of the middle 60% of raw rates with that of replicates."""
    posterior, data = fit._posterior, fit.model.counts.observations
    if fit.sampler == "exact" or len(data) < _ENOUGH_UNITS or data.truncated:
        return None
    data = data[np.flatnonzero(~data.censored)[:: len(data) // 2000 + 1]]
    if len(data) < _ENOUGH_UNITS:
        return None
    rng, rows = np.random.default_rng(fit.settings.stream(6)), posterior.spread_rows(100)
    eta = data.exposure * posterior.factor(data, rows)
    lam = posterior.draw_population(data, rows, rng)
    replicas = rng.poisson(np.minimum(lam * eta, LARGEST_COUNT))

    def spread(y: np.ndarray) -> np.ndarray:
        ends = np.quantile(np.log((y + rng.random(eta.shape) + 0.5) / eta), [0.2, 0.8], axis=1)
        return ends[1] - ends[0]

    ratio = spread(replicas) / spread(data.lower)
    if len(rows) < 100 or np.mean(ratio > 1) < 0.99 or np.median(ratio) < _TOO_WIDE:
        return None
    name = fit.model.prior.name
    advice = "the default hyperpriors" if name == "igeh" else "the default prior, igeh"
    return (
        f"The {name} prior cannot shrink these data: its units spread {np.median(ratio):.1f} times "
        f"as widely as the counts do, so noise will pass for hotspots. Use {advice}."
    )


def cautions(fit: Fit) -> list[str]:
    """Each caution that applies."""
    if not fit.model.counts.observations.lower.any():
        return [
            "No unit is known to have had an event, so the prior decides the scale of the rates. "
            "Read them as rough upper limits."
        ]
    return [message] if (message := _cannot_shrink(fit)) else []
