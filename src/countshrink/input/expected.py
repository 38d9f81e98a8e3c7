"""Expected counts: by indirect standardisation, or from the margins of a two-way table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from countshrink.errors import InputError
from countshrink.input import cells, numbers
from countshrink.input.messages import listing, option, rows, shown, warn
from countshrink.input.names import as_list, candidates, find, fold
from countshrink.input.numbers import Style
from countshrink.input.read import as_frame
from countshrink.input.table import Rows, column, first_rows, group_codes, read_ids, varies
from countshrink.input.totals import find_totals
from countshrink.models.observations import Array


def expected_from_strata(
    data: Any,
    count: str,
    exposure: str,
    *,
    id: str | Sequence[str],
    strata: str | Sequence[str],
    reference_rates: Any = None,
    suppressed: str | tuple[float, float] | None = None,
    missing: Any = (),
    skip_zero_exposure: bool = False,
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
    if not id or not strata:
        raise InputError("Standardising needs --id and --strata (in Python, id= and strata=).")
    frame, table = _read(data, count, exposure, id, strata, suppressed, missing, reading)
    impossible = table.events_without_exposure(exposure, skip_zero_exposure)
    if impossible.any():
        warn(f"Left out {rows(table.ids, impossible)}: events but zero exposure.")
    empty = table.exposure == 0
    table.lower[empty], table.upper[empty], table.hidden[empty] = 0, 0, False
    keys = table.ids[[str(name) for name in strata]]
    if reference_rates is None:
        codes, events = group_codes(keys), _stand_in(table, "reference rates")
        known = ~np.isnan(events + table.exposure)
        totals = [np.bincount(codes, np.where(known, v, 0)) for v in (events, table.exposure)]
        rates = (totals[0] / np.where(totals[1] > 0, totals[1], np.nan))[codes]
    else:
        rates = _look_up(reference_rates, keys, ~empty, count, exposure)
    by_row = np.where(empty, 0, rates * table.exposure)
    result, codes = _by_unit(frame, table, id, count, exposure)
    result["expected"] = np.bincount(codes, by_row)
    observed, expected = np.nansum(table.lower), np.nansum(by_row)
    if reference_rates is not None and expected > 30 * max(observed, 1):
        warn(
            f"The reference rates expect {expected:,.0f} events, and there are {observed:,.0f}. "
            f"Rates must be per one unit of '{shown(exposure)}', not per 1,000 or 100,000."
        )
    return result


def expected_from_margins(
    data: Any,
    count: str,
    *,
    id: Sequence[str],
    strata: str | Sequence[str] = (),
    comparator: Any = (),
    suppressed: str | tuple[float, float] | None = None,
    missing: Any = (),
    sum_repeats: bool = False,
    truncated: int = 0,
    **reading: Any,
) -> pd.DataFrame:
    """Expected counts of a two-way table, for ``Model(..., expected="expected")``.

    ``data`` has a row per cell, and ``id`` names the two columns that index it, such as drug and
    event. A cell's expected count is its row total times its column total over the grand total,
    summed over ``strata``. Cells whose drug or event is a ``comparator``, such as ``"Other
    drugs"``, count in the totals and are left out of the result. Give ``truncated=1``, here and
    to the model, if cells with no report are not listed. The other options are `Model`'s.
    """
    id, strata = as_list(id), as_list(strata)
    if len(id) != 2:
        raise InputError(
            "Margins need two id columns, as in --id drug,event (in Python, id=['drug', 'event'])."
        )
    reading["truncated"] = truncated
    frame, table = _read(data, count, None, id, strata, suppressed, missing, reading)
    if not sum_repeats:
        table.refuse_repeats()
    events = np.nan_to_num(_stand_in(table, "margins"))
    left, right = (pd.factorize(table.ids[str(name)])[0] for name in id)
    layers = group_codes(table.ids[list(map(str, strata))]) if strata else np.zeros(len(left), int)
    result, codes = _by_unit(frame, table, id, count, None)
    first = first_rows(codes)
    # A cell is expected in every stratum that has its drug and its event, listed there or not.
    expected = np.zeros(len(first))
    for layer in np.split(np.argsort(layers), np.cumsum(np.bincount(layers))[:-1]):
        if (total := events[layer].sum()) > 0:
            across = np.bincount(left[layer], events[layer], left.max() + 1)
            down = np.bincount(right[layer], events[layer], right.max() + 1)
            expected += across[left[first]] * (down[right[first]] / total)
    result["expected"] = expected
    absent = (int(left.max()) + 1) * (int(right.max()) + 1) - len(first)
    if absent and not truncated and (np.bincount(codes, table.lower) > 0).all():
        warn(
            f"The table lists no zeros and lacks {absent:,} of its cells, which biases rates "
            f"upward. If those cells had no events, give {option('truncated', 1)}."
        )
    labels = [numbers.as_text(result[str(name)]) for name in id]
    compared = np.zeros(len(result), dtype=bool)
    for value in map(numbers.spell, as_list(comparator)):
        found = numbers.among(labels[0], [value]) | numbers.among(labels[1], [value])
        if not found.any():
            known = [label for side in labels for label in side.unique().to_pylist()]
            near = [label for label in known if fold(value)[:4] in fold(label)]
            hint = f" Did you mean {listing(near, 3)}?" if near else ""
            raise InputError(f"The comparator '{shown(value)}' is not in {listing(id)}.{hint}")
        compared |= found
    return result[~compared].reset_index(drop=True)


def _read(
    data: Any,
    count: str,
    exposure: str | None,
    id: list[str],
    strata: list[str],
    suppressed: Any,
    missing: Any,
    reading: dict[str, Any],
) -> tuple[pd.DataFrame, Rows]:
    """The frame and its parsed rows, less totals. The rows' ids include the strata."""
    if len({fold(name) for name in (*id, *strata, "expected")}) <= len(id) + len(strata):
        raise InputError("The id and strata columns must all differ, and none be named 'expected'.")
    frame, style = as_frame(data, text=id + strata, header=[count, exposure or count], **reading)
    ids, missing = read_ids(frame, id + strata), as_list(missing)
    lower, upper, hidden = cells.read_counts(
        column(frame, count), ids, style, missing, cells.suppressed_range(suppressed)
    )
    size = cells.read_exposure(column(frame, exposure), ids, style, missing) if exposure else None
    keep = ~find_totals(frame, ids, lower, upper, size)
    size = np.ones(len(ids)) if size is None else size
    return frame[keep], Rows(ids, lower, upper, hidden, size, pd.DataFrame(index=ids.index))[keep]


