"""Turn a table, or arrays, into validated counts."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from countshrink.errors import InputError, keeping_warnings, kept_warnings
from countshrink.input.align import aligned, frame_of
from countshrink.input.cautions import about_counts
from countshrink.input.counts import Counts
from countshrink.input.expected import POOLED
from countshrink.input.formula import Formula, parse_formula
from countshrink.input.margins import with_margins
from countshrink.input.masking import mask, mask_new_rows
from countshrink.input.meaning import meaning_among
from countshrink.input.messages import listing, warn
from countshrink.input.names import as_list, candidates
from countshrink.input.numbers import Style
from countshrink.input.recipe import apply_recipe, new_recipe
from countshrink.input.source import Source
from countshrink.input.standardising import standardise, standardise_like
from countshrink.input.suppression import statements
from countshrink.models.observations import Array


@keeping_warnings()
def prepare(
    formula: str,
    data: Any,
    *,
    exposure: Any = None,
    expected: Any = None,
    offset: Any = None,
    id: Any = None,
    where: Any = None,
    join: Any = None,
    strata: str | Sequence[str] = (),
    standard: Any = None,
    reference_rates: Any = None,
    spatial: Any = None,
    time: str | None = None,
    categorical: str | Sequence[str] = (),
    suppressed: str | tuple[float, float] | None = None,
    suppressed_mark: Any = (),
    truncated: int | None = None,
    fractional: str | None = None,
    missing: Any = (),
    sum_repeats: bool = False,
    sum_counts: bool = False,
    skip_zero_exposure: bool = False,
    keep_totals: bool = False,
    mask_below: int | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Counts:
    """Read and validate the counts, exposures and covariates of a table.

    Parameters
    ----------
    formula
        ``"deaths ~ 1"``, or with covariates, ``"deaths ~ income + region + offset(log(pop))"``.
        ``(1 | region)`` adds an effect for each level of a group.
    data
        A pandas or Polars frame, a GeoDataFrame, or a file that `read_table` reads.
    exposure, expected, offset
        The population at risk, the expected count, or the logarithm of the exposure: a column's
        name, or an array or Series with one value per row. With none, every exposure is 1.
    id
        The column, or list of columns, that names each unit.
    where
        Keep only some rows: ``{"level": "District", "year": [2020, 2021]}``, or texts such as
        ``"level=District"`` and ``"sex!=Both"``. Nothing is evaluated.
    join
        A second frame or file, or a list of them, whose columns are added by id.
    strata
        Columns such as age and sex, where a unit has a row for each stratum. The table then has
        standardised rates: indirect ones, unless there is a ``standard``.
    standard
        Standardise directly, to ``"us2000"``, ``"esp2013"`` or ``"who2000"``. Or to a frame, a
        file, a Series or a dict that has the population of each stratum.
    reference_rates
        For indirect standardisation, as in `expected_from_strata`. By default they are pooled.
    spatial
        True, for neighbours from the data's geometry. Or a frame of two id columns, a libpysal
        ``Graph`` or ``W``, a GeoDataFrame, or a file of any of these, such as a ``.gal``.
    time
        The column of each row's period: numbers, dates or an ordered Categorical.
    categorical
        Covariates that are categories although they hold numbers.
    suppressed
        The range of the cells marked ``Suppressed`` or ``*``, as in ``"1-9"``. By default it is
        the one that the file's notes, or a clear gap in its counts, show.
    suppressed_mark
        Other marks for a suppressed count, such as ``"--"``.
    truncated
        The smallest count that the table can list, if it leaves out units with less. By default
        it is found in the same way. 0 says that no row is left out.
    fractional
        ``"round"`` or ``"keep"``, for counts that are not whole.
    missing
        Codes that stand for a missing value, such as ``-999``.
    sum_repeats
        Add up the counts and exposures of rows with the same id.
    sum_counts
        Add up only their counts, where each row repeats the unit's exposure.
    skip_zero_exposure
        Leave rows with events but no exposure out of the fit, instead of refusing them.
    keep_totals
        Fit every row, even one that is, or may be, a sum of others.
    mask_below
        Hide counts under this. Each is fitted as a range, so that no result depends on it.
    decimal, separator, encoding, sheet
        As in `read_table`.
    """
    options, parts = meaning_among(locals()), parse_formula(formula)
    parts.categorical += as_list(categorical)
    given = {"exposure": exposure, "expected": expected, "offset": offset}
    given = {role: value for role, value in given.items() if value is not None}
    if len(given) + bool(parts.exposures or parts.offsets or parts.offset_terms) > 1:
        raise InputError(
            "Give only one of --exposure, --expected and --offset (in Python, exposure=, "
            "expected=, offset= or an offset() in the formula)."
        )
    if not isinstance(time, str | None):
        raise InputError("time is the name of the column that holds each row's period.")
    strata = list(map(str, as_list(strata)))
    if not strata and not (standard is None and reference_rates is None):
        raise InputError("A standard or reference rates need --strata (in Python, strata=).")
    by_name = id is None or isinstance(id, str) or _is_names(id)
    id_names = as_list(id) if by_name else []
    source = Source(
        parts.count,
        options,
        ids=[*id_names, *strata, *as_list(time)],
        text=[*id_names, *strata, *parts.categorical, *parts.groups],
        measures=[value for value in given.values() if isinstance(value, str)],
        where=where,
        join=join,
        reading={"decimal": decimal, "separator": separator, "encoding": encoding, "sheet": sheet},
        stratified=bool(strata),
    )
    frame, style = source.read(data)
    if id_names and not isinstance(id, str) and len(id_names) == len(frame) > 3:
        by_name = any(candidates(frame.columns, name) for name in id_names)
    if not by_name:
        name = str(getattr(id, "name", None) or "unit")
        frame, id_names = with_column(frame, name, id)
        source.ids = [*id_names, *strata, *as_list(time)]
    for role, value in given.items():
        names = [value]
        if not isinstance(value, str):
            frame, names = with_column(frame, str(getattr(value, "name", None) or role), value)
        (parts.offsets if role == "offset" else parts.exposures).extend(names)
    frame, style = source.select(frame, style)
    recipe = new_recipe(parts, id_names, expected is not None, options, time)
    if strata:
        counts = standardise(frame, style, recipe, strata, standard, reference_rates, spatial)
    else:
        recipe["pooled_elsewhere"] = recipe["expected"] and frame.attrs.get(POOLED, False)
        counts = apply_recipe(frame, style, recipe, drop_totals=True, spatial=spatial)
        counts = with_margins(counts, frame, style)
    return _finished(counts, mask_below)


def _finished(counts: Counts, mask_below: int | None) -> Counts:
    """The counts, masked if that is wanted, with all that was warned of as they were read."""
    counts = mask(counts, mask_below)
    for line in about_counts(counts):
        warn(line)
    return replace(counts, warnings=tuple(kept_warnings()))


@keeping_warnings()
def from_arrays(
    y: Any,
    exposure: Any = None,
    X: Any = None,
    *,
    expected: Any = None,
    offset: Any = None,
    id: Any = None,
    covariates: Sequence[str] | None = None,
    suppressed: str | tuple[float, float] | None = None,
    suppressed_mark: Any = (),
    truncated: int | None = None,
    fractional: str | None = None,
    missing: Any = (),
    sum_repeats: bool = False,
    sum_counts: bool = False,
    skip_zero_exposure: bool = False,
    mask_below: int | None = None,
) -> Counts:
    """Validate counts, exposures and covariates that are given apart.

    ``X`` has a row per unit and no intercept; ``covariates`` names its columns. ``expected`` holds
    expected counts, or is True to say that ``exposure`` does. The rest is as in `prepare`.
    """
    options = meaning_among(locals())
    if isinstance(expected, bool):
        exposure, expected = (None, exposure) if expected else (exposure, None)
    given = {"exposure": exposure, "expected": expected, "offset": offset}
    given = {role: value for role, value in given.items() if value is not None}
    if len(given) > 1:
        raise InputError("Give only one of exposure, expected and offset.")
    ids = dict(id.items()) if isinstance(id, pd.DataFrame) else {} if id is None else {"unit": id}
    predictors = _named_columns(X, covariates)
    columns = {"count": y, **given, **ids, **predictors}
    if len(columns) < 1 + len(given) + len(ids) + len(predictors):
        raise InputError("An id or a covariate has the name of another input. Rename it.")
    frame, style = Source("count", options, list(ids)).load(frame_of(columns))
    parts = Formula("count", list(predictors))
    (parts.offsets if offset is not None else parts.exposures).extend(given)
    recipe = new_recipe(parts, list(ids), expected is not None, options)
    return _finished(apply_recipe(frame, style, recipe), mask_below)


def prepare_like(counts: Counts, data: Any, **reading: Any) -> Counts:
    """Read new rows as ``counts`` was read, with the same levels and transforms.

    The count and id columns may be absent. With no counts, no row is marked as fitted, but each
    has its exposure and covariates. ``reading`` goes to `read_table`.
    """
    frame, style, recipe = read_like(counts, data, **reading)
    if counts.reference:
        new = standardise_like(frame, style, recipe, counts.structure)
    else:
        new = apply_recipe(frame, style, recipe, drop_totals=True, like=counts.structure)
    new = mask_new_rows(new)
    for line in statements(new.recipe, new.mask_below):
        warn(line)
    return new


def read_like(
    counts: Counts, data: Any, where: Any = None, join: Any = None, **reading: Any
) -> tuple[pd.DataFrame, Style, dict[str, Any]]:
    """New rows as a frame, with its style of numbers and the recipe that applies to it."""
    recipe = copy.deepcopy(counts.recipe)
    if recipe.get("assumed", {}).pop("truncated", None):  # It was that table's alone.
        recipe["truncated"] = 0
    try:
        categories = [name for name, levels in recipe["levels"].items() if levels]
        header = [*recipe["exposures"], *recipe["offsets"], *recipe["levels"]]
        units = [name for name in recipe["id"] if name != recipe.get("time")]
        text = units + categories + recipe.get("groups", [])
        if counts.reference:
            header.remove("expected")
            text += counts.reference.labels
        ids = [*recipe["id"], *(counts.reference.labels if counts.reference else ())]
        source = Source(recipe["count"], recipe, ids, text, header, where, join, reading)
        frame, style = source.load(data, is_new=True)
    except KeyError as error:
        raise InputError(f"The fit does not record how its data were read ({error}).") from None
    present = [*frame.columns, *frame.index.names]
    if absent := [name for name in recipe["id"] if not candidates(present, name)]:
        if (structure := counts.structure) and (structure.calendar or structure.graph):
            raise InputError(
                f"The new rows need the column {listing(absent)}, to find their place in the fit."
            )
        recipe["id"] = []
    return frame, style, recipe


def _is_names(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(name, str) for name in value)


def with_column(frame: pd.DataFrame, name: str, values: Any) -> tuple[pd.DataFrame, list[str]]:
    """The frame with ``values`` as a column, under ``name`` unless that names other values."""
    series = aligned(values, frame.index, name)
    while name in frame.columns and not series.equals(frame[name]):
        name += " (given)"
    frame = frame.copy(deep=False)
    frame[name] = series.array
    return frame, [name]


def _named_columns(X: Any, names: Sequence[str] | None) -> dict[str, Any]:
    if X is None:
        return {}
    if isinstance(X, pd.Series):
        X = X.to_frame(X.name or "x0")
    elif hasattr(X, "to_pandas") and hasattr(X, "columns"):
        X = {name: X[name].to_numpy() for name in X.columns}
    if isinstance(X, pd.DataFrame | dict):
        own, columns = [name for name, _ in X.items()], [values for _, values in X.items()]
    else:
        try:
            matrix: Array = np.ma.filled(np.ma.asarray(X, dtype=float), np.nan)
        except (TypeError, ValueError) as error:
            raise InputError(f"X must be a matrix of numbers, or a frame: {error}") from None
        if matrix.ndim not in (1, 2):
            raise InputError(f"X must have one row per unit, but its shape is {matrix.shape}.")
        columns = list(np.atleast_2d(matrix.T))
        own = [f"x{k}" for k in range(len(columns))]
    names = [str(name) for name in (own if names is None else names)]
    if len(set(names)) != len(columns) or len(names) != len(columns):
        raise InputError(f"X has {len(columns)} columns, which need as many distinct names.")
    return dict(zip(names, columns, strict=True))
