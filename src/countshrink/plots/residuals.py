"""The spatial pattern that a fit leaves unexplained."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from countshrink.checks.predictive import check
from countshrink.common.arrays import Array
from countshrink.data.placing.geometry import locate
from countshrink.errors import InputError
from countshrink.plots import style
from countshrink.plots.places import join, neighbours, rows_to_map
from countshrink.result import Fitted, Result, result_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def autocorrelation(
    result: Result, pit: Array, places: pd.DataFrame, on: Any = None, xy: Any = None
) -> tuple[pd.Series, Array, Array]:
    """Moran's I, with the residuals and the mean of each one's neighbours."""
    from scipy.special import ndtri

    try:
        from esda.moran import Moran
        from libpysal.weights import W
    except ImportError:
        raise ImportError("Moran's I needs esda: pip install 'countshrink[geo]'.") from None
    counts = result.counts
    located = locate(places, xy)
    shapes, points = located.shapes, located.in_space
    at = join(counts, places, on, rows_to_map(counts, None))
    used = (at >= 0) & counts.fitted[at] & np.isfinite(points).all(1)
    rows, unit = np.unique(at[used], return_inverse=True)
    if len(rows) < 8:
        raise InputError(f"Moran's I needs 8 fitted units on the map, and there are {len(rows)}.")
    shapes = None if shapes is None else shapes[used]
    near, islands = neighbours(shapes, points[used], unit)
    residuals = counts.by_row(ndtri(pit))[rows]
    weights = W(near, silence_warnings=True)
    test = Moran(residuals, weights, permutations=0)
    figures = {"I": test.I, "expected": test.EI, "z": test.z_rand, "p_value": test.p_rand}
    series = pd.Series(figures | {"units": len(rows), "islands": islands}, name="Moran's I")
    return series, residuals, np.array([residuals[others].mean() for others in near.values()])


def morans_i(
    fit: Fitted,
    places: pd.DataFrame,
    *,
    on: str | Sequence[str] | None = None,
    xy: tuple[str, str] | None = None,
) -> pd.Series:
    """Moran's I of the residuals, from esda, with its two-sided p-value under randomisation.

    A residual is the normal score of a unit's PIT. Shapes that touch are neighbours, an island is
    joined to the nearest unit, and a point has its six nearest.

    Parameters
    ----------
    fit
        A fit.
    places, on, xy
        As in :func:`map`.

    Examples
    --------
    >>> alike = cs.plots.morans_i(fit, counties)
    """
    result = result_of(fit)
    return autocorrelation(result, check(result).pit, places, on, xy)[0]


def moran(
    fit: Fitted,
    places: pd.DataFrame,
    *,
    on: str | Sequence[str] | None = None,
    xy: tuple[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each residual against the mean of its neighbours'. The slope is :func:`morans_i`.

    Parameters
    ----------
    fit
        A fit.
    places, on, xy
        As in :func:`map`.
    ax
        The axes to draw on, by default new ones.

    Examples
    --------
    >>> ax = cs.plots.moran(fit, counties)
    """
    result = result_of(fit)
    figures, own, around = autocorrelation(result, check(result).pit, places, on, xy)
    ax = style.axes(ax)
    ends = np.array([own.min(), own.max()])
    area = np.clip(600 / len(own) ** 0.65, 2, 24)
    ax.scatter(own, around, area, style.BLUE, alpha=0.6, linewidths=0, rasterized=len(own) > 500)
    label = f"Moran's I = {figures['I']:.2f}, p = {figures['p_value']:.2g}"
    ax.plot(ends, around.mean() + figures["I"] * (ends - own.mean()), color="black", label=label)
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.set(xlabel="A unit's residual", ylabel="Its neighbours' mean residual")
    style.legend(ax)
    return ax
