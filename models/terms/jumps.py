"""A heavy tail for independent effects: each is its normal part, plus a rare jump."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from countshrink.common.arrays import Array

#: A jump is as likely as not to multiply or divide a rate by more than 2.75.
_DEVIATION = 1.5
#: Among n effects, each jumps once in n and this many. So a term expects under one jump.
_RARITY = 19


def log_ratio_for_jump(
    effects: Array, sigma: Array, mean: Array | float, variance: Array | float
) -> Array:
    """The effects' log density with a jump of this mean and variance, less that with none."""
    narrow = sigma**2
    wide = narrow + variance
    squares = effects**2 / narrow - (effects - mean) ** 2 / wide
    return (squares + np.log(narrow / wide)) / 2


class Jumps(NamedTuple):
    """With its ``chance``, an effect gains a jump that is ``Normal(mean, sd)``."""

    chance: Array
    mean: float
    sd: float

    @classmethod
    def rare(cls, codes: np.ndarray, size: int) -> Jumps:
        """For ``size`` effects. One that has a single row has none: that row has its own tail."""
        shared = np.bincount(codes[codes >= 0], minlength=size) > 1
        return cls(shared / (size + _RARITY), 0.0, _DEVIATION)

    def draw(self, rng: np.random.Generator, count: int, size: int | None = None) -> Array:
        """Jumps shaped (draw, effect): of these effects, or of ``size`` new ones."""
        chance = self.chance if size is None else np.full(size, self.chance.max())
        shape = (count, len(chance))
        return (rng.random(shape) < chance) * rng.normal(self.mean, self.sd, shape)

    def chance_given(self, effects: Array, sigma: Array) -> Array:
        """The chance that each effect has jumped, for draws of them and of their ``sigma``."""
        log_ratio = log_ratio_for_jump(effects, sigma[:, None], self.mean, self.sd**2)
        return special.expit(special.logit(self.chance) + log_ratio)
