"""The user's own words for a unit, a count and an exposure."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

from countshrink.checks.structure import ignored_period, period_word
from countshrink.data.counts import Counts
from countshrink.errors import InputError

_ROLES = ("unit", "count", "exposure")
_KINDS = re.compile(
    r"county|town(ship)?|city|village|municipality|district|borough|parish|ward|tract|area|region"
    r"|state|province|country|neighbou?rhood|authority|hospital|clinic|practice|school|site|drug"
)
#: Names of ids that do not say what they name.
_LABELS = re.compile(r"id|code|name|key|label|index|number|no|unit|column|fips|geo(id)?|.{1,3}")


@dataclass(frozen=True)
class Nouns:
    """What one unit is called, and what many are."""

    one: str
    many: str

    @classmethod
    def of(cls, text: str) -> Nouns:
        """From ``"county"``, or from ``"person,people"``."""
        one, _, many = (part.strip() for part in text.partition(","))
        regular = re.sub(r"(?<=[^aeiou])y$", "ie", one) + "e" * bool(
            re.search("([sxz]|[cs]h)$", one)
        )
        return cls(one, many or f"{regular}s")

    @classmethod
    def guessed(cls, ids: list[str], mapped: bool) -> Nouns:
        """From the names of the id columns, of which the last is taken for the finest."""
        names = [re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", n).lower()) for n in ids]
        kinds = [next((word for word in words if _KINDS.fullmatch(word)), "") for words in names]
        if len(ids) > 1 and not all(kinds):
            return cls.of("pair" if len(ids) == 2 and "drug" in kinds else "row")
        plain = [word for word in names[-1] if not _LABELS.fullmatch(word)]
        own = plain[0] if len(plain) == 1 and ids[-1].isascii() and plain[0][-1] != "s" else ""
        return cls.of(kinds[-1] or own or ("place" if mapped else "row"))

    def counted(self, many: int) -> str:
        return self.one if many == 1 else self.many

    def put_into(self, text: str, kept: re.Pattern[str] | None = None) -> str:
        """The text with these nouns for "unit", except within the user's own names, ``kept``."""

        def noun(found: re.Match[str]) -> str:
            if any(start <= found.start("noun") < stop for start, stop in spans):
                return found[0]
            words = self.many if found["many"] else self.one
            if found["article"]:
                words = f"a{'n' * bool(re.match('[aeio]', words, re.IGNORECASE))} {words}"
            return words[0].upper() + words[1:] if found[0][0].isupper() else words

        spans = [found.span() for found in kept.finditer(text)] if kept else []
        return re.sub(r"\b(?P<article>[Aa] )?(?P<noun>[Uu]nit)(?P<many>s)?\b", noun, text)


def unit_periods(counts: Counts, unit: Nouns | None = None) -> Nouns | None:
    """Such as "county-year", where a unit's periods are fitted as separate units."""
    if (period := ignored_period(counts)) is None:
        return None
    unit = unit or Nouns.guessed([str(name) for name in counts.ids if name != period], False)
    if unit.one.endswith(word := period_word(period)):
        return unit
    return Nouns.of(f"{'unit' if unit.one == 'row' else unit.one}-{word}")


def checked_nouns(nouns: str | Mapping[str, str] | None) -> dict[str, str]:
    """The option ``nouns``, by role. A text alone is the unit's."""
    given = {"unit": nouns} if isinstance(nouns, str) else {} if nouns is None else nouns
    if not isinstance(given, Mapping) or not all(
        role in _ROLES and isinstance(noun, str) and noun.partition(",")[0].strip()
        for role, noun in given.items()
    ):
        raise InputError(
            f"{nouns!r} gives no nouns. Write --noun county or --noun count=deaths (in Python, "
            "nouns='county' or nouns={'count': 'deaths'}). The roles are unit, count and exposure."
        )
    return dict(given)
