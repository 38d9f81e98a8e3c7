"""Expected counts from the margins of a two-way table, such as drugs by adverse events."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countshrink.errors import InputError, keeping_warnings, kept_warnings
from countshrink.input import cells, limits, numbers
from countshrink.input.counts import Counts, Margins
from countshrink.input.expected import by_unit, read_rows, require_distinct, warn_of_unknown
from countshrink.input.matching import rows_by_id
from countshrink.input.meaning import meaning_among
from countshrink.input.messages import WARNINGS, listing, option, rows, shown
from countshrink.input.names import as_list, candidates, fold
from countshrink.input.numbers import Style
from countshrink.input.repeats import refuse_blanks, refuse_repeats
from countshrink.input.source import ASSUMED, Source
from countshrink.input.table import column, first_rows, group_codes, read_ids, varies
from countshrink.models.observations import Array
from countshrink.models.ranges import filled

#: What the count is called when it comes from a row a report.
REPORTS = "reports"
_GRAND_TOTAL = "grand_total"
_DRUG = re.compile(r"drug|product|substance|ingredient|medic|vaccine|vax")
_EVENT = re.compile(r"event|reaction|effect|symptom|outcome|\b(pt|ae|adr|term)\b")


class _Side(NamedTuple):
    """Entries that add up to one side's totals. ``stratum`` and ``label`` are numbers from 0."""

    stratum: np.ndarray
    label: np.ndarray
    reports: Array


def _with_expected(
    result: pd.DataFrame, id: list[str], places: list[Any], sides: list[_Side], totals: Array
) -> pd.DataFrame:
    """``places`` number each cell's two labels, and ``totals`` has each stratum's grand total."""
    across, down = (np.zeros((len(totals), side.label.max() + 1)) for side in sides)
    for table, side in zip((across, down), sides, strict=True):
        np.add.at(table, (side.stratum, side.label), side.reports)
    # A cell is expected in every stratum that has its drug and its event, listed there or not.
    result["expected"] = np.zeros(len(result))
    for k in np.flatnonzero(totals):
        result["expected"] += across[k, places[0]] * (down[k, places[1]] / totals[k])
    for name, table, place in zip(id, (across, down), places, strict=True):
        result[f"{name}_total"] = table.sum(0)[place]
    result[_GRAND_TOTAL] = totals.sum()
    return result


def _means(stratum: np.ndarray, labels: list[np.ndarray], counts: Array) -> Array:
    """What each row's own margins expect of it."""
    sums = pd.Series(counts)
    across, down = (sums.groupby([stratum, label]).transform("sum") for label in labels)
    return (across * down / sums.groupby(stratum).transform("sum")).to_numpy()


def _strata_of(ids: pd.DataFrame, strata: list[str]) -> np.ndarray:
    return group_codes(ids[strata]) if strata else np.zeros(len(ids), int)


def _from_reports(
    frame: pd.DataFrame, count: str, report: str, id: list[str], strata: list[str], truncated: int
) -> pd.DataFrame:
    """Every pair of labels, unless the table is to be truncated, with its distinct reports."""
    require_distinct([report, count, *id], strata)
    ids = read_ids(frame, [report, *id, *strata])
    for name in (report, *id):
        if (blank := numbers.among(numbers.as_text(ids[name]), [""])).any():
            raise InputError(
                f"'{shown(name)}' is empty in {rows(ids, blank)}. Fill it in, or remove those rows."
            )
    case, stratum = pd.factorize(ids[report])[0], _strata_of(ids, strata)
    first = first_rows(case)
    if (moved := varies(pd.Series(stratum), case, first)).any():
        raise InputError(
            f"A report has two values of {listing(strata)}, in {rows(ids, moved)}. Give each one."
        )
    (left, drugs), (right, events) = (pd.factorize(ids[name]) for name in id)

    def once(labels: np.ndarray) -> np.ndarray:
        """The rows at which a report first has each label."""
        return np.flatnonzero(~pd.DataFrame({"case": case, "label": labels}).duplicated())

    pair, size = left * len(events) + right, len(drugs) * len(events)
    if truncated:
        listed, found = np.unique(pair[once(pair)], return_counts=True)
        listed, found = (values[found >= truncated] for values in (listed, found))
    elif size <= limits.FILLED_CELLS:
        listed, found = np.arange(size), np.bincount(pair[once(pair)], minlength=size)
    else:
        raise InputError(
            f"There are {size:,} pairs of {listing(id)}, and the limit is {limits.FILLED_CELLS:,}. "
            f"To fit only those with a report, give {option('truncated', 1)}."
        )
    places = list(np.divmod(listed, len(events)))
    result = pd.DataFrame({id[0]: drugs[places[0]], id[1]: events[places[1]], count: found})
    sides = [_Side(stratum[at], v[at], np.ones(len(at))) for v in (left, right) for at in [once(v)]]
    for name, values in frame.items():  # Such as the column of --by.
        if not candidates([*result.columns, *ids.columns], name) and values.nunique(False) == 1:
            result[name] = values.array[np.zeros(len(result), int)]
    return _with_expected(result, id, places, sides, np.bincount(stratum[first]).astype(float))


