"""Small helpers for PyTensor variables and PyMC's random functions."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

# PyMC 6 would warn at each predictive sample that these draws come from NumPy, as is intended.
warnings.filterwarnings(
    "ignore",
    r"Numba will use object mode to run "
    r"(Log\w+|IntrinsicNormal|Hyperprior\w+|ShrinkageCounts|(Censored|Truncated)Poisson)_rv",
)


def as_double(value: Any) -> Any:
    """A PyTensor variable in double precision, which a plain number would not get."""
    return pt.as_tensor_variable(value).astype("float64")


def draw_shape(size: Any, *params: Any) -> tuple[int, ...]:
    """The shape of a draw, from what PyMC passes to a ``random`` function."""
    return np.broadcast_shapes(*map(np.shape, params)) if size is None else tuple(size)


def evaluate(variable: Any) -> Any:
    """The value of a graph with no inputs, without the cost of a compiler."""
    return np.asarray(variable.eval(mode="FAST_COMPILE"))


def compile_function(inputs: list[Any], outputs: Any, **options: Any) -> Any:
    """A compiled function, some of whose inputs may be unused."""
    return pm.pytensorf.compile(inputs, outputs, on_unused_input="ignore", **options)
