"""Plots of a fit. Each draws on ``ax``, or on new axes, and returns them.

``options`` are those of :meth:`Fit.table`, such as ``per``, ``fdr`` and ``threshold``. With
``mask_below``, rows that :func:`masked_table` would hide are left out.
"""

from countshrink.plots.checks import pit, rootogram, statistics
from countshrink.plots.spatial import map, moran, morans_i
from countshrink.plots.units import funnel, intervals, ranks, shrinkage

__all__ = [
    "funnel",
    "intervals",
    "map",
    "moran",
    "morans_i",
    "pit",
    "ranks",
    "rootogram",
    "shrinkage",
    "statistics",
]
