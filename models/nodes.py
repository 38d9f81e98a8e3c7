"""Where a prior's log density is tabulated, for the quadrature to interpolate it."""

from __future__ import annotations

import numpy as np

NODE_STEP = 0.2
NODE_SCALE = 10.0
#: The place of ``log u = 0`` among the nodes.
NODE_ZERO = 392
#: A value between nodes is interpolated from this many of them.
STENCIL = 14
#: Every 0.2 near zero, and out to -1e4 and 1e5.
NODES = NODE_SCALE * np.sinh(np.arange(-NODE_ZERO, 506) * (NODE_STEP / NODE_SCALE))

#: A two-sided density is tabulated on one side: evenly up to ``NEAR``, and then in logarithms.
NEAR, NEAR_STEP, FAR_STEP = 32.0, 0.125, 0.25
#: Each stretch starts two nodes early and ends three late, for a quintic through six of them.
_NEAR_NODES = NEAR_STEP * np.arange(-2, round(NEAR / NEAR_STEP) + 4)
FIRST_FAR_NODE = len(_NEAR_NODES)
TWO_SIDED_NODES = np.append(_NEAR_NODES, NEAR * np.exp(FAR_STEP * np.arange(-2, 44)))
