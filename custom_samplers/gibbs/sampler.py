"""``sampler="gibbs"``: ``pm.sample`` with the Gibbs step."""

from __future__ import annotations

from typing import Any

import pymc as pm

from countshrink.common.compat import groups_of
from countshrink.custom_samplers.collapsed.peaks import Peaks
from countshrink.custom_samplers.gibbs.compiled import compiled_kind, is_compiled
from countshrink.custom_samplers.gibbs.state_kernels import GH, IG, IGEH
from countshrink.custom_samplers.gibbs.step import Gibbs
from countshrink.custom_samplers.interface import Draws, Request, Stream
from countshrink.custom_samplers.nuts.forms import add_layers
from countshrink.custom_samplers.nuts.sampler import TARGET_ACCEPT
from countshrink.custom_samplers.through_pymc import default_cores, quiet_pymc, require_every_draw
from countshrink.errors import InputError
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations
from countshrink.models.pymc.builder import Builder
from countshrink.models.pymc.layers import refuse_foreign_variables

BURN_IN = 100
#: NUTS, which moves any effects, needs longer to adapt.
TUNE_WITH_EFFECTS = 1000


def _default_sweeps(hierarchy: Hierarchy, data: Observations) -> int:
    """GH and an IG part have a long ridge to cross, and with few units sweeps cost little."""
    if hierarchy.prior.two_sided:
        return 1
    if data.truncated:
        return 3
    has_ridge = is_compiled(hierarchy) and compiled_kind(hierarchy.prior) in (IG, IGEH, GH)
    return min(8, max(3, 1600 // len(data))) if has_ridge else 2


def sample(request: Request) -> Draws:
    """Sample the posterior. Options other than the step's own go to ``pm.sample``."""
    hierarchy, data, settings = request.hierarchy, request.data, request.settings
    options = dict(request.options)
    sweeps = options.pop("sweeps", _default_sweeps(hierarchy, data))
    extra_moves = options.pop("extra_moves", True)
    needed = {*hierarchy.names, "lam", *["coef"] * bool(data.X.shape[1])}
    terms = data.effects.terms if data.effects else ()
    for_nuts = [name for term in terms for name in (term.sigma_name, term.effect_name)]
    for_nuts += ["coef"] * bool(data.cases and not data.likelihood.has_trials)
    needed |= set(for_nuts)
    if options.get("var_names") is not None and (absent := needed - set(options["var_names"])):
        raise InputError(
            f"A fit needs the draws of {', '.join(sorted(absent))}. Add them to var_names, or "
            "leave it out."
        )
    if not options.get("return_inferencedata", True):
        raise InputError("A fit needs ArviZ's container. Leave out return_inferencedata.")
    if options.get("idata_kwargs"):
        # PyMC's would condition on each unit's own rate. The fit adds the integrated one.
        options["idata_kwargs"] = dict(options["idata_kwargs"])
        options["idata_kwargs"].pop("log_likelihood", None)
    refuse_foreign_variables(hierarchy)
    model = add_layers(Builder(hierarchy, data), "full")
    if options.get("var_names") is None:
        options["var_names"] = [name for name in model.named_vars if name in {*needed, "log_u"}]
    step: Any = Gibbs(sweeps=sweeps, extra_moves=extra_moves, model=model)
    tune = TUNE_WITH_EFFECTS if for_nuts else BURN_IN
    if for_nuts:
        accept = options.pop("target_accept", TARGET_ACCEPT)
        step = [
            step,
            pm.NUTS([model[name] for name in for_nuts], target_accept=accept, model=model),
        ]
    peaks = Peaks(hierarchy, data, request.cores)
    starts = peaks.starts(settings.chains, settings.stream(Stream.STARTS))
    if starts and options.get("initvals") is None:
        options["initvals"] = [{rv.name: one[rv.name] for rv in model.free_RVs} for one in starts]
    with model, quiet_pymc():
        idata = pm.sample(
            settings.draws,
            tune=tune if settings.tune is None else settings.tune,
            step=step,
            chains=settings.chains,
            cores=default_cores(request.cores, settings.chains),
            random_seed=settings.seed,
            progressbar=request.progressbar,
            **{"compute_convergence_checks": False, **options},
        )
    require_every_draw(idata.posterior, settings.chains, settings.draws)
    draws = Draws.from_groups(hierarchy, data, groups_of(idata))
    draws.problems += peaks.problems(draws.hyper)
    if not for_nuts:  # Otherwise NUTS has given it.
        draws.stats["lp"] = peaks.log_posterior(draws.hyper)
    return draws
