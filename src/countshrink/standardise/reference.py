"""The rates that units are compared with: pooled from the data, or given."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from countshrink.common.arrays import Array
from countshrink.common.messages import listing, rows, shown
from countshrink.errors import InputError
from countshrink.read.columns import column, first_rows, group_codes
from countshrink.read.files import as_frame
from countshrink.read.names import candidates, find
from countshrink.read.numbers import Style
from countshrink.read.request import Request
from countshrink.read.values import read_numbers, refuse_cells
from countshrink.standardise.labels import as_rates_frame, stratum_keys, stratum_labels
from countshrink.standardise.pooling import ByStratum
from countshrink.standardise.standards import standard_weights


@dataclass(frozen=True)
class Reference:
    """What standardising compares units with. A saved fit keeps it, as JSON."""

    #: The column of people at risk.
    population: str
    #: Each stratum's labels, by column, and its rate.
    labels: dict[str, list[str]]
    rates: list[float | None]
    #: What turns a ratio into a standardised rate: the crude rate, or the pooled direct rate.
    overall_rate: float
    #: ``"pooled"`` from the data, from a ``"reference"`` population, or that ``"applied"`` to ours.
    source: str
    #: Under direct standardisation: the standard in words, each stratum's band, and the bands.
    standard: str = ""
    band_of: list[int] = field(default_factory=list)
    band_weights: list[float] = field(default_factory=list)
    band_rates: list[float] = field(default_factory=list)


class StratumRows(NamedTuple):
    """Rows of a unit and a stratum: the stratum's labels, the count's range, and the people."""

    labels: pd.DataFrame
    lower: Array
    upper: Array
    people: Array
    count_name: str
    people_name: str
    #: The encoding of other files that are not Unicode.
    code_page: str | None = None


def _numbered(labels: pd.DataFrame) -> np.ndarray:
    return group_codes(stratum_keys(labels).to_frame(index=False))


def rates_by_row(cells: StratumRows, given: Any) -> tuple[Array, float | None]:
    """The rate of each row's stratum, and the crude rate of a ``given`` reference population."""
    if given is not None:
        return _given_rates(given, cells)
    stratum = _numbered(cells.labels)
    pooled = ByStratum(stratum, stratum, cells.lower, cells.upper, cells.people).rates()
    return pooled[stratum], None


def find_reference(cells: StratumRows, standard: Any, given: Any) -> Reference:
    """The reference for these rows, under any ``standard`` or ``given`` rates."""
    weights = None
    if standard is not None:
        weights = standard_weights(standard, cells.labels, cells.people_name, cells.code_page)
        cells = cells._replace(labels=cells.labels[weights.strata])
    rates, crude = rates_by_row(cells, given)
    stratum = _numbered(cells.labels)
    first = first_rows(stratum)
    people = np.where(np.isnan(rates), 0.0, np.nan_to_num(cells.people))
    if given is None:  # As in the pooled rates, so that this is all events over all people.
        people[np.isnan(cells.lower)] = 0.0
    reference = Reference(
        population=cells.people_name,
        labels=cells.labels.iloc[first].to_dict("list"),
        rates=[],
        overall_rate=np.nan,
        source="pooled" if given is None else "reference" if crude else "applied",
    )
    if weights is not None:
        reference = replace(
            reference,
            standard=weights.text,
            band_of=weights.band_of[first].tolist(),
            band_weights=weights.weights.tolist(),
        )
    reference = with_rates(reference, rates[first], np.bincount(stratum, people))
    return replace(reference, overall_rate=crude or reference.overall_rate)


def with_rates(reference: Reference, rates: Array, people: Array) -> Reference:
    """With each stratum's rate, and the overall rates that follow from its people."""
    events = np.nan_to_num(rates) * people
    reference = replace(
        reference,
        rates=[None if np.isnan(rate) else rate for rate in rates.tolist()],
        overall_rate=float(events.sum() / max(people.sum(), 1e-300)),
    )
    if not reference.standard:
        return reference
    bands = len(reference.band_weights)
    totals = [np.bincount(reference.band_of, values, bands) for values in (events, people)]
    band_rates = totals[0] / np.maximum(totals[1], 1e-300)
    overall_rate = float(reference.band_weights @ band_rates)
    return replace(reference, overall_rate=overall_rate, band_rates=band_rates.tolist())


def _given_rates(reference: Any, cells: StratumRows) -> tuple[Array, float | None]:
    """The supplied rate of each row's stratum, and the reference's crude rate if it has people."""
    keys = cells.labels
    strata = list(keys.columns)
    request = Request(text=strata, code_page=cells.code_page)
    try:
        frame, style = as_frame(as_rates_frame(reference, strata, "rate"), request)
        labels = stratum_labels(frame, strata)
        rates, people = _read_rates(frame, labels, style, cells.count_name, cells.people_name)
    except InputError as error:
        raise InputError(f"In the reference rates: {error}") from None
    if not (known := stratum_keys(labels)).is_unique:
        raise InputError(f"The reference rates repeat {rows(labels, known.duplicated())}.")
    place = known.get_indexer(stratum_keys(keys))
    found = np.append(rates, np.nan)[place]
    if (lacking := np.isnan(found) & (cells.people != 0)).any():
        absent = keys[lacking].drop_duplicates()
        raise InputError(
            f"The reference rates lack {listing(strata)} of "
            f"{rows(absent, np.ones(len(absent)))}. Spell each stratum as the data do."
        )
    observed = np.nansum(cells.lower)
    expected = np.nansum(found * cells.people)
    if expected > 30 * max(observed, 1):
        raise InputError(
            f"The reference rates expect {expected:,.0f} events, over 30 times as many as there "
            f"are. Rates must be per one unit of '{shown(cells.people_name)}', not per 1,000 or "
            "100,000."
        )
    used = np.unique(place[~np.isnan(found)])
    if people is None or not people[used].sum() > 0:
        return found, None
    return found, float(np.average(rates[used], weights=people[used]))


def _read_rates(
    frame: pd.DataFrame, labels: pd.DataFrame, style: Style, count: str, exposure: str
) -> tuple[Array, Array | None]:
    """Each stratum's rate, and its people if they are given."""

    def read(name: str) -> Array:
        values = read_numbers(frame[find(frame.columns, name)], labels, style, ())
        refuse_cells(column(frame, name), values < 0, labels, "zero or more")
        return values

    people = read(exposure) if candidates(frame.columns, exposure) else None
    if people is None or candidates(frame.columns, "rate"):
        return read("rate"), people
    return read(count) / np.where(people > 0, people, np.nan), people
