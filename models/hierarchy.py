"""A prior with every hyperprior settled: the one statement of a model that all samplers read."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from countshrink.common.arrays import Array
from countshrink.errors import InputError
from countshrink.models.hyperpriors import Hyperprior
from countshrink.models.observations import Observations
from countshrink.models.ops import NUMPY, Ops, trigamma
from countshrink.models.prior import Params, Prior
from countshrink.models.two_sided import TwoSided, for_proportions

_UNIT_GAMMA = Hyperprior("Gamma", 1, 1)
_TYPICAL_RATE_SD = 3.0
_COEF_SD_PER_DEVIATION = 2.5
_PAPER_COEF_SD = 10.0


@dataclass(frozen=True)
class Hierarchy:
    """The top of the model.

    ``hyper`` maps ``alpha``, the prior's own hyperparameters, and exactly one of ``beta`` and
    ``typical_rate`` to a :class:`Hyperprior` or a fixed float. They and the coefficients, which
    are ``Normal(coef_mean, coef_sd)``, are independent a priori. ``typical_rate`` implies ``beta``
    through :meth:`log_beta`. A density that contains ``beta`` sees ``beta * reference_rate``, at
    the covariates' centre ``x_mean``. For proportions, ``prior`` is a two-sided form, and both
    rates are odds.
    """

    prior: Prior
    hyper: dict[str, Any]
    coef_mean: Array
    coef_sd: Array
    x_mean: Array
    reference_rate: float

    @property
    def chosen_prior(self) -> Prior:
        """The prior as the user gave it."""
        return self.prior.original if isinstance(self.prior, TwoSided) else self.prior

    @property
    def idle(self) -> tuple[str, ...]:
        """Those of :attr:`names` that the prior has no use for, and that no reader needs."""
        return ("alpha",) * (isinstance(self.prior, TwoSided) and not self.prior.uses_alpha)

    @property
    def typical_name(self) -> str:
        """What results call ``typical_rate``."""
        return "typical_odds" if self.prior.two_sided else "typical_rate"

    @property
    def names(self) -> tuple[str, ...]:
        """The scalar hyperparameters that a posterior holds, fixed ones included."""
        return ("alpha", "beta", *self.prior.defaults)

    @property
    def scale(self) -> str:
        """Which of ``beta`` and ``typical_rate`` has the hyperprior, or is fixed."""
        return "beta" if "beta" in self.hyper else "typical_rate"

    @property
    def free(self) -> dict[str, Hyperprior]:
        """The hyperparameters that are not fixed, with their hyperpriors."""
        return {name: value for name, value in self.hyper.items() if isinstance(value, Hyperprior)}

    @property
    def ridge(self) -> bool:
        """Whether ``alpha`` and ``gamma`` are both free, and so can trade places."""
        return {"alpha", "gamma"} <= set(self.free)

    @property
    def separates_coefficients(self) -> bool:
        """Whether the density of ``u`` is free of ``coef``, given :attr:`scale`."""
        return not (self.prior.uses_beta and self.scale == "beta" and self.x_mean.any())

    def name_for(self, name: str) -> str:
        """``name`` for a variable of ours, unless a user's prior has taken it."""
        return f"{name}_of_model" if name in self.names else name

    def _shift(self, values: Params) -> Any:
        return (values["coef"] * self.x_mean).sum(-1) if len(self.x_mean) else 0.0

    def log_beta_times_rate(self, values: Params, xp: Ops = NUMPY) -> Any:
        """``log(beta * typical_rate)``, from ``alpha``, the prior's own values and ``coef``."""
        return xp.log(values["alpha"]) + self.prior.center(values, xp) + self._shift(values)

    def log_scale(self, values: Params) -> Any:
        """The log of :attr:`scale`, from ``beta`` and the other hyperparameters."""
        return self.log_beta(np.log(values["beta"]), values)  # The map is its own inverse.

    def log_beta(self, log_scale: Any, values: Params, xp: Ops = NUMPY) -> Any:
        """``log beta``, from the log of :attr:`scale` and the other hyperparameters."""
        if self.scale == "beta":
            return log_scale
        return self.log_beta_times_rate(values, xp) - log_scale

    def local_params(self, values: Params, xp: Ops = NUMPY) -> dict[str, Any]:
        """The arguments of the prior's density, from the model's hyperparameters."""
        params = {name: values[name] for name in self.prior.defaults}
        if self.prior.two_sided:
            params["alpha"] = values["alpha"]
        if self.prior.uses_beta:
            params["beta"] = values["beta"] * self.reference_rate * xp.exp(-self._shift(values))
        return params

    def is_mixture(self, values: Params) -> bool:
        """Whether the prior has several components."""
        return len(self.prior.components(self.local_params(values))) > 1

    def spread(self, values: Params, xp: Ops = NUMPY) -> Any:
        """The standard deviation of ``log lam`` among ordinary units."""
        local = self.prior.bulk_variance(self.local_params(values, xp), xp)
        return xp.sqrt(local if self.prior.two_sided else trigamma(values["alpha"]) + local)

    @property
    def logged(self) -> list[str]:
        """The hyperparameters that vary, often over many powers of ten."""
        varying = [name for name in self.names if not isinstance(self.hyper.get(name), float)]
        return [name for name in varying if name not in self.prior.probabilities]

    def rescaled(self, values: Params, xp: Ops = NUMPY) -> dict[str, Any]:
        """The typical rate and the logs of :attr:`logged`, which are easier to read than those."""
        rate = xp.exp(self.log_beta_times_rate(values, xp) - xp.log(values["beta"]))
        logs = {self.name_for(f"log_{name}"): xp.log(values[name]) for name in self.logged}
        return {self.typical_name: rate} | logs

    def log_priors(self, values: Params) -> dict[str, Array]:
        """The log density of each hyperprior, and of the coefficients' prior."""
        values = {**values, **self.rescaled(values)}
        free = {self.typical_name if k == "typical_rate" else k: v for k, v in self.free.items()}
        densities = {name: given.logpdf(values[name]) for name, given in free.items()}
        return densities | {"coef": self.coef_log_priors(values["coef"])}

    def coef_log_priors(self, coef: Array) -> Array:
        """The log prior density of each coefficient."""
        standard = (coef - self.coef_mean) / self.coef_sd
        return -(standard**2 / 2 + np.log(self.coef_sd * np.sqrt(2 * np.pi)))


