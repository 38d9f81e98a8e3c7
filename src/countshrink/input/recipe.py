"""The recipe, a JSON record of how a table is read, and the steps that apply it to a frame."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from countshrink.errors import InputError
from countshrink.input import cells, design, limits
from countshrink.input.cautions import refuse_a_logarithm, warn_of_left_out
from countshrink.input.counts import Counts
from countshrink.input.flags import Flags, joined
from countshrink.input.formula import Formula
from countshrink.input.meaning import codes_in
from countshrink.input.messages import option, rows, shown
from countshrink.input.names import candidates, fold
from countshrink.input.numbers import Mask, Style
from countshrink.input.placing import places_of, read_structure
from countshrink.input.repeats import one_row_an_id
from countshrink.input.shielding import without_shields
from countshrink.input.structure import Structure
from countshrink.input.table import Rows, column, read_ids
from countshrink.input.totals import find_totals
from countshrink.models.observations import Array

#: A group goes with the covariates, under this name, until repeated rows have been summed.
_GROUP = "(1 | {})"


class NothingToFit(InputError):
    """No row can be fitted. ``rows`` has their ids, counts, exposures and notes."""

    rows: Rows


def new_recipe(
    parts: Formula, ids: list[Any], expected: bool, options: dict[str, Any], time: str | None = None
) -> dict[str, Any]:
    """A recipe that has not yet seen the data."""
    if (options["sum_repeats"] or options["sum_counts"]) and not ids:
        raise InputError("Summing a unit's rows needs its id: give --id (in Python, id=).")
    if time is not None:
        ids = [name for name in ids if fold(name) != fold(time)]
        if not ids:
            raise InputError("To follow units over time, name them too: give --id (or id=).")
        ids.append(time)
    columns = list(dict.fromkeys(parts.columns))
    if parts.terms:
        from countshrink.input.terms import variables

        columns = variables(parts.terms)
    known = set(map(fold, columns))
    for name in parts.categorical:
        if fold(name) not in known:
            raise InputError(f"'{shown(name)}' is marked as categorical, but is not a covariate.")
    if fold(parts.count) in known | set(map(fold, [*parts.exposures, *parts.groups, time or ""])):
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
        "groups": list(dict.fromkeys(parts.groups)),
        "time": time,
        **options,
    }


def _exposure_name(recipe: dict[str, Any]) -> str:
    logged = (f"exp({name})" for name in recipe["offsets"] + recipe["offset_terms"])
    return " * ".join([*recipe["exposures"], *logged]) or "exposure"


def _measures(recipe: dict[str, Any]) -> list[str]:
    """The count's name, and then those of whatever gives the exposure."""
    return [recipe["count"], *recipe["exposures"], *recipe["offsets"], *recipe["offset_terms"]]


