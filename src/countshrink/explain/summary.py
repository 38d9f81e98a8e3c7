"""Short descriptions of a model and a fit, for a terminal or a notebook."""

from __future__ import annotations

import html
from collections.abc import Mapping

import numpy as np
import pandas as pd

from countshrink.checks.cautions import all_warnings
from countshrink.checks.convergence import verdict
from countshrink.common.messages import listing, shown
from countshrink.custom_samplers.interface import OWN_RUN
from countshrink.data.counts import Counts
from countshrink.data.placing.structure import Structure
from countshrink.decisions.covariates import checked_steps, effect_table, ratio_name, round_steps
from countshrink.decisions.options import TableOptions
from countshrink.errors import without_asides
from countshrink.explain.measures import baseline_meaning, figure, standardising
from countshrink.explain.method import hidden_counts, method, without_units
from countshrink.explain.nouns import unit_periods
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.prior import Prior
from countshrink.result import Result

_MOST_ROWS = 12


def _data_line(counts: Counts, prior: Prior) -> str:
    data = counts.observations
    ranges = data.censored & ~counts.masked[counts.fitted]
    asides = [
        (
            f"from {len(counts.cases[counts.fitted].counts) if counts.cases else 0:,} rows",
            counts.cases,
        ),
        (f"{counts.masked.sum():,} masked", counts.masked.any()),
        (f"{ranges.sum():,} censored", ranges.any()),
        (f"listed from a count of {data.truncated}", data.truncated),
        (f"{len(counts) - len(data):,} more not fitted", len(counts) > len(data)),
    ]
    aside = ", ".join(text for text, applies in asides if applies)
    rows = "rows" if counts.calendar else "units"
    rows = over_periods.many if (over_periods := unit_periods(counts)) else rows
    what = f"{counts.count_name} per {counts.exposure_name}"
    if counts.has_trials:
        what = f"{counts.count_name} out of {counts.exposure_name}"
    elif counts.reference:
        what = f"standardised {counts.count_name} per {counts.reference.population}"
    elif counts.expected:
        what = f"the ratio of {counts.count_name} to {counts.exposure_name}"
    return (
        f"{what} in {len(data):,} {rows}"
        f"{f' ({aside})' if aside else ''}, under the {prior.name.upper()} prior."
    )


def period_lines(structure: Structure | None) -> list[str]:
    """How the periods were read."""
    if structure is None or (calendar := structure.calendar) is None:
        return []
    first, last = map(calendar.label, structure.periods.index[[0, -1]])
    return [
        f"Periods: read {listing(calendar.columns)} as {calendar.reader or 'ordered labels'}, "
        f"from {shown(first)} to {shown(last)}. A change is per {shown(calendar.length)}."
    ]


def structure_lines(counts: Counts) -> list[str]:
    """A line each for the map, its islands, the groups and the periods."""
    if (structure := counts.structure) is None:
        return []
    lines = [term.summary for term in structure.effects.terms if term.summary]
    if structure.graph and (islands := structure.graph.islands).any():
        lines.insert(1, f"Islands: {listing(counts.names_by_unit[islands], _MOST_ROWS)}.")
    return lines + period_lines(structure)


def describe_model(counts: Counts, hierarchy: Hierarchy) -> str:
    """The data, the prior and each hyperprior."""
    lines = [f"Model of {_data_line(counts, hierarchy.prior)}", *standardising(counts)]
    lines += structure_lines(counts)
    if counts.covariates:
        lines.append(f"Covariates: {', '.join(counts.covariates)}.")
    if hierarchy.prior.generative:
        for name, value in hierarchy.hyper.items():
            if name not in hierarchy.idle:
                name = hierarchy.typical_name if name == "typical_rate" else name
                lines.append(f"  {name} {'=' if isinstance(value, float) else '~'} {value}")
    for term in counts.structure.effects.terms if counts.structure else ():
        tail = ", with jumps beyond it" * bool(term.jumps)
        lines.append(f"  {term.sigma_name} ~ Exponential({term.sigma_rate:g}){tail}")
    return "\n".join(lines)


