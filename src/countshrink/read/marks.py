"""What agencies write in place of a number, or beside one.

The patterns suit both Python's regular expressions and Arrow's.
"""

from __future__ import annotations

import re

DASHES = ("-", "--", "---", "–", "—")
_MISSING = (
    *DASHES,
    *("", "na", "n/a", "n.a.", "n.a", "nan", "null", "none", "<na>", "\\n", ".", "..", "...", "…"),
    *(":", "?", "k.a.", "n/d", "n.d.", "(na)", "(x)", "[x]", "[z]", "[w]"),
    *("#n/a", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"),
)
_SUPPRESSED = (
    *("supp", "supp.", "dsu", "ds", "lne", "*", "**", "***", "†", "‡", "^", "~", "x", "s", "c"),
    *("(s)", "(d)", "(c)", "(*)", "[c]", "[s]", "[low]", "np", "n.p."),
)


def _any_of(words: tuple[str, ...]) -> str:
    return "|".join(re.sub(r"([\\.?*^()\[\]])", r"\\\1", word) for word in words)


#: A value that is not known. Eurostat follows its colon with flags, of which c is confidential.
MISSING = (
    rf"(?i)^({_any_of(_MISSING)}|: ?[abd-z]{{1,3}}|[(\[]?((data|value|count) (is |are )?)?"
    r"(missing|unknown|unavailable|not (available|applicable|collected|reported|known)"
    r"|no data|no (data|value) (available|reported))( data)?[)\].]?)$"
)
#: A value that is known, and hidden.
SUPPRESSED = (
    rf"(?i)^({_any_of(_SUPPRESSED)}|: ?[a-z]{{0,2}}c[a-z]{{0,2}})$"
    r"|\b(suppress|censored|masked|redacted|withheld|confidential|disclos|undisclos|geheim)"
    r"|too (few|small|low)|not (shown|published|displayed|presented|releas)"
    r"|(small|low) (number|count|cell)"
)

_FLAGGED = re.compile(
    r"(?P<before>[*†‡]*) ?(?P<number>(?:[<>≤≥]=? ?)?[-+−]?\d(?:[\d.,'’ \u00a0\u202f]*\d)?)"
    r"(?P<after>(?:\s*(?:[*†‡§#^!ᴬ-ᶻ]+|\([^()]+\)|\[[^\[\]]+\]"
    r"|(?i:provisional|preliminary|estimated?|revised|unreliable)\b|(?:est|prov)\."
    r"|[bcdefnprsuz]{3}\b|[A-Za-z]{1,2}\b)){0,3}+)"
)
#: What would change the number: a multiplier, a unit, a month, or a letter mistyped for a digit.
_NO_FLAG = re.compile(
    r"[bgijlot]\b.*|\s*(k|m|mm|bn|mn|cr|km|ha|mi|sep|dec|feb)\b.*|.*(thousand|[mb]illion|000\b).*",
    re.IGNORECASE,
)


def is_mark(text: str) -> bool:
    """Whether a cell says that its value is missing or suppressed."""
    return bool(re.search(MISSING, text) or re.search(SUPPRESSED, text))


def split_flag(text: str) -> tuple[str, str]:
    """A cell such as ``10**`` or ``12 p`` as its number and its flag. Any other has no flag."""
    found = _FLAGGED.fullmatch(text)
    if not found or _NO_FLAG.fullmatch(found["after"]):
        return text, ""
    return found["number"], (found["before"] + found["after"]).strip()
