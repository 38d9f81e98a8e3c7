"""Gibbs sweeps for PG, IG, EH and IGEH: which compiled updates run, and in which order."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from countshrink.custom_samplers import gibbs_kernels
from countshrink.custom_samplers import gibbs_state_kernels as k
from countshrink.custom_samplers.compiling import announce
from countshrink.models.eh import EH
from countshrink.models.hierarchy import Hierarchy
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


def _plan(kind: int, free: Any, typical: bool, extra_moves: bool) -> list[int]:
    """The updates of one sweep. Each that integrates a variable out precedes that one's draw."""
    alpha, scale, gamma, w, coef = free
    local, has_ig, has_eh = kind != k.PG, kind in (k.IG, k.IGEH), kind in (k.EH, k.IGEH)
    # A fixed typical rate ties beta to the rest, and the paper's updates need beta to stay put.
    tied = typical and not scale
    extra = extra_moves or tied
    updates = [
        (k.DRAW_PART, kind == k.IGEH),
        (k.DRAW_W, w),
        (k.WALK_U, extra and local),
        (k.SLIDE_ALPHA, extra and alpha),
        (k.SLIDE_GAMMA_QUANTILES, extra and gamma),
        (k.SHIFT_MEANS, extra and (scale or coef)),
        (k.SLIDE_GAMMA_MEANS, extra and gamma and kind == k.EH and (scale or tied)),
        (k.SHIFT_U, extra and local and (scale or coef)),
        (k.DRAW_ALPHA, alpha and not tied),
        (k.DRAW_LAM, True),
        (k.SLIDE_NOISE, extra and alpha and kind == k.EH),
        (k.DRAW_BETA, scale),
        (k.DRAW_COEF, coef and not tied),
        (k.DRAW_GAMMA, kind == k.EH and gamma and not tied),
        (k.IG_SPREAD if extra else k.IG_GAMMA, has_ig and gamma),
        (k.IG_RIDGE, has_ig and gamma and alpha and extra),
        (k.DRAW_V, has_eh),
        (k.DRAW_U, local),
    ]
    return [move for move, wanted in updates if wanted]


class CompiledSweeps:
    """Updates the hyperparameters named in ``free``, every ``log u`` and every log rate."""

    def __init__(
        self, hierarchy: Hierarchy, y: Array, X: Array, free: Collection[str], extra_moves: bool
    ) -> None:
        self.hierarchy = hierarchy
        self.scale = "beta" if "beta" in hierarchy.hyper else "typical_rate"
        moves = np.array([name in free for name in (*_HYPERPARAMETERS, "coef")])
        hyperpriors = np.full((k.COEF, 3), -1.0)
        for row, name in enumerate(("alpha", self.scale, "gamma", "w")):
            if moves[row]:
                given = hierarchy.hyper[name]
                hyperpriors[row] = k.FAMILIES.index(given.family), given.args[0], given.args[-1]
        distinct, repeats = np.unique(y, return_counts=True)
        seated = np.bincount(np.minimum(y, k.SEATS).astype(int))

        def own(array: Any) -> Array:
            # One layout, and writable, so that one compiled version serves every model.
            return np.array(array, float, order="C")

        self.problem = k.Problem(
            kind=compiled_kind(hierarchy.prior) or k.PG,
            typical=self.scale == "typical_rate",
            y=own(y),
            log_exposure=np.zeros(len(y)),
            X=own(X),
            x_mean=own(hierarchy.x_mean),
            distinct=own(distinct),
            repeats=own(repeats),
            reach=own(len(y) - np.cumsum(seated)[:-1]),
            free=moves,
            hyperpriors=hyperpriors,
            coef_mean=own(hierarchy.coef_mean),
            coef_sd=own(hierarchy.coef_sd),
        )
        self.plan = np.array(_plan(self.problem.kind, moves, self.problem.typical, extra_moves))
        self.units = np.zeros((len(k.ROWS), len(y)))
        self.units[k.IS_EH] = self.problem.kind == k.EH
        if not gibbs_kernels.run.signatures:
            # Compile now, once, rather than in every chain's process.
            announce(gibbs_kernels.run)
            theta = np.zeros(k.COEF + X.shape[1])
            gibbs_kernels.run(
                np.random.default_rng(0), self.problem, self.plan, 0, theta, self.units
            )

    def __call__(
        self, rng: np.random.Generator, state: dict[str, Any], log_exposure: Array, sweeps: int
    ) -> tuple[dict[str, Any], float]:
        """The state after some sweeps, and the share of Metropolis proposals accepted."""
        hierarchy, units, typical = self.hierarchy, self.units, self.problem.typical
        logs = np.log([state.get(name, 1.0) for name in _HYPERPARAMETERS])
        theta = np.concatenate([logs, state.get("coef", ())])
        if typical:
            theta[k.SCALE] = hierarchy.log_scale(state) - theta[k.SCALE]
        units[k.LOG_U], units[k.LOG_LAM] = state.get("log_u", 0.0), state["log_lam"]
        self.problem.log_exposure[:] = log_exposure
        accepted = gibbs_kernels.run(rng, self.problem, self.plan, sweeps, theta, units)
        new = dict(zip(_HYPERPARAMETERS, np.exp(theta[: k.COEF]), strict=True))
        new |= {
            "coef": theta[k.COEF :],
            "log_u": units[k.LOG_U].copy(),
            "log_lam": units[k.LOG_LAM].copy(),
        }
        if typical:
            new["beta"] = np.exp(hierarchy.log_scale(new) - theta[k.SCALE])
        return new, accepted
