"""Expected counts by indirect standardisation, from a row a unit and stratum."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from countshrink.errors import InputError, keeping_warnings, kept_warnings
from countshrink.input import cells, numbers
from countshrink.input.flags import Flags
from countshrink.input.meaning import codes_in, meaning_among
from countshrink.input.messages import WARNINGS, listing, rows, shown, warn
from countshrink.input.names import as_list, candidates, find, fold
from countshrink.input.numbers import Style
from countshrink.input.pooling import ByStratum
from countshrink.input.read import as_frame
from countshrink.input.repeats import refuse_blanks, summed, warn_of_shared_exposure
from countshrink.input.shielding import without_shields
from countshrink.input.source import Source
from countshrink.input.table import Rows, column, first_rows, group_codes, read_ids, varies
from countshrink.input.totals import find_totals
from countshrink.models.observations import Array

#: In a frame's ``attrs``: its expected counts were pooled from its own counts.
POOLED = "pooled"


@keeping_warnings()
def expected_from_strata(
    data: Any,
    count: str,
    exposure: str,
    *,
    id: str | Sequence[str],
    strata: str | Sequence[str],
    reference_rates: Any = None,
    where: Any = None,
    join: Any = None,
    suppressed: str | tuple[float, float] | None = None,
    suppressed_mark: Any = (),
    missing: Any = (),
    sum_counts: bool = False,
    skip_zero_exposure: bool = False,
    keep_totals: bool = False,
    **reading: Any,
) -> pd.DataFrame:
    """Expected counts by indirect standardisation, for ``Model(..., expected="expected")``.

    ``data`` has a row per unit and stratum, such as county by age and sex. A unit's expected
    count is the sum, over strata, of its exposure times the stratum's reference rate. The result
    has a row per unit: its id, count and exposure, ``expected``, and every other column that is
    constant within units.

    ``reference_rates`` is a frame or a file with the strata columns and either ``rate``, per one
    unit of exposure, or the count and exposure columns. A Series or dict by stratum serves too.
    Without it, each stratum's rate is pooled from the data. The other options are `Model`'s.
    """
    id, strata = as_list(id), as_list(strata)
    meaning = meaning_among({**locals(), "truncated": reading.pop("truncated", None)})
    keys = id + strata
    source = Source(count, meaning, keys, keys, [exposure], where, join, reading, stratified=True)
    frame, table = read_strata(*source.load(data), count, exposure, id, strata, meaning)
    labels = stratum_labels(table.ids, strata)
    if reference_rates is None:
        rates = pooled_rates(table, labels)
    else:
        rates = given_rates(reference_rates, table, labels, count, exposure)[0]
    result, codes = by_unit(frame, table, id, count, exposure)
    by_row = np.where(table.exposure == 0, 0, rates * table.exposure)
    result["expected"] = np.bincount(codes, by_row)
    result.attrs |= {POOLED: reference_rates is None, WARNINGS: kept_warnings()}
    return result


def read_strata(
    frame: pd.DataFrame,
    style: Style,
    count: str,
    exposure: str,
    id: list[str],
    strata: list[str],
    meaning: Mapping[str, Any],
) -> tuple[pd.DataFrame, Rows]:
    """As :func:`read_rows`, with no events where there is no exposure."""
    if not id or not strata:
        raise InputError("Standardising needs --id and --strata (in Python, id= and strata=).")
    frame, table = read_rows(frame, style, count, exposure, id, strata, meaning)
    refuse_blanks(table.ids[[str(name) for name in id]])
    if meaning.get("sum_counts"):
        codes = group_codes(table.ids)
        frame, table = _constant_columns(frame, codes), summed(table, one_exposure=True)
    else:
        warn_of_shared_exposure(table)
    impossible = table.events_without_exposure(exposure, meaning["skip_zero_exposure"])
    if impossible.any():
        warn(f"Left out {rows(table.ids, impossible)}: events but zero exposure.")
    empty = table.exposure == 0
    table.lower[empty], table.upper[empty], table.hidden[empty] = 0, 0, False
    return frame, table


def stratum_labels(frame: pd.DataFrame, strata: list[str]) -> pd.DataFrame:
    """These columns as text."""
    labels = read_ids(frame, strata).items()
    return pd.DataFrame({name: numbers.as_text(values).to_pandas() for name, values in labels})


def stratum_keys(labels: pd.DataFrame) -> pd.MultiIndex:
    """What strata are matched by: their labels, in any case."""
    return pd.MultiIndex.from_arrays(
        [values.astype(str).str.lower() for _, values in labels.items()]
    )


def pooled_rates(table: Rows, keys: pd.DataFrame) -> Array:
    """The rate of each row's stratum, over all units."""
    codes = group_codes(stratum_keys(keys).to_frame(index=False))
    warn_of_unknown(table, "reference rates")
    return ByStratum(codes, codes, table.lower, table.upper, table.exposure).rates()[codes]


def require_distinct(id: list[str], strata: list[str]) -> None:
    """Refuse a column with two roles."""
    if len({fold(name) for name in (*id, *strata, "expected")}) <= len(id) + len(strata):
        raise InputError("The id and strata columns must all differ, and none be named 'expected'.")


