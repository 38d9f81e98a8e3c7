"""The three forms of a model: with every unit's variables, without them, and for NUTS."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from countshrink.custom_samplers.nuts.bend import Bend
from countshrink.custom_samplers.nuts.integrated import add_counts, log_listed
from countshrink.custom_samplers.quadrature.marginal import Theta
from countshrink.errors import InputError
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations
from countshrink.models.ops import pytensor_ops
from countshrink.models.prior import Prior
from countshrink.models.pymc.builder import Builder
from countshrink.models.pymc.hyperpriors import log_density, starting_value, unnamed_variable
from countshrink.models.pymc.tensors import as_double
from countshrink.models.pymc.transforms import Ridge, Stretch, TypicalRate

FORMS = ("full", "integrated", "nuts")


class _NutsBuilder(Builder):
    """The hyperparameters in the collapsed sampler's coordinates, whatever their hyperpriors."""

    def add_hyperparameters(self, offset: Any = None) -> None:
        if self.hierarchy.ridge:
            bend = Bend.of(self.hierarchy, self.data)
            self._add_shapes(bend.across)
            offset = bend.offset(self.values)
        super().add_hyperparameters(offset)

    def _add_shapes(self, rise: float) -> None:
        """``alpha`` and ``gamma`` as one variable, since a transform can serve only one."""
        pair = [self.hierarchy.hyper[name] for name in ("alpha", "gamma")]
        start = np.array([starting_value(hyperprior) for hyperprior in pair])

        def logp(value: Any, _: Any) -> Any:
            return pt.stack([log_density(h, value[..., k]) for k, h in enumerate(pair)], -1)

        stretch = Stretch()
        if pair[0].family == "LogUniform":
            # A density that contains beta changes abruptly as alpha falls to gamma.
            stretch = Stretch(2.2, 0.08) if self.hierarchy.prior.uses_beta else Stretch(1.5, 0.4)
        name = self.hierarchy.name_for("shapes")
        self.model.add_coord("shape_of", ["alpha", "gamma"])
        shapes = pm.CustomDist(
            name,
            start,
            dist=lambda _, size: pt.stack([unnamed_variable(h) for h in pair]),
            logp=logp,
            support_point=lambda rv, size, start: start,
            default_transform=Ridge([hyperprior.bounds for hyperprior in pair], stretch, rise),
            class_name="Hyperpriors",
            dims="shape_of",
        )
        self.values["alpha"] = pm.Deterministic("alpha", shapes[0])
        self.values["gamma"] = pm.Deterministic("gamma", shapes[1])

    def add_beta(self, offset: Any) -> Any:
        hierarchy, values, data = self.hierarchy, self.values, self.data
        own = hierarchy.free.get("beta")
        if own is None or own.bounds != (0, np.inf):
            return super().add_beta(offset)
        # beta has a hyperprior of its own, but the data still fix the rate at their own centre.
        centred = replace(hierarchy, x_mean=data.X.mean(0))
        return pm.CustomDist(
            "beta",
            centred.log_beta_times_rate(values, pytensor_ops()),
            as_double(0.0 if offset is None else offset),
            dist=lambda total, offset, size: unnamed_variable(own, size),
            logp=lambda value, *_: log_density(own, value),
            support_point=lambda rv, size, total, _: pt.exp(total) / data.reference_rate,
            default_transform=TypicalRate(own.bounds),
            class_name="Hyperprior",
        )


def _above_units(builder: Builder) -> tuple[Prior, Any, Any, Any]:
    return builder.hierarchy.prior, builder.params, builder.values["alpha"], builder.log_odds


def add_units(builder: Builder) -> None:
    """Add what the full form has below its hyperparameters."""
    least = builder.data.truncated
    builder.add_log_u()
    builder.add_rates_and_counts(log_listed(*_above_units(builder), least) if least else 0)


def build(
    hierarchy: Hierarchy,
    data: Observations,
    form: str = "full",
    units: Sequence[Any] | None = None,
    covariates: Sequence[Any] | None = None,
) -> pm.Model:
    """The model in one of ``FORMS``, on the scale of the data."""
    if form not in FORMS:
        raise InputError(f"form is 'full', 'integrated' or 'nuts', not {form!r}.")
    builder = (_NutsBuilder if form == "nuts" else Builder)(hierarchy, data, units, covariates)
    with builder.model:
        builder.add_hyperparameters()
        if form == "full":
            add_units(builder)
        else:
            add_counts("y", *_above_units(builder), data, dims="unit")
    return builder.model


def starting_point(model: pm.Model, hierarchy: Hierarchy, values: Theta) -> Theta:
    """The free variables of the form ``"nuts"`` at these values of the hyperparameters."""
    if hierarchy.ridge:
        shapes = np.array([values["alpha"], values["gamma"]])
        values = values | {hierarchy.name_for("shapes"): shapes}
    return {rv.name: np.asarray(values[rv.name]) for rv in model.free_RVs}
