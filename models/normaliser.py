"""The trapezoid rule behind the normalisers that have no usable closed form."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from countshrink.models.ops import NUMPY, Ops

_NODES = 160
#: A tail is followed until it has fallen this far, in logarithms.
_DEPTH = 30.0
#: A normal density whose sum is this many times its largest term is summed to 5e-7.
_RESOLVED = 2.2


def with_node_axis(xp: Ops, *values: Any) -> list[Any]:
    """Each value in double precision, with a last axis for the nodes."""
    return [xp.asarray(value)[..., None] * np.ones(1) for value in values]


def nodes(left: Any, right: Any, left_rate: Any, right_rate: Any, xp: Ops) -> tuple[Any, Any]:
    """Nodes and log weights, along the last axis, for an integral over the whole line.

    They are even from ``left`` to ``right``, which must hold every bend of the integrand. Beyond,
    they stretch over tails that fall exponentially at these rates.
    """
    first = left - xp.log1p(_DEPTH / left_rate) - 1
    last = right + xp.log1p(_DEPTH / right_rate) + 1
    step = (last - first) / (_NODES - 1)
    z = first + step * np.arange(float(_NODES))
    rise = xp.exp(z - right)
    fall = xp.exp(left - z)
    return z + rise - fall, xp.log(step * (1 + rise + fall))


def even_nodes(middle: Any, reach: Any, xp: Ops) -> tuple[Any, Any]:
    """As many nodes again, for an integrand that is negligible beyond ``reach`` of ``middle``."""
    return middle + reach * np.linspace(-1, 1, _NODES), xp.log(2 * reach / (_NODES - 1))


def log_sum(terms: Any, xp: Ops, least: float = _RESOLVED) -> Any:
    """``logsumexp`` over the last axis, or infinity if the sum is under ``least`` top terms.

    A peak that falls between the nodes would give a normaliser that is far too small, and a
    sampler would be drawn to the inflated density. This makes the density zero there instead.
    """
    top = terms.max(-1)
    total = xp.exp(terms - top[..., None]).sum(-1)
    return top + xp.where(total >= least, xp.log(total), np.inf)


def at_nodes(log_density: Callable[[Any], Any], t: Any, xp: Ops) -> Any:
    """A log density at far-flung nodes, with no NaN in its gradient where it has overflowed."""
    if xp is NUMPY:
        return log_density(t)
    floor = np.array(-1e100)
    overflowed = log_density(t) < floor
    return xp.where(overflowed, floor, log_density(xp.where(overflowed, 0.0, t)))
