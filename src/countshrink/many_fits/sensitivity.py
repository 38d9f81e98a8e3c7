"""Does the answer depend on the sampler, or on the prior?"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from countshrink.checks.convergence import scalar_draws
from countshrink.custom_samplers.registry import samplers_for
from countshrink.decisions.table import with_ids
from countshrink.errors import InputError
from countshrink.fit import Fit
from countshrink.model import Model
from countshrink.models.prior import Prior
from countshrink.models.registry import get_prior


def _every_draw(fit: Fit) -> tuple[np.ndarray, int]:
    """Logs of all that moves, shaped (variable, chain, draw), and how many are not units."""
    scalars = [
        v if k.startswith("coef") else np.log(v) for k, v in scalar_draws(fit.result).items()
    ]
    scalars = [values for values in scalars if np.ptp(values) > 0]
    lam = np.concatenate([chunk["lam"].values for chunk in fit.unit_draws()], axis=2)
    return np.array([*scalars, *np.log(np.maximum(lam, 1e-300)).transpose(2, 0, 1)]), len(scalars)


def compare_samplers(
    model: Model, samplers: Sequence[str] | None = None, **options: Any
) -> pd.DataFrame:
    """Fit a model with each sampler, and compare them.

    ``seconds`` counts adaptation and not compilation. ``least_ess`` is the least bulk ESS over
    all parameters and units, and ``inefficiency`` is the units' mean draws per effective draw.
    ``largest_z`` and ``rms_z`` are gaps between posterior means of logs, from the first sampler's,
    in Monte Carlo errors: chance alone gives about 3 and 1.

    Parameters
    ----------
    model
        A model under a fully Bayesian prior.
    samplers
        Their names. By default, those that suit the model.
    **options
        Those of :meth:`Model.fit`.

    Examples
    --------
    >>> speeds = cs.compare_samplers(model, ["collapsed", "nuts"])  # doctest: +SKIP
    """
    from arviz_stats.base import array_stats

    model.prior.require_generative("Comparing samplers")
    rows, first = {}, None
    offered = samplers_for(model.hierarchy, model.counts.observations)
    # The field sampler takes part where it is the first choice.
    for sampler in samplers or (offered[0], *(name for name in offered[1:] if name != "field")):
        if sampler in ("collapsed", "field"):  # Load its kernels before the clock starts.
            model.fit(sampler, **options).idata  # noqa: B018
        fit = model.fit(sampler, **options)
        seconds = fit.idata.posterior.attrs["sampling_time"]
        draws, scalars = _every_draw(fit)
        ess = array_stats.ess(draws, method="bulk")
        mean = draws.mean((1, 2))
        error = draws.var((1, 2)) / array_stats.ess(draws, method="mean")
        z = np.array([np.nan]) if first is None else (mean - first[0]) / np.sqrt(error + first[1])
        first = first or (mean, error)
        rows[sampler] = {
            "seconds": seconds,
            "least_ess": ess.min(),
            "ess_per_second": ess.min() / seconds,
            "inefficiency": np.mean(draws[0].size / ess[scalars:]),
            "largest_z": np.abs(z).max(),
            "rms_z": np.sqrt(np.mean(z**2)),
            "converged": fit.converged,
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def compare_priors(
    model: Model,
    priors: Sequence[str | Prior] | Mapping[str, str | Prior] = ("igeh", "ig", "eh", "pg"),
    *,
    fdr: float = 0.05,
    threshold: float = 1.0,
    direction: str = "high",
    method: str = "calibrated",
    **options: Any,
) -> pd.DataFrame:
    """Refit a model's data under each prior, and list every unit that any of them flags.

    Each prior has a column of flags and one of relative risks, and ``agree`` says whether all
    flag the unit. The calibrated list hardly depends on the prior: ``method="posterior"`` shows
    each prior's own.

    Parameters
    ----------
    model
        The model whose data are fitted.
    priors
        Names or priors, or a dict of them by the name to show.
    fdr, threshold, direction, method
        As in :meth:`Fit.hotspots`.
    **options
        Those of :meth:`Model.fit`.

    Examples
    --------
    >>> flags = cs.compare_priors(model, ["igeh", "pg"], draws=200)
    """
    if not isinstance(priors, Mapping):
        names = [get_prior(prior).name for prior in priors]
        if len(set(names)) < len(names):
            raise InputError("Two priors have the same name. Pass a dict, to name each.")
        priors = dict(zip(names, priors, strict=True))
    flags, risks = {}, {}
    for name, prior in priors.items():
        other = Model.from_counts(model.counts, prior=prior, hyperpriors=model.hyperpriors)
        fit = other.fit(**options)
        table = fit.table(fdr=fdr, threshold=threshold, direction=direction, method=method)
        flags[name] = table["hotspot"].to_numpy(bool, na_value=False)
        risks[f"relative_risk_{name}"] = table["relative_risk"].to_numpy()
    agree = np.all(list(flags.values()), axis=0)
    table = with_ids(model.counts.titled(model.counts.ids), {**flags, "agree": agree, **risks})
    return table[np.any(list(flags.values()), axis=0)]
