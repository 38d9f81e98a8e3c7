"""Split a formula. Sums of columns are read here; anything more is left for formulaic."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from countshrink.errors import InputError

# A backtick inside a quoted name is doubled.
_QUOTED = r"`(?:[^`]|``)+`"
_NAME = rf"\s*({_QUOTED}|[^\W\d][\w. ]*?)\s*"
_TOKEN = re.compile(rf"""{_QUOTED}|"[^"]*"|'[^']*'|.""", re.DOTALL)


@dataclass
class Formula:
    """A formula's parts: columns by name, and ``terms`` and ``offset_terms`` for formulaic."""

    count: str
    columns: list[str] = field(default_factory=list)
    categorical: list[str] = field(default_factory=list)
    terms: str | None = None
    exposures: list[str] = field(default_factory=list)
    offsets: list[str] = field(default_factory=list)
    offset_terms: list[str] = field(default_factory=list)
    groups: list[str] = field(default_factory=list)


def quote(name: str) -> str:
    """A column's name in a form that a formula takes as a name, whatever it holds."""
    return name if re.fullmatch(r"[A-Za-z_]\w*", name) else "`" + name.replace("`", "``") + "`"


def _unquote(name: str) -> str:
    return name[1:-1].replace("``", "`") if re.fullmatch(_QUOTED, name) else name


def _split(text: str, mark: str) -> list[str]:
    """Split at ``mark``, outside quotes and brackets."""
    parts, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == mark and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def parse_formula(text: str) -> Formula:
    """The parts of ``count ~ terms``. An intercept, or its removal, is ignored."""
    sides = _split(text, "~") if isinstance(text, str) else []
    if len(sides) != 2 or not all(sides):
        raise InputError(
            f"{text!r} is not a formula. Write 'deaths ~ 1' for no covariates, or "
            "'deaths ~ income + region'. Put a name with odd characters in `backticks`."
        )
    formula = Formula(_unquote(sides[0]))
    terms, plain = [], True
    for term in _split(sides[1], "+"):
        term = re.sub(r"\s*-\s*1$", "", term) or ("1" if term else "")
        if not term:
            raise InputError(f"The formula {text!r} has a '+' with no term beside it.")
        if term in ("0", "1"):
            continue
        if found := re.fullmatch(rf"\(\s*1\s*\|{_NAME}\)", term):
            formula.groups.append(_unquote(found[1]))
        elif len(_split(term[1:-1] if term[0] == "(" else term, "|")) > 1:
            raise InputError(
                f"The term {term!r} is not fitted. A group is written (1 | column), with one "
                "column: for nested groups, make a column that names each inner one in full."
            )
        elif found := re.fullmatch(rf"offset\(\s*(?:np\.)?log\({_NAME}\)\s*\)", term):
            formula.exposures.append(_unquote(found[1]))
        elif found := re.fullmatch(rf"offset\({_NAME}\)", term):
            formula.offsets.append(_unquote(found[1]))
        elif found := re.fullmatch(r"offset\((.+)\)", term, re.DOTALL):
            formula.offset_terms.append(f"I({found[1]})")
        else:
            terms.append(term)
            if found := re.fullmatch(_NAME, term):
                formula.columns.append(_unquote(found[1]))
            elif found := re.fullmatch(rf"C\({_NAME}\)", term):
                formula.columns.append(_unquote(found[1]))
                formula.categorical.append(_unquote(found[1]))
            else:
                plain = False
    if not plain:
        formula.columns, formula.categorical, formula.terms = [], [], " + ".join(terms)
    return formula
