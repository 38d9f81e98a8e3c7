"""Standard populations, and the weight that one gives each of the data's strata."""

from __future__ import annotations

import os
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array
from countshrink.common.messages import listing, rows, shown, warn
from countshrink.errors import InputError
from countshrink.read.columns import first_rows, group_codes
from countshrink.read.files import as_frame
from countshrink.read.names import candidates, fold
from countshrink.read.request import Request
from countshrink.read.values import read_numbers, refuse_cells
from countshrink.standardise.ages import Band, read_bands, shared_bands
from countshrink.standardise.labels import as_rates_frame, stratum_keys, stratum_labels


class Bundled(NamedTuple):
    """A standard's title, the age at which each band starts, and the people in it."""

    title: str
    starts: list[int]
    people: list[int]


# fmt: off
STANDARDS = {
    # The standard million of the National Center for Health Statistics.
    "us2000": Bundled(
        "the US 2000 standard", [0, 1, *range(5, 90, 5)],
        [13818, 55317, 72533, 73032, 72169, 66478, 64529, 71044, 80762, 81851, 72118, 62716, 48454,
         38793, 34264, 31773, 26999, 17842, 15508],
    ),
    # Eurostat (2013), Revision of the European Standard Population.
    "esp2013": Bundled(
        "the European 2013 standard", [0, 1, *range(5, 100, 5)],
        [1000, 4000, 5500, 5500, 5500, 6000, 6000, 6500, 7000, 7000, 7000, 7000, 6500, 6000, 5500,
         5000, 4000, 2500, 1500, 800, 200],
    ),
    # Ahmad and others (2001), Age Standardization of Rates. As published, these sum to 100,035.
    "who2000": Bundled(
        "the WHO world standard", [*range(0, 105, 5)],
        [8860, 8690, 8600, 8470, 8220, 7930, 7610, 7150, 6590, 6040, 5370, 4550, 3720, 2960, 2210,
         1520, 910, 440, 150, 40, 5],
    ),
}
# fmt: on
_ALIASES = {"us": "us2000", "esp": "esp2013", "who": "who2000", "whoworld": "who2000"}
_ALIASES |= {f"{name}2013": "esp2013" for name in ("eu", "euro", "europe", "european")}
_WEIGHT_NAMES = ("weight", "standard", "standard population", "population")


class Weights(NamedTuple):
    """The strata that a standard covers, each row's band, and weights that sum to 1."""

    strata: list[str]
    band_of: np.ndarray
    weights: Array
    text: str


def _age_column(keys: pd.DataFrame) -> str:
    names = list(keys.columns)
    found = names if len(names) == 1 else [n for n in names if fold(n).startswith("age")]
    if len(found) != 1:
        raise InputError(
            f"It is not clear which of {listing(names)} holds the ages. Give that one alone as "
            "the strata, or name it 'age'."
        )
    return found[0]


def _bundled(standard: Any) -> Bundled | None:
    if not isinstance(standard, str):
        return None
    name = fold(standard).replace(" ", "")
    if found := STANDARDS.get(_ALIASES.get(name, name)):
        return found
    if standard != "-" and not os.path.exists(os.path.expanduser(standard)):
        raise InputError(
            f"The standard '{shown(standard)}' is not a file, nor one of {listing(STANDARDS)}."
        )
    return None


