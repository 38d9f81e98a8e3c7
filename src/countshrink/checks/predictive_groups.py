"""Prior and posterior predictive counts, in the groups that ArviZ's own plots read."""

from __future__ import annotations

from typing import Any

import numpy as np

from countshrink.checks.predictive import draw_replicates
from countshrink.common import compat, memory
from countshrink.common.arguments import require_between, whole
from countshrink.common.messages import warn
from countshrink.custom_samplers.interface import Stream
from countshrink.custom_samplers.quadrature.batches import Theta
from countshrink.errors import InputError
from countshrink.inference_data import dataset, log_likelihood_group
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.terms.effects import Effects
from countshrink.posterior.global_local import GlobalLocal
from countshrink.result import Result


def _draw_hyperparameters(hierarchy: Hierarchy, draws: int, rng: np.random.Generator) -> Theta:
    """One chain of independent draws from the hyperpriors."""
    shape = 1, draws
    values = {
        name: given.quantile(rng.random(shape)) if name in hierarchy.free else np.full(shape, given)
        for name, given in hierarchy.hyper.items()
    }
    coef_shape = *shape, len(hierarchy.coef_sd)
    values["coef"] = rng.normal(hierarchy.coef_mean, hierarchy.coef_sd, coef_shape)
    # Under a vague hyperprior a draw can underflow.
    values |= {name: np.maximum(values[name], 1e-300) for name in hierarchy.hyper}
    values["beta"] = np.exp(hierarchy.log_beta(np.log(values[hierarchy.scale]), values))
    return {name: values[name] for name in (*hierarchy.names, "coef")}


def _draw_effects(effects: Effects, draws: int, rng: np.random.Generator) -> Theta:
    """The same for each term's sigma and effects."""
    sigma = {t.sigma_name: rng.exponential(1 / t.sigma_rate, (1, draws)) for t in effects.terms}
    parts = [t.draw_given(sigma[t.sigma_name][0], rng)[None] for t in effects.terms]
    return sigma | {"effects": np.concatenate(parts, axis=2)}


def _draws_to_keep(result: Result, draws: int | None) -> np.ndarray:
    """Evenly spaced draws of each chain: ``draws`` in all, or as many as fit in memory."""
    (chains, length) = result.posterior.shape
    units = len(result.data)
    total = max(memory.MOST_UNIT_DRAWS // units, 400) if draws is None else whole("draws", draws, 1)
    count = int(np.clip(total // chains, 1, length))
    what = f"{chains * count:,} replicates of {units:,} units"
    memory.require(8 * chains * count * units, what, "Ask for fewer, with draws=.")
    return np.arange(count) * length // count


def predictive_groups(
    result: Result, draws: int | None, prior_draws: int, cap: float | None
) -> dict[str, Any]:
    """See :meth:`countshrink.Fit.predictive`."""
    import xarray as xr

    result.prior.require_generative("Predictive sampling")
    posterior, hierarchy, settings = result.posterior, result.hierarchy, result.settings
    exact = np.flatnonzero(~result.data.censored)
    if not len(exact):
        raise InputError("Every count is censored, so ArviZ has none to plot. Use fit.check().")
    if hidden := len(result.data) - len(exact):
        warn(
            f"Censored counts are left out, as ArviZ's plots need exact ones: {hidden:,} of "
            f"{len(result.data):,}. fit.check() uses them."
        )
    data = result.data[exact]
    kept = _draws_to_keep(result, draws)
    if cap is None:
        cap = 2 * data.lower.max() + 10
    elif cap != np.inf:
        require_between("cap", cap, 0, np.inf)
    if cap < data.lower.max() + 1:
        raise InputError(f"cap must be above the largest count, {data.lower.max():g}. Got {cap!r}.")

    def counts_group(counts: np.ndarray, chains: int) -> Any:
        group = dataset(result, {"y": counts.reshape(chains, -1, len(data))}, exact)
        return group.assign_attrs(capped_at=float(np.floor(cap)))

    chains, length = posterior.shape
    rows = (length * np.arange(chains)[:, None] + kept).ravel()
    rng = settings.rng(Stream.POSTERIOR_PREDICTIVE)
    replicated = np.minimum(draw_replicates(posterior, data, rows, rng), np.floor(cap))
    observed, replicated = compat.for_loo_pit(data.recorded, replicated, rng)

    rng = settings.rng(Stream.PRIOR_PREDICTIVE)
    prior = _draw_hyperparameters(hierarchy, whole("prior_draws", prior_draws, 1), rng)
    if data.effects:
        prior |= _draw_effects(data.effects, prior_draws, rng)
    with np.errstate(all="ignore"):
        before = draw_replicates(GlobalLocal(hierarchy, prior, data), data, slice(None), rng)
        spread = {name: hierarchy.spread(prior) for name in result.spread}
    hyper = {name: values[:, kept] for name, values in (result.draws.hyper | result.spread).items()}
    return {
        "posterior": dataset(result, hyper),
        "posterior_predictive": counts_group(replicated, chains),
        "log_likelihood": log_likelihood_group(result, rows, chains).isel(unit=exact),
        "prior": dataset(result, prior | spread),
        "prior_predictive": counts_group(np.minimum(before, np.floor(cap)).astype(np.int64), 1),
        "observed_data": xr.Dataset(
            {"y": ("unit", observed)}, {"unit": result.counts.units[exact]}
        ),
    }
