"""Short descriptions of a model and a fit, for a terminal or a notebook."""

from __future__ import annotations

import html

import numpy as np

from countshrink.checks.convergence import scalar_draws, verdict
from countshrink.custom_samplers.interface import OWN_RUN
from countshrink.decisions import masking
from countshrink.input import Counts
from countshrink.input.periods import period_text
from countshrink.input.structure import Structure
from countshrink.models.effects import SIGMA_RATE
from countshrink.models.hierarchy import Hierarchy
from countshrink.models.prior import Prior
from countshrink.result import Result

_MOST_ROWS = 17


def _data_line(counts: Counts, prior: Prior) -> str:
    data = counts.observations
    asides = [
        (f"{data.censored.sum():,} censored", data.censored.any()),
        (f"listed from a count of {data.truncated}", data.truncated),
        (f"{len(counts) - len(data):,} more not fitted", len(counts) > len(data)),
    ]
    aside = ", ".join(text for text, applies in asides if applies)
    rows = "rows" if counts.structure and counts.structure.calendar else "units"
    against = "against" if counts.expected else "per"
    return (
        f"{counts.count_name} {against} {counts.exposure_name} in {len(data):,} {rows}"
        f"{f' ({aside})' if aside else ''}, under the {prior.name.upper()} prior."
    )


def _many(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def structure_lines(structure: Structure | None) -> list[str]:
    """A line each for the map, the groups and the periods."""
    if structure is None:
        return []
    lines, units = [], _many(len(structure.units), "unit")
    if graph := structure.graph:
        islands = int(graph.islands.sum())
        pieces = _many(len(graph.piece_sizes) - islands, "connected piece")
        alone = f", and {_many(islands, 'island')} with no smooth term" * bool(islands)
        lines.append(f"Space: {units} with {_many(len(graph.links), 'link')}, in {pieces}{alone}.")
    for name, levels in structure.groups.items():
        lines.append(f"Group: {name}, with {levels[levels != ''].nunique():,} levels.")
    if calendar := structure.calendar:
        first, last = period_text(structure.periods).iloc[[0, -1]]
        periods = _many(len(structure.periods), "period")
        lines.append(f"Time: {units} over {periods} of {calendar.name}, from {first} to {last}.")
    return lines


def describe_model(counts: Counts, hierarchy: Hierarchy) -> str:
    """The data, the prior and each hyperprior."""
    lines = [f"Model of {_data_line(counts, hierarchy.prior)}", *structure_lines(counts.structure)]
    if counts.covariates:
        lines.append(f"Covariates: {', '.join(counts.covariates)}.")
    if hierarchy.prior.generative:
        for name, value in hierarchy.hyper.items():
            lines.append(f"  {name} {'=' if isinstance(value, float) else '~'} {value}")
    for term in counts.structure.effects.terms if counts.structure else ():
        lines.append(f"  {term.sigma_name} ~ Exponential({SIGMA_RATE:g})")
    return "\n".join(lines)


def describe_fit(result: Result, mask_below: int | None = None, seed: bool = True) -> str:
    """The data, the hyperparameters, the baseline and the verdict, as far as masking allows."""
    settings, withheld = result.settings, masking.exposes(result, mask_below)
    draws = {} if withheld else result.spread | scalar_draws(result)
    lines = [f"Fit of {_data_line(result.counts, result.prior)}"]
    lines += structure_lines(result.counts.structure)
    if result.settings.sampler != "exact":
        lines.append(
            f"Sampler: {result.settings.sampler}, {settings.chains} x {settings.draws:,} draws"
            + (f", seed {settings.seed}." if seed and settings.sampler != OWN_RUN else ".")
        )
    if draws:
        width = max(map(len, draws))
        lines.append(f"  {'':{width}}  {'median':>9}  95% interval")
        for name, values in list(draws.items())[:_MOST_ROWS]:
            middle, low, high = np.quantile(values, [0.5, 0.025, 0.975])
            interval = f"{low:.3g} to {high:.3g}" if high > low else "fixed"
            lines.append(f"  {name:{width}}  {middle:9.3g}  {interval}")
        if len(draws) > _MOST_ROWS:
            lines.append(f"  and {len(draws) - _MOST_ROWS} more")
        for name in result.spread:
            lines.append(f"The {name} is the standard deviation of log rates among ordinary units.")
        if result.counts.structure:
            lines[-1] = lines[-1].replace("units.", "rows, beyond their effects.")
            lines.append("Each sigma is the typical size of that effect on a log rate.")
    if withheld:
        lines.append("The parameters are withheld, since they would give masked counts away.")
    baseline = masking.baseline_text(result, mask_below)
    return "\n".join([*lines, f"Baseline: {baseline}.", verdict(result).text])


def as_html(text: str) -> str:
    """A description for a notebook, with its first line as the heading."""
    title, _, rest = html.escape(text).partition("\n")
    return f"<div><strong>{title}</strong><pre>{rest}</pre></div>"
