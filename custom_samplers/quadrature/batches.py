"""A batch of hyperparameters, ``theta``.

It is a dict of arrays with a row for each draw: ``Hierarchy.names``, ``coef``, and any ``effects``.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.quadrature.likelihood_kernels import add_in_logs
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.prior import SHAPE_RANGE

Theta = dict[str, Array]


def take(theta: Theta, rows: slice | np.ndarray) -> Theta:
    """Some draws of a batch."""
    return {name: values[rows] for name, values in theta.items()}


def within_range(hierarchy: Hierarchy, theta: Theta) -> Theta:
    """The batch with larger shapes lowered to what quadrature resolves, at the same typical rate.

    NUTS can draw them. Such a shape stands for a spread under 0.004%, as its cap does.
    """
    cap = SHAPE_RANGE[1] * (1 - 1e-6)
    large = [k for k in ("alpha", "gamma") if k in theta and theta[k].max() > SHAPE_RANGE[1]]
    capped = theta | {k: np.minimum(theta[k], cap) for k in large}
    if "alpha" in large and not hierarchy.prior.uses_beta:
        capped["beta"] = theta["beta"] * capped["alpha"] / theta["alpha"]
    return capped


def changes(theta: Theta) -> np.ndarray:
    """Which draws differ from the one before."""
    if "effects" in theta:  # They move at nearly every draw.
        return np.ones(len(theta["alpha"]), bool)
    matrix = np.column_stack(list(theta.values()))
    return np.append(True, (matrix[1:] != matrix[:-1]).any(1))


def log_center(hierarchy: Hierarchy, theta: Theta) -> Array:
    """Roughly the log of a typical ``lam``."""
    center = hierarchy.prior.center(hierarchy.local_params(theta))
    return np.log(theta["alpha"]) - np.log(theta["beta"]) + center


def log_sum_of(terms: Iterable[Array]) -> Array:
    """The log of the sum of their exponentials, which overwrites the first. All are contiguous."""
    total, *others = terms
    for term in others:
        add_in_logs(total.reshape(-1), term.reshape(-1))
    return total
