"""The compiled quadrature and its gradients, as PyTensor operations for every backend."""

from __future__ import annotations

from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba import typeof
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from countshrink.custom_samplers.numerics.linking import NamedKernel
from countshrink.custom_samplers.quadrature.binomial_gradient_kernels import (
    binomial_integrals,
    binomial_probabilities,
    binomial_quantiles,
)
from countshrink.custom_samplers.quadrature.gradient_kernels import log_integrals
from countshrink.custom_samplers.quadrature.quantile_kernels import probabilities, quantiles
from countshrink.models.pymc.tensors import as_double

_OF_COUNTS = log_integrals, quantiles, probabilities
_OF_PROPORTIONS = binomial_integrals, binomial_quantiles, binomial_probabilities
_KERNELS = {kernel.__name__: kernel for kernel in (*_OF_COUNTS, *_OF_PROPORTIONS)}
_NO_FACTORS = np.zeros(0)


class Quadrature(Op):
    """A kernel that gives a value for each unit, which is differentiable once.

    ``options`` are its arguments after the four arrays.
    """

    __props__ = ("kernel", "options")

    def __init__(self, kernel: str, options: tuple[Any, ...]) -> None:
        self.kernel, self.options = kernel, options

    def make_node(self, *inputs: Any) -> Apply:
        _register_for_jax()
        tables, alpha, units, _ = inputs = tuple(map(as_double, inputs))
        values = pt.vector(shape=units.type.shape[1:], dtype="float64")
        return Apply(self, list(inputs), [values, tables.type(), alpha.type(), units.type()])

    def infer_shape(self, *context_and_shapes: Any) -> Any:
        tables, alpha, units, _ = context_and_shapes[-1]
        return [units[1:], tables, alpha, units]

    def run(self, *arrays: Any) -> Any:
        """The kernel's four results."""
        kernel = _KERNELS[self.kernel]
        # One layout, and writable, so that one compiled version serves every call.
        return kernel(*(np.array(array, float, order="C") for array in arrays), *self.options)

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        for storage, value in zip(outputs, self.run(*inputs), strict=True):
            storage[0] = value

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        twice = not all(isinstance(c.type, DisconnectedType) for c in cotangents[1:])
        if twice or self.kernel == "probabilities":
            raise NotImplementedError("The integrated likelihood has no second derivative.")
        gradients = self(*inputs[:-1], cotangents[0])[1:]
        return [*gradients, grad_undefined(self, 3, inputs[3])]

    L_op = pullback  # Its name under PyMC 5.


def by_quadrature(kernel: str, tables: Any, alpha: Any, *rows: Any) -> Any:
    """A kernel's value for each unit. It explains the arguments, and ``rows`` are its ``units``."""
    units = pt.stack(pt.broadcast_arrays(*map(as_double, rows)))
    options: tuple[Any, ...] = ()
    if _KERNELS[kernel] in _OF_COUNTS:
        _, lower, upper, *_ = rows
        known = isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray)
        exact = np.array_equal(lower, upper) if known else lower is upper
        options = (None if exact else np.True_,)  # See grid_kernels.Ranged.
    return Quadrature(kernel, options)(tables, pt.atleast_1d(alpha), units, _NO_FACTORS)[0]


@register_funcify_and_cache_key(Quadrature)
def _for_numba(op: Quadrature, **_: Any) -> tuple[Any, str]:
    options = op.options
    arrays = (np.empty((0,) * axes) for axes in (2, 1, 2, 1))
    named = NamedKernel(_KERNELS[op.kernel], tuple(map(typeof, (*arrays, *options))))
    kernel = named.caller()

    @numba_njit
    def call(tables: Any, alpha: Any, units: Any, factors: Any) -> Any:
        return kernel((tables.copy(), alpha.copy(), units.copy(), factors.copy(), *options))

    return call, named.publish()


def _for_jax(op: Quadrature, **_: Any) -> Any:
    import jax

    def call(*inputs: Any) -> Any:
        tables, alpha, units = (jax.ShapeDtypeStruct(v.shape, v.dtype) for v in inputs[:3])
        results = jax.ShapeDtypeStruct(units.shape[1:], units.dtype), tables, alpha, units
        return jax.pure_callback(op.run, results, *inputs, vmap_method="sequential")

    def backward(inputs: Any, cotangents: Any) -> Any:
        return *call(*inputs[:-1], cotangents[0])[1:], None

    differentiable = jax.custom_vjp(call)
    differentiable.defvjp(lambda *inputs: (call(*inputs), inputs), backward)
    return differentiable


@cache
def _register_for_jax() -> None:
    """On first use, since importing PyTensor's JAX backend takes time and configures JAX."""
    with suppress(ImportError, RuntimeError):  # JAX is absent, or does not match its jaxlib.
        from pytensor.link.jax.dispatch import jax_funcify

        jax_funcify.register(Quadrature)(_for_jax)
