"""Gibbs sweeps for PG, IG, EH, GH and IGEH: the state that the compiled kernels take."""

from __future__ import annotations

from collections.abc import Collection
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from countshrink.common.arrays import Array
from countshrink.custom_samplers.gibbs import gh_kernels, sweep_kernels
from countshrink.custom_samplers.gibbs import state_kernels as k
from countshrink.custom_samplers.gibbs.generic import GenericSweeps
from countshrink.custom_samplers.gibbs.paths import coefficient_axes
from countshrink.custom_samplers.numerics.compiling import compiling_meanwhile
from countshrink.models.eh import EH
from countshrink.models.families import FAMILIES, Coefficients
from countshrink.models.gh import GH
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.hyperpriors import OtherHyperprior
from countshrink.models.ig import IG
from countshrink.models.igeh import IGEH
from countshrink.models.prior import Prior

#: By exact class, since a subclass may have another density.
_KINDS: dict[type, int] = {IG: k.IG, EH: k.EH, IGEH: k.IGEH, GH: k.GH}
_HYPERPARAMETERS = ("alpha", "beta", "gamma", "w")


def compiled_kind(prior: Prior) -> int | None:
    """The kernels' code for a prior, or None if they do not serve it."""
    return _KINDS.get(type(prior)) if prior.local else k.PG


def is_compiled(hierarchy: Hierarchy) -> bool:
    """Whether the kernels serve this prior and its hyperpriors."""
    other = any(isinstance(given, OtherHyperprior) for given in hierarchy.hyper.values())
    return compiled_kind(hierarchy.prior) is not None and not other


def _own(array: Any) -> Array:
    """A copy in one layout, and writable, so that one compiled version serves every model."""
    return np.array(array, float, order="C")


class CompiledSweeps:
    """Updates the hyperparameters named in ``free``, every ``log u`` and every log rate."""

    def __init__(
        self, hierarchy: Hierarchy, y: Array, X: Array, free: Collection[str], extra_moves: bool
    ) -> None:
        self.hierarchy = hierarchy
        typical = hierarchy.scale == "typical_rate"
        moves = np.array([name in free for name in (*_HYPERPARAMETERS, "coef")])
        hyperpriors = np.zeros((k.COEF, len(Coefficients._fields)))
        conjugate = np.zeros(k.COEF, bool)
        for row, name in enumerate(("alpha", hierarchy.scale, "gamma", "w")):
            if moves[row]:
                given = hierarchy.hyper[name]
                hyperpriors[row] = FAMILIES[given.family].terms(*given.args)
                conjugate[row] = given.family == "Gamma" and not typical
        self._conjugate = conjugate
        self.problem = k.Problem(
            kind=compiled_kind(hierarchy.prior) or k.PG,
            typical=typical,
            log_exposure=np.zeros(len(y)),
            X=_own(X),
            x_mean=_own(hierarchy.x_mean),
            free=moves,
            hyperpriors=hyperpriors,
            coef_mean=_own(hierarchy.coef_mean),
            coef_sd=_own(hierarchy.coef_sd),
            **self._tally(y),
        )
        self.units = np.zeros((len(k.ROWS), len(y)))
        self.units[k.IS_EH] = self.problem.kind == k.EH
        #: What the kernel takes after the problem.
        self.settings: Any = bool(extra_moves)
        if self.problem.kind == k.GH:
            axes = _own(coefficient_axes(hierarchy, X, free))
            log_reference_rate = float(np.log(hierarchy.reference_rate))
            self.settings = gh_kernels.Frame(log_reference_rate, _own(X.mean(0)), axes)

    @property
    def _run(self) -> Any:
        return gh_kernels.run if self.problem.kind == k.GH else sweep_kernels.run

    @property
    def _no_sweeps(self) -> tuple[Any, ...]:
        theta = np.zeros(k.COEF + self.problem.X.shape[1])
        return np.random.default_rng(0), self.problem, self.settings, 0, theta, self.units

    def compile(self) -> None:
        """Compile now, once, rather than in every chain's process."""
        if not self._run.signatures:
            self._run(*self._no_sweeps)

    @classmethod
    def compiling(cls, hierarchy: Hierarchy) -> AbstractContextManager[bool]:
        """As :func:`compiling_meanwhile`, for this prior's kernel."""
        sweeps = cls(hierarchy, np.zeros(1), np.zeros((1, 0)), free=(), extra_moves=True)
        return compiling_meanwhile(sweeps._run, *sweeps._no_sweeps)

    def _tally(self, y: Array) -> dict[str, Any]:
        """The fields of the problem that follow from the counts."""
        distinct, repeats = np.unique(y, return_counts=True)
        augmented = np.minimum(y, k.AUGMENTED_EVENTS).astype(int)
        conjugate = self._conjugate.copy()
        conjugate[k.ALPHA] &= (augmented == y).all()
        return {
            "y": _own(y),
            "distinct": _own(distinct),
            "repeats": _own(repeats),
            "at_least": _own(len(y) - np.cumsum(np.bincount(augmented))[:-1]),
            "conjugate": conjugate,
        }

    def set_counts(self, y: Array) -> None:
        """Take other counts for the same units."""
        self.problem = self.problem._replace(**self._tally(y))

    def __call__(
        self, rng: np.random.Generator, state: dict[str, Any], log_exposure: Array, sweeps: int
    ) -> tuple[dict[str, Any], float]:
        """The state after some sweeps, and the share of Metropolis proposals accepted."""
        hierarchy, units = self.hierarchy, self.units
        logs = np.log([state.get(name, 1.0) for name in _HYPERPARAMETERS])
        theta = np.concatenate([logs, state.get("coef", ())])
        theta[k.SCALE] = hierarchy.log_scale(state)
        units[k.LOG_U] = state.get("log_u", 0.0)
        units[k.LOG_LAM] = state["log_lam"]
        self.problem.log_exposure[:] = log_exposure
        accepted = self._run(rng, self.problem, self.settings, sweeps, theta, units)
        new = dict(zip(_HYPERPARAMETERS, np.exp(theta[: k.COEF]), strict=True))
        new |= {
            "coef": theta[k.COEF :],
            "log_u": units[k.LOG_U].copy(),
            "log_lam": units[k.LOG_LAM].copy(),
        }
        new["beta"] = np.exp(hierarchy.log_beta(theta[k.SCALE], new))
        return new, accepted


def sweeps_for(
    hierarchy: Hierarchy, y: Array, X: Array, free: Collection[str], extra_moves: bool = True
) -> CompiledSweeps | GenericSweeps:
    """The quickest sweeps that serve this prior, for exact Poisson counts."""
    if is_compiled(hierarchy):
        sweeps = CompiledSweeps(hierarchy, y, X, free, extra_moves)
        sweeps.compile()
        return sweeps
    return GenericSweeps(hierarchy, y, X, free)
