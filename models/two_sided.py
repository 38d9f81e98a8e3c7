"""The priors' forms for proportions.

A unit's odds are ``lam = alpha / beta * u``, with no gamma layer between. ``log u`` has the same
density on both sides of zero, so counting failures gives the mirror image of counting successes.
"""

from __future__ import annotations

from functools import reduce
from typing import Any, ClassVar

import numpy as np

from countshrink.errors import InputError
from countshrink.models.eh import EH, log_eh
from countshrink.models.gh import GH
from countshrink.models.hyperpriors import ANY_SHAPE, FLAT_SPREAD
from countshrink.models.ig import IG, draw_log_gamma
from countshrink.models.igeh import IGEH
from countshrink.models.ops import NUMPY, Ops, trigamma
from countshrink.models.pg import PG
from countshrink.models.prior import Component, Params, Prior

_LOG_2 = np.log(np.float64(2))


def _log_normal(t: Any, precision: Any, xp: Ops) -> Any:
    return (xp.log(precision / (2 * np.pi)) - precision * t**2) / 2


def _with_either_sign(log_density: Any, t: Any, xp: Ops) -> Any:
    return xp.logaddexp(log_density(t), log_density(-t)) - _LOG_2


def _signs(rng: np.random.Generator, size: tuple[int, ...]) -> Any:
    return rng.choice([-1.0, 1.0], size)


class TwoSided(Prior):
    """The form of an ``original`` prior. Its parameters ``p`` include ``alpha``.

    A component with no density is ``Normal(0, precision=alpha)``. The quadrature takes any other
    to be log-concave, or else smooth over steps of a half.
    """

    two_sided = True

    def __init__(self, original: Prior) -> None:
        self.original = original
        vars(self).update(name=original.name)
        own = [*["alpha"] * self.uses_alpha, *self.defaults]
        for name in original.settings.keys() - {*own, "beta", "typical_rate", "coef"}:
            raise InputError(
                f"For proportions, the {self.name} prior has no {name!r}. It has {', '.join(own)}."
            )
        self.settings = original.settings

    @property
    def uses_alpha(self) -> bool:
        return not isinstance(self.default_alpha, float)

    def log_density(self, t: Any, p: Params, xp: Ops = NUMPY) -> Any:
        parts = [
            log_weight + (log_density(t) if log_density else _log_normal(t, p["alpha"], xp))
            for log_weight, log_density in self.components(p, xp)
        ]
        return reduce(xp.logaddexp, parts)


class Normal(TwoSided):
    """PG's form: the usual normal random intercept, which shrinks every unit alike."""

    def components(self, p: Params, xp: Ops = NUMPY) -> list[Component]:
        return [Component(0.0, None)]

    def draw(self, rng: np.random.Generator, p: Params, size: tuple[int, ...]) -> Any:
        return rng.standard_normal(size) / np.sqrt(p["alpha"])

    def bulk_variance(self, p: Params, xp: Ops = NUMPY) -> Any:
        return 1 / p["alpha"]


class NormalWithTails(TwoSided):
    """The default's form: that normal bulk, and a share ``w`` with EH's tail on either side."""

    defaults: ClassVar = {"w": IGEH.defaults["w"]}
    probabilities = ("w",)

    def components(self, p: Params, xp: Ops = NUMPY) -> list[Component]:
        def tails(t: Any) -> Any:
            return _with_either_sign(lambda t: log_eh(t, 1.0, xp), t, xp)

        return [Component(xp.log1p(-p["w"]), None), Component(xp.log(p["w"]), tails)]

    def draw(self, rng: np.random.Generator, p: Params, size: tuple[int, ...]) -> Any:
        bulk = rng.standard_normal(size) / np.sqrt(p["alpha"])
        tail = _signs(rng, size) * EH().draw(rng, {"gamma": 1.0}, size)
        return np.where(rng.random(size) < p["w"], tail, bulk)

    def bulk_variance(self, p: Params, xp: Ops = NUMPY) -> Any:
        return 1 / p["alpha"]


class RatioOfIGs(TwoSided):
    """IG's form: one ``IG(gamma, gamma)`` over another, which has IG's tail on either side."""

    default_alpha = 1.0
    defaults: ClassVar = {"gamma": FLAT_SPREAD}

    def components(self, p: Params, xp: Ops = NUMPY) -> list[Component]:
        gamma = p["gamma"]
        direct = xp.gammaln(gamma + 0.5) - xp.gammaln(gamma)
        # For a large shape that difference loses its digits, and its series has them all.
        log_peak = xp.where(gamma < 1e4, direct, xp.log(gamma) / 2 - 1 / (8 * gamma))

        def log_density(t: Any) -> Any:
            log_cosh = xp.softplus(t) - t / 2 - _LOG_2
            return log_peak - np.log(4 * np.pi) / 2 - 2 * gamma * log_cosh

        return [Component(0.0, log_density)]

    def draw(self, rng: np.random.Generator, p: Params, size: tuple[int, ...]) -> Any:
        return draw_log_gamma(rng, p["gamma"], size) - draw_log_gamma(rng, p["gamma"], size)

    def bulk_variance(self, p: Params, xp: Ops = NUMPY) -> Any:
        return 2 * trigamma(p["gamma"])


class EitherSign(TwoSided):
    """The original's own ``log u``, less its centre, with a sign from a fair coin."""

    def _own(self, p: Params, xp: Ops) -> tuple[Params, Any]:
        """The original's parameters and centre. Its ``beta`` is that of a typical rate of 1."""
        center = self.original.center(p, xp)
        return {"gamma": p["gamma"], "beta": p["alpha"] * xp.exp(center)}, center

    def components(self, p: Params, xp: Ops = NUMPY) -> list[Component]:
        own, center = self._own(p, xp)

        def one_side(t: Any) -> Any:
            return self.original.log_density(center + t, own, xp)

        return [Component(0.0, lambda t: _with_either_sign(one_side, t, xp))]

    def draw(self, rng: np.random.Generator, p: Params, size: tuple[int, ...]) -> Any:
        own, center = self._own(p, NUMPY)
        return _signs(rng, size) * (self.original.draw(rng, own, size) - center)


class EitherSignEH(EitherSign):
    """EH's form."""

    default_alpha = 1.0
    defaults: ClassVar = dict(EH.defaults)


class EitherSignGH(EitherSign):
    """GH's form."""

    default_alpha = ANY_SHAPE
    defaults: ClassVar = dict(GH.defaults)


_FORMS: dict[type[Prior], type[TwoSided]] = {
    IGEH: NormalWithTails,
    PG: Normal,
    IG: RatioOfIGs,
    EH: EitherSignEH,
    GH: EitherSignGH,
}


def for_proportions(prior: Prior) -> TwoSided:
    """A prior's form."""
    if type(prior) not in _FORMS:
        names = ", ".join(kind.name for kind in _FORMS)
        raise InputError(
            f"The {prior.name} prior has no form for proportions. Use one of {names}. For results "
            "that no prior shapes, ask for the table with method='exact' and interval='exact'."
        )
    return _FORMS[type(prior)](prior)