def _read(
    standard: Any, keys: pd.DataFrame, exposure: str, code_page: str | None
) -> tuple[pd.DataFrame, Array]:
    """A user's standard: its labels, under the data's names for them, and its people."""
    strata = list(keys.columns)
    standard = as_rates_frame(standard, strata, "weight")
    frame, style = as_frame(standard, Request(text=strata, code_page=code_page))
    shared = [name for name in strata if candidates(frame.columns, name)]
    if not shared and frame.shape[1] == 2:
        shared = [_age_column(keys)]
        frame, style = as_frame(standard, Request([str(frame.columns[0])], code_page=code_page))
        frame = frame.set_axis([*shared, frame.columns[1]], axis=1)
    rest = [name for name in frame.columns if fold(name) not in map(fold, shared)]
    named = [found for name in (*_WEIGHT_NAMES, exposure) for found in candidates(rest, name)]
    if not shared or not (named or len(rest) == 1):
        raise InputError(
            f"It has the columns {listing(frame.columns)}. Give it the strata, {listing(strata)}, "
            "and a column 'population' or 'weight'."
        )
    labels = stratum_labels(frame, shared)
    column = frame[(named or rest)[0]]
    people = read_numbers(column, labels, style, ())
    refuse_cells(column, ~(people >= 0), labels, "a number, zero or more")
    if (repeats := stratum_keys(labels).duplicated()).any():
        raise InputError(f"It repeats {rows(labels, repeats)}. Give each stratum one row.")
    return labels, people


def _as_shared_ages(ours: pd.Series, theirs: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Both sides' labels as shared bands. Those of the standard that the data lack are empty."""
    name = f"'{shown(ours.name)}'"
    own = read_bands(ours.unique(), name)
    standard = read_bands(theirs.unique(), "the standard")
    bands = shared_bands(own.values(), standard.values(), name)

    def merged(side: dict[str, Band]) -> dict[str, str]:
        return {k: next((str(b) for b in bands if b.holds(band)), "") for k, band in side.items()}

    return ours.map(merged(own)), theirs.map(merged(standard))


def _title(standard: Any, labels: pd.DataFrame, people: Array) -> str:
    """A user's standard is known by its file, or else by the weights of its first strata."""
    if isinstance(standard, str | os.PathLike) and standard != "-":
        return f"the standard in {shown(os.path.basename(standard))}"
    shares = [f"{share:.1%}" for share in people / people.sum()]
    return f"a standard with weights for {rows(labels, people >= 0, shares).partition(' ')[2]}"


def standard_weights(
    standard: Any, keys: pd.DataFrame, exposure: str, code_page: str | None = None
) -> Weights:
    """Match a standard to ``keys``, which are the strata of the data's rows, as text."""
    if bundled := _bundled(standard):
        ages = [str(Band(*ends)) for ends in pairwise([*bundled.starts, np.inf])]
        labels = pd.DataFrame({_age_column(keys): ages})
        people = np.array(bundled.people, float)
    else:
        try:
            labels, people = _read(standard, keys, exposure, code_page)
        except InputError as error:
            raise InputError(f"In the standard: {error}") from None
    if ignored := [name for name in keys if name not in labels]:
        warn(
            f"The standard has no weights for {listing(ignored)}, so rows are summed over that, "
            f"and rates are adjusted for {listing(labels.columns)} alone."
        )
    keys = keys[list(labels.columns)].copy()
    given = labels.copy()
    for name in labels:
        absent = ~keys[name].str.lower().isin(labels[name].str.lower())
        if bundled or (absent.any() and labels[name].str.contains(r"\d").all()):
            keys[name], labels[name] = _as_shared_ages(keys[name], labels[name])
    band_of = group_codes(stratum_keys(keys).to_frame(index=False))
    bands = keys.iloc[first_rows(band_of)]
    place = stratum_keys(bands).get_indexer(stratum_keys(labels))
    weights = np.bincount(place + 1, people, len(bands) + 1)[1:]
    if (lacking := ~np.isin(np.arange(len(bands)), place) | (not weights.any())).any():
        raise InputError(
            f"The standard has no weight for {listing(labels.columns)} of {rows(bands, lacking)}. "
            "Spell each stratum as the data do."
        )
    title = bundled.title if bundled else _title(standard, given, people)
    text = f"{title}, in {len(bands):,} bands"
    if (share := weights.sum() / people.sum()) < 1 - 1e-9:
        text += f" that hold {100 * share:.3g}% of its people"
        warn(
            f"The data lack the standard's {rows(given, place < 0)}. So the rates are of the other "
            "strata alone, and do not compare with rates for the whole population."
        )
    return Weights(list(labels.columns), band_of, weights / weights.sum(), text)
