"""What ``pm.CustomDist`` needs to know of a prior's ``log u``."""

from __future__ import annotations

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_value, check_parameters
from pymc.logprob.abstract import _icdf

from countshrink.models.ops import pytensor_ops
from countshrink.models.prior import SHAPE_RANGE, Params, Prior
from countshrink.models.pymc.elementwise import PLAIN, Scale
from countshrink.models.pymc.tensors import as_double, draw_shape


def resolvable(params: Params) -> Params:
    """A larger shape stands for a spread under 0.004%, as does the largest that nodes resolve."""
    return {k: v if k == "beta" else pt.minimum(v, SHAPE_RANGE[1]) for k, v in params.items()}


class LocalScale:
    """The functions of a ``pm.CustomDist`` whose parameters are the prior's, in this order."""

    def __init__(self, prior: Prior, *names: str) -> None:
        self.prior, self.names = prior, names

    def _named(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.names, values, strict=False))

    def _checked(self, function: Any, t: Any, values: Any) -> Any:
        result = function(t, self._named(values), pytensor_ops())
        return check_parameters(
            result, *(v > 0 for v in self._named(values).values()), msg="hyperparameters > 0"
        )

    def logp(self, t: Any, *values: Any) -> Any:
        return self._checked(self.prior.log_density, t, values)

    def logcdf(self, t: Any, *values: Any, **_: Any) -> Any:
        return self._checked(self.prior.log_cdf, as_double(t), values)

    def with_icdf(self, variable: Any) -> Any:
        """The variable, now with the quantile function for which ``pm.CustomDist`` has no place."""

        @_icdf.register(type(variable.owner.op))
        def icdf(op: Any, level: Any, rng: Any, size: Any, *values: Any, **_: Any) -> Any:
            quantile = self._checked(self.prior.quantile, as_double(level), values)
            return check_icdf_value(quantile, level)

        return variable

    def random(self, *values: Any, rng: Any = None, size: Any = None) -> Any:
        params = self._named(values)
        return self.prior.draw(rng, params, draw_shape(size, *params.values()))

    def support_point(self, rv: Any, size: Any, *values: Any) -> Any:
        return pt.zeros_like(rv) + self.prior.center(self._named(values), pytensor_ops())

    def keywords(self) -> dict[str, Any]:
        """All of these, as ``pm.CustomDist`` takes them."""
        functions = ("logp", "logcdf", "random", "support_point")
        named = {name: getattr(self, name) for name in functions}
        return named | {"class_name": f"Log{type(self.prior).__name__}"}

    def dist(self, *values: Any, **kwargs: Any) -> Any:
        """The distribution, outside any model."""
        variable = pm.CustomDist.dist(*map(as_double, values), **self.keywords(), **kwargs)
        return self.with_icdf(variable)


def add_log_u(name: str, prior: Prior, params: Params, scale: Scale = PLAIN, **kwargs: Any) -> Any:
    """Add ``log u`` under any prior to the current model."""
    values = [*map(as_double, params.values()), *scale.seen] or [1.0]  # CustomDist needs one.
    vectors = [f"(k{i})" if seen.ndim else "()" for i, seen in enumerate(scale.seen)]
    cores = ["()"] * (len(values) - len(vectors)) + vectors
    return pm.CustomDist(
        name,
        *values,
        **LocalScale(prior, *params).keywords() | scale.keywords(),
        signature=f"{','.join(cores)}->()",
        **kwargs,
    )
