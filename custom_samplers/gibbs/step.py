"""The paper's Gibbs sampler as a PyMC step."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator
from pytensor.graph.traversal import ancestors

from countshrink.common.arrays import Array
from countshrink.custom_samplers.gibbs.block import checked_counts, find_block
from countshrink.custom_samplers.gibbs.compiled import CompiledSweeps, is_compiled
from countshrink.custom_samplers.gibbs.generic import GenericSweeps
from countshrink.custom_samplers.gibbs.hidden import CensoredSweeps, TruncatedSweeps
from countshrink.custom_samplers.gibbs.scales import Point, scales_of
from countshrink.errors import InputError
from countshrink.models.eh import EH
from countshrink.models.ig import IG
from countshrink.models.observations import Observations
from countshrink.models.pg import PG
from countshrink.models.pymc.tensors import evaluate

_STATISTICS: Point = {"accept": (np.float64, []), "sweeps": (np.int64, [])}
_STANDARD = {"accept": "acceptance_rate", "sweeps": "n_steps"}


class Gibbs(BlockedStep):
    """Gibbs updates for a rate from ``cs.ShrinkageRate`` or ``Model.pymc()``.

    ``cs.Gibbs([lam])`` updates the rate, its ``log_u`` and its hyperparameters. Other steps may
    sample anything else in the Poisson mean, which is read again at each draw. In a model from
    ``Model.pymc()``, ``cs.Gibbs()`` updates the coefficients too.

    Nothing is tuned, so tuning draws are plain burn-in.

    Parameters
    ----------
    vars
        The rate, in a list. By default, the model's only one.
    sweeps
        How many sweeps make a draw.
    extra_moves
        False leaves only the paper's updates, for PG, IG and EH.
    model, rng, initial_point, compile_kwargs, blocked
        As for any of PyMC's steps.

    Examples
    --------
    >>> with model.pymc():  # doctest: +SKIP
    ...     idata = pm.sample(step=cs.Gibbs())
    """

    name = "countshrink_gibbs"
    default_blocked = True
    stats_dtypes_shapes: Point = _STATISTICS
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
        # PyMC 5's sample_posterior_predictive leaves these listed twice, and pm.sample then fails.
        for observed in set(model.observed_RVs):
            while model.observed_RVs.count(observed) > 1:
                model.observed_RVs.remove(observed)
        block = find_block(
            model, vars if vars is None or isinstance(vars, list | tuple) else [vars]
        )
        self.hierarchy = block.tag.hierarchy
        if not extra_moves and type(self.hierarchy.prior) not in (PG, IG, EH):
            raise InputError(
                f"The paper has no updates for the {self.hierarchy.prior.name} prior, so "
                "extra_moves=False needs pg, ig or eh."
            )
        if not extra_moves and not is_compiled(self.hierarchy):
            raise InputError("extra_moves=False needs hyperpriors of cs.Hyperprior's families.")
        self.sweeps = int(sweeps)
        self.extra_moves = extra_moves
        self.tune = True
        self.rng = get_random_generator(rng)
        self.vars = [model.rvs_to_values[rv] for rv in block.free.values()]
        self._scales = scales_of(model, block, compile_kwargs or {})
        # Beside NUTS, ArviZ's standard names are left to NUTS.
        self._alone = len(self.vars) == len(model.value_vars)
        if self._alone:
            standard = {name: self.stats_dtypes_shapes[own] for own, name in _STANDARD.items()}
            self.stats_dtypes_shapes = self.stats_dtypes_shapes | standard
            self.stats_dtypes = [{k: kind for k, (kind, _) in self.stats_dtypes_shapes.items()}]

        self._roles = list(block.given)
        outputs = model.replace_rvs_by_values(list(block.given.values()))
        inputs = [v for v in model.value_vars if v in set(ancestors(outputs))]
        self._inputs = [v.name for v in inputs]
        # What no variable feeds is read once a chain, which is not worth compiling.
        options = (compile_kwargs or {}) if inputs else {"mode": "FAST_COMPILE"}
        self._read = pm.pytensorf.compile(inputs, outputs, **options)
        self._counts, self._X, self._data = block.counts, block.X, block.tag.data
        shape = pm.pytensorf.constant_fold(tuple(block.free["log_lam"].shape), False)
        self._shape = tuple(int(evaluate(n) if hasattr(n, "eval") else n) for n in shape)
        self._given: Point = {}
        self._sweep: Any = None
        self._start_chain()

    def _start_chain(self) -> None:
        """Read the data again, since ``pm.set_data`` may have changed them."""
        y = checked_counts(evaluate(self._counts), 1.0, self._shape)
        X = np.zeros((len(y), 0)) if self._X is None else evaluate(self._X)
        self._y, self._given, data = y, {}, None
        if not self._inputs:
            self._reread({})
        if (built := self._data) is not None and (built.truncated or built.censored.any()):
            # As in the model's density, a value inside a unit's range stands for all of it.
            inside = (built.lower <= y) & (y <= built.upper)
            lower, upper = (np.where(inside, end, y) for end in (built.lower, built.upper))
            exposure = built.exposure if self._inputs else np.exp(self._given["log_exposure"])
            data = Observations(lower, upper, exposure, X, built.truncated)
        self._sweep = self._sweeps_for(y, X, data)

    def _sweeps_for(self, y: Array, X: Array, hidden: Observations | None) -> Any:
        """``hidden`` is the data, where they are censored or truncated."""
        hierarchy, free = self.hierarchy, self._scales.keys
        if hidden is not None and hidden.truncated:
            if not self.extra_moves:
                raise InputError(
                    "The paper has no updates for truncated counts. Leave out extra_moves=False."
                )
            if self._sweep is not None and self._sweep.serves(hidden):
                return self._sweep  # Adapting again would give the same proposal.
            return TruncatedSweeps(hierarchy, hidden, free, steady=not self._inputs)
        sweep = (
            CompiledSweeps(hierarchy, y, X, free, self.extra_moves)
            if is_compiled(hierarchy)
            else GenericSweeps(hierarchy, y, X, free)
        )
        if hidden is None or not hidden.censored.any():
            return sweep
        return CensoredSweeps(sweep, hidden)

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
        if self._inputs:
            self._reread(point)
        state = self._given | self._scales.read(point)
        state, accepted = self._sweep(self.rng, state, state["log_exposure"], self.sweeps)
        stats = {"accept": accepted, "sweeps": self.sweeps}
        if self._alone:
            stats |= {name: stats[own] for own, name in _STANDARD.items()}
        return self._scales.write(state, dict(point)), [stats]
