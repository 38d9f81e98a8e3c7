"""Differentiable quadrature in PyTensor, with nodes placed on each unit's own integrand."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from countshrink.models.pymc.negative_binomial import log_sum

NODES = 96
#: The nodes end where the log integrand has fallen this far below its peak.
_DEPTH = 24.0
#: That point is looked for between these log distances from the peak.
_LOG_REACH = (-7.0, 13.8)


def _find_peak(f: Callable[[Any], Any], low: Any, high: Any) -> Any:
    """Zoom in on the highest of a few points. Unrolled, this compiles faster than a scan."""
    peak, spacing = (low + high) / 2, (high - low) / 14
    for _ in range(4):
        values = f(peak + spacing * np.arange(-7.0, 8.0)[:, None])
        peak, spacing = peak + spacing * (values.argmax(0) - 7), spacing / 7
    return peak


def _find_reach(f: Callable[[Any], Any], peak: Any) -> Any:
    """How far the integrand extends to the left and to the right, shaped (2, unit)."""
    floor = f(peak[None, :]) - _DEPTH
    sides, rungs = np.array([-1.0, 1.0])[:, None, None], np.arange(1.0, 11.0)[:, None]
    near, spacing = pt.zeros((2, peak.shape[0])) + _LOG_REACH[0], np.ptp(_LOG_REACH)
    for _ in range(2):
        spacing /= 11
        t = peak + sides * pt.exp(near[:, None, :] + spacing * rungs)
        inside = (f(t.reshape((20, -1))) > floor).reshape((2, 10, -1))
        near += spacing * (inside * rungs).max(1)
    return pt.exp(near + spacing)


def log_integral(f: Callable[[Any], Any], low: Any, high: Any) -> Any:
    """The log of the integral of ``exp(f(t))`` over ``t``, for each unit.

    ``t`` is shaped (node, unit), and each unit's peak lies between ``low`` and ``high``. The nodes
    are constants to the gradient: moving them changes the integral only by the rule's error.
    """
    peak = _find_peak(f, low, high)
    reach = _find_reach(f, peak)
    # sinh keeps the nodes nearly even across the short side, and stretches them over a long tail.
    scale = pt.minimum(reach.min(0) / 3, 4.0)
    ends = pt.arcsinh(reach / scale)
    step = ends.sum(0) / (NODES - 1)
    v = step * np.arange(NODES, dtype=float)[:, None] - ends[0]
    nodes = disconnected_grad(peak + scale * pt.sinh(v))
    log_weights = disconnected_grad(pt.log(step * scale * pt.cosh(v)))
    return log_sum(f(nodes) + log_weights)
