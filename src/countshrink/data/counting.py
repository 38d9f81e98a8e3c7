"""From a table with a row for each unit to its counts."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from countshrink.common import limits
from countshrink.common.arrays import Array, Mask
from countshrink.common.messages import option, rows, shown
from countshrink.data import cells
from countshrink.data.case_mix import Patients
from countshrink.data.cautions import refuse_a_logarithm, warn_of_left_out
from countshrink.data.counts import Counts, with_names
from countshrink.data.covariates import (
    Coding,
    Design,
    build_design,
    check_matrix,
    learn_levels,
    read_covariate,
)
from countshrink.data.hidden.shielding import without_shields
from countshrink.data.placing.reading import places_of, read_structure
from countshrink.data.repeats import one_row_an_id
from countshrink.data.rows import Rows
from countshrink.data.spec import DataSpec
from countshrink.data.table import Table
from countshrink.data.totals import find_totals
from countshrink.data.trials import check_trials
from countshrink.errors import InputError
from countshrink.read import numbers
from countshrink.read.columns import column, group_codes, names_in, read_ids
from countshrink.read.flags import Flags, joined
from countshrink.read.ids import rows_by_id
from countshrink.read.names import candidates, fold
from countshrink.read.values import read_numbers, refuse_cells

#: A group goes with the covariates, under this name, until repeated rows have been summed.
_GROUP = "(1 | {})"


class NothingToFit(InputError):
    """No row can be fitted. ``rows`` has their ids, counts, exposures and notes."""

    rows: Rows


def _truncate(table: Rows, smallest: int) -> None:
    if (below := (table.upper < smallest) & (table.exposure != 0)).any():
        raise InputError(
            f"{option('truncated', smallest)} says that no count is below {smallest}, but there is "
            f"one in {rows(table.ids, below, table.upper)}. Lower it, or remove those rows."
        )
    table.lower = np.where(table.upper >= smallest, np.maximum(table.lower, smallest), table.lower)


def _censored_note(low: float, high: float) -> str:
    return (
        f"censored: {low:.0f} or more" if np.isinf(high) else f"censored: {low:.0f} to {high:.0f}"
    )


def _make_whole(table: Rows, spec: DataSpec) -> Mask:
    """Apply the choice about fractional counts, and return the rows that it rounded."""
    nearest = np.rint(table.lower)
    # Arithmetic in a spreadsheet leaves noise in the last digits.
    fractional = np.abs(table.lower - nearest) > 1e-9 + 1e-15 * nearest
    if fractional.any() and spec.fractional is None:
        marked = re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", shown(table.lower[fractional][0]))
        hint = f" If the point marks thousands, give {option('decimal', ',')}." if marked else ""
        if spec.trials is not None:
            hint += " If they are percentages or shares, add a column of the events themselves."
        raise InputError(
            f"Column '{shown(spec.count)}' has a fractional count in "
            f"{rows(table.ids, fractional, table.lower)}. If these are counts, and not rates, give "
            f"{option('fractional', 'round')} or {option('fractional', 'keep')}.{hint}"
        )
    kept = fractional & (table.lower == table.upper) & (spec.fractional == "keep")
    table.lower = np.where(kept, table.lower, nearest)
    table.upper = np.where(kept, table.upper, np.rint(table.upper))
    return fractional & ~kept


def _read_exposure(
    table: Table, ids: pd.DataFrame, flags: Flags, states: Mapping[str, Any]
) -> tuple[Array, dict[str, Any]]:
    """The exposures, and the state of each expression among their offsets."""
    frame, style, spec = table.frame, table.style, table.spec
    exposure = np.full(len(frame), float(spec.trials) if isinstance(spec.trials, int) else 1.0)
    for name in spec.exposures:
        exposure *= cells.read_exposure(column(frame, name), ids, style, spec.codes, flags)
    for name in spec.offsets:
        exposure *= cells.read_offset(column(frame, name), ids, style, spec.codes, flags)
    states = dict(states)
    for expression in spec.formula.offset_expressions:
        from countshrink.data.expressions import evaluate, variables

        inputs = pd.DataFrame(index=ids.index)
        for name in variables(expression):
            inputs[name] = read_numbers(column(frame, name), ids, style, spec.codes, flags)
        matrix, states[expression] = evaluate(expression, inputs, states.get(expression))
        logged = matrix.iloc[:, 0].rename(expression[2:-1])
        undefined = (logged.isna() & inputs.notna().all(axis=1)).to_numpy()
        refuse_cells(logged, undefined, ids, "defined")
        exposure *= cells.read_offset(logged, ids, style, ())
    extreme = (exposure > limits.MAGNITUDE) | ((exposure > 0) & (exposure < 1 / limits.MAGNITUDE))
    if extreme.any():
        raise InputError(
            f"'{shown(spec.exposure_name)}' is outside the limits, {1 / limits.MAGNITUDE:g} to "
            f"{limits.MAGNITUDE:g}, in {rows(ids, extreme, exposure)}. Change its unit."
        )
    return exposure, states


def _read_measures(table: Table, coding: Coding | None) -> tuple[Rows, dict[str, Any]]:
    """The rows' ids, counts and exposures, and the offsets' states. New rows may have no count."""
    frame, spec = table.frame, table.spec
    ids = read_ids(frame, spec.ids)
    if coding and not candidates(frame.columns, spec.count):
        count = pd.Series(np.nan, index=frame.index)
    else:
        count = column(frame, spec.count)
    flags = Flags()
    lower, upper, marked = cells.read_counts(count, ids, table.style, spec, flags)
    exposure, states = _read_exposure(table, ids, flags, coding.offset_states if coding else {})
    parsed = Rows(ids, lower, upper, marked & np.isnan(lower), exposure, ids[[]], flags.notes(ids))
    kinds = [*spec.ids, *spec.formula.columns, *spec.formula.groups]
    return without_shields(parsed, marked, (column(frame, name) for name in kinds)), states


def _with_covariates(parsed: Rows, table: Table, coding: Coding | None) -> Rows:
    frame, style, spec = table.frame, table.style, table.spec
    flags = Flags()
    declared = set(map(fold, spec.categories))
    # Codes that are left as text, as 250.1 and 250.10 are, stay so where an expression has C().
    declared |= {fold(n) for n in spec.formula.coded if not numbers.is_numeric(column(frame, n))}
    covariates = {}
    for name in spec.formula.columns:
        # None leaves it to the cells.
        categorical = coding.levels[name] is not None if coding else fold(name) in declared or None
        covariates[name] = read_covariate(
            column(frame, name), parsed.ids, style, spec.missing, categorical, flags
        )
    for name in spec.formula.groups:
        group = read_covariate(column(frame, name), parsed.ids, style, spec.missing, True)
        covariates[_GROUP.format(name)] = group
    return replace(
        parsed,
        covariates=pd.DataFrame(covariates, index=parsed.ids.index),
        notes=joined(parsed.notes, flags.notes(parsed.ids)),
    )


def _left_out(parsed: Rows, groups: pd.DataFrame, spec: DataSpec) -> dict[str, Mask]:
    """The rows that cannot be fitted, each under the first reason that it has."""
    nothing_at_risk = "zero exposure" if spec.trials is None else "no trials"
    reasons = {
        f"events but {nothing_at_risk}": parsed.events_without_exposure(
            spec.exposure_name, spec.skip_zero_exposure
        ),
        nothing_at_risk: parsed.exposure == 0,
        "suppressed count": parsed.hidden,
        "missing count": np.isnan(parsed.lower),
        f"missing {'exposure' if spec.trials is None else 'trials'}": np.isnan(parsed.exposure),
        "missing covariate": parsed.covariates.isna().any(axis=1).to_numpy(bool),
        "missing group": (groups == "").any(axis=1).to_numpy(bool),
    }
    earlier = np.zeros(len(groups), dtype=bool)
    for reason, found in reasons.items():
        reasons[reason] = found & ~earlier
        earlier |= found
    return reasons


def _notes(parsed: Rows, rounded: Mask, left_out: Mapping[str, Mask]) -> np.ndarray:
    notes = np.full(len(rounded), "", dtype=object)
    notes[rounded] = "count rounded"
    censored = parsed.lower < parsed.upper
    ends = np.column_stack([parsed.lower[censored], parsed.upper[censored]])
    ranges, which = np.unique(ends, axis=0, return_inverse=True)
    texts = np.array([_censored_note(*one) for one in ranges], dtype=object)
    notes[censored] = texts[which.ravel()]
    for reason, found in left_out.items():
        notes[found] = f"not fitted: {reason}"
    return joined(notes, parsed.notes)


def _names(table: Table, ids: pd.DataFrame, is_new: bool) -> np.ndarray | None:
    """The label of each of these rows. New rows need none."""
    frame, spec = table.frame, table.spec
    if spec.label is None or candidates(ids.columns, spec.label):
        return None
    if is_new and not candidates(names_in(frame), spec.label):
        return None
    names = numbers.as_text(column(frame, spec.label)).to_pandas()
    units = read_ids(frame, spec.unit_ids)
    # A unit that was renamed, or that some rows leave blank, has its last name in all.
    last = names.mask(names == "").groupby(group_codes(units)).transform("last").fillna("")
    return last.to_numpy(object)[rows_by_id(ids[list(units)], units)]


def _nothing_to_fit(parsed: Rows, left_out: Mapping[str, Mask]) -> NothingToFit:
    found = (f"{why} in {rows(parsed.ids, at)}" for why, at in left_out.items() if at.any())
    error = NothingToFit(f"No row can be fitted: {'; '.join(found)}.")
    error.rows = parsed
    return error


def _new_design(parsed: Rows, like: Counts) -> Design:
    """The covariates of new rows, under a fit's coding."""
    names = list(like.covariates)
    complete = parsed.covariates.notna().all(axis=1).to_numpy()
    if not complete.any():
        return Design(np.full((len(complete), len(names)), np.nan), names, like.coding)
    expression = like.spec.formula.expression
    design = build_design(parsed.covariates, parsed.ids, complete, expression, like.coding)
    if design.names != names:
        raise InputError(f"The new rows give covariates {design.names}, and the fit has {names}.")
    return design


