"""The paper's Gibbs sampler as a PyMC step."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator
from pytensor.graph.traversal import ancestors
from scipy import special

from countshrink.custom_samplers.gibbs.block import checked_counts, find_block
from countshrink.custom_samplers.gibbs.compiled import CompiledSweeps, compiled_kind
from countshrink.custom_samplers.gibbs.generic import GenericSweeps
from countshrink.errors import InputError
from countshrink.models.eh import EH
from countshrink.models.ig import IG
from countshrink.models.pg import PG
from countshrink.models.pymc.from_pymc import evaluate

Point = dict[str, Any]
#: The sweeps take these as PyMC holds them: the rate's logarithm, and the others as they are.
_SUPPORTS = {"log_lam": (0.0, np.inf), "log_u": None, "coef": None}


class Gibbs(BlockedStep):
    """Gibbs updates for a rate from ``cs.ShrinkageRate`` or ``Model.pymc()``.

    ``cs.Gibbs([lam])`` updates the rate, its ``log_u`` and its hyperparameters. Other steps may
    sample anything else in the Poisson mean, which is read again at each draw. In a model from
    ``Model.pymc()``, ``cs.Gibbs()`` updates the coefficients too.

    Each draw runs ``sweeps`` sweeps. ``extra_moves=False`` leaves only the paper's updates, for
    PG, IG and EH. Nothing is tuned, so tuning draws are plain burn-in.
    """

    name = "countshrink_gibbs"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[Point] = {"accept": (np.float64, []), "sweeps": (np.int64, [])}
    # A draw depends only on the point and the generator.
    _state_class = StepMethodState

    def __new__(cls, vars: Any = None, **kwargs: Any) -> Any:
        # BlockedStep would split the variables among several steps if asked not to block them.
        kwargs = {"model": kwargs.get("model"), "blocked": True}
        return super().__new__(cls, *([] if vars is None else [vars]), **kwargs)

    def __init__(
        self,
        vars: Sequence[Any] | None = None,
        *,
        sweeps: int = 1,
        extra_moves: bool = True,
        model: Any = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        if not blocked:
            raise InputError("cs.Gibbs updates its variables together. Leave out blocked=False.")
        if not isinstance(sweeps, int | np.integer) or sweeps < 1:
            raise InputError(f"sweeps must be a whole number of 1 or more, not {sweeps!r}.")
        model = pm.modelcontext(model)
        block = find_block(
            model, vars if vars is None or isinstance(vars, list | tuple) else [vars]
        )
        self.hierarchy = block.tag.hierarchy
        if not extra_moves and type(self.hierarchy.prior) not in (PG, IG, EH):
            raise InputError(
                f"The paper has no updates for the {self.hierarchy.prior.name} prior, so "
                "extra_moves=False needs pg, ig or eh."
            )
        self.sweeps, self.extra_moves, self.tune = int(sweeps), extra_moves, True
        self.rng = get_random_generator(rng)
        self.vars = [model.rvs_to_values[rv] for rv in block.free.values()]
        self._keys = {role: var.name for role, var in zip(block.free, self.vars, strict=True)}
        self._bounds = {
            role: self.hierarchy.hyper[role].bounds if role in self.hierarchy.hyper else (0, np.inf)
            for role in self.hierarchy.names
            if role in block.free
        }
        for role, rv in block.free.items():
            _require_transform(model, rv, (_SUPPORTS | self._bounds)[role])

        self._roles = list(block.given)
        outputs = model.replace_rvs_by_values(list(block.given.values()))
        inputs = [v for v in model.value_vars if v in set(ancestors(outputs))]
        self._inputs = [v.name for v in inputs]
        # What no variable feeds is read once a chain, which is not worth compiling.
        options = (compile_kwargs or {}) if inputs else {"mode": "FAST_COMPILE"}
        self._read = pm.pytensorf.compile(inputs, outputs, **options)
        self._counts, data = block.counts, block.tag.data
        self._X = None if data is None else data.X
        shape = pm.pytensorf.constant_fold(tuple(block.free["log_lam"].shape), False)
        self._shape = tuple(int(evaluate(n) if hasattr(n, "eval") else n) for n in shape)
        self._given: Point = {}
        self._start_chain()
        if not inputs:
            self._reread({})

    def _start_chain(self) -> None:
        """Read the data again, since ``pm.set_data`` may have changed them."""
        y = checked_counts(evaluate(self._counts), 1.0, self._shape)
        X = np.zeros((len(y), 0)) if self._X is None else self._X
        self._sweep: Any
        if compiled_kind(self.hierarchy.prior) is not None:
            self._sweep = CompiledSweeps(self.hierarchy, y, X, self._keys, self.extra_moves)
        else:
            self._sweep = GenericSweeps(self.hierarchy, y, X, self._keys)
        self._y, self._given = y, {}

    def set_rng(self, rng: Any) -> None:
        """Start a chain, in PyMC 5."""
        self.rng = get_random_generator(rng, copy=False)
        self._start_chain()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Start a chain, in PyMC 6."""
        self.set_rng(rng)

    def _reread(self, point: Point) -> None:
        values = self._read(*(point[name] for name in self._inputs))
        self._given = dict(zip(self._roles, values, strict=True))
        exposure = self._given.pop("exposure")
        if np.shape(exposure) != self._shape:
            checked_counts(self._y.reshape(self._shape), exposure, self._shape)
        exposure = np.broadcast_to(exposure, self._shape).ravel()
        valid = (exposure < np.inf) & ((exposure > 0) | ((exposure == 0) & (self._y == 0)))
        if not valid.all():
            at = np.argmin(valid)
            raise InputError(
                f"The count {self._y[at]:g} at position {at} has an exposure of {exposure[at]}. "
                "Exposures must be finite, and positive where there are events."
            )
        self._given["log_exposure"] = np.log(np.maximum(exposure, 1e-300))

    def step(self, point: Point) -> tuple[Point, list[Point]]:
        """One draw."""
        if self._inputs or not self._given:
            self._reread(point)
        state = dict(self._given)
        for role, key in self._keys.items():
            if role in self._bounds:
                state[role] = _constrain(float(point[key]), *self._bounds[role])
            else:
                state[role] = point[key].ravel()
        state, accepted = self._sweep(self.rng, state, state["log_exposure"], self.sweeps)
        point = dict(point)
        for role, key in self._keys.items():
            if role in self._bounds:
                point[key] = np.array(_unconstrain(state[role], *self._bounds[role]))
            else:
                point[key] = state[role].reshape(point[key].shape)
        return point, [{"accept": accepted, "sweeps": self.sweeps}]


def _require_transform(model: Any, rv: Any, bounds: tuple[float, float] | None) -> None:
    """Refuse a variable that PyMC holds on another scale than the one that the step assumes."""
    transform, probe = model.rvs_to_transforms[rv], np.array([-1.5, 0.3, 2.0])
    wanted = probe if bounds is None else _constrain(probe, *bounds)
    found = probe
    if transform is not None:
        found = evaluate(transform.backward(pt.as_tensor(probe), *rv.owner.inputs))
    if found.shape != wanted.shape or not np.allclose(found, wanted, rtol=1e-6, atol=0):
        raise InputError(
            f"cs.Gibbs needs {rv.name} to keep its transform as the default. "
            "Leave that unchanged, or use pm.NUTS."
        )


def _constrain(value: Any, low: float, high: float) -> Any:
    """PyMC's log transform for a positive variable and logit for a bounded one, undone."""
    return np.exp(value) if high == np.inf else low + (high - low) * special.expit(value)


def _unconstrain(x: float, low: float, high: float) -> float:
    return np.log(x) if high == np.inf else np.log(x - low) - np.log(high - x)
