"""What a report is of: a fit's rows, and the words that the page has for them."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from html import escape
from typing import TypeVar

import pandas as pd

from countshrink.common.messages import shown
from countshrink.data.counts import Counts
from countshrink.decisions.options import TableOptions
from countshrink.decisions.patterns import Patterns
from countshrink.decisions.signals import SignalRule
from countshrink.errors import without_asides
from countshrink.explain.measures import figure, in_percent, lead_measure, percent
from countshrink.explain.nouns import Nouns, unit_periods
from countshrink.plots.style import literal
from countshrink.plots.view import View
from countshrink.result import Result

Record = TypeVar("Record")


def _with(record: Record, **changed: object) -> Record:
    """A copy that keeps what has been worked out of the record."""
    record = copy.copy(record)
    vars(record).update(changed)
    return record


class Subject(View):
    """The fit's rows, with the reader's words for them."""

    def __init__(
        self,
        result: Result,
        options: TableOptions,
        rule: SignalRule | None,
        nouns: Mapping[str, str],
        steps: Mapping[str, float],
        mapped: bool,
    ) -> None:
        self._given = nouns
        super().__init__(self.renamed_fit(result), None, options)
        counts, structure, options = self.counts, self.counts.structure, self.options
        self.rule = rule
        self.calendar = counts.calendar
        #: The steps that the user chose for covariates.
        self.steps = dict(steps)
        ids = list(map(str, (structure.unit_ids if structure else counts.ids).columns))
        given = Nouns.of(nouns["unit"]) if "unit" in nouns else None
        self.nouns = unit_periods(counts, given) or given or Nouns.guessed(ids, mapped)
        if self.calendar and not given and self.nouns.one == "row":  # A row is only one period.
            self.nouns = Nouns.of("unit")
        self.patterns = Patterns.of(self.result, options)
        self.side = options.side
        self.percent = options.percent
        self.flag_name = "Signal" if rule else f"Flagged as {self.side} the baseline"
        #: What a row's rate is called.
        self.rate = "percentage" if in_percent(counts, options.per) else "rate"
        self.measure = lead_measure(counts, options.per)
        self.number_of = f"Number of {shown(counts.count_name)}"
        self._own_names = self._names_with_our_noun()

    def renamed(self, counts: Counts) -> Counts:
        """With the reader's names for the count and the exposure."""
        nouns = self._given
        names: dict[str, object] = {"count_name": nouns.get("count", counts.count_name)}
        if "exposure" in nouns and counts.reference:
            names["reference"] = replace(counts.reference, population=nouns["exposure"])
        elif "exposure" in nouns:
            names["exposure_name"] = nouns["exposure"]
        return _with(counts, **names)

    def renamed_fit(self, result: Result) -> Result:
        """The same for a fit."""
        result = _with(result, counts=self.renamed(result.counts))
        result.patterns = {key: _with(one, result=result) for key, one in result.patterns.items()}
        return result

    def spell(self, name: str) -> str:
        return shown(name)

    def _names_with_our_noun(self) -> re.Pattern[str] | None:
        """The user's own names that hold the word "unit", as sentences and plots write them."""
        counts = self.counts
        others = [counts.count_name, counts.exposure_name, *counts.covariates]
        names = pd.Series([*counts.names_by_unit, *others]).astype(str)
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

    @cached_property
    def next_period(self) -> str:
        """The one that is forecast."""
        structure = self.result.structure_with("time")
        return shown(structure.labels_of(self.patterns.forecast[:1]).iloc[0])
