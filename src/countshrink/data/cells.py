"""Read a column of counts or of exposures, and refuse what cannot be one."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from countshrink.common import limits
from countshrink.common.arrays import Array, Mask
from countshrink.common.messages import option, rows, shown, warn
from countshrink.data.spec import DataSpec
from countshrink.errors import InputError, keeping_warnings
from countshrink.read import marks, numbers
from countshrink.read.flags import Flags, parse_flagged
from countshrink.read.numbers import Style
from countshrink.read.ranges import count_range
from countshrink.read.values import A_COUNT, code_hint, is_code, read_numbers, refuse_cells


def _outcomes_as_counts(column: pd.Series) -> pd.Series:
    """With 1 for a yes, and 0 for a no."""
    if numbers.is_numeric(column) and column.dtype.kind != "b":
        return column
    text = numbers.as_text(column)
    yes, no = (numbers.among(text, words) for words in (("yes", "y", "true"), ("no", "n", "false")))
    return text.to_pandas().mask(yes, "1").mask(no, "0").set_axis(column.index).rename(column.name)


def read_counts(
    column: pd.Series, ids: pd.DataFrame, style: Style, spec: DataSpec, flags: Flags
) -> tuple[Array, Array, Mask]:
    """The bounds of each count, NaN where unknown, and which have a mark of suppression."""
    spec = spec.without_codes() if spec.makes_counts else spec
    if spec.trials is not None or spec.case_mix:
        column = _outcomes_as_counts(column)
    declared = is_code(column, spec.suppressed_mark)
    known = column.astype(object).mask(declared, "Suppressed") if declared.any() else column
    lower, odd, text, own_flags = parse_flagged(known, style, spec.missing)
    upper = lower.copy()
    hidden = np.zeros(len(lower), dtype=bool)
    if odd.any():
        encoded = text.dictionary_encode()
        which = encoded.indices.to_numpy()
        marked = numbers.matches(encoded.dictionary, marks.SUPPRESSED)
        cells = np.where(marked, spec.suppressed or "", encoded.dictionary.to_numpy(False))
        bounds = np.array([count_range(cell) or (np.nan, np.nan) for cell in cells], dtype=float)
        lower[odd], upper[odd] = bounds[which].T
        hidden[odd] = marked[which]
        unread = odd & np.isnan(lower) & ~hidden
        if spec.trials == 1 and unread.any():
            raise InputError(
                f"Column '{shown(column.name)}' is no outcome in {rows(ids, unread, column)}. "
                "Write 1 or yes for an event, and 0 or no for none. "
                + code_hint(column[unread].iloc[0], is_count=False)
            )
        refuse_cells(column, unread, ids, A_COUNT)
    if (negative := lower < 0).any():
        raise InputError(
            f"Column '{shown(column.name)}' has a negative count in {rows(ids, negative, lower)}. "
            + code_hint(shown(lower[negative][0]), is_count=True)
        )
    check_count_limit(lower, upper, ids, column.name)
    flags.add(column.name, own_flags)
    _warn_of_dashes(column[np.isnan(lower) & ~hidden], spec.missing)
    return lower + 0.0, upper + 0.0, hidden  # adding 0 turns -0 into 0


def peek_at_counts(
    column: pd.Series, ids: pd.DataFrame, style: Style, spec: DataSpec
) -> tuple[Array, Array, Mask] | None:
    """The same in silence, or None. Faults are reported when the counts are read in full."""
    with warnings.catch_warnings(), keeping_warnings(), suppress(InputError):
        warnings.simplefilter("ignore")
        return read_counts(column, ids, style, spec, Flags())
    return None


def _warn_of_dashes(unknown: pd.Series, missing: Sequence[str]) -> None:
    text = numbers.as_text(unknown)
    if len(dashes := text.filter(numbers.among(text, set(marks.DASHES) - set(missing)))):
        warn(
            f"A dash in '{shown(unknown.name)}' was read as missing. If it means none, give "
            f"{option('zero_mark', dashes[0].as_py())}. If it hides a small count, give "
            f"{option('suppressed_mark', dashes[0].as_py())}."
        )


def check_count_limit(lower: Array, upper: Array, ids: pd.DataFrame, name: Any) -> None:
    """Refuse counts past the limit."""
    top = np.where(np.isinf(upper), lower, upper)
    if (large := top > limits.COUNT).any():
        raise InputError(
            f"Column '{shown(name)}' is above {limits.COUNT:g}, the limit on counts, in "
            f"{rows(ids, large, top)}. Check that it is the column of counts."
        )


def read_exposure(
    column: pd.Series,
    ids: pd.DataFrame,
    style: Style,
    missing: Sequence[Any],
    flags: Flags | None = None,
) -> Array:
    """A column of exposures or expected counts."""
    values = read_numbers(column, ids, style, missing, flags)
    if (negative := values < 0).any():
        logarithm = np.nanmax(np.abs(values)) < 50 and (values % 1 > 0)[negative].any()
        raise InputError(
            f"Column '{shown(column.name)}' is negative in {rows(ids, negative, values)}, which an "
            "exposure cannot be. "
            + (
                "It looks like a logarithm. If it is one, give "
                f"{option('offset', str(column.name))} instead."
                if logarithm
                else code_hint(shown(values[negative][0]), is_count=False)
            )
        )
    return values


def read_offset(
    column: pd.Series,
    ids: pd.DataFrame,
    style: Style,
    missing: Sequence[Any],
    flags: Flags | None = None,
) -> Array:
    """The exposures whose logarithms a column holds. Minus infinity is an exposure of 0."""
    if numbers.is_numeric(column):
        zero = column.to_numpy(dtype=float, na_value=np.nan) == -np.inf
    else:
        zero = numbers.among(numbers.as_text(column), ("-inf", "-infinity"))
    values = read_numbers(column.mask(zero) if zero.any() else column, ids, style, missing, flags)
    if (large := np.abs(values) > np.log(limits.MAGNITUDE)).any():
        raise InputError(
            f"The offset '{shown(column.name)}' is too large for a logarithm in "
            f"{rows(ids, large, values)}. For the exposure itself, use "
            f"{option('exposure', str(column.name))} instead."
        )
    return np.where(zero, 0.0, np.exp(values))
