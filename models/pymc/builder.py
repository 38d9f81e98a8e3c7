"""A hierarchy and its data as a PyMC model, layer by layer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from countshrink.models.eh import EH
from countshrink.models.gh import GH
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.hyperpriors import ANY_SHAPE, FLAT_SPREAD
from countshrink.models.observations import Observations
from countshrink.models.ops import pytensor_ops
from countshrink.models.predictor import Predictor
from countshrink.models.pymc.layers import (
    RateTag,
    add_beta,
    add_rate,
    add_scalar,
    refuse_foreign_variables,
)
from countshrink.models.pymc.local_scale import add_log_u
from countshrink.models.pymc.tensors import as_double
from countshrink.models.pymc.transforms import (
    Decorrelated,
    NonCentred,
    RateGivenCount,
    ScaleGivenCount,
    Stretch,
    Stretched,
)

#: The priors with a ``u`` under which NUTS converges on the full model, each with the shape of the
#: gamma distribution that ``u`` resembles near zero.
_SHAPE_NEAR_ZERO: dict[type, float] = {EH: 1.0, GH: 0.5}
#: For the default hyperpriors of shapes, chosen on the data sets of benchmarks/pymc_zoo.py.
_STRETCHES = {ANY_SHAPE: Stretch(3.5, 0.3), FLAT_SPREAD: Stretch(3.5, 0.15)}


class Builder:
    """Each method adds a layer to ``model``, and its variables to ``values``.

    ``for_nuts`` gives the variables the scales of ``transforms``. Gibbs has no use for those.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        data: Observations,
        units: Sequence[Any] | None = None,
        covariates: Sequence[Any] | None = None,
        *,
        for_nuts: bool = True,
    ) -> None:
        refuse_foreign_variables(hierarchy)
        self.hierarchy, self.data, self.for_nuts = hierarchy, data, for_nuts
        self.values: dict[str, Any] = {}
        coords = {"unit": list(units or range(len(data)))}
        if data.X.shape[1]:
            coords["covariate"] = list(covariates or range(data.X.shape[1]))
        with pm.Model(coords=coords, model=None) as self.model:
            self.exposure = pm.Data(hierarchy.name_for("exposure"), data.exposure, dims="unit")
            self.X = None
            if data.X.shape[1]:
                self.X = pm.Data(hierarchy.name_for("X"), data.X, dims=("unit", "covariate"))
        self.predictor = Predictor(pt.log(self.exposure), self.X, data.effects)

    @property
    def params(self) -> dict[str, Any]:
        """The arguments of the prior's density."""
        return self.hierarchy.local_params(self.values, pytensor_ops())

    @property
    def log_odds(self) -> Any:
        """``log(eta / beta)``."""
        return self.predictor.log_eta(*self._linear_values) - pt.log(self.values["beta"])

    @property
    def _linear_values(self) -> tuple[Any, Any]:
        return self.values.get("coef"), self.values.get("effects")

    def add_hyperparameters(self, offset: Any = None) -> None:
        """Add ``coef``, any hyperparameter that is not there yet, ``spread``, and any effects."""
        hierarchy, values = self.hierarchy, self.values
        for name in hierarchy.names:
            if name not in values and name != "beta":
                transform = self._transform_of(name) if self.for_nuts else None
                values[name] = add_scalar(hierarchy, name, transform=transform)
        if self.X is not None:
            values["coef"] = pm.Normal(
                "coef",
                hierarchy.coef_mean,
                hierarchy.coef_sd,
                default_transform=Decorrelated(self.data.X, hierarchy.coef_sd)
                if self.for_nuts
                else None,
                dims="covariate",
            )
        values["beta"] = self.add_beta(offset)
        spread = hierarchy.spread(values, pytensor_ops())
        pm.Deterministic(hierarchy.name_for("spread"), spread)
        if self.data.effects:
            values["effects"] = pt.concatenate(
                [term.add_to_pymc() for term in self.data.effects.terms]
            )

    def _transform_of(self, name: str) -> Stretched | None:
        given = self.hierarchy.free.get(name)
        if given is None or given not in _STRETCHES:
            return None
        # A density that contains beta changes abruptly as alpha falls to gamma.
        abrupt = self.hierarchy.prior.uses_beta and given == ANY_SHAPE
        return Stretched(given.bounds, Stretch(6.0, 0.12) if abrupt else _STRETCHES[given])

    def add_beta(self, offset: Any) -> Any:
        """Add ``beta``, which comes last, since the typical rate ties it to the others."""
        return add_beta(self.hierarchy, self.values, for_nuts=self.for_nuts, offset=offset)

    def add_log_u(self) -> None:
        """Add each unit's ``log_u``, if the prior has one."""
        prior, params, values = self.hierarchy.prior, self.params, self.values
        if not prior.local:
            return
        transform: Any = None
        seen = []
        if self.for_nuts and type(prior) in _SHAPE_NEAR_ZERO and not self.data.effects:
            transform = ScaleGivenCount(self.data, _SHAPE_NEAR_ZERO[type(prior)], len(params))
            seen = [values[name] for name in ("alpha", "beta", "coef") if name in values]
        elif self.for_nuts:
            warning = (
                f"Under the {prior.name} prior{', with effects' * bool(self.data.effects)}, NUTS "
                "seldom converges on this form of the model. "
                'Sample model.pymc(form="nuts"), or pass step=cs.Gibbs().'
            )
            transform = NonCentred(prior, tuple(params), warning)
        values["log_u"] = add_log_u(
            "log_u", prior, params, *seen, default_transform=transform, dims="unit"
        )

    def add_rates_and_counts(self, log_listed: Any = 0.0) -> None:
        """Add ``lam``, ``rate`` and ``y``. ``log_listed`` is as the likelihood takes it."""
        tag = RateTag(self.hierarchy, "", self.data)
        values = self.values
        transform = RateGivenCount(self.data) if self.for_nuts else None
        rate = add_rate("lam", tag, values, transform, dims="unit")
        if self.X is not None or self.data.effects:
            rate = rate * pt.exp(self.predictor.log_factor(*self._linear_values))
        rate = pm.Deterministic(self.hierarchy.name_for("rate"), rate, dims="unit")
        mean = rate * self.exposure
        self.data.likelihood.add_to_pymc("y", mean, self.data, as_double(log_listed), dims="unit")
