"""Differentiable quadrature in PyTensor, with nodes placed on each unit's own integrand."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from countshrink.models.negative_binomial import log_sum

NODES = 96
#: The nodes end where the log integrand has fallen this far below its peak.
_DEPTH = 24.0
#: That point is looked for between these log distances from the peak.
_LOG_REACH = (-7.0, 13.8)


def _bisect(above: Callable[..., Any], low: Any, high: Any, args: Sequence[Any], steps: int) -> Any:
    """The upper end of a bracket, halved ``steps`` times. ``above`` says where the root lies."""

    def halve(low: Any, width: Any, *args: Any) -> Any:
        middle = low + width / 2
        return pt.where(above(middle, *args), middle, low), width / 2

    lows, widths = pytensor.scan(
        halve,
        outputs_info=[low, high - low],
        non_sequences=list(args),
        n_steps=steps,
        strict=True,
        return_updates=False,
    )
    return lows[-1] + widths[-1]


def log_integral(f: Callable[..., Any], args: Sequence[Any], low: Any, high: Any) -> Any:
    """The log of the integral of ``exp(f(t, *args))`` over ``t``, for each unit.

    ``t`` is shaped (node, unit), and each unit's peak lies between ``low`` and ``high``. The nodes
    are constants to the gradient: moving them changes the integral only by the rule's error.
    """
    frozen = [disconnected_grad(pt.as_tensor_variable(a)) for a in args]
    low, high = (pt.specify_shape(disconnected_grad(v), (None,)) for v in (low, high))
    sides = np.array([[-1.0], [1.0]])

    def rising(t: Any, *args: Any) -> Any:
        pair = f(t + 1e-4 * sides, *args)
        return pair[1] >= pair[0]

    def shallow(log_distance: Any, peak: Any, floor: Any, *args: Any) -> Any:
        return f(peak + sides * pt.exp(log_distance), *args) > floor

    peak = _bisect(rising, low, high, frozen, 19)
    floor = f(peak[None, :], *frozen) - _DEPTH
    near, far = (pt.zeros_like(peak + sides) + end for end in _LOG_REACH)
    reach = pt.exp(_bisect(shallow, near, far, [peak, floor, *frozen], 7))
    # sinh keeps the nodes nearly even across the short side, and stretches them over a long tail.
    scale = pt.minimum(reach.min(0) / 3, 4.0)
    ends = pt.arcsinh(reach / scale)
    step = ends.sum(0) / (NODES - 1)
    v = step * np.arange(NODES, dtype=float)[:, None] - ends[0]
    nodes = disconnected_grad(peak + scale * pt.sinh(v))
    log_weights = disconnected_grad(pt.log(step * scale * pt.cosh(v)))
    return log_sum(f(nodes, *args) + log_weights)
