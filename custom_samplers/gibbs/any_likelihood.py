"""Gibbs sweeps under any likelihood, where the rates cannot be integrated out.

A log rate is ``log(alpha / beta) + t - e``, where ``t`` is ``log u`` and ``exp(e)`` is
``IG(alpha, alpha)``. The hyperparameters move twice: carrying the rates, which suits data that say
little of each, and holding the rates, which suits data that say much.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from countshrink.common.arrays import Array, Mask
from countshrink.custom_samplers.gibbs.block import Block
from countshrink.custom_samplers.gibbs.compiled import sweeps_for
from countshrink.custom_samplers.gibbs.hidden import LARGEST_SWEPT_COUNT
from countshrink.custom_samplers.gibbs.likelihood import UnitLikelihoods
from countshrink.custom_samplers.gibbs.paths import Paths, Values
from countshrink.custom_samplers.gibbs.scales import Point
from countshrink.models.ig import draw_log_gamma, inverse_gamma_form, log_inverse_gamma
from countshrink.models.ops import NUMPY

#: A slice's window spans this many of its prior's deviations.
_DEVIATIONS = 5.0
#: A window in ``t`` that reaches from a prior's bulk into its tail.
_WIDE = 10.0


def _slice_each(
    rng: np.random.Generator, log_target: Callable[[Array], Array], width: float, moving: Mask
) -> Array:
    """Slice updates from 0, side by side, for the units that are ``moving``."""
    size = len(moving)
    found = np.zeros(size)
    height = log_target(found) - rng.standard_exponential(size)
    low = -width * rng.random(size)
    high = low + width
    while moving.any():
        trial = np.where(moving, low + (high - low) * rng.random(size), found)
        taken = moving & (log_target(trial) > height)
        found = np.where(taken, trial, found)
        low, high = np.where(trial < 0, (trial, high), (low, trial))
        moving = moving & ~taken & (high - low > 1e-12)
    return found


def _log_mean(values: Values) -> float:
    return np.log(values["alpha"]) - np.log(values["beta"])


class AnyLikelihoodUpdates:
    """Updates the block's hyperparameters, every ``log u`` and every log rate."""

    def __init__(self, block: Block, likelihood: UnitLikelihoods) -> None:
        self.hierarchy, self.prior = block.hierarchy, block.hierarchy.prior
        self.likelihood = likelihood
        X = np.zeros((likelihood.size, len(self.hierarchy.x_mean)))
        self.above = Paths(self.hierarchy, X, block.free)
        # So large a count fixes its rate to a millionth, so these sweeps are given the rates.
        pinning = np.full(likelihood.size, LARGEST_SWEPT_COUNT)
        self.given_rates = sweeps_for(self.hierarchy, pinning, X, block.free)

    def start_chain(self, given: Values | None) -> None:
        """Get ready for a chain."""
        self.likelihood.start_chain()

    def _move_units(
        self, rng: np.random.Generator, values: Values, t: Array, log_lam: Array, moving: Mask
    ) -> tuple[Array, Array]:
        """Propose whole units from the prior, and then slice along ``e`` and along ``t``."""
        prior, likelihood, alpha = self.prior, self.likelihood, values["alpha"]
        params = self.hierarchy.local_params(values)

        new_t = prior.draw(rng, params, t.shape) if prior.local else t
        drawn = draw_log_gamma(rng, alpha, t.shape) + new_t - np.log(values["beta"])
        gain = likelihood(np.where(moving, drawn, log_lam)) - likelihood(log_lam)
        taken = moving & (gain > -rng.standard_exponential(len(t)))
        t, log_lam = np.where(taken, (new_t, drawn), (t, log_lam))

        def along_e(d: Array) -> Array:
            e = _log_mean(values) + t - (log_lam + d)
            return log_inverse_gamma(e, alpha, NUMPY) + likelihood(log_lam + d)

        deviation = np.exp(inverse_gamma_form(alpha, NUMPY).log_slope(0.0))
        log_lam = log_lam + _slice_each(rng, along_e, _DEVIATIONS * deviation, moving)
        if not prior.local:
            return t, log_lam

        def along_t(d: Array) -> Array:
            return prior.log_density(t + d, params) + likelihood(log_lam + d)

        deviation = np.exp(prior.forms(params)[0].log_slope(np.zeros(1)))
        width = _WIDE if rng.random() < 0.5 else _DEVIATIONS * deviation
        d = _slice_each(rng, along_t, width, moving)
        return t + d, log_lam + d

    def _carry_rates(
        self, rng: np.random.Generator, values: Values, t: Array, log_lam: Array
    ) -> Values:
        """Move the hyperparameters, holding the non-centred forms of ``t`` and of ``e``."""
        z = inverse_gamma_form(values["alpha"], NUMPY).inverse(_log_mean(values) + t - log_lam)

        def log_data(values: Values, t: Array) -> float:
            form = inverse_gamma_form(values["alpha"], NUMPY)
            e = form.log_u(z)
            log_prior = log_inverse_gamma(e, values["alpha"], NUMPY) + form.log_slope(z)
            return log_prior.sum() + self.likelihood.total(_log_mean(values) + t - e)

        theta = self.above.theta(values)
        for path in self.above.paths():
            theta, t = self.above.slide(rng, theta, t, path, log_data)
        values = self.above.values(theta)
        e = inverse_gamma_form(values["alpha"], NUMPY).log_u(z)
        return values | {"log_u": t, "log_lam": _log_mean(values) + t - e}

    def __call__(
        self, rng: np.random.Generator, state: Values, point: Point, sweeps: int
    ) -> tuple[Values, float]:
        """The state after some sweeps, and NaN: no Metropolis step moves a hyperparameter."""
        self.likelihood.hold(point)
        state = {"coef": np.zeros(0)} | state
        with np.errstate(all="ignore"):
            for _ in range(sweeps):
                log_lam = state["log_lam"]
                t = state["log_u"] if self.prior.local else np.zeros(len(log_lam))
                for moving in self.likelihood.batches:
                    t, log_lam = self._move_units(rng, state, t, log_lam, moving)
                carried = self._carry_rates(rng, state, t, log_lam)
                log_exposure = np.log(LARGEST_SWEPT_COUNT) - carried["log_lam"]
                state = self.given_rates(rng, carried, log_exposure, 1)[0]
                state["log_lam"] = carried["log_lam"]
        return state, np.nan
