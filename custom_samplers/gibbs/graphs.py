"""Questions about a PyMC model's graph: what feeds what, and entry by entry."""

from __future__ import annotations

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar import Identity, Mul, TrueDiv
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from countshrink.models.pymc.tensors import evaluate

#: Only PyMC 5's PyTensor has the last.
_INDEXING = (
    subtensor.Subtensor,
    subtensor.AdvancedSubtensor,
    getattr(subtensor, "AdvancedSubtensor1", subtensor.AdvancedSubtensor),
)
#: These only pick or rearrange the entries of their first input.
_REARRANGING = (*_INDEXING, Alloc, DimShuffle, Reshape, SpecifyShape, ViewOp)


def parents(model: Any, variable: Any) -> set[Any]:
    """The model's random variables that ``variable`` is computed from directly."""
    return set(ancestors([variable], blockers=model.basic_RVs)) & set(model.basic_RVs)


def parents_of_rv(model: Any, rv: Any) -> set[Any]:
    """Those of a random variable's parameters."""
    return set().union(*(parents(model, v) for v in rv.owner.inputs))


def shape_of(rv: Any) -> tuple[int, ...]:
    """A random variable's shape, without drawing it."""
    shape = pm.pytensorf.constant_fold(tuple(rv.shape), False)
    return tuple(int(evaluate(n) if hasattr(n, "eval") else n) for n in shape)


def _numbered(shape: tuple[int, ...]) -> Any:
    return pt.constant(np.arange(np.prod(shape), dtype=float).reshape(shape))


class Multiple(NamedTuple):
    """Each entry of a tensor is its ``exposure`` times the rate at the flat position ``unit``."""

    exposure: Any
    unit: Any


def as_multiple(model: Any, mean: Any, rate: Any) -> Multiple | None:
    """``mean`` as multiples of entries of ``rate``, if that is what it is."""
    if mean is rate:
        unit = _numbered(shape_of(rate))
        return Multiple(pt.ones_like(unit), unit)
    op, inputs = mean.owner.op, mean.owner.inputs
    through = [k for k, v in enumerate(inputs) if rate in parents(model, v)]
    arithmetic = getattr(op, "scalar_op", None) if isinstance(op, Elemwise) else None
    rearranged = isinstance(op, _REARRANGING) and through == [0]
    scaled = isinstance(arithmetic, Mul | Identity) and len(through) == 1
    divided = isinstance(arithmetic, TrueDiv) and through == [0]
    if not (rearranged or scaled or divided):
        return None
    if (inner := as_multiple(model, inputs[through[0]], rate)) is None:
        return None

    def applied_to(tensor: Any) -> Any:
        return op(*(tensor if k in through else v for k, v in enumerate(inputs)))

    exposure = applied_to(inner.exposure)
    unit = applied_to(inner.unit) if rearranged else inner.unit + pt.zeros_like(exposure)
    return Multiple(exposure, unit)


def _spelled_out(output: Any) -> Any:
    """The graph, with each operation that is itself a graph replaced by that."""
    while nested := [node for node in toposort([output]) if isinstance(node.op, OpFromGraph)]:
        node = nested[-1]
        inputs = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
        graph = node.op.fgraph
        # PyMC 6's PyTensor freezes an inner graph, which cannot then be cloned.
        inner = (
            graph.bind(inputs) if hasattr(graph, "bind") else clone_replace(graph.outputs, inputs)
        )
        output = graph_replace(output, dict(zip(node.outputs, inner, strict=True)), strict=False)
    return output


def units_behind(output: Any, rate: Any, shape: tuple[int, ...], others: list[Any]) -> Any:
    """For each entry of ``output``, the first and the last flat position in ``rate`` that feed it.

    They are infinite, the wrong way round, where none does. The range is too wide wherever an
    operation is not understood, or picks its entries by the variables ``others``.
    """
    output = _spelled_out(output)

    def ends(sign: int) -> Any:
        """The last positions, or with a sign of -1, minus the first."""
        last = {rate: sign * _numbered(shape)}

        def of(v: Any) -> Any:
            return last[v] if v in last else pt.full_like(v, -np.inf, dtype="float64")

        for node in toposort([output]):
            op = node.op
            fed = [v for v in node.inputs if v in last]
            if not fed or isinstance(op, Shape | Shape_i):
                continue
            first, *rest = node.inputs
            if isinstance(op, Elemwise):
                found = reduce(pt.maximum, map(of, node.inputs))
            elif isinstance(op, CAReduce):
                found = last[first].max(op.axis)
            elif isinstance(op, Join):
                found = op(*(of(v) if v.ndim else v for v in node.inputs))
            elif isinstance(op, _REARRANGING) and fed == [first] and not _picks_by(node, others):
                found = op(last[first], *rest)
            else:
                found = pt.max([pt.max(last[v]) for v in fed])
            for result in node.outputs:
                zeros = pt.zeros_like(result, "float64") if hasattr(result.type, "shape") else 0.0
                last[result] = found + zeros
        return of(output)

    return -ends(-1), ends(1)


def _picks_by(node: Any, variables: list[Any]) -> bool:
    indexing = isinstance(node.op, _INDEXING)
    return indexing and not set(variables).isdisjoint(ancestors(node.inputs[1:]))
