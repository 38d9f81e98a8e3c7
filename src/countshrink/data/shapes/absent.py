"""Rows that a table leaves out because nothing happened: know that, and put them back."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array
from countshrink.common.messages import counted, option, rows, shown, warn
from countshrink.data.shapes.grid import Grid, check_size
from countshrink.data.table import Table
from countshrink.errors import InputError
from countshrink.read.columns import column, first_rows, group_codes, taken, varies
from countshrink.read.names import candidates, fold

#: A table that should have had so many zeros, and has none, leaves them out.
_EXPECTED_ZEROS = 4
#: Beside periods with so many events each, one with none is more likely not to have been counted.
_BUSY = 15


def refuse_omitted_zeros(name: str, counts: Array, grid: Grid) -> None:
    """Refuse a table with no 0 and absent rows, whose counts are too small for that to be luck."""
    absent = len(grid) - len(np.unique(grid.cell_of))
    means = pd.Series(counts).groupby(grid.series_of).mean()
    if absent and len(grid.positions) * np.exp(-means).sum() >= _EXPECTED_ZEROS:
        raise InputError(
            f"No count in '{shown(name)}' is 0, and {absent:,} of {len(grid):,} rows are absent. "
            "The table seems to leave out its zeros, which would raise the rates. If an absent "
            f"row had no events, give {option('absent', 'zero')}. If nothing is known of it, give "
            f"{option('absent', 'missing')}."
        )


def _first_in(groups: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The first row of each wanted group, or -1."""
    known, first = np.unique(groups, return_index=True)
    return np.append(first, -1)[pd.Index(known).get_indexer(wanted)]


def _nearest_in_series(grid: Grid, cells: np.ndarray) -> np.ndarray:
    """The row of each cell's series that is nearest to it in time, or -1."""
    width = len(grid.positions)
    own = pd.DataFrame({"cell": grid.cell_of, "series": grid.series_of}).rename_axis("row")
    wanted = pd.DataFrame({"cell": cells, "series": cells // width})
    own = own.reset_index().sort_values("cell")
    found = pd.merge_asof(wanted, own, on="cell", by="series", direction="nearest")
    return found["row"].fillna(-1).to_numpy(int)


def _periods(table: Table, grid: Grid) -> dict[str, pd.Series]:
    """Each of the grid's periods: as the table writes it, or if it lacks some, as we do."""
    calendar = grid.panel.calendar
    if calendar is None:
        return {}
    first = _first_in(grid.period_of, np.arange(len(grid.positions)))
    own = {name: column(table.frame, name) for name in calendar.columns}
    if (first >= 0).all():
        return {name: values.iloc[first] for name, values in own.items()}
    written = calendar.rows(list(map(calendar.label, grid.positions)))
    if calendar.scale == "labels" and not calendar.reader:
        written = written.astype(pd.CategoricalDtype(calendar.order, ordered=True))
    return dict(written.items())


def _warn_of_empty_periods(counts: Array, grid: Grid) -> None:
    totals = pd.Series(counts).groupby(grid.period_of).sum().reindex(range(len(grid.positions)))
    doubtful = totals.isna() & (np.minimum(totals.ffill(), totals.bfill()) >= _BUSY)
    if doubtful.any():  # To name them would give masked counts away.
        warn(
            f"No unit has a row in {counted(doubtful.sum(), 'period')} between others with many "
            "events, and each count there was taken as 0. If they were not observed, fit the "
            "stretches on their own."
        )


def _sources(table: Table, grid: Grid, cells: np.ndarray) -> dict[str, np.ndarray]:
    """For each column that can be known in the absent ``cells``, the rows that give its values."""
    frame, spec = table.frame, table.spec
    series, period = np.divmod(cells, len(grid.positions))
    unit_ids = [name for name in spec.unit_ids if name in grid.panel.keys] or grid.panel.keys
    unit_of = group_codes(grid.series[unit_ids])
    groups = [(unit_of[grid.series_of], unit_of[series]), (grid.series_of, series)]
    groups += [(grid.period_of, period)] * (len(grid.positions) > 1)
    tests = [(pd.factorize(own)[0], _first_in(own, wanted)) for own, wanted in groups]
    sources = {}
    for name, values in frame.items():
        for codes, source in tests:
            if (
                values.dtype.name == "geometry"
                or not varies(values, codes, first_rows(codes)).any()
            ):
                sources[name] = source
                break
    used = [*spec.measures[1:], *spec.formula.columns, *spec.formula.groups]
    for name in (found for one in used for found in candidates(frame.columns, one)):
        if name not in sources:
            sources[name] = _nearest_in_series(grid, cells)
            warn(f"Each absent row took its '{shown(name)}' from its unit's nearest period.")
        if (unknown := sources[name] < 0).any():
            raise InputError(
                f"'{shown(name)}' is not known for the absent "
                f"{rows(grid.series.iloc[series], unknown)}. Give it in a second table, with "
                "--join (in Python, join=), and not in this one."
            )
    return sources


def with_zeros(table: Table, grid: Grid, counts: Array, joined: pd.Index) -> Table:
    """With a row for each of the grid's cells, in its order. ``joined`` columns come later."""
    frame, spec = table.frame, table.spec
    check_size(len(grid))
    cells = np.setdiff1d(np.arange(len(grid)), grid.cell_of)
    _warn_of_empty_periods(counts, grid)
    sources = _sources(table, grid, cells) if len(cells) else {}
    every = np.append(grid.cell_of, cells)
    order = np.argsort(every, kind="stable")
    series, period = np.divmod(every[order], len(grid.positions))
    placed = {fold(name): values.iloc[series] for name, values in grid.series.items()}
    placed |= {fold(name): values.iloc[period] for name, values in _periods(table, grid).items()}

    has_new_series = len(np.unique(grid.series_of)) < len(grid.series)
    columns = {}
    for name, values in frame.items():
        source = sources.get(name, np.full(len(cells), -1))
        if fold(name) in placed:
            columns[name] = placed[fold(name)].array
        elif fold(name) == fold(spec.count):
            columns[name] = np.append(values.to_numpy(), np.zeros(len(cells), int))[order]
        elif not (has_new_series and (source < 0).any() and candidates(joined, name)):
            columns[name] = taken(values, np.append(np.arange(len(frame)), source)[order]).array
    return replace(table, frame=pd.DataFrame(columns))
