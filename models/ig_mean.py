"""The paper's variant of IG that has a finite mean."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from countshrink.models.hyperpriors import FLAT_SPREAD, Hyperprior
from countshrink.models.ig import draw_log_gamma, inverse_gamma_form, log_inverse_gamma
from countshrink.models.ops import NUMPY, Ops, trigamma
from countshrink.models.prior import Form, Params, Prior


class IGMean(Prior):
    """``u ~ IG(gamma + 1, gamma)``, whose mean is 1. Large counts keep a bias of ``-gamma - 1``.

    Examples
    --------
    >>> other = cs.Model.from_counts(model.counts, prior=cs.IGMean(gamma=5))
    """

    name = "ig-mean"
    defaults: ClassVar = {"gamma": FLAT_SPREAD}
    paper: ClassVar = {"gamma": Hyperprior("Uniform", 0.001, 150)}

    def log_density(self, t: Any, p: Params, xp: Ops = NUMPY) -> Any:
        return log_inverse_gamma(t - self.center(p, xp), p["gamma"] + 1, xp)

    def center(self, p: Params, xp: Ops = NUMPY) -> Any:
        return -xp.log1p(1 / p["gamma"])

    def forms(self, p: Params, xp: Ops = NUMPY) -> list[Form]:
        form = inverse_gamma_form(p["gamma"] + 1, xp)
        shift = self.center(p, xp)
        return [
            Form(lambda z: form.log_u(z) + shift, lambda t: form.inverse(t - shift), form.log_slope)
        ]

    def draw(self, rng: np.random.Generator, p: Params, size: tuple[int, ...]) -> Any:
        return np.log(p["gamma"]) - draw_log_gamma(rng, p["gamma"] + 1, size)

    def bulk_variance(self, p: Params, xp: Ops = NUMPY) -> Any:
        return trigamma(p["gamma"] + 1)

    def tail_index(self, p: Params) -> Any:
        return -2 - p["gamma"]
