"""What a source has hidden, as its notes or a clear gap in its counts show.

Agencies mark small counts as suppressed, or leave their rows out. Ignoring either raises the rates.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from countshrink.common.arrays import Array
from countshrink.common.limits import LARGEST_THRESHOLD
from countshrink.common.messages import option, shown
from countshrink.data.spec import DataSpec
from countshrink.errors import InputError

#: CDC WONDER hides counts under this, or under a larger number in some of its data sets.
_WONDER_THRESHOLD = 10
#: Where the least count is this large, no row can have been near to being left out.
_FAR_FROM_THE_EDGE = 30
#: A gap is clear if so many counts lie just above it.
_CROWD = 3
#: A table is cut off if any Poisson population would put this many rows just below its least count.
_MISSED_ROWS = 6

_HIDES = r"suppress|withh[eo]ld|mask|confiden|censor|redact|hidden|not shown|stands? for"
_WORDS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten")
_N = r"(?<![\d.,])(\d{1,2})(?![\d%]|[.,]\d)"
_RULES = {  # A phrase, and what to take from its last number to reach the range's end.
    rf"(?:<|\b(?:less than|fewer than|under|below)) ?{_N}": 1,
    rf"(?:<=|≤|less than or equal to) ?{_N}": 0,
    rf"{_N} or (?:less|fewer)": 0,
    rf"\b[01] ?(?:[-–]|to|and|through) ?{_N}": 0,
}


@dataclass(frozen=True)
class Listing:
    """A column of counts: those that are known, and the marks that stand for others."""

    name: str
    counts: Array
    marks: list[str]
    notes: list[str]
    #: Whether some cell is a range, such as ``<5``.
    has_ranges: bool

    @property
    def least(self) -> float:
        """The least count above zero."""
        return float(self.counts[self.counts > 0].min(initial=np.inf))

    @property
    def has_zeros(self) -> bool:
        return bool((self.counts == 0).any())

    def within(self, start: float, stop: float) -> int:
        return int(((self.counts >= start) & (self.counts < stop)).sum())

    @property
    def has_gap(self) -> bool:
        """Whether several counts lie just above a usual threshold, and none from 1 up to it."""
        least = self.least
        return 3 <= least <= LARGEST_THRESHOLD and self.within(least, 2 * least) >= _CROWD

    @property
    def is_cut_off(self) -> bool:
        """Whether rows crowd at the least count, as no mixture of Poisson counts allows.

        Under any such mixture, the rows in three stretches of counts have a lower bound on the
        first, given the second and the third (Chao 1984).
        """
        least = self.least
        whole = (self.counts == np.rint(self.counts)).all()
        if self.has_zeros or self.has_ranges or not whole or least > LARGEST_THRESHOLD:
            return False
        width = round(np.sqrt(least))
        near, far = (self.within(least + k * width, least + (k + 1) * width) for k in (0, 1))
        rounded = np.gcd.reduce(self.counts.astype(np.int64)) > 1
        missed = 0.4 * (near - 1.5 * np.sqrt(near)) ** 2 / (far + np.sqrt(far) + 1)
        return bool(far and not rounded and missed >= _MISSED_ROWS)

    def stated_end(self) -> int | None:
        """The largest hidden count, if the notes or the marks state one that the counts allow."""
        text = " ".join(" ".join([*self.notes, *(f". {mark}" for mark in self.marks)]).split())
        text = re.sub(rf"\b({'|'.join(_WORDS)})\b", lambda w: str(_WORDS.index(w[0])), text.lower())
        ends = [
            int(number) - less
            for sentence in re.split(r"[.;](?: |$)", text)
            if re.search(_HIDES, sentence)
            for phrase, less in _RULES.items()
            for number in re.findall(phrase, sentence)
        ]
        return max((end for end in ends if 0 < end < self.least), default=None)


def hidden_kinds(notes: Iterable[str]) -> set[str]:
    """Which of zero and suppressed rows the notes of a CDC WONDER export say that it leaves out."""
    text = " ".join(" ".join(notes).split()).lower()
    hidden = re.findall(r"rows with (zero|suppressed)\b[^.]{0,60} are hidden", text)
    return {*hidden, *re.findall(r"show (zero|suppressed)(?: values)?:\s*false", text)}


def shown_range(listing: Listing) -> tuple[int, str] | None:
    """The largest suppressed count and what shows it, if anything does."""
    if (end := listing.stated_end()) is not None:
        return end, "as the file's notes state"
    if listing.has_gap:
        return int(listing.least) - 1, f"since the counts that are shown start at {listing.least:g}"
    return None


def refuse_marks(listing: Listing, where: str, truncated: int) -> InputError:
    """The error for marks whose range nothing shows."""
    start = max(truncated, 1)
    end = (
        listing.least - 1 if max(5, start + 1) <= listing.least <= LARGEST_THRESHOLD else start + 8
    )
    return InputError(
        f"'{shown(listing.name)}' is suppressed in {where}, and nothing in the table shows which "
        "counts that hides. Leaving small counts out would raise the rates. Give the range that "
        f"the source states, as in {option('suppressed', f'{start}-{end:.0f}')}. If they are "
        f"hidden whatever their size, leave them out with {option('missing', listing.marks)}."
    )


def shown_truncation(listing: Listing, summed: bool) -> tuple[int, str] | None:
    """The least count that could be listed and what shows it, if rows were left out.

    The model cannot allow for lost rows that would have been ``summed``, or for a hole.
    """
    kinds = hidden_kinds(listing.notes)
    least = listing.least
    end = listing.stated_end()
    small_hidden = "suppressed" in kinds and not (listing.marks or listing.has_ranges)
    small_hidden &= least >= _WONDER_THRESHOLD or listing.has_gap or end is not None
    if least >= _FAR_FROM_THE_EDGE and not listing.marks:
        return None
    if not small_hidden and ("zero" not in kinds or listing.has_zeros):
        cut = not (summed or listing.marks) and listing.is_cut_off
        return (int(least), BY_GAP) if cut else None
    if summed or listing.has_zeros:
        raise InputError(
            f"The file's notes say that {' and '.join(sorted(kinds))} rows are left out, and its "
            "counts agree. That raises the rates, and the model cannot allow for it "
            f"{'in rows that are summed' if summed else 'while zeros are listed'}. Export it again "
            f"with those rows shown. If no row was left out, give {option('truncated', 0)}."
        )
    if not small_hidden:
        return 1, _BY_NOTES
    if end is None:
        end = int(least) - 1 if listing.has_gap else _WONDER_THRESHOLD - 1
    return end + 1, _BY_NOTES


#: What shows a truncation.
BY_GAP = "since many rows have that count or a little more, and none has less"
_BY_NOTES = "as the file's notes and its counts show"


def statements(spec: DataSpec, masked_below: int = 0) -> list[str]:
    """What was assumed of hidden counts, less what a mask covers."""
    lines = []
    if (why := spec.assumed.get("suppressed")) and (hidden := spec.suppressed):
        low, high = hidden.split("-")
        if int(high) >= masked_below:
            lines.append(
                f"Suppressed counts were fitted as {low} to {high}, {why}. If the source states "
                "another range, give it as --suppressed (in Python, suppressed=)."
            )
    if why := spec.assumed.get("truncated"):
        lines.append(
            f"The table was fitted as listing only counts from {spec.truncated}, {why}. "
            f"If no row was left out, give {option('truncated', 0)}."
        )
    return lines
