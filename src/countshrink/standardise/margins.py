"""Expected counts from the margins of a two-way table, such as drugs by adverse events."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array
from countshrink.read.names import fold

GRAND_TOTAL = "grand_total"


_DRUG = re.compile(r"drug|product|substance|ingredient|medic|vaccine|vax")


_EVENT = re.compile(r"event|reaction|effect|symptom|outcome|\b(pt|ae|adr|term)\b")


class Side(NamedTuple):
    """Entries that add up to one side's totals. ``stratum`` and ``label`` are numbers from 0."""

    stratum: np.ndarray
    label: np.ndarray
    reports: Array


def with_expected(
    result: pd.DataFrame, id: list[str], places: list[Any], sides: list[Side], totals: Array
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
    result[GRAND_TOTAL] = totals.sum()
    return result


def own_expected(stratum: np.ndarray, labels: list[np.ndarray], counts: Array) -> Array:
    """What each row's own margins expect of it."""
    sums = pd.Series(counts)
    across, down = (sums.groupby([stratum, label]).transform("sum") for label in labels)
    return (across * down / sums.groupby(stratum).transform("sum")).to_numpy()


def drug_and_event(names: Sequence[str]) -> tuple[str, str]:
    """Two ids in that order: as they are given, unless their names say otherwise."""
    first, second = (bool(_DRUG.search(fold(n))) - bool(_EVENT.search(fold(n))) for n in names)
    return (names[1], names[0]) if second > first else (names[0], names[1])


class Margins(NamedTuple):
    """For each cell, the reports of its drug, those of its event, and all reports."""

    drug: Array
    event: Array
    total: Array
