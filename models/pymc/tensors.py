"""Small helpers for PyTensor variables and PyMC's random functions."""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph import Apply
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key
from pytensor.tensor.random.op import RandomVariableWithCoreShape

from countshrink.errors import CountshrinkWarning

_DRAWN_BY_NUMPY = re.compile(
    r"Log\w+|IntrinsicNormal|Hyperprior\w+|Shrinkage\w+|(Censored|Truncated)Poisson|Binomial"
)
_compile_any_draw = numba_funcify_and_cache_key.dispatch(RandomVariableWithCoreShape)


@numba_funcify_and_cache_key.register(RandomVariableWithCoreShape)
def _compile_draw(op: Any, *args: Any, **kwargs: Any) -> Any:
    """PyTensor's own, less its warning that our draws come from NumPy, which is intended."""
    if not _DRAWN_BY_NUMPY.fullmatch(op.core_op.name):
        return _compile_any_draw(op, *args, **kwargs)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return _compile_any_draw(op, *args, **kwargs)


class _WarnOnGradient(TypeCastingOp):
    __props__ = ("message",)

    def __init__(self, message: str) -> None:
        self.message = message

    def make_node(self, x: Any) -> Apply:
        return Apply(self, [x], [x.type()])

    def infer_shape(self, *context_and_shapes: Any) -> Any:
        return context_and_shapes[-1]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        warnings.warn(self.message, CountshrinkWarning, stacklevel=1)
        return cotangents

    L_op = pullback  # Its name under PyMC 5.


def warn_on_gradient(value: Any, message: str) -> Any:
    """``value``, which warns when it is differentiated: that is, when NUTS sets to work."""
    return _WarnOnGradient(message)(pt.as_tensor(value))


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
