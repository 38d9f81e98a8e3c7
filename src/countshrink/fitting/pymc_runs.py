"""Make a result of a user's own PyMC run, once it is clear that the run is of this model."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from countshrink.common import compat
from countshrink.common.messages import rows
from countshrink.custom_samplers.collapsed.peaks import Peaks
from countshrink.custom_samplers.interface import OWN_RUN, Draws, Settings
from countshrink.data.counts import Counts
from countshrink.errors import InputError
from countshrink.fitting.sampling import checked_seed
from countshrink.inference_data import adopt_groups
from countshrink.models.custom import roughness
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.registry import PRIORS
from countshrink.models.terms.base import Term
from countshrink.posterior.baseline import Choice, check_choice
from countshrink.result import Result

_FIX = "Sample this model's own model.pymc(), or call from_idata on the model that you sampled."


def _require_same_data(counts: Counts, hierarchy: Hierarchy, groups: dict[str, Any]) -> None:
    """Compare whatever the run records of its units, counts, exposures and covariates."""
    data = counts.observations
    labels: dict[str, Any] = {"unit": counts.units, "covariate": counts.covariates}
    labels |= {term.dimension: term.labels for term in (data.effects.terms if data.effects else ())}
    for group in groups.values():
        for name, ours in labels.items():
            if name in group.dims and list(map(str, group[name].values)) != list(map(str, ours)):
                raise InputError(
                    f"The run has {group.sizes[name]:,} {name}s, which are not this model's "
                    f"{len(ours):,} in the same order. {_FIX}"
                )
    recorded = [
        ("observed_data", "y", data.lower),
        ("constant_data", hierarchy.name_for("exposure"), data.exposure),
        ("constant_data", hierarchy.name_for("X"), data.X),
    ]
    for group, name, values in recorded:
        if name not in groups.get(group, ()):
            continue
        theirs = groups[group][name].values
        differs = np.ones(len(data), bool)
        if theirs.shape == values.shape:
            differs = ~np.isclose(theirs, values, rtol=1e-9, atol=0).reshape(len(data), -1).all(1)
        if differs.any():
            where = rows(counts.ids[counts.fitted], differs)
            raise InputError(f"The run's {name} differs from this model's in {where}. {_FIX}")


def _with_fixed_values(hierarchy: Hierarchy, terms: Sequence[Term], posterior: Any) -> Any:
    """The posterior with every hyperparameter, each as this model allows it to be."""
    fixed = {name: value for name, value in hierarchy.hyper.items() if name not in hierarchy.free}
    needed = [
        *(k for k in hierarchy.names if k not in fixed),
        *["coef"] * bool(len(hierarchy.x_mean)),
        *(name for term in terms for name in (term.sigma_name, term.effect_name)),
    ]
    if absent := [name for name in needed if name not in posterior]:
        raise InputError(
            f"The run has no draws of {', '.join(absent)}. Keep them in var_names. {_FIX}"
        )
    others = {"coef", *(name for prior in PRIORS.values() for name in prior.defaults)}
    others |= {
        name for name in posterior if name.endswith("_effect") and f"{name[:-7]}_sigma" in posterior
    }
    if foreign := sorted((others & set(posterior)) - {*hierarchy.names, *needed}):
        raise InputError(f"The run has {', '.join(foreign)}, which this model lacks. {_FIX}")
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    for name in hierarchy.names:
        if name not in posterior:
            posterior = posterior.assign({name: (("chain", "draw"), np.full(shape, fixed[name]))})
        draws = posterior[name].values
        given = hierarchy.hyper.get(name)
        lower, upper = hierarchy.free[name].bounds if name in hierarchy.free else (0, np.inf)
        allowed = (
            np.isclose(draws, fixed[name], atol=0)
            if name in fixed
            else (lower <= draws) & (draws <= upper)
        )
        stuck = name in hierarchy.free and draws.size > 1 and not np.ptp(draws)
        if draws.shape != shape or not allowed.all() or stuck:
            raise InputError(
                f"The run's draws of {name} do not fit this model, in which it is "
                f"{given or 'one positive number'}. {_FIX}"
            )
    return posterior


def _require_same_prior(result: Result, posterior: Any) -> None:
    """Priors that share their hyperparameters' names still differ in the spread that those give."""
    for name, ours in result.spread.items():
        if name in posterior and not np.allclose(posterior[name], ours, rtol=1e-3, atol=1e-4):
            raise InputError(f"The run is of another prior than {result.prior.name}. {_FIX}")


def result_of_run(
    counts: Counts, hierarchy: Hierarchy, hyperpriors: str, idata: Any, baseline: Choice, seed: Any
) -> Result:
    """See :meth:`countshrink.Model.from_idata`."""
    hierarchy.prior.require_generative("A PyMC run")
    groups = compat.groups_of(idata) if compat.is_container(idata) else {}
    if "posterior" not in groups or not {"chain", "draw"} <= set(groups["posterior"].dims):
        raise InputError(
            "from_idata takes what pm.sample returns: ArviZ's container, with a posterior whose "
            "draws have the dimensions chain and draw."
        )
    _require_same_data(counts, hierarchy, groups)
    kept = {
        name: group.transpose("chain", "draw", ...).assign_coords(
            {axis: np.arange(group.sizes[axis]) for axis in ("chain", "draw")}
        )
        for name, group in groups.items()
        if name in ("posterior", "sample_stats")
    }
    terms = counts.structure.effects.terms if counts.structure else ()
    posterior = kept["posterior"] = _with_fixed_values(hierarchy, terms, kept["posterior"])
    chains = posterior.sizes["chain"]
    length = posterior.sizes["draw"]
    if "sample_stats" in kept and kept["sample_stats"].sizes["draw"] != length:
        raise InputError("The run's posterior and sample_stats differ in length. Thin them alike.")
    draws = Draws.from_groups(hierarchy, counts.observations, kept)
    draws.seconds = float(posterior.attrs.get("sampling_time", 0.0))
    if "lam" not in posterior:  # Then the units are drawn on first use, from their conditional.
        del kept["posterior"]
    # With no seed given, the same run always makes the same fit.
    seed = zlib.crc32(draws.hyper["beta"].tobytes()) if seed is None else checked_seed(seed)
    baseline = check_choice(baseline, counts.observations)
    settings = Settings(OWN_RUN, length, None, chains, seed, baseline)
    result = Result(counts, hierarchy, hyperpriors, settings, draws)
    _require_same_prior(result, posterior)
    draws.problems += Peaks(hierarchy, counts.observations, None).problems(draws.hyper)
    draws.problems += roughness(hierarchy, draws.hyper)
    adopt_groups(result)
    return result
