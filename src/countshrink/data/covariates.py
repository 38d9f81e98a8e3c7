"""Build the matrix of covariates, and check that its coefficients can be told apart."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from countshrink.common import limits
from countshrink.common.arrays import Array, Mask
from countshrink.common.messages import listing, option, rows, shown, warn
from countshrink.data.formula import quote
from countshrink.errors import InputError
from countshrink.read import numbers
from countshrink.read.flags import Flags
from countshrink.read.numbers import Style
from countshrink.read.values import read_numbers

# "None" and "Unknown" are ordinary levels of a category.
_NO_LEVEL = ("", "na", "n/a", "nan", "null", "<na>", "#n/a")


@dataclass(frozen=True)
class Coding:
    """What the fitted rows settled about the formula, so that new rows get the same numbers."""

    #: The levels of each column that is a category, and None for each that is a number.
    levels: dict[str, list[str] | None]
    #: formulaic's state, such as centres and knots: for the covariates, and for each offset.
    state: dict[str, Any] | None = None
    offset_states: dict[str, Any] = field(default_factory=dict)


class Design(NamedTuple):
    """The matrix of covariates, its columns' names, and the coding that gave it."""

    X: Array
    names: list[str]
    coding: Coding


def read_covariate(
    column: pd.Series,
    ids: pd.DataFrame,
    style: Style,
    missing: Sequence[Any],
    categorical: bool | None,
    flags: Flags | None = None,
) -> pd.Series:
    """A covariate as floats or as a category. With ``categorical=None`` its cells decide."""
    if column.dtype.kind in "mMc" and not categorical:
        raise InputError(
            f"Covariate '{shown(column.name)}' holds {column.dtype}. Turn it into a number, or "
            f"make it a category with {option('categorical', str(column.name))}."
        )
    ordered = isinstance(column.dtype, pd.CategoricalDtype)
    if numbers.is_numeric(column) and not categorical:
        return pd.Series(read_numbers(column, ids, style, missing))
    text = numbers.as_text(column)
    blank = numbers.among(text, (*_NO_LEVEL, *map(numbers.spell, missing)))
    if not (categorical or (ordered and categorical is None)):
        if (numbers.among(text, ("true", "false")) | blank).all():
            return pd.Series(np.where(blank, np.nan, numbers.among(text, ["true"])))
        if (numbers.matches(text, r"\d\s*%$") | blank).all():
            bare = pc.replace_substring_regex(text, r"\s*%$", "")
            column = bare.to_pandas().rename(column.name)
        values, odd, _ = numbers.parse(column, style, missing)
        # As in any formula, text that holds only digits is a code.
        written = pd.api.types.infer_dtype(column) == "string"
        codes = written and (numbers.matches(text, r"^\d+$") | blank).all()
        if categorical is False or (np.isfinite(values).sum() > odd.sum() and not codes):
            try:
                return pd.Series(read_numbers(column, ids, style, missing, flags))
            except InputError as error:
                category = option("categorical", str(column.name))
                raise InputError(f"{error} If it is a category, give {category}.") from None
    labels = text.to_pandas().mask(blank)
    if ordered:
        levels = [numbers.spell(level).strip() for level in column.cat.categories]
    else:
        levels = sorted(labels.dropna().unique())
        sizes = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce")
        if sizes.notna().all():
            levels = [levels[k] for k in np.argsort(sizes.to_numpy(), kind="stable")]
    return pd.Series(pd.Categorical(labels, categories=list(dict.fromkeys(levels))))


def learn_levels(covariates: pd.DataFrame, fitted: Mask) -> dict[str, list[str] | None]:
    """The levels that each category has among the fitted rows, and None for each number."""
    levels: dict[str, list[str] | None] = {}
    for name, column in covariates.items():
        levels[name] = None
        if isinstance(column.dtype, pd.CategoricalDtype):
            seen = levels[name] = list(column[fitted].cat.remove_unused_categories().cat.categories)
            if len(seen) == 1:
                raise InputError(_constant([name]))
            if len(seen) > limits.LEVELS:
                raise InputError(
                    f"Covariate '{shown(name)}' has {len(seen):,} levels, and the limit is "
                    f"{limits.LEVELS}. Merge some, or give it as --group {shlex.quote(name)} "
                    f"(in Python, (1 | {quote(name)})) instead."
                )
    return levels


