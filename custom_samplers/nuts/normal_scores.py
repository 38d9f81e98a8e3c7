"""Each ``log u`` as the normal score of its own conditional distribution.

Given a count, ``log u`` has a width that depends on the hyperparameters, and under IGEH often two
humps. Its score is standard normal whatever they are. So NUTS sees the hyperparameters' posterior
with the units integrated out, beside independent normals.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph

from countshrink.custom_samplers.nuts.integral import by_quadrature
from countshrink.custom_samplers.nuts.integrated import (
    component_tables,
    log_integral,
)
from countshrink.custom_samplers.quadrature.marginal import MAX_LOG_ODDS
from countshrink.models.observations import Observations
from countshrink.models.ops import pytensor_ops
from countshrink.models.pg import PG
from countshrink.models.prior import Params, Prior
from countshrink.models.pymc.transforms import GivenCounts

#: The quadrature does not reach much further, so beyond this score the map is a straight line.
_LARGEST_SCORE = 6.0


class _Conditional:
    """The units' distributions of ``t = log u``, given their counts and all that lies above."""

    def __init__(
        self, data: Observations, prior: Prior, params: Params, alpha: Any, log_odds: Any
    ) -> None:
        self.prior, self.alpha = prior, alpha
        self.params = params
        self.log_odds = pt.clip(log_odds, -MAX_LOG_ODDS, MAX_LOG_ODDS)
        self.counts = data.lower, data.upper
        self.log_total = log_integral(prior, params, alpha, log_odds, *self.counts)
        parts = component_tables(prior, params)
        self.tables = pt.concatenate([log_weight + table for log_weight, table in parts])

    def _run(self, kernel: str, at: Any) -> Any:
        return by_quadrature(kernel, self.tables, self.alpha, self.log_odds, *self.counts, at)

    def score(self, t: Any) -> Any:
        """The normal score of ``t``, as far as the quadrature reaches."""
        z = pytensor_ops().ndtri(pt.clip(self._run("probabilities", t), 1e-12, 1 - 1e-12))
        return pt.clip(z, -_LARGEST_SCORE, _LARGEST_SCORE)

    def quantile(self, z: Any) -> tuple[Any, Any]:
        """``t`` at such a score, and the log of its derivative."""
        t = self._run("quantiles", pt.erfc(-z / np.sqrt(2)) / 2)
        log_prior = self.prior.log_density(t, self.params, pytensor_ops())
        log_count = log_integral(PG(), {}, self.alpha, self.log_odds + t, *self.counts)
        log_normal = -(z**2 + np.log(2 * np.pi)) / 2
        return t, log_normal - (log_prior + log_count - self.log_total)


class NormalScores(GivenCounts):
    """The parameters are the prior's ``own``, then ``alpha``, ``beta`` and the linear terms."""

    name = "score"

    def __init__(self, data: Observations, prior: Prior, own: tuple[str, ...]) -> None:
        super().__init__(data)
        self.prior, self.own = prior, own
        self._operations: dict[Any, OpFromGraph] = {}

    def _conditional(self, params: Any) -> _Conditional:
        own = {name: value.squeeze() for name, value in zip(self.own, params, strict=False)}
        alpha, beta, *linear = params[len(own) :]
        log_odds = self.log_eta(linear) - pt.log(beta.squeeze())
        return _Conditional(self.data, self.prior, own, alpha.squeeze(), log_odds)

    def to_value(self, z: Any, *params: Any) -> tuple[Any, Any]:
        # PyMC asks for the value and the Jacobian apart. As one operation they are merged, so the
        # quadrature runs once, and the terms that cancel do so before it is asked for a gradient.
        inputs = [pt.as_tensor(z), *params]
        types = tuple(v.type for v in inputs)
        if types not in self._operations:
            inner = [kind() for kind in types]
            self._operations[types] = OpFromGraph(inner, list(self._graph(*inner)), inline=True)
        return tuple(self._operations[types](*inputs))

    def _graph(self, z: Any, *params: Any) -> tuple[Any, Any]:
        within = pt.clip(z, -_LARGEST_SCORE, _LARGEST_SCORE)
        t, log_slope = self._conditional(params).quantile(within)
        return t + (z - within) * pt.exp(log_slope), log_slope

    def to_sampled(self, value: Any, *params: Any) -> Any:
        conditional = self._conditional(params)
        within = conditional.score(value)
        t, log_slope = conditional.quantile(within)
        return within + (value - t) * pt.exp(-log_slope)
