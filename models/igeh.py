"""IGEH: an inverse-gamma bulk with EH's tail. This prior is ours, not the paper's."""

from __future__ import annotations

from functools import reduce
from typing import Any, ClassVar

import numpy as np

from countshrink.models.eh import EH, eh_form, log_eh
from countshrink.models.hyperpriors import FLAT_SPREAD, Hyperprior
from countshrink.models.ig import IG, inverse_gamma_form, log_inverse_gamma
from countshrink.models.ops import NUMPY, Ops
from countshrink.models.prior import Component, Form, Params, Prior


class IGEH(Prior):
    """``u ~ (1 - w) IG(gamma, gamma) + w EH(1)``: shrinks as IG does, with EH's tail."""

    name = "igeh"
    defaults: ClassVar = {
        "gamma": FLAT_SPREAD,
        "w": Hyperprior("Beta", 1, 19),
    }
    probabilities = ("w",)

    def components(self, p: Params, xp: Ops = NUMPY) -> list[Component]:
        return [
            Component(xp.log1p(-p["w"]), lambda t: log_inverse_gamma(t, p["gamma"], xp)),
            Component(xp.log(p["w"]), lambda t: log_eh(t, 1.0, xp)),
        ]

    def log_density(self, t: Any, p: Params, xp: Ops = NUMPY) -> Any:
        # A subclass with a density of its own has that as its one component, and may call this.
        owner = IGEH if type(self).components is Prior.components else type(self)
        return reduce(xp.logaddexp, (w + f(t) for w, f in owner.components(self, p, xp) if f))

    def forms(self, p: Params, xp: Ops = NUMPY) -> list[Form]:
        return [inverse_gamma_form(p["gamma"], xp), eh_form(1.0, xp)]

    def draw(self, rng: np.random.Generator, p: Params, size: tuple[int, ...]) -> Any:
        bulk, tail = IG().draw(rng, p, size), EH().draw(rng, {"gamma": 1.0}, size)
        return np.where(rng.random(size) < p["w"], tail, bulk)

    def tail_index(self, p: Params) -> Any:
        return -1.0
