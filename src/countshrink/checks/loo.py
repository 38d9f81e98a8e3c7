"""Leave-one-out cross-validation, on the likelihood with each unit's rate integrated out.

Given its own ``lam``, a unit predicts itself, and the score would be far too good.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from countshrink.checks.convergence import diagnostics
from countshrink.common import compat, memory
from countshrink.errors import InputError
from countshrink.inference_data import dataset, log_likelihood_group
from countshrink.result import HoldsResult, Result

_LEAST_DRAWS = 400


def loo(result: Result) -> Any:
    """See :meth:`countshrink.Fit.loo`."""
    result.prior.require_generative("Leave-one-out cross-validation")
    posterior = result.posterior
    units = len(result.data)
    rows = posterior.spread_rows(max(memory.MOST_UNIT_DRAWS // units, _LEAST_DRAWS))
    what = f"Cross-validating {units:,} units"
    memory.require(5 * len(rows) * units, what, "Compare priors on a random sample of the rows.")
    groups = {
        "posterior": dataset(result, {"alpha": posterior.theta["alpha"][rows][None]}),
        "log_likelihood": log_likelihood_group(result, rows, chains=1),
    }
    ess = diagnostics(result)["ess_bulk"].mean()
    return compat.loo(compat.container(groups), float(np.fmin(ess / len(rows), 1.0)))


def _require_same_data(results: Mapping[str, Result]) -> None:
    (first, result), *others = results.items()
    a = result.counts
    for name, other in others:
        b = other.counts
        pairs: list[Any] = [(a.observations.lower, b.observations.lower), (a.units, b.units)]
        pairs += [(a.observations.upper, b.observations.upper), (a.truncated, b.truncated)]
        pairs += [tuple(one.cases.counts if one.cases else [] for one in (a, b))]
        if not all(np.array_equal(*pair) for pair in pairs):
            raise InputError(
                f"{first!r} and {name!r} were fitted to different units or counts, so their scores "
                "do not compare. Fit both to the same rows, in the same order."
            )


def compare(fits: Mapping[str, HoldsResult]) -> pd.DataFrame:
    """Rank fits of the same counts by their leave-one-out score, best first.

    The columns are ``elpd`` and its ``se``, the shortfall ``elpd_diff`` from the best and its
    ``dse``, the effective number of parameters ``p``, and how many units' scores are
    ``unreliable`` (Pareto k above 0.7). They are the same on any ArviZ.

    Parameters
    ----------
    fits
        A dict of fits by name.

    Examples
    --------
    >>> gamma = cs.Model.from_counts(fit.model.counts, prior="pg").fit(random_seed=1)
    >>> ranking = cs.compare({"igeh": fit, "pg": gamma})
    """
    if not isinstance(fits, Mapping) or not all(hasattr(fit, "result") for fit in fits.values()):
        raise InputError("compare takes fits by name, such as {'eh': fit_a, 'pg': fit_b}.")
    if not fits:
        raise InputError("There are no fits to compare.")
    results = {name: fit.result for name, fit in fits.items()}
    _require_same_data(results)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")  # It has a column.
        parts = {name: compat.loo_parts(loo(result)) for name, result in results.items()}
    best = max(parts.values(), key=lambda part: part["elpd"])
    rows = {
        name: {
            "elpd": part["elpd"],
            "se": part["se"],
            "elpd_diff": best["elpd"] - part["elpd"],
            "dse": np.std(best["pointwise"] - part["pointwise"]) * np.sqrt(len(part["pointwise"])),
            "p": part["p"],
            "unreliable": int((part["pareto_k"] > 0.7).sum()),
        }
        for name, part in parts.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").sort_values("elpd", ascending=False)
