"""Rows that share an id: refuse them, or add them up."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array
from countshrink.common.messages import listing, option, rows, shown, warn
from countshrink.data import cells
from countshrink.data.rows import Rows
from countshrink.data.spec import DataSpec
from countshrink.errors import InputError
from countshrink.read import numbers
from countshrink.read.columns import codes_of, first_rows, group_codes, joint_codes, varies
from countshrink.read.ids import id_text
from countshrink.read.names import fold


def _id_name(ids: pd.DataFrame) -> str:
    return f"The id ({', '.join(map(shown, ids.columns))})"


def _blank_parts(ids: pd.DataFrame) -> np.ndarray:
    """Whether each id column is empty, shaped (column, row)."""
    return np.array([numbers.among(numbers.as_text(values), [""]) for _, values in ids.items()])


def _blank_error(ids: pd.DataFrame, blank: np.ndarray) -> InputError:
    return InputError(
        f"{_id_name(ids)} is empty in {rows(ids, blank)}. Fill it in on every row, or name another "
        "column as the id."
    )


def refuse_blanks(ids: pd.DataFrame) -> None:
    """Refuse rows that would be summed into a unit with no name, or with only a part of one."""
    parts = _blank_parts(ids)
    if parts.any() and (blank := parts.all(0) | (parts.any(0) & ids.duplicated(keep=False))).any():
        raise _blank_error(ids, np.asarray(blank))


def mostly_repeat(values: Array, codes: np.ndarray) -> bool:
    """Whether most units with several rows have one positive value on all of them."""
    groups = pd.Series(values).groupby(codes)
    least = groups.min()
    most = groups.max()
    several = (groups.count() > 1) & (most > 0)
    return bool(several.any() and (least == most)[several].mean() > 0.5)


def _telling_column(frame: pd.DataFrame, codes: np.ndarray, measures: Sequence[str]) -> str | None:
    """The column with the fewest values that tells each unit's rows apart."""
    taken = set(map(fold, measures))
    found = []
    for name, values in frame.items():
        if fold(name) not in taken and values.dtype.kind != "f" and values.dtype.name != "geometry":
            own = codes_of(values)
            if own.max() + 1 < len(own) == joint_codes([codes, own], len(own)).max() + 1:
                found.append((own.max(), str(name)))
    return min(found)[1] if found else None


def refuse_repeats(table: Rows, frame: pd.DataFrame, measures: Sequence[str]) -> None:
    """Refuse an id that is on several rows, with the remedy that suits those rows."""
    ids = table.ids
    has_exposure = len(measures) > 1
    if ids.iloc[:, 0].is_unique if ids.shape[1] == 1 else not ids.duplicated().any():
        return
    refuse_blanks(ids[ids.duplicated(keep=False)])
    codes = group_codes(ids)
    second = pd.Series(codes).groupby(codes).cumcount().to_numpy() == 1
    telling = _telling_column(frame, codes, measures)
    every = joint_codes([codes_of(values) for _, values in frame.items()], len(frame))
    if has_exposure and every.max() == codes.max():
        remedy = "The repeats are copies, so remove them."
    elif has_exposure and mostly_repeat(table.exposure, codes):
        remedy = (
            "A unit's rows repeat one exposure. If they are the same people, as with causes, "
            f"give {option('sum_counts')}."
        )
    else:
        remedy = f"To add up each unit's counts and exposures, give {option('sum_repeats')}."
        if (table.upper <= 1).all():
            remedy += f" If a row is a patient, give {option('case_mix')}."
    apart = f"'{shown(telling)}'" if telling else "a second column"
    raise InputError(
        f"{_id_name(ids)} is repeated: {rows(ids, second)}. {remedy} To keep the rows apart, add "
        f"{apart} to the id. Periods go to --time, and ages or sexes to --strata (in Python, time= "
        "and strata=)."
    )


