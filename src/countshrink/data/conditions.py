"""``where=``: choose rows by a column's value. A condition is compared, and never evaluated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from countshrink.common.arrays import Mask
from countshrink.common.messages import listing, option, shown, warn
from countshrink.errors import InputError
from countshrink.read import numbers
from countshrink.read.columns import column
from countshrink.read.names import as_list, candidates


class Condition(NamedTuple):
    """Keep the rows whose ``column`` is ``value``, or if not ``equal``, the others."""

    column: str
    value: str
    equal: bool = True

    def __str__(self) -> str:
        return f"{self.column}{'=' if self.equal else '!='}{self.value}"


def _parse(text: Any, columns: Sequence[Any]) -> Condition:
    """Split at the first sign that follows a column's name, since names and values may hold one."""
    signs = [k for k, mark in enumerate(text) if mark == "="] if isinstance(text, str) else []
    readings = [
        Condition(text[:k].removesuffix("!").strip(), text[k + 1 :].strip(), text[k - 1] != "!")
        for k in signs
    ]
    known = [one for one in readings if candidates(columns, one.column)]
    if not known and (not readings or readings[0].column[-1:] in "<>"):
        raise InputError(
            f"'{shown(text)}' is no condition. Write COLUMN=VALUE or COLUMN!=VALUE, and repeat it "
            "for more values. In Python, a dict of columns and values serves too."
        )
    return (known or readings)[0]


def read_conditions(where: Any, columns: Sequence[Any]) -> list[Condition]:
    """From a text, a list of them, or a dict that has a value or a list for each column."""
    if not isinstance(where, Mapping):
        return [_parse(text, columns) for text in as_list(where)]
    listed = {str(name): [v] if v is None else as_list(v) for name, v in where.items()}
    if empty := [name for name, values in listed.items() if not values]:
        raise InputError(f"where lists no value for {listing(empty)}.")
    return [Condition(name, numbers.spell(v).strip()) for name in listed for v in listed[name]]


def _as_text(values: pd.Series) -> pa.Array:
    return pc.replace_substring_regex(numbers.as_text(values), r" 00:00:00$", "")


def _matching(values: pd.Series, value: str) -> Mask:
    """The cells that have this value, in any case, or as a number."""
    text = _as_text(values)
    value = value.removesuffix(" 00:00:00")
    found = pc.equal(text, value).to_numpy(zero_copy_only=False) | numbers.among(text, [value])
    if numbers.is_numeric(values) and values.dtype.kind != "b":
        number = pd.to_numeric(pd.Series([value]), errors="coerce").dropna()
        return found | values.isin(number).to_numpy(bool)
    return found


def meeting(frame: pd.DataFrame, conditions: Sequence[Condition]) -> Mask:
    """The rows that meet the conditions on every column. One column's values are alternatives."""
    keep = np.ones(len(frame), dtype=bool)
    named = [(column(frame, one.column), one) for one in conditions]
    for name in dict.fromkeys(values.name for values, _ in named):
        own = [(v, one, _matching(v, one.value)) for v, one in named if v.name == name]
        wanted = [found for _, one, found in own if one.equal]
        for values, one, found in own:
            if not found.any():
                known = listing(_as_text(values).unique().to_pylist(), 12)
                finding = f"{option('where', str(one))} matched no row. '{shown(name)}' is {known}."
                if one.equal and not np.any(wanted):
                    raise InputError(finding)
                warn(finding)
            keep &= one.equal | ~found
        keep &= np.any(wanted, axis=0) if wanted else True
    if not keep.any():
        raise InputError(f"No row meets all of {listing(conditions, 12)}. Leave one out.")
    return keep
