"""PG: the Poisson-gamma model, with no local scale."""

from __future__ import annotations

from typing import Any

import numpy as np

from countshrink.models.ops import NUMPY, Ops
from countshrink.models.prior import Component, Params, Prior


class PG(Prior):
    """``u = 1``: every unit is shrunk alike, real outliers too."""

    name = "pg"
    local = False

    def components(self, p: Params, xp: Ops = NUMPY) -> list[Component]:
        return [Component(0.0, None)]

    def tail_index(self, p: Params) -> Any:
        return -np.inf