def namesakes(frame: pd.DataFrame, ids: pd.DataFrame, spec: DataSpec) -> str | None:
    """What to say if a few ids repeat because each is two places, as some other column shows."""
    repeated = ids.duplicated(keep=False).to_numpy()
    if not repeated.any():
        return None
    unit = group_codes(ids[spec.unit_ids])
    first = first_rows(unit)
    cell = group_codes(ids)
    taken = {fold(name) for name in (*spec.measures, *ids.columns)}
    for name, values in frame.items():
        if fold(name) in taken or values.dtype.kind == "f" or values.dtype.name == "geometry":
            continue
        own = codes_of(values)
        parted = np.unique(unit[own != own[first][unit]])
        # In most units, it has one value on several rows.
        describes_units = len(parted) < (np.bincount(unit) > 1).sum() / 4
        twice = varies(pd.Series(own), cell, first_rows(cell))
        if describes_units and twice.any():
            at = twice.argmax()
            found = listing(map(numbers.spell, values[unit == unit[at]].unique()))
            return (
                f"{listing(id_text(ids[spec.unit_ids].iloc[[at]]))} is in more than one "
                f"'{shown(name)}': {found}. If those are different places, give "
                f"{option('id', [*spec.unit_ids, name])}."
            )
    return None


def summed(table: Rows, one_exposure: bool = False) -> Rows:
    """One row per id. A unit's count or exposure is unknown if any of its rows' is.

    With ``one_exposure``, a unit's rows repeat its exposure, which is not summed.
    """
    codes = group_codes(table.ids)
    first = first_rows(codes)
    for name, values in table.covariates.items():
        if (differs := varies(values, codes, first)).any():
            raise InputError(
                f"Covariate '{shown(name)}' differs between the rows of one unit, in "
                f"{rows(table.ids, differs)}, which cannot be summed. Give it one value a unit."
            )
    units = table[first]
    units.lower, units.upper, units.exposure = (
        np.bincount(codes, values).astype(float)
        for values in (table.lower, table.upper, table.exposure)
    )
    if one_exposure:
        units.exposure = pd.Series(table.exposure).groupby(codes).first().to_numpy(copy=True)
        if (
            differs := np.abs(table.exposure - units.exposure[codes]) > 1e-9 * table.exposure
        ).any():
            raise InputError(
                f"The exposure differs between the rows of one unit, in "
                f"{rows(table.ids, differs, table.exposure)}. To add up exposures as well as "
                f"counts, give {option('sum_repeats')} instead. If some rows share one and others "
                "do not, add the column that parts them to the id or the strata."
            )
    units.hidden = np.bincount(codes, table.hidden) > 0
    if (noted := table.notes != "").any():
        notes = pd.Series(table.notes[noted]).groupby(codes[noted]).unique()
        units.notes[notes.index] = ["; ".join(own) for own in notes]
    cells.check_count_limit(units.lower, units.upper, units.ids, "the summed count")
    return units


def warn_of_shared_exposure(table: Rows) -> None:
    """Warn before exposures are summed, if each unit's rows seem to be the same people."""
    if table.ids.duplicated().any() and mostly_repeat(table.exposure, group_codes(table.ids)):
        warn(
            "Each unit's rows repeat one exposure, which was added up once a row. That suits "
            "periods. If they are the same people, as with causes, it makes the rates too low: "
            f"give {option('sum_counts')} instead."
        )


def one_row_an_id(table: Rows, frame: pd.DataFrame, spec: DataSpec) -> Rows:
    """Sum or refuse repeats, as the options say."""
    if not spec.sums_rows:
        refuse_repeats(table, frame, spec.measures)
        return table
    refuse_blanks(table.ids)
    if finding := namesakes(frame, table.ids, spec):
        warn(f"Rows were added up, though {finding}")
    if spec.sum_repeats and len(spec.measures) > 1:
        warn_of_shared_exposure(table)
    return summed(table, one_exposure=spec.sum_counts)