def build_design(
    covariates: pd.DataFrame,
    ids: pd.DataFrame,
    needed: Mask,
    expression: str | None,
    coding: Coding,
) -> Design:
    """The matrix is NaN in rows that lack a covariate. Rows under ``needed`` must come out finite.

    A coding that has no state yet learns it from those rows.
    """
    covariates = covariates.copy(deep=False)
    for name, levels in coding.levels.items():
        if levels is not None:
            known = covariates[name].cat.set_categories(levels)
            if (unseen := needed & known.isna().to_numpy()).any():
                raise InputError(
                    f"Covariate '{shown(name)}' has a level that the fit never saw, in "
                    f"{rows(ids, unseen, covariates[name])}. Its levels are {listing(levels, 20)}."
                )
            covariates[name] = known
    complete = covariates.notna().all(axis=1).to_numpy()
    if expression is None:
        design = _plain_design(covariates, coding)
    else:
        design = _formula_design(covariates, needed, complete, expression, coding)
    X, names, _ = design
    X[~complete] = np.nan
    for k, name in enumerate(names):
        if (bad := needed & ~(np.abs(X[:, k]) < limits.MAGNITUDE)).any():
            raise InputError(
                f"Covariate '{shown(name)}' is undefined or beyond {limits.MAGNITUDE:g} in "
                f"{rows(ids, bad, X[:, k])}. Correct those rows, or change the term."
            )
    X[np.isinf(X)] = np.nan
    return design


def _check_width(width: int) -> None:
    if width > limits.COVARIATES:
        raise InputError(
            f"There are {width:,} covariates, counting each level of a category, and the limit is "
            f"{limits.COVARIATES}. Use fewer."
        )


def _plain_design(covariates: pd.DataFrame, coding: Coding) -> Design:
    columns: list[tuple[str, str | None]] = []
    for name, levels in coding.levels.items():
        columns += [(name, level) for level in levels[1:]] if levels else [(name, None)]
    _check_width(len(columns))
    X = np.empty((len(covariates), len(columns)))
    for k, (name, level) in enumerate(columns):
        X[:, k] = covariates[name] if level is None else covariates[name] == level
    names = [name if level is None else f"{name}[T.{level}]" for name, level in columns]
    return Design(X, names, coding)


def _formula_design(
    covariates: pd.DataFrame, needed: Mask, complete: Mask, expression: str, coding: Coding
) -> Design:
    from countshrink.data.expressions import evaluate

    matrix, state = evaluate(expression, covariates[needed], coding.state)
    _check_width(matrix.shape[1])
    X = np.full((len(needed), matrix.shape[1]), np.nan)
    X[needed] = matrix
    if (rest := complete & ~needed).any():
        # These rows are not fitted, and may lie outside a spline's range or have a new level.
        with suppress(InputError):
            X[rest] = evaluate(expression, covariates[rest], state)[0]
    return Design(X, list(matrix.columns), replace(coding, state=state))


def _constant(names: list[str]) -> str:
    return (
        f"Covariate {listing(names)} is constant over the fitted rows. Leave it out: the model has "
        "its own intercept."
    )


def check_matrix(X: Array, names: list[str], ids: pd.DataFrame) -> None:
    """Refuse constant and collinear covariates, and warn of values with extreme leverage."""
    n, width = X.shape
    if width == 0:
        return
    Z = X - X.mean(axis=0)
    spread = np.sqrt(np.einsum("ij,ij->j", Z, Z) / n)
    constant = spread <= np.maximum(1e-12 * np.abs(X[0]), 1 / limits.MAGNITUDE)
    if constant.any():
        raise InputError(_constant([names[k] for k in np.flatnonzero(constant)]))
    if width >= n:
        raise InputError(
            f"{n} fitted rows are too few for {width} covariates ({listing(names)}). Use fewer."
        )
    Z /= spread
    strengths, directions = np.linalg.eigh(Z.T @ Z / n)
    involved = (np.abs(directions[:, strengths < 1e-10]) > 1e-4).any(axis=1)
    if involved.any():
        raise InputError(
            f"Covariates {listing((names[k] for k in np.flatnonzero(involved)), 20)} are "
            "collinear: one follows from the others and a constant, so their effects cannot be "
            "told apart. Leave one out."
        )
    extreme = []
    for k, name in enumerate(names):
        z = np.abs(Z[:, k])
        far = z.max()
        # One row holds a tenth of the variance of a covariate that is no indicator.
        if far > max(5, np.sqrt(0.1 * n)) and len(np.unique(X[:, k])) > 2:
            extreme.append(f"'{shown(name)}' is {far:.0f} deviations out in {rows(ids, z == far)}")
    if extreme:
        warn(
            f"Extreme leverage: {'; '.join(extreme[:5])}. Such a row can decide a coefficient and "
            "its own baseline. Check the value, or transform the covariate."
        )
