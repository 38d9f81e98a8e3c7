"""Change over time: the shared trend, and each unit's own."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import sparse

from countshrink.common.arrays import Array
from countshrink.data.placing.structure import Structure
from countshrink.decisions.options import TableOptions
from countshrink.decisions.table import with_ends, with_ids
from countshrink.models.terms.base import Term
from countshrink.models.terms.trend import Drift, Trend
from countshrink.models.terms.unit import UnitSlope, UnitStep
from countshrink.result import Result


def _shared_course(result: Result, wanted: Callable[[Term], bool]) -> Array:
    """The sum of some terms that all units share, shaped (draw, period)."""
    structure = result.structure_with("time")
    a_row_each = np.unique(structure.position_of, return_index=True)[1]
    effects = structure.effects[a_row_each].in_baseline.only(wanted)
    return effects.at(result.posterior.theta["effects"])


def _own_slopes(structure: Structure) -> sparse.csc_array:
    """What turns the effects into the least-squares slope of each unit's own usual course."""
    positions = structure.periods.index.to_numpy()
    centred = (positions - positions.mean()) / (len(positions) * positions.var())
    effects = structure.effects
    slopes = sparse.lil_array((effects.size, len(structure.units)))
    units = np.arange(len(structure.units))
    slopes[effects.spans[UnitSlope.kind].start + units, units] = 1 / positions.std()
    for term in effects.terms:
        if isinstance(term, UnitStep):
            first = effects.spans[term.name].start
            for k, (unit, start) in enumerate(structure.screened.steps, first):
                slopes[k, unit] = centred[positions >= start].sum()
    return sparse.csc_array(slopes)


def _percent(log_changes: Array, probs: tuple[float, ...]) -> Array:
    return 100 * np.expm1(np.quantile(log_changes, probs, axis=0))


def shared_trend(result: Result, ci_prob: float) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.trends`, with ``shared=True``."""
    periods = result.structure_with("time").periods
    probs = TableOptions(ci_prob=ci_prob).probs
    draws = _shared_course(result, lambda term: True)
    changes = _percent(np.diff(draws) / np.diff(periods.index), probs)
    columns = with_ends("ratio", np.exp(np.quantile(draws, probs, axis=0)))
    columns |= with_ends("change", np.insert(changes, 0, np.nan, axis=1))
    usual = _shared_course(result, lambda term: term.usual)
    columns["usual_ratio"] = np.exp(np.median(usual, axis=0))
    return with_ids(periods, columns)


def trend_table(result: Result, ci_prob: float) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.trends`."""
    structure = result.structure_with("time")
    probs = TableOptions(ci_prob=ci_prob).probs
    positions = structure.periods.index.to_numpy()
    slopes = _own_slopes(structure)
    # The shared trend's part is its least-squares line through the periods.
    trend = _shared_course(result, lambda term: isinstance(term, Trend | Drift))
    shared = trend @ UnitSlope.weights(positions, structure) / len(positions)
    shared = shared[:, None] / positions.std()
    parts = []
    for span in result.chunks(len(structure.units)):
        used = np.unique(slopes[:, span].indices)
        own = result.posterior.theta["effects"][:, used] @ slopes[:, span][used]
        columns = with_ends("change", _percent(shared + own, probs))
        columns["prob_rising"] = (shared + own > 0).mean(0)
        columns |= with_ends("own_change", _percent(own, probs), "own")
        parts.append(columns | {"prob_above_shared": (own > 0).mean(0)})
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    everyone = _percent(shared, probs).repeat(len(structure.units), axis=1)
    columns |= with_ends("shared_change", everyone, "shared")
    return with_ids(result.counts.ids_by_unit, columns)
