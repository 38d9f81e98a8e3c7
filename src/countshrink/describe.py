"""Short descriptions of a model and a fit, for a terminal or a notebook."""

from __future__ import annotations

import html

import numpy as np

from countshrink.checks.convergence import scalar_draws, verdict
from countshrink.custom_samplers.interface import OWN_RUN
from countshrink.decisions import masking
from countshrink.input import Counts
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
    against = "against" if counts.expected else "per"
    return (
        f"{counts.count_name} {against} {counts.exposure_name} in {len(data):,} units"
        f"{f' ({aside})' if aside else ''}, under the {prior.name.upper()} prior."
    )


def describe_model(counts: Counts, hierarchy: Hierarchy) -> str:
    """The data, the prior and each hyperprior."""
    lines = [f"Model of {_data_line(counts, hierarchy.prior)}"]
    if counts.covariates:
        lines.append(f"Covariates: {', '.join(counts.covariates)}.")
    if hierarchy.prior.generative:
        for name, value in hierarchy.hyper.items():
            lines.append(f"  {name} {'=' if isinstance(value, float) else '~'} {value}")
    return "\n".join(lines)


def describe_fit(result: Result, mask_below: int | None = None, seed: bool = True) -> str:
    """The data, the hyperparameters, the baseline and the verdict, as far as masking allows."""
    settings, withheld = result.settings, masking.exposes(result, mask_below)
    draws = {} if withheld else result.spread | scalar_draws(result)
    lines = [f"Fit of {_data_line(result.counts, result.prior)}"]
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
    if withheld:
        lines.append("The parameters are withheld, since they would give masked counts away.")
    baseline = masking.baseline_text(result, mask_below)
    return "\n".join([*lines, f"Baseline: {baseline}.", verdict(result).text])


def as_html(text: str) -> str:
    """A description for a notebook, with its first line as the heading."""
    title, _, rest = html.escape(text).partition("\n")
    return f"<div><strong>{title}</strong><pre>{rest}</pre></div>"
