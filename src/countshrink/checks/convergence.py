"""R-hat and effective sample sizes from ArviZ, and the verdict that follows from them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from countshrink.inference_data import keeps_units, posterior_group
from countshrink.models.custom import ROUGH
from countshrink.result import Result

MOST_RHAT = 1.01
LEAST_ESS = 400
#: How many units are diagnosed, where a sampler moves them by a Markov chain.
_UNITS = 60


class Verdict(NamedTuple):
    """Whether the fit can be trusted, and one line that says so or says what to do."""

    converged: bool
    text: str


def scalar_draws(result: Result) -> dict[str, np.ndarray]:
    """The draws of each hyperparameter and coefficient."""
    hyper = result.draws.hyper
    draws = {name: values for name, values in hyper.items() if values.ndim == 2}
    draws = {name: draws[name] for name in draws if name not in result.hierarchy.idle}
    labels = result.counts.covariates
    return draws | {f"coef[{label}]": hyper["coef"][..., k] for k, label in enumerate(labels)}


def _unit_draws(result: Result) -> dict[str, np.ndarray]:
    """The most extreme units by count, exposure, raw rate and covariates, and a spread of others.

    Our own samplers draw units exactly, so they mix at least as well as the rest.
    """
    if result.settings.sampler in ("collapsed", "field", "exact") or not keeps_units(result):
        return {}
    data = result.data
    lam = posterior_group(result)["lam"].values
    keys = [data.midpoint, data.exposure, (data.midpoint + 0.5) / data.exposure]
    keys += [np.abs(data.X - data.X.mean(0)) @ (1 / data.x_sd)] if data.X.shape[1] else []
    ends = [np.argsort(key)[part] for key in keys for part in (slice(3), slice(-5, None))]
    even = np.linspace(0, len(data) - 1, _UNITS // 2).astype(int)
    chosen = np.unique(np.concatenate([*ends, even]))
    return {f"lam[{result.counts.units[i]}]": lam[..., i] for i in chosen}


def _effect_draws(result: Result) -> dict[str, np.ndarray]:
    if (effects := result.data.effects) is None:
        return {}
    places = effects.watched(result.posterior.theta["effects"])
    draws = result.draws.hyper["effects"]
    return {effects.label(place): draws[..., place] for place in places}


def diagnose(draws: dict[str, np.ndarray]) -> pd.DataFrame:
    """A row for each variable. R-hat needs two chains, so a single one is split in half."""
    from arviz_stats.base import array_stats

    values = np.array(list(draws.values()) or np.empty((0, 1, 1)))
    with np.errstate(over="ignore"):  # A count with no upper limit leaves its rate no moments.
        moments = {"mean": values.mean((1, 2)), "sd": values.std((1, 2))}
    table = pd.DataFrame(moments, index=list(draws), dtype=float)
    table[["ess_bulk", "ess_tail", "r_hat"]] = np.nan
    moving = np.ptp(values, axis=(1, 2)) > 0
    if moving.any() and values.shape[2] >= 8:
        values, half = values[moving], values.shape[2] // 2
        chains = values if values.shape[1] > 1 else values[:, 0, : 2 * half].reshape(-1, 2, half)
        table.loc[moving, "ess_bulk"] = array_stats.ess(values, method="bulk")
        table.loc[moving, "ess_tail"] = array_stats.ess(values, method="tail", prob=(0.05, 0.95))
        table.loc[moving, "r_hat"] = array_stats.rhat(chains)
    return table


def diagnostics(result: Result) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.diagnostics`."""
    if result.diagnostics is None:
        result.diagnostics = diagnose(
            scalar_draws(result) | _effect_draws(result) | _unit_draws(result)
        )
    return result.diagnostics.copy()


def verdict(result: Result) -> Verdict:
    """See :attr:`countshrink.Fit.verdict`."""
    hyper = result.hierarchy.hyper
    faults = list(result.draws.problems)
    fixed = [name for name, value in hyper.items() if isinstance(value, float)]
    nothing_free = len(fixed) == len(hyper) and not result.counts.covariates
    if result.settings.sampler == "exact" or (
        result.settings.sampler == "collapsed" and nothing_free
    ):
        if faults:
            return Verdict(False, f"Not converged: {'; '.join(faults)}.")
        return Verdict(True, "Converged: computed directly, with no Markov chain to diagnose.")
    table = diagnostics(result).drop(fixed, errors="ignore")
    if "typical_rate" in fixed:  # Then beta is a function of the others.
        table = table.drop("beta")
    ess = table["ess_bulk"].fillna(0)
    r_hat = table["r_hat"].fillna(np.inf)
    if result.settings.draws < 8:
        faults.append("there are too few draws to tell")
    else:
        if r_hat.max() > MOST_RHAT:
            faults.append(f"R-hat is {r_hat.max():.3f} for {r_hat.idxmax()}, over {MOST_RHAT}")
        if ess.min() < LEAST_ESS:
            faults.append(f"bulk ESS is {ess.min():.0f} for {ess.idxmin()}, under {LEAST_ESS}")
    divergent = int(np.sum(result.draws.stats.get("diverging", 0)))
    if divergent:
        faults.append(f"{divergent} of the draws diverged")
    if not faults:
        return Verdict(
            True,
            f"Converged: R-hat at most {r_hat.max():.3f}, bulk ESS at least {ess.min():,.0f}.",
        )
    more = result.settings.draws * int(np.clip(np.ceil(2 * LEAST_ESS / max(ess.min(), 1)), 2, 20))
    advice = f"raise draws (--draws) to {max(more, 200)}"
    if ROUGH in faults:
        advice = "smooth it, or give each part of a mixture a place in the prior's components()"
    elif result.settings.sampler == "field":
        advice = "try sampler='nuts'" if result.draws.problems else advice
    elif result.data.effects:
        advice = f"use the field sampler, or {'raise target_accept' if divergent else advice}"
    elif result.settings.sampler != "collapsed" and result.draws.problems:
        advice = "use the collapsed sampler, which moves between modes"
    elif result.settings.sampler != "collapsed":
        advice = f"use the collapsed sampler, or {'raise target_accept' if divergent else advice}"
    elif result.draws.problems:
        fewer = "use fewer covariates, " if result.counts.covariates else ""
        advice = f"{fewer}fix a hyperparameter{',' * bool(fewer)} or try sampler='nuts'"
    return Verdict(False, f"Not converged: {'; '.join(faults)}. To mend it, {advice}.")
