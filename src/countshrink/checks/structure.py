"""Signs that the data have a structure in time or in space that the model ignores."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from scipy import special

from countshrink.common.arrays import Array
from countshrink.common.frames import geometry_name
from countshrink.common.messages import option, shown
from countshrink.data.counts import Counts
from countshrink.data.placing.neighbours import as_links, from_places
from countshrink.data.placing.readings import holds_periods
from countshrink.errors import InputError
from countshrink.models.terms.unit import UnitLevel
from countshrink.read.ids import id_text
from countshrink.read.names import fold
from countshrink.result import Result

_PERIOD = re.compile(r"\b(year|yr|date|month|week|quarter|period|time|day|season)s?\b")
#: Moran's I counts as high past this, if it is also this many deviations above chance.
_HIGH_MORAN, _SURE = 0.1, 3.0
#: Finding more neighbours than this would add seconds to a fit.
_MOST_PLACES = 20_000


def ignored_period(counts: Counts) -> str | None:
    """The id column that holds periods over which the others repeat, if the model has no time."""
    if counts.ids.shape[1] < 2 or counts.calendar:
        return None
    for name, column in counts.ids.items():
        if column.nunique() > len(column) / 2 or not holds_periods(column):
            continue
        if counts.ids.drop(columns=name).duplicated().mean() >= 0.3:
            return str(name)
    return None


def period_word(name: str) -> str:
    """What one period of this column is called."""
    found = _PERIOD.search(fold(name))
    return (
        {"yr": "year", "date": "period", "time": "period"}.get(found[1], found[1])
        if found
        else "period"
    )


def ignored_time(result: Result) -> str | None:
    """Whether units repeat over periods."""
    if (name := ignored_period(result.counts)) is None:
        return None
    return (
        f"Units repeat over '{shown(name)}', and the model takes their rows for unrelated "
        f"units. To follow each over time, give {option('time', name)}."
    )


def morans_i(values: Array, links: np.ndarray) -> tuple[float, float]:
    """Moran's I of the values' normal scores, and its z under Cliff and Ord's normal theory."""
    size = len(values)
    count = len(links)
    scores = special.ndtri((pd.Series(values).rank().to_numpy() - 0.5) / size)
    scores -= scores.mean()
    moran = scores[links].prod(1).mean() / max(scores.var(), 1e-12)
    degrees = np.bincount(links.ravel()).astype(float)
    square = (size**2 * count - size * degrees @ degrees + 3 * count**2) / (size**2 - 1) / count**2
    return moran, (moran + 1 / (size - 1)) / np.sqrt(max(square - (size - 1) ** -2, 1e-12))


def _residuals(result: Result) -> pd.Series:
    """Each unit's departure from the fit, by id: a standardised count, or over time its level."""
    counts, data, structure = result.counts, result.data, result.counts.structure
    if structure and structure.calendar:
        levels = result.posterior.theta["effects"][:, structure.effects.spans[UnitLevel.kind]]
        return pd.Series(levels.mean(0), structure.units)
    mean = result.baseline.rates(data) * data.exposure * result.smooth_rr[counts.fitted]
    spread = np.mean([*result.spread.values()] or 0.0)
    gaps = np.sqrt(data.midpoint + 3 / 8) - np.sqrt(mean + 3 / 8)
    if data.likelihood.has_trials:
        angles = np.arcsin(np.sqrt(np.clip([data.midpoint, mean] / data.exposure, 0, 1)))
        gaps = np.sqrt(data.exposure) * (angles[0] - angles[1])
    information = data.chances.variance(mean)
    return pd.Series(
        gaps / np.sqrt(1 + information * spread**2), id_text(counts.ids)[counts.fitted]
    )


def ignored_space(result: Result) -> str | None:
    """Whether the data have geometry, and neighbours' residuals are alike."""
    places, structure = result.counts.places, result.counts.structure
    if places is None or (structure and structure.graph):
        return None
    residuals = _residuals(result).dropna()
    shapes = places[[geometry_name(places)]]
    if not 20 <= len(residuals) <= _MOST_PLACES or shapes.iloc[:, 0].array.is_empty.all():
        return None
    try:
        pairs = from_places(shapes, id_text(places.iloc[:, :-1])).pairs
    except InputError:  # No row has a place.
        return None
    if not residuals.index.is_unique or not len(links := as_links(pairs, residuals.index)):
        return None
    moran, z = morans_i(residuals.to_numpy(), links)
    if moran < _HIGH_MORAN or z < _SURE:
        return None
    return (
        f"Neighbours are alike (Moran's I is {moran:.2f}), and the model takes them for unrelated. "
        f"To let them inform each other, give {option('spatial')}."
    )
