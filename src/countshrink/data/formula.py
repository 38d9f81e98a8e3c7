"""Split a formula. Sums of columns are read here; anything more is left for formulaic."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from countshrink.errors import InputError

# A backtick inside a quoted name is doubled.
_QUOTED = r"`(?:[^`]|``)+`"
_NAME = rf"\s*({_QUOTED}|[^\W\d][\w. ]*?)\s*"
_TOKEN = re.compile(rf"""{_QUOTED}|"[^"]*"|'[^']*'|.""", re.DOTALL)


@dataclass(frozen=True)
class Formula:
    """A formula's parts. All are names of columns, but for the two kinds of expression."""

    count: str
    #: The columns that the covariates are made from, and those of them that are categories.
    columns: Sequence[str] = ()
    categorical: Sequence[str] = ()
    #: The covariates, for formulaic, unless they are just those columns.
    expression: str | None = None
    exposures: Sequence[str] = ()
    offsets: Sequence[str] = ()
    offset_expressions: Sequence[str] = ()
    groups: Sequence[str] = ()

    @property
    def coded(self) -> list[str]:
        """The columns that the expression takes for categories."""
        names = map(_unquote, re.findall(rf"\bC\({_NAME}[,)]", self.expression or ""))
        return [name for name in names if name in self.columns]


def quote(name: str) -> str:
    """A column's name in a form that a formula takes as a name, whatever it holds."""
    return name if re.fullmatch(r"[A-Za-z_]\w*", name) else "`" + name.replace("`", "``") + "`"


def _unquote(name: str) -> str:
    return name[1:-1].replace("``", "`") if re.fullmatch(_QUOTED, name) else name


def _split(text: str, mark: str) -> list[str]:
    """Split at ``mark``, outside quotes and brackets."""
    parts = [""]
    depth = 0
    for token in _TOKEN.findall(text):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == mark and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def _summands(text: str, side: str) -> Iterator[str]:
    """The parts of the right-hand side, less any intercept or its removal."""
    for part in _split(side, "+"):
        if not part:
            raise InputError(f"The formula {text!r} has a '+' with no term beside it.")
        part = re.sub(r"\s*-\s*1$", "", part)
        if part not in ("", "0", "1"):
            yield part


def parse_formula(text: str) -> Formula:
    """The parts of a text such as ``deaths ~ income + offset(log(people)) + (1 | region)``."""
    sides = _split(text, "~") if isinstance(text, str) else []
    if len(sides) != 2 or not all(sides):
        raise InputError(
            f"{text!r} is not a formula. Write 'deaths ~ 1' for no covariates, or "
            "'deaths ~ income + region'. Put a name with odd characters in `backticks`."
        )
    groups = []
    exposures = []
    offsets = []
    offset_expressions = []
    covariates = []
    for part in _summands(text, sides[1]):
        if found := re.fullmatch(rf"\(\s*1\s*\|{_NAME}\)", part):
            groups.append(_unquote(found[1]))
        elif len(_split(part[1:-1] if part[0] == "(" else part, "|")) > 1:
            raise InputError(
                f"The term {part!r} is not fitted. A group is written (1 | column), with one "
                "column: for nested groups, make a column that names each inner one in full."
            )
        elif found := re.fullmatch(rf"offset\(\s*(?:np\.)?log\({_NAME}\)\s*\)", part):
            exposures.append(_unquote(found[1]))
        elif found := re.fullmatch(rf"offset\({_NAME}\)", part):
            offsets.append(_unquote(found[1]))
        elif found := re.fullmatch(r"offset\((.+)\)", part, re.DOTALL):
            offset_expressions.append(f"I({found[1]})")
        else:
            covariates.append(part)
    formula = Formula(
        _unquote(sides[0]),
        exposures=exposures,
        offsets=offsets,
        offset_expressions=offset_expressions,
        groups=list(dict.fromkeys(groups)),
    )
    return _with_covariates(formula, covariates)


def _with_covariates(formula: Formula, parts: list[str]) -> Formula:
    columns, categorical = [], []
    for part in parts:
        if found := re.fullmatch(_NAME, part):
            columns.append(_unquote(found[1]))
        elif found := re.fullmatch(rf"C\({_NAME}\)", part):
            columns.append(_unquote(found[1]))
            categorical.append(_unquote(found[1]))
        else:
            from countshrink.data.expressions import variables

            expression = " + ".join(parts)
            return replace(formula, columns=variables(expression), expression=expression)
    return replace(formula, columns=list(dict.fromkeys(columns)), categorical=categorical)
