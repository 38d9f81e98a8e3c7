"""What a report is of: a fit's rows, in the order and the words that the page gives them."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping
from dataclasses import replace
from html import escape

import numpy as np
import pandas as pd

from countshrink.common.messages import shown
from countshrink.decisions.masking import hide
from countshrink.decisions.options import TableOptions
from countshrink.decisions.patterns import full_table
from countshrink.decisions.signals import SignalRule
from countshrink.errors import without_asides
from countshrink.explain.findings import finding_lines
from countshrink.explain.measures import figure, in_percent, lead_measure, percent
from countshrink.explain.nouns import Nouns, unit_periods
from countshrink.plots.style import literal
from countshrink.plots.view import View
from countshrink.result import Result


def _renamed(result: Result, nouns: Mapping[str, str]) -> Result:
    """The same fit, with other names for its count and its exposure, and the same caches."""
    result, counts = copy.copy(result), copy.copy(result.counts)
    names: dict[str, object] = {"count_name": nouns.get("count", counts.count_name)}
    if "exposure" in nouns and counts.reference:
        names["reference"] = replace(counts.reference, population=nouns["exposure"])
    elif "exposure" in nouns:
        names["exposure_name"] = nouns["exposure"]
    vars(counts).update(names)
    vars(result)["counts"] = counts
    return result


class Subject(View):
    """``ordered`` is the whole table as the page lists it. Each row's number is its index."""

    def __init__(
        self,
        result: Result,
        options: TableOptions,
        rule: SignalRule | None,
        nouns: Mapping[str, str],
        steps: Mapping[str, float],
        mapped: bool,
    ) -> None:
        super().__init__(_renamed(result, nouns), None, options)
        counts, structure, options = self.counts, self.counts.structure, self.options
        self.rule = rule
        self.calendar = structure.calendar if structure else None
        #: The steps that the user chose for covariates.
        self.steps = dict(steps)
        ids = list(map(str, (structure.unit_ids if structure else counts.ids).columns))
        given = Nouns.of(nouns["unit"]) if "unit" in nouns else None
        self.nouns = unit_periods(counts, given) or given or Nouns.guessed(ids, mapped)
        self.findings = finding_lines(self.result, options)
        self.ordered = self._ordered()
        #: Where each of the fit's rows stands in ``ordered``.
        self.position = np.argsort(self.ordered.index.to_numpy())
        self.side = options.side
        self.percent = options.percent
        #: What a row's rate is called.
        self.rate = "percentage" if in_percent(counts, options.per) else "rate"
        self.measure = lead_measure(counts, options.per)
        self._own_names = self._names_with_our_noun()

    def _ordered(self) -> pd.DataFrame:
        """By EB05, or else with the flagged rows first."""
        table = full_table(self.result, self.options, self.rule)
        if self.rule is None:
            table = table.iloc[np.append(self.surest(), np.flatnonzero(~self.flagged))]
        return hide(table, self.counts.mask_below)

    def _names_with_our_noun(self) -> re.Pattern[str] | None:
        """The user's own names that hold the word "unit", as sentences and plots write them."""
        counts = self.counts
        others = [counts.count_name, counts.exposure_name, *counts.covariates]
        names = pd.Series([*counts.row_names, *counts.names_by_unit, *others]).astype(str)
        names = names[names.str.contains(r"\b[Uu]nits?\b") & (names.str.len() > len("units"))]
        forms = {f for n in names for f in (shown(n), *(literal(n, k) for k in (22, 24, 44)))}
        patterns = {re.sub(r"\d+", r"\\d+", re.escape(form)) for form in forms}
        return re.compile("|".join(sorted(patterns)[::-1])) if forms else None

    def worded(self, text: str) -> str:
        """A sentence of the library's, in the reader's nouns."""
        return self.nouns.put_into(without_asides(text), self._own_names)

    def figure(self, rate: float) -> str:
        """A rate on the page's scale."""
        return percent(rate / 100) if in_percent(self.counts, self.options.per) else figure(rate)

    def html(self, text: str) -> str:
        return escape(self.worded(text))

    def paragraphs(self, lines: list[str], kind: str = "") -> str:
        start = f'<p class="{kind}">' if kind else "<p>"
        return "".join(f"{start}{self.html(line.strip())}</p>" for line in lines)

    @property
    def has_own_baselines(self) -> bool:
        """Whether covariates or periods give rows different baselines."""
        fixed = isinstance(self.result.settings.baseline, float)
        return self.has_baseline and not fixed and bool(self.counts.covariates or self.calendar)

    @property
    def rate_scale(self) -> float:
        """What turns a rate of the model's into the one that the page leads with."""
        reference = self.counts.reference
        return self.options.per * (reference.overall_rate if reference else 1)