def _read_exposure(
    frame: pd.DataFrame,
    ids: pd.DataFrame,
    style: Style,
    recipe: dict[str, Any],
    missing: list[str],
    flags: Flags,
) -> Array:
    exposure = np.ones(len(frame))
    for name in recipe["exposures"]:
        exposure *= cells.read_exposure(column(frame, name), ids, style, missing, flags)
    for name in recipe["offsets"]:
        exposure *= cells.read_offset(column(frame, name), ids, style, missing, flags)
    for term in recipe["offset_terms"]:
        from countshrink.input.terms import evaluate, variables

        inputs = pd.DataFrame(
            {
                n: cells.read_numbers(column(frame, n), ids, style, missing, flags)
                for n in variables(term)
            },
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
    frame: pd.DataFrame, style: Style, recipe: dict[str, Any], drop_totals: bool, summed: bool
) -> Rows:
    ids = read_ids(frame, recipe["id"])
    missing = recipe["missing"]
    if _is_forecast(frame, recipe):
        count = pd.Series(np.nan, index=frame.index)
    else:
        count = column(frame, recipe["count"])
    flags, measures = Flags(), _measures(recipe)
    plain: dict[str, Any] = {"missing": [], "suppressed_marks": [], "suppressed": None}
    coded = recipe | plain if summed else recipe
    lower, upper, marked = cells.read_counts(count, ids, style, coded, flags)
    exposure = _read_exposure(frame, ids, style, recipe, codes_in(coded), flags)
    table = Rows(ids, lower, upper, marked & np.isnan(lower), exposure, ids[[]], flags.notes(ids))
    kinds = [*recipe["id"], *recipe["columns"], *recipe.get("groups", ())]
    table = without_shields(table, marked, (column(frame, name) for name in kinds))
    drop_totals = drop_totals and not recipe.get("keep_totals")
    if drop_totals and (totals := find_totals(frame, table, measures)).any():
        frame, table = frame[~totals], table[~totals]
    flags = Flags()
    coded_as_levels = set(map(fold, recipe["categorical"]))
    covariates = {}
    for name in recipe["columns"]:
        if "levels" in recipe:
            categorical: bool | None = recipe["levels"][name] is not None
        else:
            categorical = fold(name) in coded_as_levels or None
        covariates[name] = design.read_covariate(
            column(frame, name), table.ids, style, missing, categorical, flags
        )
    for name in recipe.get("groups", ()):
        group = design.read_covariate(column(frame, name), table.ids, style, missing, True)
        covariates[_GROUP.format(name)] = group
    table.covariates = pd.DataFrame(covariates, index=table.ids.index)
    table.notes = joined(table.notes, flags.notes(table.ids))
    return one_row_an_id(table, frame, recipe, measures) if recipe["id"] else table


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


def apply_recipe(
    frame: pd.DataFrame,
    style: Style,
    recipe: dict[str, Any],
    drop_totals: bool = False,
    spatial: Any = None,
    like: Structure | None = None,
    summed: bool = False,
) -> Counts:
    """Apply a recipe. One that has no levels yet is completed from these rows.

    ``spatial`` gives the neighbours. New rows take their terms from a fit's structure, ``like``.
    If the counts and exposures were ``summed`` from strata, none of them is a user's code.
    """
    learning, forecast = "levels" not in recipe, _is_forecast(frame, recipe)
    table = _read_rows(frame, style, recipe, drop_totals, summed)
    rounded = _make_whole(table, recipe)
    _truncate(table, recipe["truncated"])
    exposure_name = _exposure_name(recipe)
    impossible = table.events_without_exposure(exposure_name, recipe["skip_zero_exposure"])
    groups = pd.DataFrame(index=table.ids.index)
    for name in recipe.get("groups", ()):
        groups[name] = table.covariates.pop(_GROUP.format(name)).astype(object).fillna("")
    complete = table.covariates.notna().all(axis=1).to_numpy()
    reasons = {
        "events but zero exposure": impossible,
        "zero exposure": table.exposure == 0,
        "suppressed count": table.hidden,
        "missing count": np.isnan(table.lower),
        "missing exposure": np.isnan(table.exposure),
        "missing covariate": ~complete,
        "missing group": (groups == "").any(axis=1).to_numpy(),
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
    table.notes = notes = joined(notes, table.notes)
    if learning and not fitted.any():
        found = "; ".join(
            f"{why} in {rows(table.ids, at)}" for why, at in reasons.items() if at.any()
        )
        error = NothingToFit(f"No row can be fitted: {found}.")
        error.rows = table
        raise error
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
        structure=read_structure(frame, table.ids, groups, recipe, spatial, like),
        places=places_of(frame, recipe) if learning else None,
    )
    counts.notes[counts.inferred] += "; estimated from the other rows" if learning else ""
    if learning:
        if counts.structure:
            counts.structure.require_enough(fitted)
        design.check_matrix(counts.observations.X, names, table.ids[fitted])
        refuse_a_logarithm(counts)
    if not forecast:
        warn_of_left_out(table.ids, reasons)
    return counts


def _censored_note(low: float, high: float) -> str:
    return (
        f"censored: {low:.0f} or more" if np.isinf(high) else f"censored: {low:.0f} to {high:.0f}"
    )
