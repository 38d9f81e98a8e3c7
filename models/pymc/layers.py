"""A hierarchy's variables in the current PyMC model, for the builder and for users' own models."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms

from countshrink.errors import InputError
from countshrink.models.hierarchy import Hierarchy, resolve
from countshrink.models.hyperpriors import Hyperprior
from countshrink.models.observations import Observations
from countshrink.models.ops import pytensor_ops
from countshrink.models.prior import Prior
from countshrink.models.pymc import from_pymc
from countshrink.models.pymc.distributions import as_double, gamma_rate, log_scale, named_as
from countshrink.models.registry import get_prior


@dataclass(frozen=True)
class RateTag:
    """What ``cs.Gibbs`` must know of a rate, kept at ``lam.tag.countshrink``.

    ``prefix`` starts the names of the inner variables. ``data`` is set in a built model.
    """

    hierarchy: Hierarchy
    prefix: str
    data: Observations | None


def hierarchy_for_user(prior: str | Prior, hyperpriors: str, reference_rate: float) -> Hierarchy:
    """Settle the hyperpriors for a user's own model, which holds any covariates itself."""
    prior = get_prior(prior)
    prior.require_generative("A PyMC model")
    if "coef" in prior.settings:
        raise InputError("coef has no meaning here. Put your own coefficients in the exposure.")
    if not 0 < reference_rate < np.inf:
        raise InputError(f"reference_rate must be positive and finite, not {reference_rate}.")
    return resolve(prior, hyperpriors, reference_rate=reference_rate)


def refuse_foreign_variables(hierarchy: Hierarchy) -> None:
    """A model that we build cannot contain variables of another."""
    for name, value in hierarchy.hyper.items():
        if not isinstance(value, float | Hyperprior):
            raise InputError(
                f"{name} is a variable of another PyMC model, which only cs.ShrinkageRate and "
                "cs.ShrinkageCounts take. Here give a number or a .dist()."
            )


def _beta(name: str, typical_rate: Any, scale: Any) -> Any:
    """``beta = exp(scale) / typical_rate``, with the prior that this implies."""
    if not isinstance(typical_rate, Hyperprior):
        return pm.Deterministic(name, pt.exp(scale) / as_double(typical_rate))
    if typical_rate.family == "LogNormal":
        return pm.LogNormal(name, scale - typical_rate.args[0], np.array(typical_rate.args[1]))

    def logp(value: Any, scale: Any) -> Any:
        log_rate = scale - pt.log(value)
        return from_pymc.log_density(typical_rate, pt.exp(log_rate)) + log_rate - pt.log(value)

    start = from_pymc.starting_value(typical_rate)
    return pm.CustomDist(
        name,
        scale,
        dist=lambda scale, size: pt.exp(scale) / from_pymc.unnamed_variable(typical_rate, size),
        logp=logp,
        support_point=lambda rv, size, scale: pt.exp(scale) / start,
        default_transform=transforms.log,
        class_name=f"Reciprocal{typical_rate.family}",
    )


def add_hyperparameters(hierarchy: Hierarchy, prefix: str = "") -> dict[str, Any]:
    """Add ``alpha``, the prior's own, ``coef`` and ``beta``. Fixed ones become constants."""

    def add(name: str) -> Any:
        given = hierarchy.hyper[name]
        if isinstance(given, Hyperprior):
            return from_pymc.model_variable(prefix + name, given)
        return pm.Deterministic(prefix + name, as_double(given))

    values = {name: add(name) for name in hierarchy.names if name != "beta"}
    if len(hierarchy.coef_sd):
        values["coef"] = pm.Normal("coef", hierarchy.coef_mean, hierarchy.coef_sd, dims="covariate")
    if "beta" in hierarchy.hyper:
        values["beta"] = add("beta")
    else:
        scale = hierarchy.log_beta_times_rate(values, pytensor_ops())
        values["beta"] = _beta(prefix + "beta", hierarchy.hyper["typical_rate"], scale)
    return values


def add_rate(name: str, tag: RateTag, values: dict[str, Any], **shape: Any) -> Any:
    """Add ``log_u`` and the rate under the hyperparameters ``values``."""
    hierarchy = tag.hierarchy
    scale = -pt.log(values["beta"])
    if hierarchy.prior.local:
        params = hierarchy.local_params(values, pytensor_ops())
        scale += log_scale(named_as(tag.prefix + "log_u"), hierarchy.prior, params, **shape)
    rate = gamma_rate(name, values["alpha"], scale, **shape)
    rate.tag.countshrink = tag
    return rate
