"""The compiled quadrature and its gradient, as a PyTensor operation for every backend."""

from __future__ import annotations

import hashlib
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from countshrink.custom_samplers.numerics.compiling import announce, kernel_sources
from countshrink.custom_samplers.quadrature.gradient_kernels import log_integrals
from countshrink.models.pymc.tensors import as_double

_NO_FACTORS = np.zeros(0)


def _call(*arrays: Any) -> Any:
    announce(log_integrals)
    # One layout, and writable, so that one compiled version serves every call.
    return log_integrals(*(np.array(array, float, order="C") for array in arrays))


class LogIntegrals(Op):
    """``gradient_kernels.log_integrals``, whose first output is differentiable once."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        _register_for_jax()
        tables, alpha, s, *_ = inputs = tuple(map(as_double, inputs))
        return Apply(self, list(inputs), [s.type(), tables.type(), alpha.type(), s.type()])

    def infer_shape(self, *context_and_shapes: Any) -> Any:
        tables, alpha, s, *_ = context_and_shapes[-1]
        return [s, tables, alpha, s]

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        for storage, value in zip(outputs, _call(*inputs), strict=True):
            storage[0] = value

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not all(isinstance(c.type, DisconnectedType) for c in cotangents[1:]):
            raise NotImplementedError("The integrated likelihood has no second derivative.")
        gradients = self(*inputs[:-1], cotangents[0])[1:]
        return [*gradients, *(grad_undefined(self, k, inputs[k]) for k in (3, 4, 5))]

    L_op = pullback  # Its name under PyMC 5.


def log_integral(tables: Any, alpha: Any, s: Any, lower: Any, upper: Any) -> Any:
    """Each unit's log likelihood less ``log_choose(lower, alpha)``. The kernel has the shapes."""
    return LogIntegrals()(tables, alpha, s, lower, upper, _NO_FACTORS)[0]


@register_funcify_and_cache_key(LogIntegrals)
def _for_numba(op: LogIntegrals, **_: Any) -> tuple[Any, str]:
    announce(log_integrals)

    @numba_njit
    def call(tables: Any, alpha: Any, s: Any, lower: Any, upper: Any, factors: Any) -> Any:
        return log_integrals(
            tables.copy(), alpha.copy(), s.copy(), lower.copy(), upper.copy(), factors.copy()
        )

    # PyTensor caches whole graphs, which must not outlive a change to the kernels.
    sources = b"".join(path.read_bytes() for path in kernel_sources())
    return call, hashlib.sha256(sources).hexdigest()


def _for_jax(op: LogIntegrals, **_: Any) -> Any:
    import jax

    def call(*inputs: Any) -> Any:
        tables, alpha, s = (jax.ShapeDtypeStruct(v.shape, v.dtype) for v in inputs[:3])
        return jax.pure_callback(_call, (s, tables, alpha, s), *inputs, vmap_method="sequential")

    def backward(inputs: Any, cotangents: Any) -> Any:
        return *call(*inputs[:-1], cotangents[0])[1:], None, None, None

    differentiable = jax.custom_vjp(call)
    differentiable.defvjp(lambda *inputs: (call(*inputs), inputs), backward)
    return differentiable


@cache
def _register_for_jax() -> None:
    """On first use, since importing PyTensor's JAX backend takes time and configures JAX."""
    with suppress(ImportError, RuntimeError):  # JAX is absent, or does not match its jaxlib.
        from pytensor.link.jax.dispatch import jax_funcify

        jax_funcify.register(LogIntegrals)(_for_jax)
