"""Gibbs sweeps for PG, IG, EH and IGEH: the state that the compiled kernels take."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from countshrink.custom_samplers.gibbs import state_kernels as k
from countshrink.custom_samplers.gibbs import sweep_kernels
from countshrink.custom_samplers.numerics.compiling import announce
from countshrink.models.eh import EH
from countshrink.models.families import FAMILIES, Terms
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.hyperpriors import OtherHyperprior
from countshrink.models.ig import IG
from countshrink.models.igeh import IGEH
from countshrink.models.observations import Array
from countshrink.models.prior import Prior

#: By exact class, since a subclass may have another density.
_KINDS: dict[type, int] = {IG: k.IG, EH: k.EH, IGEH: k.IGEH}
_HYPERPARAMETERS = ("alpha", "beta", "gamma", "w")


def compiled_kind(prior: Prior) -> int | None:
    """The kernels' code for a prior, or None if they do not serve it."""
    return _KINDS.get(type(prior)) if prior.local else k.PG


def is_compiled(hierarchy: Hierarchy) -> bool:
    """Whether the kernels serve this prior and its hyperpriors."""
    other = any(isinstance(given, OtherHyperprior) for given in hierarchy.hyper.values())
    return compiled_kind(hierarchy.prior) is not None and not other


class CompiledSweeps:
    """Updates the hyperparameters named in ``free``, every ``log u`` and every log rate."""

    def __init__(
        self, hierarchy: Hierarchy, y: Array, X: Array, free: Collection[str], extra_moves: bool
    ) -> None:
        self.hierarchy, self.extra_moves = hierarchy, bool(extra_moves)
        typical = hierarchy.scale == "typical_rate"
        moves = np.array([name in free for name in (*_HYPERPARAMETERS, "coef")])
        hyperpriors, conjugate = np.zeros((k.COEF, len(Terms._fields))), np.zeros(k.COEF, bool)
        for row, name in enumerate(("alpha", hierarchy.scale, "gamma", "w")):
            if moves[row]:
                given = hierarchy.hyper[name]
                hyperpriors[row] = FAMILIES[given.family].terms(*given.args)
                conjugate[row] = given.family == "Gamma" and not typical
        distinct, repeats = np.unique(y, return_counts=True)
        augmented = np.minimum(y, k.AUGMENTED_EVENTS).astype(int)
        conjugate[k.ALPHA] &= (augmented == y).all()

        def own(array: Any) -> Array:
            # One layout, and writable, so that one compiled version serves every model.
            return np.array(array, float, order="C")

        self.problem = k.Problem(
            kind=compiled_kind(hierarchy.prior) or k.PG,
            typical=typical,
            y=own(y),
            log_exposure=np.zeros(len(y)),
            X=own(X),
            x_mean=own(hierarchy.x_mean),
            distinct=own(distinct),
            repeats=own(repeats),
            at_least=own(len(y) - np.cumsum(np.bincount(augmented))[:-1]),
            free=moves,
            hyperpriors=hyperpriors,
            conjugate=conjugate,
            coef_mean=own(hierarchy.coef_mean),
            coef_sd=own(hierarchy.coef_sd),
        )
        self.units = np.zeros((len(k.ROWS), len(y)))
        self.units[k.IS_EH] = self.problem.kind == k.EH
        if not sweep_kernels.run.signatures:
            # Compile now, once, rather than in every chain's process.
            announce(sweep_kernels.run)
            theta = np.zeros(k.COEF + X.shape[1])
            sweep_kernels.run(
                np.random.default_rng(0), self.problem, self.extra_moves, 0, theta, self.units
            )

    def __call__(
        self, rng: np.random.Generator, state: dict[str, Any], log_exposure: Array, sweeps: int
    ) -> tuple[dict[str, Any], float]:
        """The state after some sweeps, and the share of Metropolis proposals accepted."""
        hierarchy, units = self.hierarchy, self.units
        logs = np.log([state.get(name, 1.0) for name in _HYPERPARAMETERS])
        theta = np.concatenate([logs, state.get("coef", ())])
        theta[k.SCALE] = hierarchy.log_scale(state)
        units[k.LOG_U], units[k.LOG_LAM] = state.get("log_u", 0.0), state["log_lam"]
        self.problem.log_exposure[:] = log_exposure
        accepted = sweep_kernels.run(rng, self.problem, self.extra_moves, sweeps, theta, units)
        new = dict(zip(_HYPERPARAMETERS, np.exp(theta[: k.COEF]), strict=True))
        new |= {
            "coef": theta[k.COEF :],
            "log_u": units[k.LOG_U].copy(),
            "log_lam": units[k.LOG_LAM].copy(),
        }
        new["beta"] = np.exp(hierarchy.log_beta(theta[k.SCALE], new))
        return new, accepted
