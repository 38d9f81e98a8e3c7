"""GEH: the five-parameter generalisation of EH that the paper's discussion leaves open."""

from __future__ import annotations

from typing import Any, ClassVar

from countshrink.models.hyperpriors import ANY_SHAPE, Hyperprior
from countshrink.models.normaliser import log_sum, nodes, with_node_axis
from countshrink.models.ops import NUMPY, Ops
from countshrink.models.prior import Params, Prior


def _log_kernel(x: Any, rise: Any, shift: Any, slope: Any, fall: Any, xp: Ops) -> Any:
    return -rise * xp.softplus(-x - shift) - (1 + fall) * xp.log1p(slope * xp.softplus(x))


def _log_total(rise: Any, shift: Any, slope: Any, fall: Any, xp: Ops) -> Any:
    """The kernel's log integral.

    Its tail falls as a power of ``x``, which no grid outlasts. A shifted EH density has the same
    tail and a known integral, and the difference between the two falls exponentially.
    """
    left = xp.minimum(-shift, -xp.log1p(slope * (1 + fall))) - 1
    right = xp.maximum(xp.log1p(rise) - shift, 0.0) + 1
    x, log_weights = nodes(left, right + 1, xp.minimum(rise, 1.0), 1.0, xp)
    tail = -xp.softplus(right - x) - (1 + fall) * xp.log1p(slope * (right + xp.softplus(x - right)))
    exact_tail = (-fall * xp.log1p(slope * right) - xp.log(slope * fall))[..., 0]
    kernel = _log_kernel(x, rise, shift, slope, fall, xp)
    both = xp.logaddexp(log_sum(kernel + log_weights, xp), exact_tail)
    return both + xp.log1p(-xp.exp(log_sum(tail + log_weights, xp, least=0) - both))


class GEH(Prior):
    """``π(u) ∝ u^(g1-1) (1 + g2 u)^-g1 (1 + g3 log(1 + g4 + u))^-(1+g5)``: exactly tail-robust.

    The hyperparameters are ``gamma1`` to ``gamma5``. EH has the first three at 1 and the fourth
    at 0. A large ``gamma1`` empties the left tail, so GEH can shrink where EH cannot.

    Examples
    --------
    >>> other = cs.Model.from_counts(model.counts, prior=cs.GEH(gamma1=3))
    """

    name = "geh"
    default_alpha = ANY_SHAPE
    defaults: ClassVar = {
        # A loose gamma1 could trade places with alpha, which bends the posterior into an L.
        "gamma1": Hyperprior("LogNormal", 0.5, 0.3),
        "gamma2": Hyperprior("LogNormal", 0, 0.5),
        "gamma3": Hyperprior("LogNormal", 0, 0.5),
        "gamma4": Hyperprior("LogNormal", 0, 0.5),
        "gamma5": Hyperprior("LogNormal", 2, 0.75),
    }

    @staticmethod
    def _reduced(p: Params, xp: Ops) -> tuple[Any, tuple[Any, Any, Any, Any]]:
        """Where ``x = log u - origin`` starts, and the four numbers that shape its density."""
        origin = xp.log1p(p["gamma4"])
        slope = p["gamma3"] / (1 + p["gamma3"] * origin)
        return origin, (p["gamma1"], origin + xp.log(p["gamma2"]), slope, p["gamma5"])

    def log_density(self, t: Any, p: Params, xp: Ops = NUMPY) -> Any:
        origin, (rise, shift, slope, fall) = self._reduced(p, xp)
        a, b, c, d = with_node_axis(xp, rise, shift, slope, fall)
        return _log_kernel(t - origin, rise, shift, slope, fall, xp) - _log_total(a, b, c, d, xp)

    def center(self, p: Params, xp: Ops = NUMPY) -> Any:
        # Fixed-point steps towards the mode, where the rising and falling factors' slopes match.
        origin, (rise, shift, slope, fall) = self._reduced(p, xp)
        x = 0.0
        for _ in range(3):
            pull = (1 + fall) * slope / (1 + slope * xp.softplus(x))
            balance = (pull - rise) * xp.exp(-shift / 2) / (2 * xp.sqrt(rise * pull))
            x = (xp.log(rise / pull) - shift) / 2 - xp.arcsinh(balance)
        return origin + x

    def tail_index(self, p: Params) -> Any:
        return -1.0
