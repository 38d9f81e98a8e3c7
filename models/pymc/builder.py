"""A hierarchy and its data as a PyMC model, layer by layer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations
from countshrink.models.ops import pytensor_ops
from countshrink.models.predictor import Predictor
from countshrink.models.prior import Params
from countshrink.models.pymc.elementwise import PLAIN, Scale
from countshrink.models.pymc.layers import RateTag, add_beta, add_rate, add_scalar
from countshrink.models.pymc.local_scale import add_log_u, resolvable
from countshrink.models.pymc.tensors import as_double


class Builder:
    """Each method adds a layer to ``model``, and its variables to ``values``.

    ``scales`` says where a sampler works on each variable, given its name and those before it.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        data: Observations,
        units: Sequence[Any] | None = None,
        covariates: Sequence[Any] | None = None,
        scales: Callable[[str, Params], Scale] = lambda name, values: PLAIN,
    ) -> None:
        self.hierarchy, self.data, self.scales = hierarchy, data, scales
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

    def _scale(self, name: str) -> Scale:
        return self.scales(name, self.values)

    def add_hyperparameters(self) -> None:
        """Add the hyperparameters, ``coef``, what a user reads of them, and any effects."""
        hierarchy, values = self.hierarchy, self.values
        for name in hierarchy.names:
            if name != "beta":
                values[name] = add_scalar(hierarchy, name, scale=self._scale(name))
        if self.X is not None:
            values["coef"] = pm.Normal(
                "coef",
                hierarchy.coef_mean,
                hierarchy.coef_sd,
                default_transform=self._scale("coef").transform,
                dims="covariate",
            )
        # It comes last, since the typical rate ties it to the others.
        values["beta"] = add_beta(hierarchy, values, scale=self._scale("beta"))
        pm.Deterministic(hierarchy.name_for("spread"), hierarchy.spread(values, pytensor_ops()))
        for name, value in hierarchy.rescaled(values, pytensor_ops()).items():
            pm.Deterministic(name, value)
        if self.data.effects:
            values["effects"] = pt.concatenate(
                [term.add_to_pymc() for term in self.data.effects.terms]
            )

    def add_log_u(self) -> None:
        """Add each unit's ``log_u``, if the prior has one."""
        if (prior := self.hierarchy.prior).local:
            params, scale = resolvable(self.params), self._scale("log_u")
            self.values["log_u"] = add_log_u("log_u", prior, params, scale, dims="unit")

    def add_rates_and_counts(self, log_listed: Any = 0.0) -> None:
        """Add ``lam``, ``rate`` and ``y``. ``log_listed`` is as the likelihood takes it."""
        tag = RateTag(self.hierarchy, "", self.data)
        rate = add_rate("lam", tag, self.values, self._scale("lam"), dims="unit")
        if self.X is not None or self.data.effects:
            rate = rate * pt.exp(self.predictor.log_factor(*self._linear_values))
        rate = pm.Deterministic(self.hierarchy.name_for("rate"), rate, dims="unit")
        mean = rate * self.exposure
        self.data.likelihood.add_to_pymc("y", mean, self.data, as_double(log_listed), dims="unit")