def resolve(
    prior: Prior,
    hyperpriors: str = "default",
    data: Observations | None = None,
    reference_rate: float = 1.0,
) -> Hierarchy:
    """Settle the hyperpriors. Without ``data``, the default is centred on ``reference_rate``."""
    if hyperpriors not in ("default", "paper"):
        raise InputError(f"hyperpriors is 'default' or 'paper', not {hyperpriors!r}.")
    if data is not None and data.likelihood.has_trials:
        if hyperpriors == "paper":
            raise InputError("The paper has no hyperpriors for proportions. Use the default ones.")
        prior = for_proportions(prior)
    X = np.zeros((1, 0)) if data is None else data.X
    width = X.shape[1]
    hyper: dict[str, Any]
    if hyperpriors == "paper":
        reference_rate = 1.0
        x_mean = np.zeros(width)
        coef_sd = np.full(width, _PAPER_COEF_SD)
        hyper = {"alpha": _UNIT_GAMMA, **prior.defaults, **prior.paper}
        scale = {"beta": _UNIT_GAMMA}
    else:
        reference_rate = reference_rate if data is None else data.reference_rate
        x_mean = X.mean(0)
        coef_sd = _COEF_SD_PER_DEVIATION / (X.std(0) if data is None else data.x_sd)
        hyper = {"alpha": prior.default_alpha, **prior.defaults}
        scale = {"typical_rate": Hyperprior("LogNormal", np.log(reference_rate), _TYPICAL_RATE_SD)}
    given = dict(prior.settings)
    coef_mean = np.zeros(width)
    if "coef" in given:
        coef_mean, coef_sd = (np.full(width, value) for value in given.pop("coef").args)
    if "beta" not in given and "typical_rate" not in given:
        hyper |= scale
    return Hierarchy(prior, hyper | given, coef_mean, coef_sd, x_mean, reference_rate)
