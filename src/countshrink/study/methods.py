"""The methods that a study compares.

A method is a function of ``(y, exposure, rng)`` that returns a frame or a dict with a value for
each unit under ``rate``. It may add ``rate_lower`` and ``rate_upper``, a 95% interval, and
``above_1`` and ``above_2``, its 5% false-discovery lists of rates above 1 and above 2.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from countshrink.common.arrays import Array
from countshrink.errors import CountshrinkWarning
from countshrink.fit import Fit
from countshrink.fitting.sampling import Sampling
from countshrink.model import Model, fit_silently
from countshrink.models.prior import Prior

Method = Callable[[Array, Array, np.random.Generator], Mapping[str, Any]]

FDR = 0.05
THRESHOLDS = (1, 2)


@dataclass(frozen=True)
class PriorMethod:
    """A method that is one of countshrink's fits, with one chain of ``draws``.

    Its lists are those of :meth:`Fit.hotspots` with ``baseline=1``. Under ``"ml"`` they are exact
    one-sided tests with Benjamini and Hochberg's rule.

    Parameters
    ----------
    prior, hyperpriors
        As in :class:`Model`.
    draws
        The chain's length.
    method
        As in :meth:`Fit.hotspots`.

    Examples
    --------
    >>> fixed = cs.study.PriorMethod(cs.EH(gamma=2), "paper")
    """

    prior: str | Prior
    hyperpriors: str = "default"
    draws: int = 400
    method: str = "calibrated"

    def fit(
        self,
        y: Array,
        exposure: Array,
        rng: np.random.Generator,
        sampler: str = "auto",
        tune: int | None = None,
        **options: Any,
    ) -> Fit:
        """The fit, on one core and with no verdict."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CountshrinkWarning)  # Cautions are for real data.
            model = Model.from_arrays(y, exposure, prior=self.prior, hyperpriors=self.hyperpriors)
        sampling = Sampling(
            sampler,
            self.draws,
            tune,
            chains=1,
            cores=1,
            random_seed=rng,
            baseline=1.0,
            options=options,
        )
        return fit_silently(model, sampling)

    def __call__(self, y: Array, exposure: Array, rng: np.random.Generator) -> dict[str, Any]:
        fit = self.fit(y, exposure, rng)
        found: dict[str, Any] = {"troubled": bool(fit.result.draws.problems)}
        for threshold in THRESHOLDS:
            table = fit.table(fdr=FDR, threshold=threshold, method=self.method)
            found[f"above_{threshold}"] = table["hotspot"].to_numpy()
        return found | {k: table[k].to_numpy() for k in ("rate", "rate_lower", "rate_upper")}


#: The paper's six methods as it ran them, and countshrink's default.
METHODS: dict[str, Method] = {
    "IG": PriorMethod("ig", "paper", method="posterior"),
    "EH": PriorMethod("eh", "paper", method="posterior"),
    "GH": PriorMethod("gh-eb", method="posterior"),
    "PG": PriorMethod("pg", "paper", method="posterior"),
    "KW": PriorMethod("kw", method="posterior"),
    "ML": PriorMethod("ml"),
    "IGEH": PriorMethod("igeh"),
}