def _stand_in(table: Rows, purpose: str) -> Array:
    """A number for each count: the middle of its range if it is censored, NaN if unknown."""
    if (censored := table.lower < table.upper).any():
        warn(
            f"For the {purpose}, the censored count in {rows(table.ids, censored)} was taken at "
            "the middle of its range, or at its start if it has no end."
        )
    if (unknown := np.isnan(table.lower)).any():
        warn(f"The {purpose} leave out {rows(table.ids, unknown)}, where the count is unknown.")
    return np.where(np.isinf(table.upper), table.lower, (table.lower + table.upper) / 2)


def _by_unit(
    frame: pd.DataFrame, table: Rows, id: list[str], count: str, exposure: str | None
) -> tuple[pd.DataFrame, Any]:
    """A row per unit, with summed counts as a model reads them, and each input row's unit."""
    ids = table.ids[[str(name) for name in id]]
    codes = group_codes(ids)
    first = first_rows(codes)
    units = Rows(ids, table.lower, table.upper, table.hidden, table.exposure, table.covariates)
    units = units.summed()
    result = units.ids
    for name in id:  # Periods keep their order.
        if getattr((original := column(frame, name)).dtype, "ordered", False):
            result[str(name)] = original.array[first]
    censored = units.lower < units.upper
    if censored.any() or units.hidden.any():
        summed = units.lower.astype(object)
        summed[censored] = list(map(cells.range_text, units.lower[censored], units.upper[censored]))
        summed[units.hidden] = "Suppressed"
        result[count] = summed
    else:
        whole = (units.lower == np.rint(units.lower)).all()
        result[count] = units.lower.astype(np.int64) if whole else units.lower
    if exposure:
        result[exposure] = units.exposure
    taken = {fold(name) for name in (*result.columns, "expected")}
    for name, values in frame.items():
        if fold(name) not in taken and (
            values.dtype.name == "geometry" or not varies(values, codes, first).any()
        ):
            result[name] = values.array[first]
    result.attrs.update(frame.attrs)
    return result, codes


def _look_up(reference: Any, keys: pd.DataFrame, needed: Any, count: str, exposure: str) -> Array:
    """The supplied rate of each row's stratum."""
    strata = list(keys.columns)
    if isinstance(reference, Mapping) and not candidates(reference, strata[0]):
        reference = pd.Series(reference)
    if isinstance(reference, pd.Series):
        if reference.index.nlevels != len(strata):
            raise InputError(f"The reference rates must be indexed by {listing(strata)}.")
        if not all(reference.index.names):
            reference = reference.rename_axis(strata)
        reference = reference.rename("rate").reset_index()
    try:
        frame, style = as_frame(reference, text=strata)
        labels = read_ids(frame, strata)
        rates = _read_rates(frame, labels, style, count, exposure)
    except InputError as error:
        raise InputError(f"In the reference rates: {error}") from None
    known, wanted = (
        pd.MultiIndex.from_arrays(
            [numbers.as_text(part[n]).to_pandas().str.lower() for n in strata]
        )
        for part in (labels, keys)
    )
    if not known.is_unique:
        raise InputError(f"The reference rates repeat {rows(labels, known.duplicated())}.")
    found = np.append(rates, np.nan)[known.get_indexer(wanted)]
    if (lacking := np.isnan(found) & needed).any():
        absent = keys[lacking].drop_duplicates()
        raise InputError(
            f"The reference rates lack {listing(strata)} of "
            f"{rows(absent, np.ones(len(absent)))}. Spell each stratum as the data do."
        )
    return found


def _read_rates(
    frame: pd.DataFrame, labels: pd.DataFrame, style: Style, count: str, exposure: str
) -> Array:
    def read(name: str) -> Array:
        values = cells.read_numbers(frame[find(frame.columns, name)], labels, style, ())
        cells.refuse_cells(column(frame, name), values < 0, labels, "zero or more")
        return values

    if candidates(frame.columns, "rate") or not candidates(frame.columns, exposure):
        return read("rate")
    size = read(exposure)
    return read(count) / np.where(size > 0, size, np.nan)
