"""The forms of a model: with every unit's variables, or with those integrated out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pymc as pm

from countshrink.custom_samplers.nuts import proportions
from countshrink.custom_samplers.nuts.integrated import add_counts, log_listed
from countshrink.custom_samplers.nuts.scales import NutsScales
from countshrink.errors import InputError
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations
from countshrink.models.pymc.builder import Builder
from countshrink.models.pymc.layers import refuse_foreign_variables

#: Whether each form has the units' variables. ``fit("nuts")`` samples the one without.
FORMS = {"full": True, "integrated": False, "nuts": False}


def _add_proportions(builder: Builder, form: str) -> None:
    above = builder.data, builder.hierarchy.prior, builder.params, builder.log_odds
    coef = builder.values.get("coef")
    if FORMS[form]:
        builder.add_log_u()
        builder.add_proportions(proportions.log_listed(*above, coef))
    else:
        proportions.add_counts(*above, builder.exposure, coef)


def add_layers(builder: Builder, form: str) -> pm.Model:
    """Fill the builder's model."""
    data = builder.data
    with builder.model:
        builder.add_hyperparameters()
        if data.likelihood.has_trials:
            _add_proportions(builder, form)
            return builder.model
        builder.add_case_mix()
        above = builder.hierarchy.prior, builder.params, builder.values["alpha"], builder.log_odds
        if FORMS[form]:
            builder.add_log_u()
            builder.add_rates_and_counts(
                log_listed(*above, data.truncated) if data.truncated else 0
            )
        else:
            add_counts(*above, data)
    return builder.model


def build(
    hierarchy: Hierarchy,
    data: Observations,
    form: str = "full",
    units: Sequence[Any] | None = None,
    covariates: Sequence[Any] | None = None,
) -> pm.Model:
    """The model in one of ``FORMS``, with its variables on the scales that suit NUTS."""
    if form not in FORMS:
        raise InputError(f"form is 'full', 'integrated' or 'nuts', not {form!r}.")
    refuse_foreign_variables(hierarchy)
    scales = NutsScales(hierarchy, data)
    return add_layers(Builder(hierarchy, data, units, covariates, scales), form)
