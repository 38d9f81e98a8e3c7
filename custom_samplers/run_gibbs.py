"""``sampler="gibbs"``: ``pm.sample`` with the Gibbs step."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pymc as pm

from countshrink.custom_samplers.gibbs import Gibbs
from countshrink.custom_samplers.gibbs_compiled import compiled_kind
from countshrink.custom_samplers.gibbs_state_kernels import IG, IGEH
from countshrink.custom_samplers.marginal import Theta
from countshrink.custom_samplers.running import default_cores, quiet_pymc, require_every_draw
from countshrink.errors import InputError
from countshrink.models.builder import build
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations

BURN_IN = 100


def _default_sweeps(hierarchy: Hierarchy, size: int) -> int:
    """An IG part has a long ridge to cross, and with few units its sweeps cost little."""
    has_ridge = compiled_kind(hierarchy.prior) in (IG, IGEH)
    return min(8, max(3, 1600 // size)) if has_ridge else 2


def sample(
    hierarchy: Hierarchy,
    observations: Observations,
    *,
    units: Sequence[Any],
    covariates: Sequence[str],
    draws: int = 1000,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = False,
    sweeps: int | None = None,
    extra_moves: bool = True,
    starts: Sequence[Theta] | None = None,
    **options: Any,
) -> Any:
    """Sample the posterior, from ``starts`` if given. Other ``options`` go to ``pm.sample``."""
    needed = {*hierarchy.names, "lam", *["coef"] * bool(len(covariates))}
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
    if sweeps is None:
        sweeps = _default_sweeps(hierarchy, len(observations))
    model = build(hierarchy, observations, units=units, covariates=covariates)
    if starts and options.get("initvals") is None:
        options["initvals"] = [{rv.name: one[rv.name] for rv in model.free_RVs} for one in starts]
    with model, quiet_pymc():
        idata = pm.sample(
            draws,
            tune=BURN_IN if tune is None else tune,
            step=Gibbs(sweeps=sweeps, extra_moves=extra_moves),
            chains=chains,
            cores=default_cores(cores, chains),
            random_seed=random_seed,
            progressbar=progressbar,
            **{"compute_convergence_checks": False, **options},
        )
    require_every_draw(idata.posterior, chains, draws)
    return idata
