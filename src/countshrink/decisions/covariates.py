"""Each covariate's rate ratio or odds ratio, and what it compares."""

from __future__ import annotations

import re
from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import pandas as pd

from countshrink.common.arguments import require_between
from countshrink.common.messages import listing, shown
from countshrink.data.counts import Counts
from countshrink.decisions.options import TableOptions
from countshrink.errors import InputError
from countshrink.read.names import candidates
from countshrink.read.numbers import spell
from countshrink.result import Result

_LEVEL = re.compile(r"(.+?)\[T\.(.*)\]", re.DOTALL)
_ENCLOSED = re.compile(r"`[^`]*`|\([^()]*\)|\[[^\[\]]*\]")
_PART = "one part of its term, with no meaning alone"


def _factors(name: str) -> list[str]:
    """The factors of a formula's column, which an interaction joins by colons."""
    bare = name
    while _ENCLOSED.search(bare):
        bare = _ENCLOSED.sub(lambda found: "_" * len(found[0]), bare)
    cuts = [-1, *(k for k, mark in enumerate(bare) if mark == ":"), len(name)]
    return [name[start + 1 : stop] for start, stop in pairwise(cuts)]


def _reference_level(counts: Counts, category: str) -> str:
    """The level that has no coefficient."""
    coding = counts.coding
    in_formula = coding.state["levels"].get(category) if coding.state else None
    levels = map(spell, in_formula or coding.levels.get(category) or ())
    left = [level for level in levels if f"{category}[T.{level}]" not in counts.covariates]
    return left[0] if len(left) == 1 else "the reference level"


def comparisons(counts: Counts) -> dict[str, str | None]:
    """What each coefficient compares, or None where that is a step in a number."""
    formula = counts.spec.formula.expression is not None
    factors = {name: _factors(name) if formula else [name] for name in counts.covariates}
    found: dict[str, str | None] = {}
    for name, own in factors.items():
        coded = formula or name not in counts.coding.levels
        if len(own) > 1:
            found[name] = "an interaction, which multiplies its parts' ratios"
        elif coded and (level := _LEVEL.fullmatch(name)):
            found[name] = f"{level[2]} against {_reference_level(counts, level[1])}"
        elif coded and (level := re.fullmatch(r".+?\[S\.(.*)\]", name)):
            found[name] = f"{level[1]} against the mean of all levels"
        else:
            found[name] = _PART if coded and name.endswith("]") else None
    return found


def checked_steps(counts: Counts, step: Mapping[str, float] | None) -> dict[str, float]:
    """A user's steps, under the coefficients' own names."""
    if not isinstance(step, Mapping | None):
        raise InputError("step gives a size for each covariate, as in step={'income': 1000}.")
    numeric = [name for name, text in comparisons(counts).items() if text is None]
    steps = {}
    for name, size in (step or {}).items():
        if len(found := candidates(numeric, name)) != 1:
            known = f"Those are {listing(numeric, 20)}." if numeric else "The model has none."
            raise InputError(f"A step is for a numeric covariate, and not '{shown(name)}'. {known}")
        require_between(f"The step of '{shown(name)}'", size, 0, np.inf)
        steps[found[0]] = float(size)
    return steps


def _conditions(counts: Counts) -> dict[str, str]:
    """For each coefficient in a formula, the others whose values its meaning depends on."""
    names = counts.covariates if counts.spec.formula.expression is not None else ()
    joined = [factors for factors in map(_factors, names) if len(factors) > 1]
    conditions = {}
    for name in names:
        partners = (one for parts in joined if name in parts for one in parts if one != name)
        held = (
            f"{one.split('[')[0]} at its reference" if "[" in one else f"{one} at 0"
            for one in partners
        )
        if text := " and ".join(dict.fromkeys(held)):
            conditions[name] = f", with {text}"
    return conditions


def ratio_name(counts: Counts) -> str:
    """What a coefficient's exponential is called."""
    return "odds_ratio" if counts.has_trials else "rate_ratio"


def effect_table(result: Result, step: Mapping[str, float] | None, ci_prob: float) -> pd.DataFrame:
    """See :meth:`countshrink.Fit.effects`."""
    counts = result.counts
    probs = TableOptions(ci_prob=ci_prob).probs
    steps = checked_steps(counts, step)
    conditions = _conditions(counts)
    sizes = np.array([steps.get(name, 1.0) for name in counts.covariates])
    coef = result.posterior.theta["coef"]
    with np.errstate(over="ignore"):
        middle, lower, upper = np.exp(sizes * np.quantile(coef, probs, axis=0).reshape(3, -1))
    # An estimate with no draws has no interval.
    drawn = 1.0 if result.prior.generative else np.nan
    texts = [
        (text or f"per {size:,.10g}") + conditions.get(name, "")
        for (name, text), size in zip(comparisons(counts).items(), sizes, strict=True)
    ]
    columns = {
        "covariate": list(counts.covariates),
        "comparison": texts,
        ratio_name(counts): middle,
    }
    columns |= {"ratio_lower": drawn * lower, "ratio_upper": drawn * upper}
    return pd.DataFrame(columns | {"prob_above_1": drawn * (coef > 0).mean(0)})


def round_steps(counts: Counts) -> dict[str, float]:
    """For each number whose unit is far from its spread, the nearest power of ten."""
    spreads = dict(zip(counts.covariates, counts.observations.x_sd, strict=True))
    numeric = (name for name, text in comparisons(counts).items() if text is None)
    powers = {name: np.round(np.log10(2 * spreads[name])) for name in numeric}
    indicators = np.isin(counts.observations.X_by_row.round(9), (0, 1)).all(0)
    fixed = {name for name, is_one in zip(counts.covariates, indicators, strict=True) if is_one}
    return {name: 10.0**power for name, power in powers.items() if power and name not in fixed}
