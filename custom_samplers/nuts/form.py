"""The hierarchy in the form that suits NUTS, and the way back to the user's scale.

The rates are integrated out, ``u`` is non-centred, the log of the typical rate stands in for
``beta``, and the coefficients are whitened. A mixture prior has one ``z`` for each component, and
each unit's membership is summed out.
"""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from countshrink.models.hierarchy import Hierarchy
from countshrink.models.hyperpriors import Hyperprior
from countshrink.models.ig import draw_log_gamma
from countshrink.models.observations import Array, Observations
from countshrink.models.ops import NUMPY, Ops, pytensor_ops
from countshrink.models.pymc import from_pymc, integrated
from countshrink.models.pymc.distributions import LARGEST_LOG_RATE, draw_counts
from countshrink.models.pymc.layers import refuse_foreign_variables
from countshrink.models.pymc.negative_binomial import log_likelihood


class NutsForm:
    """``model`` is the PyMC model to sample, and :meth:`restore` reads one of its chains."""

    def __init__(self, hierarchy: Hierarchy, data: Observations) -> None:
        refuse_foreign_variables(hierarchy)
        self.hierarchy, self.data, self.prior = hierarchy, data, hierarchy.prior
        self.scale = hierarchy.scale
        self.free = [k for k, v in hierarchy.hyper.items() if isinstance(v, Hyperprior)]
        self.x_mean = data.X.mean(0)
        centred = data.X - self.x_mean
        # A unit step in a whitened coefficient moves the log rates by about a tenth.
        precision = 100 * (centred.T @ centred + np.diag(hierarchy.coef_sd**-2)) / len(data)
        self.axes = np.linalg.inv(np.linalg.cholesky(precision))
        # The sampled level is the log of the typical rate over the reference rate. A typical rate
        # with its own hyperprior is sampled as it stands, since its support may be bounded.
        self.by_level = "beta" in self.free and hierarchy.hyper["beta"].bounds == (0, np.inf)
        self.model = self._build()

    def _values(self, sampled: dict[str, Any], xp: Ops) -> dict[str, Any]:
        """The hyperparameters, from the sampled variables."""
        hierarchy = self.hierarchy
        values = {k: np.float64(v) for k, v in hierarchy.hyper.items() if k not in self.free}
        values |= {k: v for k, v in sampled.items() if k in self.free}
        if len(self.x_mean):
            values["coef"] = hierarchy.coef_mean + sampled["whitened"] @ self.axes
        if self.by_level:
            log_beta = xp.log(values["alpha"]) + self.prior.center(values, xp) - sampled["level"]
            log_beta += values["coef"] @ self.x_mean if len(self.x_mean) else 0.0
            values["beta"] = xp.exp(log_beta - np.log(self.data.reference_rate))
        elif self.scale == "typical_rate":
            values["beta"] = xp.exp(
                hierarchy.log_beta_times_rate(values, xp) - xp.log(values[self.scale])
            )
        return values

    def _log_eta(self, values: dict[str, Any]) -> Any:
        log_exposure = np.log(self.data.exposure)
        return values["coef"] @ self.data.X.T + log_exposure if len(self.x_mean) else log_exposure

    def _build(self) -> pm.Model:
        hierarchy, data, xp = self.hierarchy, self.data, pytensor_ops()
        with pm.Model(model=None) as model:
            sampled = {
                name: from_pymc.model_variable(name, hierarchy.hyper[name])
                for name in self.free
                if not (name == "beta" and self.by_level)
            }
            if self.by_level:
                sampled["level"] = pm.Flat("level")
            if len(self.x_mean):
                sampled["whitened"] = pm.Flat("whitened", shape=len(self.x_mean))
            values = self._values(sampled, xp)
            if self.by_level:
                density = from_pymc.log_density(hierarchy.hyper["beta"], values["beta"])
                pm.Potential("beta_prior", density + pt.log(values["beta"]))
            if len(self.x_mean):
                z = (values["coef"] - hierarchy.coef_mean) / hierarchy.coef_sd
                pm.Potential("coef_prior", -0.5 * (z**2).sum())

            alpha, params = pt.as_tensor(values["alpha"]), hierarchy.local_params(values, xp)
            shift = self._log_eta(values) - pt.log(values["beta"])
            terms = []
            parts = zip(
                self.prior.components(params, xp), self.prior.forms(params, xp), strict=True
            )
            for i, ((log_weight, density), form) in enumerate(parts):
                t = 0.0
                if density is not None:
                    z = (pm.Normal if form.exact else pm.Flat)(f"z{i}", shape=len(data))
                    t = form.log_u(z)
                    if not form.exact:
                        pm.Potential(f"z{i}_prior", density(t) + form.log_slope(z))
                terms.append(log_weight + log_likelihood(shift + t, alpha, data))
            listed = integrated.log_listed(self.prior, params, alpha, shift, data)
            pm.Potential("likelihood", reduce(xp.logaddexp, terms) - listed)
        return model

    def point(self, rng: np.random.Generator, values: dict[str, Array]) -> dict[str, Array]:
        """The sampled variables that stand for one value of the hyperparameters and ``log_u``."""
        point, coef, t = dict(values), values["coef"], values["log_u"]
        log_level = np.log(values["alpha"] / values["beta"] / self.data.reference_rate)
        point["level"] = log_level + self.prior.center(values) + coef @ self.x_mean
        point["typical_rate"] = np.exp(self.hierarchy.log_beta_times_rate(values)) / values["beta"]
        point["whitened"] = np.linalg.solve(self.axes.T, coef - self.hierarchy.coef_mean)
        params = self.hierarchy.local_params(values)
        # Each unit's u belongs to one component. In the others, its z follows the prior.
        with np.errstate(all="ignore"):
            scores = [
                weight + (np.where(t == 0, np.inf, -np.inf) if density is None else density(t))
                for weight, density in self.prior.components(params)
            ]
            owner = np.argmax(scores + rng.gumbel(size=np.shape(scores)), axis=0)
            for i, form in enumerate(self.prior.forms(params)):
                point[f"z{i}"] = np.where(owner == i, form.inverse(t), rng.normal(size=len(t)))
        return {rv.name: np.asarray(point[rv.name]) for rv in self.model.free_RVs}

    def restore(self, rng: np.random.Generator, sampled: dict[str, Array]) -> dict[str, Array]:
        """One chain's draws of the user's variables, with each rate drawn from its conditional."""
        data, draws = self.data, len(next(iter(sampled.values())))
        values = self._values(sampled, NUMPY)
        result = {k: np.broadcast_to(values[k], draws) for k in self.hierarchy.names}
        local = self.hierarchy.local_params(values)
        params = {k: np.broadcast_to(v, draws)[:, None] for k, v in local.items()}
        alpha, log_beta = result["alpha"][:, None], np.log(result["beta"])[:, None]
        log_eta, shape = self._log_eta(values), (draws, len(data))

        scales = [
            form.log_u(sampled[f"z{i}"]) if f"z{i}" in sampled else np.zeros(shape)
            for i, form in enumerate(self.prior.forms(params))
        ]
        t = scales[0]
        if len(scales) > 1:
            scores = [
                part.log_weight + _log_likelihood(log_eta - log_beta + scale, alpha, data)
                for part, scale in zip(self.prior.components(params), scales, strict=True)
            ]
            t = np.choose(np.argmax(scores + rng.gumbel(size=np.shape(scores)), 0), scales)
        y = np.tile(data.lower, (draws, 1))
        x = log_eta - log_beta + t
        log_lam = draw_log_gamma(rng, y + alpha, shape) - np.logaddexp(log_eta, log_beta - t)
        for i in np.flatnonzero(data.censored):
            mean = _draw_censored_mean(rng, x[:, i], alpha[:, 0], data.lower[i], data.upper[i])
            log_lam[:, i] = mean - np.broadcast_to(log_eta, shape)[:, i]
        result["lam"] = np.exp(np.minimum(log_lam, LARGEST_LOG_RATE))
        if self.prior.local:
            result["log_u"] = t
        return result | ({"coef": values["coef"]} if len(self.x_mean) else {})


