"""``expected_from_margins``: from a row a cell, or a row a report, to a two-way table's cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from countshrink.common import limits
from countshrink.common.messages import listing, option, rows, shown
from countshrink.common.options import takes
from countshrink.data.counts import Counts
from countshrink.data.formula import Formula
from countshrink.data.loading import load_table
from countshrink.data.repeats import refuse_blanks, refuse_repeats
from countshrink.data.spec import DataSpec, SourceKeywords
from countshrink.data.summing import (
    by_unit,
    read_parts,
    require_covariates,
    require_distinct,
    warn_of_unknown,
)
from countshrink.data.table import Table
from countshrink.errors import InputError, keeping_warnings
from countshrink.read import numbers
from countshrink.read.columns import column, first_rows, group_codes, read_ids, varies
from countshrink.read.ids import rows_by_id
from countshrink.read.names import as_list, candidates, fold
from countshrink.read.values import read_numbers
from countshrink.standardise.margins import (
    GRAND_TOTAL,
    Margins,
    Side,
    drug_and_event,
    own_expected,
    with_expected,
)

#: What the count is called when it comes from a row a report.
REPORTS = "reports"


def _strata_of(ids: pd.DataFrame, strata: list[str]) -> np.ndarray:
    return group_codes(ids[strata]) if strata else np.zeros(len(ids), int)


def _from_reports(frame: pd.DataFrame, report: str, spec: DataSpec) -> pd.DataFrame:
    """Every pair of labels, unless the table is to be truncated, with its distinct reports."""
    count = spec.count
    id = spec.ids
    strata = list(spec.strata)
    truncated = spec.truncated
    require_distinct([report, count, *id], strata)
    ids = read_ids(frame, [report, *id, *strata])
    for name in (report, *id):
        if (blank := numbers.among(numbers.as_text(ids[name]), [""])).any():
            raise InputError(
                f"'{shown(name)}' is empty in {rows(ids, blank)}. Fill it in, or remove those rows."
            )
    case = pd.factorize(ids[report])[0]
    stratum = _strata_of(ids, strata)
    first = first_rows(case)
    if (moved := varies(pd.Series(stratum), case, first)).any():
        raise InputError(
            f"A report has two values of {listing(strata)}, in {rows(ids, moved)}. Give each one."
        )
    (left, drugs), (right, events) = (pd.factorize(ids[name]) for name in id)

    def once(labels: np.ndarray) -> np.ndarray:
        """The rows at which a report first has each label."""
        return np.flatnonzero(~pd.DataFrame({"case": case, "label": labels}).duplicated())

    pair = left * len(events) + right
    size = len(drugs) * len(events)
    if truncated:
        listed, found = np.unique(pair[once(pair)], return_counts=True)
        listed, found = (values[found >= truncated] for values in (listed, found))
    elif size <= limits.FILLED_CELLS:
        listed = np.arange(size)
        found = np.bincount(pair[once(pair)], minlength=size)
    else:
        raise InputError(
            f"There are {size:,} pairs of {listing(id)}, and the limit is {limits.FILLED_CELLS:,}. "
            f"To fit only those with a report, give {option('truncated', 1)}."
        )
    places = list(np.divmod(listed, len(events)))
    result = pd.DataFrame({id[0]: drugs[places[0]], id[1]: events[places[1]], count: found})
    sides = [Side(stratum[at], v[at], np.ones(len(at))) for v in (left, right) for at in [once(v)]]
    for name, values in frame.items():  # Such as the column of --by.
        if not candidates([*result.columns, *ids.columns], name) and values.nunique(False) == 1:
            result[name] = values.array[np.zeros(len(result), int)]
    return with_expected(result, id, places, sides, np.bincount(stratum[first]).astype(float))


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
    return result[~compared].reset_index(drop=True)


def _from_cells(table: Table) -> tuple[pd.DataFrame, DataSpec]:
    """The cells with their totals, and a spec that is truncated if their zeros are absent."""
    spec = table.spec
    frame, parsed = read_parts(table)
    if spec.sums_rows or spec.strata:
        refuse_blanks(parsed.ids[spec.ids])
    if not spec.sums_rows:
        refuse_repeats(parsed, frame, [spec.count])
    warn_of_unknown(parsed, "margins")
    stratum = _strata_of(parsed.ids, list(spec.strata))
    labels = [pd.factorize(parsed.ids[name])[0] for name in spec.ids]
    means_given = partial(own_expected, stratum, labels)
    events = np.nan_to_num(spec.likelihood.filled(parsed.lower, parsed.upper, means_given))
    sides = [Side(stratum, label, events) for label in labels]
    result, cell_of = by_unit(frame, parsed, spec)
    places = [label[first_rows(cell_of)] for label in labels]
    result = with_expected(result, spec.ids, places, sides, np.bincount(stratum, events))
    absent = (int(places[0].max()) + 1) * (int(places[1].max()) + 1) - len(result)
    if absent and spec.truncated is None and (np.bincount(cell_of, parsed.lower) > 0).all():
        reason = f"since it lists no zeros and lacks {absent:,} of its cells"
        spec = spec.assuming("truncated", 1, reason)
    return result, spec


def two_way_table(table: Table, comparator: Any, report_id: str | None) -> Table:
    """A row for each cell, with its expected count. See :func:`expected_from_margins`."""
    spec = table.spec
    if len(spec.ids) != 2:
        raise InputError(
            "Margins need two id columns, as in --id drug,event (in Python, id=['drug', 'event'])."
        )
    if report_id is None:
        result, spec = _from_cells(table)
    else:
        result = _from_reports(table.frame, report_id, spec)
    require_covariates(result, table)
    return Table(_without(result, spec.ids, comparator), table.style, spec.against_expected())


@takes(
    DataSpec, SourceKeywords, without=("fractional", "skip_zero_exposure", "absent", "cumulative")
)
@keeping_warnings()
def expected_from_margins(
    data: Any,
    count: str | None = None,
    *,
    id: Sequence[str],
    strata: str | Sequence[str] = (),
    comparator: Any = (),
    report_id: str | None = None,
    **options: Unpack[SourceKeywords],
) -> pd.DataFrame:
    """Expected counts of a two-way table, for ``Model(..., expected="expected")``.

    A cell's expected count is its row total times its column total over the grand total. If cells
    are absent and none is 0, the model takes the table as ``truncated=1``.

    Parameters
    ----------
    data
        A frame or a file with a row per cell, or with ``report_id``, per report, drug and event.
    count
        The column of each cell's count.
    id
        The two columns that index a cell, such as drug and event.
    strata
        Columns such as age. Expected counts are made within each stratum, and then summed.
    comparator
        Drugs or events, such as ``"Other drugs"``, that count in the totals and are then left out.
    report_id
        In place of ``count``: the column that names each report. The column ``reports`` and every
        total then count distinct reports. Cells with none are listed too, unless ``truncated``.
    **options
        How the table is read, as in :class:`Model`.

    Returns
    -------
    DataFrame
        A row per cell, with ``expected`` and the totals, as in ``drug_total``, ``event_total`` and
        ``grand_total``.

    Examples
    --------
    >>> pairs = pd.DataFrame({"drug": [*"aabb"], "event": [*"xyxy"], "n": [12, 8, 18, 62]})
    >>> cs.expected_from_margins(pairs, "n", id=["drug", "event"])["expected"].tolist()
    [6.0, 14.0, 24.0, 56.0]
    """
    if (count is None) == (report_id is None):
        raise InputError(
            "Give one of count, for a row per cell, and report_id, for a row per report."
        )
    names = [str(name) for name in as_list(id)]
    spec = DataSpec(Formula(count or REPORTS), id=names, strata=strata, **options)
    table = load_table(spec, data, as_list(report_id))
    return two_way_table(table, comparator, report_id).for_user()


def with_margins(counts: Counts, table: Table) -> Counts:
    """The counts with their totals, if the table has those of :func:`expected_from_margins`."""
    id, frame = counts.spec.ids, table.frame
    if not counts.expected or len(id) != 2:
        return counts
    names = [*(f"{name}_total" for name in drug_and_event(id)), GRAND_TOTAL]
    if not all(len(candidates(frame.columns, name)) == 1 for name in names):
        return counts
    if (ids := read_ids(frame, id)).duplicated().any():  # Several tables were summed.
        return counts
    totals = (read_numbers(column(frame, name), ids, table.style, ()) for name in names)
    at = rows_by_id(counts.ids, ids)
    return replace(counts, margins=Margins(*(values[at] for values in totals)))
