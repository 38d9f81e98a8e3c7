"""TPB: the three-parameter beta prior of the paper's supplement."""

from __future__ import annotations

from typing import Any, ClassVar

from countshrink.models.hyperpriors import ANY_SHAPE, Hyperprior
from countshrink.models.normaliser import even_nodes, log_sum, nodes, with_node_axis
from countshrink.models.ops import NUMPY, Ops
from countshrink.models.prior import Params, Prior


def _log_kernel(x: Any, a: Any, b: Any, gamma: Any, excess: Any, xp: Ops) -> Any:
    log_share = -xp.softplus(-x)
    return a * log_share + b * (log_share - x) - gamma * xp.log1p(excess * xp.exp(log_share))


def _mode(a: Any, b: Any, gamma: Any, excess: Any, xp: Ops) -> Any:
    """The mode of ``log u``, where ``u`` is the positive root of a quadratic."""
    phi = 1 + excess
    linear = b - a * phi + gamma * excess
    return xp.log(a / (b * phi)) / 2 - xp.arcsinh(linear / (2 * xp.sqrt(a * b * phi)))


def _nodes(a: Any, b: Any, gamma: Any, excess: Any, xp: Ops) -> list[Any]:
    left = -xp.log1p((b + gamma * excess) / (1 + a) + excess) - 1
    wide = nodes(left, xp.log1p(a / (1 + b)) + 1, a, b, xp)
    mode = _mode(a, b, gamma, excess, xp)
    first, second = (xp.sigmoid(x) * xp.sigmoid(-x) for x in (mode, mode + xp.log1p(excess)))
    curvature = (a + b - gamma) * first + gamma * second
    narrow = even_nodes(mode, 18 / xp.sqrt(xp.maximum(curvature, 1.0)), xp)
    return [xp.where(curvature > 10, *pair) for pair in zip(narrow, wide, strict=True)]


def log_tpb(t: Any, a: Any, b: Any, gamma: Any, log_phi: Any, xp: Ops) -> Any:
    """The log density of ``log u``, for ``u^(a-1) (1 + phi u)^-gamma (1 + u)^(gamma-a-b)``."""
    # Inverting u swaps a with b and inverts phi. With phi at least 1, no large terms cancel.
    upright = xp.asarray(log_phi) >= 0
    sign = xp.where(upright, 1.0, -1.0)
    a, b = xp.where(upright, a, b), xp.where(upright, b, a)
    values = a, b, gamma, xp.expm1(sign * log_phi)
    a, b, gamma, excess = with_node_axis(xp, *values)
    x, log_weights = _nodes(a, b, gamma, excess, xp)
    log_total = log_sum(_log_kernel(x, a, b, gamma, excess, xp) + log_weights, xp)
    return _log_kernel(sign * t, *values, xp) - log_total


class TPB(Prior):
    """``π(u) ∝ u^(a0-1) (1 + phi0 u)^-gamma0 (1 + u)^(gamma0-a0-b0)``, with a bias of ``-b0``.

    The supplement gives this density to ``u / beta``, so that ``beta`` cancels out of its model.
    Here ``beta`` stays the global scale, and ``TPB(beta=1)`` is the supplement's model.

    Examples
    --------
    >>> other = cs.Model.from_counts(model.counts, prior=cs.TPB(beta=1))
    """

    name = "tpb"
    default_alpha = ANY_SHAPE
    defaults: ClassVar = {
        # A loose a0 could trade places with alpha, which bends the posterior into an L.
        "a0": Hyperprior("LogNormal", 0.5, 0.3),
        "b0": Hyperprior("LogNormal", 1, 0.75),
        "phi0": Hyperprior("LogNormal", 0, 0.5),
        "gamma0": Hyperprior("LogNormal", 0, 0.5),
    }

    def log_density(self, t: Any, p: Params, xp: Ops = NUMPY) -> Any:
        return log_tpb(t, p["a0"], p["b0"], p["gamma0"], xp.log(p["phi0"]), xp)

    def center(self, p: Params, xp: Ops = NUMPY) -> Any:
        return _mode(p["a0"], p["b0"], p["gamma0"], p["phi0"] - 1, xp)

    def tail_index(self, p: Params) -> Any:
        return -1 - p["b0"]