def _log_pmf(x: Array, y: Any, alpha: Array) -> Array:
    kernel = -y * NUMPY.softplus(-x) - alpha * NUMPY.softplus(x)
    return kernel - special.betaln(y + 1, alpha) - np.log(y + alpha)


def _log_likelihood(x: Array, alpha: Array, data: Observations) -> Array:
    """The log probability of each count or range, for draws shaped (draw, unit)."""
    result = _log_pmf(x, data.lower, alpha)
    for i in np.flatnonzero(data.censored):
        lower, upper = data.lower[i], data.upper[i]
        if np.isfinite(upper):
            terms = _log_pmf(x[:, [i]], np.arange(lower, upper + 1), alpha)
            result[:, i] = special.logsumexp(terms, 1)
        elif lower > 0:
            tail = special.betainc(lower, alpha[:, 0], special.expit(x[:, i]))
            # Where the sigmoid rounds to 1, the lower tail is still known.
            head = special.betainc(alpha[:, 0], lower, special.expit(-x[:, i]))
            mass = np.where(x[:, i] < 0, tail, 1 - head)
            result[:, i] = np.maximum(result[:, i], np.log(np.maximum(mass, 1e-300)))
        else:
            result[:, i] = 0.0
    return result


def _draw_censored_mean(rng: Any, x: Array, alpha: Array, lower: float, upper: float) -> Array:
    """The log of ``eta * lam`` given that the count lies in a range: draw the count, then it."""
    if np.isfinite(upper):
        counts = np.arange(lower, upper + 1)
        terms = _log_pmf(x[:, None], counts, alpha[:, None])
        y = counts[np.argmax(terms + rng.gumbel(size=terms.shape), 1)]
        return draw_log_gamma(rng, y + alpha, x.shape) - NUMPY.softplus(-x)
    # A draw from the prior stands if its count is in range, however large. Otherwise the range is
    # in the upper tail, where the count can be found by inversion.
    log_mean = draw_log_gamma(rng, alpha, x.shape) + x
    short = draw_counts(rng, np.exp(np.minimum(log_mean, LARGEST_LOG_RATE))) < lower
    x, alpha = x[short], alpha[short]
    count = stats.nbinom(alpha, special.expit(-x))
    level = count.sf(lower - 1) * (1 - rng.random(len(x)))
    y = np.where(level > 1e-250, np.maximum(count.isf(np.maximum(level, 1e-250)), lower), lower)
    log_mean[short] = draw_log_gamma(rng, y + alpha, x.shape) - NUMPY.softplus(-x)
    return log_mean