def ratio_lines(result: Result, step: Mapping[str, float] | None) -> list[str]:
    """The covariates' ratios. A number with an awkward unit is also given a round step."""
    if not result.counts.covariates:
        return []
    named = checked_steps(result.counts, step)
    tables = (effect_table(result, s, 0.95) for s in (named, round_steps(result.counts) | named))
    table = pd.concat(tables).drop_duplicates(["covariate", "comparison"]).sort_index(kind="stable")
    rows = table.head(_MOST_ROWS).to_dict("records")
    names = [f"{shown(row['covariate'])}, {row['comparison']}" for row in rows]
    width = max(map(len, names))
    ratio = ratio_name(result.counts)
    lines = [
        f"  {'':{width}}  {ratio.replace('_', ' ')}{'  95% interval' * result.prior.generative}"
    ]
    for name, row in zip(names, rows, strict=True):
        middle, low, high = (figure(row[k]) for k in (ratio, "ratio_lower", "ratio_upper"))
        lines.append(f"  {name:{width}}  {middle:>10}{f'  {low} to {high}' * bool(low)}")
    return lines + [f"  and {len(table) - len(rows):,} more"] * (len(table) > len(rows))


def describe_fit(
    result: Result, per: float | None = None, step: Mapping[str, float] | None = None
) -> str:
    """The data, the parameters, the baseline and the verdict."""
    settings = result.settings
    scalars = {name: values for name, values in result.draws.hyper.items() if values.ndim == 2}
    draws = result.spread | {k: v for k, v in scalars.items() if k not in result.hierarchy.idle}
    scale = "odds" if result.counts.has_trials else "rates"
    lines = [
        f"Fit of {_data_line(result.counts, result.prior)}",
        *standardising(result.counts, per),
    ]
    lines += structure_lines(result.counts)
    if result.settings.sampler != "exact":
        lines.append(
            f"Sampler: {result.settings.sampler}, {settings.chains} x {settings.draws:,} draws"
            + (f", seed {settings.seed}." if settings.sampler != OWN_RUN else ".")
        )
    if draws:
        width = max(map(len, draws))
        lines.append(f"  {'':{width}}  {'median':>9}  95% interval")
        for name, values in draws.items():
            middle, low, high = np.quantile(values, [0.5, 0.025, 0.975])
            interval = f"{low:.3g} to {high:.3g}" if high > low else "fixed"
            lines.append(f"  {name:{width}}  {middle:9.3g}  {interval}")
        for name in result.spread:
            lines.append(
                f"The {name} is the standard deviation of log {scale} among ordinary units."
            )
        if result.counts.structure:
            lines[-1] = lines[-1].replace("units.", "rows, beyond their effects.")
            lines.append(f"Each sigma is the typical size of that effect on the log {scale}.")
    lines += ratio_lines(result, step)
    lines.append(f"Baseline: {result.baseline.text}.")
    return "\n".join([*lines, *baseline_meaning(result), verdict(result).text])


def warning_lines(result: Result) -> list[str]:
    """A line for each warning of a fit."""
    return [f"Warning: {message}" for message in all_warnings(result)]


def about_sections(result: Result, options: TableOptions) -> dict[str, list[str]]:
    """What a workbook says of any fit, under its headings."""
    poor = [] if verdict(result).converged else [without_units(verdict(result).text)]
    return {
        "Warnings": [*poor, *map(without_asides, all_warnings(result))],
        "Hidden counts": hidden_counts(result.counts),
        "Method": method(result, options),
    }


def as_html(text: str) -> str:
    """A description for a notebook, with its first line as the heading."""
    title, _, rest = html.escape(text).partition("\n")
    return f"<div><strong>{title}</strong><pre>{rest}</pre></div>"
