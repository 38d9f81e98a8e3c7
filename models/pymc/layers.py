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
from countshrink.models.ig import log_inverse_gamma
from countshrink.models.observations import Observations
from countshrink.models.ops import pytensor_ops
from countshrink.models.prior import Params, Prior
from countshrink.models.pymc.elementwise import PLAIN, Scale
from countshrink.models.pymc.hyperpriors import (
    log_density,
    model_variable,
    starting_value,
    unnamed_variable,
)
from countshrink.models.pymc.tensors import as_double, warn_on_gradient
from countshrink.models.pymc.transforms import TypicalRate
from countshrink.models.registry import get_prior

#: Drawn rates stop at the exponential of this, which leaves room to multiply by an exposure.
LARGEST_LOG_RATE = 600.0
_USE_GIBBS = (
    "NUTS seldom converges on cs.ShrinkageRate, which cannot see your data. Pass "
    "step=cs.Gibbs() to pm.sample: it takes any likelihood, and leaves your other variables to "
    "NUTS. For Poisson counts, cs.ShrinkageCounts suits NUTS alone."
)


@dataclass(frozen=True)
class RateTag:
    """What ``cs.Gibbs`` must know of a rate, kept on the class of its distribution.

    That survives PyMC's rewrites of a model, which a variable's own tag does not.
    ``prefix`` starts the names of the inner variables. ``data`` is set in a built model.
    """

    hierarchy: Hierarchy
    prefix: str
    data: Observations | None


def tag_of(variable: Any) -> RateTag | None:
    """The tag of one of our rates, or None for any other variable."""
    return getattr(variable.owner.op, "countshrink", None)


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


def add_scalar(hierarchy: Hierarchy, name: str, prefix: str = "", scale: Scale = PLAIN) -> Any:
    """Add one hyperparameter. A fixed one becomes a constant."""
    given = hierarchy.hyper[name]
    if isinstance(given, Hyperprior):
        return model_variable(prefix + name, given, scale)
    return pm.Deterministic(prefix + name, as_double(given))


def typical_rate_scale(
    hierarchy: Hierarchy, values: Params, centre: Any, width: float = 1.0
) -> Scale:
    """The scale of a free ``beta`` as the log typical rate, less ``centre``, over ``width``."""
    given = hierarchy.free.get(hierarchy.scale)
    # That scale could not keep beta itself within any bounds.
    if given is None or (hierarchy.scale == "beta" and given.bounds != (0, np.inf)):
        return PLAIN
    total = hierarchy.log_beta_times_rate(values, pytensor_ops())
    return Scale(TypicalRate(given.bounds, width), (as_double(total), as_double(centre)))


def add_beta(hierarchy: Hierarchy, values: Params, prefix: str = "", scale: Scale = PLAIN) -> Any:
    """Add ``beta``, with its own hyperprior or the one that the typical rate's implies."""
    if hierarchy.scale == "beta":
        return add_scalar(hierarchy, "beta", prefix, scale)
    typical = hierarchy.hyper["typical_rate"]
    total = hierarchy.log_beta_times_rate(values, pytensor_ops())
    if not isinstance(typical, Hyperprior):
        return pm.Deterministic(prefix + "beta", pt.exp(total) / as_double(typical))

    def logp(value: Any, total: Any, *_: Any) -> Any:
        log_rate = total - pt.log(value)
        return log_density(typical, pt.exp(log_rate)) + log_rate - pt.log(value)

    def dist(total: Any, *rest: Any) -> Any:
        return pt.exp(total) / unnamed_variable(typical, size=rest[-1])

    start = starting_value(typical)
    plain = {
        "support_point": lambda rv, size, total: pt.exp(total) / start,
        "default_transform": transforms.log,
    }
    return pm.CustomDist(
        prefix + "beta",
        total,
        *scale.seen,
        dist=dist,
        logp=logp,
        **plain | scale.keywords(),
        class_name="LogNormal" if typical.family == "LogNormal" else "Reciprocal",
    )


def add_hyperparameters(hierarchy: Hierarchy, prefix: str, *, for_nuts: bool) -> dict[str, Any]:
    """Add ``alpha``, the prior's own and ``beta`` to a model that has no coefficients of ours."""
    values = {k: add_scalar(hierarchy, k, prefix) for k in hierarchy.names if k != "beta"}
    scale = PLAIN
    if for_nuts and (typical := hierarchy.free.get("typical_rate")):
        scale = typical_rate_scale(hierarchy, values, np.log(starting_value(typical)))
    return values | {"beta": add_beta(hierarchy, values, prefix, scale)}


def _rate_dist(alpha: Any, log_scale: Any, *rest: Any) -> Any:
    alpha, log_scale = pt.broadcast_arrays(alpha, log_scale)
    log_rate = pt.log(pm.Gamma.dist(alpha, 1.0, size=rest[-1])) + log_scale
    return pt.exp(pt.minimum(log_rate, LARGEST_LOG_RATE))


def _rate_logp(value: Any, alpha: Any, log_scale: Any, *_: Any) -> Any:
    # The mean over the rate is IG(alpha, alpha), whose density keeps its digits at any shape.
    log_ratio = pt.log(alpha) + log_scale - pt.log(value)
    return log_inverse_gamma(log_ratio, alpha, pytensor_ops()) - pt.log(value)


def _rate_logp_that_warns(value: Any, *params: Any) -> Any:
    return _rate_logp(warn_on_gradient(value, _USE_GIBBS), *params)


def add_rate(name: str, tag: RateTag, values: Params, scale: Scale = PLAIN, **shape: Any) -> Any:
    """Add the rate, ``Gamma(alpha, beta / u)``. ``values`` holds any ``log_u`` too."""
    hierarchy = tag.hierarchy
    funnel = hierarchy.prior.local or not isinstance(hierarchy.hyper["alpha"], float)
    plain = {
        "support_point": lambda rv, size, alpha, scale: pt.zeros_like(rv) + alpha * pt.exp(scale),
        "default_transform": transforms.log,
    }
    rate = pm.CustomDist(
        name,
        values["alpha"],
        values.get("log_u", 0.0) - pt.log(values["beta"]),
        *scale.seen,
        dist=_rate_dist,
        logp=_rate_logp_that_warns if funnel and not scale.transform else _rate_logp,
        **plain | scale.keywords(),
        class_name="Gamma",
        **shape,
    )
    type(rate.owner.op).countshrink = tag
    return rate
