"""``wide=True``: stack the periods that run across a table's columns."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from countshrink.common.messages import listing, option, shown
from countshrink.data.placing.periods import period_text
from countshrink.data.placing.readings import called
from countshrink.data.placing.spellings import READERS, read_all
from countshrink.data.table import Table
from countshrink.errors import InputError
from countshrink.read import formats
from countshrink.read.names import as_list, candidates, fold

PERIOD = "period"
_EDGE = r"[\W_]+|(?<=[^\W\d_])(?=\d)|(?<=\d)(?=[^\W\d_])"


def _partings(header: str) -> Iterator[tuple[str, str]]:
    """Each way to take a header for a stub and a period, the longest periods first."""
    yield "", header
    edges = list(re.finditer(_EDGE, header))
    yield from ((header[: edge.start()], header[edge.end() :]) for edge in edges)
    yield from ((header[edge.end() :], header[: edge.start()]) for edge in edges[::-1])


def _stub_and_period(header: str) -> tuple[str, str] | None:
    readers = [reader for reader in READERS if reader != "numbered labels"]
    for stub, period in _partings(header):
        if any(read_all(reader, [period]) for reader in readers):
            return stub, header if called(stub) and len(period) < 3 else period
    return None


def _families(columns: Sequence[Any]) -> dict[str, dict[str, Any]]:
    """For each stub that has several periods, its column in each."""
    families: dict[str, dict[str, Any]] = {}
    headers = period_text(pd.DataFrame({"header": pd.Series(columns, dtype=object)}))
    for name, header in zip(columns, headers, strict=True):
        if found := _stub_and_period(header):
            stub, period = found
            if families.setdefault(fold(stub), {}).setdefault(period, name) != name:
                raise InputError(f"Two columns have the period '{shown(header)}'. Rename one.")
    return {stub: family for stub, family in families.items() if len(family) > 1}


def _counts_among(families: dict[str, dict[str, Any]], table: Table) -> dict[str, Any]:
    """The family that has the count's name, or else the only one that can be meant."""
    if family := families.get(fold(table.spec.count)):
        return family
    # Such as admin1 and admin2.
    plain = [stub for stub, own in families.items() if all(len(period) < 3 for period in own)]
    stubs = [stub for stub in families if stub not in plain] or plain
    if len(stubs) == 1:
        return families[stubs[0]]
    if not stubs:
        raise InputError(
            f"No two of the columns {listing(table.frame.columns, 12)} are named by periods, as "
            f"2019 and 2020 are, or cases_2019 and cases_2020. Leave out {option('wide')}."
        )
    raise InputError(
        f"The columns of {listing(stubs)} all run over periods. Name those of the counts, as in "
        f"--count {max(stubs, key=len)} (in Python, before the formula's ~)."
    )


def stacked(table: Table, keys: Sequence[str]) -> Table:
    """A row for each row and period. An exposure or a covariate may run across the columns too."""
    frame, spec = table.frame, table.spec
    frame = frame.reset_index(drop=not any(frame.index.names))
    (time, *more) = spec.time or [PERIOD]
    if more or candidates(frame.columns, time):
        raise InputError(
            f"With {option('wide')}, the periods go into one new column, and '{shown(time)}' "
            f"cannot be that. Give a name that the table lacks, as in {option('time', 'when')}."
        )
    used = [*spec.exposures, *spec.offsets, *spec.formula.columns]
    named = [*used, *spec.unit_ids, *spec.strata, *spec.formula.groups, *keys, *as_list(spec.label)]
    whole = {column for name in named for column in candidates(frame.columns, name)}
    families = _families([name for name in frame.columns if name not in whole])
    across = {name for family in families.values() for name in family.values()}
    wanted = {name: families.pop(fold(name)) for name in used if fold(name) in families}
    wanted[spec.count] = _counts_among(families, table)
    periods = list(wanted[spec.count])
    formats.check_length(len(frame) * len(periods))

    replaced = {column for name in wanted for column in candidates(frame.columns, name)}
    kept = [name not in across and name not in replaced for name in frame.columns]
    long = frame.iloc[np.arange(len(frame)).repeat(len(periods)), kept].reset_index(drop=True)
    are_numbers = all(re.fullmatch(r"[1-9]\d{0,3}", period) for period in periods)
    long[time] = np.tile(np.array(periods, dtype=int if are_numbers else object), len(frame))
    for name, family in wanted.items():
        if lacking := [period for period in periods if period not in family]:
            raise InputError(f"'{shown(name)}' has no column for {listing(lacking)}. Add one.")
        cells = frame[[family[period] for period in periods]].to_numpy()
        long[name] = pd.Series(cells.ravel()).infer_objects()
    return Table(long, table.style, replace(spec, time=[time]))
