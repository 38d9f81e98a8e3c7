"""The section for statisticians: convergence, the checks, the method, and their terms."""

from __future__ import annotations

import warnings
from functools import partial
from html import escape
from typing import Any, NamedTuple

import pandas as pd

from countshrink import plots
from countshrink.checks import predictive
from countshrink.checks.convergence import diagnostics, scalar_draws, verdict
from countshrink.checks.predictive import LEAST_P_VALUE, PredictiveCheck
from countshrink.errors import CountshrinkWarning, InputError
from countshrink.explain.method import method, without_units
from countshrink.explain.summary import describe_fit
from countshrink.plots.residuals import autocorrelation
from countshrink.plots.view import has_population
from countshrink.report.charts import MANY
from countshrink.report.images import image
from countshrink.report.subject import Subject

#: Past this many units, the checks are left out: they hold every replicate in memory.
_MOST_CHECKED = 150_000
_PRIORS = {
    "igeh": "A mixture of an inverse-gamma prior, for ordinary units, and an extremely "
    "heavy-tailed one.",
    "pg": "The Poisson-gamma prior.",
    "ig": "The inverse-gamma prior.",
    "ig-mean": "The inverse-gamma prior, with a finite mean.",
    "eh": "The extremely heavy-tailed prior.",
    "geh": "The generalised extremely heavy-tailed prior.",
    "gh": "The Gauss hypergeometric prior.",
    "gh-eb": "The Gauss hypergeometric prior, fitted by empirical Bayes.",
    "tpb": "The three-parameter beta prior.",
    "kw": "Kiefer and Wolfowitz's nonparametric estimate of the rates' distribution.",
    "ml": "Maximum likelihood.",
}
_FOR_PROPORTIONS = {
    "igeh": "Normal log odds for ordinary units, and an extremely heavy tail on either side.",
    "pg": "Normal log odds.",
    "ig": "Odds that are the ratio of two inverse-gamma variates.",
    "eh": "The extremely heavy-tailed prior, on either side.",
    "gh": "The Gauss hypergeometric prior, on either side.",
}
#: Each term is defined if the section uses its key.
_TERMS = {
    "R-hat": "Or r_hat: how well independent chains of draws agree. It should be at most 1.01.",
    "ESS": "Effective sample size: how many independent draws the chains are worth, for the middle "
    "(ess_bulk) or the ends (ess_tail) of a distribution. It should be at least 400.",
    "mcse": "Monte Carlo standard error: how much a figure would change with other draws.",
    "sd": "Standard deviation.",
    "alpha": "With beta, and any gamma, the parameters of the distribution of rates between units. "
    "Under IGEH, w is the share of units in the heavy tail.",
    "PIT": "Probability integral transform: where a count falls among its simulations. It is even "
    "over the units if the model is right.",
    "Moran's I": "How alike neighbours are in what the model leaves unexplained. It is near "
    "0 if they are unrelated, and near 1 if they are much alike.",
}


class Checks(NamedTuple):
    """The predictive checks, and what the map says of the residuals, where there are any."""

    predictive: PredictiveCheck | None
    spatial: str = ""
    neighbours_alike: bool = False


def run_checks(subject: Subject, places: Any, where: dict[str, Any]) -> Checks:
    """Those that the fit and its size allow."""
    result = subject.result
    size = len(subject.counts)
    if not has_population(result) or size > _MOST_CHECKED:
        return Checks(None)
    check = predictive.check(result, 200 if size > MANY else None)
    if places is None:
        return Checks(check)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CountshrinkWarning)  # The map reports the join.
            moran = autocorrelation(result, check.pit, places, **where)[0]
    except (ImportError, InputError) as error:
        return Checks(check, str(error))
    return Checks(check, _spatial(moran), bool(moran["I"] > 0.1 and moran["z"] > 3))


def _spatial(moran: pd.Series) -> str:
    meaning = "That is no clear sign that neighbours are alike."
    if moran["p_value"] < 0.05 and moran["z"] > 0:
        meaning = "Neighbours are more alike than the model allows for."
    islands = f" Islands joined to their nearest unit: {moran['islands']:,.0f}."
    return (
        f"Moran's I of the residuals is {moran['I']:.2f} (p = {moran['p_value']:.2g}). "
        f"{meaning}{islands if moran['islands'] else ''}"
    )


def _predictive(subject: Subject, check: PredictiveCheck | None) -> str:
    if check is None:
        if has_population(subject.result):
            return f"The predictive checks are left out past {_MOST_CHECKED:,} units."
        return "Raw rates fit no population, so there are no predictive checks."
    if check.passed:
        shares = "shares of none and of all" if subject.counts.has_trials else "share of zeros"
        return (
            f"The data pass every predictive check. Each but the {shares} fails only if the "
            "data are more extreme than the simulations: a model may allow far larger counts than "
            "any that occurred."
        )
    failed = check.statistics.index[check.statistics["p_value"] < LEAST_P_VALUE]
    return (
        f"Counts simulated from the model differ from the data in the {' and the '.join(failed)}."
    )


def _diagnostics(subject: Subject) -> str:
    result = subject.result
    if result.settings.sampler == "exact":
        return ""
    frame = diagnostics(result).loc[list(scalar_draws(result))]
    table = frame.to_html(float_format="{:.4g}".format, na_rep="", border=0)
    return f'<div class="scroll" tabindex="0">{table}</div>'


def section(subject: Subject, checks: Checks) -> str:
    """All of it."""
    check = checks.predictive
    result, options = subject.result, subject.options
    lines = [without_units(verdict(result).text), _predictive(subject, check)]
    lines += [checks.spatial] * bool(checks.spatial)
    figures = ""
    if check is not None:
        captions: dict[Any, str] = {
            plots.rootogram: "How many units have each count. Most bars should end within "
            "their lines.",
            plots.pit: "Each count among its simulations. The bars should be roughly level.",
            plots.statistics: "Features of the data. A cross marks one that the model misses.",
        }
        figures = "".join(
            image(subject, partial(plot, check), text) for plot, text in captions.items()
        )
    summary = describe_fit(result, options.per, subject.steps).splitlines()
    # The page has given the baseline on its own scale.
    summary = [without_units(line) for line in summary if not line.startswith("Baseline: ")]
    text = (
        f"<h3>Checks</h3>{subject.paragraphs(lines)}{_diagnostics(subject)}"
        f"<h3>Method</h3>{subject.paragraphs(method(result, options))}"
        f'<pre class="scroll" tabindex="0">{subject.html(chr(10).join(summary))}</pre>'
    )
    name = result.prior.name
    used = text + "PIT" * bool(figures)
    terms = {name.upper(): _PRIORS.get(name, "The analyst's own prior.")}
    if subject.counts.has_trials:
        terms[name.upper()] = _FOR_PROPORTIONS[name]
    terms |= {term: meaning for term, meaning in _TERMS.items() if escape(term) in used}
    defined = "".join(f"<dt>{escape(k)}</dt><dd>{subject.html(v)}</dd>" for k, v in terms.items())
    return f'{text}<div class="figures">{figures}</div><h3>Terms</h3><dl>{defined}</dl>'
