"""``strata=`` and ``standard=``: from rows by unit and stratum to the units' counts."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from countshrink.errors import InputError
from countshrink.input import cells, expected
from countshrink.input.counts import Counts, Reference
from countshrink.input.direct import Direct
from countshrink.input.flags import joined
from countshrink.input.matching import rows_by_id
from countshrink.input.messages import listing, rows, shown, warn
from countshrink.input.names import candidates, find
from countshrink.input.numbers import Style
from countshrink.input.pooling import ByStratum, Totals
from countshrink.input.recipe import apply_recipe
from countshrink.input.repeats import mostly_repeat, summed
from countshrink.input.standards import standard_weights
from countshrink.input.structure import Structure
from countshrink.input.table import Rows, column, first_rows, group_codes, read_ids
from countshrink.models.observations import Array


@dataclass
class _Strata:
    """Parsed rows, with their unit's number, and the frame of those units."""

    table: Rows
    unit_of: np.ndarray
    units: pd.DataFrame


def _read(
    frame: pd.DataFrame, style: Style, recipe: dict[str, Any], strata: list[str], population: str
) -> _Strata:
    names = recipe["count"], population, recipe["id"], strata
    kept, table = expected.read_strata(frame, style, *names, recipe)
    units, unit_of = expected.by_unit(kept, table, recipe["id"], recipe["count"], population)
    for name in [*recipe["columns"], *recipe["groups"]]:
        if not candidates(units.columns, name):
            raise InputError(
                f"Covariate '{shown(find(frame.columns, name))}' differs between the rows of one "
                "unit. Add it to --strata (in Python, strata=), or give it one value a unit."
            )
    return _Strata(table, unit_of, units)


def _check_counts_are_by_stratum(data: _Strata, count: str, has_rates: bool) -> None:
    """Each unit's total may stand on one of its rows, or on all of them."""
    table = data.table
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


def _learn(
    table: Rows, strata: list[str], names: tuple[str, str], standard: Any, given: Any
) -> Reference:
    """The rates that the rows are compared with. ``names`` are the count's and the exposure's."""
    used = table[table.exposure != 0]
    keys = expected.stratum_labels(used.ids, strata)
    weights = None if standard is None else standard_weights(standard, keys, names[1])
    keys = keys if weights is None else keys[weights.strata]
    if given is None:
        rates, crude = expected.pooled_rates(used, keys), None
    else:
        rates, crude = expected.given_rates(given, used, keys, *names)
    stratum = group_codes(expected.stratum_keys(keys).to_frame(index=False))
    first = first_rows(stratum)
    people = np.where(np.isnan(rates), 0.0, np.nan_to_num(used.exposure))
    if given is None:  # As in the pooled rates, so that this is all events over all people.
        people[np.isnan(used.lower)] = 0.0
    reference = Reference(
        population=names[1],
        labels=keys.iloc[first].to_dict("list"),
        rates=[],
        overall_rate=np.nan,
        source="pooled" if given is None else "reference" if crude else "applied",
    )
    if weights is not None:
        reference = replace(
            reference,
            standard=weights.text,
            band_of=weights.band_of[first].tolist(),
            band_weights=weights.weights.tolist(),
        )
    reference = _with_rates(reference, rates[first], np.bincount(stratum, people))
    return replace(reference, overall_rate=crude or reference.overall_rate)


def _with_rates(reference: Reference, rates: Array, people: Array) -> Reference:
    """With each stratum's rate, and the overall rates that follow from its people."""
    events = np.nan_to_num(rates) * people
    reference = replace(
        reference,
        rates=[None if np.isnan(rate) else rate for rate in rates.tolist()],
        overall_rate=float(events.sum() / max(people.sum(), 1e-300)),
    )
    if not reference.standard:
        return reference
    bands = len(reference.band_weights)
    totals = [np.bincount(reference.band_of, values, bands) for values in (events, people)]
    band_rates = totals[0] / np.maximum(totals[1], 1e-300)
    overall_rate = float(reference.band_weights @ band_rates)
    return replace(reference, overall_rate=overall_rate, band_rates=band_rates.tolist())


def pooled_again(counts: Counts) -> Counts:
    """Masked counts, against rates that know only the range of each masked unit's total."""
    rows, reference = counts.by_stratum, counts.reference
    assert rows is not None and reference is not None
    rates = rows.rates(Totals(counts.masked, counts.lower, counts.upper))
    known = ~np.isnan(np.where(counts.masked[rows.unit], counts.lower[rows.unit], rows.lower))
    people = np.bincount(rows.stratum, np.nan_to_num(rows.people) * known)
    reference = _with_rates(reference, rates, people)
    return replace(
        counts,
        exposure=np.bincount(rows.unit, rates[rows.stratum] * rows.people, len(counts)),
        direct=_direct(rows, len(counts), reference) if reference.standard else None,
        recipe=counts.recipe | {"reference": asdict(reference)},
    )