def read_rows(
    frame: pd.DataFrame,
    style: Style,
    count: str,
    exposure: str | None,
    id: list[str],
    strata: list[str],
    meaning: Mapping[str, Any],
) -> tuple[pd.DataFrame, Rows]:
    """The frame and its parsed rows, less totals. The rows' ids include the strata."""
    require_distinct(id, strata)
    ids, flags, size = read_ids(frame, id + strata), Flags(), np.ones(len(frame))
    lower, upper, marked = cells.read_counts(column(frame, count), ids, style, meaning, flags)
    if exposure:
        size = cells.read_exposure(column(frame, exposure), ids, style, codes_in(meaning), flags)
    table = Rows(ids, lower, upper, marked & np.isnan(lower), size, ids[[]], flags.notes(ids))
    table = without_shields(table, marked, (values for _, values in ids.items()))
    if meaning.get("keep_totals"):
        return frame, table
    keep = ~find_totals(frame, table, [count, exposure] if exposure else [count])
    return frame[keep], table[keep]


def _constant_columns(frame: pd.DataFrame, codes: Any) -> pd.DataFrame:
    """Each group's first row, in the columns that do not vary within groups."""
    first = first_rows(codes)
    kept = [
        v.dtype.name == "geometry" or not varies(v, codes, first).any() for _, v in frame.items()
    ]
    return frame.iloc[first, kept]


def warn_of_unknown(table: Rows, purpose: str) -> None:
    """Warn of the rows that have neither a count nor a range."""
    if (unknown := np.isnan(table.lower)).any():
        warn(f"The {purpose} leave out {rows(table.ids, unknown)}, where the count is unknown.")


def by_unit(
    frame: pd.DataFrame, table: Rows, id: list[str], count: str, exposure: str | None
) -> tuple[pd.DataFrame, Any]:
    """A row per unit, with summed counts as a model reads them, and each input row's unit."""
    ids = table.ids[[str(name) for name in id]]
    codes = group_codes(ids)
    first = first_rows(codes)
    units = summed(replace(table, ids=ids))
    result = units.ids
    for name in id:  # Periods keep their order.
        if getattr((original := column(frame, name)).dtype, "ordered", False):
            result[str(name)] = original.array[first]
    censored = units.lower < units.upper
    if censored.any() or units.hidden.any():
        written = units.lower.astype(object)
        written[censored] = list(
            map(cells.range_text, units.lower[censored], units.upper[censored])
        )
        written[units.hidden] = "Suppressed"
        result[count] = written
    else:
        whole = (units.lower == np.rint(units.lower)).all()
        result[count] = units.lower.astype(np.int64) if whole else units.lower
    if exposure:
        result[exposure] = units.exposure
    taken = {fold(name) for name in (*result.columns, "expected")}
    for name, values in _constant_columns(frame, codes).items():
        if fold(name) not in taken:
            result[name] = values.array
    result.attrs.update(frame.attrs)
    return result, codes


def as_rates_frame(given: Any, strata: list[str], value: str) -> Any:
    """A Series or a dict by stratum as a frame with the column ``value``. Others pass through."""
    if isinstance(given, Mapping) and all(map(np.isscalar, given.values())):
        given = pd.Series(given)
    if not isinstance(given, pd.Series):
        return given
    if not all(given.index.names) and given.index.nlevels == len(strata):
        given = given.rename_axis(strata)
    return given.rename(value).reset_index()


def given_rates(
    reference: Any, table: Rows, keys: pd.DataFrame, count: str, exposure: str
) -> tuple[Array, float | None]:
    """The supplied rate of each row's stratum, and the reference's crude rate if it has people."""
    strata = list(keys.columns)
    try:
        frame, style = as_frame(as_rates_frame(reference, strata, "rate"), text=strata)
        labels = stratum_labels(frame, strata)
        rates, people = _read_rates(frame, labels, style, count, exposure)
    except InputError as error:
        raise InputError(f"In the reference rates: {error}") from None
    if not (known := stratum_keys(labels)).is_unique:
        raise InputError(f"The reference rates repeat {rows(labels, known.duplicated())}.")
    place = known.get_indexer(stratum_keys(keys))
    found = np.append(rates, np.nan)[place]
    if (lacking := np.isnan(found) & (table.exposure != 0)).any():
        absent = keys[lacking].drop_duplicates()
        raise InputError(
            f"The reference rates lack {listing(strata)} of "
            f"{rows(absent, np.ones(len(absent)))}. Spell each stratum as the data do."
        )
    observed, expected = np.nansum(table.lower), np.nansum(found * table.exposure)
    if expected > 30 * max(observed, 1):
        raise InputError(
            f"The reference rates expect {expected:,.0f} events, over 30 times as many as there "
            f"are. Rates must be per one unit of '{shown(exposure)}', not per 1,000 or 100,000."
        )
    used = np.unique(place[~np.isnan(found)])
    if people is None or not people[used].sum() > 0:
        return found, None
    return found, float(np.average(rates[used], weights=people[used]))


def _read_rates(
    frame: pd.DataFrame, labels: pd.DataFrame, style: Style, count: str, exposure: str
) -> tuple[Array, Array | None]:
    """Each stratum's rate, and its people if they are given."""

    def read(name: str) -> Array:
        values = cells.read_numbers(frame[find(frame.columns, name)], labels, style, ())
        cells.refuse_cells(column(frame, name), values < 0, labels, "zero or more")
        return values

    people = read(exposure) if candidates(frame.columns, exposure) else None
    if people is None or candidates(frame.columns, "rate"):
        return read("rate"), people
    return read(count) / np.where(people > 0, people, np.nan), people
