"""``strata=`` and ``standard=``: from rows by unit and stratum to the units' counts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array
from countshrink.common.messages import listing, option, rows, shown, warn
from countshrink.common.options import takes
from countshrink.data import cells
from countshrink.data.counting import count_units
from countshrink.data.counts import Counts
from countshrink.data.formula import Formula
from countshrink.data.loading import load_table
from countshrink.data.repeats import (
    mostly_repeat,
    namesakes,
    refuse_blanks,
    summed,
    warn_of_shared_exposure,
)
from countshrink.data.rows import Rows
from countshrink.data.spec import DataSpec, SourceKeywords
from countshrink.data.summing import (
    by_unit,
    constant_columns,
    read_parts,
    require_covariates,
    warn_of_unknown,
)
from countshrink.data.table import Table
from countshrink.errors import InputError, keeping_warnings
from countshrink.read.columns import column, group_codes, names_in, read_ids
from countshrink.read.flags import joined
from countshrink.read.ids import rows_by_id
from countshrink.read.names import as_list, candidates
from countshrink.standardise.direct import by_band, direct_rates
from countshrink.standardise.labels import stratum_keys, stratum_labels
from countshrink.standardise.pooling import ByStratum
from countshrink.standardise.reference import Reference, StratumRows, find_reference, rates_by_row

#: In a frame's ``attrs``: its expected counts were pooled from its own counts.
POOLED = "pooled"


class _Strata(NamedTuple):
    """Parsed rows, the number of each one's unit, and the frame of those units."""

    parsed: Rows
    unit_of: np.ndarray
    units: pd.DataFrame


def _read(table: Table) -> _Strata:
    """The rows, with no events where there is no exposure."""
    spec = table.spec
    if not spec.ids or not spec.strata:
        raise InputError("Standardising needs --id and --strata (in Python, id= and strata=).")
    frame, parsed = read_parts(table)
    refuse_blanks(parsed.ids[spec.ids])
    if finding := namesakes(frame, parsed.ids, spec):
        if not spec.sums_rows:
            raise InputError(f"{finding} To add up its rows, give {option('sum_repeats')}.")
        warn(f"Rows were added up, though {finding}")
    if spec.sum_counts:
        frame = constant_columns(frame, group_codes(parsed.ids))
        parsed = summed(parsed, one_exposure=True)
    else:
        warn_of_shared_exposure(parsed)
    impossible = parsed.events_without_exposure(spec.exposure_name, spec.skip_zero_exposure)
    if impossible.any():
        warn(f"Left out {rows(parsed.ids, impossible)}: events but zero exposure.")
    empty = parsed.exposure == 0
    parsed.lower[empty] = parsed.upper[empty] = 0
    parsed.hidden[empty] = False
    units, unit_of = by_unit(frame, parsed, spec)
    require_covariates(units, table)
    return _Strata(parsed, unit_of, units)


def _stratum_rows(parsed: Rows, spec: DataSpec) -> StratumRows:
    if spec.reference_rates is None:
        warn_of_unknown(parsed, "reference rates")
    labels = stratum_labels(parsed.ids, spec.strata)
    amounts = parsed.lower, parsed.upper, parsed.exposure
    return StratumRows(labels, *amounts, spec.count, spec.exposure_name, spec.encoding)


def _expected(data: _Strata, rates: Array) -> Array:
    """Each unit's expected count, from the rate of each row's stratum."""
    people = data.parsed.exposure
    return np.bincount(data.unit_of, np.where(people == 0, 0, rates * people))


@takes(DataSpec, SourceKeywords, without=("fractional",))
@keeping_warnings()
def expected_from_strata(
    data: Any,
    count: str,
    exposure: str,
    *,
    id: str | Sequence[str],
    strata: str | Sequence[str],
    reference_rates: Any = None,
    **options: Unpack[SourceKeywords],
) -> pd.DataFrame:
    """Expected counts by indirect standardisation, for ``Model(..., expected="expected")``.

    A unit's expected count is the sum, over strata, of its exposure times the stratum's rate.

    Parameters
    ----------
    data
        A frame or a file with a row per unit and stratum, such as county by age and sex.
    count, exposure
        The columns of events and of people at risk.
    id, strata
        The column or columns that name each unit, and each stratum.
    reference_rates
        A frame or a file with the strata columns and either ``rate``, per one unit of exposure, or
        the count and exposure columns. A Series or dict by stratum serves too. By default, each
        stratum's rate is pooled from the data.
    **options
        How the table is read, as in :class:`Model`.

    Returns
    -------
    DataFrame
        A row per unit: its id, count and exposure, ``expected``, and every other column that is
        constant within units.

    Examples
    --------
    >>> ages = pd.DataFrame({"town": [*"aabb"], "age": ["young", "old"] * 2})
    >>> ages = ages.assign(cases=[1, 9, 3, 7], people=[900, 100, 600, 400])
    >>> towns = cs.expected_from_strata(ages, "cases", "people", id="town", strata="age")
    >>> towns["expected"].round(1).tolist()
    [5.6, 14.4]
    """
    spec = DataSpec(
        Formula(count),
        exposure=exposure,
        id=as_list(id),
        strata=strata,
        reference_rates=reference_rates,
        **options,
    )
    table = load_table(spec, data)
    found = _read(table)
    rates, _ = rates_by_row(_stratum_rows(found.parsed, spec), reference_rates)
    found.units["expected"] = _expected(found, rates)
    found.units.attrs[POOLED] = reference_rates is None
    return replace(table, frame=found.units).for_user()


