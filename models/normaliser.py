"""The trapezoid rule behind the normalisers that have no usable closed form."""

from __future__ import annotations

from typing import Any

import numpy as np

from countshrink.models.ops import Ops

_NODES = 160
#: A tail is followed until it has fallen this far, in logarithms.
_DEPTH = 30.0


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
    rise, fall = xp.exp(z - right), xp.exp(left - z)
    return z + rise - fall, xp.log(step * (1 + rise + fall))


def log_sum(terms: Any, xp: Ops) -> Any:
    """``logsumexp`` over the last axis, at a fraction of SciPy's cost."""
    top = terms.max(-1)
    return top + xp.log(xp.exp(terms - top[..., None]).sum(-1))