def _without(result: pd.DataFrame, id: list[str], comparator: Any) -> pd.DataFrame:
    labels = [numbers.as_text(result[name]) for name in id]
    compared = np.zeros(len(result), dtype=bool)
    for value in map(numbers.spell, as_list(comparator)):
        found = numbers.among(labels[0], [value]) | numbers.among(labels[1], [value])
        if not found.any():
            known = [label for side in labels for label in side.unique().to_pylist()]
            near = [label for label in known if fold(value)[:4] in fold(label)]
            hint = f" Did you mean {listing(near, 3)}?" if near else ""
            raise InputError(f"The comparator '{shown(value)}' is not in {listing(id)}.{hint}")
        compared |= found
    result = result[~compared].reset_index(drop=True)
    result.attrs[WARNINGS] = kept_warnings()
    return result


@keeping_warnings()
def expected_from_margins(
    data: Any,
    count: str | None = None,
    *,
    id: Sequence[str],
    strata: str | Sequence[str] = (),
    comparator: Any = (),
    report_id: str | None = None,
    where: Any = None,
    join: Any = None,
    suppressed: str | tuple[float, float] | None = None,
    suppressed_mark: Any = (),
    missing: Any = (),
    sum_repeats: bool = False,
    sum_counts: bool = False,
    keep_totals: bool = False,
    truncated: int | None = None,
    **reading: Any,
) -> pd.DataFrame:
    """Expected counts of a two-way table, for ``Model(..., expected="expected")``.

    ``data`` has a row per cell, and ``id`` names the two columns that index it, such as drug and
    event. A cell's expected count is its row total times its column total over the grand total,
    summed over ``strata``. The result has those totals too, as in ``drug_total``, ``event_total``
    and ``grand_total``. Cells whose drug or event is a ``comparator``, such as ``"Other drugs"``,
    count in the totals and are left out of the result. If cells are absent and none is 0, the model
    takes the table as ``truncated=1``. The other options are `Model`'s.

    With ``report_id`` in place of ``count``, ``data`` has a row per report, drug and event. The
    column ``reports`` and every total then count distinct reports. Cells with none are listed too,
    unless you give ``truncated``.
    """
    id, strata = list(map(str, as_list(id))), list(map(str, as_list(strata)))
    if len(id) != 2:
        raise InputError(
            "Margins need two id columns, as in --id drug,event (in Python, id=['drug', 'event'])."
        )
    if (count is None) == (report_id is None):
        raise InputError(
            "Give one of count, for a row per cell, and report_id, for a row per report."
        )
    meaning, keys = meaning_among(locals()), id + strata
    text = [*keys, *as_list(report_id)]
    source = Source(count or REPORTS, meaning, keys, text, (), where, join, reading, bool(strata))
    frame, style = source.load(data)
    if count is None:
        result = _from_reports(frame, REPORTS, str(report_id), id, strata, truncated or 0)
        return _without(result, id, comparator)
    frame, table = read_rows(frame, style, count, None, id, strata, meaning)
    if sum_repeats or sum_counts or strata:
        refuse_blanks(table.ids[id])
    if not (sum_repeats or sum_counts):
        refuse_repeats(table, frame, [count])
    warn_of_unknown(table, "margins")
    stratum, labels = _strata_of(table.ids, strata), [pd.factorize(table.ids[n])[0] for n in id]
    events = np.nan_to_num(filled(table.lower, table.upper, partial(_means, stratum, labels)))
    sides = [_Side(stratum, label, events) for label in labels]
    result, codes = by_unit(frame, table, id, count, None)
    places = [side.label[first_rows(codes)] for side in sides]
    result = _with_expected(result, id, places, sides, np.bincount(stratum, events))
    absent = (int(places[0].max()) + 1) * (int(places[1].max()) + 1) - len(result)
    if absent and truncated is None and (np.bincount(codes, table.lower) > 0).all():
        found = {"assumed": {}, **result.attrs[ASSUMED]}
        reason = {"truncated": f"since it lists no zeros and lacks {absent:,} of its cells"}
        result.attrs[ASSUMED] = {"truncated": 1} | found | {"assumed": reason | found["assumed"]}
    return _without(result, id, comparator)


def drug_and_event(names: Sequence[str]) -> tuple[str, str]:
    """Two ids in that order: as they are given, unless their names say otherwise."""
    first, second = (bool(_DRUG.search(fold(n))) - bool(_EVENT.search(fold(n))) for n in names)
    return (names[1], names[0]) if second > first else (names[0], names[1])


def with_margins(counts: Counts, frame: pd.DataFrame, style: Style) -> Counts:
    """The counts with their totals, if ``frame`` has those of :func:`expected_from_margins`."""
    id = counts.recipe["id"]
    if not counts.expected or len(id) != 2:
        return counts
    names = [*(f"{name}_total" for name in drug_and_event(id)), _GRAND_TOTAL]
    if not all(len(candidates(frame.columns, name)) == 1 for name in names):
        return counts
    if (ids := read_ids(frame, id)).duplicated().any():  # Several tables were summed.
        return counts
    totals = (cells.read_numbers(column(frame, name), ids, style, ()) for name in names)
    at = rows_by_id(counts.ids, ids)
    return replace(counts, margins=Margins(*(values[at] for values in totals)))
