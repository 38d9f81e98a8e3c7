"""Between PyMC's point, on the scales of its transforms, and the state that the sweeps take."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform
from pymc.logprob.utils import replace_rvs_by_values
from scipy import special

from countshrink.custom_samplers.gibbs.block import Block
from countshrink.custom_samplers.gibbs.graphs import shape_of
from countshrink.models.pymc.tensors import compile_function, evaluate

Point = dict[str, Any]

LARGEST_LOG = 690.0


def _constrain(value: Any, low: float, high: float) -> Any:
    """PyMC's log transform for a positive variable and logit for a bounded one, undone."""
    return np.exp(value) if high == np.inf else low + (high - low) * special.expit(value)


def _unconstrain(x: float, low: float, high: float) -> float:
    return np.log(x) if high == np.inf else np.log(x - low) - np.log(high - x)


class PlainScales:
    """For logs and logits of the hyperparameters, the log of the rate, and the rest as they are."""

    def __init__(self, model: Any, block: Block) -> None:
        hierarchy = block.hierarchy
        self.keys = {role: model.rvs_to_values[rv].name for role, rv in block.free.items()}
        self.bounds = {
            role: hierarchy.hyper[role].bounds if role in hierarchy.hyper else (0, np.inf)
            for role in hierarchy.names
            if role in block.free
        }

    def applies(self, model: Any, block: Block) -> bool:
        """Whether the model holds its variables on these scales."""
        probe = np.array([-1.5, 0.3, 2.0])
        bounds = self.bounds | {"log_lam": (0.0, np.inf)}
        for role, rv in block.free.items():
            transform = model.rvs_to_transforms[rv]
            if role not in bounds and transform is None:
                continue
            simple = LogTransform | LogOddsTransform | IntervalTransform
            if role not in bounds or not isinstance(transform, simple):
                return False
            found = evaluate(transform.backward(pt.as_tensor(probe), *rv.owner.inputs))
            if not np.allclose(found, _constrain(probe, *bounds[role]), rtol=1e-6, atol=0):
                return False
        return True

    def read(self, point: Point) -> Point:
        """The block's variables, by role."""
        return {
            role: _constrain(float(point[key]), *self.bounds[role])
            if role in self.bounds
            else point[key].ravel()
            for role, key in self.keys.items()
        }

    def write(self, state: Point, point: Point) -> Point:
        """``point``, with the block's variables from ``state``."""
        # A count with no upper end can have a rate that would overflow.
        if "log_lam" in self.keys:
            state = state | {"log_lam": np.minimum(state["log_lam"], LARGEST_LOG)}
        return point | {
            key: np.array(_unconstrain(state[role], *self.bounds[role]))
            if role in self.bounds
            else state[role].reshape(point[key].shape)
            for role, key in self.keys.items()
        }


class CompiledScales:
    """For any transforms, including those that depend on other variables."""

    def __init__(self, model: Any, block: Block, compile_kwargs: dict[str, Any]) -> None:
        rvs = list(block.free.values())
        self.keys = {role: model.rvs_to_values[rv].name for role, rv in block.free.items()}
        self.names = [value.name for value in model.value_vars]
        natural = model.replace_rvs_by_values(rvs)
        # With no other step, a point is read once a chain, which is not worth compiling.
        alone = all(rv in rvs or 0 in shape_of(rv) for rv in model.free_RVs)
        options = {"mode": "FAST_COMPILE"} if alone else compile_kwargs
        self._read = compile_function(model.value_vars, natural, **options)

        given = {rv: rv.type() for rv in rvs}
        transforms = [model.rvs_to_transforms[rv] for rv in rvs]
        sampled = replace_rvs_by_values(
            [
                rv.copy() if transform is None else transform.forward(rv, *rv.owner.inputs)
                for rv, transform in zip(rvs, transforms, strict=True)
            ],
            rvs_to_values=dict(model.rvs_to_values) | given,
            rvs_to_transforms=dict(model.rvs_to_transforms) | dict.fromkeys(rvs),
        )
        inputs = [*given.values(), *model.value_vars]
        self._write = compile_function(inputs, sampled, **compile_kwargs)
        self._read.trust_input = self._write.trust_input = True
        self._last: tuple[list[Any], Point] | None = None

    def read(self, point: Point) -> Point:
        """The block's variables, by role."""
        values = [np.asarray(point[name]) for name in self.names]
        # Where no other step has moved anything, this saves time and a round trip's rounding.
        if self._last and all(map(np.array_equal, values, self._last[0])):
            return self._last[1]
        found = zip(self.keys, self._read(*values), strict=True)
        state = {role: value.ravel() if value.ndim else float(value) for role, value in found}
        if "log_lam" in state:
            state["log_lam"] = np.log(np.clip(state["log_lam"], 1e-300, 1e300))
        return state

    def write(self, state: Point, point: Point) -> Point:
        """``point``, with the block's variables from ``state``."""
        state = {role: state[role] for role in self.keys}
        natural = dict(state)
        if "log_lam" in state:
            natural["log_lam"] = np.exp(np.clip(state["log_lam"], -LARGEST_LOG, LARGEST_LOG))
        shaped = (np.asarray(natural[k]).reshape(point[key].shape) for k, key in self.keys.items())
        sampled = self._write(*shaped, *(np.asarray(point[name]) for name in self.names))
        point = point | dict(zip(self.keys.values(), sampled, strict=True))
        self._last = [np.array(point[name]) for name in self.names], state
        return point


def scales_of(model: Any, block: Block, compile_kwargs: Point) -> PlainScales | CompiledScales:
    """The quicker of the two that serves this model."""
    plain = PlainScales(model, block)
    return plain if plain.applies(model, block) else CompiledScales(model, block, compile_kwargs)
