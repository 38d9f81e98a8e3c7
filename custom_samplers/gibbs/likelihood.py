"""What the rest of a PyMC model says about each unit's rate, compiled from the model's density."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import CheckParameterValue, replace_rvs_by_values
from pytensor.graph import FunctionGraph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.math import All

from countshrink.common.arrays import Array, Mask
from countshrink.common.messages import warn
from countshrink.custom_samplers.gibbs.block import Block
from countshrink.custom_samplers.gibbs.graphs import shape_of, units_behind
from countshrink.custom_samplers.gibbs.scales import LARGEST_LOG, Point
from countshrink.models.pymc.tensors import compile_function

#: Moving more rates than this in turn is worth a warning.
_FEW = 20


def _conditions(test: Any) -> Iterator[Any]:
    """The tensors of which PyMC's test asks whether all entries hold."""
    if test.owner and isinstance(test.owner.op, All | MakeVector | ScalarFromTensor):
        for part in test.owner.inputs:
            yield from _conditions(part)
    else:
        yield test


def _checked_entry_by_entry(terms: Any, rate: Any) -> Any:
    """PyMC voids a whole density for one invalid parameter. Here it voids only its own entry."""
    graph = FunctionGraph(outputs=[terms], clone=False)
    for node in graph.toposort():
        if isinstance(node.op, CheckParameterValue):
            log_density, *tests = node.inputs
            for holds in (condition for test in tests for condition in _conditions(test)):
                by_entry = holds.ndim >= log_density.ndim and rate in ancestors([holds])
                holds = holds.all(range(log_density.ndim, holds.ndim) if by_entry else None)
                log_density = pt.where(holds, log_density, -np.inf)
            graph.replace(node.outputs[0], log_density, import_missing=True)
    return graph.outputs[0]


class UnitLikelihoods:
    """Call it with the log rates, for each unit's part of the density outside the block.

    Where a term has several units' rates, the density does not split. Then every unit's part is the
    whole, and ``batches``, the sets of units that may move at once, have one unit each.
    """

    def __init__(self, model: Any, block: Block, compile_kwargs: dict[str, Any]) -> None:
        rv = block.free["log_lam"]
        rate = rv.type()
        held = {
            "rvs_to_values": dict(model.rvs_to_values) | {rv: rate},
            "rvs_to_transforms": dict(model.rvs_to_transforms) | {rv: None},
        }
        outside = [v for v in model.basic_RVs if v not in block.free.values()]
        terms = transformed_conditional_logp(outside, **held) if outside else []
        terms += replace_rvs_by_values(model.potentials, **held) if model.potentials else []
        terms = [term.ravel() for term in terms if rate in ancestors([term])]
        flat = _checked_entry_by_entry(pt.concatenate([pt.zeros(1), *terms]), rate)
        feeding = set(ancestors([flat]))
        others = [v for v in model.value_vars if v in feeding]
        self.names = [v.name for v in others]
        self.shape = shape_of(rv)
        self.size = int(np.prod(self.shape))
        self._terms = compile_function([rate, *others], flat, **compile_kwargs)
        self._terms.trust_input = True
        behind = units_behind(flat, rate, self.shape, others)
        self._behind = compile_function([rate, *others], behind, mode="FAST_COMPILE")
        self.batches: list[Mask] = []

    def start_chain(self) -> None:
        """Forget whose terms are whose, since ``pm.set_data`` may have changed that."""
        self.batches = []

    def hold(self, point: Point) -> None:
        """Take the model's other variables."""
        self._others = [np.asarray(point[name]) for name in self.names]
        if self.batches:
            return
        first, last = self._behind(np.ones(self.shape), *self._others)
        self._fed = first <= last
        self._owners = first[self._fed].astype(int)
        self._splits = not (first < last).any()
        if not self._splits and self.size > _FEW:
            warn(
                f"One term of the model has several of the {self.size:,} rates, so cs.Gibbs moves "
                "them one at a time, which is slow. Give each observation one rate, if you can."
            )
        units = np.arange(self.size)
        self.batches = [units >= 0] if self._splits else [units == unit for unit in units]

    def __call__(self, log_rates: Array) -> Array:
        inside = np.abs(log_rates) <= LARGEST_LOG
        rates = np.exp(np.where(inside, log_rates, 0.0)).reshape(self.shape)
        terms = self._terms(rates, *self._others)[self._fed]
        parts = np.bincount(self._owners, terms, self.size) if self._splits else terms.sum()
        return np.where(inside, parts, -np.inf)

    def total(self, log_rates: Array) -> float:
        """The whole density."""
        parts = self(log_rates)
        return parts.sum() if self._splits else parts.min()
