"""Read age bands as people spell them, and fit two sets of them together."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

from countshrink.common.messages import listing, shown
from countshrink.errors import InputError

_FILLER = re.compile(r"age[ds]?|group|years?|yrs?|\bold\b|\bof\b|^[xy](?![a-z])|(?<=\d)y\b")
_RANGE = re.compile(r"(\d+)(?:[-–—.]|to|through)?\s(\d+)|(\d+)(?:[-–—.]|to|through)(\d+)")
#: As R's and pandas' ``cut`` write them.
_INTERVAL = re.compile(r"([\[(])(-?\d+(?:\.\d+)?|-inf),(\d+(?:\.\d+)?|inf)([\])])")
#: Eurostat's name for the last band, which starts where the others end.
_OPEN = "open"
_BELOW = re.compile(r"(?:<|under|lt|lessthan|below|youngerthan)\.?(\d+)")
_UP_TO = re.compile(r"(?:<=|≤|upto)(\d+)|(\d+)(?:and|or|&)(?:under|younger|less)")
_FROM = re.compile(r"(?:>=|≥|ge)(\d+)\+?|(\d+)(?:\+|plus|(?:and|or|&)(?:over|older|above|more|up))")
_ABOVE = re.compile(r"(?:>|over|above|olderthan)\.?(\d+)")
#: Consecutive numbers that stop before this may be codes for bands, and not ages.
_MOST_CODES = 25
#: A last band that is written as a number or a range has no end, from these ages.
_OPEN_START, _OPEN_END = 80, 110


class Band(NamedTuple):
    """The ages from ``start`` up to, but not including, ``stop``."""

    start: float
    stop: float

    def __str__(self) -> str:
        if self.stop == math.inf:
            return f"{self.start:g}+"
        return f"{self.start:g}" + f"-{self.stop - 1:g}" * (self.stop > self.start + 1)

    def holds(self, other: Band) -> bool:
        """Whether every age of ``other`` is in this band."""
        return self.start <= other.start and other.stop <= self.stop


def _numbers(pattern: re.Pattern[str], text: str) -> list[float]:
    found = pattern.fullmatch(text)
    return [float(group) for group in found.groups() if group] if found else []


def _bare(label: str) -> str:
    """A label without its words for age, and with a space only between two numbers."""
    text = " ".join(_FILLER.sub(" ", label.casefold().replace("_", " ")).split())
    return re.sub(r"(?<!\d) | (?!\d)", "", text)


def _from_starts(starts: dict[str, float], name: str) -> dict[str, Band]:
    """Plain numbers: each runs to the next."""
    ages = sorted(set(starts.values()))
    if len(ages) < 2 or ages[-1] - ages[0] + 1 == len(ages) <= _MOST_CODES:
        raise InputError(
            f"The numbers in {name} may be ages, or codes for bands of ages. Write each as its "
            "ages, such as 0-4, 5-9 and 85+, or 7-7 for a single year."
        )
    last = math.inf if ages[-1] >= _OPEN_START else 2 * ages[-1] - ages[-2]
    stops = dict(pairwise([*ages, last]))
    return {label: Band(start, stops[start]) for label, start in starts.items()}


def _whole_years(opening: str, low: str, high: str, closing: str) -> Band:
    """The completed years in an interval. One that is open at 0 is meant to hold the newborn."""
    start = max(float(low), 0)
    stop = min(float(high), _OPEN_END)
    return Band(
        math.floor(start) + 1 if opening == "(" and start > 0 else math.ceil(start),
        math.floor(stop) + 1 if closing == "]" else math.ceil(stop),
    )


def read_bands(labels: Iterable[str], name: str) -> dict[str, Band]:
    """Each label's band. ``name`` says where the labels are from."""
    texts = {label: _bare(label) for label in labels}
    if all(text.isdecimal() for text in texts.values()):
        return _from_starts({label: float(text) for label, text in texts.items()}, name)
    ranges = {label: ends for label, text in texts.items() if (ends := _numbers(_RANGE, text))}
    # In 0-5, 5-10 and so on, each band stops short of its second number.
    neighbours = list(pairwise(sorted(set(map(tuple, ranges.values())))))
    shared = bool(neighbours) and all(one[0] < one[1] == other[0] for one, other in neighbours)
    bands = {label: Band(low, high + (not shared)) for label, (low, high) in ranges.items()}
    for label, text in texts.items():
        if text.isdecimal():
            bands[label] = Band(float(text), float(text) + 1)
        elif interval := _INTERVAL.fullmatch(text):
            bands[label] = _whole_years(*interval.groups())
        elif ends := _numbers(_BELOW, text):
            bands[label] = Band(0, ends[0])
        elif ends := _numbers(_UP_TO, text):
            bands[label] = Band(0, ends[0] + 1)
        elif ends := _numbers(_FROM, text):
            bands[label] = Band(ends[0], math.inf)
    stops = {band.stop for band in bands.values()}
    for label, text in texts.items():
        if ends := _numbers(_ABOVE, text):  # After 80-84, both >84 and >85 are 85+.
            bands[label] = Band(ends[0] + (ends[0] not in stops), math.inf)
        elif text == _OPEN and stops:
            bands[label] = Band(max(stops), math.inf)
    if odd := [key for key in texts if key not in bands or bands[key].start >= bands[key].stop]:
        raise InputError(
            f"In {name}, {listing(odd)} cannot be read as ages in years. Write them as in <1, 1-4 "
            "and 85+, and remove any rows of unknown age or of all ages."
        )
    bands = {k: b._replace(stop=math.inf) if b.stop >= _OPEN_END else b for k, b in bands.items()}
    for one, other in pairwise(sorted(bands, key=bands.__getitem__)):
        if bands[one] != bands[other] and bands[one].stop > bands[other].start:
            raise InputError(
                f"In {name}, the ages '{shown(one)}' and '{shown(other)}' overlap. Keep one set of "
                "bands, in which each age is counted once."
            )
    return bands


def shared_bands(ours: Iterable[Band], standard: Iterable[Band], name: str) -> list[Band]:
    """The data's and the standard's bands, each merged where the other's are wider."""
    ours = sorted(set(ours))
    standard = sorted(set(standard))
    found = set()
    for band in ours:
        wider = next((other for other in standard if other.holds(band)), band)
        for side in (ours, standard):
            inside = [other for other in side if wider.holds(other)]
            edges = [wider.start, *(edge for other in inside for edge in other), wider.stop]
            if edges[::2] != edges[1::2]:
                near = [b for b in standard if b.start < band.stop and band.start < b.stop]
                theirs = listing(near if len(near) < 3 else [near[0], near[-1]]) or "none for them"
                raise InputError(
                    f"The ages {band} in {name} do not nest with the standard's bands, which have "
                    f"{theirs}. Regroup the data to start and end where bands of the standard do, "
                    "or give a table of your own as the standard."
                )
        found.add(wider)
    return sorted(found)
