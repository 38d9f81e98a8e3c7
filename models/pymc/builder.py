"""A hierarchy and its data as a plain PyMC model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations
from countshrink.models.ops import pytensor_ops
from countshrink.models.pymc import integrated as marginal
from countshrink.models.pymc.distributions import poisson_counts
from countshrink.models.pymc.layers import (
    RateTag,
    add_hyperparameters,
    add_rate,
    refuse_foreign_variables,
)


def coordinates(units: Sequence[Any], covariates: Sequence[Any]) -> dict[str, list[Any]]:
    """The labels of the dimensions ``unit`` and, where there are any, ``covariate``."""
    return {"unit": list(units)} | ({"covariate": list(covariates)} if len(covariates) else {})


def build(
    hierarchy: Hierarchy,
    observations: Observations,
    *,
    units: Sequence[Any],
    covariates: Sequence[Any],
    integrated: bool = False,
) -> pm.Model:
    """The model, on the scale of the data. ``integrated`` leaves out ``log_u`` and ``lam``."""
    refuse_foreign_variables(hierarchy)
    prior = hierarchy.prior
    with pm.Model(coords=coordinates(units, covariates), model=None) as model:
        values = add_hyperparameters(hierarchy)
        eta = pt.as_tensor_variable(observations.exposure)
        if "coef" in values:
            eta *= pt.exp((values["coef"] * observations.X).sum(-1))
        shift = pt.log(eta) - pt.log(values["beta"])
        above = (prior, hierarchy.local_params(values, pytensor_ops()), values["alpha"], shift)
        if integrated:
            marginal.add_counts("y", *above, observations, dims="unit")
        else:
            rate = add_rate("lam", RateTag(hierarchy, "", observations), values, dims="unit")
            log_listed = marginal.log_listed(*above, observations)
            poisson_counts("y", rate * eta, observations, log_listed, dims="unit")
    return model
