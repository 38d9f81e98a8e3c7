"""Find units that crowd together: among their replicates, and on the scale of the rates."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from countshrink.common.arrays import Array

#: The half widths, in log rate, of the windows in which units are counted, and how far a peak must
#: stand above its valley, in a count's deviations. Narrow windows give chance more tries.
_WINDOWS = {0.8: 4.5, 0.4: 4.5, 0.2: 5.0, 0.1: 5.5, 0.05: 6.0, 0.025: 6.5}
_LEAST_SHARE = 0.03


def crowding(pit: Array) -> Array:
    """For each row, the log likelihood ratio of its most crowded or emptiest stretch to uniform.

    This is Kulldorff's scan statistic, over stretches of 1, 2, 4 and so on gaps between values.
    """
    padding = [(0, 0)] * (pit.ndim - 1) + [(1, 1)]
    edges = np.pad(np.sort(pit), padding, constant_values=(0, 1))
    gaps = pit.shape[-1] + 1
    largest = np.zeros(pit.shape[:-1])
    for inside in 2 ** np.arange(int(np.log2(gaps))):
        widths = edges[..., inside:] - edges[..., :-inside]
        share = inside / gaps
        # Two or three values close together are no crowd.
        for width in (widths.max(-1), widths.min(-1))[: 1 + (inside >= 4)]:
            ratio = share * np.log(share / width) + (1 - share) * np.log((1 - share) / (1 - width))
            largest = np.maximum(largest, gaps * ratio)
    return largest


def crowding_limit(units: int) -> float:
    """What :func:`crowding` passes in about one uniform sample in a thousand."""
    return float(np.log(units) + 6.0)


class Crowd(NamedTuple):
    """Units with similar rates: their share of all, and their median log rate."""

    share: float
    log_rate: float


def find_groups(log_rates: Array) -> list[Crowd]:
    """The groups, lowest first, that clear valleys part. A single one means that none does."""
    from scipy.signal import find_peaks

    values = np.sort(log_rates)
    cuts = list[float]()
    for half, prominence in _WINDOWS.items():
        grid = np.arange(values[0] - 2 * half, values[-1] + 2 * half, half / 4)
        counts = np.searchsorted(values, grid + half) - np.searchsorted(values, grid - half)
        # Anscombe's transform gives every count a deviation of 1. The slope breaks ties.
        height = 2 * np.sqrt(counts + 3 / 8) + 1e-9 * grid
        least = 2 * np.sqrt(_LEAST_SHARE * len(values))
        peaks = find_peaks(height, height=least, prominence=prominence)[0]
        found = []
        for left, right in pairwise(peaks):
            between = counts[left:right]
            if between.min() < min(counts[left], counts[right]) / 3:
                found.append(float(np.median(grid[left:right][between == between.min()])))
        cuts = found if len(found) > len(cuts) else cuts
    parts = np.split(values, np.searchsorted(values, cuts))
    return [Crowd(len(part) / len(values), float(np.median(part))) for part in parts]
