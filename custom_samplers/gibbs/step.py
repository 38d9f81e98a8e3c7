"""The paper's Gibbs sampler as a PyMC step."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator
from pytensor.graph.traversal import ancestors

from countshrink.custom_samplers.gibbs.any_likelihood import AnyLikelihoodUpdates
from countshrink.custom_samplers.gibbs.compiled import CompiledSweeps, is_compiled
from countshrink.custom_samplers.gibbs.conjugate import ConjugateUpdates
from countshrink.custom_samplers.gibbs.finding import find_block
from countshrink.custom_samplers.gibbs.graphs import shape_of
from countshrink.custom_samplers.gibbs.likelihood import UnitLikelihoods
from countshrink.custom_samplers.gibbs.proportions import ProportionUpdates
from countshrink.custom_samplers.gibbs.scales import CompiledScales, Point, scales_of
from countshrink.errors import InputError
from countshrink.models.eh import EH
from countshrink.models.ig import IG
from countshrink.models.pg import PG

_STATISTICS: Point = {"accept": (np.float64, []), "sweeps": (np.int64, [])}
_STANDARD = {"accept": "acceptance_rate", "sweeps": "n_steps"}


class Gibbs(BlockedStep):
    """Gibbs updates for a rate from ``cs.ShrinkageRate`` or ``Model.pymc()``, or written out.

    ``cs.Gibbs([lam])`` updates the rate, its ``log_u`` and its hyperparameters, under any
    likelihood: by the paper's conjugate updates where that is Poisson, and otherwise by slice
    steps. Other steps may sample the rest of the model. In a model from ``Model.pymc()``,
    ``cs.Gibbs()`` updates the coefficients too. For proportions, it takes slice steps with the
    units integrated out, and then draws each unit exactly.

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
        self.hierarchy = block.hierarchy
        if not extra_moves and type(self.hierarchy.prior) not in (PG, IG, EH):
            raise InputError(
                f"The paper has no updates for the {self.hierarchy.prior.name} prior, so "
                "extra_moves=False needs pg, ig or eh."
            )
        if not extra_moves and not is_compiled(self.hierarchy):
            raise InputError("extra_moves=False needs hyperpriors of cs.Hyperprior's families.")
        if not extra_moves and block.counts is None:
            raise InputError(
                "The paper's updates need Poisson counts. Leave out extra_moves=False."
            )
        self.sweeps = int(sweeps)
        self.tune = True
        self.rng = get_random_generator(rng)
        # No other step can take an empty variable, such as the coefficients of no covariates.
        empty = [rv for rv in model.free_RVs if 0 in shape_of(rv)]
        self.vars = [model.rvs_to_values[rv] for rv in (*block.free.values(), *empty)]
        self._scales = scales_of(model, block, compile_kwargs or {})
        if isinstance(self._scales, CompiledScales) and is_compiled(self.hierarchy):
            with CompiledSweeps.compiling(self.hierarchy) as first_run:
                if first_run:  # The transforms take as long to compile.
                    point = initial_point or model.initial_point(random_seed=0)
                    self._scales.write(self._scales.read(point), point)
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
        self._updates: ProportionUpdates | AnyLikelihoodUpdates | ConjugateUpdates
        if self.hierarchy.prior.two_sided:
            self._updates = ProportionUpdates(block)
        elif block.counts is None:
            likelihoods = UnitLikelihoods(model, block, compile_kwargs or {})
            self._updates = AnyLikelihoodUpdates(block, likelihoods)
        else:
            self._updates = ConjugateUpdates(block, model.rvs_to_values[block.counts], extra_moves)
        self._start_chain()

    def _start_chain(self) -> None:
        """Read the data again, since ``pm.set_data`` may have changed them."""
        self._steady = None if self._inputs else self._given({})
        self._updates.start_chain(self._steady)

    def set_rng(self, rng: Any) -> None:
        """Start a chain, in PyMC 5."""
        self.rng = get_random_generator(rng, copy=False)
        self._start_chain()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Start a chain, in PyMC 6."""
        self.set_rng(rng)

    def _given(self, point: Point) -> Point:
        """What the step reads and does not update, by role."""
        values = self._read(*(point[name] for name in self._inputs))
        return dict(zip(self._roles, values, strict=True))

    def step(self, point: Point) -> tuple[Point, list[Point]]:
        """One draw."""
        given = self._given(point) if self._steady is None else self._steady
        state = given | self._scales.read(point)
        state, accepted = self._updates(self.rng, state, point, self.sweeps)
        stats = {"accept": accepted, "sweeps": self.sweeps}
        if self._alone:
            stats |= {name: stats[own] for own, name in _STANDARD.items()}
        return self._scales.write(state, dict(point)), [stats]