def _by_band(rows: ByStratum, values: Array, units: int, reference: Reference) -> Array:
    """The sums of the rows' values, shaped (unit, band)."""
    bands = len(reference.band_weights)
    cell = rows.unit * bands + np.array(reference.band_of)[rows.stratum]
    return np.bincount(cell, values, units * bands).reshape(units, bands)


def _direct(rows: ByStratum, units: int, reference: Reference) -> Direct:
    sums = (_by_band(rows, v, units, reference) for v in (rows.lower, rows.upper, rows.people))
    lower, upper, people = sums
    weights, rates = np.array(reference.band_weights), np.array(reference.band_rates)
    return Direct.of(lower, upper, people, weights, rates)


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


def _as_counts(
    data: _Strata, style: Style, recipe: dict[str, Any], reference: Reference, **structure: Any
) -> Counts:
    table, empty = data.table, data.table.exposure == 0
    keys = expected.stratum_labels(table.ids, list(reference.labels))
    known = expected.stratum_keys(pd.DataFrame(reference.labels))
    stratum = known.get_indexer(expected.stratum_keys(keys))
    if (unknown := (stratum < 0) & ~empty).any():
        absent = keys[unknown].drop_duplicates()
        raise InputError(
            f"The fit has no rate for {listing(keys.columns)} of "
            f"{rows(absent, np.ones(len(absent)))}. Spell each stratum as its data did."
        )
    by_row = np.where(empty, 0, np.array(reference.rates, float)[stratum] * table.exposure)
    data.units["expected"] = np.bincount(data.unit_of, by_row)
    counts = apply_recipe(data.units, style, recipe, summed=True, **structure)
    at = rows_by_id(counts.ids, read_ids(data.units, recipe["id"]))
    flags = summed(replace(table, ids=table.ids[recipe["id"]])).notes[at]
    parts = np.argsort(at)[data.unit_of], stratum, table.lower, table.upper, table.exposure
    by_stratum = ByStratum(*(values[~empty] for values in parts))
    counts = replace(
        counts,
        notes=joined(counts.notes, flags),
        population=np.bincount(data.unit_of, table.exposure)[at],
        direct=_direct(by_stratum, len(counts), reference) if reference.standard else None,
        by_stratum=by_stratum if reference.source == "pooled" and "like" not in structure else None,
    )
    if counts.direct:
        people = _by_band(by_stratum, by_stratum.people, len(counts), reference)
        _check_direct(counts, people, reference)
    return counts


def standardise(
    frame: pd.DataFrame,
    style: Style,
    recipe: dict[str, Any],
    strata: list[str],
    standard: Any,
    reference_rates: Any,
    spatial: Any,
) -> Counts:
    """The units' counts. The recipe's exposure becomes the expected count."""
    plain = len(recipe["exposures"]) == 1 and not (recipe["offsets"] or recipe["offset_terms"])
    if recipe["expected"] or not plain:
        raise InputError("Strata need the people at risk: give --exposure (in Python, exposure=).")
    if standard is not None and reference_rates is not None:
        raise InputError(
            "A standard standardises directly, and reference rates indirectly. Give one of them."
        )
    if standard is not None and recipe["truncated"]:
        raise InputError(
            "A direct rate needs the people of every stratum, which a truncated table leaves out. "
            "Export the hidden rows too, and give their range with --suppressed."
        )
    population = recipe["exposures"][0]
    data = _read(frame, style, recipe, strata, population)
    if not (data.table.exposure > 0).any():  # No rate can be learned, and this says why by row.
        apply_recipe(data.units, style, recipe, summed=True)
    _check_counts_are_by_stratum(data, recipe["count"], reference_rates is not None)
    names = recipe["count"], population
    reference = _learn(data.table, strata, names, standard, reference_rates)
    recipe |= {"exposures": ["expected"], "expected": True, "reference": asdict(reference)}
    return _as_counts(data, style, recipe, reference, spatial=spatial)


def standardise_like(
    frame: pd.DataFrame, style: Style, recipe: dict[str, Any], like: Structure | None
) -> Counts:
    """New rows against a fit's rates: by stratum, or by unit with their expected counts."""
    reference = Reference(**recipe["reference"])
    strata, present = list(reference.labels), [*frame.columns, *frame.index.names]
    if all(candidates(present, name) for name in strata):
        data = _read(frame, style, recipe, strata, reference.population)
        return _as_counts(data, style, recipe, reference, like=like)
    if reference.standard or not candidates(present, "expected"):
        needed = listing([*strata, reference.population])
        raise InputError(f"The fit is standardised, so the new rows need the columns {needed}.")
    counts = apply_recipe(frame, style, recipe, drop_totals=True, like=like)
    people: Array = np.full(len(counts), np.nan)
    if candidates(present, reference.population) and not recipe["sum_repeats"]:
        ids = read_ids(frame, recipe["id"])
        given = cells.read_exposure(
            column(frame, reference.population), ids, style, recipe["missing"]
        )
        people = given[rows_by_id(counts.ids, ids)]
    return replace(counts, population=people)