def count_units(
    table: Table, like: Counts | None = None, *, drop_totals: bool = True, summed: bool = False
) -> Counts:
    """The counts, not yet masked. New rows are read ``like`` those of a fit.

    If the counts and exposures were ``summed`` from strata, none of them is a user's code.
    """
    spec = table.spec
    coding = like.coding if like else None
    measures = replace(table, spec=spec.without_codes()) if summed else table
    parsed, offset_states = _read_measures(measures, coding)
    units = table
    one_each = spec.has_case_mix and not (parsed.upper > 1).any()
    if drop_totals and not (spec.keep_totals or one_each):
        totals = find_totals(table.frame, parsed, spec.measures)
        if totals.any():
            units = table[~totals]
            parsed = parsed[~totals]
    parsed = _with_covariates(parsed, units, coding)
    if spec.ids and not spec.has_case_mix:
        parsed = one_row_an_id(parsed, units.frame, spec)

    rounded = _make_whole(parsed, spec)
    if spec.trials is not None:
        check_trials(parsed, spec)
    patients = None
    if spec.has_case_mix:
        of_units = [_GROUP.format(name) for name in spec.formula.groups]
        patients = Patients.of(parsed, of_units, spec)
        parsed = patients.units(of_units)
        patients.rows.covariates = patients.rows.covariates.drop(columns=of_units)
        rounded = np.bincount(patients.unit_of, rounded) > 0
    _truncate(parsed, spec.truncated or 0)
    groups = pd.DataFrame(index=parsed.ids.index)
    for name in spec.formula.groups:
        groups[name] = parsed.covariates.pop(_GROUP.format(name)).astype(object).fillna("")
    left_out = _left_out(parsed, groups, spec)
    fitted = ~np.any(list(left_out.values()), axis=0)
    parsed.notes = _notes(parsed, rounded, left_out)
    names = _names(units, parsed.ids, is_new=bool(like))

    # The covariates are coded on the rows that have them.
    coded, used = parsed, fitted
    if patients:
        coded, used = patients.rows, patients.used & fitted[patients.unit_of]
    if like:
        design = _new_design(coded, like)
        structure = like.structure and like.structure.for_new_rows(parsed.ids, groups)
    elif fitted.any():
        coding = Coding(learn_levels(coded.covariates, used), offset_states=offset_states)
        design = build_design(coded.covariates, coded.ids, used, spec.formula.expression, coding)
        structure = read_structure(table.frame, parsed.ids, groups, spec)
        if structure:
            structure.require_enough(fitted)
        check_matrix(design.X if used.all() else design.X[used], design.names, coded.ids[used])
    else:
        ids = parsed.ids if names is None else with_names(parsed.ids, names, spec)
        raise _nothing_to_fit(replace(parsed, ids=ids), left_out)
    X, cases = patients.mix(design.X, parsed) if patients else (design.X, None)
    standard_mix = like.standard_mix if like else None
    if patients and spec.strata and not like:
        standard_mix = patients._replace(used=used).standard_mix(design.X, spec)
    counts = Counts(
        ids=parsed.ids,
        lower=parsed.lower,
        upper=parsed.upper,
        exposure=parsed.exposure,
        X=X,
        covariates=tuple(design.names),
        fitted=fitted,
        notes=parsed.notes,
        spec=replace(spec.lasting(), mask_below=None),
        coding=design.coding,
        structure=structure,
        own_names=names,
        places=None if like else places_of(table.frame, spec),
        source=table.frame,
        cases=cases,
        standard_mix=standard_mix,
    )
    if not like:
        refuse_a_logarithm(counts)
        counts.notes[counts.inferred] += "; estimated from the other rows"
    if not like or candidates(table.frame.columns, spec.count):
        warn_of_left_out(parsed.ids, left_out)
    return counts
