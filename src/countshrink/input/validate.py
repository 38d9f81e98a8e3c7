"""Turn a table, or arrays, into validated counts."""

from __future__ import annotations

import copy
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from countshrink.errors import InputError
from countshrink.input import cells, design, limits
from countshrink.input.align import aligned, frame_of
from countshrink.input.counts import Counts
from countshrink.input.formula import Formula, parse_formula
from countshrink.input.messages import option, rows, shown, warn
from countshrink.input.names import as_list, candidates, fold
from countshrink.input.numbers import Mask, Style, spell
from countshrink.input.read import as_frame
from countshrink.input.table import Rows, column, read_ids
from countshrink.input.totals import find_totals
from countshrink.models.observations import Array

_NOT_PERSONS = re.compile(r"year|month|week|day|hour|time|mile|km|area|length|\bpy")


def prepare(
    formula: str,
    data: Any,
    *,
    exposure: Any = None,
    expected: Any = None,
    offset: Any = None,
    id: Any = None,
    categorical: str | Sequence[str] = (),
    suppressed: str | tuple[float, float] | None = None,
    truncated: int = 0,
    fractional: str | None = None,
    missing: Any = (),
    sum_repeats: bool = False,
    skip_zero_exposure: bool = False,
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
    data
        A pandas or Polars frame, a GeoDataFrame, or a file that `read_table` reads.
    exposure, expected, offset
        The population at risk, the expected count, or the logarithm of the exposure: a column's
        name, or an array or Series with one value per row. With none, every exposure is 1.
    id
        The column, or list of columns, that names each unit.
    categorical
        Covariates that are categories although they hold numbers.
    suppressed
        The range of the cells marked ``Suppressed`` or ``*``, as in ``"1-9"``.
    truncated
        The smallest count that the table can list, if it leaves out units with less.
    fractional
        ``"round"`` or ``"keep"``, for counts that are not whole.
    missing
        Codes that stand for a missing value, such as ``-999``.
    sum_repeats
        Add up the counts and exposures of rows with the same id.
    skip_zero_exposure
        Leave rows with events but no exposure out of the fit, instead of refusing them.
    decimal, separator, encoding, sheet
        As in `read_table`.
    """
    parts = parse_formula(formula)
    parts.categorical += as_list(categorical)
    given = {"exposure": exposure, "expected": expected, "offset": offset}
    given = {role: value for role, value in given.items() if value is not None}
    if len(given) + bool(parts.exposures or parts.offsets or parts.offset_terms) > 1:
        raise InputError(
            "Give only one of --exposure, --expected and --offset (in Python, exposure=, "
            "expected=, offset= or an offset() in the formula)."
        )
    by_name = id is None or isinstance(id, str) or _is_names(id)
    id_names = as_list(id) if by_name else []
    frame, style = as_frame(
        data,
        text=id_names + parts.categorical,
        header=[parts.count, *(value for value in given.values() if isinstance(value, str))],
        decimal=decimal,
        separator=separator,
        encoding=encoding,
        sheet=sheet,
    )
    if id_names and not isinstance(id, str) and len(id_names) == len(frame) > 3:
        by_name = any(candidates(frame.columns, name) for name in id_names)
    if not by_name:
        name = str(getattr(id, "name", None) or "unit")
        frame, id_names = _with_column(frame, name, id)
    for role, value in given.items():
        names = [value]
        if not isinstance(value, str):
            frame, names = _with_column(frame, str(getattr(value, "name", None) or role), value)
        (parts.offsets if role == "offset" else parts.exposures).extend(names)
    options = _options(suppressed, truncated, fractional, missing, sum_repeats, skip_zero_exposure)
    recipe = _recipe(parts, id_names, expected is not None, options)
    return _build(frame, style, recipe, drop_totals=True)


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
    truncated: int = 0,
    fractional: str | None = None,
    missing: Any = (),
    sum_repeats: bool = False,
    skip_zero_exposure: bool = False,
) -> Counts:
    """Validate counts, exposures and covariates that are given apart.

    ``X`` has a row per unit and no intercept; ``covariates`` names its columns. ``expected`` holds
    expected counts, or is True to say that ``exposure`` does. The rest is as in `prepare`.
    """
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
    frame, style = as_frame(frame_of(columns))
    parts = Formula("count", list(predictors))
    (parts.offsets if offset is not None else parts.exposures).extend(given)
    options = _options(suppressed, truncated, fractional, missing, sum_repeats, skip_zero_exposure)
    return _build(frame, style, _recipe(parts, list(ids), expected is not None, options))


def prepare_like(counts: Counts, data: Any, **reading: Any) -> Counts:
    """Read new rows as ``counts`` was read, with the same levels and transforms.

    The count and id columns may be absent. With no counts, no row is marked as fitted, but each
    has its exposure and covariates. ``reading`` goes to `read_table`.
    """
    return _build(*read_like(counts, data, **reading), drop_totals=True)


def read_like(
    counts: Counts, data: Any, **reading: Any
) -> tuple[pd.DataFrame, Style, dict[str, Any]]:
    """New rows as a frame, with its style of numbers and the recipe that applies to it."""
    recipe = copy.deepcopy(counts.recipe)
    try:
        categories = [name for name, levels in recipe["levels"].items() if levels]
        header = [recipe["count"], *recipe["exposures"], *recipe["offsets"], *recipe["levels"]]
        frame, style = as_frame(data, text=recipe["id"] + categories, header=header, **reading)
    except KeyError as error:
        raise InputError(f"The fit does not record how its data were read ({error}).") from None
    present = [*frame.columns, *frame.index.names]
    if not all(candidates(present, name) for name in recipe["id"]):
        recipe["id"] = []
    return frame, style, recipe


def _is_names(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(name, str) for name in value)


def _with_column(frame: pd.DataFrame, name: str, values: Any) -> tuple[pd.DataFrame, list[str]]:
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


def _options(
    suppressed: Any, truncated: Any, fractional: Any, missing: Any, summing: bool, skipping: bool
) -> dict[str, Any]:
    """The options about meaning, checked and as JSON."""
    if fractional not in (None, "round", "keep"):
        raise InputError(
            f"{fractional!r} is no way to treat fractional counts. Give "
            f"{option('fractional', 'round')} or {option('fractional', 'keep')}."
        )
    if not re.fullmatch(r"\d{1,12}", spell(truncated or 0)):
        raise InputError(
            f"{truncated!r} is not a count. Give the smallest count that the table can list, as "
            f"in {option('truncated', 1)}."
        )
    return {
        "suppressed": cells.suppressed_range(suppressed),
        "truncated": int(truncated or 0),
        "fractional": fractional,
        "missing": [spell(code) for code in as_list(missing)],
        "sum_repeats": bool(summing),
        "skip_zero_exposure": bool(skipping),
    }


def _recipe(
    parts: Formula, ids: list[Any], expected: bool, options: dict[str, Any]
) -> dict[str, Any]:
    if options["sum_repeats"] and not ids:
        raise InputError("Summing a unit's rows needs its id: give --id (in Python, id=).")
    columns = list(dict.fromkeys(parts.columns))
    if parts.terms:
        from countshrink.input.terms import variables

        columns = variables(parts.terms)
    known = set(map(fold, columns))
    for name in parts.categorical:
        if fold(name) not in known:
            raise InputError(f"'{shown(name)}' is marked as categorical, but is not a covariate.")
    if fold(parts.count) in known | set(map(fold, parts.exposures)):
        raise InputError(f"The count '{shown(parts.count)}' cannot also explain itself.")
    return {
        "count": parts.count,
        "id": [str(name) for name in ids],
        "exposures": parts.exposures,
        "offsets": parts.offsets,
        "offset_terms": parts.offset_terms,
        "expected": expected,
        "columns": columns,
        "categorical": parts.categorical,
        "terms": parts.terms,
        **options,
    }


def _exposure_name(recipe: dict[str, Any]) -> str:
    logged = (f"exp({name})" for name in recipe["offsets"] + recipe["offset_terms"])
    return " * ".join([*recipe["exposures"], *logged]) or "exposure"


def _has_exposure(recipe: dict[str, Any]) -> bool:
    return bool(recipe["exposures"] or recipe["offsets"] or recipe["offset_terms"])


def _read_exposure(
    frame: pd.DataFrame, ids: pd.DataFrame, style: Style, recipe: dict[str, Any]
) -> Array:
    missing = recipe["missing"]
    exposure = np.ones(len(frame))
    for name in recipe["exposures"]:
        exposure *= cells.read_exposure(column(frame, name), ids, style, missing)
    for name in recipe["offsets"]:
        exposure *= cells.read_offset(column(frame, name), ids, style, missing)
    for term in recipe["offset_terms"]:
        from countshrink.input.terms import evaluate, variables

        inputs = pd.DataFrame(
            {n: cells.read_numbers(column(frame, n), ids, style, missing) for n in variables(term)},
            index=ids.index,
        )
        states = recipe.setdefault("offset_states", {})
        matrix, states[term] = evaluate(term, inputs, states.get(term))
        logged = matrix.iloc[:, 0].rename(term[2:-1])
        undefined = (logged.isna() & inputs.notna().all(axis=1)).to_numpy()
        cells.refuse_cells(logged, undefined, ids, "defined")
        exposure *= cells.read_offset(logged, ids, style, ())
    extreme = (exposure > limits.MAGNITUDE) | ((exposure > 0) & (exposure < 1 / limits.MAGNITUDE))
    if extreme.any():
        raise InputError(
            f"'{shown(_exposure_name(recipe))}' is outside the limits, {1 / limits.MAGNITUDE:g} to "
            f"{limits.MAGNITUDE:g}, in {rows(ids, extreme, exposure)}. Change its unit."
        )
    return exposure


def _read_rows(
    frame: pd.DataFrame, style: Style, recipe: dict[str, Any], drop_totals: bool
) -> Rows:
    ids = read_ids(frame, recipe["id"])
    missing = recipe["missing"]
    if _is_forecast(frame, recipe):
        count = pd.Series(np.nan, index=frame.index)
    else:
        count = column(frame, recipe["count"])
    lower, upper, hidden = cells.read_counts(count, ids, style, missing, recipe["suppressed"])
    exposure = _read_exposure(frame, ids, style, recipe)
    table = Rows(ids, lower, upper, hidden, exposure, pd.DataFrame(index=ids.index))
    if cells.has_dashes(count, np.isnan(lower)) and not set(missing) & {"-", "–", "—"}:
        warn(f"A dash in '{shown(count.name)}' was read as missing. If it means none, write 0.")
    if drop_totals:
        size = exposure if _has_exposure(recipe) else None
        totals = find_totals(frame, ids, lower, upper, size)
        if totals.any():
            frame, table = frame[~totals], table[~totals]
    marked = set(map(fold, recipe["categorical"]))
    covariates = {}
    for name in recipe["columns"]:
        if "levels" in recipe:
            categorical: bool | None = recipe["levels"][name] is not None
        else:
            categorical = fold(name) in marked or None
        covariates[name] = design.read_covariate(
            column(frame, name), table.ids, style, missing, categorical
        )
    table.covariates = pd.DataFrame(covariates, index=table.ids.index)
    return table


def _is_forecast(frame: pd.DataFrame, recipe: dict[str, Any]) -> bool:
    return "levels" in recipe and not candidates(frame.columns, recipe["count"])


def _make_whole(table: Rows, recipe: dict[str, Any]) -> Mask:
    """Apply the choice about fractional counts, and return the rows that it rounded."""
    nearest = np.rint(table.lower)
    # Arithmetic in a spreadsheet leaves noise in the last digits.
    fractional = np.abs(table.lower - nearest) > 1e-9 + 1e-15 * nearest
    if fractional.any() and recipe["fractional"] is None:
        marked = re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", shown(table.lower[fractional][0]))
        hint = f" If the point marks thousands, give {option('decimal', ',')}." if marked else ""
        raise InputError(
            f"Column '{shown(recipe['count'])}' has a fractional count in "
            f"{rows(table.ids, fractional, table.lower)}. If these are counts, and not rates, give "
            f"{option('fractional', 'round')} or {option('fractional', 'keep')}.{hint}"
        )
    kept = fractional & (table.lower == table.upper) & (recipe["fractional"] == "keep")
    table.lower = np.where(kept, table.lower, nearest)
    table.upper = np.where(kept, table.upper, np.rint(table.upper))
    return fractional & ~kept


def _truncate(table: Rows, smallest: int) -> None:
    if (below := (table.upper < smallest) & (table.exposure != 0)).any():
        raise InputError(
            f"{option('truncated', smallest)} says that no count is below {smallest}, but there is "
            f"one in {rows(table.ids, below, table.upper)}. Lower it, or remove those rows."
        )
    table.lower = np.where(table.upper >= smallest, np.maximum(table.lower, smallest), table.lower)


def _build(
    frame: pd.DataFrame, style: Style, recipe: dict[str, Any], drop_totals: bool = False
) -> Counts:
    """Apply a recipe. One that has no levels yet is completed from these rows."""
    learning, forecast = "levels" not in recipe, _is_forecast(frame, recipe)
    table = _read_rows(frame, style, recipe, drop_totals)
    if recipe["id"] and recipe["sum_repeats"]:
        table = table.summed()
    elif recipe["id"]:
        table.refuse_repeats()
    rounded = _make_whole(table, recipe)
    _truncate(table, recipe["truncated"])
    exposure_name = _exposure_name(recipe)
    impossible = table.events_without_exposure(exposure_name, recipe["skip_zero_exposure"])
    complete = table.covariates.notna().all(axis=1).to_numpy()
    reasons = {
        "events but zero exposure": impossible,
        "zero exposure": table.exposure == 0,
        "suppressed count": table.hidden,
        "missing count": np.isnan(table.lower),
        "missing exposure": np.isnan(table.exposure),
        "missing covariate": ~complete,
    }
    notes = np.full(len(complete), "", dtype=object)
    notes[rounded] = "count rounded"
    censored = np.flatnonzero(table.lower < table.upper)
    spans, which = np.unique(
        np.column_stack([table.lower[censored], table.upper[censored]]), axis=0, return_inverse=True
    )
    notes[censored] = np.array([_censored_note(*span) for span in spans], dtype=object)[
        which.ravel()
    ]
    fitted = np.ones(len(notes), dtype=bool)
    for reason, mask in reasons.items():
        reasons[reason] = mask & fitted
        notes[reasons[reason]] = f"not fitted: {reason}"
        fitted &= ~mask
    if learning and not fitted.any():
        found = "; ".join(
            f"{why} in {rows(table.ids, at)}" for why, at in reasons.items() if at.any()
        )
        hint = (
            f" Give the range, as in {option('suppressed', '1-9')}." if table.hidden.any() else ""
        )
        raise InputError(f"No row can be fitted: {found}.{hint}")
    if learning:
        recipe["levels"] = design.learn_levels(table.covariates, fitted)
    X, names = design.build_matrix(
        table.covariates, table.ids, fitted if learning else complete, recipe
    )
    if recipe.setdefault("names", names) != names:
        raise InputError(
            f"The new rows give covariates {names}, and the fit has {recipe['names']}."
        )
    counts = Counts(
        ids=table.ids,
        lower=table.lower,
        upper=table.upper,
        exposure=table.exposure,
        X=X,
        covariates=tuple(names),
        fitted=fitted,
        notes=notes,
        truncated=recipe["truncated"],
        expected=recipe["expected"],
        count_name=recipe["count"],
        exposure_name=exposure_name,
        recipe=recipe,
    )
    if learning:
        design.check_matrix(counts.observations.X, names, table.ids[fitted])
        _warn_of_model(counts)
    if not forecast:
        _warn_of_left_out(table.ids, reasons)
    return counts


def _censored_note(low: float, high: float) -> str:
    return (
        f"censored: {low:.0f} or more" if np.isinf(high) else f"censored: {low:.0f} to {high:.0f}"
    )


def _warn_of_left_out(ids: pd.DataFrame, reasons: dict[str, Mask]) -> None:
    if (hidden := reasons.pop("suppressed count")).any():
        warn(
            f"Left out of the fit: a suppressed count in {rows(ids, hidden)}. Leaving out small "
            "counts biases rates upward. To fit them, give their range, as in "
            f"{option('suppressed', '1-9')}."
        )
    found = [f"{reason} in {rows(ids, mask)}" for reason, mask in reasons.items() if mask.any()]
    if found:
        warn(f"Left out of the fit, and kept in the table with a note: {'; '.join(found)}.")


def _warn_of_model(counts: Counts) -> None:
    """Warn of data that a Poisson model of rates serves badly."""
    data, name = counts.observations, fold(counts.exposure_name)
    if not data.lower.any():
        warn(
            "No unit has a known event, so the prior decides the scale of the rates. Read the "
            "upper limits, not the estimates."
        )
    if not counts.recipe["exposures"] or counts.expected:
        return
    if re.match(r"(log|ln)(\b|pop|\d)", name) and data.exposure.max() < 50:
        warn(
            f"'{shown(counts.exposure_name)}' is named like a logarithm. If it is one, give "
            f"{option('offset', counts.exposure_name)} instead."
        )
    persons = (
        not _NOT_PERSONS.search(name)
        and (data.exposure == np.rint(data.exposure)).all()
        and (data.lower <= data.exposure).all()
        and np.median(data.exposure) >= 5
    )
    if persons and (share := np.median(data.lower / data.exposure)) > 0.1:
        warn(
            f"The events are not rare: {share:.0%} of '{shown(counts.exposure_name)}' in a typical "
            "unit. If each person can have only one, counts vary less than Poisson counts, so the "
            "intervals are too wide and the rates shrink too much."
        )
