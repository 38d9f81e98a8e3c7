"""Gibbs sweeps for proportions, where no update is conjugate."""

from __future__ import annotations

from functools import partial

import numpy as np

from countshrink.common.threads import in_turn
from countshrink.custom_samplers.collapsed.modes import find_mode
from countshrink.custom_samplers.collapsed.target import Target
from countshrink.custom_samplers.gibbs.block import Block
from countshrink.custom_samplers.gibbs.paths import Values, slice_step
from countshrink.custom_samplers.gibbs.scales import Point
from countshrink.custom_samplers.quadrature.batches import Theta
from countshrink.custom_samplers.quadrature.binomial import BinomialUnits, Noise
from countshrink.errors import InputError

#: A slice's window spans one of these, in the posterior's deviations. The wider crosses the long
#: tail towards no spread.
_WINDOWS = 8.0, 40.0


class ProportionUpdates:
    """Slice steps for the hyperparameters with every ``u`` integrated out, and then each ``u``."""

    def __init__(self, block: Block) -> None:
        assert block.data is not None
        self.hierarchy, self.data = block.hierarchy, block.data
        self.target = Target(self.hierarchy, self.data, in_turn)
        self.units = BinomialUnits(self.data.merged)
        self.axes = np.zeros((0, 0))
        if self.target.size:
            self.axes = find_mode(self.target, self.target.start()).root.T

    def start_chain(self, given: Values | None) -> None:
        """Get ready for a chain."""

    def _require_own_data(self, state: Values) -> None:
        data = self.data
        for role, built in (("y", data.lower), ("exposure", data.exposure), ("X", data.X)):
            if role in state and not np.array_equal(state[role], built):
                raise InputError(
                    f"For proportions, cs.Gibbs takes the {role} that the model was built with. "
                    "Make a new cs.Model of the new data."
                )

    def __call__(
        self, rng: np.random.Generator, state: Values, point: Point, sweeps: int
    ) -> tuple[Values, float]:
        """The state after some sweeps, and NaN: no Metropolis step moves a hyperparameter."""
        self._require_own_data(state)
        hierarchy, target = self.hierarchy, self.target
        effects = {"effects": state["effects"][None]} if self.data.effects else {}
        names = (*hierarchy.names, "coef")
        theta = {name: np.array([state.get(name, np.zeros(0))], float) for name in names}

        def log_posterior(z: np.ndarray, axis: np.ndarray, step: float) -> float:
            theta, log_prior = target.log_prior((z + step * axis)[None])
            if log_prior[0] == -np.inf:
                return -np.inf
            return log_prior[0] + target.likelihood(hierarchy, theta | effects)[0]

        if target.size:
            z = target.coordinates(theta)[0]
            for axis in list(self.axes) * sweeps:
                along = partial(log_posterior, z, axis)
                z += axis * slice_step(rng, along, rng.choice(_WINDOWS))
            theta = target.theta(z[None])[0]
        return state | self._with_units(rng, theta | effects), np.nan

    def _with_units(self, rng: np.random.Generator, theta: Theta) -> Values:
        log_u, lam = np.empty((2, 1, len(self.data)))
        self.units.draw(self.hierarchy, theta, Noise.random(rng, lam.shape), log_u, lam)
        return {name: values[0] for name, values in theta.items()} | {"log_u": log_u[0]}
