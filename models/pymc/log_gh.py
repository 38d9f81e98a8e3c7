"""GH as a PyMC distribution."""

from __future__ import annotations

from typing import Any

import pymc as pm

from countshrink.models.gh import GH
from countshrink.models.pymc.distributions import log_scale, named_as


class LogGH:
    """The distribution of ``log u`` under the GH prior, normaliser included, as a ``CustomDist``.

    Use ``cs.LogGH("log_u", gamma, beta, dims="unit")`` in a model, or ``cs.LogGH.dist``.
    """

    def __new__(cls, name: str, gamma: Any, beta: Any, **kwargs: Any) -> Any:
        return log_scale(named_as(name), GH(), {"gamma": gamma, "beta": beta}, **kwargs)

    @classmethod
    def dist(cls, gamma: Any, beta: Any, **kwargs: Any) -> Any:
        """The same distribution, outside any model."""
        return log_scale(pm.CustomDist.dist, GH(), {"gamma": gamma, "beta": beta}, **kwargs)
