"""Evaluate a formula's expressions with formulaic, keeping their state as JSON.

Formulaic runs them as Python, and a saved fit carries them. So each is vetted before it runs: it
may hold only columns, constants, arithmetic and the functions listed here.
"""

from __future__ import annotations

import ast
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor
from formulaic.utils.code import sanitize_variable_names

from countshrink.common import limits
from countshrink.errors import InputError

_MATH = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tanh", "arcsinh")
_MORE_MATH = ("square", "power", "minimum", "maximum", "clip", "where", "floor", "ceil", "sign")
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_CONTRASTS |= {f"contr.{name.lower()}" for name in _CONTRASTS} | {"contr.SAS", "contr.custom"}
_TRANSFORMS = ("C", "I", "scale", "center", "standardize", "poly", "bs", "cr", "cc")
_FUNCTIONS = {*_MATH, *_TRANSFORMS, *_CONTRASTS, *(f"np.{name}" for name in _MATH + _MORE_MATH)}


def _parse(expression: str) -> SimpleFormula:
    try:
        formula = Formula(f"{expression} + 1")
    except Exception as error:  # formulaic raises its own errors and Python's
        raise InputError(f"Cannot read the terms {expression!r}: {_first_line(error)}") from None
    if not isinstance(formula, SimpleFormula):
        raise InputError(
            f"The terms {expression!r} have several parts. Write a group as (1 | column)."
        )
    if len(formula) > limits.COVARIATES + 1:
        raise InputError(f"The formula has over {limits.COVARIATES} terms, the limit.")
    return formula


def _first_line(error: Exception) -> str:
    return str(error).strip().split("\n")[0]


def _vet(node: ast.AST, term: str) -> list[str]:
    """The columns that an expression reads. Anything not known to be harmless is refused."""

    def within(*nodes: ast.AST) -> list[str]:
        return [name for inner in nodes for name in _vet(inner, term)]

    match node:
        case ast.Name() | ast.Attribute() if ast.unparse(node) in {*_CONTRASTS, "np.pi"}:
            return []
        case ast.Name(id=name) if not name.startswith("__"):
            return [name]
        case ast.Constant(value=str(text)):
            # Formulaic pastes a term into code, between quotes.
            if text.isprintable() and not re.search(r"""["'`\\]""", text):
                return []
        case ast.Constant(value=None | int() | float()):
            return []
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return within(*items)
        case ast.Dict(keys=keys, values=values) if all(keys):
            return within(*filter(None, keys), *values)
        case ast.UnaryOp(operand=operand):
            return within(operand)
        case ast.Compare(left=left, comparators=rest):
            return within(left, *rest)
        case ast.BinOp(left=left, op=operator, right=right):
            names = within(left, right)
            if names or not isinstance(operator, ast.Pow | ast.LShift):
                return names
        case ast.Call(func=function, args=args, keywords=keywords):
            named = all(word.arg and not word.arg.startswith("_") for word in keywords)
            if named and ast.unparse(function) in _FUNCTIONS:
                return within(*args, *(word.value for word in keywords))
    raise InputError(
        f"The term {term!r} uses {ast.unparse(node)!r}, which a formula cannot. Terms may use "
        f"columns, arithmetic and {', '.join(_MATH + _TRANSFORMS)}. Compute anything else as a "
        "column of the data."
    )


def variables(expression: str) -> list[str]:
    """The columns that ``expression`` read, once the terms are vetted."""
    names = []
    for factor in (factor for term in _parse(expression) for factor in term.factors):
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            names.append(factor.expr)
        elif factor.eval_method is Factor.EvalMethod.PYTHON:
            aliases: dict[str, str] = {}
            try:
                tree = ast.parse(sanitize_variable_names(factor.expr, {}, aliases), mode="eval")
            except (SyntaxError, IndexError):
                raise InputError(f"Cannot read the term {factor.expr!r}.") from None
            names += [aliases.get(name, name) for name in _vet(tree.body, factor.expr)]
    return list(dict.fromkeys(names))


def _to_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {"items": [[_to_json(key), _to_json(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [_to_json(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [_from_json(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"], dtype=float)
    return {key: _from_json(item) for key, item in value["items"]}


def _redundant(columns: pd.DataFrame) -> list[str]:
    """A spline whose parts sum to 1 repeats the intercept, so its first part is left out."""
    splines: dict[str, list[str]] = {}
    for name in columns:
        if found := re.fullmatch(r"((?:cr|cc|bs)\(.*\))\[\d+\]", name):
            splines.setdefault(found[1], []).append(name)
    firsts = [own[0] for own in splines.values() if np.allclose(columns[own].sum(axis=1), 1)]
    return [name for name in columns if any(f":{first}:" in f":{name}:" for first in firsts)]


def evaluate(
    expression: str, data: pd.DataFrame, state: dict[str, Any] | None = None
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The columns that ``expression`` give, with no intercept, and the state that repeats them."""
    variables(expression)
    for name in re.findall(r"\bC\(\s*`?([^`,()]+?)`?\s*[,)]", expression):
        if name in data and data[name].nunique() > limits.LEVELS:
            raise InputError(f"Covariate '{name}' has over {limits.LEVELS} levels, the limit.")
    spec = ModelSpec(
        formula=_parse(expression),
        na_action="ignore",  # type: ignore[arg-type]
        transform_state=_from_json(state["transforms"]) if state else {},
        encoder_state={
            factor: (Factor.Kind.CATEGORICAL, {"categories": levels})
            for factor, levels in (state["levels"] if state else {}).items()
        },
    )
    context = {name: getattr(np, name) for name in _MATH}
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            warnings.simplefilter("error", DataMismatchWarning)
            matrix: Any = spec.get_model_matrix(data, context=context)
            columns = pd.DataFrame(matrix).drop(columns="Intercept").astype(float)
    except Exception as error:  # whatever a transform raises
        raise InputError(f"Cannot compute the terms {expression!r}: {_first_line(error)}") from None
    redundant = state["redundant"] if state else _redundant(columns)
    columns = columns.drop(columns=redundant)
    columns.columns = [re.sub(r"(\[\w\.-?\d+)\.0\]", r"\1]", name) for name in columns]
    return columns, {
        "redundant": redundant,
        "transforms": _to_json(matrix.model_spec.transform_state),
        "levels": {
            factor: _to_json(list(encoder["categories"]))
            for factor, (_, encoder) in matrix.model_spec.encoder_state.items()
            if "categories" in encoder
        },
    }
