"""A hierarchy and its data as a PyMC model, layer by layer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from countshrink.models.hierarchy import Hierarchy
from countshrink.models.observations import Observations
from countshrink.models.ops import pytensor_ops
from countshrink.models.prior import Params
from countshrink.models.pymc.elementwise import PLAIN, Scale
from countshrink.models.pymc.layers import LARGEST_LOG_RATE, RateTag, add_beta, add_rate, add_scalar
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
        self.predictor = data.predictor._replace(log_exposure=pt.log(self.exposure), X=self.X)

    @property
    def params(self) -> dict[str, Any]:
        """The arguments of the prior's density."""
        return self.hierarchy.local_params(self.values, pytensor_ops())

    @property
    def log_odds(self) -> Any:
        """``log(eta / beta)``, or with trials, each unit's log odds at ``u = 1``."""
        if self.data.likelihood.has_trials:
            typical = pt.log(self.values["alpha"] / self.values["beta"])
            log_factor = self.predictor.log_factor(*self._linear_values)
            return typical + log_factor + pt.zeros_like(self.exposure)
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

    def add_proportions(self, log_listed: Any = 0.0) -> None:
        """With trials, add the odds ``lam``, the proportion ``rate`` and ``y``, given ``log_u``."""
        data, values = self.data, self.values
        type(values["log_u"].owner.op).countshrink = RateTag(self.hierarchy, "", data)
        log_lam = pt.log(values["alpha"] / values["beta"]) + values["log_u"]
        lam = pt.exp(pt.clip(log_lam, -LARGEST_LOG_RATE, LARGEST_LOG_RATE))
        pm.Deterministic("lam", lam, dims="unit")
        log_odds, coef = self.log_odds + values["log_u"], values.get("coef")
        rate = pt.sigmoid(log_odds)
        if cases := data.cases:
            rate = cases.tensor_mean(
                pt.sigmoid(log_odds[cases.unit_of] + cases.tensor_offsets(coef))
            )
        pm.Deterministic("rate", rate, dims="unit")
        data.likelihood.add_to_pymc("y", log_odds, self.exposure, data, log_listed, coef)

    def add_case_mix(self) -> None:
        """Add what Poisson rows say beyond their units' totals: how each total falls among them."""
        if cases := self.data.cases:
            coef = self.values["coef"]
            arranged = cases.log_arrangements(self.data.likelihood) + (coef * cases.scores).sum(-1)
            pm.Potential(
                "case_mix", arranged - cases.total(cases.counts) * cases.log_mean_factor(coef)
            )

    def add_rates_and_counts(self, log_listed: Any = 0.0) -> None:
        """Add ``lam``, ``rate`` and ``y``. ``log_listed`` is as the likelihood takes it."""
        tag = RateTag(self.hierarchy, "", self.data)
        rate = add_rate("lam", tag, self.values, self._scale("lam"), dims="unit")
        if self.X is not None or self.data.effects:
            rate = rate * pt.exp(self.predictor.log_factor(*self._linear_values))
        rate = pm.Deterministic(self.hierarchy.name_for("rate"), rate, dims="unit")
        data = self.data
        data.likelihood.add_to_pymc("y", rate, self.exposure, data, as_double(log_listed), None)
