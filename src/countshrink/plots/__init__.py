"""Plots of a fit. Each draws on ``ax``, or on new axes, and returns them."""

from countshrink.plots.checks import pit, rootogram, statistics
from countshrink.plots.courses import alerts, forecast, trends
from countshrink.plots.residuals import moran, morans_i
from countshrink.plots.spatial import clusters, map
from countshrink.plots.units import funnel, intervals, ranks, shrinkage
from countshrink.plots.watching import monitor

__all__ = [
    "alerts",
    "clusters",
    "forecast",
    "funnel",
    "intervals",
    "map",
    "monitor",
    "moran",
    "morans_i",
    "pit",
    "ranks",
    "rootogram",
    "shrinkage",
    "statistics",
    "trends",
]