def _check_counts_are_by_stratum(data: _Strata, count: str, has_rates: bool) -> None:
    """Each unit's total may stand on one of its rows, or on all of them."""
    table = data.parsed
    fix = (
        "If only each unit's total is known, put it on one of its rows, and 0 on the others. Only "
        "the total is then used"
        + (
            "."
            if has_rates
            else ", provided that you give the strata's rates as --reference-rates."
        )
    )
    given = np.bincount(data.unit_of, ~np.isnan(table.lower) | table.hidden)
    if (given <= 1).all() and given.any() and (np.bincount(data.unit_of) > 1).all():
        raise InputError(f"'{shown(count)}' is empty on all but one row of each unit. {fix}")
    large = np.where(table.lower == table.upper, table.lower, np.nan) >= 5
    if len(data.units) > 2 and large.sum() > 8:
        several = np.bincount(data.unit_of, large)[data.unit_of] > 0
        if mostly_repeat(np.where(several, table.lower, 0), data.unit_of):
            raise InputError(f"Each unit's strata repeat one '{shown(count)}'. {fix}")


def _check_direct(counts: Counts, people: Array, reference: Reference) -> None:
    assert counts.direct is not None
    weighted = np.array(reference.band_weights) > 0
    if (gaps := ((people == 0) & weighted).any(1) & (people > 0).any(1)).any():
        warn(
            f"Some band of the standard has no '{shown(reference.population)}' in "
            f"{rows(counts.ids, gaps)}. Such a unit has no direct_rate, and its std_rate follows "
            "the pooled rates in that band. If rows are missing, add them, or use wider bands."
        )
    if (weightless := counts.fitted & ~(counts.direct.expected > 0)).any():
        raise InputError(
            f"The standard gives no weight to the strata of {rows(counts.ids, weightless)} "
            "that have events anywhere. Remove those units, or use another standard."
        )


def _strata_of(data: _Strata, reference: Reference) -> np.ndarray:
    """Each row's number among the reference's strata."""
    labels = stratum_labels(data.parsed.ids, list(reference.labels))
    stratum = stratum_keys(pd.DataFrame(reference.labels)).get_indexer(stratum_keys(labels))
    if (unknown := (stratum < 0) & (data.parsed.exposure != 0)).any():
        absent = labels[unknown].drop_duplicates()
        raise InputError(
            f"The fit has no rate for {listing(labels.columns)} of "
            f"{rows(absent, np.ones(len(absent)))}. Spell each stratum as its data did."
        )
    return stratum


def _as_counts(
    data: _Strata, table: Table, reference: Reference, like: Counts | None = None
) -> Counts:
    spec, parsed = table.spec, data.parsed
    stratum = _strata_of(data, reference)
    data.units["expected"] = _expected(data, np.array(reference.rates, float)[stratum])
    units = Table(data.units, table.style, spec.against_expected())
    counts = count_units(units, like, drop_totals=False, summed=True)

    at = rows_by_id(counts.ids, read_ids(data.units, spec.ids))
    flags = summed(replace(parsed, ids=parsed.ids[spec.ids])).notes[at]
    parts = np.argsort(at)[data.unit_of], stratum, parsed.lower, parsed.upper, parsed.exposure
    by_stratum = ByStratum(*(values[parsed.exposure != 0] for values in parts))
    counts = replace(
        counts,
        spec=replace(spec.lasting(), strata=list(reference.labels), mask_below=None),
        reference=reference,
        notes=joined(counts.notes, flags),
        population=np.bincount(data.unit_of, parsed.exposure)[at],
        direct=direct_rates(by_stratum, len(counts), reference) if reference.standard else None,
        by_stratum=by_stratum if reference.source == "pooled" and not like else None,
    )
    if counts.direct:
        people = by_band(by_stratum, by_stratum.people, len(counts), reference)
        _check_direct(counts, people, reference)
    return counts


def standardise(table: Table) -> Counts:
    """The units' counts, with expected counts for exposures."""
    spec = table.spec
    if spec.expected is not None or len(spec.exposures) != 1 or len(spec.measures) != 2:
        raise InputError("Strata need the people at risk: give --exposure (in Python, exposure=).")
    if spec.standard is not None and spec.reference_rates is not None:
        raise InputError(
            "A standard standardises directly, and reference rates indirectly. Give one of them."
        )
    if spec.standard is not None and spec.truncated:
        raise InputError(
            "A direct rate needs the people of every stratum, which a truncated table leaves out. "
            "Export the hidden rows too, and give their range with --suppressed."
        )
    data = _read(table)
    if not (data.parsed.exposure > 0).any():  # No rate can be learned, and this says why by row.
        count_units(replace(table, frame=data.units), drop_totals=False, summed=True)
    _check_counts_are_by_stratum(data, spec.count, spec.reference_rates is not None)
    peopled = _stratum_rows(data.parsed[data.parsed.exposure != 0], spec)
    return _as_counts(data, table, find_reference(peopled, spec.standard, spec.reference_rates))


def standardise_like(table: Table, like: Counts, reference: Reference) -> Counts:
    """New rows against a fit's rates: by stratum, or by unit with their expected counts."""
    frame, spec = table.frame, table.spec
    present = names_in(frame)
    if all(candidates(present, name) for name in spec.strata):
        return _as_counts(_read(table), table, reference, like)
    if reference.standard or not candidates(present, "expected"):
        needed = listing([*spec.strata, reference.population])
        raise InputError(f"The fit is standardised, so the new rows need the columns {needed}.")
    counts = count_units(replace(table, spec=spec.against_expected()), like)
    people: Array = np.full(len(counts), np.nan)
    if candidates(present, reference.population) and not spec.sum_repeats:
        ids = read_ids(frame, spec.ids)
        given = cells.read_exposure(
            column(frame, reference.population), ids, table.style, spec.missing
        )
        people = given[rows_by_id(counts.ids, ids)]
    return replace(counts, population=people, reference=reference)
